"""The peaks over frequency of given outcomes, for any model.

A cheap model has slopes by frequency, so the cubic search serves it. A costly one gets the ripple
search, with one call for all limits of a bench.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.peaks.cubic import find_peaks, scan
from design.peaks.groups import highest_rows
from design.peaks.ripple import PeakCandidates
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import CurveSampler
from tolerance.worstcase.box import Box, never_nan

_CELLS = 24  # of a band's grid before it is refined, where the caller gives no grid
_SCANNED = 256  # outcomes at a time, which bounds the memory of a scan


class OutcomePeaks(NamedTuple):
    """The frequencies at which one limit's error may be largest, for a batch of outcomes.

    Each row is a peak or a plain sample of one outcome. The rows are in no particular order.
    """

    outcome: Ints  # every outcome has at least one row
    frequency: Floats
    error: Floats  # infinite where the outcome has no value
    inner: Bools  # the row is a maximum inside a band, and not an edge or a plain sample
    width: Floats  # of an inner maximum, over which its error changes little; 0 where not known

    def largest(self) -> tuple[Floats, Floats]:
        """Return two arrays: each outcome's largest error, and the frequency of that error."""
        rows = highest_rows(self.outcome, self.error, self.outcome.max(initial=-1) + 1)
        return self.error[rows], self.frequency[rows]


def peaks_of(
    problem: ToleranceProblem,
    nominal: Floats,
    limits: Sequence[int],
    points: Floats,
    grids: Mapping[int, Floats] | None = None,
) -> list[OutcomePeaks]:
    """Locate the error peaks over frequency for each row of `points`, and each of the `limits`.

    `limits` holds indices into `problem.all_limits`. `grids` may map such an index to the
    frequencies from which the scan starts. It is ignored for a costly model, which gets a grid of
    its own.
    """
    boxes = {index: Box(problem, index, nominal, problem.tolerances) for index in limits}
    called = [i for i in limits if effort_for(problem, [boxes[i].limit]).band_samples]
    peaks = {}
    members = {index: id(boxes[index].limit.member_of(problem.model)) for index in called}
    for member in dict.fromkeys(members.values()) if len(points) else ():
        together = [index for index in called if members[index] == member]
        curves = CurveSampler(problem, boxes[together[0]], together).curves(points)
        for place, index in enumerate(together):
            peaks[index] = _from_candidates([row[place].candidates for row in curves])
    for index, box in boxes.items():
        if index not in peaks:
            grid = grids[index] if grids else box.resolving_grid(_CELLS)[0]
            peaks[index] = scan_peaks(box, points, grid)
    return [peaks[index] for index in limits]


def largest_errors(
    problem: ToleranceProblem,
    nominal: Floats,
    limits: Sequence[int],
    points: Floats,
    grids: Mapping[int, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Return each outcome's largest error over frequency for each limit, and its frequency.

    Both arrays have a row for each outcome in `points` and a column for each of the `limits`.
    """
    largest = [peaks.largest() for peaks in peaks_of(problem, nominal, limits, points, grids)]
    errors, frequencies = zip(*largest, strict=True)
    return np.column_stack(errors), np.column_stack(frequencies)


def scan_peaks(box: Box, points: Floats, grid: Floats) -> OutcomePeaks:
    """Locate the error's peaks over frequency for each outcome in `points`, refining `grid`.

    This suits only a model that is cheap to evaluate.
    """
    if not len(points):
        return _plain_samples(np.empty(0, np.int64), np.empty(0), np.empty(0))
    if not box.limit.spec.domain.interval:
        error = box.limit.errors(box.model, points, grid).value.ravel()
        outcome = np.arange(len(points)).repeat(len(grid))
        return _plain_samples(outcome, np.tile(grid, len(points)), error)
    parts = []
    for first in range(0, len(points), _SCANNED):
        some = points[first : first + _SCANNED]
        samples = scan(box.curves, some, grid)
        parts.append(_plain_samples(first + samples.curve, samples.frequency, samples.error))
        curve, frequency, error, width = find_peaks(box.curves, some, samples)
        inner = np.ones(len(curve), bool)
        parts.append(OutcomePeaks(first + curve, frequency, never_nan(error), inner, width))
    return OutcomePeaks(*map(np.concatenate, zip(*parts, strict=True)))


def _plain_samples(outcome: Ints, frequency: Floats, error: Floats) -> OutcomePeaks:
    count = len(outcome)
    return OutcomePeaks(
        outcome, frequency, never_nan(error), np.zeros(count, bool), np.zeros(count)
    )


def _from_candidates(candidates: list[PeakCandidates]) -> OutcomePeaks:
    outcome = np.arange(len(candidates)).repeat([len(each.error) for each in candidates])
    frequency, error, inner = map(np.concatenate, zip(*candidates, strict=True))
    return OutcomePeaks(outcome, frequency, never_nan(error), inner, np.zeros(len(error)))
