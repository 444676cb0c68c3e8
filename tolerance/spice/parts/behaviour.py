"""Reading the formula of a controlled source: VALUE, POLY, LAPLACE, or a B source's V= or I=."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from design.circuits.mna.equations import Pair
from design.symbolic.expressions import Expression, Value, build_or_fold_expression
from tolerance.spice.cards import Card, NetlistWord, join_words, split_at_brackets
from tolerance.spice.formulas import has_signal_placeholder, signal_placeholder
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
class LinearSourceFormula:
    """The formula of a linear controlled source: transfer(s) * (offset + sum of gain * signal).

    Each signal is a controlling voltage or current, and s is the Laplace variable.
    """

    gains: dict[Signal, Value] = field(default_factory=dict)
    offset: Value = 0.0
    transfer: Value = 1.0  # a formula whose symbol is s


def has_behavioural_source_syntax(words: Card) -> bool:
    """Say whether a controlled source has a form like VALUE, POLY or LAPLACE, not a plain gain.

    `words` are the words after its two output nodes.
    """
    plain = len(words) == 3 and not any(word.text[0] in "={" for word in words[:2])
    return any(_KEYWORD.match(word.text) for word in words[:3]) and (
        not plain or words[2].lowercase.startswith(("laplace", "table"))
    )


def read_poly_value_or_laplace_form(card: CardReader, senses_voltage: bool) -> LinearSourceFormula:
    """Parse the POLY, VALUE or LAPLACE form of a linear E, F, G or H source."""
    words = card.words
    keys = [word.lowercase for word in card.words]
    match = POLY.match(join_words(words).text)
    if match:
        return _read_linear_poly_source(card, int(match[1]), senses_voltage)
    if re.match(r"(value|vol|cur)\b", keys[0]):
        return read_linear_source_formula(card, keys[0].partition("(")[0])
    if keys[0] == "laplace" and len(words) > 2 and keys[1][0] == "{":
        behaviour = _parse_weighted_sum_of_signals(card, words[1])
        behaviour.transfer = _read_laplace_transfer_function(
            card, extract_formula_from_source_line(card, words[2:])
        )
        return behaviour
    if senses_voltage and keys[2:3] == ["laplace"]:
        behaviour = LinearSourceFormula(
            {card.register_controlling_nodes(keys[0].strip("()"), keys[1].strip("()")): 1.0}
        )
        behaviour.transfer = _read_laplace_transfer_function(
            card, extract_formula_from_source_line(card, words[3:])
        )
        return behaviour
    raise card.head.unsupported_by_engine_error(f"{card.head.text} is not a linear gain")


def read_linear_source_formula(card: CardReader, keyword: str) -> LinearSourceFormula:
    """Parse a source's linear formula after `keyword`, such as "value", and any laplace=."""
    behaviour = _parse_weighted_sum_of_signals(
        card, extract_formula_from_source_line(card, card.words_without_leading_keyword(keyword))
    )
    if "laplace" in card.settings:
        behaviour.transfer = _read_laplace_transfer_function(card, card.settings.pop("laplace"))
    return behaviour


def extract_formula_from_source_line(card: CardReader, words: Card) -> NetlistWord:
    """Join the `words` of a source's formula into one word, dropping a leading =.

    Any `name = value` settings after the formula are moved to `card.settings`.
    """
    words = words[1:] if words and words[0].text == "=" else words
    texts = [*(word.text for word in words), "", ""]
    end = next(
        (
            i
            for i, w in enumerate(words)
            if w.lowercase in _SETTINGS and texts[i + 1] == "=" != texts[i + 2]
        ),
        len(words),
    )
    if not end:
        raise card.head.error(f"{card.head.text} has no formula; give it one")
    card.words = words[end:]
    card.take_settings_return_positionals()
    card.settings = {k: w for k, w in card.settings.items() if k not in _TRANSIENT_ONLY}
    return join_words(words[:end])


def _read_laplace_transfer_function(card: CardReader, word: NetlistWord) -> Value:
    # LTspice too takes ^ for a power here.
    return card.scope.evaluate_expression(
        word._replace(text=word.text.replace("^", "**")), {"s": signal_placeholder(0)}
    )


def read_formula_and_its_signals(
    card: CardReader,
    word: NetlistWord,
    allow_time_and_hertz: bool = False,
    signals_by_name: Mapping[str, Signal] | None = None,
) -> tuple[Value, list[Signal]]:
    """Parse a formula in which each V(...) and I(...) becomes a numbered placeholder.

    Return the formula and the list of those signals. The names in `signals_by_name` become
    placeholders too, and so do `time` and `hertz` if `allow_time_and_hertz` is true.
    """
    variables = {
        name: f" {name}"
        for name in ("time", "hertz")
        if not card.scope.defines_param_or_function(name)
    }
    signals_by_name = {**(variables if allow_time_and_hertz else {}), **(signals_by_name or {})}
    signals: list[Signal] = list(signals_by_name.values())

    def marker(
        formula: NetlistWord, arguments: Collection[str]
    ) -> tuple[NetlistWord, dict[str, Value]]:
        names: dict[str, Value] = {
            name: signal_placeholder(i) for i, name in enumerate(signals_by_name)
        }

        def replace_signal(match: re.Match[str]) -> str:
            kind = match[1].lower()
            first = match[2].lower()
            second = (match[3] or "0").lower()
            passed = first in arguments or second in arguments  # a node is no value
            if (
                card.scope.defines_param_or_function(f"{kind}(")
                or (kind == "i" and match[3])
                or passed
            ):
                return match[0]
            signal = (
                card.register_controlling_nodes(first, second)
                if kind == "v"
                else card.hierarchical_part_name(word._replace(text=first))
            )
            name = f"{kind}__{len(signals)}"
            names[name] = signal_placeholder(len(signals))
            signals.append(signal)
            return f" {name} "

        return formula._replace(text=_SIGNAL.sub(replace_signal, formula.text)), names

    return card.scope.evaluate_expression(
        *marker(word, ()), text_for_errors=word.text, signal_substituter=marker
    ), signals


def _parse_weighted_sum_of_signals(card: CardReader, word: NetlistWord) -> LinearSourceFormula:
    """Parse a formula as a weighted sum of voltages and currents.

    Raise `UnsupportedByEngineError` if it is not linear.
    """
    (value, signals) = read_formula_and_its_signals(card, word)
    behaviour = LinearSourceFormula()

    def add(value: Value, weight: Value) -> None:
        if not isinstance(value, Expression) or not has_signal_placeholder(value):
            behaviour.offset = build_or_fold_expression(
                "Add", behaviour.offset, build_or_fold_expression("Mult", weight, value)
            )
            return
        match value.function, value.operands:
            case "symbol", (float(index),):
                signal = signals[int(index)]
                behaviour.gains[signal] = build_or_fold_expression(
                    "Add", behaviour.gains.get(signal, 0.0), weight
                )
            case (("Add" | "Sub" | "UAdd" | "USub") as name, (*others, last)):
                for other in others:
                    add(other, weight)
                add(
                    last,
                    build_or_fold_expression("USub", weight) if name.endswith("Sub") else weight,
                )
            case "Mult", (factor, other) if not has_signal_placeholder(factor):
                add(other, build_or_fold_expression("Mult", weight, factor))
            case (("Mult" | "Div") as name, (other, factor)) if not has_signal_placeholder(factor):
                add(other, build_or_fold_expression(name, weight, factor))
            case _:
                raise card.head.unsupported_by_engine_error(
                    f"{card.head.text} is not a linear gain"
                )

    with word.adding_location_to_errors():
        add(value, 1.0)
    return behaviour


def read_poly_signals_and_coefficients(
    card: CardReader, input_count: int, senses_voltage: bool
) -> tuple[list[Signal], list[Value]]:
    """Parse a POLY source with `input_count` inputs.

    Return its controlling signals and its coefficients.
    """
    card.words = split_at_brackets(card.words)[2:]
    words = card.take_settings_return_positionals()
    width = 2 if senses_voltage else 1
    controls = words[: input_count * width]
    values = [card.scope.evaluate_expression(w) for w in words[input_count * width :]]
    if not values or not input_count:
        raise card.head.error(
            f"{card.head.text} needs {input_count} controls and their coefficients"
        )
    if input_count == len(values) == 1:  # since SPICE 2, a single coefficient is the gain
        values.insert(0, 0.0)
    if not senses_voltage:
        return list(map(card.hierarchical_part_name, controls)), values
    pairs = zip(controls[::2], controls[1::2], strict=True)
    return [
        card.register_controlling_nodes(plus.lowercase, minus.lowercase) for plus, minus in pairs
    ], values


def _read_linear_poly_source(
    card: CardReader, input_count: int, senses_voltage: bool
) -> LinearSourceFormula:
    signals, values = read_poly_signals_and_coefficients(card, input_count, senses_voltage)
    if any(value != 0 for value in values[input_count + 1 :]):
        raise card.head.unsupported_by_engine_error(f"{card.head.text} is not a linear gain")
    behaviour = LinearSourceFormula(offset=values[0])
    for signal, gain in zip(signals, values[1:], strict=False):
        behaviour.gains[signal] = build_or_fold_expression(
            "Add", behaviour.gains.get(signal, 0.0), gain
        )
    return behaviour
