"""The model of a cascade: two-ports in a row between a source and a load."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from design.arrays import Bools, Floats
from design.circuits.cascade.chain import ChainMatrix, ImpedanceFraction, multiply_chain_matrices
from design.circuits.cascade.elements import ELEMENTS, Excitation
from design.circuits.cascade.enclosure import cascade_linear_system, is_passive_over_ranges
from design.circuits.cascade.measured import MeasuredNetwork
from design.circuits.cascade.stability import build_stability_model
from design.circuits.cascade.vertex_search import choose_cascade_vertex_search
from design.circuits.formula_model import SymbolicCircuitModel
from design.model import (
    UNUSED,
    ModelEvaluationRanges,
    NoProvableBounds,
    ParameterRangesForProof,
    Response,
    WorstCornerSearch,
)
from design.poles import PolesBySubcircuit
from design.responses import RATIOS, PowerWaves, response_formula_from_waves
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.expressions import Value, expression_to_graph_node
from design.symbolic.functions import sqrt
from design.symbolic.graph import Real
from design.symbolic.systems import LinearSystem, SPlaneContour


@dataclass(frozen=True)
class Element:
    """One two-port of a cascade: its type, such as "line", and its parameter values."""

    type: str  # a key of ELEMENTS
    fields: Mapping[str, Value]
    connect: str | None = None  # "series" or "shunt", for a one-port


@dataclass(frozen=True)
class TerminationImpedance:
    """A source or a load given as R + jX. Its resistance may be negative."""

    resistance: Value
    reactance: Value


# A plain value is a positive resistance.
Termination = Value | TerminationImpedance | MeasuredNetwork


@dataclass(frozen=True)
class Cascade(SymbolicCircuitModel):
    """A circuit of two-ports in a row, whose `elements` run from the source to the load."""

    elements: tuple[Element | MeasuredNetwork, ...]
    source: Termination
    load: Termination
    f0: float | None = None
    usage: ModelEvaluationRanges = field(default=UNUSED, compare=False)

    def prepare_for(self, evaluation_ranges: ModelEvaluationRanges) -> Cascade:
        return replace(self, usage=evaluation_ranges)

    @cached_property
    def stability(self) -> PolesBySubcircuit:
        return build_stability_model(self, self.usage)

    @property
    def responses(self) -> tuple[Response, ...]:
        return RATIOS

    def response_formula(self, response: Response) -> Real:
        return response_formula_from_waves(response, self.power_wave_formulas)

    @cached_property
    def element_chain_matrices(self) -> list[ChainMatrix]:
        """The elements' chain matrices."""
        excitation = Excitation(self.graph.frequency, self.f0 or math.nan)
        return [self._element_chain_matrix(element, excitation) for element in self.elements]

    def _element_chain_matrix(
        self, element: Element | MeasuredNetwork, excitation: Excitation
    ) -> ChainMatrix:
        if isinstance(element, MeasuredNetwork):
            return element.chain_matrix(excitation.frequency)
        kind = ELEMENTS[element.type]
        fields: dict[str, Real] = {f.name: f.default for f in kind.fields if f.default is not None}
        fields.update(
            {
                name: expression_to_graph_node(value, self.graph)
                for name, value in element.fields.items()
            }
        )
        result = kind.formula(fields, excitation)
        if isinstance(result, ImpedanceFraction):
            return (
                result.series_chain_matrix()
                if element.connect == "series"
                else result.shunt_chain_matrix()
            )
        return result

    @cached_property
    def stage_chain_matrices(self) -> list[ChainMatrix]:
        """A list of chain matrices: the source's, then each element's, then the load's.

        The load's matrix maps the vector (1, 0) to the load's voltage and current. The source's
        matrix maps the input voltage and current to the incident and the reflected power wave. The
        product of all the matrices' `scale` fields is the transmitted wave.
        """
        source = self.termination_impedance(self.source)
        load = self.termination_impedance(self.load)
        return [
            ChainMatrix(ONE, source, ONE, -source.conjugate(), Complex(2.0 * sqrt(abs(source.re)))),
            *self.element_chain_matrices,
            ChainMatrix(load, ZERO, ONE, ZERO, Complex(sqrt(abs(load.re)))),
        ]

    @cached_property
    def parameter_indices_by_stage(self) -> list[list[int]]:
        """For the source, each element and the load, the indices of the parameters it uses."""
        return [
            self.graph.parameter_indices_used_by(stage.real_and_imaginary_parts())
            for stage in self.stage_chain_matrices
        ]

    @cached_property
    def power_wave_formulas(self) -> PowerWaves:
        """The incident, reflected and transmitted waves as formulas."""
        source, *chains, load = self.stage_chain_matrices
        inner = multiply_chain_matrices([*chains, load])
        if all(chain.is_lossless for chain in chains):
            power = load.a.re * (inner.scale / load.scale).abs2()
        else:
            power = (inner.a * inner.c.conjugate()).re
        whole = source.followed_by(inner)
        return PowerWaves(
            whole.a, whole.c, whole.scale, 4.0 * source.b.re * power, self.graph.frequency
        )

    def termination_impedance(self, termination: Termination) -> Complex:
        """Return a termination's impedance as a formula."""
        if isinstance(termination, MeasuredNetwork):
            return termination.impedance(self.graph.frequency)
        if isinstance(termination, TerminationImpedance):
            return Complex(
                expression_to_graph_node(termination.resistance, self.graph),
                expression_to_graph_node(termination.reactance, self.graph),
            )
        return Complex(expression_to_graph_node(termination, self.graph))

    @property
    def has_passive_terminations(self) -> bool:
        """Whether both terminations are sure to have a positive resistance."""
        return not any(
            isinstance(end, TerminationImpedance | MeasuredNetwork)
            for end in (self.source, self.load)
        )

    def measured_data_frequencies(self) -> dict[str, Floats]:
        """Map the label of each measured network to the frequencies of its data."""
        parts = (self.source, *self.elements, self.load)
        return {part.label: part.frequencies for part in parts if isinstance(part, MeasuredNetwork)}

    def reflection_formula(self, port: int) -> Complex:
        """Return the reflection coefficient seen by the source, as a formula.

        Unlike `s_parameter_formulas`, it takes the actual source and load impedances into account.
        """
        return self.power_wave_formulas.reflected / self.power_wave_formulas.incident

    def s_parameter_formulas(self) -> tuple[list[list[Complex]], float]:
        """Return the scattering matrix of the elements alone, and its reference impedance.

        That impedance is the source's resistance if this is a constant, and otherwise 50 ohms.
        """
        z0 = float(self.source) if isinstance(self.source, int | float) else 50.0
        a, b, c, d, scale = multiply_chain_matrices(
            [*self.element_chain_matrices, ChainMatrix(ONE, ZERO, ZERO, ONE)]
        )
        b, c = b / z0, c * z0
        total = a + b + c + d
        # S12 / S21, element by element: the product's determinant would cancel in a stopband.
        back = ONE
        for chain in self.element_chain_matrices:
            if not chain.is_lossless:
                back = back * (chain.a * chain.d - chain.b * chain.c) / (chain.scale * chain.scale)
        s21 = scale * 2.0 / total
        return [[(a + b - c - d) / total, s21 * back], [s21, (b + d - a - c) / total]], z0

    def denominator_formula(self) -> Complex:
        return self.power_wave_formulas.incident

    def linear_system_for_proof(
        self, response: Response, parameter_ranges: ParameterRangesForProof
    ) -> LinearSystem:
        return cascade_linear_system(self, response, parameter_ranges)

    def contours_for_stability_proof(
        self, parameter_ranges: ParameterRangesForProof
    ) -> list[SPlaneContour]:
        if not is_passive_over_ranges(self, parameter_ranges):
            raise NoProvableBounds("a termination's resistance or a line's loss may be negative")
        return super().contours_for_stability_proof(parameter_ranges)

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> WorstCornerSearch | None:
        key = (response, sign, toleranced_mask.tobytes(), must_not_give_up)
        if key not in self._corner_searcher_cache:
            self._corner_searcher_cache[key] = choose_cascade_vertex_search(
                self, response.type, sign, toleranced_mask, must_not_give_up
            )
        return self._corner_searcher_cache[key]

    @cached_property
    def _corner_searcher_cache(
        self,
    ) -> dict[tuple[Response, int, bytes, bool], WorstCornerSearch | None]:
        return {}
