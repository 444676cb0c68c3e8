"""The pieces of a search that workers run. Each is a pure function of a box and its arguments."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.model import TooManyVertices, WorstCornerSearch
from design.vertices import ExhaustiveVertexSearch
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ParameterTolerances
from tolerance.worstcase.board_climb import maximise_over_parts_and_conditions
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.conditions import COARSE, FINE
from tolerance.worstcase.flips import (
    VertexSearchBudget,
    most_promising_flip_indices,
    offsets_with_one_sign_flipped,
    search_worst_vertices,
)
from tolerance.worstcase.peaks import scan_error_peaks

# Estimated seconds for one frequency. Visiting every vertex in less needs no cleverer oracle, since
# that would take this long to set up.
_NO_QUICKER = 4e-6
_WARM_STARTS = 3  # known bad outcomes, the nearest in frequency, that start a vertex search


class LazyLimitToleranceBox:
    """The arguments from which a worker builds one limit's tolerance box on first use.

    They leave out the problem, which the worker has already. Tasks that share this object share the
    box too, with all that it has cached.
    """

    def __init__(self, limit: int, nominal: Floats, tolerances: ParameterTolerances) -> None:
        # The tolerances may differ from those of the problem that the workers hold.
        self._arguments = limit, nominal, tolerances
        self._box: LimitToleranceBox | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            LazyLimitToleranceBox,
            self._arguments,
        )  # the box holds the whole problem, so it is not sent

    def get_or_build_box(self, problem: ToleranceProblem) -> LimitToleranceBox:
        """Return the limit's tolerance box, building it from `problem` on the first call."""
        if self._box is None:
            self._box = LimitToleranceBox(problem, *self._arguments)
        return self._box


class LimitSearchTask(NamedTuple):
    """A worker's task: call `function` with one limit's tolerance box and these `arguments`."""

    recipe: LazyLimitToleranceBox
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def run_task(problem: ToleranceProblem, task: LimitSearchTask) -> Any:
    """Run a task on a worker, which holds the `problem`."""
    return task.function(task.recipe.get_or_build_box(problem), *task.arguments)


class VertexErrorsByFrequency(NamedTuple):
    """A vertex of the tolerance box for each of several frequencies, with its error there.

    It also holds each error's slope by frequency.
    """

    frequency: Floats
    offsets: Floats
    error: Floats
    slope: Floats


def frequency_grid_and_peaks(box: LimitToleranceBox, interval_count: int) -> tuple[Floats, Floats]:
    """Return a frequency grid for the error at the box's centre, and that error's peaks.

    This wraps the box's method as a plain function, so that it can be sent to a worker.
    """
    return box.frequency_grid_and_peaks(interval_count)


def climb_over_parts_and_conditions(
    box: LimitToleranceBox, starts: Floats, frequencies: Floats, grid: Floats
) -> VertexErrorsByFrequency:
    """Maximise the error over part values and operating conditions, from each of `starts`.

    `frequencies` holds a fixed frequency for each start. If they are NaN, the error is instead
    maximised over the frequencies of `grid`.
    """
    any_frequency = bool(np.isnan(frequencies).all())

    def worst_frequencies(climbs: Ints, offsets: Floats) -> Floats:
        if any_frequency:
            return scan_error_peaks(
                box, box.values_at_offsets(offsets), grid
            ).largest_errors_and_frequencies()[1]
        return frequencies[climbs]

    def errors(climbs: Ints, offsets: Floats) -> Floats:
        if any_frequency:
            return scan_error_peaks(
                box, box.values_at_offsets(offsets), grid
            ).largest_errors_and_frequencies()[0]
        return box.errors(offsets, frequencies[climbs])

    def gradients(climbs: Ints, offsets: Floats) -> Floats:
        return box.gradient_by_offset(
            box.errors_and_derivatives(offsets, worst_frequencies(climbs, offsets))[2]
        )

    effort = FINE if box.log_scale_condition_mask.any() else COARSE
    noise = np.full(
        len(starts), box.limit.spec.measurement.noise * box.limit.largest_weighted_level
    )
    ends, _ = maximise_over_parts_and_conditions(
        box, starts, errors, gradients, effort, noise, np.zeros(len(starts), int)
    )
    return _evaluate_outcomes(box, ends, worst_frequencies(np.arange(len(ends)), ends))


def error_peaks_of_outcomes(
    box: LimitToleranceBox, offsets: Floats, grid: Floats
) -> tuple[Floats, ...]:
    """Return the offsets, frequency, error and width of every peak of every outcome."""
    peaks = scan_error_peaks(box, box.values_at_offsets(offsets), grid)
    columns = offsets[peaks.outcome], peaks.frequency, peaks.error, peaks.width
    return tuple(column[peaks.inner] for column in columns)


def cached_exact_corner_searcher(
    box: LimitToleranceBox, must_not_give_up: bool = False
) -> WorstCornerSearch:
    """Return the cheapest exact method of finding the worst of all vertices at a frequency."""
    if must_not_give_up not in box.oracles:
        box.oracles[must_not_give_up] = _make_cheapest_corner_searcher(box, must_not_give_up)
    return box.oracles[must_not_give_up]


def _make_cheapest_corner_searcher(
    box: LimitToleranceBox, must_not_give_up: bool
) -> WorstCornerSearch:
    measurement = box.limit.spec.measurement
    sign = box.limit.sign
    varied = box.varying_parameter_mask
    if box.temperature is not None:
        varied = varied & (np.arange(len(varied)) != box.temperature)
    oracle: WorstCornerSearch = ExhaustiveVertexSearch(
        partial(measurement.evaluate, box.model), box.seconds_per_evaluation, sign, varied
    )
    if oracle.cost >= _NO_QUICKER and varied.any():
        special = measurement.make_worst_corner_searcher(box.model, sign, varied, must_not_give_up)
        if special is not None and special.cost < oracle.cost:
            oracle = special
    return oracle if box.temperature is None else _TemperatureEndsCornerSearch(box, oracle)


class _TemperatureEndsCornerSearch:
    """An exact vertex search for tolerances that depend on temperature.

    It runs another `WorstCornerSearch` at the lowest temperature and at the highest.
    """

    def __init__(self, box: LimitToleranceBox, inner: WorstCornerSearch) -> None:
        self._box = box
        self._inner = inner
        self.cost = 2 * inner.cost
        self.slices = 2 * inner.slices
        self.uses_floor = inner.uses_floor

    def find_worst_corners(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece_index: int,
        pruning_bound: Floats | None = None,
    ) -> Bools:
        box = self._box
        inner_piece, hot = divmod(piece_index, 2)
        low, high = box.tolerances.value_ranges_at_temperature(box.nominal, 2.0 * hot - 1)
        temperature = high[box.temperature] if hot else low[box.temperature]
        low[box.temperature] = high[box.temperature] = temperature
        is_high = self._inner.find_worst_corners(
            low, high, frequencies, inner_piece, pruning_bound
        ).copy()
        is_high[:, box.temperature] = hot
        return is_high


def worst_vertices_by_exact_method(
    box: LimitToleranceBox,
    frequencies: Floats,
    vertex_subset_indices: range,
    must_not_give_up: bool = False,
    pruning_bound: float | None = None,
) -> VertexErrorsByFrequency:
    """Find the worst vertex at each frequency exactly, within some subsets of the vertices.

    `vertex_subset_indices` holds the indices of those subsets. `pruning_bound` is an error that
    some outcome already reaches. At a frequency where no vertex exceeds it, any vertex may be
    returned. Raise TooManyVertices with the limit's index if too few vertices can be pruned.
    """
    oracle = cached_exact_corner_searcher(box, must_not_give_up)
    low, high = box.lowest_and_highest_values
    floor = None
    if pruning_bound is not None:
        floor = np.array(
            [box.limit.measured_value_from_error(pruning_bound, at) for at in frequencies.tolist()]
        )
    try:
        winners = [
            box.corner_offsets_from_signs(
                oracle.find_worst_corners(low, high, frequencies, i, floor)
            )
            for i in vertex_subset_indices
        ]
    except TooManyVertices:
        raise TooManyVertices(box.index) from None
    return worst_sample_per_frequency(
        [_evaluate_outcomes(box, offsets, frequencies) for offsets in winners]
    )


def worst_vertices_by_heuristic(
    box: LimitToleranceBox,
    frequencies: Floats,
    warm_starts: tuple[Floats, Floats],
    search_budget: VertexSearchBudget,
    seed: list[int],
) -> VertexErrorsByFrequency:
    """Search heuristically for the worst vertex at each frequency.

    `warm_starts` holds the frequencies and the offsets of cases known to be bad, which serve as
    further starts.
    """
    known_frequencies, known_offsets = warm_starts
    distance = np.abs(frequencies[:, None] - known_frequencies)
    warm = known_offsets[np.argsort(distance, axis=1, kind="stable")[:, :_WARM_STARTS]]
    offsets = search_worst_vertices(
        box, frequencies, warm, search_budget, np.random.default_rng(seed)
    )
    return _evaluate_outcomes(box, offsets, frequencies)


def _evaluate_outcomes(
    box: LimitToleranceBox, offsets: Floats, frequencies: Floats
) -> VertexErrorsByFrequency:
    error, slope, _ = box.errors_and_derivatives(offsets, frequencies)
    return VertexErrorsByFrequency(frequencies, offsets, error, slope)


def worst_sample_per_frequency(
    alternatives: list[VertexErrorsByFrequency],
) -> VertexErrorsByFrequency:
    """Return the worst of several samples at each frequency."""
    if len(alternatives) == 1:
        return alternatives[0]
    best = np.argmax([samples.error for samples in alternatives], axis=0)
    columns = (np.array(column) for column in zip(*alternatives, strict=True))
    return VertexErrorsByFrequency(*(column[best, np.arange(len(best))] for column in columns))


def worst_neighbouring_vertices(
    box: LimitToleranceBox,
    offsets: Floats,
    frequencies: Floats,
    gradient: Floats,
    count_to_try: int,
    count_to_keep: int,
) -> Floats:
    """Return each case's `count_to_keep` worst neighbouring vertices: (cases, kept, parameters).

    A neighbour has the sign of one parameter's offset reversed. For each case, `count_to_try`
    neighbours are evaluated.
    """
    trials = offsets_with_one_sign_flipped(
        offsets, most_promising_flip_indices(box, offsets, gradient, count_to_try)
    )
    count, count_to_try, size = trials.shape
    errors = box.errors(trials.reshape(-1, size), frequencies.repeat(count_to_try)).reshape(
        count, count_to_try
    )
    worst = (-errors).argsort(axis=1, kind="stable")[:, :count_to_keep]
    return trials[np.arange(count)[:, None], worst]
