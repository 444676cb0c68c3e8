"""Sources and passive parts with nonlinear formulas, which only ngspice can solve."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, combinations_with_replacement, count

from design.symbolic.expressions import Expression, Value, operation
from tolerance.spice.cards import Card, join_words, split_at_brackets
from tolerance.spice.deck import Deck
from tolerance.spice.formulas import holds_symbol, symbol
from tolerance.spice.parts.base import SimulatedPart, SpicePart
from tolerance.spice.parts.behaviour import (
    POLY,
    Signal,
    polynomial_terms,
    read_signal_formula,
    take_formula,
)
from tolerance.spice.parts.heating import apply_temperature
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.parts.sources import VoltageSource
from tolerance.spice.printing import formula_text


@dataclass(frozen=True, kw_only=True)
class FormulaPart(SimulatedPart, letters="BEFGH"):
    """A two-terminal part whose voltage, current or other `quantity` is given by a formula."""

    needs = VoltageSource
    quantity: str
    signals: tuple[Signal, ...]  # that the symbols in the value stand for
    dialect: str

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        letter = card.head.key[0]
        ends = card.nodes(2, "two nodes")
        keys = [word.key for word in card.words] + [""] * 3
        dialect = "ngspice"
        quantity = keys[0] if letter == "b" else "v" if letter in "eh" else "i"
        keyword = re.match(r"(?:value|vol|cur|table)\b|[vir]$", keys[0])
        match = POLY.match(join_words(card.words).text)
        if match:
            value, signals = _polynomial(*polynomial_terms(card, int(match[1]), letter in "eg"))
        elif keyword and keyword[0] == "table":
            value, signals = _table(card, card.words_after("table"))
        elif keyword and (letter == "b") == (len(keyword[0]) == 1):
            dialect = "pspice" if keyword[0] == "value" else dialect
            value, signals = read_signal_formula(
                card, take_formula(card, card.words_after(keyword[0])), timed=True
            )
        elif letter in "eg" and keys[2].startswith("table"):
            signals = [card.sense(keys[0], keys[1])]
            card.words = card.words[2:]
            value = _table_lookup(card, symbol(0), card.words_after("table"))
        else:
            raise card.head.needs_simulator_error(f"the form of {card.head.text} is not read")
        value = apply_temperature(card, value)
        copies = card.copies() if quantity == "i" else 1.0
        if copies != 1:
            value = operation("Mult", value, copies)
        card.finish()
        yield cls.of(card, ends, quantity, value, signals, dialect)

    @staticmethod
    def of(
        card: CardReader,
        ends: tuple[int, ...],
        quantity: str,
        value: Value,
        signals: Sequence[Signal],
        dialect: str = "ngspice",
    ) -> FormulaPart:
        """Build a two-terminal part whose `quantity`, such as its current, is the formula `value`.

        Raise `NeedsSimulatorError` if the formula cannot be written for ngspice.
        """
        dialect = "ltspice" if card.scope.ltspice else dialect
        try:
            formula_text(value, dialect, str, str)
        except ValueError as error:
            raise card.head.needs_simulator_error(f"in {card.head.text}, {error}") from None
        sensed = (node for signal in signals if isinstance(signal, tuple) for node in signal)
        return FormulaPart(
            card.name,
            (*ends, *sensed),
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
                return deck.voltage(*signal)
            return signal[1:] if signal[0] == " " else f"i({deck.meters[signal][0].source})"

        text = formula_text(self.values[0], self.dialect, deck.number, signal_text)
        ends = deck.pins(self)[:2]
        if self.quantity in "vi":
            deck.add("b", self.name, *ends, f"{self.quantity}={text}")
        else:
            deck.add(self.quantity.replace("q", "c"), self.name, *ends, f"{self.quantity}='{text}'")


def read_nonlinear_passive(card: CardReader) -> FormulaPart:
    """Parse an R, C or L whose value depends on a voltage, a current or the time."""
    letter = card.head.key[0]
    ends = card.nodes(2, "two nodes and a value")
    words = card.split()
    quantity = "q" if letter == "c" and "q" in card.settings else letter
    if not (words or quantity in card.settings):
        raise card.head.needs_simulator_error(f"the form of {card.head.text} is not read")
    word = card.settings.pop(quantity, None) or join_words(words)
    named = {"x": (ends[0], ends[1])} if quantity == "q" and not card.scope.defines("x") else {}
    value, signals = read_signal_formula(card, word, timed=True, named=named)
    if not holds_symbol(value):
        raise card.head.needs_simulator_error(f"the form of {card.head.text} is not read")
    value = apply_temperature(card, value)
    copies = card.copies()
    if copies != 1:
        value = operation("Mult" if letter == "c" else "Div", value, copies)
    if "ic" in card.settings and card.reading.timed:
        card.notices.warn(card.head, f"ic= on {card.head.text} is not read. Use .ic in its place.")
    card.finish()
    return FormulaPart.of(card, ends, quantity, value, signals)


def _polynomial(signals: list[Signal], coefficients: list[Value]) -> tuple[Value, list[Signal]]:
    """Return the expression of a POLY source's polynomial, and the list of its `signals`.

    For two signals a and b, the `coefficients` belong to 1, a, b, a², ab, b², a³ and so on.
    """
    symbols = [symbol(i) for i in range(len(signals))]
    products = chain.from_iterable(combinations_with_replacement(symbols, k) for k in count())
    terms = [
        reduce(lambda product, factor: Expression("Mult", (product, factor)), factors, coefficient)
        for coefficient, factors in zip(coefficients, products, strict=False)
        if coefficient != 0
    ]
    return reduce(lambda total, term: operation("Add", total, term), terms), signals


def _table(card: CardReader, words: Card) -> tuple[Value, list[Signal]]:
    """Read PSpice's TABLE: a formula in braces, followed by pairs of an input and an output."""
    words = words[1:] if words and words[0].text == "=" else words
    if not words or words[0].text[0] not in "{'":
        raise card.head.error(f"write {card.head.text} as TABLE {{V(a)}} = (x1, y1) (x2, y2)")
    value, signals = read_signal_formula(card, words[0], timed=True)
    return _table_lookup(card, value, words[1:]), signals


def _table_lookup(card: CardReader, value: Value, words: Card) -> Value:
    pairs = [card.scope.value(word) for word in split_at_brackets(words) if word.text != "="]
    return Expression("table", (value, *pairs))
