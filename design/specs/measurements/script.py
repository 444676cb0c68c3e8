"""The script in which a measurement repeats its arithmetic, for the netlist of one corner.

The commands are ngspice's. They work on whole vectors, since its `meas` command cannot choose among
crossings, cuts a window at its samples and keeps only seven digits.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

from design.responses import SourceSweep

HUGE = 1e30  # added to the entries that a least value must not be taken from
CONTINUOUS_PHASE = "cph(ratio) * 180 / pi"


class CornerScript(ABC):
    """A list of ngspice commands, to which `Measurement.write_readout` adds.

    The abstract methods run the analyses, for which the netlist must be known. The others do
    arithmetic on the results.
    """

    def __init__(self) -> None:
        self.commands: list[str] = []

    @abstractmethod
    def sweep_gain(self, low: float, high: float) -> None:
        """Add an AC sweep from `low` to `high` Hz.

        It defines the vectors `x` of the frequencies, `ratio` of the complex response and `gain` in
        dB. `x` and `gain` have been `split`.
        """

    @abstractmethod
    def store_gain_at(self, frequency: float) -> str:
        """Add commands that store the gain in dB at one frequency. Return the variable's name."""

    @abstractmethod
    def run_window(self, start: float, stop: float) -> None:
        """Add a transient that defines the waveform y(x), with `cut_segments` applied to it."""

    @abstractmethod
    def store_threshold(self, role: str, sweep: SourceSweep) -> str:
        """Add a DC sweep, and store the source's value where the sweep first crosses its level.

        Return the variable's name, in which `role` tells it from the other thresholds.
        """

    def add(self, *commands: str) -> None:
        """Add commands to the script as they are."""
        self.commands += commands

    def note(self, sentence: str) -> None:
        """Add a comment line to the script."""
        self.add(f"* {sentence}")

    def let(self, **formulas: str) -> None:
        """Add a `let name = formula` command for each keyword, in order.

        The vectors last until the next analysis.
        """
        self.add(*(f"let {name} = {formula}" for name, formula in formulas.items()))

    def split(self, *vectors: str) -> None:
        """Define ngspice vectors for the two ends of each sample interval: y0 and y1 for y."""
        for name in vectors:
            self.add(f"let {name}0 = {name}[0,length({name})-2]")
            self.add(f"let {name}1 = {name}[1,length({name})-1]")

    def find_crossings(self, excess: str, edge: str = "cross") -> None:
        """Add commands that find where the ngspice expression `excess` crosses zero.

        They define three vectors over the sample intervals: `crosses` is 1 where there is a
        crossing, `share` is the fraction along the interval, and `place` is the value of the axis
        `x` there.
        """
        rises = "(excess0 lt 0) * (excess1 ge 0)"
        falls = "(excess0 gt 0) * (excess1 le 0)"
        self.let(excess=excess)
        self.split("excess")
        self.locate({"rise": rises, "fall": falls, "cross": f"{rises} + {falls}"}[edge])

    def locate(self, crosses: str) -> None:
        """Add commands that interpolate the zero of `excess` in the intervals marked by `crosses`.

        They define the vectors `crosses`, `share` and `place`, as `find_crossings` describes.
        """
        self.let(
            crosses=crosses,
            share="crosses * excess0 / (crosses * (excess0 - excess1) + 1 - crosses)",
            place=along("x"),
        )

    def require(self, mask: str, complaint: str) -> None:
        """Add commands that print `complaint` and quit if the ngspice vector `mask` is all zero."""
        self.add(f"if vecmax({mask}) lt 0.5", f"  echo {complaint}", "  quit", "end")

    def cut_segments(self, start: float, stop: float) -> None:
        """Add commands that clip the sample intervals of the curve y(x) to `start` and `stop`.

        The vector `width` holds each interval's clipped length, which is 0 outside the range.
        """
        self.split("x", "y")
        self.note("Cut the segments between the samples off at the ends of the range")
        self.let(
            slope="(y1 - y0) / (x1 - x0 + (x1 eq x0))",
            early=f"(x0 lt {number(start)}) * ({number(start)} - x0)",
            late=f"(x1 gt {number(stop)}) * (x1 - {number(stop)})",
            inside=f"(x1 gt {number(start)}) * (x0 lt {number(stop)})",
        )
        self.let(x0="x0 + early", y0="y0 + slope * early", x1="x1 - late", y1="y1 - slope * late")
        self.let(width="inside * (x1 - x0)")


def along(name: str) -> str:
    """Return ngspice text that interpolates the vector `name` within each sample interval.

    It uses the fraction in the vector `share`, and the ends that `CornerScript.split` has defined.
    """
    return f"({name}0 + share * ({name}1 - {name}0))"


def least(formula: str, mask: str) -> str:
    """Return ngspice text for the minimum of `formula` over the entries where `mask` is 1."""
    return f"vecmin({formula} + {HUGE} * (1 - {mask}))"


def largest(formula: str, mask: str) -> str:
    """Return ngspice text for the maximum of `formula` over the entries where `mask` is 1."""
    return f"vecmax({formula} - {HUGE} * (1 - {mask}))"


def number(value: float) -> str:
    """Format a number for an ngspice expression, in brackets if it is negative."""
    return repr(float(value)) if value >= 0 else f"({float(value)!r})"


def mean_expression(formula: str) -> str:
    """Return ngspice text for the trapezoidal mean of `formula` over the sample intervals.

    Each # in `formula` is replaced by 0 for an interval's start and by 1 for its end, as in "y#".
    """
    ends = " + ".join(f"({formula.replace('#', end)})" for end in "01")
    return f"(mean(width * ({ends})) / mean(width) / 2)"
