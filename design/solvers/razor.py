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
_PROBE = 0.1  # the increment of the exploration after a pattern move, against that move
_FIRST_FLOOR, _LAST_FLOOR = 1e-4, 1e-7  # the increment ε at which a pattern search is abandoned
_TIGHTENING = 4.0  # of ε after a random move that has not found a way on
_THROW = 30.0  # the size of a random move, in units of ε
_PATIENCE = 4  # fruitless random moves at the last ε, which are the method's test of optimality


def minimise(trials: Trials) -> bool:
    search, rng = _PatternSearch(trials), np.random.default_rng(trials.options.seed)
    floor, fruitless = _FIRST_FLOOR, 0
    base = search.run(trials.start, trials.options.initial_step, floor)
    while fruitless < _PATIENCE:
        throw = _THROW * floor * rng.uniform(-1, 1, trials.size)
        other = search.run(search.visit(base.z + throw, "random"), _increment(throw), floor / 2)
        low, high = (other, base) if other.F < base.F else (base, other)
        found = search.run(low, _increment(low.z - high.z), floor / 2, low.z - high.z)
        if np.abs(found.z - base.z).max() < _THROW * floor:
            floor = max(floor / _TIGHTENING, _LAST_FLOOR)
        gained = base.F - found.F > trials.tolerance(base)
        base, fruitless = found, 0 if gained or floor > _LAST_FLOOR else fruitless + 1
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
            else:  # a failed pattern is tried closer in, and then backwards, before it is dropped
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
