"""Sampling the error curves of a costly model, in as few calls as the model allows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from design.arrays import Bools, Floats
from design.differences import displaced_points, finite_differences, step_sizes
from design.model import Capabilities, Derivatives, Model, Response, Values
from design.peaks.ripple import MOST_ZOOMS, SampledCurve
from design.specs.limits import Limit, span_of
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import Box, never_nan

# Peaks are first located to this share of the response. That is a tenth of the 0.1% to which a
# worst case is promised, so it ranks the outcomes rightly.
RANKING_PRECISION = 1e-4
# A sample this share of a cell away from an edge or a kink shows whether a peak lies next to it.
_BESIDE_EDGE = 0.02
# Where a wide condition reaches zero, its difference is sized by this share of its half-width.
_LEAST_CONDITION = 1e-7


class CurveSampler:
    """Samples several limits' errors over frequency, with one model call for each outcome.

    All the limits must belong to the same test bench. If the mask `differenced` is given, only
    those parameters get finite differences, and the others' derivatives are 0.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        box: Box,
        limits: Sequence[int],
        differenced: Bools | None = None,
    ) -> None:
        self.limits = [problem.all_limits[index] for index in limits]
        self._model = self.limits[0].member_of(problem.model)
        if differenced is None:
            differenced = box.scatters | free_parameters(problem)
        self._differences = _InwardDifferences(problem, box, self._model.capabilities, differenced)
        self._reads_responses = min(limits) < len(problem.limits)  # and not poles alone
        self._measurements = list(dict.fromkeys(limit.spec.measurement for limit in self.limits))
        self._responses = [r for measurement in self._measurements for r in measurement.responses]
        # A single number adds no frequency, as the model may not work at the one that it stands at.
        self._adds_frequencies = [not limit.spec.measurement.single for limit in self.limits]
        self._marks = [mark for m in self._measurements if not m.single for mark in m.marks]
        self._highest_frequency = np.array(span_of(problem.specs)[1:])
        self._grids_by_sweep: dict[bytes, list[Floats]] = {}

    def curves(self, points: Floats, with_differences: bool = False) -> list[list[SampledCurve]]:
        """Return the error against frequency for each parameter point and each limit.

        The peaks are located just well enough to rank the points. If `with_differences` is true,
        the points for finite differences are simulated in the same batch, which saves a later
        batch.
        """
        grids = self._first_grids(points, with_differences)
        curves = [
            list(map(_curve, self.limits, point_grids, errors))
            for point_grids, errors in zip(grids, self.errors(points, grids), strict=True)
        ]
        return self.resolve(points, curves, RANKING_PRECISION)

    def resolve(
        self, points: Floats, curves: Sequence[list[SampledCurve]], precision: float
    ) -> list[list[SampledCurve]]:
        """Return the curves with added frequencies, so each peak's height has this `precision`.

        The precision is relative to the response.
        """
        curves = list(curves)
        rows = list(range(len(points)))
        for _ in range(MOST_ZOOMS):
            wanted = {
                row: [curve.finer_frequencies(precision) for curve in curves[row]] for row in rows
            }
            rows = [row for row in rows if any(map(len, wanted[row]))]
            if not rows:
                break
            added = self.errors(points[rows], [wanted[row] for row in rows])
            for row, errors in zip(rows, added, strict=True):
                values = [error.value for error in errors]
                curves[row] = list(map(SampledCurve.with_samples, curves[row], wanted[row], values))
        return curves

    def errors(
        self, points: Floats, grids: Sequence[list[Floats]], derivatives: bool = False
    ) -> list[list[Values]]:
        """Evaluate each limit's error at each parameter point, on the given frequencies.

        `grids[p][k]` holds the frequencies for point p and limit k. The result is indexed in the
        same way.
        """
        # All of a point's grids are asked for together, so that one call serves them.
        merged = [self._merge_grids(point_grids) for point_grids in grids]
        longest = max(map(len, merged))
        frequencies = np.array([np.resize(row, longest) for row in merged])  # a repeat is free
        wanted: Derivatives = "all" if derivatives else "none"
        model = cast(Model, self._differences)
        # A margin takes a whole sweep of each outcome, so one that no grid asks for is left out.
        asked = {
            limit.spec.measurement
            for place, limit in enumerate(self.limits)
            if any(len(point_grids[place]) for point_grids in grids)
        }
        no_slopes = np.empty((len(points), 0, points.shape[1])) if derivatives else None
        nothing = [Values(np.empty((len(points), 0)), None, no_slopes)]
        states = {
            m: m.evaluate_states(model, points, frequencies, wanted) if m in asked else nothing
            for m in self._measurements
        }
        responses = [limit.worst_of(states[limit.spec.measurement]) for limit in self.limits]

        def errors_on(row: int, place: int, grid: Floats) -> Values:
            limit = self.limits[place]
            value, _, by_parameter = responses[place]
            columns = np.zeros(len(grid), int)
            if self._adds_frequencies[place]:
                columns = np.searchsorted(merged[row], grid)
            slopes = None if by_parameter is None else by_parameter[row, columns]
            errors = limit.errors_of(Values(value[row, columns], None, slopes), grid)
            return errors._replace(value=never_nan(errors.value))

        return [
            [errors_on(row, place, grid) for place, grid in enumerate(point_grids)]
            for row, point_grids in enumerate(grids)
        ]

    def _first_grids(self, points: Floats, with_differences: bool) -> list[list[Floats]]:
        """Return the starting frequency grid for each parameter point and each limit."""
        sweeps = None
        if self._reads_responses:
            batch = points
            if with_differences:
                batch = np.vstack(
                    [points, displaced_points(points, self._differences.steps(points))]
                )
            sweeps = self._model.extreme_places(batch, self._responses)
        if sweeps:
            return [self._grids_for(sweep) for sweep in sweeps[: len(points)]]
        samples = self._model.capabilities.samples
        return [[_first_grid(limit, samples) for limit in self.limits]] * len(points)

    def _grids_for(self, sweep: Floats) -> list[Floats]:
        """Return each limit's starting frequency grid, from the frequencies of a simulator's sweep.

        The grids are cached, since most outcomes have the same sweep.
        """
        key = sweep.tobytes()
        if key not in self._grids_by_sweep:
            marks = _subdivide_in_four(sweep)
            self._grids_by_sweep[key] = [_first_grid(limit, 2, marks) for limit in self.limits]
        return self._grids_by_sweep[key]

    def _merge_grids(self, grids: list[Floats]) -> Floats:
        """Merge the limits' frequency grids into one, so that a single call serves them all."""
        used = [grid for grid, adds in zip(grids, self._adds_frequencies, strict=True) if adds]
        merged = np.unique(np.concatenate([*used, self._marks]))
        return merged if len(merged) else self._highest_frequency


def free_parameters(problem: ToleranceProblem) -> Bools:
    """Return a mask of the parameters that a solver or a trimmer may move."""
    return np.array([not p.fixed or any(p.tuning) for p in problem.parameters], bool)


class _InwardDifferences:
    """The problem's model, with finite differences that step towards the centre of the box.

    A model may not work beyond its tolerances. Only the `differenced` parameters cost a call.
    """

    def __init__(
        self, problem: ToleranceProblem, box: Box, capabilities: Capabilities, differenced: Bools
    ) -> None:
        self._model = problem.model
        self._capabilities = capabilities
        self._centre = box.centre
        self._differenced = differenced
        # A condition that spans decades is stepped by a share of its value, not of its range.
        self._start = np.where(box.wide_conditions, 0.0, problem.start)
        self._half_widths = np.where(box.wide_conditions, _LEAST_CONDITION, 1.0) * box.half_widths

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        if derivatives != "all" or self._capabilities.derivatives:
            return self._model.evaluate(response, points, frequencies, derivatives)
        evaluate = partial(self._model.evaluate, response)
        return finite_differences(
            evaluate, points, frequencies, self.steps(points), response.period
        )

    def steps(self, points: Floats) -> Floats:
        """Return the signed finite-difference steps: a row for each point, a column a parameter."""
        sizes = step_sizes(self._capabilities.step, points, self._start, self._half_widths)
        return np.where(points > self._centre, -sizes, sizes) * self._differenced


def _first_grid(limit: Limit, count: int, marks: Floats | tuple[()] = ()) -> Floats:
    """Return a limit's starting frequencies: `count` evenly spaced ones, and the `marks`.

    A band also gets the breakpoints of its limit mask, and a sample just beside each band edge and
    breakpoint.
    """
    grid = limit.spec.domain.grid(count, np.append(limit.corners, marks))
    if not limit.spec.domain.interval:
        return grid
    kinks = limit.corners[(limit.corners > grid[0]) & (limit.corners < grid[-1])]
    ends = [grid[0], *kinks, grid[-1]]
    # The grid keeps only the first of two close samples, so a kink takes that one's place.
    grid = np.union1d(np.delete(grid, np.searchsorted(grid, kinks, side="right") - 1), ends)
    edges = np.searchsorted(grid, ends)
    left = edges[:-1]
    right = edges[1:]
    after_edges = grid[left] + _BESIDE_EDGE * (grid[left + 1] - grid[left])
    before_edges = grid[right] - _BESIDE_EDGE * (grid[right] - grid[right - 1])
    return np.unique(np.concatenate([grid, after_edges, before_edges]))


def _curve(limit: Limit, grid: Floats, errors: Values) -> SampledCurve:
    continuous = limit.spec.domain.interval is not None
    return SampledCurve(grid, errors.value, continuous, limit.size, tuple(limit.corners))


def _subdivide_in_four(frequencies: Floats) -> Floats:
    """Split each interval of a simulator's frequency sweep in four, for interpolation."""
    return (frequencies[:-1, None] + np.diff(frequencies)[:, None] * (np.arange(4) / 4)).ravel()
