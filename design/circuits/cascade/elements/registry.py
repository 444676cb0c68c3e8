"""How an element of a cascade is defined.

An element is one function from its fields to its chain matrix, or to its immittance if it is a
one-port that is connected in series or in shunt. Its derivatives follow from that formula.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from design.circuits.cascade.chain import ChainMatrix, ImpedanceFraction
from design.symbolic.graph import Node, Real


class ElementFieldDefinition(NamedTuple):
    """One of the numbers that describe a type of element, such as a line's impedance."""

    name: str
    unit: str  # "", "ohm", "S", "F", "H", "m", "Hz", "s", "dB" or "deg"
    positive: bool = True
    default: float | None = None  # None: it must be given, unless it is among `one_of`


class Excitation(NamedTuple):
    """The frequency at which an element is evaluated, and the circuit's reference frequency."""

    frequency: Node
    f0: float

    @property
    def omega(self) -> Real:
        return 2 * math.pi * self.frequency


Fields = Mapping[str, Real]
Formula = Callable[[Fields, Excitation], ChainMatrix | ImpedanceFraction]


@dataclass(frozen=True)
class ElementType:
    """A type of element: the fields that it takes, and the formula of its chain matrix."""

    name: str
    fields: tuple[ElementFieldDefinition, ...]
    formula: Formula
    connects: bool = False  # a one-port: it takes connect = "series" or "shunt"
    one_of: tuple[str, ...] = ()  # exactly one of these fields is given
    couplings: bool = False  # it also takes the entries of a coupling matrix: m12, m23 ...


ELEMENTS: dict[str, ElementType] = {}


def element(
    *fields: ElementFieldDefinition,
    connects: bool = False,
    one_of: tuple[str, ...] = (),
    couplings: bool = False,
) -> Callable[[Formula], Formula]:
    """Return a decorator that registers a function as a type of two-port for cascades.

    The function gives the two-port's chain matrix or impedance from the numbers that `fields`
    declare. It is entered in `ELEMENTS` under its own name.
    """

    def register(formula: Formula) -> Formula:
        name = formula.__name__
        ELEMENTS[name] = ElementType(name, fields, formula, connects, one_of, couplings)
        return formula

    return register
