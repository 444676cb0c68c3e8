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


class SubcircuitPoles(ABC):
    """The poles of one subcircuit that gets no feedback from the rest, such as a filter stage."""

    parameters: list[int]  # that they depend on
    ranks: int  # how many of the least stable poles are searched, each as a function of its own
    cost: float  # the estimated seconds for one outcome

    @abstractmethod
    def instability_measure(
        self, points: Floats, pole_ranks: Ints, with_gradients: bool
    ) -> tuple[Floats, Floats | None]:
        """Return a measure of instability for chosen poles, which is positive if unstable.

        The measure is about minus the damping ratio. `pole_ranks` has a row of pole indices for
        each row of `points`, where index 0 is the least stable pole. The first result has the shape
        of `pole_ranks`. The second holds the derivatives by parameter if `with_gradients` is true,
        and is otherwise None.
        """

    @abstractmethod
    def least_stable_pole(self, point: Floats) -> complex:
        """Return the least stable pole in radians per second, or NaN if it cannot be located."""

    def is_surely_stable(self, parameter_vectors: Floats) -> bool:
        """Say whether a quick test shows that the circuit is well damped.

        The test covers the range of `parameter_vectors`. False does not mean unstable. It only
        means that the poles have to be computed to find out.
        """
        return False

    def poles(self, points: Floats) -> Any:
        """Return a row of poles, in radians per second, for each parameter vector in `points`.

        A pole that cannot be located is NaN.
        """
        return np.array([[self.least_stable_pole(point)] for point in points])


class PolesBySubcircuit(NamedTuple):
    """The poles that decide whether a circuit is stable, in one group for each subcircuit.

    If the poles cannot be found, `unknown` gives the reason. A circuit with no groups and no such
    reason is always stable.
    """

    groups: tuple[SubcircuitPoles, ...] = ()
    unknown: str = ""  # why the groups cannot show that it is stable, as a clause
    warnings: tuple[str, ...] = ()
    passive: bool = False  # its responses are those of S-parameters that never exceed 1
    benches: tuple[str, ...] = ()  # that of each group, where the circuit has several

    def bench_name_of_subcircuit(self, subcircuit_index: int) -> str:
        """Return the name of the test bench that holds subcircuit number `subcircuit_index`."""
        return self.benches[subcircuit_index] if self.benches else ""
