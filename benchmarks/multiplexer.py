"""The 75-variable multiplexer from start to centered, and the cost of more channels."""

import re
import tempfile
import timeit
from pathlib import Path

import numpy as np

import tolerance
from design.model import Response

EXAMPLE = Path(__file__).parent.parent / "configs" / "multiplexer5.toml"
OUTCOMES, BATCH = 100_000, 2000


def scaling(folder: Path) -> None:
    frequencies, first = np.linspace(10.9e9, 12e9, 200), None
    for count in (3, 6, 12):
        rows = [f'{{ frequency = "{10950 + 85 * k} MHz", bandwidth = 76e6 }}' for k in range(count)]
        text = re.sub(
            r"(?s)channels = \[.*?\n\]", f"channels = [{', '.join(rows)}]", EXAMPLE.read_text()
        )
        (folder / "p.toml").write_text(text.partition('[[specs]]\nname = "channel')[0])
        problem = tolerance.load_problem(folder / "p.toml")
        given = Response("return_loss"), problem.start[None], frequencies, "all"
        seconds = min(
            timeit.repeat(lambda p=problem, a=given: p.model.evaluate(*a), number=1, repeat=30)
        )
        first = first or seconds
        print(f"{count} channels: {seconds * 1e3:.2f} ms, {seconds / first:.1f} times 3 channels")


def design(folder: Path) -> None:
    nominal = tolerance.optimize(tolerance.load_problem(EXAMPLE), out=folder / "nominal")
    run = tolerance.load_run(nominal.run)
    for level in (20, 30):
        row = run.iterations.query(f"worst_error <= 20 - {level}").iloc[0]
        print(f"{level} dB at iteration {row.iteration}, after {row.seconds:.1f} s")
    print(f"{nominal.status} at {20 - nominal.worst_error:.2f} dB after {nominal.seconds:.0f} s")

    result = tolerance.center(run.design, out=folder / "centered")
    print(
        f"centering: {result.start_error:.3f} to {result.worst_error:.3f}, {result.seconds:.0f} s"
    )
    centered, rng, worst = tolerance.load_run(result.run).design, np.random.default_rng(0), -np.inf
    widths = centered.tolerances.half_widths(centered.start)
    for _ in range(OUTCOMES // BATCH):
        points = centered.start + widths * np.clip(rng.uniform(-3, 3, (BATCH, len(widths))), -1, 1)
        for limit in centered.limits:
            band = limit.spec.band
            at = (
                np.append(band, rng.uniform(*band, 30))
                if band
                else np.array(limit.spec.frequencies)
            )
            worst = max(
                worst, limit.evaluate_weighted_violations(centered.model, points, at).value.max()
            )
    print(f"worst of {OUTCOMES} random outcomes: {worst:.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scaling(Path(name))
        design(Path(name))
