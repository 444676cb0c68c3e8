"""Coupled-cavity channel filters along a short-circuited waveguide manifold.

Everything is normalised to the guide's impedance. From the short circuit to the matched common
port, each channel has a spacing and then a junction (Bandler, Kellermann and Madsen, 1985).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from design.circuits.cascade.chain import ChainMatrix
from design.circuits.cascade.elements import Excitation
from design.circuits.cascade.elements.allpass import guide_wavelength_ratio
from design.circuits.cascade.elements.cavities import cavity_filter_chain_matrix
from design.circuits.cascade.elements.lines import SPEED_OF_LIGHT, uniform_line_chain_matrix
from design.circuits.formula_model import SymbolicCircuitModel
from design.model import Response
from design.poles import PolesBySubcircuit
from design.responses import RATIOS, PowerWaves, response_formula_from_waves
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.expressions import Value, expression_to_graph_node
from design.symbolic.graph import Real


@dataclass(frozen=True)
class WaveguideMultiplexer(SymbolicCircuitModel):
    """Channel filters that share one waveguide manifold and its common port."""

    channels: tuple[Mapping[str, Value], ...]  # a cavity filter's fields, and `spacing`
    width: Value  # of the guide
    series: bool  # whether the junctions are in series with the manifold, or else in shunt
    susceptance: Value  # of each junction
    reactance: Value  # of each junction

    @property
    def responses(self) -> tuple[Response, ...]:
        channels = range(1, len(self.channels) + 1)
        return tuple(
            ratio._replace(channel=channel)
            for ratio in RATIOS
            for channel in ([0] if ratio.type.is_reflection else channels)
        )

    @property
    def stability(self) -> PolesBySubcircuit:
        return PolesBySubcircuit(passive=True)

    def response_formula(self, response: Response) -> Real:
        voltage, current, outputs = self._port_voltage_current_and_outputs
        output = outputs[response.channel - 1] * 2.0
        power = 4.0 * (voltage * current.conjugate()).re
        waves = PowerWaves(
            voltage + current, voltage - current, output, power, self.graph.frequency
        )
        return response_formula_from_waves(response, waves)

    def denominator_formula(self) -> Complex:
        voltage, current, _ = self._port_voltage_current_and_outputs
        return voltage + current

    def s_parameter_formulas(self) -> tuple[list[list[Complex]], float]:
        """Return the common port's 1 by 1 scattering matrix, and its reference impedance, 1."""
        voltage, current, _ = self._port_voltage_current_and_outputs
        return [[(voltage - current) / (voltage + current)]], 1.0

    @cached_property
    def _port_voltage_current_and_outputs(self) -> tuple[Complex, Complex, list[Complex]]:
        """Formulas for the common port's voltage and current, and for each channel's output.

        All share one arbitrary factor, so only their ratios have a meaning.
        """
        graph = self.graph
        excitation = Excitation(self.graph.frequency, math.nan)
        cutoff = SPEED_OF_LIGHT / 2 / expression_to_graph_node(self.width, graph)
        jb, jx = (
            Complex(0.0, expression_to_graph_node(part, graph))
            for part in (self.susceptance, self.reactance)
        )
        beside, within = (jb, jx) if self.series else (jx, jb)
        voltage = ZERO
        current = ONE
        outputs = []
        factors = []
        for channel in self.channels:
            fields = {
                name: expression_to_graph_node(value, graph) for name, value in channel.items()
            }
            ratio = guide_wavelength_ratio(excitation.frequency, fields["frequency"], cutoff)
            line = uniform_line_chain_matrix(1.0, 2 * math.pi * fields["spacing"] * ratio, 0.0)
            voltage, current = (
                line.a * voltage + line.b * current,
                line.c * voltage + line.d * current,
            )
            a, b, c, d, scale = cavity_filter_chain_matrix(
                {**fields, "cutoff": cutoff, "z0": 1.0}, excitation
            )
            below, _, above, _, scale = ChainMatrix(
                a + b, ZERO, c + d, ZERO, scale
            ).rescaled_to_avoid_underflow()

            # The loaded filter's admittance is above / below. Behind its inverter, that is the
            # impedance that a series junction sees, so the two junctions are each other's duals.
            across, through = (voltage, current) if self.series else (current, voltage)
            through = through + beside * across
            outputs.append(through * scale)
            across, through = across * below + (above + within * below) * through, through * below
            through = through + beside * across
            voltage, current = (across, through) if self.series else (through, across)
            factors.append(below)
        later = ONE
        for index in reversed(range(len(outputs))):
            outputs[index] = outputs[index] * later
            later = later * factors[index]
        return voltage, current, outputs
