"""The peaks over frequency of given outcomes, for any model.

A cheap model has slopes by frequency, so the cubic search serves it. A costly one gets the ripple
search, with one call for all limits of a bench.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.peaks.cubic import find_peaks, sample_curves_adaptively
from design.peaks.groups import argmax_per_group
from design.peaks.ripple import PeakCandidates
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import ErrorCurveSampler
from tolerance.worstcase.box import LimitToleranceBox, nan_to_infinity

_CELLS = 24  # of a band's grid before it is refined, where the caller gives no grid
_SCANNED = 256  # outcomes at a time, which bounds the memory of a scan


class ErrorPeakTable(NamedTuple):
    """The frequencies at which one limit's error may be largest, for a batch of outcomes.

    Each row is a peak or a plain sample of one outcome. The rows are in no particular order.
    """

    outcome: Ints  # every outcome has at least one row
    frequency: Floats
    error: Floats  # infinite where the outcome has no value
    inner: Bools  # the row is a maximum inside a band, and not an edge or a plain sample
    width: Floats  # of an inner maximum, over which its error changes little; 0 where not known

    def largest_errors_and_frequencies(self) -> tuple[Floats, Floats]:
        """Return two arrays: each outcome's largest error, and the frequency of that error."""
        rows = argmax_per_group(self.outcome, self.error, self.outcome.max(initial=-1) + 1)
        return self.error[rows], self.frequency[rows]


def locate_error_peaks(
    problem: ToleranceProblem,
    nominal: Floats,
    limit_indices: Sequence[int],
    parameter_vectors: Floats,
    grids: Mapping[int, Floats] | None = None,
) -> list[ErrorPeakTable]:
    """Locate the error peaks over frequency, for each row of `parameter_vectors` and each limit.

    `limit_indices` holds indices into `problem.all_limits`. `grids` may map such an index to the
    frequencies from which the scan starts. It is ignored for a costly model, which gets a grid of
    its own.
    """
    boxes = {
        index: LimitToleranceBox(problem, index, nominal, problem.tolerances)
        for index in limit_indices
    }
    called = [
        i
        for i in limit_indices
        if search_method_and_budgets_for(problem, [boxes[i].limit]).band_samples
    ]
    peaks = {}
    members = {
        index: id(boxes[index].limit.select_test_bench_model(problem.model)) for index in called
    }
    for member in dict.fromkeys(members.values()) if len(parameter_vectors) else ():
        together = [index for index in called if members[index] == member]
        curves = ErrorCurveSampler(problem, boxes[together[0]], together).sample_error_curves(
            parameter_vectors
        )
        for place, index in enumerate(together):
            peaks[index] = _peak_table_from_candidates(
                [row[place].peak_candidates for row in curves]
            )
    for index, box in boxes.items():
        if index not in peaks:
            grid = grids[index] if grids else box.frequency_grid_and_peaks(_CELLS)[0]
            peaks[index] = scan_error_peaks(box, parameter_vectors, grid)
    return [peaks[index] for index in limit_indices]


def largest_errors_and_their_frequencies(
    problem: ToleranceProblem,
    nominal: Floats,
    limit_indices: Sequence[int],
    parameter_vectors: Floats,
    grids: Mapping[int, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Return each outcome's largest error over frequency for each limit, and its frequency.

    Both arrays have a row for each outcome in `parameter_vectors` and a column for each of the
    `limit_indices`.
    """
    largest = [
        peaks.largest_errors_and_frequencies()
        for peaks in locate_error_peaks(problem, nominal, limit_indices, parameter_vectors, grids)
    ]
    errors, frequencies = zip(*largest, strict=True)
    return np.column_stack(errors), np.column_stack(frequencies)


def scan_error_peaks(
    box: LimitToleranceBox, parameter_vectors: Floats, grid: Floats
) -> ErrorPeakTable:
    """Locate the error's peaks over frequency for each outcome, by refining `grid`.

    This suits only a model that is cheap to evaluate.
    """
    if not len(parameter_vectors):
        return _peak_table_from_samples(np.empty(0, np.int64), np.empty(0), np.empty(0))
    if not box.limit.spec.domain.continuous_range:
        error = box.limit.evaluate_weighted_violations(
            box.model, parameter_vectors, grid
        ).value.ravel()
        outcome = np.arange(len(parameter_vectors)).repeat(len(grid))
        return _peak_table_from_samples(outcome, np.tile(grid, len(parameter_vectors)), error)
    parts = []
    for first in range(0, len(parameter_vectors), _SCANNED):
        some = parameter_vectors[first : first + _SCANNED]
        samples = sample_curves_adaptively(box.error_curve_evaluator, some, grid)
        parts.append(
            _peak_table_from_samples(first + samples.curve, samples.frequency, samples.error)
        )
        curve, frequency, error, width = find_peaks(box.error_curve_evaluator, some, samples)
        inner = np.ones(len(curve), bool)
        parts.append(ErrorPeakTable(first + curve, frequency, nan_to_infinity(error), inner, width))
    return ErrorPeakTable(*map(np.concatenate, zip(*parts, strict=True)))


def _peak_table_from_samples(outcome: Ints, frequency: Floats, error: Floats) -> ErrorPeakTable:
    count = len(outcome)
    return ErrorPeakTable(
        outcome, frequency, nan_to_infinity(error), np.zeros(count, bool), np.zeros(count)
    )


def _peak_table_from_candidates(candidates: list[PeakCandidates]) -> ErrorPeakTable:
    outcome = np.arange(len(candidates)).repeat([len(each.error) for each in candidates])
    frequency, error, inner = map(np.concatenate, zip(*candidates, strict=True))
    return ErrorPeakTable(outcome, frequency, nan_to_infinity(error), inner, np.zeros(len(error)))
