"""The base class of the analyses, and the interface through which they run ngspice."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from design.model import Response
from tolerance.formats.raw import Plot
from tolerance.spice.analyses.probes import ProbedDeck
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card
from tolerance.spice.names import Names
from tolerance.spice.traces import Trace

T = TypeVar("T")

# A procedure is a generator that pauses whenever it needs ngspice, and that returns a T. The
# procedures of many outcomes can therefore share one process. An analysis never yields anything
# itself: it writes `plots = yield from simulate(command)`.
Procedure = Generator[Any, Any, T]


class Command(NamedTuple):
    """One ngspice analysis command, with the plot and the length that show that it succeeded."""

    text: str
    name: str  # of the analysis, in messages
    plot: str  # the first word of the title of the plot that it leaves
    stop_time: float = 0.0  # a transient that ends before this time did not converge
    points: int = 1  # a sweep that ends with fewer points did not converge


class Simulate(Protocol):
    """A callback that runs ngspice commands on the deck, with any extra netlist `lines`."""

    def __call__(self, *commands: Command, lines: str = "") -> Procedure[Sequence[Plot]]:
        """Return one plot for each command, or raise SimulationError."""


class Analysis(ABC):
    """The base class of the SPICE analyses, such as .ac or .tran, each with its settings.

    An analysis is an immutable value. Responses whose analyses are equal share one simulation.
    """

    keyword: ClassVar[str]  # as in `.tran` and `.meas tran`
    # If the circuit need not rest at its operating point, this says why its poles are not checked.
    unchecked: ClassVar[str] = ""
    precise: ClassVar[bool] = True  # it is worth solving with a tight tolerance

    @classmethod
    @abstractmethod
    def from_card(cls, card: Card, top: Definition, names: Names) -> Self:
        """Read the analysis from its line in a netlist, or raise ValueError."""

    @property
    def axis_unit(self) -> str:
        """The unit of the quantity that is swept."""
        return ""

    @property
    def axis_formula(self) -> str:
        """The quantity that is swept, as an expression for ngspice's `let` command."""
        return "0"

    @property
    def curves(self) -> int:
        """The number of curves that the analysis gives. Only a nested DC sweep has several."""
        return 1

    @property
    def is_one_point(self) -> bool:
        """Whether the analysis gives a single number for each signal, as .op does."""
        return False

    @property
    def starts_from_operating_point(self) -> bool:
        """Whether the analysis starts from a DC operating point."""
        return True

    def set_up(self, bench: Bench) -> Bench:
        """Return the circuit with the sources and options that this analysis needs."""
        return bench

    def signal(self, level: Response) -> Response:
        """Return the response to simulate for `level`, a voltage or a current in a .meas line.

        That is `level` itself, except that a transient analysis adds its time window.
        """
        return level

    def deck(self, bench: Bench, size: int, responses: Sequence[Response]) -> ProbedDeck:
        """Build the ngspice netlist that runs the circuit `bench` and saves the `responses`.

        `size` is the number of the problem's parameters.
        """
        return ProbedDeck(self.set_up(bench), size, responses)

    @abstractmethod
    def run(self, probed: ProbedDeck, simulate: Simulate) -> Procedure[dict[Response, Trace]]:
        """Simulate one set of part values, and return each response's sampled curve.

        Raises SimulationError if ngspice fails.
        """

    @abstractmethod
    def corner_command(self, probed: ProbedDeck) -> str:
        """Return the ngspice command that runs this analysis in an exported worst-case netlist."""
