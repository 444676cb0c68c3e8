"""Parsing a netlist's .meas lines into data. Their text never reaches ngspice."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from design.model import Response
from design.symbolic.catalogue import CATALOGUE, TRACE_FUNCTIONS
from design.symbolic.expressions import Expression, Value
from tolerance.errors import did_you_mean_hint
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.analyses.choice import ANALYSES
from tolerance.spice.analyses.operating_point import BiasAnalysis
from tolerance.spice.cards import Card, NetlistError, NetlistWord, join_words
from tolerance.spice.formulas import (
    has_signal_placeholder,
    identifiers_in_expression,
    signal_placeholder,
)
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.scopes import ParamScope
from tolerance.spice.setup import directives_and_commands_of_kinds

TIME = Response("time")  # the signal that stands for the axis of the analysis

_SUMMARIES = ("avg", "min", "max", "pp", "rms", "integ", "min_at", "max_at")
_KINDS = ("trig", "find", "when", "deriv", "param", *_SUMMARIES)
_EVENTS = {"trig": 2, "when": 1, "deriv": 1, "find": 1}  # how many each kind needs
_ON_THE_AXIS = ("trig", "when", "min_at", "max_at")  # the kinds that give a place or a distance
_KEYWORDS = (*_KINDS, "rise", "fall", "cross", "targ", "at", "val", "td", "from", "to")
_ABBREVIATIONS = {"integral": "integ", "derivative": "deriv"}
_PROBE = re.compile(r"\b([vi])(db|[mpri])?\s*\(([^()]*)\)", re.IGNORECASE)
_PROBE_FUNCTIONS = {"db": "db", "m": "mag", "p": "radians", "r": "re", "i": "im", "": ""}
_FUNCTION_UNITS = {"db": "dB", "ph": "deg"}
_KEEP_THE_UNIT = ("mag", "re", "im", "abs", "Add", "Sub", "USub")
_MAKE_REAL = ("mag", "abs", "re", "im", "radians", "ph", "db")  # functions of a phasor


class MeasCrossingOrAtPoint(NamedTuple):
    """A time, frequency or swept value that a .meas line picks out, as by WHEN or AT=.

    If `edge` is set, it is where the expression `formula` crosses `level`. Otherwise `formula`
    gives it directly, as with AT=.
    """

    formula: Value
    edge: str = ""  # "rise", "fall" or "cross"
    level: Value = 0.0
    which: Value = 1.0  # of those crossings; 0 stands for the last
    delay: Value | None = None  # no crossing before this time counts


@dataclass(frozen=True)
class MeasLine:
    """One parsed .meas line. Each placeholder in its formulas is an index into `signals`.

    A signal is a simulated voltage or current, the time, or the value of another .meas.
    """

    analysis: Analysis
    kind: str
    formula: Value
    events: tuple[MeasCrossingOrAtPoint, ...]
    within: tuple[Value | None, Value | None]  # FROM and TO
    signals: tuple[Response, ...]
    unit: str

    @property
    def voltages_and_currents(self) -> list[Response]:
        """The voltages and currents that must be simulated for this .meas."""
        return [signal for signal in self.signals if signal.type.is_voltage_current_or_power]

    @property
    def is_plain_expression(self) -> bool:
        """Whether this .meas only evaluates an expression, without searching along a curve."""
        return self.analysis.gives_scalar_results or not self.voltages_and_currents

    def is_complex_valued(self, formula: Value) -> bool:
        """Say whether `formula`, an expression of this .meas line, has complex values."""
        if not isinstance(formula, Expression) or formula.function in _MAKE_REAL:
            return False
        if formula.function == "symbol":
            return (
                self.analysis.keyword == "ac"
                and self.signal_of_placeholder(formula).type.is_voltage_current_or_power
            )
        return any(map(self.is_complex_valued, formula.operands))

    def signal_of_placeholder(self, placeholder: Expression) -> Response:
        """Return the voltage, current, time or other .meas that a placeholder refers to."""
        return _signal_of_placeholder(placeholder, self.signals)


class MeasReader:
    """Parses a netlist's .meas lines on demand, along with any others that they refer to.

    If `lenient` is true, a .meas whose analysis cannot be read takes another analysis of the same
    kind. Saved results can then be opened even if only an earlier release accepted their netlist.
    """

    def __init__(self, scope: ParamScope, names: CircuitNameTable, lenient: bool = False) -> None:
        self.lines: dict[str, MeasLine] = {}  # those that have been read
        self._scope = scope
        self._names = names
        self._lenient = lenient
        self._cards: dict[str, tuple[str, Card]] = {}  # each with the analysis that it names
        self._repeats: dict[str, NetlistWord] = {}  # the last line of each name that is used again
        for head, *words in directives_and_commands_of_kinds(scope.block, "meas", "measure"):
            keyword = words.pop(0).lowercase if words and words[0].lowercase in ANALYSES else ""
            if words:
                if words[0].lowercase in self._cards:
                    self._repeats[words[0].lowercase] = head
                self._cards.setdefault(words[0].lowercase, (keyword, [head, *words]))
        self._begun: set[str] = set()

    def read(self, name: str) -> MeasLine:
        """Return the .meas of this name, or raise ValueError."""
        if name not in self._cards:
            raise ValueError(
                f"the netlist has no .meas {name!r}; {did_you_mean_hint(name, self._cards)}"
            )
        if name not in self.lines:
            keyword, (head, _, *words) = self._cards[name]
            if name in self._begun:
                raise head.error(f"the .meas {name} is defined through itself")
            self._begun.add(name)
            if name in self._repeats:
                self._scope.notices.warn(
                    self._repeats[name],
                    f"an earlier .meas is called {name} too, and is the one used.",
                )
            with head.adding_location_to_errors():
                clauses = _split_into_clauses(words)
                is_param = clauses[0][0] == "param"
                analysis = BiasAnalysis() if is_param else self._analysis_for(keyword, head)
                self.lines[name] = self._parse_clauses(analysis, clauses)
            self._warn_of_phasor_or_nested_sweep(self.lines[name], head)
        return self.lines[name]

    def _analysis_for(self, keyword: str, first_word: NetlistWord) -> Analysis:
        """Return the analysis whose results a .meas line reads.

        `keyword` is the kind of analysis, such as "tran". The last such analysis before the .meas
        is chosen, or else the first in the netlist. A .meas directive goes with a directive like
        .tran, and a `meas` command with a command like `tran`.
        """
        top = self._scope.block
        order = {word: i for i, card in enumerate(top.directives) for word in card[:2]}
        kinds = [keyword] if keyword else list(ANALYSES)
        cards = directives_and_commands_of_kinds(top, *kinds)
        if keyword == "op":
            return BiasAnalysis()
        if not cards:
            raise ValueError(f"this .meas needs a .{kinds[0]} line for its range; add one")
        if not keyword:  # an operating point is the last choice, as it has nothing to look along
            cards = [card for card in cards if card[0].lowercase.lstrip(".") != "op"] or cards
        alike = [
            card for card in cards if card[0].lowercase[0] == "." or first_word.lowercase[0] != "."
        ]
        earlier = [card for card in alike if order[card[0]] < order[first_word]]
        # Commands come after directives in this list, as a .control block runs after them.
        since = order[earlier[-1][0]] if earlier else -1
        between = {
            c[0].lowercase
            for c in directives_and_commands_of_kinds(top, "run", "setplot")
            if since < order[c[0]] < order[first_word]
        }
        if first_word.lowercase[0] != "." and "run" in between:
            earlier = [card for card in cards if card[0].lowercase[0] == "."] or earlier
        if "setplot" in between and len(cards) > 1:
            self._scope.notices.refuse(
                first_word, "setplot is not read; put this right after its analysis"
            )
        first, *others = earlier[-1:] + cards
        while self._lenient and others and not self._can_parse_analysis_card(first):
            first = others.pop(0)
        return self._read_analysis(first)

    def _read_analysis(self, card: Card) -> Analysis:
        with card[0].adding_location_to_errors():
            return ANALYSES[card[0].lowercase.lstrip(".")].from_card(
                card, self._scope.block, self._names
            )

    def _can_parse_analysis_card(self, card: Card) -> bool:
        try:
            self._read_analysis(card)
        except NetlistError:
            return False
        return True

    def _parse_clauses(self, analysis: Analysis, clauses: list[tuple[str, Card]]) -> MeasLine:
        """Build a MeasLine from the (keyword, words) clauses of one .meas statement."""
        kind = clauses[0][0]
        formula: Value = 0.0
        events: list[MeasCrossingOrAtPoint] = []
        ends: dict[str, Value] = {}
        signals: list[Response] = []

        def value(words: Card) -> Value:
            if not words:
                raise ValueError("a keyword of this .meas lacks its value")
            return self._parse_formula(join_words(words), signals)

        for key, words in clauses:
            signs = [i for i, word in enumerate(words) if word.text == "="]
            if key in ("trig", "targ", "when") and len(signs) == 1:
                left, right = words[: signs[0]], words[signs[0] + 1 :]
                events.append(MeasCrossingOrAtPoint(value(left), "cross", value(right)))
            elif key in ("trig", "targ", "when"):
                events += [MeasCrossingOrAtPoint(value(words), "cross")] if words else []
            elif key == "at":
                events.append(MeasCrossingOrAtPoint(value(words)))
            elif key in ("from", "to"):
                ends[key] = value(words)
            elif key == kind:
                formula = value(words)
            elif key in _KINDS or not events:
                raise ValueError(f"{key.upper()} is not read at this place of a .meas")
            elif key == "val":
                events[-1] = events[-1]._replace(level=value(words))
            elif key == "td":
                if analysis.keyword == "tran":  # as in ngspice, only a transient has a delay
                    events[-1] = events[-1]._replace(delay=value(words))
            else:
                is_last = [word.lowercase for word in words] == ["last"]
                events[-1] = events[-1]._replace(edge=key, which=0.0 if is_last else value(words))
        needed = 0 if (kind, analysis.keyword) == ("find", "op") else _EVENTS.get(kind, 0)
        if len(events) != needed:
            raise ValueError(f"{kind.upper()} needs {needed} places, each by AT= or by a crossing")
        needs_sweep = kind not in ("param", "find", "min", "max", "avg")
        if needs_sweep and analysis.gives_scalar_results and not self._lenient:
            raise ValueError(f"{kind.upper()} needs a sweep, but its analysis has one point")
        if kind in _ON_THE_AXIS:
            unit = analysis.axis_unit
        else:
            unit = "" if kind in ("integ", "deriv") else self._unit_of_formula(formula, signals)
        within = ends.get("from"), ends.get("to")
        line = MeasLine(analysis, kind, formula, tuple(events), within, tuple(signals), unit)
        if not line.voltages_and_currents and kind != "param" and not self._lenient:
            raise ValueError("this .meas reads no voltage and no current; use PARAM for a formula")
        return line

    def _parse_formula(self, word: NetlistWord, signals: list[Response]) -> Value:
        """Parse an expression of a .meas line, and return it with placeholders for its signals.

        Each voltage, current, time or other .meas in it is appended to `signals`.
        """
        symbols: dict[str, Value] = {}

        def add_signal(name: str, signal: Response) -> None:
            symbols[name] = signal_placeholder(len(signals))
            signals.append(signal)

        def replace_probe(probe: re.Match[str]) -> str:
            name = f"probe__{len(signals)}"
            level = "voltage" if probe[1].lower() == "v" else "current"
            add_signal(name, self._names.response_at_output_and_input(level, probe[3], None))
            return f" {_PROBE_FUNCTIONS[(probe[2] or '').lower()]}({name}) "

        text = re.sub(r"(?i)\bpar\s*\(", "(", _PROBE.sub(replace_probe, word.text))
        for name in sorted(
            identifiers_in_expression(word._replace(text=text)) & self._cards.keys()
        ):
            if not self._scope.defines_param_or_function(name):
                self.read(name)
                add_signal(name, Response("measure", of=name))
        if "time" in identifiers_in_expression(word) and not self._scope.defines_param_or_function(
            "time"
        ):
            add_signal("time", TIME)
        formula = self._scope.evaluate_expression(
            word._replace(text=text), symbols, text_for_errors=word.text
        )
        _require_known_functions(formula)
        return formula

    def _unit_of_formula(self, formula: Value, signals: list[Response]) -> str:
        """Return the unit of a .meas formula, or "" if it cannot be told.

        It is known for a signal, for the magnitude, phase, real or imaginary part of one, and for a
        sum or a difference.
        """
        if not isinstance(formula, Expression):
            return ""
        if formula.function == "symbol":
            signal = _signal_of_placeholder(formula, signals)
            if signal.analysis == "measure":
                return self.lines[signal.of].unit
            return "s" if signal == TIME else signal.type.unit
        if formula.function in _KEEP_THE_UNIT:
            return self._unit_of_formula(formula.operands[0], signals)
        return _FUNCTION_UNITS.get(formula.function, "")

    def _warn_of_phasor_or_nested_sweep(self, line: MeasLine, first_word: NetlistWord) -> None:
        """Warn if a .meas takes a complex value's magnitude, or reads part of a nested sweep."""
        formulas = [line.formula, *(event.formula for event in line.events)]
        if any(map(line.is_complex_valued, formulas)):
            self._scope.notices.warn(
                first_word,
                "this .meas takes the magnitude of a phasor, where ngspice would take its real "
                "part. Write vm(...) or vr(...) to say which is meant.",
            )
        if line.analysis.curve_count > 1 and line.events:
            self._scope.notices.warn(
                first_word,
                f"this .meas reads only one of the {line.analysis.curve_count} curves of a nested "
                "sweep, as in ngspice. To check them all, move the second source to [conditions].",
            )


def _signal_of_placeholder(
    placeholder: Expression, signals: tuple[Response, ...] | list[Response]
) -> Response:
    [index] = placeholder.operands
    assert isinstance(index, float)
    return signals[int(index)]


def _split_into_clauses(words: Card) -> list[tuple[str, Card]]:
    """Split the words of a .meas at its keywords, and drop the = after each keyword."""
    clauses: list[tuple[str, Card]] = []
    open_brackets = 0
    previous = ""
    for word in words:
        key = _ABBREVIATIONS.get(word.lowercase, word.lowercase)
        if not open_brackets and key in _KEYWORDS and previous != "=":
            clauses.append((key, []))
        elif clauses and (word.text != "=" or clauses[-1][1]):
            clauses[-1][1].append(word)
        open_brackets += word.text.count("(") - word.text.count(")")
        previous = word.text
    if not clauses or _ABBREVIATIONS.get(words[0].lowercase, words[0].lowercase) not in _KINDS:
        raise ValueError(f"a .meas is read with {', '.join(_KINDS).upper()} after its name")
    return clauses


def _require_known_functions(formula: Value) -> None:
    """Raise ValueError if a .meas formula applies an unsupported function to a simulated signal."""
    if not isinstance(formula, Expression) or formula.function == "symbol":
        return
    if not has_signal_placeholder(formula):
        return
    function = CATALOGUE.get(formula.function)
    if not function or not function.trace:
        known = ", ".join(TRACE_FUNCTIONS)
        raise ValueError(f"{formula.function[:40]} is not read in a .meas; use {known}")
    if len(formula.operands) != function.arguments:
        raise ValueError(f"{formula.function} takes {function.arguments} arguments")
    for operand in formula.operands:
        _require_known_functions(operand)
