"""The base of the models that write each response as a formula."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from design.arrays import Floats
from design.model import Derivatives, Model, ResonanceIndicators, Response, ValuesAndDerivatives
from design.symbolic.adjoint import forward_mode_derivatives, gradient
from design.symbolic.complexes import Complex
from design.symbolic.functions import atan2, replace_zero_by_tiny, sqrt
from design.symbolic.graph import Graph, Real
from design.symbolic.tape import FormulaEvaluator

_Outputs = Derivatives | Literal["poles"]


@dataclass(frozen=True)
class SymbolicCircuitModel(Model):
    """The base of circuit models that express each response as a symbolic formula.

    The values and derivatives are then computed from those formulas.
    """

    size: int  # the number of parameters

    @abstractmethod
    def response_formula(self, response: Response) -> Real:
        """Return the response as a symbolic formula of the parameters and the frequency.

        The formula is a node of `self.graph`.
        """

    @abstractmethod
    def denominator_formula(self) -> Complex:
        """Return the responses' common denominator, which is finite and is zero at each pole."""

    @abstractmethod
    def s_parameter_formulas(self) -> tuple[list[list[Complex]], float]:
        """Return the scattering matrix as formulas, and its reference impedance."""

    def s_parameters(self, point: Floats, frequencies: Floats) -> tuple[Any, float]:
        matrix, z0 = self.s_parameter_formulas()
        parts = [part for row in matrix for entry in row for part in (entry.re, entry.im)]
        out = self.compile_formulas(parts)(point[None], frequencies)[:, 0]
        return (out[::2] + 1j * out[1::2]).T.reshape(-1, len(matrix), len(matrix)), z0

    def reflection_formula(self, port: int) -> Complex:
        """Return the reflection at a port as a formula."""
        return self.s_parameter_formulas()[0][port][port]

    def reflection_coefficients(self, port: int, points: Floats, frequencies: Floats) -> Any:
        reflection = self.reflection_formula(port)
        real, imaginary = self.compile_formulas([reflection.re, reflection.im])(points, frequencies)
        return real + 1j * imaginary

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.size)

    def compile_formulas(self, outputs: list[Real]) -> FormulaEvaluator:
        """Compile formulas of this model's graph for evaluation."""
        return FormulaEvaluator(self.graph, outputs)

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        out = self._compiled_response(response, derivatives)(points, frequencies)
        return ValuesAndDerivatives(
            out[0],
            None if derivatives == "none" else out[1],
            out[2:].transpose(1, 2, 0) if derivatives == "all" else None,
        )

    def seconds_per_evaluation(self, response: Response) -> float:
        return self._compiled_response(response, "none").cost

    def values_and_resonance_indicators(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators]:
        value, slope, phase, pace = self._compiled_response(response, "poles")(points, frequencies)
        return ValuesAndDerivatives(value, slope), ResonanceIndicators(phase, pace)

    @cached_property
    def _compiled_response_cache(self) -> dict[tuple[Response, _Outputs], FormulaEvaluator]:
        return {}

    @cached_property
    def _frequency_derivative_cache(self) -> dict[Response, list[Real]]:
        return {}

    def _compiled_response(
        self, response: Response, wanted_derivatives: _Outputs
    ) -> FormulaEvaluator:
        tape = self._compiled_response_cache.get((response, wanted_derivatives))
        if tape is None:
            tape = self._compiled_response_cache[response, wanted_derivatives] = (
                self.compile_formulas(
                    self._value_and_derivative_formulas(response, wanted_derivatives)
                )
            )
        return tape

    def _value_and_derivative_formulas(
        self, response: Response, wanted_derivatives: _Outputs
    ) -> list[Real]:
        """Return the formula of the response, followed by those of the `wanted_derivatives`.

        If `wanted_derivatives` is "poles", the derivative by frequency is followed by two formulas
        that reveal
        resonances: the phase of the denominator D, and |D'/D|.
        """
        value = self.response_formula(response)
        frequency = self.graph.frequency
        if wanted_derivatives == "none":
            return [value]
        if wanted_derivatives == "all":
            return [value, *gradient(value, [frequency, *self.graph.parameters])]
        d = self.denominator_formula()
        if response not in self._frequency_derivative_cache:
            self._frequency_derivative_cache[response] = forward_mode_derivatives(
                [value, d.re, d.im], frequency
            )
        slope, *change = self._frequency_derivative_cache[response]
        if wanted_derivatives == "frequency":
            return [value, slope]
        return [
            value,
            slope,
            atan2(d.im, d.re),
            sqrt(Complex(*change).abs2() / replace_zero_by_tiny(d.abs2())),
        ]
