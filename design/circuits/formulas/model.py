"""A circuit with a sheet of formulas, as one model. A sheet alone has an empty circuit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.formulas.sheet import DomainRestriction, UserFormulaGraph
from design.circuits.formulas.terms import Formula
from design.circuits.formulas.vertex_search import MonotoneVertexSearch, MonotonicityAnalysis
from design.combined import MAIN, MultiBenchModel
from design.model import (
    UNUSED,
    Derivatives,
    FormulaDomainHazard,
    Model,
    ModelError,
    ModelEvaluationRanges,
    NoProvableBounds,
    ParameterRangesForProof,
    ResonanceIndicators,
    ValuesAndDerivatives,
    WorstCornerSearch,
)
from design.poles import PolesBySubcircuit
from design.responses import Response
from design.specs.measurements import Measurement
from design.specs.measurements.formula import FrequencyFormulaMeasurement, ScalarFormulaMeasurement
from design.symbolic.adjoint import gradient
from design.symbolic.expressions import ParameterReference, Value
from design.symbolic.graph import Real
from design.symbolic.intervals import IntervalProgram
from design.symbolic.systems import LinearSystem, SPlaneContour
from design.symbolic.tape import FormulaEvaluator

_SWITCH = "switch"  # the `of` of a response that is one
_COPY_SECONDS = 1e-9  # to lay out one parameter of one outcome


class MeasurementAtFrequency(NamedTuple):
    """A circuit measurement at one frequency, used as an input to the user's formulas."""

    measurement: Measurement
    frequency: float  # at which it is evaluated


@dataclass(frozen=True)
class NoCircuit(Model):
    """An empty circuit, which is the placeholder in a problem that has only formulas."""

    @property
    def stability(self) -> PolesBySubcircuit:
        return PolesBySubcircuit(passive=True)

    @property
    def responses(self) -> tuple[Response, ...]:
        return ()

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        raise ModelError(f"a problem without a circuit has no {response.name}")

    def seconds_per_evaluation(self, response: Response) -> float:
        return 0.0


class CompiledFormula:
    """One of the user's formulas, compiled on demand for its value and its derivatives.

    Its inputs are the `size` parameters, followed by the measurements taken from the circuit.
    """

    def __init__(self, sheet: UserFormulaGraph, value: Real, size: int) -> None:
        self._graph = sheet.graph
        self.value = value
        inputs = np.array(self._graph.parameter_indices_used_by([value]), np.int64)
        self.parameters: Ints = inputs[inputs < size]
        self.readings: list[int] = (inputs[inputs >= size] - size).tolist()
        self._inputs = [self._graph.parameters[index] for index in inputs]

    @cached_property
    def uses_frequency(self) -> bool:
        return self._graph.frequency in self._graph.needed_nodes_in_evaluation_order([self.value])

    @cached_property
    def compiled_value(self) -> FormulaEvaluator:
        return FormulaEvaluator(self._graph, [self.value])

    @cached_property
    def compiled_value_and_derivatives(self) -> FormulaEvaluator:
        """The compiled program for the formula's value and its derivatives.

        The derivatives are by the frequency, then by the parameters that the formula uses, and then
        by the circuit measurements that it uses.
        """
        slopes = gradient(self.value, [self._graph.frequency, *self._inputs])
        return FormulaEvaluator(self._graph, [self.value, *slopes])

    @cached_property
    def monotonicity_analysis(self) -> MonotonicityAnalysis:
        return MonotonicityAnalysis(self._graph, self.value)


@dataclass(frozen=True)
class ModelWithUserFormulas(MultiBenchModel):
    """A model that adds the user's named `formulas` to a circuit's responses.

    A formula is requested as a custom `Response` with the formula's name. Requests for other
    responses go to the circuit. `members` holds the circuit's model for each test bench.

    A formula's intermediate values can be requested too, by giving their number in
    `Response.channel`. These are operands that must stay in a domain, such as divisors (see
    `DomainRestriction`), and quantities whose sign decides a conditional (see
    `branch_boundary_formulas`).
    """

    formulas: Mapping[str, Formula] = field(default_factory=dict)  # each after those that it uses
    values: Mapping[str, Value] = field(default_factory=dict)  # parameters and parts, by name
    readings: Mapping[str, MeasurementAtFrequency] = field(default_factory=dict)  # by name
    size: int = 0  # the number of parameters
    usage: ModelEvaluationRanges = UNUSED

    @cached_property
    def stability(self) -> PolesBySubcircuit:
        return super().stability if len(self.members) > 1 else self.members[MAIN].stability

    def contours_for_stability_proof(
        self, parameter_ranges: ParameterRangesForProof
    ) -> list[SPlaneContour]:
        if len(self.members) > 1:
            return super().contours_for_stability_proof(parameter_ranges)
        return self.members[MAIN].contours_for_stability_proof(parameter_ranges)

    def measurement_for_formula(self, name: str) -> Measurement:
        """Return a `Measurement` that evaluates the user's formula called `name`."""
        response = Response(name, custom=True)
        compiled = self._compile(response)
        readings = [self._circuit_measurements[index].measurement for index in compiled.readings]
        inputs = tuple(dict.fromkeys(r for reading in readings for r in reading.required_responses))
        kind = FrequencyFormulaMeasurement if compiled.uses_frequency else ScalarFormulaMeasurement
        return kind(response, self.formulas[name].unit, inputs)

    def bench_model_for_response(self, response: Response) -> Model:
        if not self._is_formula(response):
            return super().bench_model_for_response(response)
        readings = self._compile(response).readings
        benches = frozenset(
            self._circuit_measurements[index].measurement.response.bench for index in readings
        )
        if len(benches) == 1:
            return self.model_of_bench(*benches)
        if benches not in self._model_cache_by_bench_names:
            members = {bench: self.members[bench] for bench in self.members if bench in benches}
            joint = MultiBenchModel({MAIN: NoCircuit()} | members) if benches else NoCircuit()
            self._model_cache_by_bench_names[benches] = joint
        return self._model_cache_by_bench_names[benches]

    def unit_of(self, response: Response) -> str:
        if self._is_formula(response):
            return self.formulas[response.name].unit
        return super().unit_of(response)

    def prepare_for(self, evaluation_ranges: ModelEvaluationRanges) -> ModelWithUserFormulas:
        of_circuit = tuple(r for r in evaluation_ranges.responses if not self._is_formula(r))
        members = super().prepare_for(evaluation_ranges._replace(responses=of_circuit)).members
        return replace(self, members=members, usage=evaluation_ranges)

    def with_workers_and_result_store(
        self, backend: Any, store: Any, bench: str = MAIN
    ) -> MultiBenchModel:
        connected = super().with_workers_and_result_store(backend, store, bench)
        is_same = all(connected.model_of_bench(name) is one for name, one in self.members.items())
        return self if is_same else connected  # which would compile every formula again

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        if not self._is_formula(response):
            return super().evaluate(response, points, frequencies, derivatives)
        compiled = self._compile(response)
        wanted: Derivatives = "all" if derivatives == "all" else "none"
        readings = [
            self._evaluate_circuit_measurement(i, response.state, points, wanted)
            for i in compiled.readings
        ]
        inputs = points
        if self.readings:
            inputs = np.concatenate([points, np.zeros((len(points), len(self.readings)))], axis=1)
        for index, reading in zip(compiled.readings, readings, strict=True):
            inputs[:, self.size + index] = reading.value[:, 0]
        if derivatives == "none":
            return ValuesAndDerivatives(
                _replace_infinities_by_nan(compiled.compiled_value(inputs, frequencies)[0])
            )
        out = compiled.compiled_value_and_derivatives(inputs, frequencies)
        value = _replace_infinities_by_nan(out[0])
        if derivatives == "frequency":
            return ValuesAndDerivatives(value, out[1])
        by_parameters, by_readings = np.split(out[2:], [len(compiled.parameters)])
        slopes = np.zeros((*value.shape, self.size))
        slopes[..., compiled.parameters] = by_parameters.transpose(1, 2, 0)
        for by_reading, reading in zip(by_readings, readings, strict=True):
            slopes += by_reading[..., None] * reading.by_parameter
        return ValuesAndDerivatives(value, out[1], slopes)

    def seconds_per_evaluation(self, response: Response) -> float:
        if not self._is_formula(response):
            return super().seconds_per_evaluation(response)
        compiled = self._compile(response)
        circuit = sum(
            self._circuit_measurements[index].measurement.seconds_per_evaluation(self)
            for index in compiled.readings
        )
        return compiled.compiled_value.cost + self.size * _COPY_SECONDS + circuit

    def simulated_frequency_grids(
        self, points: Floats, response: Response | None = None
    ) -> list[Floats] | None:
        if response and self._is_formula(response):
            return None
        return super().simulated_frequency_grids(points, response)

    def values_and_resonance_indicators(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        if self._is_formula(response):
            return self.evaluate(response, points, frequencies, "frequency"), None
        return super().values_and_resonance_indicators(response, points, frequencies)

    def netlist_for_measurement(
        self,
        point: Floats,
        measurement: Any,
        band: tuple[float, float],
        frequency_or_time: float | None,
    ) -> str | None:
        if self._is_formula(measurement.response):
            return None
        return super().netlist_for_measurement(point, measurement, band, frequency_or_time)

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> WorstCornerSearch | None:
        if not self._is_formula(response):
            return super().make_worst_corner_searcher(
                response, sign, toleranced_mask, must_not_give_up
            )
        compiled = self._compile(response)
        if compiled.readings:
            return None
        signs = compiled.monotonicity_analysis
        low, high = self._pad_bounds_for_measurements(self.usage.low, self.usage.high)
        if must_not_give_up:
            expected = int(toleranced_mask[compiled.parameters].sum())
        else:
            bands = [(f, f) for f in self._typical_frequencies(compiled)]
            faces = [signs.fix_monotonic_parameters(low, high, band, sign) for band in bands]
            expected = max(len(signs.unfixed_parameter_indices(*face)) for face in faces)
        return MonotoneVertexSearch(signs, compiled.compiled_value, sign, len(low), expected)

    def linear_system_for_proof(
        self, response: Response, parameter_ranges: ParameterRangesForProof
    ) -> LinearSystem:
        if not self._is_formula(response):
            return super().linear_system_for_proof(response, parameter_ranges)
        compiled = self._compile(response)
        if compiled.readings:
            raise NoProvableBounds(
                "a proof does not cover a formula that uses the circuit's results"
            )
        sheet = self._formula_graph_for_proofs
        return LinearSystem.from_sources_and_probes(
            sheet.graph, 1, (), (), (), sheet.values[response.name]
        )

    def formula_domain_hazards(
        self, low: Floats, high: Floats, bands: Mapping[str, Floats]
    ) -> list[FormulaDomainHazard]:
        operands = self._formula_graph.operands
        frequencies = self._needed_frequencies_by_formula(bands)
        every_frequency = np.concatenate([[0.0] if not bands else [], *bands.values()])
        least, most = self._domain_check_interval_program(
            *self._formula_input_bounds(low, high, every_frequency)
        )
        hazards = []
        seen = set()
        for number, operand in enumerate(operands):
            key = operand.value, operand.requirement, operand.is_taken
            if _stays_in_domain(operand, least[number], most[number]) or key in seen:
                continue
            response = Response(operand.formula, number + 1, custom=True)
            compiled = self._compile(response)
            at = frequencies.get(operand.formula)
            if at is None and (compiled.readings or compiled.uses_frequency):
                continue  # no specification needs it
            if not compiled.uses_frequency:
                at = np.zeros(1)
                seen.add(key)
            assert at is not None
            hazards.append(
                FormulaDomainHazard(response, operand.requirement, operand.consequence, at)
            )
        return hazards

    def discontinuity_indicator_responses(
        self, response: Response, low: Floats, high: Floats, frequencies: Floats
    ) -> list[Response]:
        if not self._is_formula(response) or not any(self._formula_graph.switches.values()):
            return []
        switches = [
            Response(name, number, of=_SWITCH, custom=True)
            for name in self._needed_frequencies_by_formula({response.name: frequencies})
            for number in range(1, 1 + len(self._formula_graph.switches.get(name, ())))
        ]
        ranges = IntervalProgram(
            self._formula_graph.graph, [self._compile(s).value for s in switches]
        )
        least, most = ranges(*self._formula_input_bounds(low, high, frequencies))
        return list(compress(switches, (least <= 0) & (most >= 0)))

    def _formula_input_bounds(
        self, low: Floats, high: Floats, frequencies: Floats
    ) -> tuple[Floats, Floats]:
        """Return the low and high ends of the formulas' inputs, for interval arithmetic.

        The inputs are the parameters, the circuit's measurements, which are taken as unbounded, and
        the frequency.
        """
        unknown = np.full(len(self.readings), np.inf)
        return np.r_[low, -unknown, frequencies.min()], np.r_[high, unknown, frequencies.max()]

    def _needed_frequencies_by_formula(self, bands: Mapping[str, Floats]) -> dict[str, Floats]:
        """Map each formula's name to the frequencies at which the formula must be evaluated.

        `bands` gives those frequencies for the formulas that specifications name directly. If one
        formula uses a second, the second is needed at the frequencies of the first too.
        """
        frequencies = dict(bands)
        for name, formula in reversed(list(self.formulas.items())):
            for used in formula.referenced_names if name in frequencies else ():
                frequencies[used] = np.union1d(frequencies.get(used, []), frequencies[name])
        return frequencies

    def _typical_frequencies(self, compiled: CompiledFormula) -> list[float]:
        """Return a few frequencies that are typical of where the formula will be evaluated."""
        low, high = self.usage.span
        if not compiled.uses_frequency:
            return [0.0]
        return [low, (low * high) ** 0.5, (low + high) / 2, high]

    def _pad_bounds_for_measurements(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Pad the parameter bounds `low` and `high` with a zero for each circuit measurement."""
        zeros = np.zeros(len(self.readings))
        return np.append(low, zeros), np.append(high, zeros)

    def _evaluate_circuit_measurement(
        self, index: int, operating_point_index: int, points: Floats, derivatives: Derivatives
    ) -> ValuesAndDerivatives:
        measurement, frequency = self._circuit_measurements[index]
        return measurement.at_operating_point(operating_point_index).evaluate(
            self, points, np.array([frequency]), derivatives
        )

    def _is_formula(self, response: Response) -> bool:
        return response.custom and not response.bench and response.name in self.formulas

    def _compile(self, response: Response) -> CompiledFormula:
        key = response._replace(state=0)
        if key not in self._compiled_formula_cache:
            sheet = self._formula_graph
            value = sheet.values[response.name]
            if response.of == _SWITCH:
                value = sheet.switches[response.name][response.channel - 1]
            elif response.channel:
                value = sheet.operands[response.channel - 1].value_or_nan_in_unused_branch
            self._compiled_formula_cache[key] = CompiledFormula(sheet, value, self.size)
        return self._compiled_formula_cache[key]

    @cached_property
    def _formula_graph(self) -> UserFormulaGraph:
        return self._build_formula_graph(for_bounds=False)

    @cached_property
    def _formula_graph_for_proofs(self) -> UserFormulaGraph:
        return self._build_formula_graph(for_bounds=True)

    def _build_formula_graph(self, for_bounds: bool) -> UserFormulaGraph:
        readings = {
            name: ParameterReference(self.size + index) for index, name in enumerate(self.readings)
        }
        inputs = {**self.values, **readings}
        return UserFormulaGraph(self.formulas, inputs, self.size + len(readings), for_bounds)

    @cached_property
    def _circuit_measurements(self) -> list[MeasurementAtFrequency]:
        return list(self.readings.values())

    @cached_property
    def _domain_check_interval_program(self) -> IntervalProgram:
        sheet = self._formula_graph
        return IntervalProgram(sheet.graph, [operand.value for operand in sheet.operands])

    @cached_property
    def _compiled_formula_cache(self) -> dict[Response, CompiledFormula]:
        return {}

    @cached_property
    def _model_cache_by_bench_names(self) -> dict[frozenset[str], Model]:
        return {}


def _stays_in_domain(operand: DomainRestriction, least: float, most: float) -> bool:
    """Say whether all values from `least` to `most` lie in the domain that `operand` needs.

    The domain is "not zero", "not negative" or "positive".
    """
    if operand.requirement == "not zero":
        return least > 0 or most < 0
    return least > 0 or (least == 0 and operand.requirement == "not negative")


def _replace_infinities_by_nan(values: Floats) -> Floats:
    """Replace each infinity by NaN, so that the value fails both upper and lower limits."""
    return np.where(np.isinf(values), np.nan, values)
