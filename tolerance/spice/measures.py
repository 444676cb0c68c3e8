"""A netlist's .meas lines, as data. They are worked out here, and never reach ngspice."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from design.model import Response
from design.symbolic.expressions import Expression, Value
from tolerance.errors import suggestion
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.analyses.choice import ANALYSES
from tolerance.spice.analyses.operating_point import OperatingPoint
from tolerance.spice.cards import Card, Word, joined
from tolerance.spice.formulas import holds_symbol, names_in, symbol
from tolerance.spice.names import Names
from tolerance.spice.scopes import Scope
from tolerance.spice.setup import analyses
from tolerance.spice.traces import FUNCTIONS

_SUMMARIES = ("avg", "min", "max", "pp", "rms", "integ", "min_at", "max_at")
_KINDS = ("trig", "find", "when", "deriv", "param", *_SUMMARIES)
_EDGES = ("rise", "fall", "cross")
_KEYWORDS = (*_KINDS, *_EDGES, "targ", "at", "val", "td", "from", "to")
_SPELT = {"integral": "integ", "derivative": "deriv"}
_PROBE = re.compile(r"\b([vi])(db|[mpri])?\s*\(([^()]*)\)", re.IGNORECASE)
_PARTS_OF = {"db": "db", "m": "mag", "p": "radians", "r": "re", "i": "im", "": ""}
_UNITS = {"db": "dB", "ph": "deg", "radians": "", "voltage": "V", "current": "A"}


class Event(NamedTuple):
    """The place where `formula` crosses zero in one way, or else the place `formula` itself."""

    formula: Value
    edge: str = ""  # "rise", "fall" or "cross"
    which: Value = 1.0  # which of those crossings; 0 for the last
    delay: Value | None = None  # none before this counts


@dataclass(frozen=True)
class Measure:
    """One .meas line. The symbols in its formulas stand for `signals`, or for other measures."""

    analysis: Analysis
    kind: str
    formula: Value
    events: tuple[Event, ...]
    within: tuple[Value | None, Value | None]
    signals: tuple[Response, ...]
    unit: str


class Measures:
    """Reads a netlist's measures by name, each with those that it refers to."""

    def __init__(self, scope: Scope, names: Names) -> None:
        self._scope, self._names, self.found = scope, names, dict[str, Measure]()
        self._cards: dict[str, tuple[str, Card]] = {}
        for head, *words in analyses(scope.block, "meas", "measure"):
            analysis = words.pop(0).key if words and words[0].key in ANALYSES else ""
            if words:
                self._cards.setdefault(words[0].key, (analysis, [head, *words]))
        self._open: set[str] = set()

    def read(self, name: str) -> Measure:
        """Return the measure of this name, or raise ValueError."""
        if name not in self._cards:
            raise ValueError(f"the netlist has no .meas {name!r}; {suggestion(name, self._cards)}")
        if name not in self.found:
            analysis, (head, _, *words) = self._cards[name]
            if name in self._open:
                raise head.error(f"the .meas {name} is defined through itself")
            self._open.add(name)
            with head.blamed():
                clauses = _clauses(words)
                is_formula = clauses[0][0] == "param"
                followed = OperatingPoint() if is_formula else self._analysis(analysis, [head])
                self.found[name] = self._measure(followed, clauses)
        return self.found[name]

    def _measure(self, analysis: Analysis, clauses: list[tuple[str, Card]]) -> Measure:
        signals = list[Response]()
        kind, events, within = clauses[0][0], list[Event](), dict[str, Value]()
        formula: Value = 0.0

        def value(words: Card) -> Value:
            if not words:
                raise ValueError("a keyword of this .meas lacks its value")
            return self._value(joined(words), signals)

        for key, words in clauses:
            signs = [i for i, word in enumerate(words) if word.text == "="]
            if key in ("trig", "targ", "when") and len(signs) == 1:
                sides = value(words[: signs[0]]), value(words[signs[0] + 1 :])
                events.append(Event(Expression("Sub", sides), "cross"))
            elif key in ("trig", "targ", "when"):
                events += [Event(value(words), "cross")] if words else []
            elif key == "at":
                events.append(Event(value(words)))
            elif key in ("from", "to"):
                within[key] = value(words)
            elif key == kind:
                formula = value(words)
            elif key in _KINDS or not events:
                raise ValueError(f"{key.upper()} is not read at this place of a .meas")
            elif key == "val":
                crossed = Expression("Sub", (events[-1].formula, value(words)))
                events[-1] = events[-1]._replace(formula=crossed)
            elif key == "td":
                events[-1] = events[-1]._replace(delay=value(words))
            else:
                last = [word.key for word in words] == ["last"]
                events[-1] = events[-1]._replace(edge=key, which=0.0 if last else value(words))
        wanted = {"trig": 2, "when": 1, "deriv": 1, "find": int(analysis.keyword != "op")}.get(
            kind, 0
        )
        if len(events) != wanted:
            raise ValueError(f"{kind.upper()} needs {wanted} places, each by AT= or by a crossing")
        on_axis = kind in ("trig", "when", "min_at", "max_at")
        unit = analysis.axis_unit if on_axis else self._unit(formula, signals)
        unit = "" if kind in ("integ", "deriv") else unit
        ends = within.get("from"), within.get("to")
        return Measure(analysis, kind, formula, tuple(events), ends, tuple(signals), unit)

    def _value(self, word: Word, signals: list[Response]) -> Value:
        local: dict[str, Value] = {}

        def marked(name: str, signal: Response) -> str:
            signals.append(signal)
            local[name] = symbol(len(signals) - 1)
            return name

        def probe(match: re.Match[str]) -> str:
            level = "voltage" if match[1].lower() == "v" else "current"
            name = marked(f"probe__{len(signals)}", self._names.resolve(level, match[3], None))
            return f" {_PARTS_OF[(match[2] or '').lower()]}({name}) "

        text = re.sub(r"(?i)\bpar\s*\(", "(", _PROBE.sub(probe, word.text))
        for name in sorted(names_in(word._replace(text=text)) & self._cards.keys()):
            if not self._scope.defines(name):
                self.read(name)
                marked(name, Response("measure", of=name))
        if "time" in names_in(word) and not self._scope.defines("time"):
            marked("time", Response("time"))
        found = self._scope.value(word._replace(text=text), local, shown=word.text)
        _require_known(found)
        return found

    def _unit(self, formula: Value, signals: list[Response]) -> str:
        """Return the unit of one signal, of a part of it, or of a sum."""
        if not isinstance(formula, Expression):
            return ""
        name, first = formula.function, formula.operands[0]
        if name == "symbol" and isinstance(first, float):
            signal = signals[int(first)]
            return (
                self.found[signal.of].unit
                if signal.name == "measure"
                else _UNITS.get(signal.name, "s")
            )
        same = name in ("mag", "re", "im", "abs", "Add", "Sub", "USub")
        return self._unit(first, signals) if same else _UNITS.get(name, "")

    def _analysis(self, keyword: str, meas: Card) -> Analysis:
        """Return the analysis of this kind that a .meas follows, or else the first of its kind."""
        top = self._scope.block
        keyword = keyword or next((kind for kind in ANALYSES if analyses(top, kind)), "tran")
        cards = analyses(top, keyword)
        if keyword == "op":
            return OperatingPoint()
        if not cards:
            raise ValueError(f"this .meas needs a .{keyword} line for its range; add one")
        order = {word: i for i, card in enumerate(top.directives) for word in card[:2]}
        earlier = [
            card
            for card in cards
            if order[card[0]] < order[meas[0]] and _is_command(card) == _is_command(meas)
        ]
        card = earlier[-1] if earlier else cards[0]
        with card[0].blamed():
            return ANALYSES[keyword].from_card(card, top, self._names)


def _is_command(card: Card) -> bool:
    """Say whether a line stands in a .control block."""
    return not card[0].key.startswith(".")


def _clauses(words: Card) -> list[tuple[str, Card]]:
    """Split a measure's words at its keywords, and drop the = after each."""
    clauses: list[tuple[str, Card]] = []
    depth, before = 0, ""
    for word in words:
        key = _SPELT.get(word.key, word.key)
        if not depth and key in _KEYWORDS and before != "=":
            clauses.append((key, []))
        elif clauses and (word.text != "=" or clauses[-1][1]):
            clauses[-1][1].append(word)
        depth, before = depth + word.text.count("(") - word.text.count(")"), word.text
    if not clauses or _SPELT.get(words[0].key, words[0].key) not in _KINDS:
        raise ValueError(f"a .meas is read with {', '.join(_KINDS).upper()} after its name")
    return clauses


def _require_known(formula: Value) -> None:
    if isinstance(formula, Expression) and holds_symbol(formula) and formula.function != "symbol":
        if formula.function not in FUNCTIONS:
            known = ", ".join(name for name in FUNCTIONS if name.islower())
            raise ValueError(f"{formula.function[:40]} is not read in a .meas; use {known}")
        arity = FUNCTIONS[formula.function][1]
        if len(formula.operands) != arity:
            raise ValueError(f"{formula.function} takes {arity} arguments")
        for operand in formula.operands:
            _require_known(operand)
