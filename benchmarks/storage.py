"""The share of a run that goes into storing it, and the time to open a long one."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd

import tolerance
from tests.examples import example
from tolerance.runs.tables import TABLES, read_stored_steps
from tolerance.runs.writer import RunWriter

ITERATIONS = 10_000


def storing_share(
    job: Callable[..., tolerance.Result], name: str, out: Path, **options: Any
) -> None:
    problem, spent = example(name), []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            began, answer = time.perf_counter(), method(*arguments)
            spent.append(time.perf_counter() - began)
            return answer

        return run

    with ExitStack() as patches:
        for method in ("create", "append_iteration", "store_final_result"):
            patches.enter_context(
                patch.object(RunWriter, method, timed(getattr(RunWriter, method)))
            )
        began = time.perf_counter()
        job(problem, backend="serial", out=out, **options)
        took = time.perf_counter() - began
    print(f"{job.__name__} {name} {options}: {took:.1f} s, {sum(spent) / took:.1%} storing")


def main(folder: Path) -> None:
    short = tolerance.center(example("transformer3"), out=folder / "short")
    storing_share(tolerance.optimize, "transformer3-nominal", folder / "a", method="razor")
    storing_share(tolerance.optimize, "multiplexer5", folder / "b", max_evaluations=100)
    storing_share(tolerance.center, "multiplexer5", folder / "c", max_evaluations=20)

    run = tolerance.load_run(short.run)
    *_, step = read_stored_steps(run.problem, run)
    with RunWriter.create(folder / "long", run.problem, {"command": "center"}) as writer:
        for iteration in range(ITERATIONS):
            writer.append_iteration(replace(step, iteration=iteration))
    for name, read in (
        ("load_run", lambda table: getattr(tolerance.load_run(folder / "long"), table)),
        ("pandas", lambda table: pd.read_parquet(folder / "long" / table)),
    ):
        began = time.perf_counter()
        rows = sum(len(read(table)) for table in TABLES)
        print(
            f"{ITERATIONS} iterations, {rows} rows, by {name}: {time.perf_counter() - began:.2f} s"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
