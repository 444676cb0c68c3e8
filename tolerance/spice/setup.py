"""A netlist's simulation settings: its .options, its initial conditions and its analyses."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from design.symbolic.expressions import Value, build_or_fold_expression
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card, NetlistWarningReporter, NetlistWord, join_words
from tolerance.spice.deck import Deck
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.scopes import ParamScope

# The options that are passed on, each with a number. They steer the solver or size the devices.
_OPTIONS = (
    "abstol", "reltol", "vntol", "chgtol", "trtol", "pivtol", "pivrel", "gmin", "gminsteps",
    "srcsteps", "itl1", "itl2", "itl4", "maxord", "xmu", "ramptime", "scale", "defl", "defw",
    "defad", "defas", "rshunt", "cshunt",
)  # fmt: skip
_METHODS = {"gear": "gear", "trap": "trap", "trapezoidal": "trap"}
_START = re.compile(
    r"\bv\s*\(\[?([^\s(),\[\]]+)\]?\)\s*(?:=|(?=[-+.\d{]))\s*(\{.*?\}|'[^']*'|[^\s,]+)",
    re.IGNORECASE,
)
# With ngspice's own 1e-3, a gain can be 5% off, and a finite difference is mostly noise.
_TIGHT = 1e-6
_STEPS = 1000  # of a transient whose step is not given
_FEWEST_STEPS = 50  # as in SPICE
STEP_RATIO = 2.1  # not whole, so that a finer step does not sample a sine at the same phases again
_DEFAULTS = {"reltol": 1e-3, "trtol": 7.0}  # of ngspice


class TransientRefinement(NamedTuple):
    """How often a transient's time step and error tolerance were tightened for accuracy."""

    steps: int = 0  # each divides the longest step by STEP_RATIO; below 0, it is lengthened
    tolerances: int = 0  # each divides the error that one step may make by ten


class TransientTiming(NamedTuple):
    """The step, stop time, start time and other settings of a .tran line. Times are in seconds."""

    step: float
    stop: float
    start: float = 0.0
    longest: float = 0.0  # the longest step, if the netlist sets one
    skips_bias: bool = False  # SPICE's uic

    @staticmethod
    def default_for_stop_time(stop: float) -> TransientTiming:
        """Return the default timing of a transient that ends at the time `stop`."""
        return TransientTiming(stop / _STEPS, stop)

    @property
    def least_time_step_count(self) -> float:
        """The least number of time steps that the transient takes."""
        return self.stop / self._unrefined_longest_step

    @property
    def _unrefined_longest_step(self) -> float:
        return self.longest or min(self.step, (self.stop - self.start) / _FEWEST_STEPS)

    def max_time_step(self, stop: float, refinement: TransientRefinement) -> float:
        """Return the maximum time step of a transient that ends at the time `stop`."""
        return float(
            min(self._unrefined_longest_step, stop / _FEWEST_STEPS) / STEP_RATIO**refinement.steps
        )

    def tran_command_text(self, start: float, stop: float, refinement: TransientRefinement) -> str:
        """Return ngspice's `tran` command that runs to `stop` and saves samples from `start` on."""
        longest = self.max_time_step(stop, refinement)
        first = max(0.0, start - 2 * longest)
        # ngspice takes a PULSE's default edges from this step, so it is never refined.
        step = min(self.step, stop / _FEWEST_STEPS)
        command = f"tran {step!r} {stop!r} {first!r} {longest!r}"
        return f"{command} uic" if self.skips_bias else command


@dataclass(frozen=True)
class SimulationSettings:
    """A deck's solver options, initial voltages and transient timing.

    The defaults serve a linear circuit.
    """

    options: tuple[tuple[str, Value | str], ...] = (("noopac", ""),)
    starts: tuple[tuple[str, int, Value], ...] = ()  # .ic or .nodeset, a node and its voltage
    transient: TransientTiming | None = None
    refinement: TransientRefinement = TransientRefinement()  # noqa: RUF009 (it is immutable)
    state: tuple[tuple[int, float], ...] = ()  # nodes and voltages that choose an operating point
    most_steps: int = 0  # after which a transient is given up, if there is such a limit

    @property
    def tight_reltol_line(self) -> str:
        """The `.option reltol` line that tightens the solver, or "" if the netlist's is tighter."""
        given = dict(self.options).get("reltol")
        return "" if isinstance(given, float) and given < _TIGHT else f".option reltol={_TIGHT}\n"

    def options_with_refined_tolerances(self) -> tuple[tuple[str, Value | str], ...]:
        """Return the solver options, with reltol and trtol tightened as `refinement` asks.

        The error of a time step is bounded by trtol * reltol. The two are tightened in turn, since
        a very tight reltol keeps the iteration from converging.
        """
        count = self.refinement.tolerances
        if not count:
            return self.options
        options = dict(self.options)
        of_reltol = min((count + 1) // 2, 3)
        for key, decades in {"reltol": of_reltol, "trtol": count - of_reltol}.items():
            given = options.get(key, _DEFAULTS[key])
            if not isinstance(given, str):
                options[key] = build_or_fold_expression("Mult", given, 10.0**-decades)
        return tuple(options.items())

    def write(self, deck: Deck) -> None:
        """Add the options and the starting voltages to a deck."""
        for key, value in self.options:
            text = value if isinstance(value, str) else deck.number_or_placeholder_text(value)
            deck.add_line(".option", f"{key}={text}" if text else key)
        for directive, node, voltage in self.starts:
            # ngspice ignores an .ic outside a transient, but here it chooses a state there too.
            for keyword in dict.fromkeys([".nodeset", directive]):
                deck.add_line(
                    keyword, f"v({deck.node_name(node)})={deck.number_or_placeholder_text(voltage)}"
                )
        for node, voltage in self.state:
            deck.add_line(
                ".nodeset", f"v({deck.node_name(node)})={deck.number_or_placeholder_text(voltage)}"
            )


def read_simulation_settings(
    expanded_netlist: ExpandedNetlist, nodes: Mapping[str, int], runs_transient: bool
) -> SimulationSettings:
    """Read a netlist's solver options, .ic and .nodeset lines, and transient timing.

    Unless `runs_transient` says that a transient will be run, each .ic is treated as a .nodeset.
    """
    temperatures = expanded_netlist.temperatures
    top = expanded_netlist.top
    options: dict[str, Value | str] = {
        "temp": temperatures.simulation_temperature,
        "tnom": temperatures.nominal_temperature,
    }
    for key, (word, scope) in expanded_netlist.options.items():
        value = scope.evaluate_expression(word) if key in _OPTIONS else 0.0
        if value != 0:
            options[key] = value
        elif key == "method" and word.lowercase in _METHODS:
            options[key] = _METHODS[word.lowercase]
    starts = []
    for card, instance in expanded_netlist.starts:
        word = join_words(card)
        directive = card[0].lowercase if runs_transient else ".nodeset"
        for match in _START.finditer(word.text):
            node = nodes.get(instance.hierarchical_node_name(match[1].lower()))
            if node:
                starts.append(
                    (
                        directive,
                        node,
                        instance.scope.evaluate_expression(word.substring(*match.span(2))),
                    )
                )
            else:
                expanded_netlist.notices.warn(word, f"there is no node {match[1][:40]!r} to start.")
        rest = _START.sub("", word.text[len(card[0].text) :]).strip(" ,")
        if rest:
            expanded_netlist.notices.warn(word, f"{rest[:40]!r} is not read. Write V(node)=value.")
    return SimulationSettings(
        tuple(options.items()), tuple(starts), first_transient_timing(top.block)
    )


def directives_and_commands_of_kinds(main_circuit: CircuitDefinition, *kinds: str) -> list[Card]:
    """Return the main circuit's directives and .control commands of the given `kinds`.

    The kind "tran", for example, finds the .tran lines and then the `tran` commands.
    """
    commands = [
        card[1:]
        for card in main_circuit.cards_of_directive(".control")
        if card[1].lowercase in kinds
    ]
    return [
        card for kind in kinds for card in main_circuit.cards_of_directive(f".{kind}")
    ] + commands


def evaluate_words_to_floats(
    main_circuit: CircuitDefinition, words: list[NetlistWord]
) -> list[float]:
    """Evaluate `words` to floats with the .params of the main circuit, or raise ValueError."""
    return [
        ParamScope.for_netlist_as_written(
            main_circuit, NetlistWarningReporter.silent()
        ).evaluate_constant(word)
        for word in words
    ]


def first_ac_band(main_circuit: CircuitDefinition) -> tuple[float, float] | None:
    """Return the lowest and highest frequency of the netlist's first AC analysis, or None."""
    return next(
        filter(
            None,
            (
                parse_ac_band(card, main_circuit)
                for card in directives_and_commands_of_kinds(main_circuit, "ac", "sp")
            ),
        ),
        None,
    )


def parse_ac_band(card: Card, main_circuit: CircuitDefinition) -> tuple[float, float] | None:
    """Return the lowest and highest frequency of an .ac line, or None if it cannot be read."""
    with suppress(ValueError):
        low, high = evaluate_words_to_floats(main_circuit, card[3:5])
        if 0 <= low < high and card[1].lowercase != "list":
            return low or 1e-6 * high, high
    return None


def first_transient_timing(main_circuit: CircuitDefinition) -> TransientTiming | None:
    """Return the timing of the netlist's first readable .tran line or command, or None."""
    return next(
        filter(
            None,
            (
                parse_transient(card, main_circuit)
                for card in directives_and_commands_of_kinds(main_circuit, "tran")
            ),
        ),
        None,
    )


def parse_transient(card: Card, main_circuit: CircuitDefinition) -> TransientTiming | None:
    """Parse the timing on a .tran line, or return None if it cannot be read."""
    flags = [word for word in card[1:] if word.lowercase in ("uic", "skipbp", "startup", "steady")]
    with suppress(ValueError):
        numbers = evaluate_words_to_floats(
            main_circuit, [word for word in card[1:] if word not in flags][:4]
        )
        if len(numbers) == 1:  # LTspice's line may give only the end
            numbers.insert(0, 0.0)
        step, stop, start, longest = (numbers + [0.0] * 4)[:4]
        if 0 <= start < stop and step >= 0 <= longest:
            skips = any(word.lowercase != "steady" for word in flags)
            return TransientTiming(step or stop / _STEPS, stop, start, longest, skips)
    return None
