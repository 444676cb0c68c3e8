"""How often a search misses the worst case, on random cascades and filters, and at what cost.

The arguments name the parts to run, as `main` lists them. A number scales their sizes.
"""

import contextlib
import sys
import tempfile
from functools import partial

import numpy as np

import tolerance
from cluster import open_backend
from tests.cascades import random_cascade, text_of
from tests.examples import CONFIGS, ROOT, written
from tests.filters import filter_netlists, random_filter
from tests.long_filters import LongFilter
from tests.tolerance.external.test_functions import both_ways
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.methods import WorstCaseSearcher

SATURATED = 100  # past 100 dB or a VSWR of 100 the response is at a zero, and has no finite worst
FIRST_FILTER = 10_000  # the search was developed on lower seeds
FIRST_NETLIST = 21_000
FIRST_LONG_FILTER = 30_000
SCALES = (1.0, 0.5, 0.25, 0.12, 0.06)  # of the tolerances; gradients predict the tighter ones well
MISS = 0.01  # dB


def falls_short(found: float, truth: float, share: float) -> bool:
    truth = min(truth, SATURATED)
    return found < truth - share * (1 + abs(truth))


def searched_misses(seed: int) -> bool:
    rng = np.random.default_rng(seed)
    size = int(rng.integers(6, 21))
    problem, none = (
        written(text_of(random_cascade(rng, size, widest=0.1))),
        WorstCaseTable.empty(size),
    )
    searched, exact = (
        WorstCaseSearcher(open_backend("serial", problem), 0, policy)
        .search_spec_limits(problem, problem.start, none, none.key, "thorough")
        .cases.worst_error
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


def long_shortfalls(seed: int) -> tuple[list[float], int]:
    """Return the same for a chain of 20 to 48 parts, against flips from many vertices.

    A step response counts in percent of its final value.
    """
    chain = LongFilter.of(seed)
    result = tolerance.check(chain.problem(), backend="serial")
    scale = 100 if chain.is_step else 1
    sides = zip((1, -1), result.margins, strict=True)
    shortfalls = [scale * sign * (chain.worst(sign) - row.worst) for sign, row in sides]
    return shortfalls, result.details["calls"]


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


def report_cascades(count: int) -> None:
    missed = [seed for seed in range(count) if searched_misses(seed)]
    print(f"searched fell short of all-vertices on {len(missed)} of {count} problems: {missed}")


def report_outside(count: int) -> None:
    missed = [seed for seed in range(count) if outside_misses(seed)]
    print(f"a Python model fell short of the built-in one on {len(missed)} of {count}: {missed}")


def main(arguments: list[str]) -> None:
    count = next((int(word) for word in arguments if word.isdecimal()), 1000)
    parts = {
        "calls": report_calls,
        "functions": partial(
            report_filters, "as Python models", filter_shortfalls, FIRST_FILTER, count // 3
        ),
        "ngspice": partial(
            report_filters, "through ngspice", netlist_shortfalls, FIRST_NETLIST, count // 16 or 1
        ),
        "long": partial(
            report_filters, "of many parts", long_shortfalls, FIRST_LONG_FILTER, count // 25 or 1
        ),
        "cascades": partial(report_cascades, count),
        "outside": partial(report_outside, count // 2),
    }
    for name in [word for word in arguments if not word.isdecimal()] or parts:
        parts[name]()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(sys.argv[1:])
