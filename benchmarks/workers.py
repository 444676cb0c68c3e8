"""How well workers are used: on real work with two, and on simulated latency with sixteen."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import tolerance
from cluster import Backend
from design.arrays import Floats
from tests.design.solvers.problems import reflection
from tests.examples import example
from tests.transformers import enumerated, transformer

LATENCY, MANY = 0.2, 16


def serial_share(problem: tolerance.Problem, **options: Any) -> tuple[tolerance.Result, float]:
    """A serial run, and the share of it that is spent outside the tasks."""
    inside, plain = [], Backend.map

    def timed(*arguments: Any) -> Any:
        began, answers = time.perf_counter(), plain(*arguments)
        inside.append(time.perf_counter() - began)
        return answers

    with patch.object(Backend, "map", timed):
        result = tolerance.center(problem, backend="serial", **options)
    return result, 1 - sum(inside) / result.seconds


def slow(latency: float, values: dict[str, float], frequencies: Floats) -> Floats:
    time.sleep(latency)
    return reflection(np.array(list(values.values())), frequencies / 1e9)[0]


def main(folder: Path) -> None:
    def out() -> str:
        return tempfile.mkdtemp(dir=folder)

    def serially(name: str, problem: tolerance.Problem, **options: Any) -> tolerance.Result:
        result, share = serial_share(problem, out=out(), **options)
        print(f"{name}: {result.seconds:.1f} s, {share:.2%} in the driver (1 in {1 / share:.0f})")
        return result

    file = folder / "p.toml"
    file.write_text(enumerated(12))
    problem, options = tolerance.load_problem(file), {"vertices": "all", "max_evaluations": 4}
    tolerance.check(problem, out=out(), vertices="search")  # compiles
    serial = serially("24 parameters, enumerated", problem, **options)
    for backend in ("process", "ray"):
        result = tolerance.center(problem, backend=backend, workers=2, out=out(), **options)
        print(f"  two workers, {backend}: {serial.seconds / result.seconds:.2f}×")
    serially("multiplexer", example("multiplexer5"), max_evaluations=20)

    for sections, vertices in ((4, "all"), (3, "auto")):
        text = transformer(sections)
        circuit = text[text.index("[circuit]") : text.index("[[specs]]")]
        file.write_text(text.replace(circuit, '[circuit]\nkind = "python"\n'))
        at_once, delayed = (
            tolerance.load_problem(file, function=partial(slow, s)) for s in (0, LATENCY)
        )
        serial = tolerance.center(at_once, backend="serial", vertices=vertices, out=out())
        result = tolerance.center(
            delayed, backend="process", workers=MANY, vertices=vertices, out=out()
        )
        calls = result.details["calls"]
        efficiency = (serial.seconds + calls * LATENCY) / result.seconds / MANY
        print(f"{sections} sections, {calls} calls, {MANY} workers: {efficiency:.0%} efficient")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
