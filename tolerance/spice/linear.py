"""The model of a linear netlist, solved by MNA. Each response names its output and its input."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from design.arrays import Bools, Floats
from design.circuits.mna.equations import Pair, Part
from design.circuits.mna.levels import LevelCircuit, LevelProbe
from design.circuits.mna.loop_gain import LoopCircuit
from design.circuits.mna.model import MnaCircuit
from design.circuits.mna.noise import NoisyCircuit
from design.circuits.mna.operating_point import BiasedCircuit
from design.model import (
    Derivatives,
    Model,
    ModelError,
    ModelUsage,
    OutcomeBounds,
    PoleEvidence,
    Response,
    Values,
    VertexOracle,
)
from design.poles import Stability
from design.responses import NamedSource
from design.symbolic.systems import Contour, LinearSystem
from tolerance.spice.bench import Bench
from tolerance.spice.corners.netlist import spec_netlist
from tolerance.spice.parts.passives import Resistor

# A view of its own evaluates one level a little faster, but takes as long to set up as all do.
_MOST_VIEWS_AT_DC = 8


@dataclass(frozen=True)
class LinearNetlist(Model):
    """A linear netlist as a model that the built-in MNA solver evaluates.

    Each response is evaluated on a copy of `circuit` with that response's input and output.
    """

    circuit: MnaCircuit
    bench: Bench
    parameters: tuple[str, ...]
    biased: bool  # the sources' DC values have been read

    @property
    def responses(self) -> tuple[Response, ...]:
        return self.bench.names.responses

    @property
    def stability(self) -> Stability:
        return self.circuit.stability

    def resolve(self, name: str, output: str | int | None, driven: str | int | None) -> Response:
        return self.bench.names.resolve(name, output, driven)

    def resolve_source(self, name: str | int) -> NamedSource:
        return self.bench.source(name)

    def resolve_loop(self, name: str, loop: str) -> Response:
        return self.bench.resolve_loop(name, loop)

    def prepare_for(self, usage: ModelUsage) -> LinearNetlist:
        model = replace(self, circuit=self.circuit.prepare_for(usage))
        for response in (r for r in usage.responses if r.type.is_level):
            try:
                value = model.evaluate(response, usage.start[None], np.zeros(1)).value
            except ValueError:  # no pivot is left
                value = np.array(np.nan)
            if not np.isfinite(value).all():
                raise ValueError(
                    "the circuit has no DC solution; look for a loop of voltage sources and "
                    "inductors, or an integrator without a resistor across its capacitor"
                )
        return model

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        if not self._uses_shared_dc_circuit(response):
            return self._circuit_for(response).evaluate(response, points, frequencies, derivatives)
        count = frequencies.shape[-1]
        by_frequency = None if derivatives == "none" else np.zeros((len(points), count))
        if derivatives != "all":
            value = self._shared_dc_circuit.level(self._probe(response), points)
            return Values(value[:, None].repeat(count, 1), by_frequency)
        value, gradient = self.evaluate_each([response] * len(points), points)
        return Values(
            value[:, None].repeat(count, 1), by_frequency, gradient[:, None].repeat(count, 1)
        )

    def evaluate_each(self, levels: Sequence[Response], points: Floats) -> tuple[Floats, Floats]:
        return self._shared_dc_circuit.levels(list(map(self._probe, levels)), points)

    def cost(self, response: Response) -> float:
        return (
            self._shared_dc_circuit
            if self._uses_shared_dc_circuit(response)
            else self._circuit_for(response)
        ).cost(response)

    def with_poles(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleEvidence | None]:
        return self._circuit_for(response).with_poles(response, points, frequencies)

    def scattering(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        return self.circuit.scattering(point, frequencies)

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> VertexOracle | None:
        return self._circuit_for(response).vertex_oracle(response, sign, varied, sure)

    def enclosure(self, response: Response, extent: OutcomeBounds) -> LinearSystem:
        return self._circuit_for(response).enclosure(response, extent)

    def pole_contours(self, extent: OutcomeBounds) -> list[Contour]:
        return self.circuit.pole_contours(extent)

    def netlist(
        self, point: Floats, measurement: Any, band: tuple[float, float], at: float | None
    ) -> str:
        values = dict(zip(self.parameters, point.tolist(), strict=True))
        return spec_netlist(self.bench, values, measurement, band, at)

    def _uses_shared_dc_circuit(self, response: Response) -> bool:
        """Say whether a DC response is solved on the one circuit that all DC responses share.

        That circuit is used when there are too many DC responses to set up a circuit for each.
        """
        return self._has_many_dc_responses and response.type.is_level and bool(response.of)

    @cached_property
    def _has_many_dc_responses(self) -> bool:
        responses = self.circuit.usage.responses
        return sum(response.type.is_level for response in responses) > _MOST_VIEWS_AT_DC

    @cached_property
    def _shared_dc_circuit(self) -> LevelCircuit:
        return LevelCircuit(self.circuit.parts, self.circuit.ports, usage=self.circuit.usage)

    @cached_property
    def _probes(self) -> dict[Response, LevelProbe]:
        return {}

    def _probe(self, level: Response) -> LevelProbe:
        """Return the nodes and currents that give `level`, a DC voltage, current or power."""
        if level not in self._probes:
            ends, metered = self._measured_nodes_and_parts(level)
            terms = self._shared_dc_circuit.current_terms(ends[0], metered) if metered else None
            self._probes[level] = LevelProbe(ends if level.type.reads_voltage else None, terms)
        return self._probes[level]

    def _circuit_for(self, response: Response) -> MnaCircuit:
        """Return the cached MNA circuit that has the input and the output of `response`."""
        if response not in self._circuits_by_response:
            build = self._dc_circuit_for if response.type.is_level else self._ac_circuit_for
            if response.analysis == "noise":
                build = self._noise_circuit_for
            self._circuits_by_response[response] = build(response)
        return self._circuits_by_response[response]

    @cached_property
    def _circuits_by_response(self) -> dict[Response, MnaCircuit]:
        return {}

    def _ac_circuit_for(self, response: Response) -> MnaCircuit:
        circuit = self.circuit
        if response.loop:
            return LoopCircuit.of(circuit, response.loop)
        if response.type.is_impedance:
            parts = self.bench.with_input_of(response).parts
            loads = (
                Resistor(f"port {number}", nodes, (z0,), word=parts[0].word)
                for number, (nodes, z0) in enumerate(circuit.ports)
            )
            return MnaCircuit(
                (*parts, *loads), (), self.bench.output_nodes_and_scale(response)[0], circuit.usage
            )
        if self.circuit.ports or not (response.of or response.input):
            self.bench.output_nodes_and_scale(response)  # finds that there is no output
            return self.circuit
        parts, output = (
            self.bench.with_input_of(response).parts,
            self.bench.output_nodes_and_scale(response)[0],
        )
        return replace(self.circuit, parts=parts, output=output)

    def _noise_circuit_for(self, response: Response) -> MnaCircuit:
        resistors = [part for part in self.circuit.parts if isinstance(part, Resistor)]
        if not response.of or not all(part.noise for part in resistors):
            raise ModelError("noise is given only where a specification names it")
        sources = [
            (part.ends, part.noise.power(part.values[0]))
            for part in resistors
            if part.noise and part.noise.is_on
        ]
        return NoisyCircuit.of(self.circuit, self.bench.names.ends(response.of), sources)

    def _dc_circuit_for(self, response: Response) -> MnaCircuit:
        return BiasedCircuit.of(self.circuit, *self._measured_nodes_and_parts(response))

    def _measured_nodes_and_parts(self, response: Response) -> tuple[Pair, list[str]]:
        """Return a DC response's two nodes, and the names of the parts whose current it reads."""
        if not (self.biased and response.of):
            raise ModelError(f"a {response.name} is given only where a specification names it")
        if not response.type.reads_current:
            return self.bench.names.ends(response.of), []
        # A part's parasitics come before it, and the first of them ends where the whole part does.
        family = self._parts_with_parasitics[response.of]
        return (family[-1].nodes[0], family[0].nodes[1]), [part.name for part in family]

    @cached_property
    def _parts_with_parasitics(self) -> dict[str, list[Part]]:
        """A dict from each part's name to a list of its parasitic elements and then the part."""
        families = defaultdict(list)
        for part in self.circuit.parts:
            families[part.name.partition(" ")[0]].append(part)
        return families
