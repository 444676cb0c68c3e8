"""The elements of a cascade.

An element is one function from its fields to its chain matrix, or to its immittance if it is a
one-port that is connected in series or in shunt. Its derivatives follow from that formula.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from design.circuits.chain import Chain, Immittance
from design.symbolic.complexes import ONE, Complex
from design.symbolic.functions import cos, sin
from design.symbolic.graph import Node, Real

SPEED_OF_LIGHT = 299_792_458.0


class Field(NamedTuple):
    """A number that describes an element."""

    name: str
    unit: str  # "", "ohm", "S", "F", "H", "m", "Hz" or "s"
    positive: bool = True
    default: float | None = None  # None: it must be given, unless it is among `one_of`


class At(NamedTuple):
    """The frequency at which an element is evaluated, and the circuit's reference frequency."""

    frequency: Node
    f0: float

    @property
    def omega(self) -> Real:
        return 2 * math.pi * self.frequency


Fields = Mapping[str, Real]
Formula = Callable[[Fields, At], Chain | Immittance]


@dataclass(frozen=True)
class ElementType:
    name: str
    fields: tuple[Field, ...]
    formula: Formula
    connects: bool = False  # a one-port: it takes connect = "series" or "shunt"
    one_of: tuple[str, ...] = ()  # exactly one of these fields is given


ELEMENTS: dict[str, ElementType] = {}


def element(
    *fields: Field, connects: bool = False, one_of: tuple[str, ...] = ()
) -> Callable[[Formula], Formula]:
    """Enter the decorated formula in `ELEMENTS` under its own name."""

    def register(formula: Formula) -> Formula:
        name = formula.__name__
        ELEMENTS[name] = ElementType(name, fields, formula, connects, one_of)
        return formula

    return register


@element(Field("value", "ohm"), connects=True)
def resistor(fields: Fields, at: At) -> Immittance:
    return Immittance(Complex(fields["value"]), ONE)


@element(Field("value", "H"), connects=True)
def inductor(fields: Fields, at: At) -> Immittance:
    return Immittance(Complex(0.0, at.omega * fields["value"]), ONE)


@element(Field("value", "F"), connects=True)
def capacitor(fields: Fields, at: At) -> Immittance:
    return Immittance(ONE, Complex(0.0, at.omega * fields["value"]))


_LENGTHS = (Field("quarter_waves", ""), Field("degrees", "deg"), Field("length", "m"))
_LINE = (Field("z0", "ohm"), *_LENGTHS)
_ONE_LENGTH = tuple(field.name for field in _LENGTHS)


def _angle(fields: Fields, at: At) -> Real:
    """The electrical length in radians."""
    if "length" in fields:
        return fields["length"] * (at.omega / SPEED_OF_LIGHT)
    if "degrees" in fields:
        return fields["degrees"] * (at.frequency * (math.pi / 180 / at.f0))
    return fields["quarter_waves"] * (at.frequency * (math.pi / 2 / at.f0))


@element(*_LINE, one_of=_ONE_LENGTH)
def line(fields: Fields, at: At) -> Chain:
    angle, z0 = _angle(fields, at), fields["z0"]
    diagonal = Complex(cos(angle))
    return Chain(diagonal, Complex(0.0, sin(angle) * z0), Complex(0.0, sin(angle) / z0), diagonal)


@element(*_LINE, connects=True, one_of=_ONE_LENGTH)
def short_stub(fields: Fields, at: At) -> Immittance:
    angle = _angle(fields, at)
    return Immittance(Complex(0.0, sin(angle) * fields["z0"]), Complex(cos(angle)))


@element(*_LINE, connects=True, one_of=_ONE_LENGTH)
def open_stub(fields: Fields, at: At) -> Immittance:
    angle = _angle(fields, at)
    return Immittance(Complex(cos(angle)), Complex(0.0, sin(angle) / fields["z0"]))


def _tuned(fields: Fields, at: At) -> tuple[Complex, Complex]:
    """slope/2 * (1/q + j(u - 1/u)) for u = f / frequency, as a numerator and a denominator."""
    u = at.frequency / fields["frequency"]
    return Complex(u / fields["q"], (u - 1.0) * (u + 1.0)) * (0.5 * fields["slope"]), Complex(u)


@element(Field("frequency", "Hz"), Field("q", ""), Field("slope", "ohm"), connects=True)
def resonator(fields: Fields, at: At) -> Immittance:
    voltage, current = _tuned(fields, at)
    return Immittance(voltage, current)


@element(Field("frequency", "Hz"), Field("q", ""), Field("slope", "S"), connects=True)
def antiresonator(fields: Fields, at: At) -> Immittance:
    current, voltage = _tuned(fields, at)
    return Immittance(voltage, current)
