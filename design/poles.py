"""What a circuit can say about its own stability.

A circuit is stable if no pole p has a positive real part. The searches need that as a function that
they can climb, so each pole is given the instability

    g = Re z * sqrt(2 / (1 + |z|²)),    z = p / w,

where w is the pole's usual magnitude. It has the sign of Re p. For a pole of the usual magnitude it
is minus the damping ratio, -1 / 2Q, and it stays smooth when a real pole passes through the origin.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, Ints

# The instability of a pole that lies on the imaginary axis or at the origin, as that of a lossless
# resonator or an ideal integrator does. It neither grows nor needs watching.
MARGINAL = -1.0
# The instability of an outcome whose poles could not be found. It fails nothing, but it ranks above
# any real damping, so that a search reports it and the result does not claim stability.
UNLOCATED = -2e-6


class PoleGroup(ABC):
    """The poles of one part of a circuit, into which the rest feeds nothing back."""

    parameters: list[int]  # that they depend on
    ranks: int  # how many of the least stable poles are searched, each as a function of its own
    cost: float  # the estimated seconds for one outcome

    @abstractmethod
    def instability(
        self, points: Floats, ranks: Ints, slopes: bool
    ) -> tuple[Floats, Floats | None]:
        """Return g (P, F) for the poles of these `ranks` (P, F), where 0 is the least stable.

        With `slopes`, its derivatives by parameter (P, F, n) are returned too.
        """

    @abstractmethod
    def least_stable_pole(self, point: Floats) -> complex:
        """Return the pole of rank 0 in radians per second, or NaN if it could not be located."""

    def is_surely_stable(self, points: Floats) -> bool:
        """Say whether a quick test shows every outcome in the range of `points` to be well damped.

        False only means that the poles have to be found.
        """
        return False

    def poles(self, points: Floats) -> Any:
        """Return the poles (P, K) that can be located, in radians per second, or NaN for one."""
        return np.array([[self.least_stable_pole(point)] for point in points])


class Stability(NamedTuple):
    """The groups of poles that decide whether a circuit is stable.

    A circuit with no groups is always stable, unless `unknown` says why that cannot be told.
    """

    groups: tuple[PoleGroup, ...] = ()
    unknown: str = ""  # why the groups cannot show that it is stable, as a clause
    warnings: tuple[str, ...] = ()
    passive: bool = False  # its responses are those of S-parameters that never exceed 1
    benches: tuple[str, ...] = ()  # that of each group, where the circuit has several

    def bench_of(self, group: int) -> str:
        """Return the bench that has the group of this number."""
        return self.benches[group] if self.benches else ""
