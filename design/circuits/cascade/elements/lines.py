"""Transmission lines, described by their electrical properties."""

from __future__ import annotations

import math

from design.circuits.cascade.chain import ChainMatrix, ImpedanceFraction
from design.circuits.cascade.elements.registry import (
    ElementFieldDefinition,
    Excitation,
    Fields,
    element,
)
from design.symbolic.complexes import Complex
from design.symbolic.functions import cos, exp, maximum, replace_zero_by_tiny, sin, sqrt
from design.symbolic.graph import Real

SPEED_OF_LIGHT = 299_792_458.0
PERMITTIVITY = ElementFieldDefinition("permittivity", "", default=1.0)
LOSS = ElementFieldDefinition("loss", "dB", positive=False, default=0.0)
# An RC line's formula is 0/0 at 0 Hz. This floor on ωRC / 2 changes it by no more than rounding.
_LEAST_RC_ANGLE = 1e-16
_LENGTHS = (
    ElementFieldDefinition("quarter_waves", ""),
    ElementFieldDefinition("degrees", "deg"),
    ElementFieldDefinition("length", "m"),
)
_LINE_FIELDS = (ElementFieldDefinition("z0", "ohm"), *_LENGTHS, PERMITTIVITY, LOSS)
_ONE_LENGTH = tuple(field.name for field in _LENGTHS)


def electrical_length_radians(fields: Fields, excitation: Excitation) -> Real:
    """Return the line's electrical length in radians."""
    if "length" in fields:
        return fields["length"] * sqrt(fields["permittivity"]) * (excitation.omega / SPEED_OF_LIGHT)
    if "degrees" in fields:
        return fields["degrees"] * (excitation.frequency * (math.pi / 180 / excitation.f0))
    return fields["quarter_waves"] * (excitation.frequency * (math.pi / 2 / excitation.f0))


def _cosh_sinh(nepers: Real, angle: Real) -> tuple[Complex, Complex]:
    """Return the hyperbolic cosine and sine of nepers + j angle."""
    up, down = exp(nepers), exp(-nepers)
    even, odd = 0.5 * (up + down), 0.5 * (up - down)
    cosh = Complex(even * cos(angle), odd * sin(angle))
    sinh = Complex(odd * cos(angle), even * sin(angle))
    return cosh, sinh


def uniform_line_chain_matrix(z0: Real, angle: Real, loss_db: Real) -> ChainMatrix:
    """Return the chain matrix of a line with this impedance, length in radians, and loss."""
    cosh, sinh = _cosh_sinh(loss_db * (math.log(10) / 20), angle)
    return ChainMatrix(cosh, sinh * z0, sinh / z0, cosh)


@element(*_LINE_FIELDS, one_of=_ONE_LENGTH)
def line(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A transmission line."""
    return uniform_line_chain_matrix(
        fields["z0"], electrical_length_radians(fields, excitation), fields["loss"]
    )


@element(*_LINE_FIELDS, connects=True, one_of=_ONE_LENGTH)
def short_stub(fields: Fields, excitation: Excitation) -> ImpedanceFraction:
    """A transmission line whose far end is shorted."""
    chain = uniform_line_chain_matrix(
        fields["z0"], electrical_length_radians(fields, excitation), fields["loss"]
    )
    return ImpedanceFraction(chain.b, chain.d)


@element(*_LINE_FIELDS, connects=True, one_of=_ONE_LENGTH)
def open_stub(fields: Fields, excitation: Excitation) -> ImpedanceFraction:
    """A transmission line whose far end is open."""
    chain = uniform_line_chain_matrix(
        fields["z0"], electrical_length_radians(fields, excitation), fields["loss"]
    )
    return ImpedanceFraction(chain.a, chain.c)


@element(
    ElementFieldDefinition("z_even", "ohm"),
    ElementFieldDefinition("z_odd", "ohm"),
    *_LENGTHS,
    PERMITTIVITY,
    one_of=_ONE_LENGTH,
)
def coupled_lines(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """Two coupled lines, driven at opposite ends and otherwise open, as in edge-coupled filters."""
    angle = electrical_length_radians(fields, excitation)
    across = fields["z_even"] - fields["z_odd"]
    s = sin(angle)
    along = (fields["z_even"] + fields["z_odd"]) * cos(angle)
    diagonal = Complex(2.0 * along * s)
    b = Complex(0.0, across * across - along * along)
    scale = Complex(replace_zero_by_tiny(2.0 * across * s))
    return ChainMatrix(diagonal, b, Complex(0.0, 4.0 * s * s), diagonal, scale)


@element(ElementFieldDefinition("resistance", "ohm"), ElementFieldDefinition("capacitance", "F"))
def rc_line(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A distributed RC line, given by its total resistance and capacitance."""
    resistance = fields["resistance"]
    part = sqrt(
        maximum(0.5 * excitation.omega * resistance * fields["capacitance"], _LEAST_RC_ANGLE)
    )
    cosh, sinh = _cosh_sinh(part, part)
    theta = Complex(part, part)
    return ChainMatrix(cosh, sinh / theta * resistance, sinh * theta / resistance, cosh)
