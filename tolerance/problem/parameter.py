"""A value of the circuit that is designed, scatters, or both."""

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
    """One cause by which a part leaves its initial value. Each board lies between the two ends."""

    name: str
    low: float
    high: float
    relative: bool = True  # the ends are shares of the value, and not amounts in its unit
    per_kelvin: bool = False  # they are multiplied by the temperature's distance from 25 °C


@dataclass(frozen=True)
class Parameter:
    """A value that is designed, scatters, or both. All numbers are in SI units."""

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
        """Whether it has any term of drift."""
        return bool(self.drift)

    @property
    def tempco(self) -> Range:
        """The share by which it changes for each kelvin above 25 °C."""
        return self._share("tempco")

    @property
    def aging(self) -> Range:
        """The share by which it changes in its life."""
        return self._share("aging")

    def _share(self, name: str) -> Range:
        shares = {term.name: (term.low, term.high) for term in self.drift if term.relative}
        return shares.get(name, (0.0, 0.0))

    @property
    def varies(self) -> bool:
        """Whether its value differs from one outcome to another."""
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
        """The two ends of the scatter, as signed shares of the value or as signed amounts."""
        return self.bias - self.tolerance, self.bias + self.tolerance

    def sigma_share(self, nominal: float) -> float:
        """Return the sigma of a normal distribution, as a share of the tolerance at `nominal`."""
        half_width = self.tolerance * (abs(nominal) if self.relative else 1)
        if not (self.sigma and half_width):
            return 1 / SIGMAS_IN_TOLERANCE
        return self.sigma * (abs(nominal) if self.relative_sigma else 1) / half_width

    @property
    def stays_positive(self) -> bool:
        """Whether every outcome of every design that is allowed is above zero."""
        least = self.value if self.fixed else min(self.minimum, self.value)
        return self.positive or (least > 0 and self.least_initial_value(least) > self.drift_floor)

    def least_initial_value(self, nominal: float) -> float:
        """Return the least that tolerance and tuning make of a positive `nominal` value."""
        scatter = self.sides[0] * (nominal if self.relative else 1)
        tuning = self.tuning[0] * (nominal if self.relative_tuning else 1)
        return nominal + scatter + tuning

    @property
    def may_vanish(self) -> bool:
        """Whether a design may shrink the part to nothing, because no bound holds it up."""
        scales = (self.relative or not self.tolerance) and not self.drift_floor
        unbounded = max(self.minimum, self.reach[0]) <= 0
        return self.positive and scales and unbounded and not (self.fixed or self.series)

    def is_negligible(self, value: float) -> bool:
        """Say whether the nominal `value` is zero in effect."""
        return self.may_vanish and value <= 10 * self.lowest

    def with_relative_tolerance(self, share: float) -> Parameter:
        """Return the part in another grade. A sigma that it states keeps its share of that."""
        sigma = self.sigma and share * self.sigma_share(self.value)
        return replace(
            self, tolerance=share, relative=True, bias=0.0, sigma=sigma, relative_sigma=bool(sigma)
        )

    def exact(self) -> Parameter:
        """Return the parameter without any scatter. It keeps the floor that its tolerance needs."""
        needs_floor = self.drift_floor or (self.tolerance and not self.relative)
        floor = self.lowest if self.positive and needs_floor else -math.inf
        return replace(
            self, tolerance=0.0, bias=0.0, drift=(), drift_floor=0.0, condition=None,
            tuning=(0.0, 0.0), reach=(max(self.reach[0], floor), self.reach[1]),
        )  # fmt: skip
