"""The function that a search maximises: one limit's error over the tolerance box."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from design.arrays import Bools, Floats
from design.model import VertexOracle
from design.specs.limits import ErrorCurves
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox, ToleranceRegion
from tolerance.worstcase.conditions import ConditionRanges

# So many random outcomes inside the box, and as many vertices, show the range of each part's value.
# One that depends on four parameters is then seen at each of its vertices, as a rule.
_SPANNING_OUTCOMES = 64


class Box(ToleranceBox):
    """A tolerance box that can evaluate one limit's error at any point in it.

    A point is given by offsets: each parameter's position in its range, from -1 to 1. An error that
    is NaN counts as infinite.
    """

    def __init__(
        self, problem: ToleranceProblem, limit: int, nominal: Floats, tolerances: ToleranceRegion
    ) -> None:
        super().__init__(tolerances, nominal)
        self.index = limit
        self.limit = problem.all_limits[limit]
        self.model = problem.model
        self.oracles: dict[bool, VertexOracle] = {}  # the cache of `tasks.exact_oracle`
        self._problem = problem

    @cached_property
    def condition_ranges(self) -> ConditionRanges:
        """The operating conditions that vary in this box."""
        ranges = ConditionRanges.of(self._problem)
        varies = self.scatters[ranges.parameters]
        return ConditionRanges(ranges.parameters[varies], ranges.growth[varies])

    @cached_property
    def wide_conditions(self) -> Bools:
        """A mask of the operating conditions with ranges wide enough for a logarithmic sweep."""
        ranges = self.condition_ranges
        return np.isin(np.arange(len(self.nominal)), ranges.parameters[ranges.growth != 0])

    @property
    def is_of_poles(self) -> bool:
        """Whether this box's limit is on the circuit's poles, rather than on a response."""
        return self.index >= len(self._problem.limits)

    def is_surely_stable(self) -> bool:
        """Say whether a quick test shows the poles to be well damped all over the tolerance box."""
        group = self._problem.stability.groups[self.index - len(self._problem.limits)]
        low, high = self.ends
        inside = np.random.default_rng(0).random((_SPANNING_OUTCOMES, len(low)))
        shares = np.vstack([inside, inside.round(), 0 * low, 0 * low + 1])
        return group.is_surely_stable(low + (high - low) * shares)

    @property
    def cost(self) -> float:
        """The estimated time in seconds to evaluate one outcome at one frequency."""
        return self.limit.spec.measurement.cost(self.model)

    @property
    def curves(self) -> ErrorCurves:
        """The error as a function of frequency, for peak searches."""
        return ErrorCurves(self.limit, self.model)

    @property
    def kinks(self) -> Floats:
        """The frequencies at which measured data or a mask put a kink in the error."""
        return np.concatenate([*self.model.tables().values(), self.limit.corners])

    def resolving_grid(self, cells: int) -> tuple[Floats, Floats]:
        """Return a frequency grid fine enough for the error curve at the centre of the box.

        The second result is the frequencies of the samples at which that curve peaks.
        """
        return self.limit.spec.domain.scan_for_peaks(self.curves, self.centre, cells, self.kinks)

    def curve_of(self, point: Floats) -> Callable[[Floats], Floats]:
        """Return a function from frequencies to errors, for the parameter values `point`."""
        return lambda frequencies: self.limit.errors(self.model, point[None], frequencies).value[0]

    def errors(self, offsets: Floats, frequencies: Floats) -> Floats:
        """Return one error for each row of `offsets`, at the matching entry of `frequencies`."""
        values = self.limit.errors(self.model, self.points(offsets), frequencies[:, None])
        return never_nan(values.value[:, 0])

    def slopes(self, offsets: Floats, frequencies: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each outcome's error, with its derivatives by frequency and by parameter value.

        For K outcomes and n parameters, the shapes are (K,), (K,) and (K, n).
        """
        value, by_frequency, by_parameter = self.limit.errors(
            self.model, self.points(offsets), frequencies[:, None], "all"
        )
        assert by_frequency is not None and by_parameter is not None
        return (
            never_nan(value[:, 0]),
            by_frequency[:, 0],
            self.with_drift(offsets, by_parameter[:, 0]),
        )


def box_of(problem: ToleranceProblem, limit: int, nominal: Floats) -> Box:
    """Return the tolerance box around `nominal` for the limit with this index in `all_limits`.

    For a stability limit, only the parts that move its poles keep their tolerances.
    """
    tolerances = problem.tolerances
    if limit >= len(problem.limits):
        group = problem.stability.groups[limit - len(problem.limits)]
        tolerances = tolerances.only(group.parameters)
    return Box(problem, limit, nominal, tolerances)


def boxes_of(problem: ToleranceProblem, nominal: Floats) -> list[Box]:
    """Return the box around `nominal` for each limit of the problem's specifications."""
    return [box_of(problem, limit, nominal) for limit in range(len(problem.limits))]


def stability_boxes(problem: ToleranceProblem, nominal: Floats) -> list[Box]:
    """Return the box around `nominal` for each group of poles."""
    limits = range(len(problem.limits), len(problem.all_limits))
    return [box_of(problem, limit, nominal) for limit in limits]


def never_nan(errors: Floats) -> Floats:
    """Replace NaN by infinity, so that an outcome without a response is the worst."""
    return np.fmin(errors, np.inf)
