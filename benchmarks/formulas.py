"""A check of 200 parameters and 300 formulas with 30 limits, against Monte Carlo on that sheet."""

import tempfile
import time
from pathlib import Path

import numpy as np
import tomlkit

import tolerance
from benchmarks.commands import measured
from tests.random_formulas import large_sheet
from tolerance.problem.region import ToleranceBox

SAMPLES = 100_000


def sampled_share(problem: tolerance.Problem, result: tolerance.Result) -> tuple[float, float]:
    """The median share of each worst deviation that random outcomes reach, and their seconds."""
    began = time.process_time()
    box = ToleranceBox(problem.tolerances, problem.start)
    points = box.values_at_offsets(box.random_offsets(np.random.default_rng(0), SAMPLES))
    shares = []
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        values = limit.spec.measurement.evaluate(problem.model, points, np.zeros(1)).value
        assert margin.nominal is not None
        shares.append(((values - margin.nominal) / (margin.worst - margin.nominal)).max())
    return float(np.median(shares)), time.process_time() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "sheet.toml")
        file.write_text(tomlkit.dumps(large_sheet()), encoding="utf-8")
        tolerance.check(large_sheet(10, 10, 2), out=Path(folder, "kernels"))
        _, wall, _ = measured("check", file, "--out", Path(folder, "command"))
        began = time.process_time()
        problem = tolerance.load_problem(file)
        result = tolerance.check(problem, backend="serial", out=Path(folder, "library"))
        seconds = time.process_time() - began
        share, sampling = sampled_share(problem, result)
        print(f"check: {wall:.1f} s as a command, {seconds:.1f} s of processor time in Python")
        print(
            f"{SAMPLES:,} random outcomes take {sampling / seconds:.1f} times as long, and reach "
            f"{share:.0%} of the worst deviation"
        )
