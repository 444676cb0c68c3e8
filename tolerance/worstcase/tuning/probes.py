"""One limit's error on boards with given settings: on a table of samples, or at its very worst."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints, distinct_row_indices
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import ErrorCurveSampler
from tolerance.worstcase.box import LimitToleranceBox, nan_to_infinity
from tolerance.worstcase.conditions import ConditionSweepSettings, find_worst_conditions
from tolerance.worstcase.peaks import ErrorPeakTable, locate_error_peaks, scan_error_peaks
from tolerance.worstcase.tuning.situations import ConditionAndDriftSpace


class WorstErrorSample(NamedTuple):
    """One board's largest error for one limit, with its frequency, conditions and drift."""

    error: float
    frequency: float
    situation: Floats
    ripples: Floats  # the frequencies of all the peaks in that situation


class TuningSamplePlan(NamedTuple):
    """The frequencies, conditions and drifts at which the tuner samples one limit.

    It also holds the settings for finding the true worst case between those samples.
    """

    frequencies: Floats  # (F,)
    situations: Floats  # (S, c + n)
    grid: Floats  # from which the peaks over a band are located
    sweeps: ConditionSweepSettings

    def with_extra_samples(
        self, frequencies: Floats | Sequence[float], conditions_and_drifts: Floats
    ) -> TuningSamplePlan:
        """Return the plan with more frequencies, and more rows of conditions and drift."""
        conditions_and_drifts = np.vstack([self.situations, conditions_and_drifts])
        if not (conditions_and_drifts == conditions_and_drifts[0]).all():
            conditions_and_drifts = conditions_and_drifts[
                distinct_row_indices(conditions_and_drifts)
            ]
        else:
            conditions_and_drifts = conditions_and_drifts[:1]
        frequencies = np.union1d(self.frequencies, frequencies)
        return self._replace(frequencies=frequencies, situations=conditions_and_drifts)


class BoardErrorTable(NamedTuple):
    """One board's errors for one limit, at fixed trimmer settings.

    There is a row for each situation (operating conditions and drift) and a column for each
    frequency.
    """

    plan: TuningSamplePlan
    offsets: Floats  # (S, n) of the board in each situation
    error: Floats  # (S, F)
    by_parameter: Floats  # (S, F, n); zero where there is no derivative


class MultiBoardSamplePoints(NamedTuple):
    """The points at which one limit is evaluated on P boards, padded into arrays for one call.

    Each board has S combinations of operating conditions and drift, and F frequencies. A board that
    has fewer than the others has its last one repeated.
    """

    plans: Sequence[TuningSamplePlan]
    offsets: Floats  # (P, S, n)
    frequencies: Floats  # (P, F)
    is_planned: Bools  # (P, S, F), false for the repeats


class TunedLimitEvaluator:
    """Evaluates one limit's error for boards with given part values and trimmer settings."""

    def __init__(
        self,
        problem: ToleranceProblem,
        index: int,
        nominal: Floats,
        situations: ConditionAndDriftSpace,
    ) -> None:
        self.box = LimitToleranceBox(problem, index, nominal, problem.tolerances)
        self.limit = self.box.limit
        self._problem = problem
        self._situations = situations
        self._sampler = None
        if not search_method_and_budgets_for(problem, [self.limit]).spare_evaluations:
            self._sampler = ErrorCurveSampler(problem, self.box, [index])

    def tabulate_errors(
        self, part_offsets: Floats, trimmer_settings: Floats, plan: TuningSamplePlan
    ) -> BoardErrorTable:
        """Evaluate one board at all the plan's samples, and return its errors and gradients."""
        places = np.tile(part_offsets, (len(plan.situations), 1))
        return self._tabulate_errors_at_offsets(
            self._situations.to_box_offsets(places, plan.situations), trimmer_settings, plan
        )

    def tables(
        self,
        part_offsets: Floats,
        trimmer_settings: Floats,
        sample_plans: Sequence[TuningSamplePlan],
    ) -> list[BoardErrorTable]:
        """Return the `tabulate_errors` of each of several boards, which have a plan each."""
        if self._sampler:
            return list(map(self.tabulate_errors, part_offsets, trimmer_settings, sample_plans))
        return self.error_tables_at_samples(
            self.stack(part_offsets, sample_plans), trimmer_settings
        )

    def stack(
        self, part_offsets: Floats, sample_plans: Sequence[TuningSamplePlan]
    ) -> MultiBoardSamplePoints:
        """Gather the samples of the boards at `part_offsets`, which have a plan each."""
        frequencies, has_frequency = _stack_with_padding(
            [plan.frequencies for plan in sample_plans]
        )
        situations, has_situation = _stack_with_padding([plan.situations for plan in sample_plans])
        count = situations.shape[1]
        rows = situations.reshape(len(sample_plans) * count, -1)
        offsets = self._situations.to_box_offsets(part_offsets.repeat(count, axis=0), rows)
        is_planned = has_situation[:, :, None] & has_frequency[:, None]
        return MultiBoardSamplePoints(
            sample_plans, offsets.reshape(len(sample_plans), count, -1), frequencies, is_planned
        )

    def batched_errors_and_derivatives(
        self, offsets: Floats, trimmer_settings: Floats, frequencies: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Evaluate this limit on P boards in one call, each with its own `trimmer_settings`.

        `offsets` (P, S, n) holds each board's point in the tolerance box under S combinations of
        conditions and drift, and `frequencies` (P, F) holds its frequencies. Return the errors (P,
        S, F), their slopes by frequency, and their gradients by parameter. This suits only a model
        that is cheap to evaluate.
        """
        boards, count, size = offsets.shape
        points = self.box.values_at_offsets(
            offsets.reshape(-1, size), trimmer_settings.repeat(count, axis=0)
        )
        frequencies = frequencies.repeat(count, axis=0)
        error, slope, gradient = self.limit.evaluate_weighted_violations(
            self.box.model, points, frequencies, "all"
        )
        assert slope is not None and gradient is not None
        if not np.isfinite(gradient).all():
            gradient = np.where(np.isfinite(gradient), gradient, 0)
        shape = boards, count, -1
        return (
            nan_to_infinity(error).reshape(shape),
            slope.reshape(shape),
            gradient.reshape(*shape, size),
        )

    def error_tables_at_samples(
        self, samples: MultiBoardSamplePoints, trimmer_settings: Floats
    ) -> list[BoardErrorTable]:
        """Return a table of errors for each of several boards, at its `trimmer_settings`.

        `samples` holds every board's frequencies, conditions and drifts.
        """
        errors, _, slopes = self.batched_errors_and_derivatives(
            samples.offsets, trimmer_settings, samples.frequencies
        )
        tables = []
        for board, plan in enumerate(samples.plans):
            planned = board, slice(len(plan.situations)), slice(len(plan.frequencies))
            offsets = samples.offsets[planned[:2]]
            tables.append(BoardErrorTable(plan, offsets, errors[planned], slopes[planned]))
        return tables

    def retabulate_with_settings(
        self, table: BoardErrorTable, trimmer_settings: Floats
    ) -> BoardErrorTable:
        """Evaluate the same board at the same samples as `table`, with other trimmer settings."""
        return self._tabulate_errors_at_offsets(table.offsets, trimmer_settings, table.plan)

    def largest_sampled_errors(
        self, part_offsets: Floats, trimmer_settings: Floats, plan: TuningSamplePlan
    ) -> Floats:
        """Return the largest error over the plan's frequencies, for each board and situation.

        A situation is one combination of operating conditions and drift.
        """
        columns = []
        for situation in plan.situations:
            offsets = self._situations.to_box_offsets(
                part_offsets, np.tile(situation, (len(part_offsets), 1))
            )
            points = self.box.values_at_offsets(offsets, trimmer_settings)
            errors = self.limit.evaluate_weighted_violations(
                self.box.model, points, plan.frequencies
            ).value
            columns.append(nan_to_infinity(errors).max(axis=1))
        return np.column_stack(columns)

    def predict_worst_conditions_and_drift(
        self, part_offsets: Floats, table: BoardErrorTable
    ) -> Floats:
        """Return the conditions and drift that the table's gradients predict to be the worst."""
        situations = table.plan.situations
        if not self._situations.drifting.any():
            return situations[table.error.max(axis=1).argmax()]
        conditions, drift = self._situations.split_conditions_and_drift(situations)
        _, by_drift = self._situations.value_slopes_by_offset_and_drift(
            np.tile(part_offsets, (len(situations), 1)), situations
        )
        harmful = np.sign(table.by_parameter) * self._situations.drifting
        rise = table.by_parameter * by_drift[:, None] * (harmful - drift[:, None])
        predicted = table.error + rise.sum(axis=2)
        row, column = np.unravel_index(predicted.argmax(), predicted.shape)
        return np.concatenate([conditions[row], harmful[row, column]])

    def search_worst_point_per_board(
        self,
        part_offsets: Floats,
        trimmer_settings: Floats,
        plan: TuningSamplePlan,
        starting_conditions: Floats,
    ) -> list[WorstErrorSample]:
        """Find each board's largest error over frequency, operating conditions and drift.

        Each board's search starts from the conditions and drift in its row of
        `starting_conditions`. All parts drift together, each in the direction given in that row.
        The amount of that joint drift, from -1 to 1, is searched like one more operating condition.
        """
        if not self._situations.can_vary_after_tuning:
            peaks = self.locate_error_peaks(
                part_offsets, trimmer_settings, starting_conditions, plan
            )
            return [
                _highest_peak_of_outcome(peaks, row, situation)
                for row, situation in enumerate(starting_conditions)
            ]
        ranges = self._situations.conditions
        count = len(ranges.parameters)
        suspected, directions = self._situations.split_conditions_and_drift(starting_conditions)
        planned = np.tile(
            self._situations.split_conditions_and_drift(plan.situations)[0],
            (len(part_offsets), 1, 1),
        )
        starts = np.concatenate([suspected[:, None], planned], axis=1)
        drifts = self._situations.drifting.any()
        if drifts:
            ranges = ranges.with_extra_linear_axis()
            starts = np.concatenate([starts, np.ones((*starts.shape[:2], 1))], axis=2)
        tried: list[Floats] = []
        batches: list[ErrorPeakTable] = []

        def errors(boards: Ints, trials: Floats) -> Floats:
            extent = trials[:, count:] if drifts else 0.0
            tried.append(np.hstack([trials[:, :count], extent * directions[boards]]) + 0.0)
            batches.append(
                self.locate_error_peaks(
                    part_offsets[boards], trimmer_settings[boards], tried[-1], plan
                )
            )
            return batches[-1].largest_errors_and_frequencies()[0][:, None]

        noise = self.box.model.capabilities.noise * self.limit.largest_weighted_level
        worst = find_worst_conditions(
            errors, ranges, len(part_offsets), starts, plan.sweeps, noise=noise
        )
        firsts = np.cumsum([0, *map(len, tried)])
        samples = []
        for trial in worst.trial[:, 0]:
            batch = np.searchsorted(firsts, trial, "right") - 1
            row = trial - firsts[batch]
            samples.append(_highest_peak_of_outcome(batches[batch], row, tried[batch][row]))
        return samples

    def locate_error_peaks(
        self,
        part_offsets: Floats,
        trimmer_settings: Floats,
        conditions_and_drifts: Floats,
        plan: TuningSamplePlan,
    ) -> ErrorPeakTable:
        """Locate each board's error peaks over frequency, under given conditions and drift."""
        points = self.box.values_at_offsets(
            self._situations.to_box_offsets(part_offsets, conditions_and_drifts), trimmer_settings
        )
        if self._sampler:
            return locate_error_peaks(self._problem, self.box.nominal, [self.box.index], points)[0]
        return scan_error_peaks(self.box, points, plan.grid)

    def _tabulate_errors_at_offsets(
        self, offsets: Floats, trimmer_settings: Floats, plan: TuningSamplePlan
    ) -> BoardErrorTable:
        points = self.box.values_at_offsets(offsets, trimmer_settings)
        if self._sampler:
            rows = self._sampler.errors_on_grids(points, [[plan.frequencies]] * len(points), True)
            error = np.array([values.value for [values] in rows])
            slopes = np.array([values.by_parameter for [values] in rows])
        else:
            values = self.limit.evaluate_weighted_violations(
                self.box.model, points, plan.frequencies, "all"
            )
            error = values.value
            slopes = np.asarray(values.by_parameter)
        return BoardErrorTable(
            plan, offsets, nan_to_infinity(error), np.where(np.isfinite(slopes), slopes, 0)
        )


def _stack_with_padding(arrays: Sequence[Floats]) -> tuple[Floats, Bools]:
    """Stack arrays of unequal lengths by repeating their last rows. Also mark the original rows."""
    lengths = np.array([len(array) for array in arrays])[:, None]
    rows = np.arange(lengths.max())
    firsts = lengths.cumsum(axis=0) - lengths
    return np.concatenate(arrays)[firsts + np.minimum(rows, lengths - 1)], rows < lengths


def worst_sample_in_table(table: BoardErrorTable) -> WorstErrorSample:
    """Return the table's largest error, with the frequency, conditions and drift that cause it."""
    row, column = divmod(int(table.error.argmax()), table.error.shape[1])
    frequency = float(table.plan.frequencies[column])
    situation = table.plan.situations[row]
    return WorstErrorSample(float(table.error[row, column]), frequency, situation, np.empty(0))


def _highest_peak_of_outcome(
    peaks: ErrorPeakTable, outcome_index: int, conditions_and_drift: Floats
) -> WorstErrorSample:
    """Return the highest error peak of the outcome with this index, as a `WorstErrorSample`."""
    rows = np.flatnonzero(peaks.outcome == outcome_index)
    top = rows[peaks.error[rows].argmax()]
    ripples = peaks.frequency[rows[peaks.inner[rows]]]
    return WorstErrorSample(
        float(peaks.error[top]), float(peaks.frequency[top]), conditions_and_drift, ripples
    )
