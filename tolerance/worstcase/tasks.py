"""The pieces of a search that workers run. Each is a pure function of a box and its arguments."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.model import TooManyVertices, VertexOracle
from design.vertices import ExhaustiveVertexSearch
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceRegion
from tolerance.worstcase.board_climb import climb_boards
from tolerance.worstcase.box import Box
from tolerance.worstcase.conditions import COARSE, FINE
from tolerance.worstcase.flips import FlipBudget, search_vertices, single_flips, weakest_parameters
from tolerance.worstcase.peaks import scan_peaks

# Estimated seconds for one frequency. Visiting every vertex in less needs no cleverer oracle, since
# that would take this long to set up.
_NO_QUICKER = 4e-6
_WARM_STARTS = 3  # known bad outcomes, the nearest in frequency, that start a vertex search


class BoxRecipe:
    """The arguments from which a worker builds one limit's `Box`, without the problem itself.

    Tasks that share a recipe share the box too, with all that it has computed so far.
    """

    def __init__(self, limit: int, nominal: Floats, tolerances: ToleranceRegion) -> None:
        # The tolerances may differ from those of the problem that the workers hold.
        self._arguments = limit, nominal, tolerances
        self._box: Box | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return BoxRecipe, self._arguments  # the box holds the whole problem, so it is not sent

    def box_in(self, problem: ToleranceProblem) -> Box:
        """Return the box, which is built from `problem` on the first call."""
        if self._box is None:
            self._box = Box(problem, *self._arguments)
        return self._box


class BoxTask(NamedTuple):
    """A worker's task: call `function` with one limit's tolerance box and these `arguments`."""

    recipe: BoxRecipe
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def run_task(problem: ToleranceProblem, task: BoxTask) -> Any:
    """Run a task on a worker, which holds the `problem`."""
    return task.function(task.recipe.box_in(problem), *task.arguments)


class VertexSamples(NamedTuple):
    """One outcome at each of several frequencies, with its error and that error's slope there."""

    frequency: Floats
    offsets: Floats
    error: Floats
    slope: Floats


def resolving_grid(box: Box, cells: int) -> tuple[Floats, Floats]:
    """Return a frequency grid for the error at the box's centre, and that error's peaks.

    This wraps the box's method as a plain function, so that it can be sent to a worker.
    """
    return box.resolving_grid(cells)


def worst_conditions(box: Box, starts: Floats, frequencies: Floats, grid: Floats) -> VertexSamples:
    """Maximise the error over part values and operating conditions, from each of `starts`.

    `frequencies` holds a fixed frequency for each start. If they are NaN, the error is instead
    maximised over the frequencies of `grid`.
    """
    any_frequency = bool(np.isnan(frequencies).all())

    def worst_frequencies(climbs: Ints, offsets: Floats) -> Floats:
        if any_frequency:
            return scan_peaks(box, box.points(offsets), grid).largest()[1]
        return frequencies[climbs]

    def errors(climbs: Ints, offsets: Floats) -> Floats:
        if any_frequency:
            return scan_peaks(box, box.points(offsets), grid).largest()[0]
        return box.errors(offsets, frequencies[climbs])

    def gradients(climbs: Ints, offsets: Floats) -> Floats:
        return box.by_offset(box.slopes(offsets, worst_frequencies(climbs, offsets))[2])

    effort = FINE if box.wide_conditions.any() else COARSE
    noise = np.full(len(starts), box.limit.spec.measurement.noise * box.limit.size)
    ends, _ = climb_boards(
        box, starts, errors, gradients, effort, noise, np.zeros(len(starts), int)
    )
    return _evaluate_outcomes(box, ends, worst_frequencies(np.arange(len(ends)), ends))


def outcome_peaks(box: Box, offsets: Floats, grid: Floats) -> tuple[Floats, ...]:
    """Return the offsets, frequency, error and width of every peak of every outcome."""
    peaks = scan_peaks(box, box.points(offsets), grid)
    columns = offsets[peaks.outcome], peaks.frequency, peaks.error, peaks.width
    return tuple(column[peaks.inner] for column in columns)


def exact_oracle(box: Box, sure: bool = False) -> VertexOracle:
    """Return the cheapest exact method of finding the worst of all vertices at a frequency."""
    if sure not in box.oracles:
        box.oracles[sure] = _cheapest_oracle(box, sure)
    return box.oracles[sure]


def _cheapest_oracle(box: Box, sure: bool) -> VertexOracle:
    measurement = box.limit.spec.measurement
    sign = box.limit.sign
    varied = box.scatters
    if box.temperature is not None:
        varied = varied & (np.arange(len(varied)) != box.temperature)
    oracle: VertexOracle = ExhaustiveVertexSearch(
        partial(measurement.evaluate, box.model), box.cost, sign, varied
    )
    if oracle.cost >= _NO_QUICKER and varied.any():
        special = measurement.vertex_oracle(box.model, sign, varied, sure)
        if special is not None and special.cost < oracle.cost:
            oracle = special
    return oracle if box.temperature is None else _TemperatureEndsOracle(box, oracle)


class _TemperatureEndsOracle:
    """An exact vertex search for tolerances that depend on temperature.

    It runs another `VertexOracle` at the lowest temperature and at the highest.
    """

    def __init__(self, box: Box, inner: VertexOracle) -> None:
        self._box = box
        self._inner = inner
        self.cost = 2 * inner.cost
        self.slices = 2 * inner.slices
        self.uses_floor = inner.uses_floor

    def worst(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece: int,
        floor: Floats | None = None,
    ) -> Bools:
        box = self._box
        inner_piece, hot = divmod(piece, 2)
        low, high = box.tolerances.ends(box.nominal, 2.0 * hot - 1)
        temperature = high[box.temperature] if hot else low[box.temperature]
        low[box.temperature] = high[box.temperature] = temperature
        is_high = self._inner.worst(low, high, frequencies, inner_piece, floor).copy()
        is_high[:, box.temperature] = hot
        return is_high


def exact_vertices(
    box: Box, frequencies: Floats, pieces: range, sure: bool = False, known: float | None = None
) -> VertexSamples:
    """Find the worst vertex at each frequency exactly, within some subsets of the vertices.

    `pieces` holds the indices of those subsets. `known` is an error that some outcome already
    reaches. At a frequency where no vertex exceeds it, any vertex may be returned. Raise
    TooManyVertices with the limit's index if too few vertices can be pruned.
    """
    oracle = exact_oracle(box, sure)
    low, high = box.ends
    floor = None
    if known is not None:
        floor = np.array([box.limit.response_at(known, at) for at in frequencies.tolist()])
    try:
        winners = [box.vertex(oracle.worst(low, high, frequencies, i, floor)) for i in pieces]
    except TooManyVertices:
        raise TooManyVertices(box.index) from None
    return worst_of([_evaluate_outcomes(box, offsets, frequencies) for offsets in winners])


def searched_vertices(
    box: Box, frequencies: Floats, known: tuple[Floats, Floats], effort: FlipBudget, seed: list[int]
) -> VertexSamples:
    """Search heuristically for the worst vertex at each frequency.

    `known` holds the frequencies and the offsets of cases known to be bad, which serve as further
    starts.
    """
    known_frequencies, known_offsets = known
    distance = np.abs(frequencies[:, None] - known_frequencies)
    warm = known_offsets[np.argsort(distance, axis=1, kind="stable")[:, :_WARM_STARTS]]
    offsets = search_vertices(box, frequencies, warm, effort, np.random.default_rng(seed))
    return _evaluate_outcomes(box, offsets, frequencies)


def _evaluate_outcomes(box: Box, offsets: Floats, frequencies: Floats) -> VertexSamples:
    error, slope, _ = box.slopes(offsets, frequencies)
    return VertexSamples(frequencies, offsets, error, slope)


def worst_of(alternatives: list[VertexSamples]) -> VertexSamples:
    """Return the worst of several samples at each frequency."""
    if len(alternatives) == 1:
        return alternatives[0]
    best = np.argmax([samples.error for samples in alternatives], axis=0)
    columns = (np.array(column) for column in zip(*alternatives, strict=True))
    return VertexSamples(*(column[best, np.arange(len(best))] for column in columns))


def worst_neighbours(
    box: Box, offsets: Floats, frequencies: Floats, gradient: Floats, tried: int, kept: int
) -> Floats:
    """Return the `kept` worst neighbouring vertices of each case, as (cases, kept, parameters).

    A neighbour has the sign of one parameter's offset reversed. For each case, `tried` neighbours
    are evaluated.
    """
    trials = single_flips(offsets, weakest_parameters(box, offsets, gradient, tried))
    count, tried, size = trials.shape
    errors = box.errors(trials.reshape(-1, size), frequencies.repeat(tried)).reshape(count, tried)
    worst = (-errors).argsort(axis=1, kind="stable")[:, :kept]
    return trials[np.arange(count)[:, None], worst]
