"""The base of the models that write each response as a formula."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from design.arrays import Floats
from design.model import Derivatives, Model, PoleEvidence, Response, Values
from design.symbolic.adjoint import gradient, tangents
from design.symbolic.complexes import Complex
from design.symbolic.functions import atan2, nonzero, sqrt
from design.symbolic.graph import Graph, Real
from design.symbolic.tape import Tape

_Outputs = Derivatives | Literal["poles"]


@dataclass(frozen=True)
class FormulaModel(Model):
    """The base of circuit models that express each response as a symbolic formula.

    The values and derivatives are then computed from those formulas.
    """

    size: int  # the number of parameters

    @abstractmethod
    def formula(self, response: Response) -> Real:
        """Return the response as a formula in the nodes of `self.graph`."""

    @abstractmethod
    def denominator(self) -> Complex:
        """Return the responses' common denominator, which is finite and is zero at each pole."""

    @abstractmethod
    def network(self) -> tuple[list[list[Complex]], float]:
        """Return the scattering matrix as formulas, and its reference impedance."""

    def scattering(self, point: Floats, frequencies: Floats) -> tuple[Any, float]:
        matrix, z0 = self.network()
        parts = [part for row in matrix for entry in row for part in (entry.re, entry.im)]
        out = self.tape_of(parts)(point[None], frequencies)[:, 0]
        return (out[::2] + 1j * out[1::2]).T.reshape(-1, len(matrix), len(matrix)), z0

    def reflection_formula(self, port: int) -> Complex:
        """Return the reflection at a port as a formula."""
        return self.network()[0][port][port]

    def reflections(self, port: int, points: Floats, frequencies: Floats) -> Any:
        reflection = self.reflection_formula(port)
        real, imaginary = self.tape_of([reflection.re, reflection.im])(points, frequencies)
        return real + 1j * imaginary

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.size)

    def tape_of(self, outputs: list[Real]) -> Tape:
        """Compile formulas of this model's graph for evaluation."""
        return Tape(self.graph, outputs)

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        out = self._tape(response, derivatives)(points, frequencies)
        return Values(
            out[0],
            None if derivatives == "none" else out[1],
            out[2:].transpose(1, 2, 0) if derivatives == "all" else None,
        )

    def cost(self, response: Response) -> float:
        return self._tape(response, "none").cost

    def with_poles(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleEvidence]:
        value, slope, phase, pace = self._tape(response, "poles")(points, frequencies)
        return Values(value, slope), PoleEvidence(phase, pace)

    @cached_property
    def _tapes(self) -> dict[tuple[Response, _Outputs], Tape]:
        return {}

    @cached_property
    def _slopes(self) -> dict[Response, list[Real]]:
        return {}

    def _tape(self, response: Response, wanted: _Outputs) -> Tape:
        tape = self._tapes.get((response, wanted))
        if tape is None:
            tape = self._tapes[response, wanted] = self.tape_of(self._outputs(response, wanted))
        return tape

    def _outputs(self, response: Response, wanted: _Outputs) -> list[Real]:
        """Return the formula of the response, followed by those of the `wanted` derivatives.

        If `wanted` is "poles", the derivative by frequency is followed by two formulas that reveal
        resonances: the phase of the denominator D, and |D'/D|.
        """
        value = self.formula(response)
        frequency = self.graph.frequency
        if wanted == "none":
            return [value]
        if wanted == "all":
            return [value, *gradient(value, [frequency, *self.graph.parameters])]
        d = self.denominator()
        if response not in self._slopes:
            self._slopes[response] = tangents([value, d.re, d.im], frequency)
        slope, *change = self._slopes[response]
        if wanted == "frequency":
            return [value, slope]
        return [value, slope, atan2(d.im, d.re), sqrt(Complex(*change).abs2() / nonzero(d.abs2()))]
