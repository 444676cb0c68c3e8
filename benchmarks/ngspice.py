"""Outcomes through ngspice: batches against one process for each, and two workers against one.

The argument `batches` or `workers` runs only that part.
"""

import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import tolerance
from tests.examples import CONFIGS

OUTCOMES = 256


def batches() -> None:
    problem = tolerance.load_problem(CONFIGS / "amplifier.toml")
    offsets = np.random.default_rng(0).uniform(-1, 1, (OUTCOMES, len(problem.start)))
    points = problem.tolerances.values_at_offsets(problem.start, offsets)
    at, found, rates = np.geomspace(10, 1e6, 26), [], []
    for batch in (problem.model.batch, 1):
        model = replace(problem.model, batch=batch)
        model.evaluate(problem.specs[0].response, problem.start[None], at)  # compiles the kernels
        wall, cpu = time.perf_counter(), sum(os.times()[:4])
        found.append([model.evaluate(r, points, at).value for r in model.specified])
        rates.append(np.array([time.perf_counter() - wall, sum(os.times()[:4]) - cpu]) / OUTCOMES)
        print("batches of {}: {:.2f} ms an outcome, {:.2f} of CPU".format(batch, *1e3 * rates[-1]))
    wall, cpu = rates[1] / rates[0]
    print(f"{wall:.1f} times the rate, and {cpu:.1f} by CPU time.")
    print(f"The same numbers: {np.array_equal(*found)}")


def stages(count: int, folder: Path) -> tolerance.Problem:
    """A Butterworth low-pass of Sallen-Key stages, each around the example's op-amp."""
    example = (CONFIGS / "discrete-opamp.cir").read_text()
    lines = ["filter", "VIN n0 0 DC 0 AC 1", "VCC vcc 0 12", "VEE vee 0 -12"]
    for k in range(count):
        q = 0.5 / np.cos(np.pi * (2 * k + 1) / (4 * count))
        lines += [f"RA{k} n{k} a{k} 10k", f"RB{k} a{k} b{k} 10k", f"RL{k} n{k + 1} 0 10k tol=0"]
        lines += [f"CA{k} a{k} n{k + 1} {3.2 * q:.2g}n", f"CB{k} b{k} 0 {0.8 / q:.2g}n"]
        lines += [f"X{k} b{k} n{k + 1} vcc vee n{k + 1} opamp"]
    (folder / "stages.cir").write_text("\n".join([*lines, example[example.index(".subckt") :]]))
    circuit = {"kind": "spice", "file": "stages.cir", "output": f"n{count}", "subcircuits": []}
    plain = {
        "parameters": {f"R{x}{k}": {"min": "5k", "max": "20k"} for k in range(count) for x in "AB"},
        "circuit": circuit | {"tolerances": {"resistors": "1%", "capacitors": "2%"}},
        "specs": [
            {"response": "gain", "band": [100, 7e3], "lower": -1, "upper": 1},
            {"response": "gain", "band": [2e4, 4e4], "upper": -12 * count},
        ],
    }
    return tolerance.Problem.from_dict(plain, folder)


def workers() -> None:
    with tempfile.TemporaryDirectory() as name:
        example = tolerance.load_problem(CONFIGS / "discrete-opamp.toml")
        tolerance.optimize(example, backend="serial", out=f"{name}/warm")
        for label, problem in (("One op-amp", example), ("Three", stages(3, Path(name)))):
            serial, shared = (
                tolerance.center(problem, starts=1, out=tempfile.mkdtemp(dir=name), **options)
                for options in ({"backend": "serial"}, {"backend": "process", "workers": 2})
            )
            print(
                f"{label}, {serial.details['calls']} outcomes: {serial.seconds:.1f} s in "
                f"one process, {serial.seconds / shared.seconds:.2f} times as fast on two workers. "
                f"The same design: {serial.parameters == shared.parameters}"
            )


if __name__ == "__main__":
    for part in (batches, workers):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
