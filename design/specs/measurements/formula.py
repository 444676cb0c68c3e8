"""The value of one of a problem's formulas."""

from __future__ import annotations

from dataclasses import dataclass

from design.responses import Response
from design.specs.measurements.base import Measurement


@dataclass(frozen=True)
class FormulaCurve(Measurement):
    """A formula that uses the frequency. `inputs` are the circuit's responses that it reads."""

    inputs: tuple[Response, ...] = ()
    provable = True

    @property
    def is_scaled(self) -> bool:
        return True

    @property
    def responses(self) -> tuple[Response, ...]:
        return (self.response, *self.inputs)

    def why_missing(self) -> str:
        if self.inputs:
            return "its formula, or a measurement that it uses, has no finite value there"
        return "its formula has no finite value there"


@dataclass(frozen=True)
class FormulaValue(FormulaCurve):
    """A formula that is one number for each outcome."""

    single = True
    provable = True

    @property
    def curve(self) -> None:
        return None
