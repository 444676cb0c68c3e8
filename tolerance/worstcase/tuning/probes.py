"""One limit's error on boards with given settings: on a table of samples, or at its very worst."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints, first_rows
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import CurveSampler
from tolerance.worstcase.box import Box, never_nan
from tolerance.worstcase.conditions import SweepEffort, find_worst_conditions
from tolerance.worstcase.peaks import OutcomePeaks, peaks_of, scan_peaks
from tolerance.worstcase.tuning.situations import Situations


class WorstSample(NamedTuple):
    """One board's largest error for one limit, with its frequency, conditions and drift."""

    error: float
    frequency: float
    situation: Floats
    ripples: Floats  # the frequencies of all the peaks in that situation


class SamplingPlan(NamedTuple):
    """The frequencies, conditions and drifts at which the tuner samples one limit.

    It also holds the settings for finding the true worst case between those samples.
    """

    frequencies: Floats  # (F,)
    situations: Floats  # (S, c + n)
    grid: Floats  # from which the peaks over a band are located
    sweeps: SweepEffort

    def including(self, frequencies: Floats | Sequence[float], situations: Floats) -> SamplingPlan:
        """Return the plan with more frequencies, and more rows of conditions and drift."""
        situations = np.vstack([self.situations, situations])
        if not (situations == situations[0]).all():
            situations = situations[first_rows(situations)]
        else:
            situations = situations[:1]
        frequencies = np.union1d(self.frequencies, frequencies)
        return self._replace(frequencies=frequencies, situations=situations)


class ErrorTable(NamedTuple):
    """One board's errors for one limit, at fixed trimmer settings.

    There is a row for each situation (operating conditions and drift) and a column for each
    frequency.
    """

    plan: SamplingPlan
    offsets: Floats  # (S, n) of the board in each situation
    error: Floats  # (S, F)
    by_parameter: Floats  # (S, F, n); zero where there is no derivative


class StackedSamples(NamedTuple):
    """The samples of one limit on P boards, as arrays that can be evaluated in one call.

    A board with fewer situations or frequencies than the others has its last one repeated.
    """

    plans: Sequence[SamplingPlan]
    offsets: Floats  # (P, S, n)
    frequencies: Floats  # (P, F)
    is_planned: Bools  # (P, S, F), false for the repeats


class LimitProbe:
    """Evaluates one limit's error for boards with given part values and trimmer settings."""

    def __init__(
        self, problem: ToleranceProblem, index: int, nominal: Floats, situations: Situations
    ) -> None:
        self.box = Box(problem, index, nominal, problem.tolerances)
        self.limit = self.box.limit
        self._problem = problem
        self._situations = situations
        self._sampler = None
        if not effort_for(problem, [self.limit]).spare_evaluations:
            self._sampler = CurveSampler(problem, self.box, [index])

    def table(self, place: Floats, settings: Floats, plan: SamplingPlan) -> ErrorTable:
        """Evaluate one board at all the plan's samples, and return its errors and gradients."""
        places = np.tile(place, (len(plan.situations), 1))
        return self._table_at(self._situations.offsets(places, plan.situations), settings, plan)

    def tables(
        self, places: Floats, settings: Floats, plans: Sequence[SamplingPlan]
    ) -> list[ErrorTable]:
        """Return the `table` of each of several boards, which have a plan each."""
        if self._sampler:
            return list(map(self.table, places, settings, plans))
        return self.tables_of(self.stack(places, plans), settings)

    def stack(self, places: Floats, plans: Sequence[SamplingPlan]) -> StackedSamples:
        """Gather the samples of the boards at `places`, which have a plan each."""
        frequencies, has_frequency = _padded([plan.frequencies for plan in plans])
        situations, has_situation = _padded([plan.situations for plan in plans])
        count = situations.shape[1]
        rows = situations.reshape(len(plans) * count, -1)
        offsets = self._situations.offsets(places.repeat(count, axis=0), rows)
        is_planned = has_situation[:, :, None] & has_frequency[:, None]
        return StackedSamples(
            plans, offsets.reshape(len(plans), count, -1), frequencies, is_planned
        )

    def stacked_errors(
        self, offsets: Floats, settings: Floats, frequencies: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Evaluate P boards in S situations each (P, S, n), at their own `frequencies` (P, F).

        Return the errors (P, S, F), their slopes by frequency, and their gradients by parameter.
        This suits only a model that is cheap to evaluate.
        """
        boards, count, size = offsets.shape
        points = self.box.points(offsets.reshape(-1, size), settings.repeat(count, axis=0))
        frequencies = frequencies.repeat(count, axis=0)
        error, slope, gradient = self.limit.errors(self.box.model, points, frequencies, "all")
        assert slope is not None and gradient is not None
        if not np.isfinite(gradient).all():
            gradient = np.where(np.isfinite(gradient), gradient, 0)
        shape = boards, count, -1
        return never_nan(error).reshape(shape), slope.reshape(shape), gradient.reshape(*shape, size)

    def tables_of(self, samples: StackedSamples, settings: Floats) -> list[ErrorTable]:
        """Evaluate all boards of a stack at their `settings`, and return a table for each."""
        errors, _, slopes = self.stacked_errors(samples.offsets, settings, samples.frequencies)
        tables = []
        for board, plan in enumerate(samples.plans):
            planned = board, slice(len(plan.situations)), slice(len(plan.frequencies))
            offsets = samples.offsets[planned[:2]]
            tables.append(ErrorTable(plan, offsets, errors[planned], slopes[planned]))
        return tables

    def retable(self, table: ErrorTable, settings: Floats) -> ErrorTable:
        """Evaluate the same board at the same samples as `table`, with other trimmer settings."""
        return self._table_at(table.offsets, settings, table.plan)

    def sampled_errors(self, places: Floats, settings: Floats, plan: SamplingPlan) -> Floats:
        """Return the largest error over the plan's frequencies, for each board and situation.

        A situation is one combination of operating conditions and drift.
        """
        columns = []
        for situation in plan.situations:
            offsets = self._situations.offsets(places, np.tile(situation, (len(places), 1)))
            points = self.box.points(offsets, settings)
            errors = self.limit.errors(self.box.model, points, plan.frequencies).value
            columns.append(never_nan(errors).max(axis=1))
        return np.column_stack(columns)

    def most_harmful(self, place: Floats, table: ErrorTable) -> Floats:
        """Return the conditions and drift that the table's gradients predict to be the worst."""
        situations = table.plan.situations
        if not self._situations.drifting.any():
            return situations[table.error.max(axis=1).argmax()]
        conditions, drift = self._situations.split(situations)
        _, by_drift = self._situations.slopes(np.tile(place, (len(situations), 1)), situations)
        harmful = np.sign(table.by_parameter) * self._situations.drifting
        rise = table.by_parameter * by_drift[:, None] * (harmful - drift[:, None])
        predicted = table.error + rise.sum(axis=2)
        row, column = np.unravel_index(predicted.argmax(), predicted.shape)
        return np.concatenate([conditions[row], harmful[row, column]])

    def worst(
        self, places: Floats, settings: Floats, plan: SamplingPlan, suspects: Floats
    ) -> list[WorstSample]:
        """Find each board's largest error over frequency, operating conditions and drift.

        Each board's search starts from the conditions and drift in its row of `suspects`. All parts
        drift together, each in the direction given in that row. The amount of that joint drift,
        from -1 to 1, is searched like one more operating condition.
        """
        if not self._situations.vary:
            peaks = self.peaks(places, settings, suspects, plan)
            return [_highest(peaks, row, situation) for row, situation in enumerate(suspects)]
        ranges = self._situations.conditions
        count = len(ranges.parameters)
        suspected, directions = self._situations.split(suspects)
        planned = np.tile(self._situations.split(plan.situations)[0], (len(places), 1, 1))
        starts = np.concatenate([suspected[:, None], planned], axis=1)
        drifts = self._situations.drifting.any()
        if drifts:
            ranges = ranges.with_axis()
            starts = np.concatenate([starts, np.ones((*starts.shape[:2], 1))], axis=2)
        tried: list[Floats] = []
        batches: list[OutcomePeaks] = []

        def errors(boards: Ints, trials: Floats) -> Floats:
            extent = trials[:, count:] if drifts else 0.0
            tried.append(np.hstack([trials[:, :count], extent * directions[boards]]) + 0.0)
            batches.append(self.peaks(places[boards], settings[boards], tried[-1], plan))
            return batches[-1].largest()[0][:, None]

        noise = self.box.model.capabilities.noise * self.limit.size
        worst = find_worst_conditions(errors, ranges, len(places), starts, plan.sweeps, noise=noise)
        firsts = np.cumsum([0, *map(len, tried)])
        samples = []
        for trial in worst.trial[:, 0]:
            batch = np.searchsorted(firsts, trial, "right") - 1
            row = trial - firsts[batch]
            samples.append(_highest(batches[batch], row, tried[batch][row]))
        return samples

    def peaks(
        self, places: Floats, settings: Floats, situations: Floats, plan: SamplingPlan
    ) -> OutcomePeaks:
        """Locate each board's error peaks over frequency, under given conditions and drift."""
        points = self.box.points(self._situations.offsets(places, situations), settings)
        if self._sampler:
            return peaks_of(self._problem, self.box.nominal, [self.box.index], points)[0]
        return scan_peaks(self.box, points, plan.grid)

    def _table_at(self, offsets: Floats, settings: Floats, plan: SamplingPlan) -> ErrorTable:
        points = self.box.points(offsets, settings)
        if self._sampler:
            rows = self._sampler.errors(points, [[plan.frequencies]] * len(points), True)
            error = np.array([values.value for [values] in rows])
            slopes = np.array([values.by_parameter for [values] in rows])
        else:
            values = self.limit.errors(self.box.model, points, plan.frequencies, "all")
            error = values.value
            slopes = np.asarray(values.by_parameter)
        return ErrorTable(plan, offsets, never_nan(error), np.where(np.isfinite(slopes), slopes, 0))


def _padded(arrays: Sequence[Floats]) -> tuple[Floats, Bools]:
    """Stack arrays of unequal lengths by repeating their last rows. Also mark the original rows."""
    lengths = np.array([len(array) for array in arrays])[:, None]
    rows = np.arange(lengths.max())
    firsts = lengths.cumsum(axis=0) - lengths
    return np.concatenate(arrays)[firsts + np.minimum(rows, lengths - 1)], rows < lengths


def largest_sample(table: ErrorTable) -> WorstSample:
    """Return the table's largest error, with the frequency, conditions and drift that cause it."""
    row, column = divmod(int(table.error.argmax()), table.error.shape[1])
    frequency = float(table.plan.frequencies[column])
    situation = table.plan.situations[row]
    return WorstSample(float(table.error[row, column]), frequency, situation, np.empty(0))


def _highest(peaks: OutcomePeaks, outcome: int, situation: Floats) -> WorstSample:
    """Return the highest error peak of the outcome with this index, as a `WorstSample`."""
    rows = np.flatnonzero(peaks.outcome == outcome)
    top = rows[peaks.error[rows].argmax()]
    ripples = peaks.frequency[rows[peaks.inner[rows]]]
    return WorstSample(float(peaks.error[top]), float(peaks.frequency[top]), situation, ripples)
