"""How often a search misses the worst case, on random cascades and filters, and at what cost."""

import contextlib
import sys
import tempfile

import numpy as np

import tolerance
from cluster import open_backend
from tests.cascades import random_cascade, text_of
from tests.examples import CONFIGS, ROOT, written
from tests.filters import filter_netlists, random_filter
from tests.tolerance.external.test_functions import both_ways
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.methods import Searches

SATURATED = 100  # past 100 dB or a VSWR of 100 the response is at a zero, and has no finite worst
FIRST_FILTER = 10_000  # the search was developed on lower seeds
FIRST_NETLIST = 20_000
SCALES = (1.0, 0.5, 0.25, 0.12, 0.06)  # of the tolerances; gradients predict the tighter ones well
MISS = 0.01  # dB


def falls_short(found: float, truth: float, share: float) -> bool:
    truth = min(truth, SATURATED)
    return found < truth - share * (1 + abs(truth))


def searched_misses(seed: int) -> bool:
    rng = np.random.default_rng(seed)
    size = int(rng.integers(6, 21))
    problem, none = written(text_of(random_cascade(rng, size, widest=0.1))), Cases.empty(size)
    searched, exact = (
        Searches(open_backend("serial", problem), 0, policy)
        .cases(problem, problem.start, none, none.key, "thorough")
        .cases.worst
        for policy in ("search", "all")
    )
    return falls_short(searched, exact, 1e-6)


def outside_misses(seed: int) -> bool:
    exact, outside = (
        tolerance.check(problem, backend="serial").worst_error
        for problem in both_ways(seed, 3 + seed % 12, widest=0.08, q=(3, 30))
    )
    return falls_short(outside, exact, 1e-5)


def filter_shortfalls(seed: int) -> tuple[list[float], int]:
    """Return the dB by which a filter as a function falls short on each limit, and its calls."""
    cascade, function = random_filter(seed)
    exact = tolerance.check(cascade, vertices="all", backend="serial")
    found = tolerance.check(function, backend="serial")
    margins = zip(cascade.limits, exact.margins, found.margins, strict=True)
    return [limit.sign * (a.worst - b.worst) for limit, a, b in margins], found.details["calls"]


def netlist_shortfalls(seed: int) -> tuple[list[float], int]:
    """Return the same for a filter through ngspice, against the linear engine."""
    linear, simulated = filter_netlists(seed, SCALES[seed % len(SCALES)])
    exact = tolerance.check(linear, vertices="all", backend="serial")
    result = tolerance.check(simulated, backend="serial")
    margins = zip(linear.limits, exact.margins, result.margins, strict=True)
    return [limit.sign * (a.worst - b.worst) for limit, a, b in margins], result.details["calls"]


def report_filters(kind: str, shortfalls_of, first: int, count: int) -> None:
    found = {seed: shortfalls_of(seed) for seed in range(first, first + count)}
    limits = [(seed, short) for seed, (shortfalls, _) in found.items() for short in shortfalls]
    missed = [f"{short:.3f} dB on seed {seed}" for seed, short in limits if short > MISS]
    calls = np.mean([calls for _, calls in found.values()])
    print(
        f"{count} filters {kind}, {calls:.0f} calls each: "
        f"over {MISS} dB short on {len(missed)} of {len(limits)} limits: {missed}"
    )


def report_calls() -> None:
    for path in (
        ROOT / "tests/cases/blackbox/amplifier.toml",
        CONFIGS / "transformer3-python.toml",
    ):
        for job in (tolerance.check, tolerance.center):
            print(
                f"{job.__name__} {path.name}: {job(path, backend='serial').details['calls']} calls"
            )


def main(count: int) -> None:
    report_calls()
    report_filters("as Python models", filter_shortfalls, FIRST_FILTER, count // 3)
    report_filters("through ngspice", netlist_shortfalls, FIRST_NETLIST, max(count // 16, 1))
    missed = [seed for seed in range(count) if searched_misses(seed)]
    print(f"searched fell short of all-vertices on {len(missed)} of {count} problems: {missed}")
    count //= 2
    missed = [seed for seed in range(count) if outside_misses(seed)]
    print(f"a Python model fell short of the built-in one on {len(missed)} of {count}: {missed}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(int(sys.argv[1]) if sys.argv[1:] else 1000)
