"""A circuit with a sheet of formulas, as one model. A sheet alone has an empty circuit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.formulas.sheet import DomainRestriction, SheetGraph
from design.circuits.formulas.terms import Formula
from design.circuits.formulas.vertex_search import MonotoneVertexSearch, SlopeSigns
from design.combined import MAIN, CombinedModel
from design.model import (
    UNUSED,
    Derivatives,
    Hazard,
    Model,
    ModelError,
    ModelUsage,
    NoEnclosure,
    OutcomeBounds,
    PoleEvidence,
    Values,
    VertexOracle,
)
from design.poles import Stability
from design.responses import Response
from design.specs.measurements import Measurement
from design.specs.measurements.formula import FormulaCurve, FormulaValue
from design.symbolic.adjoint import gradient
from design.symbolic.expressions import Ref, Value
from design.symbolic.graph import Real
from design.symbolic.intervals import IntervalProgram
from design.symbolic.systems import Contour, LinearSystem
from design.symbolic.tape import Tape

_SWITCH = "switch"  # the `of` of a response that is one
_COPY_SECONDS = 1e-9  # to lay out one parameter of one outcome


class CircuitReading(NamedTuple):
    """A circuit measurement at one frequency, used as an input to the user's formulas."""

    measurement: Measurement
    frequency: float  # at which it is evaluated


@dataclass(frozen=True)
class NoCircuit(Model):
    """An empty circuit, which is the placeholder in a problem that has only formulas."""

    @property
    def stability(self) -> Stability:
        return Stability(passive=True)

    @property
    def responses(self) -> tuple[Response, ...]:
        return ()

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        raise ModelError(f"a problem without a circuit has no {response.name}")

    def cost(self, response: Response) -> float:
        return 0.0


class CompiledFormula:
    """One of the user's formulas, compiled on demand for its value and its derivatives.

    Its inputs are the `size` parameters, followed by the measurements taken from the circuit.
    """

    def __init__(self, sheet: SheetGraph, value: Real, size: int) -> None:
        self._graph = sheet.graph
        self.value = value
        inputs = np.array(self._graph.parameters_in([value]), np.int64)
        self.parameters: Ints = inputs[inputs < size]
        self.readings: list[int] = (inputs[inputs >= size] - size).tolist()
        self._inputs = [self._graph.parameters[index] for index in inputs]

    @cached_property
    def uses_frequency(self) -> bool:
        return self._graph.frequency in self._graph.upstream([self.value])

    @cached_property
    def tape(self) -> Tape:
        return Tape(self._graph, [self.value])

    @cached_property
    def tape_with_slopes(self) -> Tape:
        """The compiled program for the formula's value and its derivatives.

        The derivatives are by the frequency, then by the parameters that the formula uses, and then
        by the circuit measurements that it uses.
        """
        slopes = gradient(self.value, [self._graph.frequency, *self._inputs])
        return Tape(self._graph, [self.value, *slopes])

    @cached_property
    def slope_signs(self) -> SlopeSigns:
        return SlopeSigns(self._graph, self.value)


@dataclass(frozen=True)
class SheetModel(CombinedModel):
    """A model that adds the user's named `formulas` to a circuit's responses.

    Requests for other responses go to the circuit. `members` holds the circuit's model for each
    test bench. A formula is requested as a custom `Response` with the formula's name.

    A nonzero `channel` in that response selects an intermediate value of the formula instead. This
    is an operand that must stay in a domain (a `DomainRestriction`), or a quantity whose sign
    decides a conditional (see `switches_of`).
    """

    formulas: Mapping[str, Formula] = field(default_factory=dict)  # each after those that it uses
    values: Mapping[str, Value] = field(default_factory=dict)  # parameters and parts, by name
    readings: Mapping[str, CircuitReading] = field(default_factory=dict)  # by name
    size: int = 0  # the number of parameters
    usage: ModelUsage = UNUSED

    @cached_property
    def stability(self) -> Stability:
        return super().stability if len(self.members) > 1 else self.members[MAIN].stability

    def pole_contours(self, extent: OutcomeBounds) -> list[Contour]:
        if len(self.members) > 1:
            return super().pole_contours(extent)
        return self.members[MAIN].pole_contours(extent)

    def measurement_of(self, name: str) -> Measurement:
        """Return a `Measurement` that evaluates the user's formula called `name`."""
        response = Response(name, custom=True)
        compiled = self._compile(response)
        readings = [self._readings[index].measurement for index in compiled.readings]
        inputs = tuple(dict.fromkeys(r for reading in readings for r in reading.responses))
        kind = FormulaCurve if compiled.uses_frequency else FormulaValue
        return kind(response, self.formulas[name].unit, inputs)

    def member_for(self, response: Response) -> Model:
        if not self._is_formula(response):
            return super().member_for(response)
        readings = self._compile(response).readings
        benches = frozenset(self._readings[index].measurement.response.bench for index in readings)
        if len(benches) == 1:
            return self.member(*benches)
        if benches not in self._joint_members:
            members = {bench: self.members[bench] for bench in self.members if bench in benches}
            joint = CombinedModel({MAIN: NoCircuit()} | members) if benches else NoCircuit()
            self._joint_members[benches] = joint
        return self._joint_members[benches]

    def unit_of(self, response: Response) -> str:
        if self._is_formula(response):
            return self.formulas[response.name].unit
        return super().unit_of(response)

    def prepare_for(self, usage: ModelUsage) -> SheetModel:
        of_circuit = tuple(r for r in usage.responses if not self._is_formula(r))
        members = super().prepare_for(usage._replace(responses=of_circuit)).members
        return replace(self, members=members, usage=usage)

    def connect_to(self, backend: Any, store: Any, bench: str = MAIN) -> CombinedModel:
        connected = super().connect_to(backend, store, bench)
        is_same = all(connected.member(name) is one for name, one in self.members.items())
        return self if is_same else connected  # which would compile every formula again

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        if not self._is_formula(response):
            return super().evaluate(response, points, frequencies, derivatives)
        compiled = self._compile(response)
        wanted: Derivatives = "all" if derivatives == "all" else "none"
        readings = [
            self._evaluate_reading(i, response.state, points, wanted) for i in compiled.readings
        ]
        inputs = points
        if self.readings:
            inputs = np.concatenate([points, np.zeros((len(points), len(self.readings)))], axis=1)
        for index, reading in zip(compiled.readings, readings, strict=True):
            inputs[:, self.size + index] = reading.value[:, 0]
        if derivatives == "none":
            return Values(_finite_or_nan(compiled.tape(inputs, frequencies)[0]))
        out = compiled.tape_with_slopes(inputs, frequencies)
        value = _finite_or_nan(out[0])
        if derivatives == "frequency":
            return Values(value, out[1])
        by_parameters, by_readings = np.split(out[2:], [len(compiled.parameters)])
        slopes = np.zeros((*value.shape, self.size))
        slopes[..., compiled.parameters] = by_parameters.transpose(1, 2, 0)
        for by_reading, reading in zip(by_readings, readings, strict=True):
            slopes += by_reading[..., None] * reading.by_parameter
        return Values(value, out[1], slopes)

    def cost(self, response: Response) -> float:
        if not self._is_formula(response):
            return super().cost(response)
        compiled = self._compile(response)
        circuit = sum(self._readings[index].measurement.cost(self) for index in compiled.readings)
        return compiled.tape.cost + self.size * _COPY_SECONDS + circuit

    def sweep_grids(self, points: Floats, response: Response | None = None) -> list[Floats] | None:
        if response and self._is_formula(response):
            return None
        return super().sweep_grids(points, response)

    def with_poles(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleEvidence | None]:
        if self._is_formula(response):
            return self.evaluate(response, points, frequencies, "frequency"), None
        return super().with_poles(response, points, frequencies)

    def netlist(
        self, point: Floats, measurement: Any, band: tuple[float, float], at: float | None
    ) -> str | None:
        if self._is_formula(measurement.response):
            return None
        return super().netlist(point, measurement, band, at)

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> VertexOracle | None:
        if not self._is_formula(response):
            return super().vertex_oracle(response, sign, varied, sure)
        compiled = self._compile(response)
        if compiled.readings:
            return None
        signs = compiled.slope_signs
        low, high = self._pad_for_readings(self.usage.low, self.usage.high)
        if sure:
            expected = int(varied[compiled.parameters].sum())
        else:
            bands = [(f, f) for f in self._sample_frequencies(compiled)]
            faces = [signs.narrow(low, high, band, sign) for band in bands]
            expected = max(len(signs.unfixed_parameters(*face)) for face in faces)
        return MonotoneVertexSearch(signs, compiled.tape, sign, len(low), expected)

    def enclosure(self, response: Response, extent: OutcomeBounds) -> LinearSystem:
        if not self._is_formula(response):
            return super().enclosure(response, extent)
        compiled = self._compile(response)
        if compiled.readings:
            raise NoEnclosure("a proof does not cover a formula that uses the circuit's results")
        sheet = self._sheet_for_bounds
        return LinearSystem.of(sheet.graph, 1, (), (), (), sheet.values[response.name])

    def hazards(self, low: Floats, high: Floats, bands: Mapping[str, Floats]) -> list[Hazard]:
        operands = self._sheet.operands
        frequencies = self._frequencies_of_formulas(bands)
        every_frequency = np.concatenate([[0.0] if not bands else [], *bands.values()])
        least, most = self._operand_ranges(*self._box_of_inputs(low, high, every_frequency))
        hazards = []
        seen = set()
        for number, operand in enumerate(operands):
            key = operand.value, operand.requirement, operand.is_taken
            if _is_safe(operand, least[number], most[number]) or key in seen:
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
            hazards.append(Hazard(response, operand.requirement, operand.consequence, at))
        return hazards

    def switches(
        self, response: Response, low: Floats, high: Floats, frequencies: Floats
    ) -> list[Response]:
        if not self._is_formula(response) or not any(self._sheet.switches.values()):
            return []
        switches = [
            Response(name, number, of=_SWITCH, custom=True)
            for name in self._frequencies_of_formulas({response.name: frequencies})
            for number in range(1, 1 + len(self._sheet.switches.get(name, ())))
        ]
        ranges = IntervalProgram(self._sheet.graph, [self._compile(s).value for s in switches])
        least, most = ranges(*self._box_of_inputs(low, high, frequencies))
        return list(compress(switches, (least <= 0) & (most >= 0)))

    def _box_of_inputs(
        self, low: Floats, high: Floats, frequencies: Floats
    ) -> tuple[Floats, Floats]:
        """Return the low and high ends of the formulas' inputs, for interval arithmetic.

        The inputs are the parameters, the circuit's measurements, which are taken as unbounded, and
        the frequency.
        """
        unknown = np.full(len(self.readings), np.inf)
        return np.r_[low, -unknown, frequencies.min()], np.r_[high, unknown, frequencies.max()]

    def _frequencies_of_formulas(self, bands: Mapping[str, Floats]) -> dict[str, Floats]:
        """Map each formula's name to the frequencies at which the formula must be evaluated.

        `bands` gives those frequencies for the formulas that specifications name directly. If one
        formula uses a second, the second is needed at the frequencies of the first too.
        """
        frequencies = dict(bands)
        for name, formula in reversed(list(self.formulas.items())):
            for used in formula.names if name in frequencies else ():
                frequencies[used] = np.union1d(frequencies.get(used, []), frequencies[name])
        return frequencies

    def _sample_frequencies(self, compiled: CompiledFormula) -> list[float]:
        """Return a few frequencies that are typical of where the formula will be evaluated."""
        low, high = self.usage.span
        if not compiled.uses_frequency:
            return [0.0]
        return [low, (low * high) ** 0.5, (low + high) / 2, high]

    def _pad_for_readings(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Pad the parameter bounds `low` and `high` with a zero for each circuit measurement."""
        zeros = np.zeros(len(self.readings))
        return np.append(low, zeros), np.append(high, zeros)

    def _evaluate_reading(
        self, index: int, state: int, points: Floats, derivatives: Derivatives
    ) -> Values:
        measurement, frequency = self._readings[index]
        return measurement.in_state(state).evaluate(
            self, points, np.array([frequency]), derivatives
        )

    def _is_formula(self, response: Response) -> bool:
        return response.custom and not response.bench and response.name in self.formulas

    def _compile(self, response: Response) -> CompiledFormula:
        key = response._replace(state=0)
        if key not in self._compiled:
            sheet = self._sheet
            value = sheet.values[response.name]
            if response.of == _SWITCH:
                value = sheet.switches[response.name][response.channel - 1]
            elif response.channel:
                value = sheet.operands[response.channel - 1].value_where_taken
            self._compiled[key] = CompiledFormula(sheet, value, self.size)
        return self._compiled[key]

    @cached_property
    def _sheet(self) -> SheetGraph:
        return self._record_sheet(for_bounds=False)

    @cached_property
    def _sheet_for_bounds(self) -> SheetGraph:
        return self._record_sheet(for_bounds=True)

    def _record_sheet(self, for_bounds: bool) -> SheetGraph:
        readings = {name: Ref(self.size + index) for index, name in enumerate(self.readings)}
        inputs = {**self.values, **readings}
        return SheetGraph(self.formulas, inputs, self.size + len(readings), for_bounds)

    @cached_property
    def _readings(self) -> list[CircuitReading]:
        return list(self.readings.values())

    @cached_property
    def _operand_ranges(self) -> IntervalProgram:
        sheet = self._sheet
        return IntervalProgram(sheet.graph, [operand.value for operand in sheet.operands])

    @cached_property
    def _compiled(self) -> dict[Response, CompiledFormula]:
        return {}

    @cached_property
    def _joint_members(self) -> dict[frozenset[str], Model]:
        return {}


def _is_safe(operand: DomainRestriction, least: float, most: float) -> bool:
    """Say whether all values from `least` to `most` lie in the domain that `operand` needs.

    The domain is "not zero", "not negative" or "positive".
    """
    if operand.requirement == "not zero":
        return least > 0 or most < 0
    return least > 0 or (least == 0 and operand.requirement == "not negative")


def _finite_or_nan(values: Floats) -> Floats:
    """Replace each infinity by NaN, so that the value fails both upper and lower limits."""
    return np.where(np.isinf(values), np.nan, values)
