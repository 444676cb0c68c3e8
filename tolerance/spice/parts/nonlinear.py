"""Sources and passive parts with nonlinear formulas, which only ngspice can solve."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, combinations_with_replacement, count

from design.symbolic.expressions import Expression, Value, build_or_fold_expression
from tolerance.spice.cards import Card, join_words, split_at_brackets
from tolerance.spice.deck import Deck
from tolerance.spice.formulas import has_signal_placeholder, signal_placeholder
from tolerance.spice.parts.base import NgspiceOnlyPart, SpicePart
from tolerance.spice.parts.behaviour import (
    POLY,
    Signal,
    extract_formula_from_source_line,
    read_formula_and_its_signals,
    read_poly_signals_and_coefficients,
)
from tolerance.spice.parts.heating import apply_temperature_coefficients
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.parts.sources import VoltageSource
from tolerance.spice.printing import b_source_formula_text


@dataclass(frozen=True, kw_only=True)
class NonlinearFormulaPart(NgspiceOnlyPart, letters="BEFGH"):
    """A two-terminal part whose voltage, current or other `quantity` is given by a formula."""

    needs = VoltageSource
    quantity: str
    signals: tuple[Signal, ...]  # that the symbols in the value stand for
    dialect: str

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        letter = card.head.lowercase[0]
        ends = card.take_node_numbers(2, "two nodes")
        keys = [word.lowercase for word in card.words] + [""] * 3
        dialect = "ngspice"
        quantity = keys[0] if letter == "b" else "v" if letter in "eh" else "i"
        keyword = re.match(r"(?:value|vol|cur|table)\b|[vir]$", keys[0])
        match = POLY.match(join_words(card.words).text)
        if match:
            value, signals = _poly_source_expression(
                *read_poly_signals_and_coefficients(card, int(match[1]), letter in "eg")
            )
        elif keyword and keyword[0] == "table":
            value, signals = _read_pspice_table_source(
                card, card.words_without_leading_keyword("table")
            )
        elif keyword and (letter == "b") == (len(keyword[0]) == 1):
            dialect = "pspice" if keyword[0] == "value" else dialect
            value, signals = read_formula_and_its_signals(
                card,
                extract_formula_from_source_line(
                    card, card.words_without_leading_keyword(keyword[0])
                ),
                allow_time_and_hertz=True,
            )
        elif letter in "eg" and keys[2].startswith("table"):
            signals = [card.register_controlling_nodes(keys[0], keys[1])]
            card.words = card.words[2:]
            value = _table_lookup_expression(
                card, signal_placeholder(0), card.words_without_leading_keyword("table")
            )
        else:
            raise card.head.unsupported_by_engine_error(f"the form of {card.head.text} is not read")
        value = apply_temperature_coefficients(card, value)
        copies = card.take_parallel_multiplier() if quantity == "i" else 1.0
        if copies != 1:
            value = build_or_fold_expression("Mult", value, copies)
        card.refuse_unread_settings()
        yield cls.from_formula(card, ends, quantity, value, signals, dialect)

    @staticmethod
    def from_formula(
        card: CardReader,
        terminal_nodes: tuple[int, ...],
        quantity: str,
        value: Value,
        signals: Sequence[Signal],
        dialect: str = "ngspice",
    ) -> NonlinearFormulaPart:
        """Build a two-terminal part whose `quantity`, such as its current, is the formula `value`.

        Raise `UnsupportedByEngineError` if the formula cannot be written for ngspice.
        """
        dialect = "ltspice" if card.scope.is_ltspice_netlist else dialect
        try:
            b_source_formula_text(value, dialect, str, str)
        except ValueError as error:
            raise card.head.unsupported_by_engine_error(f"in {card.head.text}, {error}") from None
        sensed = (node for signal in signals if isinstance(signal, tuple) for node in signal)
        return NonlinearFormulaPart(
            card.name,
            (*terminal_nodes, *sensed),
            (value,),
            word=card.head,
            others=tuple(s for s in signals if isinstance(s, str) and s[0] != " "),
            quantity=quantity,
            signals=tuple(signals),
            dialect=dialect,
        )

    def write(self, deck: Deck) -> None:
        def signal_text(index: int) -> str:
            signal = self.signals[index]
            if isinstance(signal, tuple):
                return deck.voltage_expression(*signal)
            return signal[1:] if signal[0] == " " else f"i({deck.meters[signal][0].source})"

        text = b_source_formula_text(
            self.values[0], self.dialect, deck.number_or_placeholder_text, signal_text
        )
        ends = deck.node_names_of_part(self)[:2]
        if self.quantity in "vi":
            deck.add_element_line("b", self.name, *ends, f"{self.quantity}={text}")
        else:
            deck.add_element_line(
                self.quantity.replace("q", "c"), self.name, *ends, f"{self.quantity}='{text}'"
            )


def read_nonlinear_passive(card: CardReader) -> NonlinearFormulaPart:
    """Parse an R, C or L whose value depends on a voltage, a current or the time."""
    letter = card.head.lowercase[0]
    ends = card.take_node_numbers(2, "two nodes and a value")
    words = card.take_settings_return_positionals()
    quantity = "q" if letter == "c" and "q" in card.settings else letter
    if not (words or quantity in card.settings):
        raise card.head.unsupported_by_engine_error(f"the form of {card.head.text} is not read")
    word = card.settings.pop(quantity, None) or join_words(words)
    named = (
        {"x": (ends[0], ends[1])}
        if quantity == "q" and not card.scope.defines_param_or_function("x")
        else {}
    )
    value, signals = read_formula_and_its_signals(
        card, word, allow_time_and_hertz=True, signals_by_name=named
    )
    if not has_signal_placeholder(value):
        raise card.head.unsupported_by_engine_error(f"the form of {card.head.text} is not read")
    value = apply_temperature_coefficients(card, value)
    copies = card.take_parallel_multiplier()
    if copies != 1:
        value = build_or_fold_expression("Mult" if letter == "c" else "Div", value, copies)
    if "ic" in card.settings and card.reading.timed:
        card.notices.warn(card.head, f"ic= on {card.head.text} is not read. Use .ic in its place.")
    card.refuse_unread_settings()
    return NonlinearFormulaPart.from_formula(card, ends, quantity, value, signals)


def _poly_source_expression(
    signals: list[Signal], coefficients: list[Value]
) -> tuple[Value, list[Signal]]:
    """Return the expression of a POLY source's polynomial, and the list of its `signals`.

    For two signals a and b, the `coefficients` belong to 1, a, b, a², ab, b², a³ and so on.
    """
    symbols = [signal_placeholder(i) for i in range(len(signals))]
    products = chain.from_iterable(combinations_with_replacement(symbols, k) for k in count())
    terms = [
        reduce(lambda product, factor: Expression("Mult", (product, factor)), factors, coefficient)
        for coefficient, factors in zip(coefficients, products, strict=False)
        if coefficient != 0
    ]
    return reduce(lambda total, term: build_or_fold_expression("Add", total, term), terms), signals


def _read_pspice_table_source(card: CardReader, words: Card) -> tuple[Value, list[Signal]]:
    """Read PSpice's TABLE: a formula in braces, followed by pairs of an input and an output."""
    words = words[1:] if words and words[0].text == "=" else words
    if not words or words[0].text[0] not in "{'":
        raise card.head.error(f"write {card.head.text} as TABLE {{V(a)}} = (x1, y1) (x2, y2)")
    value, signals = read_formula_and_its_signals(card, words[0], allow_time_and_hertz=True)
    return _table_lookup_expression(card, value, words[1:]), signals


def _table_lookup_expression(card: CardReader, value: Value, words: Card) -> Value:
    pairs = [
        card.scope.evaluate_expression(word)
        for word in split_at_brackets(words)
        if word.text != "="
    ]
    return Expression("table", (value, *pairs))
