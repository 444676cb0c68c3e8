"""Group-delay equalisers, as in the network package of Bandler and others (1972)."""

from __future__ import annotations

import math

from design.circuits.cascade.chain import ChainMatrix
from design.circuits.cascade.elements.registry import (
    ElementFieldDefinition,
    Excitation,
    Fields,
    element,
)
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.functions import cos, sin, sqrt
from design.symbolic.graph import Real

CUTOFF = ElementFieldDefinition("cutoff", "Hz", False, 0.0)
_SECTION = (
    ElementFieldDefinition("sigma", ""),
    ElementFieldDefinition("frequency", "Hz"),
    CUTOFF,
    ElementFieldDefinition("z0", "ohm"),
)


def guide_wavelength_ratio(frequency: Real, centre: Real, cutoff: Real) -> Real:
    """Return a waveguide's wavelength at the frequency `centre` over that at `frequency`.

    `cutoff` is the waveguide's cutoff frequency.
    """
    if cutoff == 0:
        return frequency / centre
    return sqrt((frequency * frequency - cutoff * cutoff) / (centre * centre - cutoff * cutoff))


def _cos_sin_of_electrical_length(fields: Fields, excitation: Excitation) -> tuple[Real, Real]:
    """Return the cosine and sine of the electrical length of an all-pass section's lines.

    The lines are a quarter wave long at the section's centre frequency.
    """
    angle = (
        math.pi
        / 2
        * guide_wavelength_ratio(excitation.frequency, fields["frequency"], fields["cutoff"])
    )
    return cos(angle), sin(angle)


def _all_pass_chain_matrix(half_phase_phasor: Complex, z0: Real) -> ChainMatrix:
    """Return the chain matrix of an all-pass section that is matched to the impedance `z0`.

    The section's phase lag is twice the angle of the complex number `half_phase_phasor`.
    """
    turn = half_phase_phasor * half_phase_phasor
    diagonal = Complex(turn.re)
    b, c = Complex(0.0, turn.im * z0), Complex(0.0, turn.im / z0)
    return ChainMatrix(diagonal, b, c, diagonal, Complex(half_phase_phasor.abs2()))


@element(*_SECTION)
def c_section(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A C-section: a first-order all-pass network of lines, with a real zero at `sigma`."""
    c, s = _cos_sin_of_electrical_length(fields, excitation)
    return _all_pass_chain_matrix(Complex(fields["sigma"] * c, s), fields["z0"])


@element(*_SECTION, ElementFieldDefinition("omega", ""))
def d_section(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A D-section: a second-order all-pass network of lines, with zeros at sigma ± j omega."""
    c, s = _cos_sin_of_electrical_length(fields, excitation)
    sigma = fields["sigma"]
    omega = fields["omega"]
    half = Complex(sigma * c, s - omega * c) * Complex(sigma * c, s + omega * c)
    return _all_pass_chain_matrix(half, fields["z0"])


@element(ElementFieldDefinition("value", "s", positive=False))
def delay_level(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """An ideal two-port that subtracts a constant from the group delay, and has no loss."""
    angle = excitation.omega * fields["value"]
    return ChainMatrix(ONE, ZERO, ZERO, ONE, Complex(cos(angle), sin(angle)))
