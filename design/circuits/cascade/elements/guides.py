"""Waveguide, coaxial line and microstrip, described by their dimensions."""

from __future__ import annotations

import math

from design.circuits.cascade.chain import ChainMatrix, ImpedanceFraction
from design.circuits.cascade.elements.lines import (
    LOSS,
    PERMITTIVITY,
    SPEED_OF_LIGHT,
    electrical_length_radians,
    uniform_line_chain_matrix,
)
from design.circuits.cascade.elements.registry import (
    ElementFieldDefinition,
    Excitation,
    Fields,
    element,
)
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.functions import (
    cos,
    exp,
    log,
    maximum,
    replace_zero_by_tiny,
    sin,
    sqrt,
    value_if_positive_else_zero,
)
from design.symbolic.graph import Real

_ETA = 376.730313412  # the impedance of free space
_LEAST_STEP = 1e-9  # of the gap. With no step at all, the formula would be zero times infinity
_LENGTH = ElementFieldDefinition("length", "m")


def _omega_mu_and_beta_squared(fields: Fields, excitation: Excitation) -> tuple[Real, Real]:
    """Return ωμ and β², where β is the phase constant of the guide's TE10 mode."""
    k = excitation.omega / SPEED_OF_LIGHT
    cutoff = math.pi / fields["a"]
    return replace_zero_by_tiny(k * _ETA), k * k * fields["permittivity"] - cutoff * cutoff


@element(ElementFieldDefinition("a", "m"), ElementFieldDefinition("b", "m"), _LENGTH, PERMITTIVITY)
def waveguide(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A rectangular guide in its TE10 mode, above or below cutoff.

    Its impedance is that of the power-voltage definition, 2 (b / a) ωμ / β.
    """
    omega_mu, squared = _omega_mu_and_beta_squared(fields, excitation)
    beta = sqrt(replace_zero_by_tiny(abs(squared)))
    passes = value_if_positive_else_zero(squared, 1.0)
    angle = beta * fields["length"]
    decay = exp(value_if_positive_else_zero(1.0 - passes, angle))
    even = value_if_positive_else_zero(passes, cos(angle)) + value_if_positive_else_zero(
        1.0 - passes, 0.5 * (decay + 1.0 / decay)
    )
    odd = (
        value_if_positive_else_zero(passes, sin(angle))
        + value_if_positive_else_zero(1.0 - passes, 0.5 * (decay - 1.0 / decay))
    ) / beta
    reactance = 2.0 * fields["b"] / fields["a"] * omega_mu
    b, c = Complex(0.0, odd * reactance), Complex(0.0, odd * squared / reactance)
    return ChainMatrix(Complex(even), b, c, Complex(even))


def _fringing_capacitance(first_gap: Real, second_gap: Real) -> Real:
    """Return the fringing capacitance at a step in the gap between two parallel plates.

    `first_gap` and `second_gap` are the gaps on the two sides of the step. The result is in units
    of ε / π.
    """
    larger = maximum(first_gap, second_gap)
    step = maximum(abs(first_gap - second_gap) / larger, _LEAST_STEP)
    ratio = 1.0 - step
    return (ratio + 1.0 / ratio) * log((1.0 + ratio) / step) - 2.0 * log(
        4.0 * ratio / (step * (1.0 + ratio))
    )


@element(
    ElementFieldDefinition("a", "m"),
    ElementFieldDefinition("b1", "m"),
    ElementFieldDefinition("b2", "m"),
    PERMITTIVITY,
)
def waveguide_step(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A symmetrical change of a waveguide's height, to first order in b / λg."""
    omega_mu, squared = _omega_mu_and_beta_squared(fields, excitation)
    fringe = _fringing_capacitance(fields["b1"], fields["b2"])
    return ChainMatrix(
        ONE, ZERO, Complex(0.0, fields["a"] * squared * fringe / (4 * math.pi * omega_mu)), ONE
    )


@element(
    ElementFieldDefinition("inner", "m"),
    ElementFieldDefinition("outer", "m"),
    _LENGTH,
    PERMITTIVITY,
    LOSS,
)
def coax(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A coaxial line, given by the sizes of its conductors."""
    logarithm = log(fields["outer"] / fields["inner"])
    # The root leaves no number if the conductors overlap.
    z0 = _ETA / (2 * math.pi) * sqrt(logarithm) * sqrt(logarithm / fields["permittivity"])
    return uniform_line_chain_matrix(
        z0, electrical_length_radians(fields, excitation), fields["loss"]
    )


@element(
    ElementFieldDefinition("inner1", "m"),
    ElementFieldDefinition("inner2", "m"),
    ElementFieldDefinition("outer", "m"),
    PERMITTIVITY,
)
def coax_step(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A step in the diameter of a coaxial line's inner conductor, as a shunt capacitance.

    The capacitance is approximated by that of a step between two parallel plates. The plates are as
    wide as the outer conductor's circumference.
    """
    outer = fields["outer"]
    fringe = _fringing_capacitance(outer - fields["inner1"], outer - fields["inner2"])
    capacitance = outer * fringe * fields["permittivity"] / (_ETA * SPEED_OF_LIGHT)
    return ChainMatrix(ONE, ZERO, Complex(0.0, excitation.omega * capacitance), ONE)


_MICROSTRIP_FIELDS = (
    ElementFieldDefinition("width", "m"),
    ElementFieldDefinition("height", "m"),
    _LENGTH,
    ElementFieldDefinition("permittivity", ""),
    LOSS,
)


def _microstrip_chain_matrix(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """Return a thin microstrip's chain matrix, by Hammerstad and Jensen's static formulas."""
    u = fields["width"] / fields["height"]
    relative = fields["permittivity"]
    shape = 6.0 + (2 * math.pi - 6) * exp(-exp(0.7528 * log(30.666 / u)))
    in_air = _ETA / (2 * math.pi) * log(shape / u + sqrt(1.0 + 4.0 / (u * u)))
    fourth = u * u * u * u
    a = 1.0 + log((fourth + u * u / 52**2) / (fourth + 0.432)) / 49
    a = a + log(1.0 + u * u * u / 18.1**3) / 18.7
    b = 0.564 * exp(0.053 * log((relative - 0.9) / (relative + 3.0)))
    effective = 0.5 * (relative + 1.0 + (relative - 1.0) * exp(-a * b * log(1.0 + 10.0 / u)))
    angle = electrical_length_radians({**fields, "permittivity": effective}, excitation)
    return uniform_line_chain_matrix(in_air / sqrt(effective), angle, fields["loss"])


@element(*_MICROSTRIP_FIELDS)
def microstrip(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A microstrip line, given by its width and its substrate."""
    return _microstrip_chain_matrix(fields, excitation)


@element(*_MICROSTRIP_FIELDS, connects=True)
def microstrip_open_stub(fields: Fields, excitation: Excitation) -> ImpedanceFraction:
    """A microstrip line whose far end is open."""
    chain = _microstrip_chain_matrix(fields, excitation)
    return ImpedanceFraction(chain.a, chain.c)
