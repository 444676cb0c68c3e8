"""A circuit parameter: a design variable, a toleranced value, or both."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

# A positive part's smallest outcome stays above this share of its smallest outcome at the start:
# far enough down for the part to vanish in effect, and clear of the singularity at zero.
_POSITIVE_FLOOR = 1e-6

TEMPERATURE = "temperature"  # the name of the condition that drift per kelvin follows
ROOM_TEMPERATURE = 25.0  # °C, at which a part has its nominal value
SIGMAS_IN_TOLERANCE = 3  # of a normal distribution that states no sigma, as is usual

Range = tuple[float, float]


class DriftTerm(NamedTuple):
    """One cause of drift in a part's value, such as ageing, with the range of the change."""

    name: str
    low: float
    high: float
    relative: bool = True  # the ends are shares of the value, and not amounts in its unit
    per_kelvin: bool = False  # they are multiplied by the temperature's distance from 25 °C


@dataclass(frozen=True)
class Parameter:
    """A design variable, a toleranced value, or both. All numbers are in SI units."""

    name: str
    value: float
    tolerance: float = 0.0  # half the width of the scatter: a fraction of the value if relative
    relative: bool = False
    minimum: float = -math.inf  # bounds on the nominal value, as the user gave them
    maximum: float = math.inf
    fixed: bool = False
    unit: str = ""
    positive: bool = False  # no outcome may reach zero, as for a part's value
    series: tuple[float, ...] = ()  # the nominal values that can be bought, rising; () for any
    distribution: str = "uniform"  # or "normal"
    sigma: float = 0.0  # of a normal distribution; 0 for the default
    relative_sigma: bool = False
    truncate: bool = True  # a normal distribution is cut off at the tolerance
    cost: float | None = None  # of its relative tolerance t is cost / t
    grades: tuple[float, ...] = ()  # the relative tolerances that can be bought, rising
    bias: float = 0.0  # the middle of the scatter, where its sides differ; in the tolerance's terms
    from_range: bool = False  # the tolerance and the bias were written as a least and a most value
    drift: tuple[DriftTerm, ...] = ()  # `tolerance.problem.drift` says how the terms combine
    drift_floor: float = 0.0  # no drift takes an initial value above this to zero
    # The range of an operating condition, over all of which every board must pass. The tolerance
    # and the bias span as much of it as a worst case needs.
    condition: Range | None = None
    tuning: Range = (0.0, 0.0)  # what can be added to it on each board, after assembly
    relative_tuning: bool = False  # that is a share of the nominal value
    lumped: bool = False  # it is the value of a resistor, an inductor or a capacitor
    reach: Range = (-math.inf, math.inf)  # further bounds, which a search sets to stay buildable

    @property
    def drifts(self) -> bool:
        """Whether the value drifts with temperature, age or any other cause."""
        return bool(self.drift)

    @property
    def tempco(self) -> Range:
        """The (low, high) temperature coefficient, as a fraction of the value per kelvin."""
        return self._relative_drift_range("tempco")

    @property
    def aging(self) -> Range:
        """The (low, high) change over the part's life, as a fraction of its value."""
        return self._relative_drift_range("aging")

    def _relative_drift_range(self, name: str) -> Range:
        """Return the (low, high) range of the relative drift term `name`, or zeros."""
        shares = {term.name: (term.low, term.high) for term in self.drift if term.relative}
        return shares.get(name, (0.0, 0.0))

    @property
    def varies(self) -> bool:
        """Whether the parameter has a tolerance, drift, an operating range or a tuning range."""
        return bool(self.tolerance or self.drifts or self.condition or any(self.tuning))

    @property
    def lowest(self) -> float:
        """The least nominal value that is allowed."""
        if not self.positive:
            return self.minimum
        # What the absolute tolerance, the tuning and the drift can take off the nominal value.
        scatter = 0.0 if self.relative else self.tolerance - self.bias
        scatter -= 0.0 if self.relative_tuning else min(self.tuning[0], 0.0)
        if self.drift_floor:
            least_share = 1 + self.sides[0] if self.relative else 1.0
            scatter += self.drift_floor / max(least_share, _POSITIVE_FLOOR)
        floor = scatter + _POSITIVE_FLOOR * (min(self.value, self.maximum) - scatter)
        return max(self.minimum, self.reach[0], floor)

    @property
    def highest(self) -> float:
        """The largest nominal value that is allowed."""
        return min(self.maximum, self.reach[1])

    @property
    def sides(self) -> tuple[float, float]:
        """The lower and upper deviation from nominal: fractions if `relative`, else SI amounts."""
        return self.bias - self.tolerance, self.bias + self.tolerance

    def sigma_share(self, nominal: float) -> float:
        """Return the standard deviation divided by the tolerance, at this `nominal` value."""
        half_width = self.tolerance * (abs(nominal) if self.relative else 1)
        if not (self.sigma and half_width):
            return 1 / SIGMAS_IN_TOLERANCE
        return self.sigma * (abs(nominal) if self.relative_sigma else 1) / half_width

    @property
    def stays_positive(self) -> bool:
        """Whether the value stays above zero for all allowed nominal values and tolerances."""
        least = self.value if self.fixed else min(self.minimum, self.value)
        return self.positive or (least > 0 and self.least_initial_value(least) > self.drift_floor)

    def least_initial_value(self, nominal: float) -> float:
        """Return the lowest value that tolerance and tuning can give a positive `nominal` value.

        Drift is not included.
        """
        scatter = self.sides[0] * (nominal if self.relative else 1)
        tuning = self.tuning[0] * (nominal if self.relative_tuning else 1)
        return nominal + scatter + tuning

    @property
    def may_vanish(self) -> bool:
        """Whether the optimiser may shrink the value towards zero, as no lower bound stops it."""
        scales = (self.relative or not self.tolerance) and not self.drift_floor
        unbounded = max(self.minimum, self.reach[0]) <= 0
        return self.positive and scales and unbounded and not (self.fixed or self.series)

    def is_negligible(self, value: float) -> bool:
        """Say whether the optimiser has shrunk the nominal `value` to practically zero."""
        return self.may_vanish and value <= 10 * self.lowest

    def with_relative_tolerance(self, share: float) -> Parameter:
        """Return a copy with the symmetric relative tolerance `share`, such as 0.01 for 1%.

        A stated standard deviation is scaled in proportion to the tolerance.
        """
        sigma = self.sigma and share * self.sigma_share(self.value)
        return replace(
            self, tolerance=share, relative=True, bias=0.0, sigma=sigma, relative_sigma=bool(sigma)
        )

    def without_variation(self) -> Parameter:
        """Return a copy without tolerance, drift, operating range or tuning.

        The copy's nominal value keeps the lower bound that the tolerance and drift imposed. So the
        value would still be positive if they were applied again.
        """
        needs_floor = self.drift_floor or (self.tolerance and not self.relative)
        floor = self.lowest if self.positive and needs_floor else -math.inf
        return replace(
            self, tolerance=0.0, bias=0.0, drift=(), drift_floor=0.0, condition=None,
            tuning=(0.0, 0.0), reach=(max(self.reach[0], floor), self.reach[1]),
        )  # fmt: skip
