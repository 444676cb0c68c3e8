"""Two-ports in a row between a source and a load."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from design.arrays import Bools
from design.circuits.chain import Chain, Immittance, product
from design.circuits.elements import ELEMENTS, At
from design.circuits.responses import RESPONSES, Waves
from design.model import Response, VertexOracle
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.functions import sqrt
from design.symbolic.graph import Real
from design.symbolic.model import FormulaModel, Ref, bind


@dataclass(frozen=True)
class Element:
    type: str  # a key of ELEMENTS
    fields: Mapping[str, float | Ref]
    connect: str | None = None  # "series" or "shunt", for a one-port


@dataclass(frozen=True)
class Cascade(FormulaModel):
    """`elements` run from the source to the load."""

    elements: tuple[Element, ...]
    source: float | Ref
    load: float | Ref
    f0: float | None = None

    @property
    def responses(self) -> tuple[Response, ...]:
        return tuple(Response(name) for name in RESPONSES)

    def formula(self, response: Response) -> Real:
        return RESPONSES[response.name].formula(self.waves)

    @cached_property
    def chains(self) -> list[Chain]:
        """The elements' chain matrices."""
        at = At(self.graph.frequency, self.f0 or math.nan)
        return [self._chain(element, at) for element in self.elements]

    def _chain(self, element: Element, at: At) -> Chain:
        kind = ELEMENTS[element.type]
        fields: dict[str, Real] = {f.name: f.default for f in kind.fields if f.default is not None}
        fields.update({name: bind(value, self.graph) for name, value in element.fields.items()})
        built = kind.formula(fields, at)
        if isinstance(built, Immittance):
            return built.in_series() if element.connect == "series" else built.in_shunt()
        return built

    @cached_property
    def stages(self) -> list[Chain]:
        """The chains between the two terminations', which act on power waves.

        The last takes (1, 0) to the load's voltage and current. The first takes the input's voltage
        and current to the incident and the reflected wave. The product of all the scales is the
        transmitted wave.
        """
        source, load = Complex(bind(self.source, self.graph)), Complex(bind(self.load, self.graph))
        return [
            Chain(ONE, source, ONE, -source.conjugate(), Complex(2.0 * sqrt(abs(source.re)))),
            *self.chains,
            Chain(load, ZERO, ONE, ZERO, Complex(sqrt(abs(load.re)))),
        ]

    @cached_property
    def stage_parameters(self) -> list[list[int]]:
        """The parameters that each stage depends on."""
        return [self.graph.parameters_in(stage.parts()) for stage in self.stages]

    @cached_property
    def waves(self) -> Waves:
        source, *chains, load = self.stages
        inner = product([*chains, load])
        if all(chain.lossless for chain in chains):
            power = load.a.re * (inner.scale / load.scale).abs2()
        else:
            power = (inner.a * inner.c.conjugate()).re
        whole = source.then(inner)
        return Waves(whole.a, whole.c, whole.scale, 4.0 * source.b.re * power)

    def denominator(self) -> Complex:
        return self.waves.incident

    def vertex_oracle(self, response: Response, sign: int, varied: Bools) -> VertexOracle | None:
        from design.vertices.choice import cascade_oracle

        key = (response, sign, varied.tobytes())
        if key not in self._oracles:
            self._oracles[key] = cascade_oracle(self, RESPONSES[response.name], sign, varied)
        return self._oracles[key]

    @cached_property
    def _oracles(self) -> dict[tuple[Response, int, bytes], VertexOracle | None]:
        return {}
