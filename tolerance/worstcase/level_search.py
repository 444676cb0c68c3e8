"""The worst cases of many DC levels at once, such as the stress on every part of a linear netlist.

A `LimitSearch` takes thousands of outcomes for its one limit. But a level at DC is a ratio of
linear functions of each single part, so a few jumps along its gradient nearly always reach its
worst vertex. This search makes those jumps for a batch of limits in each call of the model:

1. Jump from the vertex that the gradient at the centre points at, from a random one, and from the
   opposite of each. A power has a second maximum where its current is reversed.
2. Try each condition across its range, since drift makes both ends of the temperature maxima.
3. Climb inwards from the worst so far, as a resistor takes most power where it is matched.

The limits that then turn out tightest get the full search besides.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.model import ValuesAndDerivatives
from design.specs.measurements.heating import PartTemperature
from design.specs.measurements.operating_point import OperatingPointMeasurement
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ParameterTolerances
from tolerance.worstcase.ascent import AscentStarts, maximise_error_locally
from tolerance.worstcase.box import LimitToleranceBox, nan_to_infinity
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.worstcase.cells import index_of_largest_error_per_label
from tolerance.worstcase.flips import VertexSearchBudget, search_worst_vertices
from tolerance.worstcase.plan import QUICK_STEPS
from tolerance.worstcase.search import SearchRequest

# Estimates for the full search of one limit: its outcomes, and its seconds outside the model. They
# are never compared with a clock, so that every machine gives the same result.
_FULL_OUTCOMES = 10_000
_FULL_OVERHEAD = 0.02
_ALL_IN_FULL = 3.0  # seconds within which every limit gets the full search
_TIGHTEST_IN_FULL = 0.5  # seconds for the tightest ones, where that is too slow for all
_FEWEST_IN_FULL = 2

_BATCH = 56  # limits in one task, whose four starts each fill one batch of the linear engine
_JUMPS = VertexSearchBudget(restarts=1, climbers=1, singles=0, pairs=0, moves=6)
_PRECISION = 1e-10  # of the response: a climb that gains less changes no printed digit
_ENDS = (-1.0, 1.0)
_DECADES = tuple(2 * 10 ** np.arange(-4, 0, 0.5) - 1)  # offsets in a wide condition's lower decades


class _DcLimitBatchTask(NamedTuple):
    """A worker's task: DC limits on one test bench, with their previous worst cases."""

    limits: tuple[int, ...]
    nominal: Floats
    tolerances: ParameterTolerances
    followed: WorstCaseTable
    seed: list[int]


def dc_limits_to_batch(request: SearchRequest) -> list[int]:
    """Return the indices of the DC part-stress limits to search together in batches.

    The list is empty if searching them one by one is quick enough, or if the user asked for all
    vertices.
    """
    problem = request.problem
    added = {limit.spec for limit in problem.part_limits.limits}
    limits = [
        index
        for index in request.limits
        if problem.all_limits[index].spec.name in added
        and isinstance(
            problem.all_limits[index].spec.measurement, OperatingPointMeasurement | PartTemperature
        )
    ]
    is_slow = sum(_full_search_seconds(problem, index) for index in limits) > _ALL_IN_FULL
    return limits if is_slow and request.vertices != "all" else []


def search_dc_limits(request: SearchRequest, limit_indices: Sequence[int]) -> WorstCaseTable:
    """Search many DC limits in batches, and return the worst case of each.

    The earlier cases that `request.needed` asks for by tracking id are returned too.
    """
    problem = request.problem
    followed = request.followed
    tasks = [
        _DcLimitBatchTask(
            batch,
            request.nominal,
            problem.tolerances,
            followed[np.isin(followed.limit, batch)],
            [*request.random_seed, batch[0]],
        )
        for batch in _batch_limits_by_bench(problem, limit_indices)
    ]
    cases = WorstCaseTable.concatenate(request.backend.map(_search_dc_limit_batch, tasks))
    kept = cases.mask_of_case_ids(request.needed)
    # A followed case stands for a new one that is no worse, so that it keeps its key.
    bonus = _PRECISION * (cases.key != NO_KEY) * (1 + np.abs(np.nan_to_num(cases.error)))
    kept[index_of_largest_error_per_label(cases.limit, cases.error + bonus)] = True
    return cases[kept]


def tightest_limits_within_time_budget(
    problem: ToleranceProblem, cases: WorstCaseTable
) -> list[int]:
    """Return the indices of the limits with least margin, as many as there is time to search."""
    limits: list[int] = []
    seconds = 0.0
    for index in dict.fromkeys(cases.limit[np.argsort(-cases.error, kind="stable")].tolist()):
        seconds += _full_search_seconds(problem, index)
        if seconds > _TIGHTEST_IN_FULL and len(limits) >= _FEWEST_IN_FULL:
            break
        limits.append(index)
    return limits


def _full_search_seconds(problem: ToleranceProblem, limit_index: int) -> float:
    cost = problem.all_limits[limit_index].spec.measurement.seconds_per_evaluation(problem.model)
    return _FULL_OVERHEAD + _FULL_OUTCOMES * cost


def _batch_limits_by_bench(
    problem: ToleranceProblem, limit_indices: Sequence[int]
) -> Iterator[tuple[int, ...]]:
    for _, on_bench in groupby(
        limit_indices, lambda index: problem.limits[index].spec.response.bench
    ):
        indices = tuple(on_bench)
        yield from (indices[first : first + _BATCH] for first in range(0, len(indices), _BATCH))


class _MultiDcLimitToleranceBox(LimitToleranceBox):
    """The tolerance box of several DC limits, which are evaluated in one call.

    To reuse the searches written for one limit, the `frequencies` argument carries each row's limit
    index.
    """

    def __init__(self, problem: ToleranceProblem, task: _DcLimitBatchTask) -> None:
        super().__init__(problem, task.limits[0], task.nominal, task.tolerances)
        self._limits = {index: problem.limits[index] for index in task.limits}
        self._member = problem.model.bench_model_for_response(self.limit.spec.response)
        self._responses = {i: x.spec.response._replace(bench="") for i, x in self._limits.items()}

    def errors(self, offsets: Floats, frequencies: Floats) -> Floats:
        return self.errors_and_derivatives(offsets, frequencies)[0]

    def errors_and_derivatives(
        self, offsets: Floats, frequencies: Floats
    ) -> tuple[Floats, Floats, Floats]:
        indices = frequencies.astype(int).tolist()
        points = self.values_at_offsets(offsets)
        values, gradients = self._member.evaluate_one_dc_response_per_point(
            [self._responses[i] for i in indices], points
        )
        limits = [self._limits[index] for index in indices]
        for row, limit in enumerate(limits):
            measurement = limit.spec.measurement
            if isinstance(measurement, PartTemperature):
                power = ValuesAndDerivatives(values[None, [row]], None, gradients[None, [row]])
                values[row], _, gradients[row] = (
                    array if array is None else array[0, 0]
                    for array in measurement.temperature_from_power(power, points[[row]])
                )
        factors, levels = np.array([(limit.signed_error_weight, limit.level) for limit in limits]).T
        by_parameter = self.add_thermal_drift_to_gradient(offsets, factors[:, None] * gradients)
        return nan_to_infinity(factors * (values - levels)), np.zeros(len(values)), by_parameter


def _search_dc_limit_batch(problem: ToleranceProblem, task: _DcLimitBatchTask) -> WorstCaseTable:
    """Find the worst cases of one batch of DC limits.

    Return the previous worst cases, updated for this design, followed by one new case for each
    limit.
    """
    box = _MultiDcLimitToleranceBox(problem, task)
    limits = np.array(task.limits, dtype=float)
    no_warm_starts = np.empty((len(limits), 0, len(task.nominal)))
    offsets = search_worst_vertices(
        box, limits, no_warm_starts, _JUMPS, np.random.default_rng(task.seed)
    )
    offsets = _move_to_worst_conditions(box, limits, offsets)
    followed = task.followed
    at = np.concatenate([followed.limit, limits])
    starts = AscentStarts(
        np.concatenate([followed.key, np.full(len(limits), NO_KEY)]),
        np.concatenate([followed.offsets, offsets]),
        at,
        np.zeros(len(at)),
        np.arange(len(at)) >= len(followed),
    )
    cases = maximise_error_locally(box, starts, QUICK_STEPS, _PRECISION)
    return replace(cases, limit=at.astype(np.int64), frequency=np.zeros(len(at)))


def _move_to_worst_conditions(
    box: _MultiDcLimitToleranceBox, limits: Floats, offsets: Floats
) -> Floats:
    """Return `offsets` with each operating condition in turn set to the worst of a few values."""
    rows = np.arange(len(limits))
    for condition in box.condition_ranges.parameters:
        places = _ENDS + _DECADES if box.log_scale_condition_mask[condition] else _ENDS
        trials = offsets[:, None].repeat(len(places), axis=1)
        trials[:, :, condition] = places
        errors = box.errors(trials.reshape(-1, offsets.shape[1]), limits.repeat(len(places)))
        offsets = trials[rows, errors.reshape(len(limits), -1).argmax(axis=1)]
    return offsets
