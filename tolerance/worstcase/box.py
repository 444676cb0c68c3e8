"""The function that a search maximises: one limit's error over the tolerance box."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from design.arrays import Bools, Floats
from design.model import WorstCornerSearch
from design.specs.limits import LimitViolationCurves
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ParameterTolerances, ToleranceBox
from tolerance.worstcase.conditions import ConditionRanges

# So many random outcomes inside the box, and as many vertices, show the range of each part's value.
# One that depends on four parameters is then seen at each of its vertices, as a rule.
_SPANNING_OUTCOMES = 64


class LimitToleranceBox(ToleranceBox):
    """A tolerance box that can evaluate one limit's error at any point in it.

    A point is given by offsets: each parameter's position in its range, from -1 to 1. An error that
    is NaN counts as infinite.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        limit: int,
        nominal: Floats,
        tolerances: ParameterTolerances,
    ) -> None:
        super().__init__(tolerances, nominal)
        self.index = limit
        self.limit = problem.all_limits[limit]
        self.model = problem.model
        self.oracles: dict[bool, WorstCornerSearch] = {}  # the cache of `tasks.exact_oracle`
        self._problem = problem

    @cached_property
    def condition_ranges(self) -> ConditionRanges:
        """The operating conditions that vary in this box."""
        ranges = ConditionRanges.from_problem(self._problem)
        varies = self.varying_parameter_mask[ranges.parameters]
        return ConditionRanges(ranges.parameters[varies], ranges.growth[varies])

    @cached_property
    def log_scale_condition_mask(self) -> Bools:
        """A mask of the operating conditions with ranges wide enough for a logarithmic sweep."""
        ranges = self.condition_ranges
        return np.isin(np.arange(len(self.nominal)), ranges.parameters[ranges.growth != 0])

    @property
    def is_stability_limit(self) -> bool:
        """Whether this box's limit is on the circuit's poles, rather than on a response."""
        return self.index >= len(self._problem.limits)

    def is_surely_stable(self) -> bool:
        """Say whether a quick test shows the poles to be well damped all over the tolerance box."""
        group = self._problem.stability.groups[self.index - len(self._problem.limits)]
        low, high = self.lowest_and_highest_values
        inside = np.random.default_rng(0).random((_SPANNING_OUTCOMES, len(low)))
        shares = np.vstack([inside, inside.round(), 0 * low, 0 * low + 1])
        return group.is_surely_stable(low + (high - low) * shares)

    @property
    def seconds_per_evaluation(self) -> float:
        """The estimated time in seconds to evaluate one outcome at one frequency."""
        return self.limit.spec.measurement.seconds_per_evaluation(self.model)

    @property
    def error_curve_evaluator(self) -> LimitViolationCurves:
        """The error as a function of frequency, for peak searches."""
        return LimitViolationCurves(self.limit, self.model)

    @property
    def kink_frequencies(self) -> Floats:
        """The frequencies at which measured data or a mask put a kink in the error."""
        return np.concatenate(
            [*self.model.measured_data_frequencies().values(), self.limit.breakpoint_frequencies]
        )

    def frequency_grid_and_peaks(self, interval_count: int) -> tuple[Floats, Floats]:
        """Return a frequency grid fine enough for the error curve at the centre of the box.

        The second result is the frequencies of the samples at which that curve peaks.
        """
        return self.limit.spec.domain.sampled_and_peak_frequencies(
            self.error_curve_evaluator, self.centre, interval_count, self.kink_frequencies
        )

    def error_function_of_frequency(self, parameter_vector: Floats) -> Callable[[Floats], Floats]:
        """Return a function from frequencies to errors, for these parameter values."""
        return lambda frequencies: self.limit.evaluate_weighted_violations(
            self.model, parameter_vector[None], frequencies
        ).value[0]

    def errors(self, offsets: Floats, frequencies: Floats) -> Floats:
        """Return one error for each row of `offsets`, at the matching entry of `frequencies`."""
        values = self.limit.evaluate_weighted_violations(
            self.model, self.values_at_offsets(offsets), frequencies[:, None]
        )
        return nan_to_infinity(values.value[:, 0])

    def errors_and_derivatives(
        self, offsets: Floats, frequencies: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return each outcome's error, with its derivatives by frequency and by parameter value.

        For K outcomes and n parameters, the shapes are (K,), (K,) and (K, n).
        """
        value, by_frequency, by_parameter = self.limit.evaluate_weighted_violations(
            self.model, self.values_at_offsets(offsets), frequencies[:, None], "all"
        )
        assert by_frequency is not None and by_parameter is not None
        return (
            nan_to_infinity(value[:, 0]),
            by_frequency[:, 0],
            self.add_thermal_drift_to_gradient(offsets, by_parameter[:, 0]),
        )


def box_for_limit(
    problem: ToleranceProblem, limit_index: int, nominal: Floats
) -> LimitToleranceBox:
    """Return the tolerance box around `nominal` for the limit with this index in `all_limits`.

    For a stability limit, only the parts that move its poles keep their tolerances.
    """
    tolerances = problem.tolerances
    if limit_index >= len(problem.limits):
        group = problem.stability.groups[limit_index - len(problem.limits)]
        tolerances = tolerances.with_tolerances_only_on(group.parameters)
    return LimitToleranceBox(problem, limit_index, nominal, tolerances)


def boxes_for_spec_limits(problem: ToleranceProblem, nominal: Floats) -> list[LimitToleranceBox]:
    """Return the box around `nominal` for each limit of the problem's specifications."""
    return [box_for_limit(problem, limit, nominal) for limit in range(len(problem.limits))]


def boxes_for_stability_limits(
    problem: ToleranceProblem, nominal: Floats
) -> list[LimitToleranceBox]:
    """Return the tolerance box around `nominal` for each stability limit.

    There is one such limit for each subcircuit whose poles are checked separately.
    """
    limits = range(len(problem.limits), len(problem.all_limits))
    return [box_for_limit(problem, limit, nominal) for limit in limits]


def nan_to_infinity(errors: Floats) -> Floats:
    """Replace NaN by infinity, so that an outcome without a response is the worst."""
    return np.fmin(errors, np.inf)
