"""Sampling the error curves of a costly model, in as few calls as the model allows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from design.arrays import Bools, Floats
from design.differences import finite_difference_points, finite_difference_steps, finite_differences
from design.model import Capabilities, Derivatives, Model, Response, ValuesAndDerivatives
from design.peaks.ripple import MOST_ZOOMS, SampledErrorCurve
from design.specs.limits import Limit, specified_frequency_range
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import LimitToleranceBox, nan_to_infinity

# Peaks are first located to this share of the response. That is a tenth of the 0.1% to which a
# worst case is promised, so it ranks the outcomes rightly.
RANKING_PRECISION = 1e-4
# A sample this share of a cell away from an edge or a kink shows whether a peak lies next to it.
_BESIDE_EDGE = 0.02
# Where a wide condition reaches zero, its difference is sized by this share of its half-width.
_LEAST_CONDITION = 1e-7


class ErrorCurveSampler:
    """Samples several limits' errors over frequency, with one model call for each outcome.

    All the limits must belong to the same test bench. If the mask `differenced` is given, only
    those parameters get finite differences, and the others' derivatives are 0.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        box: LimitToleranceBox,
        limits: Sequence[int],
        differenced: Bools | None = None,
    ) -> None:
        self.limits = [problem.all_limits[index] for index in limits]
        self._model = self.limits[0].select_test_bench_model(problem.model)
        if differenced is None:
            differenced = box.varying_parameter_mask | adjustable_parameter_mask(problem)
        self._differences = _InwardFiniteDifferenceModel(
            problem, box, self._model.capabilities, differenced
        )
        self._reads_responses = min(limits) < len(problem.limits)  # and not poles alone
        self._measurements = list(dict.fromkeys(limit.spec.measurement for limit in self.limits))
        self._responses = [
            r for measurement in self._measurements for r in measurement.required_responses
        ]
        # A single number adds no frequency, as the model may not work at the one that it stands at.
        self._adds_frequencies = [not limit.spec.measurement.single for limit in self.limits]
        self._marks = [
            mark
            for m in self._measurements
            if not m.single
            for mark in m.extra_required_frequencies
        ]
        self._highest_frequency = np.array(specified_frequency_range(problem.specs)[1:])
        self._grids_by_sweep: dict[bytes, list[Floats]] = {}

    def sample_error_curves(
        self, parameter_vectors: Floats, with_finite_differences: bool = False
    ) -> list[list[SampledErrorCurve]]:
        """Return the error against frequency for each parameter point and each limit.

        The peaks are located just well enough to rank the points. If `with_finite_differences` is
        true, the points for finite differences are simulated in the same batch, which saves a later
        batch.
        """
        grids = self._initial_frequency_grids(parameter_vectors, with_finite_differences)
        curves = [
            list(map(_errors_as_sampled_curve, self.limits, point_grids, errors))
            for point_grids, errors in zip(
                grids, self.errors_on_grids(parameter_vectors, grids), strict=True
            )
        ]
        return self.refine_peaks(parameter_vectors, curves, RANKING_PRECISION)

    def refine_peaks(
        self, parameter_vectors: Floats, curves: Sequence[list[SampledErrorCurve]], precision: float
    ) -> list[list[SampledErrorCurve]]:
        """Return the curves with added frequencies, so each peak's height has this `precision`.

        The precision is relative to the response.
        """
        curves = list(curves)
        rows = list(range(len(parameter_vectors)))
        for _ in range(MOST_ZOOMS):
            wanted = {
                row: [curve.frequencies_to_refine_peaks(precision) for curve in curves[row]]
                for row in rows
            }
            rows = [row for row in rows if any(map(len, wanted[row]))]
            if not rows:
                break
            added = self.errors_on_grids(parameter_vectors[rows], [wanted[row] for row in rows])
            for row, errors in zip(rows, added, strict=True):
                values = [error.value for error in errors]
                curves[row] = list(
                    map(SampledErrorCurve.with_added_samples, curves[row], wanted[row], values)
                )
        return curves

    def errors_on_grids(
        self,
        parameter_vectors: Floats,
        frequency_grids: Sequence[list[Floats]],
        with_derivatives: bool = False,
    ) -> list[list[ValuesAndDerivatives]]:
        """Evaluate each limit's error at each parameter point, on the given frequencies.

        `frequency_grids[p][k]` holds the frequencies for point p and limit k. The result is indexed
        in the same way.
        """
        # All of a point's grids are asked for together, so that one call serves them.
        merged = [self._merge_frequency_grids(point_grids) for point_grids in frequency_grids]
        longest = max(map(len, merged))
        frequencies = np.array([np.resize(row, longest) for row in merged])  # a repeat is free
        wanted: Derivatives = "all" if with_derivatives else "none"
        model = cast(Model, self._differences)
        # A margin takes a whole sweep of each outcome, so one that no grid asks for is left out.
        asked = {
            limit.spec.measurement
            for place, limit in enumerate(self.limits)
            if any(len(point_grids[place]) for point_grids in frequency_grids)
        }
        no_slopes = (
            np.empty((len(parameter_vectors), 0, parameter_vectors.shape[1]))
            if with_derivatives
            else None
        )
        nothing = [ValuesAndDerivatives(np.empty((len(parameter_vectors), 0)), None, no_slopes)]
        states = {
            m: m.evaluate_at_each_operating_point(model, parameter_vectors, frequencies, wanted)
            if m in asked
            else nothing
            for m in self._measurements
        }
        responses = [
            limit.worst_over_operating_points(states[limit.spec.measurement])
            for limit in self.limits
        ]

        def errors_on(row: int, place: int, grid: Floats) -> ValuesAndDerivatives:
            limit = self.limits[place]
            value, _, by_parameter = responses[place]
            columns = np.zeros(len(grid), int)
            if self._adds_frequencies[place]:
                columns = np.searchsorted(merged[row], grid)
            slopes = None if by_parameter is None else by_parameter[row, columns]
            errors = limit.errors_from_values(
                ValuesAndDerivatives(value[row, columns], None, slopes), grid
            )
            return errors._replace(value=nan_to_infinity(errors.value))

        return [
            [errors_on(row, place, grid) for place, grid in enumerate(point_grids)]
            for row, point_grids in enumerate(frequency_grids)
        ]

    def _initial_frequency_grids(
        self, parameter_vectors: Floats, with_finite_differences: bool
    ) -> list[list[Floats]]:
        """Return the starting frequency grid for each parameter point and each limit."""
        sweeps = None
        if self._reads_responses:
            batch = parameter_vectors
            if with_finite_differences:
                batch = np.vstack(
                    [
                        parameter_vectors,
                        finite_difference_points(
                            parameter_vectors,
                            self._differences.signed_step_sizes(parameter_vectors),
                        ),
                    ]
                )
            sweeps = self._model.sampled_frequencies_or_times(batch, self._responses)
        if sweeps:
            return [
                self._grids_from_simulator_sweep(sweep)
                for sweep in sweeps[: len(parameter_vectors)]
            ]
        samples = self._model.capabilities.samples
        return [[_initial_frequency_grid(limit, samples) for limit in self.limits]] * len(
            parameter_vectors
        )

    def _grids_from_simulator_sweep(self, sweep: Floats) -> list[Floats]:
        """Return each limit's starting frequency grid, from the frequencies of a simulator's sweep.

        The grids are cached, since most outcomes have the same sweep.
        """
        key = sweep.tobytes()
        if key not in self._grids_by_sweep:
            marks = _split_sweep_intervals_in_four(sweep)
            self._grids_by_sweep[key] = [
                _initial_frequency_grid(limit, 2, marks) for limit in self.limits
            ]
        return self._grids_by_sweep[key]

    def _merge_frequency_grids(self, grids: list[Floats]) -> Floats:
        """Merge the limits' frequency grids into one, so that a single call serves them all."""
        used = [grid for grid, adds in zip(grids, self._adds_frequencies, strict=True) if adds]
        merged = np.unique(np.concatenate([*used, self._marks]))
        return merged if len(merged) else self._highest_frequency


def adjustable_parameter_mask(problem: ToleranceProblem) -> Bools:
    """Return a mask of the parameters that the optimiser or a trimmer may adjust."""
    return np.array([not p.fixed or any(p.tuning) for p in problem.parameters], bool)


class _InwardFiniteDifferenceModel:
    """The problem's model, with finite differences that step towards the centre of the box.

    A model may not work beyond its tolerances. Only the `differenced` parameters cost a call.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        box: LimitToleranceBox,
        capabilities: Capabilities,
        differenced: Bools,
    ) -> None:
        self._model = problem.model
        self._capabilities = capabilities
        self._centre = box.centre
        self._differenced = differenced
        # A condition that spans decades is stepped by a share of its value, not of its range.
        self._start = np.where(box.log_scale_condition_mask, 0.0, problem.start)
        self._half_widths = (
            np.where(box.log_scale_condition_mask, _LEAST_CONDITION, 1.0) * box.half_widths
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        if derivatives != "all" or self._capabilities.derivatives:
            return self._model.evaluate(response, points, frequencies, derivatives)
        evaluate = partial(self._model.evaluate, response)
        return finite_differences(
            evaluate, points, frequencies, self.signed_step_sizes(points), response.wrap_period
        )

    def signed_step_sizes(self, parameter_vectors: Floats) -> Floats:
        """Return the signed finite-difference steps: a row for each point, a column a parameter."""
        sizes = finite_difference_steps(
            self._capabilities.step, parameter_vectors, self._start, self._half_widths
        )
        return np.where(parameter_vectors > self._centre, -sizes, sizes) * self._differenced


def _initial_frequency_grid(
    limit: Limit, count: int, required_frequencies: Floats | tuple[()] = ()
) -> Floats:
    """Return a limit's starting frequencies: `count` evenly spaced ones, and the required ones.

    A band also gets the breakpoints of its limit mask, and a sample just beside each band edge and
    breakpoint.
    """
    grid = limit.spec.domain.sample_frequencies(
        count, np.append(limit.breakpoint_frequencies, required_frequencies)
    )
    if not limit.spec.domain.continuous_range:
        return grid
    kinks = limit.breakpoint_frequencies[
        (limit.breakpoint_frequencies > grid[0]) & (limit.breakpoint_frequencies < grid[-1])
    ]
    ends = [grid[0], *kinks, grid[-1]]
    # The grid keeps only the first of two close samples, so a kink takes that one's place.
    grid = np.union1d(np.delete(grid, np.searchsorted(grid, kinks, side="right") - 1), ends)
    edges = np.searchsorted(grid, ends)
    left = edges[:-1]
    right = edges[1:]
    after_edges = grid[left] + _BESIDE_EDGE * (grid[left + 1] - grid[left])
    before_edges = grid[right] - _BESIDE_EDGE * (grid[right] - grid[right - 1])
    return np.unique(np.concatenate([grid, after_edges, before_edges]))


def _errors_as_sampled_curve(
    limit: Limit, grid: Floats, errors: ValuesAndDerivatives
) -> SampledErrorCurve:
    continuous = limit.spec.domain.continuous_range is not None
    return SampledErrorCurve(
        grid,
        errors.value,
        continuous,
        limit.largest_weighted_level,
        tuple(limit.breakpoint_frequencies),
    )


def _split_sweep_intervals_in_four(frequencies: Floats) -> Floats:
    """Split each interval of a simulator's frequency sweep in four, for interpolation."""
    return (frequencies[:-1, None] + np.diff(frequencies)[:, None] * (np.arange(4) / 4)).ravel()
