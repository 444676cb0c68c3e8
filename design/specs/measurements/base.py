"""What every measurement offers, and the table of those that a specification can name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeVar

from design.arrays import Bools, Floats
from design.model import Derivatives, Model, PoleEvidence, Values, VertexOracle
from design.responses import Response
from design.specs.measurements.keys import SpecKey
from design.specs.measurements.script import CornerScript


@dataclass(frozen=True)
class Measurement:
    """What a specification limits. This base class takes one of the model's responses as it is.

    A subclass works out another quantity from the response. It needs nothing but `Model.evaluate`,
    so it serves every kind of circuit. The subclass is the whole definition of a measurement:

    - The decorator `measurement` gives its name, its unit and the responses that it reads.
    - Its analysis is that of those responses.
    - Each field that is declared with `quantity_key` or `flag_key` is a key of a [[specs]] table.
    - `curve` says what a plot of it shows.
    - `write_readout` repeats its arithmetic in the netlist of a corner.
    - `provable` says whether a proof covers it.
    """

    response: Response
    unit: str  # "" for a plain number

    # The decorator `measurement` sets these three.
    registered_as: ClassVar[str] = ""
    registered_unit: ClassVar[str] = ""
    reads: ClassVar[tuple[str, ...]] = ()  # the responses that it is made from, `response` first

    single: ClassVar[bool] = False  # it gives one number for each outcome, at no frequency
    sweeps: ClassVar[bool] = False  # each value comes from a sweep of its outcome over a band
    takes_loop: ClassVar[bool] = False  # the key `loop` makes it read a closed loop's gain
    needs_loop: ClassVar[bool] = False
    noise: ClassVar[float] = 0.0  # the share of its value that is noise, if more than rounding

    # A subclass may measure anything, so it inherits neither of these two.
    provable: ClassVar[bool] = True  # a proof can bound it
    follows_response: ClassVar[bool] = True  # over frequency, it is its response plus a constant

    def __init_subclass__(cls) -> None:
        cls.provable = vars(cls).get("provable", False)
        cls.follows_response = vars(cls).get("follows_response", False)

    @classmethod
    def spec_keys(cls) -> dict[str, SpecKey]:
        """Return the extra keys that this measurement takes in a [[specs]] table, by name."""
        return {field.name: field.metadata["key"] for field in fields(cls) if field.metadata}

    @classmethod
    def response_name(cls, of: object) -> str:
        """Return the name of the model response, such as "voltage", that this measurement needs.

        `of` is the specification's key that names the observed signal. The result is "" if the
        response has the same name as the measurement.
        """
        return cls.reads[0] if cls.reads else ""

    @classmethod
    def from_keys(cls, model: Model, response: Response, **keys: Any) -> Measurement:
        """Build this measurement of `response` from the `keys` of its [[specs]] table."""
        return cls(response, cls.registered_unit or model.unit_of(response), **keys)

    @property
    def name(self) -> str:
        """The measurement's name in a problem file, such as "gain" or "phase_margin"."""
        return self.registered_as or self.response.name

    @property
    def label(self) -> str:
        """A name that is unique among a problem's measurements, for a column or a plot."""
        return self.response._replace(name=self.name).label

    @property
    def is_plain(self) -> bool:
        """Whether this is one of the model's responses, with nothing further computed from it."""
        return type(self) is Measurement

    @property
    def is_scaled(self) -> bool:
        """Whether the error is relative to the limit, and not in the measurement's unit."""
        return bool(self.registered_as)

    @property
    def responses(self) -> tuple[Response, ...]:
        """The responses that the model must compute for this measurement."""
        return tuple(self.response._replace(name=name) for name in self.reads) or (self.response,)

    @property
    def marks(self) -> tuple[float, ...]:
        """Frequencies that the measurement needs besides the specified ones.

        One example is the reference frequency of a relative gain.
        """
        return ()

    @property
    def curve(self) -> Measurement | None:
        """The frequency response to plot for this measurement, or None if there is none."""
        return self

    def why_missing(self) -> str:
        """Return the text that explains a NaN value of this measurement, or "" if none occurs."""
        return ""

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> Values:
        """Return the measured values, shaped as by `Model.evaluate`."""
        return model.evaluate(self.response, points, frequencies, derivatives)

    def write_readout(self, script: CornerScript) -> str:
        """Add ngspice commands for this measurement to `script`, and return its expression.

        The result is "" if the measurement has no such commands. The netlist then prints the
        underlying response instead.
        """
        return ""

    def in_state(self, state: int) -> Self:
        """Return the same measurement at one of the circuit's stable operating points."""
        return replace(self, response=self.response._replace(state=state))

    def on_bench(self, bench: str) -> Self:
        """Return the same measurement on another test bench."""
        return replace(self, response=self.response._replace(bench=bench))

    def evaluate_states(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> list[Values]:
        """Return the measured values at each stable operating point. Most circuits have one."""
        states = [self.evaluate(model, points, frequencies, derivatives)]
        for state in range(1, model.member_for(self.response).state_count(points)):
            states.append(self.in_state(state).evaluate(model, points, frequencies, derivatives))
        return states

    def with_poles(
        self, model: Model, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleEvidence | None]:
        """Return the values, their slopes by frequency, and any `PoleEvidence` of resonances."""
        return model.with_poles(self.response, points, frequencies)

    def cost(self, model: Model) -> float:
        """Estimate the seconds to evaluate this for one parameter vector at one frequency."""
        return model.cost(self.response)

    def vertex_oracle(
        self, model: Model, sign: int, varied: Bools, sure: bool
    ) -> VertexOracle | None:
        """Return a worst-corner search that is faster than trying every corner, or None."""
        return model.vertex_oracle(self.response, sign, varied, sure)


MEASUREMENTS: dict[str, type[Measurement]] = {}
MeasurementClass = TypeVar("MeasurementClass", bound=type[Measurement])


def measurement(
    name: str, unit: str, reads: tuple[str, ...]
) -> Callable[[MeasurementClass], MeasurementClass]:
    """Return a class decorator that registers a `Measurement` under `name`.

    A specification can then ask for it by that name. `reads` names the model responses that it is
    computed from. If `unit` is empty, the unit of the first of those is used. If a model has a
    response that is also called `name`, a specification gets that response, unless it gives the
    keys that the class requires.
    """

    def register(kind: MeasurementClass) -> MeasurementClass:
        kind.registered_as = name
        kind.registered_unit = unit
        kind.reads = reads
        MEASUREMENTS[name] = kind
        return kind

    return register
