"""Razor search (Bandler and Macdonald, 1969), a direct search.

A pattern search stalls on the sharp floor of a minimax valley. A second one, from a random point
nearby, stalls elsewhere on that floor. The two ends give the valley's direction, and a third search
sets off along it.

On a valley's floor nearly every exploratory move fails. Unlike the paper, we remember how each
function changed along each axis. A move that would raise one of them above the largest is left out,
and the random move is the most promising of many draws.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Steps
from design.solvers.trials import EvaluatedPoint, ScaledObjective

# Where no reason is given, a constant was tuned on the problems that docs/solvers.md names.
_REDUCTION = 0.1  # of the exploratory increment after a failure, as in the paper
_PROBE = 0.3  # the increment of the exploration after a pattern move, as a share of that move
_FIRST_THROW = 0.15  # the size of the first random move, and of the largest
_LAST_THROW = 1e-5  # the search ends once random moves have shrunk to this, which gives five digits
# A search is abandoned at an increment ε this many times below the random move. The two ends must
# lie far closer to the valley's floor than to each other, or their heights say nothing about it.
_SHARPNESS = 50.0
_TIGHTENING = 1.5  # a random move that leads nowhere is followed by one this many times smaller
_WIDENING = 2.0  # one that leads on is followed by one this many times the distance gained
_NEAR = 100.0  # increments: slopes that were measured further away than this are not trusted
_DRAWS = 10_000  # among several tied functions, few directions lead downhill
_MOST_FUNCTIONS = 100  # the highest ones, by which draws are ranked; this bounds the memory


def minimise(objective: ScaledObjective) -> Steps[bool]:
    """Minimise the largest function by razor search, a pattern search with random restarts.

    The generator yields after each evaluation. It returns true once the random moves have become
    negligible.
    """
    search = _PatternSearch(objective)
    rng = np.random.default_rng(objective.options.seed)
    size = _FIRST_THROW
    base = yield from search.run(objective.start, objective.options.initial_step, size / _SHARPNESS)
    while size > _LAST_THROW:
        throws = size * rng.uniform(-1, 1, (_DRAWS, objective.size))
        floor = size / _SHARPNESS
        base = yield from search.explore_every_axis_afresh(base, floor)
        throw = throws[search.predict_objective(base, throws).argmin()]
        thrown = yield from search.evaluate_and_report(base.z + throw, "random")
        other = yield from search.run(thrown, _rms_length(throw), floor)
        low, high = (other, base) if other.F < base.F else (base, other)
        reached = yield from search.run(low, _rms_length(low.z - high.z), floor, low.z - high.z)
        moved = (
            _rms_length(reached.z - base.z)
            if base.F - reached.F > objective.negligible_objective_change(base)
            else 0.0
        )
        base = reached
        size = max(size / _TIGHTENING, min(_WIDENING * moved, _FIRST_THROW))
    return True


def _rms_length(move: Floats) -> float:
    """Return the root mean square of a move's components."""
    return float(np.linalg.norm(move) / np.sqrt(len(move)))


class _PatternSearch:
    """The pattern search of Hooke and Jeeves, which remembers the slopes along each axis."""

    def __init__(self, trials: ScaledObjective) -> None:
        self._trials = trials
        self._signs = np.ones(trials.size)  # each variable is tried first the way it last went
        # The latest move along each axis.
        self._moves: dict[int, tuple[EvaluatedPoint, EvaluatedPoint]] = {}

    def evaluate_and_report(self, z: Floats, step_kind: str) -> Steps[EvaluatedPoint]:
        """Evaluate the point `z`, yield the solver's report on it, and return it."""
        point = self._trials.evaluate(z)
        yield self._trials.iteration_report(point, point is self._trials.best, step_kind)
        return point

    def run(
        self, base: EvaluatedPoint, step: float, min_step: float, pattern: Floats | None = None
    ) -> Steps[EvaluatedPoint]:
        """Run a pattern search from the point `base`, and return the best point found.

        `step` is the first length of the exploratory moves. The search ends once that length is
        below `min_step`. `pattern` is a direction to try first.
        """
        while step >= min_step:
            if pattern is None:
                reached = yield from self._make_exploratory_moves(base, step)
            else:
                # A failed pattern is tried closer in, and then backwards, before it is dropped.
                for share in (1.0, 0.5, -0.5):
                    ahead = yield from self.evaluate_and_report(base.z + share * pattern, "pattern")
                    reached = yield from self._make_exploratory_moves(
                        ahead, max(abs(share) * step * _PROBE, min_step)
                    )
                    if reached.F < base.F:
                        break
            if reached.F < base.F and _rms_length(reached.z - base.z) > 0.1 * min_step:
                pattern = reached.z - base.z
                base = reached
                step = max(_rms_length(pattern), min_step)
            else:
                base = reached if reached.F < base.F else base
                step *= _REDUCTION
                pattern = None
        return base

    def explore_every_axis_afresh(
        self, point: EvaluatedPoint, step: float
    ) -> Steps[EvaluatedPoint]:
        """Make exploratory moves along every axis, skipping none, to measure all slopes anew."""
        self._moves.clear()
        return self._make_exploratory_moves(point, step)

    def _make_exploratory_moves(self, point: EvaluatedPoint, step: float) -> Steps[EvaluatedPoint]:
        """Try a move along each axis in turn, and keep each move that lowers the objective.

        The generator returns the point that was reached.
        """
        for i, axis in enumerate(step * np.eye(len(point.z))):
            for sign in (self._signs[i], -self._signs[i]):
                if self._would_go_uphill(point, i, sign * step):
                    continue
                trial = yield from self.evaluate_and_report(point.z + sign * axis, "exploratory")
                self._moves[i] = point, trial
                if trial.F < point.F:
                    point = trial
                    self._signs[i] = sign
                    break
        return point

    def _would_go_uphill(self, point: EvaluatedPoint, axis: int, move: float) -> bool:
        """Say whether the known slopes show that a move would raise the largest function."""
        return bool(
            (point.f + move * self._known_slopes_along_axis(point, axis, abs(move)) > point.F).any()
        )

    def predict_objective(self, point: EvaluatedPoint, moves: Floats) -> Floats:
        """Predict the objective after each row of `moves`, from the slopes measured so far."""
        reach = float(np.abs(moves).max())
        slopes = np.array(
            [self._known_slopes_along_axis(point, i, reach) for i in range(len(point.z))]
        )
        top = np.argsort(-point.f, kind="stable")[:_MOST_FUNCTIONS]
        return (point.f[top] + moves @ slopes[:, top]).max(axis=1)

    def _known_slopes_along_axis(
        self, point: EvaluatedPoint, axis: int, max_distance: float
    ) -> Floats:
        """Return each function's slope along `axis`, or 0 where none is known near `point`."""
        slopes = np.zeros(len(point.f))
        before, after = self._moves.get(axis, (point, point))
        made = after.z[axis] - before.z[axis]
        away = max(np.abs(point.z - before.z).max(), abs(made))
        if made and away <= _NEAR * max_distance and max(before.F, after.F) < np.inf:
            old = before.jacobian_rows_of_function_ids(point.evaluation.keys)
            new = after.jacobian_rows_of_function_ids(point.evaluation.keys)
            known = (old >= 0) & (new >= 0)
            slopes[known] = (after.f[new[known]] - before.f[old[known]]) / made
        return slopes
