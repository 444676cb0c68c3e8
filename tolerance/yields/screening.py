"""The largest error of many outcomes over a band, for a model that is cheap to evaluate.

All are sampled on one grid. The bend of the samples bounds what may lie between them, and an
outcome that this leaves in doubt has its peaks located exactly. If a trial shows that the grid can
hide a peak altogether, as it may a narrow resonance, then the peaks of every outcome are located.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.compiled import as_contiguous_floats, kernel
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.peaks import scan_error_peaks

_BEND_SHARE = 0.5  # of the second difference: four times what a parabola rises between samples
_MOST_VALUES = 1 << 14  # at a time, which stay in the cache
_ROUNDING = 1e-9  # of a response


class FrequencyScreeningGrid(NamedTuple):
    """The frequency grid on which many boards are checked against one limit.

    It also records whether a peak of the error can hide between the grid's points.
    """

    grid: Floats
    hides_peaks: bool = False  # the samples' bend does not bound what lies between them
    stable_within: tuple[Floats, Floats] | None = None  # values between which poles are harmless

    def is_surely_stable(self, parameter_vectors: Floats) -> bool:
        """Say whether this is a stability limit that all these points are known to meet."""
        if self.stable_within is None:
            return False
        low, high = self.stable_within
        slack = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        return bool(
            ((parameter_vectors >= low - slack) & (parameter_vectors <= high + slack)).all()
        )


def build_screening_grid(
    box: LimitToleranceBox, test_parameter_vectors: Floats, frequency_count: int
) -> FrequencyScreeningGrid:
    """Build a grid of about `frequency_count` frequencies, and test whether it can miss a peak.

    The test uses the parameter values in `test_parameter_vectors`.
    """
    domain = box.limit.spec.domain
    grid = domain.sample_frequencies(frequency_count, box.kink_frequencies)
    if box.is_stability_limit and box.is_surely_stable():
        return FrequencyScreeningGrid(grid, stable_within=box.lowest_and_highest_values)
    if not domain.continuous_range:
        return FrequencyScreeningGrid(grid)
    [(_, _, bound)] = _sampled_maxima_and_bounds([box], test_parameter_vectors, grid)
    exact, _ = scan_error_peaks(box, test_parameter_vectors, grid).largest_errors_and_frequencies()
    return FrequencyScreeningGrid(
        grid,
        bool(
            np.any(exact > bound + _ROUNDING * (np.abs(bound) + box.limit.largest_weighted_level))
        ),
    )


def largest_errors_by_screening(
    boxes: Sequence[LimitToleranceBox],
    screening_grids: Mapping[int, FrequencyScreeningGrid],
    parameter_vectors: Floats,
) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield (limit index, largest error of each point, frequency of that error) for each limit.

    Each error is exact enough to tell a pass from a failure. The upper and the lower limit of a
    specification share their evaluations.
    """
    sharing = defaultdict(list)
    for index, screen in screening_grids.items():
        sharing[id(boxes[index].limit.spec), screen.grid.tobytes()].append(boxes[index])
    for sides in sharing.values():
        grid = screening_grids[sides[0].index].grid
        for box, (error, frequency, bound) in zip(
            sides, _sampled_maxima_and_bounds(sides, parameter_vectors, grid), strict=True
        ):
            if box.limit.spec.domain.continuous_range:
                rows = np.flatnonzero(
                    (error <= 0) & (screening_grids[box.index].hides_peaks | (bound > 0))
                )
                if len(rows):
                    error[rows], frequency[rows] = scan_error_peaks(
                        box, parameter_vectors[rows], grid
                    ).largest_errors_and_frequencies()
            yield box.index, error, frequency


def _sampled_maxima_and_bounds(
    limit_boxes: Sequence[LimitToleranceBox], parameter_vectors: Floats, grid: Floats
) -> Floats:
    """Evaluate the points on the frequency grid, for each side of one specification.

    Each side gets three rows: every point's largest sampled error, the frequency of that, and an
    upper bound on the error between the samples.
    """
    out = np.empty((len(limit_boxes), 3, len(parameter_vectors)))
    count = max(1, _MOST_VALUES // len(grid))
    measurement = limit_boxes[0].limit.spec.measurement
    for first in range(0, len(parameter_vectors), count):
        states = measurement.evaluate_at_each_operating_point(
            limit_boxes[0].model, parameter_vectors[first : first + count], grid
        )
        for box, rows in zip(limit_boxes, out, strict=True):
            errors = box.limit.errors_from_values(
                box.limit.worst_over_operating_points(states), grid
            ).value
            _write_curve_maxima_and_bounds(as_contiguous_floats(errors), grid, rows, first)
    return out


@kernel
def _write_curve_maxima_and_bounds(
    errors: Floats, grid: Floats, out: Floats, first_column: int
) -> None:
    """Write each error curve's largest sample, its frequency and an upper bound into `out`.

    They fill the three rows of `out`, from the column `first_column` on.
    """
    cells = grid[1:] - grid[:-1]
    inverse = 1 / cells
    last = len(grid) - 2  # of the inner samples
    for k in range(len(errors)):
        e = errors[k]
        top = 0
        for i in range(len(grid)):
            if not e[i] <= e[top] and e[top] == e[top]:  # the first NaN wins
                top = i
        bound = -np.inf
        for i in range(1, last + 1):
            bend = (e[i] - e[i - 1]) * inverse[i - 1] - (e[i + 1] - e[i]) * inverse[i]
            # An edge of the band has no bend of its own, so it shares its neighbour's.
            height = max(e[i], e[0] if i == 1 else e[i], e[-1] if i == last else e[i])
            bound = max(bound, height + _BEND_SHARE * bend * max(cells[i - 1], cells[i]))
        error = e[top] if e[top] == e[top] else np.inf
        out[0, first_column + k] = error
        out[1, first_column + k] = grid[top]
        out[2, first_column + k] = max(bound, error)
