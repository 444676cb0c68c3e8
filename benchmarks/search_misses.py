"""How often `searched` misses the worst vertex, on random cascades of up to 20 parameters."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import tolerance
from cluster import open_backend
from tests.cascades import random_cascade, text_of
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.search import Search

SATURATED = 100  # past 100 dB or a VSWR of 100 the response is at a zero, and has no finite worst


def main(count: int) -> None:
    missed = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        size = int(rng.integers(6, 21))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "p.toml").write_text(text_of(random_cascade(rng, size, widest=0.1)))
            problem = tolerance.load_problem(Path(folder, "p.toml"))
        none = Cases.empty(size)
        searched, exact = (
            Search(problem, open_backend("serial", problem), 0, policy)(
                problem.start, none, none.key, "thorough"
            ).cases.worst
            for policy in ("search", "all")
        )
        if searched < min(exact, SATURATED) - 1e-6 * (1 + abs(min(exact, SATURATED))):
            missed.append(seed)
    print(f"searched fell short of all-vertices on {len(missed)} of {count} problems: {missed}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
