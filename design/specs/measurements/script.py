"""The script in which a measurement repeats its arithmetic, for the netlist of one corner.

The commands are ngspice's. They work on whole vectors, since its `meas` command cannot choose among
crossings, cuts a window at its samples and keeps only seven digits.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

from design.responses import SourceSweep

HUGE = 1e30  # added to the entries that a least value must not be taken from
CONTINUOUS_PHASE = "cph(ratio) * 180 / pi"


class NgspiceMeasurementScript(ABC):
    """A list of ngspice commands, to which `Measurement.write_ngspice_measurement` adds.

    The abstract methods run the analyses, for which the netlist must be known. The others do
    arithmetic on the results.
    """

    def __init__(self) -> None:
        self.commands: list[str] = []

    @abstractmethod
    def add_gain_sweep(self, low: float, high: float) -> None:
        """Add ngspice commands for an AC sweep from `low` to `high` Hz.

        They define the vectors `x` of the frequencies, `ratio` of the complex response and `gain`
        in dB. They also define `x0`, `x1`, `gain0` and `gain1`, the values at the start and the end
        of each interval between samples.
        """

    @abstractmethod
    def add_reference_gain_commands(self, frequency: float) -> str:
        """Add commands that store the gain in dB at one frequency. Return the variable's name."""

    @abstractmethod
    def add_windowed_transient(self, start: float, stop: float) -> None:
        """Add ngspice commands for a transient, whose waveform is used from `start` to `stop`.

        They define the vectors `x` of the times and `y` of the values. The intervals between
        samples are clipped to that window by `add_clipping_to_window`.
        """

    @abstractmethod
    def add_dc_threshold_measurement(self, name_suffix: str, sweep: SourceSweep) -> str:
        """Add a DC sweep, and store the source's value where the signal first crosses a level.

        `sweep` gives the source, its range and the level. Returns the name of the ngspice variable,
        which contains `name_suffix` to tell it from other thresholds.
        """

    def add_commands(self, *commands: str) -> None:
        """Add commands to the script as they are."""
        self.commands += commands

    def add_comment(self, sentence: str) -> None:
        """Add a comment line to the script."""
        self.add_commands(f"* {sentence}")

    def define_vectors(self, **formulas: str) -> None:
        """Add a `let name = formula` command for each keyword, in order.

        The vectors last until the next analysis.
        """
        self.add_commands(*(f"let {name} = {formula}" for name, formula in formulas.items()))

    def define_adjacent_sample_vectors(self, *vectors: str) -> None:
        """Define ngspice vectors for the two ends of each sample interval: y0 and y1 for y."""
        for name in vectors:
            self.add_commands(f"let {name}0 = {name}[0,length({name})-2]")
            self.add_commands(f"let {name}1 = {name}[1,length({name})-1]")

    def add_zero_crossing_search(self, expression: str, edge: str = "cross") -> None:
        """Add commands that find where the ngspice `expression` crosses zero.

        They define three vectors over the sample intervals: `crosses` is 1 where there is a
        crossing, `share` is the fraction along the interval, and `place` is the value of the axis
        `x` there.
        """
        rises = "(excess0 lt 0) * (excess1 ge 0)"
        falls = "(excess0 gt 0) * (excess1 le 0)"
        self.define_vectors(excess=expression)
        self.define_adjacent_sample_vectors("excess")
        self.add_crossing_interpolation(
            {"rise": rises, "fall": falls, "cross": f"{rises} + {falls}"}[edge]
        )

    def add_crossing_interpolation(self, crossing_mask: str) -> None:
        """Add ngspice commands that interpolate the zeros of the vector named "excess".

        The expression `crossing_mask` marks the intervals between samples that hold a zero. The
        commands define three vectors: "crosses" is that mask, "share" is the fraction along each
        interval, and "place" is the frequency or the time there.
        """
        self.define_vectors(
            crosses=crossing_mask,
            share="crosses * excess0 / (crosses * (excess0 - excess1) + 1 - crosses)",
            place=value_at_crossing_expression("x"),
        )

    def add_quit_if_mask_is_empty(self, mask: str, error_message: str) -> None:
        """Add commands to print `error_message` and quit if ngspice's vector `mask` is all zero."""
        self.add_commands(f"if vecmax({mask}) lt 0.5", f"  echo {error_message}", "  quit", "end")

    def add_clipping_to_window(self, start: float, stop: float) -> None:
        """Add commands that clip the sample intervals of the curve y(x) to `start` and `stop`.

        The vector `width` holds each interval's clipped length, which is 0 outside the range.
        """
        self.define_adjacent_sample_vectors("x", "y")
        self.add_comment("Cut the segments between the samples off at the ends of the range")
        self.define_vectors(
            slope="(y1 - y0) / (x1 - x0 + (x1 eq x0))",
            early=f"(x0 lt {ngspice_number_text(start)}) * ({ngspice_number_text(start)} - x0)",
            late=f"(x1 gt {ngspice_number_text(stop)}) * (x1 - {ngspice_number_text(stop)})",
            inside=f"(x1 gt {ngspice_number_text(start)}) * (x0 lt {ngspice_number_text(stop)})",
        )
        self.define_vectors(
            x0="x0 + early", y0="y0 + slope * early", x1="x1 - late", y1="y1 - slope * late"
        )
        self.define_vectors(width="inside * (x1 - x0)")


def value_at_crossing_expression(name: str) -> str:
    """Return ngspice text for the value of the vector `name` at a crossing between samples.

    It interpolates linearly, by the fraction of each interval that the ngspice vector `share`
    holds. `NgspiceMeasurementScript.define_adjacent_sample_vectors` must have defined the
    intervals' end values.
    """
    return f"({name}0 + share * ({name}1 - {name}0))"


def masked_min_expression(formula: str, mask: str) -> str:
    """Return ngspice text for the minimum of `formula` over the entries where `mask` is 1."""
    return f"vecmin({formula} + {HUGE} * (1 - {mask}))"


def masked_max_expression(formula: str, mask: str) -> str:
    """Return ngspice text for the maximum of `formula` over the entries where `mask` is 1."""
    return f"vecmax({formula} - {HUGE} * (1 - {mask}))"


def ngspice_number_text(value: float) -> str:
    """Format a number for an ngspice expression, in brackets if it is negative."""
    return repr(float(value)) if value >= 0 else f"({float(value)!r})"


def mean_expression(formula: str) -> str:
    """Return ngspice text for the trapezoidal mean of `formula` over the sample intervals.

    Each # in `formula` is replaced by 0 for an interval's start and by 1 for its end, as in "y#".
    """
    ends = " + ".join(f"({formula.replace('#', end)})" for end in "01")
    return f"(mean(width * ({ends})) / mean(width) / 2)"
