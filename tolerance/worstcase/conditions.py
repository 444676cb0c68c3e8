"""The search for the operating conditions under which a board is at its worst.

It needs only a function from conditions to errors, so `check`, `yield`, tuning and stability share
it on every engine. Many boards and limits are searched together, in a few large batches.

1. Try a coarse grid, and the conditions that the caller has already found to be bad.
2. From the worst of those, sweep each condition across its whole range, and locate the peaks.
3. Sweep along the move that step 2 made, which follows a ridge. Repeat while the error rises.

Callers give and get offsets, which run evenly from -1 to 1 as in the tolerance box. The search
itself works in positions, which also run from -1 to 1, but on a logarithmic scale where a range
spans decades.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.specs.limits import Limit
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.parameter import TEMPERATURE
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.brackets import PeakBrackets, bracket_highest_peaks, narrow_peak_brackets

# Takes K boards' numbers (K,) and the offsets of their conditions (K, c). Returns errors (K, L).
ConditionErrors = Callable[[Ints, Floats], Floats]

# Below this ratio of a range's ends, even steps are nearly as fine as logarithmic ones.
_LOGARITHMIC_RATIO = 4.0
# A range that starts at zero has no lowest decade. Its scale is even below this share of its top.
_LOWEST_SHARE = 1e-5
# With more conditions, the corners are too many to try, and the sweeps choose among them.
_MOST_FOR_CORNERS = 6
# With up to this many conditions, the coarse grid has their middles too.
_MOST_FOR_MIDDLES = 3
# Errors that differ by this share of their size differ by rounding alone.
_ROUNDING = 1e-12


class ConditionSweepSettings(NamedTuple):
    """Settings for the search of operating conditions: sweep density, starts and precision."""

    least_levels: int  # of one sweep
    levels_per_decade: float
    climbs: int  # the number of starts for each limit, where there are several conditions
    peaks: int  # the most that are located on one sweep
    precision: float  # of a peak's height, as a share of its rise above the neighbouring levels
    # Along a ridge, each round of sweeps gains far less than the one before, so a few are enough.
    rounds: int = 6


# The response of one pole bends over about a decade, so three levels a decade bracket its peak.
COARSE = ConditionSweepSettings(
    least_levels=5, levels_per_decade=3, climbs=1, peaks=2, precision=1e-4
)
FINE = ConditionSweepSettings(
    least_levels=9, levels_per_decade=6, climbs=3, peaks=4, precision=1e-6
)
# Only the coarse grid and the starts are tried. This suits boards like others that were swept.
UNSWEPT = COARSE._replace(rounds=0)


def sweep_settings_for_many_boards(
    problem: ToleranceProblem, limits: Iterable[Limit] | None = None
) -> ConditionSweepSettings:
    """Return the settings for sweeping the operating conditions of many boards at once.

    One start is enough, since each board's search begins where earlier boards were worst.
    """
    return (
        FINE._replace(climbs=1)
        if search_method_and_budgets_for(problem, limits).spare_evaluations
        else COARSE
    )


class ConditionRanges(NamedTuple):
    """The operating conditions of a problem, each with a linear or logarithmic sweep scale."""

    parameters: Ints  # (c,) their indices among the problem's parameters
    growth: Floats  # (c,) the natural logarithm of the high end over the low end; 0 if even

    @staticmethod
    def from_problem(problem: ToleranceProblem) -> ConditionRanges:
        """Collect the ranges of the problem's conditions."""
        indices = np.flatnonzero(problem.tolerances.conditions)
        growth = np.zeros(len(indices))
        for axis, index in enumerate(indices):
            parameter = problem.parameters[index]
            if parameter.condition and parameter.name != TEMPERATURE:
                growth[axis] = _log_range_ratio_or_zero(*parameter.condition)
        return ConditionRanges(indices, growth)

    def with_extra_linear_axis(self) -> ConditionRanges:
        """Return these ranges plus one extra linear axis, for a variable that is no parameter."""
        return ConditionRanges(np.append(self.parameters, -1), np.append(self.growth, 0.0))

    def log_scale_to_linear_offsets(self, log_scale_positions: Floats) -> Floats:
        """Convert operating conditions from positions on a log scale to linear offsets.

        Both run from -1 to 1 over each condition's range. A condition that is swept in even steps
        keeps its position.
        """
        if not self.growth.any():
            return log_scale_positions
        offsets = log_scale_positions.astype(float)
        for axis in np.flatnonzero(self.growth):  # NumPy is slow along a last axis so short
            growth = self.growth[axis]
            along = log_scale_positions[..., axis]
            inner = 2 * np.expm1(growth * (along + 1) / 2) / np.expm1(growth) - 1
            offsets[..., axis] = np.where(np.abs(along) == 1, along, inner)
        return offsets

    def linear_offsets_to_log_scale(self, offsets: Floats) -> Floats:
        """Convert operating conditions from linear offsets to positions on a log scale.

        Both run from -1 to 1 over each condition's range. A condition that is swept in even steps
        keeps its offset.
        """
        growth = np.where(self.growth == 0, 1.0, self.growth)
        with np.errstate(divide="ignore"):
            positions = 2 * np.log1p(np.expm1(growth) * (offsets + 1) / 2) / growth - 1
        return np.where((self.growth == 0) | (np.abs(offsets) == 1), offsets, positions.clip(-1, 1))

    def sweep_point_counts(self, sweep_settings: ConditionSweepSettings) -> Ints:
        """Return how many points the sweep of each condition has. Each count is odd."""
        steps = sweep_settings.levels_per_decade * np.abs(self.growth) / np.log(10)
        return np.maximum(sweep_settings.least_levels, 2 * np.ceil(steps / 2).astype(int) + 1)

    def coarse_condition_grid(self) -> Floats:
        """Return the coarse grid of operating conditions to try first, one point to a row."""
        count = len(self.parameters)
        if count > _MOST_FOR_CORNERS:
            return np.outer([-1.0, 0.0, 1.0], np.ones(count))
        levels = (-1.0, 0.0, 1.0) if count <= _MOST_FOR_MIDDLES else (-1.0, 1.0)
        return np.array(list(product(levels, repeat=count)))


class WorstConditions(NamedTuple):
    """For each board and each limit: the worst operating conditions, and the error under them."""

    conditions: Floats  # (P, L, c) as offsets
    error: Floats  # (P, L)
    trial: Ints  # (P, L) the row that gave it, counted through all the calls of the function


def find_worst_conditions(
    error_function: ConditionErrors,
    ranges: ConditionRanges,
    board_count: int = 1,
    starts: Floats | None = None,
    sweep_settings: ConditionSweepSettings = FINE,
    threshold: float | None = None,
    noise: Floats | float = 0.0,
    full_search_mask: Bools | bool = True,
) -> WorstConditions:
    """Find the conditions under which each board has its largest error for each limit.

    `starts` holds rows of condition offsets that are known to be bad: either one table for all
    boards, or a table for each. If a `threshold` is given, the search only decides whether each
    error exceeds it. Errors that differ by less than `noise` count as equal. It may be one number,
    or one for each limit. An error that is NaN counts as infinite.

    `full_search_mask` (boards, L) marks the limits of each board that get the whole search. The
    others get only the coarse grid and the `starts`.
    """
    search = _ConditionSearch(error_function, ranges, board_count, sweep_settings, threshold, noise)
    search.choose_starting_conditions(starts, full_search_mask)
    search.maximise_by_coordinate_sweeps()
    return search.worst_conditions()


class _ConditionSearch:
    """The state of one search for the worst operating conditions.

    It runs many local maximisations, called climbs. Each is for one board and one limit.
    """

    def __init__(
        self,
        errors: ConditionErrors,
        ranges: ConditionRanges,
        boards: int,
        effort: ConditionSweepSettings,
        threshold: float | None,
        noise: Floats | float,
    ) -> None:
        self._errors = errors
        self._ranges = ranges
        self._boards = boards
        self._effort = effort
        self._threshold = threshold
        self._noise = noise
        self._axes = len(ranges.parameters)
        self._trials = 0

    def choose_starting_conditions(
        self, starts: Floats | None, full_search_mask: Bools | bool
    ) -> None:
        """Evaluate the coarse grid and the `starts`, and begin local searches at the worst."""
        grid = self._ranges.coarse_condition_grid()
        if self._axes == 1 and self._effort.rounds:
            grid = grid[:1]  # the one sweep covers the rest
        positions = np.broadcast_to(grid, (self._boards, *grid.shape))
        if starts is not None and starts.size:
            known = self._ranges.linear_offsets_to_log_scale(starts)
            known = np.broadcast_to(known, (self._boards, *known.shape[-2:]))
            positions = np.concatenate([positions, known], axis=1)
        error, trial = self._evaluate_errors(np.arange(self._boards), positions)
        size = np.abs(np.where(np.isfinite(error), error, 0.0)).max(axis=1)
        resolution = self._noise + _ROUNDING * size
        # A condition without effect is left at an end of its range, whatever the noise says.
        inner_axes = (np.abs(positions) < 1).sum(axis=2)
        merit = error.transpose(0, 2, 1) - resolution[:, :, None] * inner_axes[:, None]
        climbs = self._effort.climbs if self._axes > 1 else 1
        chosen = np.argsort(-merit, axis=2, kind="stable")[:, :, :climbs]
        self._shape = chosen.shape
        self._board, self._limit, _ = np.indices(self._shape).reshape(3, -1)
        self._position = positions[self._board, chosen.ravel()]
        self._error = error[self._board, chosen.ravel(), self._limit]
        self._trial = trial[self._board, chosen.ravel()]
        self._resolution = resolution[self._board, self._limit]
        self._to_sweep = np.broadcast_to(full_search_mask, resolution.shape)[
            self._board, self._limit
        ]

    def maximise_by_coordinate_sweeps(self) -> None:
        """Maximise along one condition at a time, until no sweep raises any error further."""
        levels = self._ranges.sweep_point_counts(self._effort)
        pending = np.ones((self._axes, len(self._error)), dtype=bool)
        before = self._position.copy()
        for _ in range(self._effort.rounds):
            for axis, direction in enumerate(np.eye(self._axes)):
                climbs = np.flatnonzero(pending[axis] & self._unfinished_search_mask())
                directions = np.broadcast_to(direction, (len(climbs), self._axes))
                pending[:, self._maximise_along_lines(climbs, directions, levels[axis])] = True
                pending[axis] = False
            # Two rounds that end with the same sweep both end on the crest of a ridge.
            move = self._position - before
            before = self._position.copy()
            inside = (np.abs(self._position) < 1) | (move == 0)
            on_ridge = (np.count_nonzero(move, axis=1) > 1) & inside.all(axis=1)
            climbs = np.flatnonzero(on_ridge & self._unfinished_search_mask())
            pending[
                :, self._maximise_along_lines(climbs, move[climbs], self._effort.least_levels)
            ] = True
            if not pending.any():
                return

    def worst_conditions(self) -> WorstConditions:
        """Return the worst conditions found for each board and limit, with their errors."""
        first = np.arange(0, len(self._error), self._shape[2]).reshape(self._shape[:2])
        best = first + self._error.reshape(self._shape).argmax(axis=2)
        conditions = self._ranges.log_scale_to_linear_offsets(self._position[best])
        return WorstConditions(conditions, self._error[best], self._trial[best])

    def _unfinished_search_mask(self) -> Bools:
        """Return a mask of the local searches that can still change the result."""
        highest = self._error.reshape(self._shape).max(axis=2)[self._board, self._limit]
        may_matter = highest < np.inf if self._threshold is None else highest <= self._threshold
        return may_matter & self._to_sweep

    def _evaluate_errors(self, board_indices: Ints, sweep_positions: Floats) -> tuple[Floats, Ints]:
        """Return the errors at `sweep_positions`, as (boards, sets of conditions, limits).

        The second result holds each evaluation's serial number within the whole search.
        """
        shape = sweep_positions.shape[:2]
        count = shape[0] * shape[1]
        offsets = self._ranges.log_scale_to_linear_offsets(
            sweep_positions.reshape(count, self._axes)
        )
        error = np.fmin(self._errors(np.repeat(board_indices, shape[1]), offsets), np.inf)
        trials = self._trials + np.arange(count)
        self._trials += count
        return error.reshape(*shape, -1), trials.reshape(shape)

    def _maximise_along_lines(self, search_indices: Ints, directions: Floats, levels: int) -> Ints:
        """Maximise the error along one line through the conditions, for each local search listed.

        `search_indices` holds the indices of those searches. Return the indices of the ones whose
        error rose by more than the precision.
        """
        if not len(search_indices):
            return search_indices
        before = self._error[search_indices]
        first, last, place = _line_ends_on_box_boundary(self._position[search_indices], directions)

        def positions_at(lines: Ints, places: Floats) -> Floats:
            positions = np.empty((*places.shape, self._axes))
            for axis in range(self._axes):  # NumPy is slow along a last axis so short
                origin = first[lines, axis, None]
                positions[:, :, axis] = origin + places * (last[lines, axis, None] - origin)
            return positions.clip(-1, 1, out=positions)

        def evaluate(lines: Ints, places: Floats) -> Floats:
            """Return the errors at some points of each search line, and record any new maxima.

            Identical lines share their evaluations.
            """
            asking = search_indices[lines]
            positions = positions_at(lines, places)
            ends = [self._board[asking], positions[:, 0], positions[:, -1]]
            distinct, copies = _unique_rows_and_inverse(np.column_stack(ends))
            every, trial = self._evaluate_errors(self._board[asking[distinct]], positions[distinct])
            error = every[copies, :, self._limit[asking]]
            top = np.arange(len(lines)), error.argmax(axis=1)
            self._accept_points_with_larger_error(
                asking, error[top], positions[top], trial[copies, top[1]]
            )
            return error

        places = np.broadcast_to(np.linspace(0, 1, levels), (len(search_indices), levels))
        error = evaluate(np.arange(len(search_indices)), places)
        resolution = self._resolution[search_indices]
        brackets = bracket_highest_peaks(
            places, error, place, before, resolution, self._effort.peaks
        )

        def matters(peaks: PeakBrackets, ceiling: Floats) -> Bools:
            asking = search_indices[peaks.line]
            bar = self._error[asking] if self._threshold is None else self._threshold
            return self._unfinished_search_mask()[asking] & (ceiling >= bar)

        narrow_peak_brackets(evaluate, brackets, self._effort.precision, resolution, matters)
        with np.errstate(invalid="ignore"):
            marked = self._effort.precision * np.ptp(error, axis=1) / levels + resolution
            return search_indices[
                self._error[search_indices] - before > np.where(np.isfinite(marked), marked, 0)
            ]

    def _accept_points_with_larger_error(
        self, search_indices: Ints, error: Floats, positions: Floats, evaluation_numbers: Ints
    ) -> None:
        """Move each local search to its new point, if the error is larger there.

        An index may occur twice in `search_indices`, and its highest point then wins.
        """
        rows = np.flatnonzero(
            error > self._error[search_indices] + self._resolution[search_indices]
        )
        rows = rows[np.argsort(error[rows], kind="stable")]  # so the highest is written last
        self._error[search_indices[rows]] = error[rows]
        self._position[search_indices[rows]] = positions[rows]
        self._trial[search_indices[rows]] = evaluation_numbers[rows]


def _log_range_ratio_or_zero(low: float, high: float) -> float:
    """Return the logarithm of the ratio of a range's ends, or 0 if it is swept in even steps."""
    if low < 0 < high or low == high:
        return 0.0
    near, far = sorted((abs(low), abs(high)))
    ratio = far / near if near else 1 / _LOWEST_SHARE
    if ratio < _LOGARITHMIC_RATIO:
        return 0.0
    return float(np.log(ratio) if high > 0 else -np.log(ratio))


def _line_ends_on_box_boundary(points: Floats, directions: Floats) -> tuple[Floats, Floats, Floats]:
    """Return where the line through each point, along its direction, leaves the box -1..1.

    The results are the two ends, and the point's position between them, from 0 to 1.
    """
    moving = directions != 0
    speed = np.where(moving, np.abs(directions), 1.0)
    ahead = np.sign(directions) * points
    back = np.where(moving, (1 + ahead) / speed, np.inf).min(axis=1, keepdims=True)
    forth = np.where(moving, (1 - ahead) / speed, np.inf).min(axis=1, keepdims=True)
    ends = np.array([points - back * directions, points + forth * directions])
    ends = np.where(np.abs(ends) > 1 - _ROUNDING, np.sign(ends), ends)
    return ends[0], ends[1], (back / (back + forth))[:, 0]


def _unique_rows_and_inverse(table: Floats) -> tuple[Ints, Ints]:
    """Return the indices of the unique rows, and the inverse mapping, as `np.unique` would."""
    order = np.lexsort(table.T[::-1])
    is_new = np.ones(len(table), dtype=bool)
    is_new[1:] = (table[order[1:]] != table[order[:-1]]).any(axis=1)
    copies = np.empty(len(table), dtype=np.int64)
    copies[order] = np.cumsum(is_new) - 1
    return order[is_new], copies
