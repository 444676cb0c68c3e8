"""The base class of the analyses, and the interface through which they run ngspice."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from design.model import Response
from tolerance.formats.raw import RawAnalysisResults
from tolerance.spice.analyses.probes import DeckWithSavedResponses
from tolerance.spice.bench import Bench
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.traces import Trace

T = TypeVar("T")

# A procedure is a generator that pauses whenever it needs ngspice, and that returns a T. The
# procedures of many outcomes can therefore share one process. An analysis never yields anything
# itself: it writes `plots = yield from simulate(command)`.
Procedure = Generator[Any, Any, T]


class AnalysisCommand(NamedTuple):
    """One ngspice analysis command, with what its results must contain if it succeeded.

    That is the title of ngspice's plot, and the least stop time or number of points.
    """

    text: str
    name: str  # of the analysis, in messages
    plot: str  # the first word of the title of the plot that it leaves
    stop_time: float = 0.0  # a transient that ends before this time did not converge
    points: int = 1  # a sweep that ends with fewer points did not converge


class SimulationCallback(Protocol):
    """A callback that runs ngspice commands on the deck, with any `extra_netlist_lines`."""

    def __call__(
        self, *commands: AnalysisCommand, extra_netlist_lines: str = ""
    ) -> Procedure[Sequence[RawAnalysisResults]]:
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
    def from_card(
        cls, card: Card, main_circuit: CircuitDefinition, name_table: CircuitNameTable
    ) -> Self:
        """Read the analysis from its line in a netlist, or raise ValueError."""

    @property
    def axis_unit(self) -> str:
        """The unit of the quantity that is swept."""
        return ""

    @property
    def axis_ngspice_expression(self) -> str:
        """The quantity that is swept, as an expression for ngspice's `let` command."""
        return "0"

    @property
    def curve_count(self) -> int:
        """The number of curves that the analysis gives. Only a nested DC sweep has several."""
        return 1

    @property
    def gives_scalar_results(self) -> bool:
        """Whether the analysis gives a single number for each signal, as .op does."""
        return False

    @property
    def starts_from_operating_point(self) -> bool:
        """Whether the analysis starts from a DC operating point."""
        return True

    def bench_set_up_for_analysis(self, bench: Bench) -> Bench:
        """Return the test `bench` with the sources and options that this analysis needs."""
        return bench

    def response_for_meas_signal(self, signal_response: Response) -> Response:
        """Return the response to simulate for a voltage or a current in a .meas line.

        That is `signal_response` itself, except that a transient analysis adds its time window.
        """
        return signal_response

    def build_deck(
        self, bench: Bench, parameter_count: int, responses: Sequence[Response]
    ) -> DeckWithSavedResponses:
        """Build the ngspice netlist that runs the circuit `bench` and saves the `responses`.

        `parameter_count` is the number of the problem's parameters.
        """
        return DeckWithSavedResponses(
            self.bench_set_up_for_analysis(bench), parameter_count, responses
        )

    @abstractmethod
    def run(
        self, response_deck: DeckWithSavedResponses, simulate: SimulationCallback
    ) -> Procedure[dict[Response, Trace]]:
        """Simulate one set of part values, and return each response's sampled curve.

        Raises SimulationError if ngspice fails.
        """

    @abstractmethod
    def command_for_exported_netlist(self, response_deck: DeckWithSavedResponses) -> str:
        """Return the ngspice command that runs this analysis in an exported worst-case netlist."""
