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
from design.circuits.mna.levels import DcProbeCircuit, DcQuantityProbe
from design.circuits.mna.loop_gain import LoopGainCircuit
from design.circuits.mna.model import MnaCircuit
from design.circuits.mna.noise import OutputNoiseCircuit
from design.circuits.mna.operating_point import MeteredDcCircuit
from design.model import (
    Derivatives,
    Model,
    ModelError,
    ModelEvaluationRanges,
    ParameterRangesForProof,
    ResonanceIndicators,
    Response,
    ValuesAndDerivatives,
    WorstCornerSearch,
)
from design.poles import PolesBySubcircuit
from design.responses import NamedSource
from design.symbolic.systems import LinearSystem, SPlaneContour
from tolerance.spice.bench import Bench
from tolerance.spice.corners.netlist import export_netlist_for_measurement
from tolerance.spice.parts.passives import Resistor

# A view of its own evaluates one level a little faster, but takes as long to set up as all do.
_MOST_VIEWS_AT_DC = 8


@dataclass(frozen=True)
class LinearNetlistModel(Model):
    """A linear netlist as a model that the built-in MNA solver evaluates.

    Each response is evaluated on a copy of `circuit` with that response's input and output.
    """

    circuit: MnaCircuit
    bench: Bench
    parameters: tuple[str, ...]
    biased: bool  # the sources' DC values have been read

    @property
    def responses(self) -> tuple[Response, ...]:
        return self.bench.names.available_response_kinds

    @property
    def stability(self) -> PolesBySubcircuit:
        return self.circuit.stability

    def look_up_response(
        self, name: str, output: str | int | None, input_name: str | int | None
    ) -> Response:
        return self.bench.names.response_at_output_and_input(name, output, input_name)

    def look_up_netlist_source(self, name: str | int) -> NamedSource:
        return self.bench.source_name_and_unit(name)

    def look_up_loop_gain_response(self, name: str, probe_name: str) -> Response:
        return self.bench.loop_gain_response(name, probe_name)

    def prepare_for(self, evaluation_ranges: ModelEvaluationRanges) -> LinearNetlistModel:
        model = replace(self, circuit=self.circuit.prepare_for(evaluation_ranges))
        for response in (
            r for r in evaluation_ranges.responses if r.type.is_voltage_current_or_power
        ):
            try:
                value = model.evaluate(response, evaluation_ranges.start[None], np.zeros(1)).value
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
    ) -> ValuesAndDerivatives:
        if not self._uses_shared_dc_circuit(response):
            return self._cached_mna_circuit_for(response).evaluate(
                response, points, frequencies, derivatives
            )
        count = frequencies.shape[-1]
        by_frequency = None if derivatives == "none" else np.zeros((len(points), count))
        if derivatives != "all":
            value = self._shared_dc_circuit.evaluate_probe(self._dc_probe_for(response), points)
            return ValuesAndDerivatives(value[:, None].repeat(count, 1), by_frequency)
        value, gradient = self.evaluate_one_dc_response_per_point([response] * len(points), points)
        return ValuesAndDerivatives(
            value[:, None].repeat(count, 1), by_frequency, gradient[:, None].repeat(count, 1)
        )

    def evaluate_one_dc_response_per_point(
        self, dc_responses: Sequence[Response], points: Floats
    ) -> tuple[Floats, Floats]:
        return self._shared_dc_circuit.evaluate_one_probe_per_point(
            list(map(self._dc_probe_for, dc_responses)), points
        )

    def seconds_per_evaluation(self, response: Response) -> float:
        return (
            self._shared_dc_circuit
            if self._uses_shared_dc_circuit(response)
            else self._cached_mna_circuit_for(response)
        ).seconds_per_evaluation(response)

    def values_and_resonance_indicators(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        return self._cached_mna_circuit_for(response).values_and_resonance_indicators(
            response, points, frequencies
        )

    def s_parameters(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        return self.circuit.s_parameters(point, frequencies)

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> WorstCornerSearch | None:
        return self._cached_mna_circuit_for(response).make_worst_corner_searcher(
            response, sign, toleranced_mask, must_not_give_up
        )

    def linear_system_for_proof(
        self, response: Response, parameter_ranges: ParameterRangesForProof
    ) -> LinearSystem:
        return self._cached_mna_circuit_for(response).linear_system_for_proof(
            response, parameter_ranges
        )

    def contours_for_stability_proof(
        self, parameter_ranges: ParameterRangesForProof
    ) -> list[SPlaneContour]:
        return self.circuit.contours_for_stability_proof(parameter_ranges)

    def netlist_for_measurement(
        self,
        point: Floats,
        measurement: Any,
        band: tuple[float, float],
        frequency_or_time: float | None,
    ) -> str:
        values = dict(zip(self.parameters, point.tolist(), strict=True))
        return export_netlist_for_measurement(
            self.bench, values, measurement, band, frequency_or_time
        )

    def _uses_shared_dc_circuit(self, response: Response) -> bool:
        """Say whether a DC response is solved on the one circuit that all DC responses share.

        That circuit is used when there are too many DC responses to set up a circuit for each.
        """
        return (
            self._has_many_dc_responses
            and response.type.is_voltage_current_or_power
            and bool(response.of)
        )

    @cached_property
    def _has_many_dc_responses(self) -> bool:
        responses = self.circuit.usage.responses
        return (
            sum(response.type.is_voltage_current_or_power for response in responses)
            > _MOST_VIEWS_AT_DC
        )

    @cached_property
    def _shared_dc_circuit(self) -> DcProbeCircuit:
        return DcProbeCircuit(self.circuit.parts, self.circuit.ports, usage=self.circuit.usage)

    @cached_property
    def _dc_probe_cache(self) -> dict[Response, DcQuantityProbe]:
        return {}

    def _dc_probe_for(self, dc_response: Response) -> DcQuantityProbe:
        """Return which nodes and branch currents to read for a DC response.

        That response is a voltage, a current or a power.
        """
        if dc_response not in self._dc_probe_cache:
            ends, metered = self._measured_nodes_and_parts(dc_response)
            terms = (
                self._shared_dc_circuit.current_carrying_stamp_indices(ends[0], metered)
                if metered
                else None
            )
            self._dc_probe_cache[dc_response] = DcQuantityProbe(
                ends if dc_response.type.reads_voltage else None, terms
            )
        return self._dc_probe_cache[dc_response]

    def _cached_mna_circuit_for(self, response: Response) -> MnaCircuit:
        """Return the cached MNA circuit that has the input and the output of `response`."""
        if response not in self._circuits_by_response:
            build = (
                self._dc_circuit_for
                if response.type.is_voltage_current_or_power
                else self._ac_circuit_for
            )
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
            return LoopGainCircuit.from_circuit(circuit, response.loop)
        if response.type.is_impedance:
            parts = self.bench.with_ac_stimulus_for(response).parts
            loads = (
                Resistor(f"port {number}", nodes, (z0,), word=parts[0].word)
                for number, (nodes, z0) in enumerate(circuit.ports)
            )
            return MnaCircuit(
                (*parts, *loads),
                (),
                self.bench.output_nodes_factor_and_offset(response)[0],
                circuit.usage,
            )
        if self.circuit.ports or not (response.of or response.input):
            self.bench.output_nodes_factor_and_offset(response)  # finds that there is no output
            return self.circuit
        parts, output = (
            self.bench.with_ac_stimulus_for(response).parts,
            self.bench.output_nodes_factor_and_offset(response)[0],
        )
        return replace(self.circuit, parts=parts, output=output)

    def _noise_circuit_for(self, response: Response) -> MnaCircuit:
        resistors = [part for part in self.circuit.parts if isinstance(part, Resistor)]
        if not response.of or not all(part.noise for part in resistors):
            raise ModelError("noise is given only where a specification names it")
        sources = [
            (part.first_two_nodes, part.noise.thermal_current_noise_psd(part.values[0]))
            for part in resistors
            if part.noise and part.noise.is_on
        ]
        return OutputNoiseCircuit.with_noise_sources(
            self.circuit, self.bench.names.node_numbers_of_voltage(response.of), sources
        )

    def _dc_circuit_for(self, response: Response) -> MnaCircuit:
        return MeteredDcCircuit.from_circuit(
            self.circuit, *self._measured_nodes_and_parts(response)
        )

    def _measured_nodes_and_parts(self, response: Response) -> tuple[Pair, list[str]]:
        """Return a DC response's two nodes, and the names of the parts whose current it reads."""
        if not (self.biased and response.of):
            raise ModelError(f"a {response.name} is given only where a specification names it")
        if not response.type.reads_current:
            return self.bench.names.node_numbers_of_voltage(response.of), []
        # A part's parasitics come before it, and the first of them ends where the whole part does.
        family = self._elements_by_part_name[response.of]
        return (family[-1].nodes[0], family[0].nodes[1]), [part.name for part in family]

    @cached_property
    def _elements_by_part_name(self) -> dict[str, list[Part]]:
        """A dict from each part's name to a list of its parasitic elements and then the part."""
        families = defaultdict(list)
        for part in self.circuit.parts:
            families[part.name.partition(" ")[0]].append(part)
        return families
