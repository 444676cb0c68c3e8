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
from design.circuits.cascade.elements.allpass import guide_ratio
from design.circuits.cascade.elements.cavities import cavities
from design.circuits.cascade.elements.lines import SPEED_OF_LIGHT, uniform_line
from design.circuits.formula_model import FormulaModel
from design.model import Response
from design.poles import Stability
from design.responses import RATIOS, Waves, formula_of
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.expressions import Value, bind
from design.symbolic.graph import Real


@dataclass(frozen=True)
class Multiplexer(FormulaModel):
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
    def stability(self) -> Stability:
        return Stability(passive=True)

    def formula(self, response: Response) -> Real:
        voltage, current, outputs = self._port_signals
        output = outputs[response.channel - 1] * 2.0
        power = 4.0 * (voltage * current.conjugate()).re
        waves = Waves(voltage + current, voltage - current, output, power, self.graph.frequency)
        return formula_of(response, waves)

    def denominator(self) -> Complex:
        voltage, current, _ = self._port_signals
        return voltage + current

    def network(self) -> tuple[list[list[Complex]], float]:
        """Return the common port's 1 by 1 scattering matrix, and its reference impedance, 1."""
        voltage, current, _ = self._port_signals
        return [[(voltage - current) / (voltage + current)]], 1.0

    @cached_property
    def _port_signals(self) -> tuple[Complex, Complex, list[Complex]]:
        """Formulas for the common port's voltage and current, and for each channel's output.

        All share one arbitrary factor, so only their ratios have a meaning.
        """
        graph = self.graph
        excitation = Excitation(self.graph.frequency, math.nan)
        cutoff = SPEED_OF_LIGHT / 2 / bind(self.width, graph)
        jb, jx = (Complex(0.0, bind(part, graph)) for part in (self.susceptance, self.reactance))
        beside, within = (jb, jx) if self.series else (jx, jb)
        voltage = ZERO
        current = ONE
        outputs = []
        factors = []
        for channel in self.channels:
            fields = {name: bind(value, graph) for name, value in channel.items()}
            ratio = guide_ratio(excitation.frequency, fields["frequency"], cutoff)
            line = uniform_line(1.0, 2 * math.pi * fields["spacing"] * ratio, 0.0)
            voltage, current = (
                line.a * voltage + line.b * current,
                line.c * voltage + line.d * current,
            )
            a, b, c, d, scale = cavities({**fields, "cutoff": cutoff, "z0": 1.0}, excitation)
            below, _, above, _, scale = ChainMatrix(a + b, ZERO, c + d, ZERO, scale).rescaled()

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
