"""What a sample can say about a yield: its confidence interval, and whether it beats another."""

from __future__ import annotations

import numpy as np

from design.arrays import Bools, Ints

CONFIDENCE = 0.95
FEWEST_FAILURES = 20  # with which a count gives their rate to within a half
_FEWEST = 30  # passes, and failures, for the replicates' means to be about normal
_ROUNDING = 1 / 12  # the least variance of a count: equal counts show only that it is small


def confidence_interval(passes: Ints, counts: Ints) -> tuple[float, float]:
    """Return the yield's confidence interval, from the passes in each independent replicate.

    For one replicate, or for few passes or failures, it is the exact interval of Clopper and
    Pearson. Otherwise it is Student's t interval over the replicates, since the points of one Sobol
    sequence are not independent.
    """
    from scipy.special import betaincinv, stdtrit

    passed = int(passes.sum())
    failed = int((counts - passes).sum())
    tail = (1 - CONFIDENCE) / 2
    if len(counts) == 1 or min(passed, failed) < _FEWEST:
        low = betaincinv(passed, failed + 1, tail) if passed else 0.0
        high = betaincinv(passed + 1, failed, 1 - tail) if failed else 1.0
        return float(low), float(high)
    variance = max(np.var(passes / counts, ddof=1), _ROUNDING / counts.mean() ** 2)
    half_width = float(stdtrit(len(counts) - 1, 1 - tail) * np.sqrt(variance / len(counts)))
    share = passed / (passed + failed)
    return max(0.0, share - half_width), min(1.0, share + half_width)


def passes_significantly_more_often(passed: Bools, other: Bools) -> bool:
    """Say whether one design passes significantly more of the same boards than another.

    `passed` and `other` are the two designs' masks of passing boards. This is the exact, one-sided
    test of McNemar (1947), on the boards that only one design passes.
    """
    from scipy.special import bdtr

    wins = int((passed & ~other).sum())
    losses = int((other & ~passed).sum())
    return wins > losses and bool(bdtr(losses, wins + losses, 0.5) < 1 - CONFIDENCE)
