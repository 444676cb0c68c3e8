"""Razor search (Bandler and Macdonald, 1969), which uses nothing but the largest function.

A pattern search stalls on the sharp floor of a minimax valley. A second one, from a random point
nearby, stalls elsewhere on that floor. The two ends give the valley's direction, and a third search
sets off along it.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.trials import Point, Trials

_REDUCTION = 0.25  # of the exploratory increment after a failure
_PROBE = 0.1  # the increment of the exploration after a pattern move, as a share of that move
_FIRST_THROW, _LAST_THROW = 0.01, 1e-5  # sizes of random moves; the last is the optimality test
# A search is abandoned at an increment ε this many times below the random move. The two ends must
# lie far closer to the valley's floor than to each other, or their heights say nothing about it.
_SHARPNESS = 100.0
_TIGHTENING = 1.5  # of the random move after one that found no way on


def minimise(trials: Trials) -> bool:
    search, rng = _PatternSearch(trials), np.random.default_rng(trials.options.seed)
    size = _FIRST_THROW
    base = search.run(trials.start, trials.options.initial_step, size / _SHARPNESS)
    while size > _LAST_THROW:
        throw, floor = size * rng.uniform(-1, 1, trials.size), size / _SHARPNESS
        other = search.run(search.visit(base.z + throw, "random"), _increment(throw), floor)
        low, high = (other, base) if other.F < base.F else (base, other)
        found = search.run(low, _increment(low.z - high.z), floor, low.z - high.z)
        moved = _increment(found.z - base.z) if base.F - found.F > trials.tolerance(base) else 0.0
        base, size = found, max(size / _TIGHTENING, min(moved, _FIRST_THROW))
    return True


def _increment(move: Floats) -> float:
    return float(np.linalg.norm(move) / np.sqrt(len(move)))


class _PatternSearch:
    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._signs = np.ones(trials.size)  # each variable is tried first the way it last went

    def visit(self, z: Floats, stage: str) -> Point:
        point = self._trials.evaluate(z)
        self._trials.judge(point, point is self._trials.best, stage)
        return point

    def run(self, base: Point, step: float, floor: float, pattern: Floats | None = None) -> Point:
        while step >= floor:
            if pattern is None:
                found = self._explore(base, step)
            else:
                # A failed pattern is tried closer in, and then backwards, before it is dropped.
                for share in (1.0, 0.5, -0.5):
                    ahead = self.visit(base.z + share * pattern, "pattern")
                    found = self._explore(ahead, max(abs(share) * step * _PROBE, floor))
                    if found.F < base.F:
                        break
            if found.F < base.F and _increment(found.z - base.z) > 0.1 * floor:
                pattern, base = found.z - base.z, found
                step = max(_increment(pattern), floor)
            else:
                base = found if found.F < base.F else base
                step, pattern = step * _REDUCTION, None
        return base

    def _explore(self, point: Point, step: float) -> Point:
        for i, axis in enumerate(step * np.eye(len(point.z))):
            for sign in (self._signs[i], -self._signs[i]):
                trial = self.visit(point.z + sign * axis, "exploratory")
                if trial.F < point.F:
                    point, self._signs[i] = trial, sign
                    break
        return point
