"""Complex formulas, as pairs of real ones."""

from __future__ import annotations

from dataclasses import dataclass

from design.symbolic.graph import Real


@dataclass(frozen=True, slots=True)
class Complex:
    """A complex formula, held as the formulas of its real and its imaginary part."""

    re: Real
    im: Real = 0.0

    def __neg__(self) -> Complex:
        return Complex(-self.re, -self.im)

    def __add__(self, other: Complex | Real) -> Complex:
        other = as_complex(other)
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex | Real) -> Complex:
        other = as_complex(other)
        return Complex(self.re - other.re, self.im - other.im)

    def __rsub__(self, other: Real) -> Complex:
        return Complex(other) - self

    def __mul__(self, other: Complex | Real) -> Complex:
        other = as_complex(other)
        return Complex(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def __truediv__(self, other: Complex | Real) -> Complex:
        other = as_complex(other)
        if other.im == 0:
            return Complex(self.re / other.re, self.im / other.re)
        if other.re == 0:
            return Complex(self.im / other.im, -self.re / other.im)
        return self * other.conjugate() / other.abs2()

    def __rtruediv__(self, other: Real) -> Complex:
        return Complex(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def conjugate(self) -> Complex:
        return Complex(self.re, -self.im)

    def abs2(self) -> Real:
        """Return the squared magnitude."""
        return self.re * self.re + self.im * self.im


def as_complex(value: Complex | Real) -> Complex:
    return value if isinstance(value, Complex) else Complex(value)


ZERO = Complex(0.0)
ONE = Complex(1.0)
J = Complex(0.0, 1.0)
