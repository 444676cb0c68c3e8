"""Chain (ABCD) matrices of two-ports, in a form that stays finite at poles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.functions import replace_zero_by_tiny, stop_gradient
from design.symbolic.graph import Node, Real


class ChainMatrix(NamedTuple):
    """The chain (ABCD) matrix of a two-port, stored as [[a, b], [c, d]] / scale.

    Where the two-port transmits nothing, `scale` is zero and the four entries stay finite.
    """

    a: Complex
    b: Complex
    c: Complex
    d: Complex
    scale: Complex = ONE

    def followed_by(self, other: ChainMatrix) -> ChainMatrix:
        """Return the chain matrix of this two-port followed by `other`."""
        return ChainMatrix(
            self.a * other.a + self.b * other.c,
            self.a * other.b + self.b * other.d,
            self.c * other.a + self.d * other.c,
            self.c * other.b + self.d * other.d,
            self.scale * other.scale,
        )

    def rescaled_to_avoid_underflow(self) -> ChainMatrix:
        """Return the same two-port with entries near 1, so that products do not underflow."""
        factor = stop_gradient(
            1.0
            / replace_zero_by_tiny(sum(abs(part) for part in self.real_and_imaginary_parts()[:8]))
        )
        return ChainMatrix(*(entry * factor for entry in self))

    @property
    def is_lossless(self) -> bool:
        """Whether the matrix has the form of a lossless two-port's, whatever the parameters are.

        That form is [[real, imaginary], [imaginary, real]]. The determinant must be 1 as well,
        which is assumed, since the elements are reciprocal.
        """
        a, b, c, d, scale = self
        if scale.im == 0:
            return a.im == b.re == c.re == d.im == 0
        return scale.re == a.re == b.im == c.im == d.re == 0

    def real_and_imaginary_parts(self) -> list[Real]:
        """Return ten real formulas: the real and imaginary parts of a, b, c, d and scale."""
        return [part for entry in self for part in (entry.re, entry.im)]


def multiply_chain_matrices(chains: Sequence[ChainMatrix]) -> ChainMatrix:
    """Return the chain matrix of the two-ports `chains`, connected one after another.

    They are multiplied starting at the load's end, so a caller who needs only one column of the
    result does not pay for the other.
    """
    total = chains[-1]
    for chain in reversed(chains[:-1]):
        total = chain.followed_by(total)
        if isinstance(chain.scale.re, Node) or isinstance(chain.scale.im, Node):
            total = total.rescaled_to_avoid_underflow()
    return total


class ImpedanceFraction(NamedTuple):
    """The impedance of a one-port, stored as the fraction `voltage` / `current`.

    A short circuit has a voltage of 0 and an open circuit a current of 0, so both stay finite.
    """

    voltage: Complex
    current: Complex

    def series_chain_matrix(self) -> ChainMatrix:
        """Return the chain matrix of the one-port connected in series."""
        current = _nudge_off_zero(self.current)
        return ChainMatrix(current, self.voltage, ZERO, current, current)

    def shunt_chain_matrix(self) -> ChainMatrix:
        """Return the chain matrix of the one-port connected in shunt."""
        voltage = _nudge_off_zero(self.voltage)
        return ChainMatrix(voltage, ZERO, self.current, voltage, voltage)


def _nudge_off_zero(z: Complex) -> Complex:
    """Return `z`, with an exact zero replaced by a tiny number that adds no loss.

    Without this, two exact open circuits in series would give 0/0.
    """
    return (
        Complex(0.0, replace_zero_by_tiny(z.im))
        if z.re == 0
        else Complex(replace_zero_by_tiny(z.re), z.im)
    )
