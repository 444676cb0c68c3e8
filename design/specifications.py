"""Specifications, and the error functions that they define."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from design.arrays import Floats
from design.model import Derivatives, Model, Response, Values


@dataclass(frozen=True)
class Specification:
    """Limits on a response, over a continuous band or at fixed frequencies (hertz)."""

    name: str
    response: Response
    band: tuple[float, float] | None = None
    frequencies: tuple[float, ...] = ()
    upper: float | None = None
    lower: float | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Limit:
    """One side of a specification: error = weight * sign * (response - level)."""

    index: int  # of the specification in its problem
    spec: Specification
    sign: int  # +1 for an upper limit, -1 for a lower
    level: float

    @property
    def side(self) -> str:
        return "upper" if self.sign > 0 else "lower"

    def errors(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> Values:
        """The error and its derivatives, shaped as by `Model.evaluate`."""
        value, by_frequency, by_parameter = model.evaluate(
            self.spec.response, points, frequencies, derivatives
        )
        factor = self.sign * self.spec.weight
        return Values(
            factor * (value - self.level),
            None if by_frequency is None else factor * by_frequency,
            None if by_parameter is None else factor * by_parameter,
        )

    def response_at(self, error: float, frequency: float) -> float:
        """The value of the response that has this error."""
        return self.level + error / (self.sign * self.spec.weight)


def limits_of(specs: Sequence[Specification]) -> tuple[Limit, ...]:
    """Every side of every specification, in order."""
    return tuple(
        Limit(index, spec, sign, level)
        for index, spec in enumerate(specs)
        for sign, level in ((1, spec.upper), (-1, spec.lower))
        if level is not None
    )
