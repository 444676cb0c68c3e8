"""The model of a cascade: two-ports in a row between a source and a load."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from design.arrays import Bools, Floats
from design.circuits.cascade.chain import ChainMatrix, Immittance, product
from design.circuits.cascade.elements import ELEMENTS, Excitation
from design.circuits.cascade.enclosure import absorbs, system_of
from design.circuits.cascade.measured import MeasuredNetwork
from design.circuits.cascade.stability import stability_of
from design.circuits.cascade.vertex_search import cascade_oracle
from design.circuits.formula_model import FormulaModel
from design.model import UNUSED, ModelUsage, NoEnclosure, OutcomeBounds, Response, VertexOracle
from design.poles import Stability
from design.responses import RATIOS, Waves, formula_of
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.expressions import Value, bind
from design.symbolic.functions import sqrt
from design.symbolic.graph import Real
from design.symbolic.systems import Contour, LinearSystem


@dataclass(frozen=True)
class Element:
    """One two-port of a cascade: its type, such as "line", and its parameter values."""

    type: str  # a key of ELEMENTS
    fields: Mapping[str, Value]
    connect: str | None = None  # "series" or "shunt", for a one-port


@dataclass(frozen=True)
class Impedance:
    """A source or a load given as R + jX. Its resistance may be negative."""

    resistance: Value
    reactance: Value


Termination = Value | Impedance | MeasuredNetwork  # a plain value is a positive resistance


@dataclass(frozen=True)
class Cascade(FormulaModel):
    """A circuit of two-ports in a row, whose `elements` run from the source to the load."""

    elements: tuple[Element | MeasuredNetwork, ...]
    source: Termination
    load: Termination
    f0: float | None = None
    usage: ModelUsage = field(default=UNUSED, compare=False)

    def prepare_for(self, usage: ModelUsage) -> Cascade:
        return replace(self, usage=usage)

    @cached_property
    def stability(self) -> Stability:
        return stability_of(self, self.usage)

    @property
    def responses(self) -> tuple[Response, ...]:
        return RATIOS

    def formula(self, response: Response) -> Real:
        return formula_of(response, self.waves)

    @cached_property
    def chains(self) -> list[ChainMatrix]:
        """The elements' chain matrices."""
        excitation = Excitation(self.graph.frequency, self.f0 or math.nan)
        return [self._chain(element, excitation) for element in self.elements]

    def _chain(self, element: Element | MeasuredNetwork, excitation: Excitation) -> ChainMatrix:
        if isinstance(element, MeasuredNetwork):
            return element.chain(excitation.frequency)
        kind = ELEMENTS[element.type]
        fields: dict[str, Real] = {f.name: f.default for f in kind.fields if f.default is not None}
        fields.update({name: bind(value, self.graph) for name, value in element.fields.items()})
        result = kind.formula(fields, excitation)
        if isinstance(result, Immittance):
            return result.in_series() if element.connect == "series" else result.in_shunt()
        return result

    @cached_property
    def stages(self) -> list[ChainMatrix]:
        """A list of chain matrices: the source's, then each element's, then the load's.

        The load's matrix maps the vector (1, 0) to the load's voltage and current. The source's
        matrix maps the input voltage and current to the incident and the reflected power wave. The
        product of all the matrices' `scale` fields is the transmitted wave.
        """
        source = self.impedance(self.source)
        load = self.impedance(self.load)
        return [
            ChainMatrix(ONE, source, ONE, -source.conjugate(), Complex(2.0 * sqrt(abs(source.re)))),
            *self.chains,
            ChainMatrix(load, ZERO, ONE, ZERO, Complex(sqrt(abs(load.re)))),
        ]

    @cached_property
    def stage_parameters(self) -> list[list[int]]:
        """For the source, each element and the load, the indices of the parameters it uses."""
        return [self.graph.parameters_in(stage.parts()) for stage in self.stages]

    @cached_property
    def waves(self) -> Waves:
        """The incident, reflected and transmitted waves as formulas."""
        source, *chains, load = self.stages
        inner = product([*chains, load])
        if all(chain.lossless for chain in chains):
            power = load.a.re * (inner.scale / load.scale).abs2()
        else:
            power = (inner.a * inner.c.conjugate()).re
        whole = source.then(inner)
        return Waves(whole.a, whole.c, whole.scale, 4.0 * source.b.re * power, self.graph.frequency)

    def impedance(self, end: Termination) -> Complex:
        """Return a termination's impedance as a formula."""
        if isinstance(end, MeasuredNetwork):
            return end.impedance(self.graph.frequency)
        if isinstance(end, Impedance):
            return Complex(bind(end.resistance, self.graph), bind(end.reactance, self.graph))
        return Complex(bind(end, self.graph))

    @property
    def passive_ends(self) -> bool:
        """Whether both terminations are sure to have a positive resistance."""
        return not any(
            isinstance(end, Impedance | MeasuredNetwork) for end in (self.source, self.load)
        )

    def tables(self) -> dict[str, Floats]:
        """Map the label of each measured network to the frequencies of its data."""
        parts = (self.source, *self.elements, self.load)
        return {part.label: part.frequencies for part in parts if isinstance(part, MeasuredNetwork)}

    def reflection_formula(self, port: int) -> Complex:
        """Return the reflection coefficient seen by the source, as a formula.

        Unlike `network`, it takes the actual source and load impedances into account.
        """
        return self.waves.reflected / self.waves.incident

    def network(self) -> tuple[list[list[Complex]], float]:
        """Return the scattering matrix of the elements alone, and its reference impedance.

        That impedance is the source's resistance if this is a constant, and otherwise 50 ohms.
        """
        z0 = float(self.source) if isinstance(self.source, int | float) else 50.0
        a, b, c, d, scale = product([*self.chains, ChainMatrix(ONE, ZERO, ZERO, ONE)])
        b, c = b / z0, c * z0
        total = a + b + c + d
        # S12 / S21, element by element: the product's determinant would cancel in a stopband.
        back = ONE
        for chain in self.chains:
            if not chain.lossless:
                back = back * (chain.a * chain.d - chain.b * chain.c) / (chain.scale * chain.scale)
        s21 = scale * 2.0 / total
        return [[(a + b - c - d) / total, s21 * back], [s21, (b + d - a - c) / total]], z0

    def denominator(self) -> Complex:
        return self.waves.incident

    def enclosure(self, response: Response, extent: OutcomeBounds) -> LinearSystem:
        return system_of(self, response, extent)

    def pole_contours(self, extent: OutcomeBounds) -> list[Contour]:
        if not absorbs(self, extent):
            raise NoEnclosure("a termination's resistance or a line's loss may be negative")
        return super().pole_contours(extent)

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> VertexOracle | None:
        key = (response, sign, varied.tobytes(), sure)
        if key not in self._oracles:
            self._oracles[key] = cascade_oracle(self, response.type, sign, varied, sure)
        return self._oracles[key]

    @cached_property
    def _oracles(self) -> dict[tuple[Response, int, bytes, bool], VertexOracle | None]:
        return {}
