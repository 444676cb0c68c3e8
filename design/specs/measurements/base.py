"""What every measurement offers, and the table of those that a specification can name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeVar

from design.arrays import Bools, Floats
from design.model import (
    Derivatives,
    Model,
    ResonanceIndicators,
    ValuesAndDerivatives,
    WorstCornerSearch,
)
from design.responses import Response
from design.specs.measurements.keys import SpecKeyDeclaration
from design.specs.measurements.script import NgspiceMeasurementScript


@dataclass(frozen=True)
class Measurement:
    """What a specification limits. This base class takes one of the model's responses as it is.

    A subclass works out another quantity from the response. It needs nothing but `Model.evaluate`,
    so it serves every kind of circuit. The subclass is the whole definition of a measurement:

    - The decorator `measurement` gives its name, its unit and the responses that it reads.
    - Its analysis is that of those responses.
    - Each field that is declared with `declare_quantity_spec_key` or `declare_boolean_spec_key`
      is a key of a [[specs]] table.
    - `curve` says what a plot of it shows.
    - `write_ngspice_measurement` repeats its arithmetic in the netlist of a corner.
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
    def extra_spec_keys(cls) -> dict[str, SpecKeyDeclaration]:
        """Return the extra keys that this measurement takes in a [[specs]] table, by name."""
        return {field.name: field.metadata["key"] for field in fields(cls) if field.metadata}

    @classmethod
    def required_response_name(cls, signal_name: object) -> str:
        """Return the name of the model response, such as "voltage", that this measurement needs.

        `signal_name` is the specification's key that names the observed signal. The result is "" if
        the response has the same name as the measurement.
        """
        return cls.reads[0] if cls.reads else ""

    @classmethod
    def from_spec_keys(cls, model: Model, response: Response, **keys: Any) -> Measurement:
        """Build this measurement of `response` from the settings of one specification.

        `keys` holds those settings, as read from the [[specs]] table of the problem file.
        """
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
    def is_direct_model_response(self) -> bool:
        """Whether this is one of the model's responses, with nothing further computed from it."""
        return type(self) is Measurement

    @property
    def is_error_relative_to_limits(self) -> bool:
        """Whether a violation is given as a fraction of the limit, not in the measured unit."""
        return bool(self.registered_as)

    @property
    def required_responses(self) -> tuple[Response, ...]:
        """The responses that the model must compute for this measurement."""
        return tuple(self.response._replace(name=name) for name in self.reads) or (self.response,)

    @property
    def extra_required_frequencies(self) -> tuple[float, ...]:
        """Frequencies that the measurement needs besides the specified ones.

        One example is the reference frequency of a relative gain.
        """
        return ()

    @property
    def curve(self) -> Measurement | None:
        """The frequency response to plot for this measurement, or None if there is none."""
        return self

    def missing_value_explanation(self) -> str:
        """Return the text that explains a NaN value of this measurement, or "" if none occurs."""
        return ""

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        """Return the measured values, shaped as by `Model.evaluate`."""
        return model.evaluate(self.response, points, frequencies, derivatives)

    def write_ngspice_measurement(self, script: NgspiceMeasurementScript) -> str:
        """Add ngspice commands for this measurement to `script`, and return its expression.

        The result is "" if the measurement has no such commands. The netlist then prints the
        underlying response instead.
        """
        return ""

    def at_operating_point(self, operating_point_index: int) -> Self:
        """Return the same measurement at one of the circuit's stable operating points."""
        return replace(self, response=self.response._replace(state=operating_point_index))

    def for_test_bench(self, bench: str) -> Self:
        """Return the same measurement on another test bench."""
        return replace(self, response=self.response._replace(bench=bench))

    def evaluate_at_each_operating_point(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> list[ValuesAndDerivatives]:
        """Return the measured values at each stable operating point. Most circuits have one."""
        states = [self.evaluate(model, points, frequencies, derivatives)]
        for state in range(
            1,
            model.bench_model_for_response(self.response).max_stable_operating_point_count(points),
        ):
            states.append(
                self.at_operating_point(state).evaluate(model, points, frequencies, derivatives)
            )
        return states

    def values_and_resonance_indicators(
        self, model: Model, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        """Return the values, their slopes by frequency, and indicators of nearby resonances.

        The indicators are a `ResonanceIndicators`, or None if the model cannot give them.
        """
        return model.values_and_resonance_indicators(self.response, points, frequencies)

    def seconds_per_evaluation(self, model: Model) -> float:
        """Estimate the seconds to evaluate this for one parameter vector at one frequency."""
        return model.seconds_per_evaluation(self.response)

    def make_worst_corner_searcher(
        self, model: Model, sign: int, toleranced_mask: Bools, must_not_give_up: bool
    ) -> WorstCornerSearch | None:
        """Return a worst-corner search that is faster than trying every corner, or None."""
        return model.make_worst_corner_searcher(
            self.response, sign, toleranced_mask, must_not_give_up
        )


MEASUREMENTS: dict[str, type[Measurement]] = {}
MeasurementClass = TypeVar("MeasurementClass", bound=type[Measurement])


def measurement(
    name: str, unit: str, source_responses: tuple[str, ...]
) -> Callable[[MeasurementClass], MeasurementClass]:
    """Return a class decorator that registers a `Measurement` under `name`.

    A specification can then ask for it by that name. `source_responses` names the model responses
    that it is computed from. If `unit` is empty, the unit of the first of those is used. If a model
    has a response that is also called `name`, a specification gets that response, unless it gives
    the keys that the class requires.
    """

    def register(kind: MeasurementClass) -> MeasurementClass:
        kind.registered_as = name
        kind.registered_unit = unit
        kind.reads = source_responses
        MEASUREMENTS[name] = kind
        return kind

    return register
