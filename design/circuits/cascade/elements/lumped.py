"""Lumped parts, tuned circuits and ideal two-ports."""

from __future__ import annotations

import math

from design.circuits.cascade.chain import ChainMatrix, Immittance
from design.circuits.cascade.elements.registry import ElementField, Excitation, Fields, element
from design.symbolic.complexes import ONE, ZERO, Complex

_Q = ElementField("q", "", default=math.inf)


@element(ElementField("value", "ohm"), connects=True)
def resistor(fields: Fields, excitation: Excitation) -> Immittance:
    return Immittance(Complex(fields["value"]), ONE)


@element(ElementField("value", "H"), _Q, connects=True)
def inductor(fields: Fields, excitation: Excitation) -> Immittance:
    return Immittance(Complex(1.0 / fields["q"], 1.0) * (excitation.omega * fields["value"]), ONE)


@element(ElementField("value", "F"), _Q, connects=True)
def capacitor(fields: Fields, excitation: Excitation) -> Immittance:
    return Immittance(ONE, Complex(1.0 / fields["q"], 1.0) * (excitation.omega * fields["value"]))


def _resonator_fraction(fields: Fields, excitation: Excitation) -> tuple[Complex, Complex]:
    """Return the numerator and the denominator of a tuned circuit's impedance or admittance.

    The fraction is slope / 2 * (1/q + j(u - 1/u)), where u is the frequency divided by the resonant
    frequency.
    """
    u = excitation.frequency / fields["frequency"]
    return Complex(u / fields["q"], (u - 1.0) * (u + 1.0)) * (0.5 * fields["slope"]), Complex(u)


@element(
    ElementField("frequency", "Hz"),
    ElementField("q", ""),
    ElementField("slope", "ohm"),
    connects=True,
)
def resonator(fields: Fields, excitation: Excitation) -> Immittance:
    """A series tuned circuit, given by the slope of its reactance at resonance."""
    voltage, current = _resonator_fraction(fields, excitation)
    return Immittance(voltage, current)


@element(
    ElementField("frequency", "Hz"),
    ElementField("q", ""),
    ElementField("slope", "S"),
    connects=True,
)
def antiresonator(fields: Fields, excitation: Excitation) -> Immittance:
    """A parallel tuned circuit, given by the slope of its susceptance at resonance."""
    current, voltage = _resonator_fraction(fields, excitation)
    return Immittance(voltage, current)


@element(ElementField("ratio", ""))
def transformer(fields: Fields, excitation: Excitation) -> ChainMatrix:
    return ChainMatrix(Complex(fields["ratio"]), ZERO, ZERO, Complex(1.0 / fields["ratio"]))


@element(ElementField("z0", "ohm"))
def gyrator(fields: Fields, excitation: Excitation) -> ChainMatrix:
    return ChainMatrix(ZERO, Complex(fields["z0"]), Complex(1.0 / fields["z0"]), ZERO)


@element(ElementField("z0", "ohm"))
def inverter(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """An ideal impedance inverter, which acts as a quarter-wave line at every frequency."""
    return ChainMatrix(ZERO, Complex(0.0, fields["z0"]), Complex(0.0, 1.0 / fields["z0"]), ZERO)
