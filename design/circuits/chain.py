"""Chain (ABCD) matrices of two-ports, in a form that stays finite at poles."""

from __future__ import annotations

from typing import NamedTuple

from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.functions import frozen, nonzero
from design.symbolic.graph import Real


class State(NamedTuple):
    """Voltage and current at a junction of a cascade, when `through` flows in the load.

    Only their ratios matter.
    """

    voltage: Complex
    current: Complex
    through: Complex


class Chain(NamedTuple):
    """The matrix [[a, b], [c, d]] / scale. Where the two-port blocks, `scale` is zero."""

    a: Complex
    b: Complex
    c: Complex
    d: Complex
    scale: Complex = ONE

    def drive(self, state: State) -> State:
        """The state at the input, from the state at the output."""
        voltage = self.a * state.voltage + self.b * state.current
        current = self.c * state.voltage + self.d * state.current
        if self.scale == ONE:
            return State(voltage, current, state.through)
        # Several blocking elements in a row would underflow; a common factor changes no response.
        size = abs(voltage.re) + abs(voltage.im) + abs(current.re) + abs(current.im)
        factor = frozen(1.0 / nonzero(size))
        return State(voltage * factor, current * factor, state.through * self.scale * factor)

    @property
    def lossless(self) -> bool:
        """Whether the matrix is [[real, imaginary], [imaginary, real]] for all values.

        Its determinant must be 1 as well, which this takes from reciprocity.
        """
        a, b, c, d, scale = self
        if scale.im == 0:
            return a.im == b.re == c.re == d.im == 0
        return scale.re == a.re == b.im == c.im == d.re == 0

    def parts(self) -> list[Real]:
        """The ten real numbers of the matrix and its scale."""
        return [part for entry in self for part in (entry.re, entry.im)]


class Immittance(NamedTuple):
    """A one-port as a voltage and a current in proportion, so that either may be zero."""

    voltage: Complex
    current: Complex

    def in_series(self) -> Chain:
        current = _off_zero(self.current)
        return Chain(current, self.voltage, ZERO, current, current)

    def in_shunt(self) -> Chain:
        voltage = _off_zero(self.voltage)
        return Chain(voltage, ZERO, self.current, voltage, voltage)


def _off_zero(z: Complex) -> Complex:
    """Two exact opens in series would give 0/0. A lossless part stays lossless."""
    return Complex(0.0, nonzero(z.im)) if z.re == 0 else Complex(nonzero(z.re), z.im)
