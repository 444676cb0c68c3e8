"""Lumped parts, tuned circuits and ideal two-ports."""

from __future__ import annotations

import math

from design.circuits.cascade.chain import ChainMatrix, ImpedanceFraction
from design.circuits.cascade.elements.registry import (
    ElementFieldDefinition,
    Excitation,
    Fields,
    element,
)
from design.symbolic.complexes import ONE, ZERO, Complex

_Q = ElementFieldDefinition("q", "", default=math.inf)


@element(ElementFieldDefinition("value", "ohm"), connects=True)
def resistor(fields: Fields, excitation: Excitation) -> ImpedanceFraction:
    return ImpedanceFraction(Complex(fields["value"]), ONE)


@element(ElementFieldDefinition("value", "H"), _Q, connects=True)
def inductor(fields: Fields, excitation: Excitation) -> ImpedanceFraction:
    return ImpedanceFraction(
        Complex(1.0 / fields["q"], 1.0) * (excitation.omega * fields["value"]), ONE
    )


@element(ElementFieldDefinition("value", "F"), _Q, connects=True)
def capacitor(fields: Fields, excitation: Excitation) -> ImpedanceFraction:
    return ImpedanceFraction(
        ONE, Complex(1.0 / fields["q"], 1.0) * (excitation.omega * fields["value"])
    )


def _resonator_immittance_as_ratio(
    fields: Fields, excitation: Excitation
) -> tuple[Complex, Complex]:
    """Return the numerator and the denominator of a tuned circuit's impedance or admittance.

    The fraction is slope / 2 * (1/q + j(u - 1/u)), where u is the frequency divided by the resonant
    frequency.
    """
    u = excitation.frequency / fields["frequency"]
    return Complex(u / fields["q"], (u - 1.0) * (u + 1.0)) * (0.5 * fields["slope"]), Complex(u)


@element(
    ElementFieldDefinition("frequency", "Hz"),
    ElementFieldDefinition("q", ""),
    ElementFieldDefinition("slope", "ohm"),
    connects=True,
)
def resonator(fields: Fields, excitation: Excitation) -> ImpedanceFraction:
    """A series tuned circuit, given by the slope of its reactance at resonance."""
    voltage, current = _resonator_immittance_as_ratio(fields, excitation)
    return ImpedanceFraction(voltage, current)


@element(
    ElementFieldDefinition("frequency", "Hz"),
    ElementFieldDefinition("q", ""),
    ElementFieldDefinition("slope", "S"),
    connects=True,
)
def antiresonator(fields: Fields, excitation: Excitation) -> ImpedanceFraction:
    """A parallel tuned circuit, given by the slope of its susceptance at resonance."""
    current, voltage = _resonator_immittance_as_ratio(fields, excitation)
    return ImpedanceFraction(voltage, current)


@element(ElementFieldDefinition("ratio", ""))
def transformer(fields: Fields, excitation: Excitation) -> ChainMatrix:
    return ChainMatrix(Complex(fields["ratio"]), ZERO, ZERO, Complex(1.0 / fields["ratio"]))


@element(ElementFieldDefinition("z0", "ohm"))
def gyrator(fields: Fields, excitation: Excitation) -> ChainMatrix:
    return ChainMatrix(ZERO, Complex(fields["z0"]), Complex(1.0 / fields["z0"]), ZERO)


@element(ElementFieldDefinition("z0", "ohm"))
def inverter(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """An ideal impedance inverter, which acts as a quarter-wave line at every frequency."""
    return ChainMatrix(ZERO, Complex(0.0, fields["z0"]), Complex(0.0, 1.0 / fields["z0"]), ZERO)
