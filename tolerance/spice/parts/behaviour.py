"""Reading the formula of a controlled source: VALUE, POLY, LAPLACE, or a B source's V= or I=."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from design.circuits.mna.equations import Pair
from design.symbolic.expressions import Expression, Value, operation
from tolerance.spice.cards import Card, Word, join_words, split_at_brackets
from tolerance.spice.formulas import holds_symbol, symbol
from tolerance.spice.parts.reader import CardReader

_NODE = r"\s*\[?([^\s(),\[\]]+)\]?\s*"
_SIGNAL = re.compile(rf"\b([vi])\s*\({_NODE}(?:,{_NODE})?\)", re.IGNORECASE)
POLY = re.compile(r"poly\s*\(\s*(\d{1,2})\s*\)", re.IGNORECASE)
_KEYWORD = re.compile(
    r"(poly|value|vol|cur|table|laplace|freq|chebyshev)\b|(n?and|n?or|pwl)\(", re.IGNORECASE
)
_TRANSIENT_ONLY = ("window", "nfft", "mtol", "tripdv", "tripdt")  # LTspice's settings
_SETTINGS = ("laplace", "m", "ic", "rpar", "cpar", "temp", "dtemp", "tc1", "tc2", *_TRANSIENT_ONLY)

# A voltage between two nodes, or the current through the part of this name. After a space, the name
# is that of one of ngspice's variables.
Signal = Pair | str


@dataclass
class LinearBehaviour:
    """The formula of a linear controlled source: transfer(s) * (offset + sum of gain * signal).

    Each signal is a controlling voltage or current, and s is the Laplace variable.
    """

    gains: dict[Signal, Value] = field(default_factory=dict)
    offset: Value = 0.0
    transfer: Value = 1.0  # a formula whose symbol is s


def is_behavioural(words: Card) -> bool:
    """Say whether a controlled source has a form like VALUE, POLY or LAPLACE, not a plain gain.

    `words` are the words after its two output nodes.
    """
    plain = len(words) == 3 and not any(word.text[0] in "={" for word in words[:2])
    return any(_KEYWORD.match(word.text) for word in words[:3]) and (
        not plain or words[2].key.startswith(("laplace", "table"))
    )


def read_behaviour(card: CardReader, senses_voltage: bool) -> LinearBehaviour:
    """Parse the POLY, VALUE or LAPLACE form of a linear E, F, G or H source."""
    words = card.words
    keys = [word.key for word in card.words]
    match = POLY.match(join_words(words).text)
    if match:
        return _linear_polynomial(card, int(match[1]), senses_voltage)
    if re.match(r"(value|vol|cur)\b", keys[0]):
        return read_formula(card, keys[0].partition("(")[0])
    if keys[0] == "laplace" and len(words) > 2 and keys[1][0] == "{":
        behaviour = _linear_behaviour(card, words[1])
        behaviour.transfer = _read_transfer(card, take_formula(card, words[2:]))
        return behaviour
    if senses_voltage and keys[2:3] == ["laplace"]:
        behaviour = LinearBehaviour({card.sense(keys[0].strip("()"), keys[1].strip("()")): 1.0})
        behaviour.transfer = _read_transfer(card, take_formula(card, words[3:]))
        return behaviour
    raise card.head.needs_simulator_error(f"{card.head.text} is not a linear gain")


def read_formula(card: CardReader, keyword: str) -> LinearBehaviour:
    """Parse a source's linear formula after `keyword`, such as "value", and any laplace=."""
    behaviour = _linear_behaviour(card, take_formula(card, card.words_after(keyword)))
    if "laplace" in card.settings:
        behaviour.transfer = _read_transfer(card, card.settings.pop("laplace"))
    return behaviour


def take_formula(card: CardReader, words: Card) -> Word:
    """Join the `words` of a source's formula into one word, dropping a leading =.

    Any `name = value` settings after the formula are moved to `card.settings`.
    """
    words = words[1:] if words and words[0].text == "=" else words
    texts = [*(word.text for word in words), "", ""]
    end = next(
        (
            i
            for i, w in enumerate(words)
            if w.key in _SETTINGS and texts[i + 1] == "=" != texts[i + 2]
        ),
        len(words),
    )
    if not end:
        raise card.head.error(f"{card.head.text} has no formula; give it one")
    card.words = words[end:]
    card.split()
    card.settings = {k: w for k, w in card.settings.items() if k not in _TRANSIENT_ONLY}
    return join_words(words[:end])


def _read_transfer(card: CardReader, word: Word) -> Value:
    # LTspice too takes ^ for a power here.
    return card.scope.value(word._replace(text=word.text.replace("^", "**")), {"s": symbol(0)})


def read_signal_formula(
    card: CardReader, word: Word, timed: bool = False, named: Mapping[str, Signal] | None = None
) -> tuple[Value, list[Signal]]:
    """Parse a formula in which each V(...) and I(...) becomes a numbered placeholder.

    Return the formula and the list of those signals. The names in `named` become placeholders too,
    and so do `time` and `hertz` if `timed` is true.
    """
    variables = {name: f" {name}" for name in ("time", "hertz") if not card.scope.defines(name)}
    named = {**(variables if timed else {}), **(named or {})}
    signals: list[Signal] = list(named.values())

    def marker(formula: Word, arguments: Collection[str]) -> tuple[Word, dict[str, Value]]:
        names: dict[str, Value] = {name: symbol(i) for i, name in enumerate(named)}

        def replace_signal(match: re.Match[str]) -> str:
            kind = match[1].lower()
            first = match[2].lower()
            second = (match[3] or "0").lower()
            passed = first in arguments or second in arguments  # a node is no value
            if card.scope.defines(f"{kind}(") or (kind == "i" and match[3]) or passed:
                return match[0]
            signal = (
                card.sense(first, second)
                if kind == "v"
                else card.full_name(word._replace(text=first))
            )
            name = f"{kind}__{len(signals)}"
            names[name] = symbol(len(signals))
            signals.append(signal)
            return f" {name} "

        return formula._replace(text=_SIGNAL.sub(replace_signal, formula.text)), names

    return card.scope.value(*marker(word, ()), shown=word.text, marker=marker), signals


def _linear_behaviour(card: CardReader, word: Word) -> LinearBehaviour:
    """Parse a formula as a weighted sum of voltages and currents.

    Raise `NeedsSimulatorError` if it is not linear.
    """
    (value, signals) = read_signal_formula(card, word)
    behaviour = LinearBehaviour()

    def add(value: Value, weight: Value) -> None:
        if not isinstance(value, Expression) or not holds_symbol(value):
            behaviour.offset = operation("Add", behaviour.offset, operation("Mult", weight, value))
            return
        match value.function, value.operands:
            case "symbol", (float(index),):
                signal = signals[int(index)]
                behaviour.gains[signal] = operation("Add", behaviour.gains.get(signal, 0.0), weight)
            case (("Add" | "Sub" | "UAdd" | "USub") as name, (*others, last)):
                for other in others:
                    add(other, weight)
                add(last, operation("USub", weight) if name.endswith("Sub") else weight)
            case "Mult", (factor, other) if not holds_symbol(factor):
                add(other, operation("Mult", weight, factor))
            case (("Mult" | "Div") as name, (other, factor)) if not holds_symbol(factor):
                add(other, operation(name, weight, factor))
            case _:
                raise card.head.needs_simulator_error(f"{card.head.text} is not a linear gain")

    with word.locating_errors():
        add(value, 1.0)
    return behaviour


def polynomial_terms(
    card: CardReader, count: int, senses_voltage: bool
) -> tuple[list[Signal], list[Value]]:
    """Parse a POLY source with `count` inputs. Return its controlling signals and coefficients."""
    card.words = split_at_brackets(card.words)[2:]
    words = card.split()
    width = 2 if senses_voltage else 1
    controls = words[: count * width]
    values = [card.scope.value(w) for w in words[count * width :]]
    if not values or not count:
        raise card.head.error(f"{card.head.text} needs {count} controls and their coefficients")
    if count == len(values) == 1:  # since SPICE 2, a single coefficient is the gain
        values.insert(0, 0.0)
    if not senses_voltage:
        return list(map(card.full_name, controls)), values
    pairs = zip(controls[::2], controls[1::2], strict=True)
    return [card.sense(plus.key, minus.key) for plus, minus in pairs], values


def _linear_polynomial(card: CardReader, count: int, senses_voltage: bool) -> LinearBehaviour:
    signals, values = polynomial_terms(card, count, senses_voltage)
    if any(value != 0 for value in values[count + 1 :]):
        raise card.head.needs_simulator_error(f"{card.head.text} is not a linear gain")
    behaviour = LinearBehaviour(offset=values[0])
    for signal, gain in zip(signals, values[1:], strict=False):
        behaviour.gains[signal] = operation("Add", behaviour.gains.get(signal, 0.0), gain)
    return behaviour
