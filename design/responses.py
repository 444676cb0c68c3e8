"""The quantities that a model can give, and the table that says what each of them is.

Callers ask a response for its `type` or its `analysis`. They never test its name.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

from design.arrays import Floats
from design.symbolic.adjoint import gradient
from design.symbolic.complexes import Complex
from design.symbolic.functions import atan2, log, maximum, sqrt
from design.symbolic.graph import Node, Real

# The least power ratio, 300 dB down. A perfect match or a transmission zero then has a finite
# response, and nothing that rounding leaves meaningful is cut off.
POWER_FLOOR = 1e-30
_MOST_DECIBELS = -10 * math.log10(POWER_FLOOR)
MOST_STATES = 8  # of one outcome, which are those of three independent latches
PER_ROOT_HERTZ = "/√Hz"  # ends the unit of a density of noise
_DB = 10 / math.log(10)

# The first five are SPICE's own names. A response of the analysis "measure" is a .meas line, which
# names its own analysis. A response that the model defines for itself has the analysis "".
AnalysisName = Literal["op", "ac", "tran", "dc", "noise", "measure", ""]
Scale = Literal["decibels", "magnitude", "standing_wave", "phase", "real", ""]


class PowerWaves(NamedTuple):
    """The incident, reflected and transmitted power waves of a two-port, as formulas.

    They share one scale, so S11 = reflected / incident and S21 = transmitted / incident.
    """

    incident: Complex
    reflected: Complex
    transmitted: Complex
    absorbed: Real  # |incident|² - |reflected|², computed without that cancellation
    frequency: Node


class ResponseType(NamedTuple):
    """The properties of one kind of response, such as gain: its unit, analysis and formula."""

    unit: str = ""
    analysis: AnalysisName = ""  # that gives it, unless the response has a window of time
    scale: Scale = ""  # how it is read off a complex ratio or a real value; "" if it is not
    title: str = ""  # what a report calls it, where that is not its name

    # A small-signal ratio is a formula of the waves, and is about one of them.
    formula: Callable[[PowerWaves], Real] | None = None
    wave: Literal["reflected", "transmitted"] | None = None
    direction: int = 0  # 1 or -1 if it rises or falls with |wave / incident| alone, and else 0
    period: float = 0.0  # the amount by which it wraps
    spans_decades: bool = False  # a plot gives it a logarithmic axis
    is_impedance: bool = False  # the ratio is a node's voltage over a current that is fed into it
    is_delay: bool = False  # it is the slope of a phase, so one frequency's ratio does not give it

    # A level is a voltage, a part's current, or the product of that current and the part's voltage.
    reads_voltage: bool = False
    reads_current: bool = False

    # The values that it can take in any circuit and in a passive one. The hint is for a user whose
    # limit lies outside them.
    span: tuple[float, float] = (-math.inf, math.inf)
    passive_span: tuple[float, float] = (-math.inf, math.inf)
    hint: str = ""

    @property
    def is_from_transfer_function(self) -> bool:
        """Whether the response is computed from a complex AC transfer function or S-parameter."""
        return self.formula is not None

    @property
    def is_transmission(self) -> bool:
        """Whether the response comes from a transfer function from an input to an output."""
        return self.wave == "transmitted"

    @property
    def is_reflection(self) -> bool:
        """Whether the response comes from the reflection coefficient at one port."""
        return self.wave == "reflected"

    @property
    def is_voltage_current_or_power(self) -> bool:
        """Whether the response is a voltage, a current or a power."""
        return self.reads_voltage or self.reads_current

    @property
    def is_loss_in_db(self) -> bool:
        """Whether the response is a loss in dB, which can be so large that a plot must clip it."""
        return self.direction < 0

    def to_linear_magnitude(self, value: Any) -> Any:
        """Convert a `value` of this response, such as a gain in dB or a VSWR, to |S21| or |S11|.

        This is valid only for a response that depends on that magnitude alone, which is one with a
        nonzero `direction`.
        """
        if self.scale == "decibels":
            return 10 ** (self.direction * value / 20)
        if self.scale == "standing_wave":
            return (value - 1) / (value + 1)
        return value


class NamedSource(NamedTuple):
    """One of a netlist's independent sources."""

    name: str  # in lower case
    unit: str  # "V" or "A"


class SourceSweep(NamedTuple):
    """A DC sweep of a source from `start` to `stop`, to find where a signal crosses `level`."""

    source: str
    start: float
    stop: float
    level: float


class WaveformToNumberRule(Protocol):
    """A rule that reduces a simulated waveform or sweep to one number, such as a rise time.

    It also says how large a change of the number is only simulator noise, and when the number may
    mislead. `TraceMeasurement` implements it, and describes its methods.
    """

    @property
    def name(self) -> str: ...

    def measure_trace(self, axis: Floats, values: Floats) -> float: ...

    def negligible_change(self, values: Floats) -> float: ...

    def reliability_warning(self, axis: Floats, values: Floats) -> str: ...


class Response(NamedTuple):
    """The identifier of one real output of a circuit model, such as the gain or a node voltage.

    The output may be a function of frequency, a function of time, or a value at the DC operating
    point.
    """

    name: str
    channel: int = 0  # the port that is observed, from 1, where the circuit has several
    input: int = 0  # the port or the source that is driven, from 1, if not the usual one
    of: str = ""  # the node or the part that is observed, as a specification names it
    window: tuple[float, float] | None = None  # the times over which a level is followed
    bench: str = ""  # the test bench that gives it; "" for the problem's own circuit
    custom: bool = False  # the model defines it, so its name means nothing, even if it is "power"
    state: int = 0  # the stable operating point that it is taken at, where there are several
    loop: str = ""  # the source at which a closed loop's gain is taken, as the ratio
    sweep: SourceSweep | None = None  # over which a level is followed, in place of a window
    reading: WaveformToNumberRule | None = None  # turns the level's trace into one number

    @property
    def underlying_waveform(self) -> Response:
        """The response for the whole waveform or DC sweep that this one reduces to a number.

        For a rise time, it is the voltage waveform. A response that reduces no waveform is returned
        unchanged.
        """
        return self._replace(reading=None) if self.reading else self

    @property
    def type(self) -> ResponseType:
        """The properties of this kind of response, such as its unit and its formula."""
        return _CUSTOM if self.custom else RESPONSE_TYPES.get(self.name, _CUSTOM)

    @property
    def analysis(self) -> AnalysisName:
        """The name of the analysis that computes the response, such as "ac" or "tran"."""
        if self.sweep:
            return "dc"
        return "tran" if self.window else self.type.analysis

    @property
    def wrap_period(self) -> float:
        """The amount by which the response wraps around: 360 for a phase, and otherwise 0."""
        return self.type.period

    @property
    def label(self) -> str:
        """A unique text for the response: its name, then its node, input, bench and so on."""
        driven = f"from_{self.input}" if self.input else ""
        during = "{:.12g}_to_{:.12g}_s".format(*self.window) if self.window else ""
        swept = "over_{}_{:.12g}_to_{:.12g}_at_{:.12g}".format(*self.sweep) if self.sweep else ""
        bench = f"on_{self.bench}" if self.bench else ""
        state = f"in_state_{self.state}" if self.state else ""
        place = f"at_{self.loop}" if self.loop else self.of
        words = self.name, self.channel, place, driven, during, swept, bench, state
        return "_".join(str(word) for word in words if word)


def _power_relative_to_incident(wave: Complex, waves: PowerWaves) -> Real:
    return maximum(wave.abs2() / waves.incident.abs2(), POWER_FLOOR)


def _reflection(waves: PowerWaves) -> Real:
    return sqrt(_power_relative_to_incident(waves.reflected, waves))


def _vswr(waves: PowerWaves) -> Real:
    above = 1.0 + _reflection(waves)
    return above * above / maximum(waves.absorbed / waves.incident.abs2(), POWER_FLOOR)


def _return_loss(waves: PowerWaves) -> Real:
    return -_DB * log(_power_relative_to_incident(waves.reflected, waves))


def _insertion_loss(waves: PowerWaves) -> Real:
    return -_DB * log(_power_relative_to_incident(waves.transmitted, waves))


def _gain(waves: PowerWaves) -> Real:
    return -_insertion_loss(waves)


def _magnitude(waves: PowerWaves) -> Real:
    return sqrt(_power_relative_to_incident(waves.transmitted, waves))


def _phase(waves: PowerWaves) -> Real:
    turned = waves.transmitted * waves.incident.conjugate()
    return atan2(turned.im, turned.re) * (180 / math.pi)


def _group_delay(waves: PowerWaves) -> Real:
    lag = atan2(waves.incident.im, waves.incident.re)
    lag = lag - atan2(waves.transmitted.im, waves.transmitted.re)
    return gradient(lag, [waves.frequency])[0] / (2 * math.pi)


_CUSTOM = ResponseType()
RESPONSE_TYPES: dict[str, ResponseType] = {
    "reflection": ResponseType(
        analysis="ac",
        scale="magnitude",
        formula=_reflection,
        wave="reflected",
        direction=1,
        span=(0, math.inf),
        passive_span=(0, 1),
    ),
    "vswr": ResponseType(
        analysis="ac",
        scale="standing_wave",
        title="VSWR",
        formula=_vswr,
        wave="reflected",
        direction=1,
        span=(1, math.inf),
        passive_span=(1, math.inf),
    ),
    "return_loss": ResponseType(
        unit="dB",
        analysis="ac",
        scale="decibels",
        formula=_return_loss,
        wave="reflected",
        direction=-1,
        span=(-_MOST_DECIBELS, _MOST_DECIBELS),
        passive_span=(0, _MOST_DECIBELS),
        hint="Losses are positive: a good match is a return loss of +10 dB or more.",
    ),
    "insertion_loss": ResponseType(
        unit="dB",
        analysis="ac",
        scale="decibels",
        formula=_insertion_loss,
        wave="transmitted",
        direction=-1,
        span=(-_MOST_DECIBELS, _MOST_DECIBELS),
        passive_span=(0, _MOST_DECIBELS),
        hint="Losses are positive: a gain of -3 dB is an insertion loss of +3 dB.",
    ),
    "gain": ResponseType(
        unit="dB",
        analysis="ac",
        scale="decibels",
        formula=_gain,
        wave="transmitted",
        direction=1,
        span=(-_MOST_DECIBELS, _MOST_DECIBELS),
        passive_span=(-_MOST_DECIBELS, 0),
    ),
    "phase": ResponseType(
        unit="deg",
        analysis="ac",
        scale="phase",
        formula=_phase,
        wave="transmitted",
        period=360.0,
        span=(-180, 180),
        passive_span=(-180, 180),
        hint="The phase wraps at ±180°; `unwrapped_phase` goes on beyond that.",
    ),
    "group_delay": ResponseType(
        unit="s", analysis="ac", formula=_group_delay, wave="transmitted", is_delay=True
    ),
    "impedance": ResponseType(
        unit="ohm",
        analysis="ac",
        scale="magnitude",
        formula=_magnitude,
        wave="transmitted",
        direction=1,
        is_impedance=True,
        spans_decades=True,
        span=(0, math.inf),
        passive_span=(0, math.inf),
    ),
    "voltage": ResponseType(unit="V", analysis="op", scale="real", reads_voltage=True),
    "current": ResponseType(unit="A", analysis="op", scale="real", reads_current=True),
    "power": ResponseType(
        unit="W", analysis="op", scale="real", reads_voltage=True, reads_current=True
    ),
    "noise_density": ResponseType(
        unit="V" + PER_ROOT_HERTZ,
        analysis="noise",
        spans_decades=True,
        span=(0, math.inf),
        passive_span=(0, math.inf),
    ),
    "measure": ResponseType(analysis="measure"),
}

# For a model that lists what it gives. To find out about one response, ask its `type`.
IMPEDANCE = Response("impedance")  # which only a netlist has
RATIOS = tuple(
    Response(name)
    for name, kind in RESPONSE_TYPES.items()
    if kind.is_from_transfer_function and not kind.is_impedance
)
TRANSMISSIONS = tuple(response for response in RATIOS if response.type.is_transmission)
NOISE = Response("noise_density")
LEVELS = tuple(
    Response(name) for name, kind in RESPONSE_TYPES.items() if kind.is_voltage_current_or_power
)


def response_formula_from_waves(response: Response, waves: PowerWaves) -> Real:
    """Return the formula of a small-signal response, such as gain, in terms of the `waves`."""
    formula = response.type.formula
    assert formula is not None
    return formula(waves)
