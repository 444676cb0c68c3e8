"""The split-cascade kernel against batched NumPy recursion, at 20 parameters."""

import tempfile
import timeit
from pathlib import Path

import numpy as np

import tolerance
from design.arrays import Floats
from design.circuits.cascade.split import MeetInTheMiddleVertexSearch
from design.vertices import all_corner_masks
from tests.transformers import transformer

FREQUENCY, BATCH = 0.8e9, 8192


def reflection(points: Floats) -> Floats:
    voltage, current = np.full(len(points), 10 + 0j), np.ones(len(points), complex)
    for length, z0 in points.T.reshape(-1, 2, len(points))[::-1]:
        angle = length * (np.pi / 2 * FREQUENCY / 1e9)
        cos, jsin = np.cos(angle), 1j * np.sin(angle)
        voltage, current = cos * voltage + jsin * z0 * current, jsin / z0 * voltage + cos * current
    return np.abs((voltage - current) / (voltage + current))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "p.toml").write_text(transformer(10))
        problem = tolerance.load_problem(Path(folder, "p.toml"))
    low, high = 0.95 * problem.start, 1.05 * problem.start
    points = np.where(all_corner_masks(range(20), 20), high, low)
    oracle = MeetInTheMiddleVertexSearch(problem.model, True, 1, np.ones(20, bool))

    def ours() -> float:
        is_high = oracle.find_worst_corners(low, high, np.array([FREQUENCY]), 0)
        return reflection(np.where(is_high, high, low)).item()

    def peer() -> float:
        return max(reflection(points[i : i + BATCH]).max() for i in range(0, len(points), BATCH))

    assert abs(ours() - peer()) < 1e-12
    fast, slow = (min(timeit.repeat(f, number=1, repeat=5)) / len(points) for f in (ours, peer))
    print(
        f"kernel {fast * 1e9:.2f} ns a vertex, NumPy {slow * 1e9:.0f} ns: {slow / fast:.0f} times"
    )


if __name__ == "__main__":
    main()
