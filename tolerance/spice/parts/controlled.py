"""The linear controlled sources."""

from __future__ import annotations

import math
from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from design.circuits.mna.equations import Equations, Pair
from design.symbolic.expressions import Value, operation
from design.symbolic.graph import Real
from tolerance.spice.cards import Word
from tolerance.spice.deck import Deck
from tolerance.spice.parts.base import SpicePart
from tolerance.spice.parts.behaviour import (
    LinearBehaviour,
    Signal,
    is_behavioural,
    read_behaviour,
    read_formula,
)
from tolerance.spice.parts.laplace import write_filter
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.parts.sources import VoltageSource
from tolerance.spice.scopes import ValueKind
from tolerance.spice.transfer import (
    Polynomial,
    TransferFunction,
    constants_in,
    expand_transfer_function,
)


class ControlledSource(SpicePart):
    """A linear source whose output is a gain times a controlling voltage or current.

    `currents` is the number of branch currents that it adds to the MNA equations. That is 1 for a
    voltage output, and 0 for a current output.
    """

    needs = VoltageSource
    senses_voltage: ClassVar[bool]

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        words = card.words
        if is_behavioural(words[2:]):
            ends = card.nodes(2, "two nodes")
            yield _behavioural_source(
                card, ends, read_behaviour(card, cls.senses_voltage), cls.currents
            )
            return
        if len(words) > 5 and words[2].key in ("vcvs", "vccs"):  # HSPICE may name the kind
            del words[2]
        if cls.senses_voltage:
            words[2:4] = [_strip_pair_bracket(word) for word in words[2:4]]
            nodes = card.nodes(4, "four nodes and a gain")
            others = tuple[str, ...]()
            card.sense(words[2].key, words[3].key)
        else:
            nodes = card.nodes(2, "two nodes, a voltage source and a gain")
            others = tuple(map(card.full_name, card.words[:1]))
            card.words = card.words[1:]
        value = card.value(card.split(), cls.role)
        copies = 1.0 if cls.currents else card.copies()
        if copies != 1:
            value = operation("Mult", value, copies)
        card.finish()
        yield cls(card.name, nodes, (value,), word=card.head, others=others)

    def stamp(self, equations: Equations) -> None:
        control = (
            equations.current(self.others[0]) if self.others else (self.nodes[2], self.nodes[3])
        )
        rows = self.ends
        gain = equations.value(self.name)
        if self.currents:
            rows = equations.branch(self.ends, equations.current(self.name))
            gain = -gain
        equations.add(rows, control, gain, passive=False)

    def write(self, deck: Deck) -> None:
        controls = (deck.meters[other][0].source for other in self.others)
        gain = deck.number(self.values[0])
        deck.add(self.word.key[0], self.name, *deck.pins(self), *controls, gain)

    @property
    def sensed(self) -> tuple[int, ...]:
        return self.nodes[2:]

    def links(self, sensed: Set[int]) -> list[Pair]:
        # A controlled current fixes a node's voltage only through feedback from it.
        return [self.ends] if self.currents or set(self.ends) - {0} <= sensed else []


class VoltageGain(ControlledSource, letter="E"):
    """A voltage-controlled voltage source."""

    senses_voltage = True
    currents = 1


class CurrentGain(ControlledSource, letter="F"):
    """A current-controlled current source."""

    senses_voltage = False


class Transconductance(ControlledSource, letter="G"):
    """A voltage-controlled current source."""

    senses_voltage = True
    role = ValueKind("S")


class Transresistance(ControlledSource, letter="H"):
    """A current-controlled voltage source."""

    senses_voltage = False
    role = ValueKind("ohm")
    currents = 1


@dataclass(frozen=True, kw_only=True)
class BehaviouralSource(ControlledSource, letter="B"):
    """A linear B source: a weighted sum of voltages and currents, through a Laplace filter.

    `values` holds the weight of each of the `signals`, followed by the constants in `transfer`.

    Let u be the weighted sum, and N(s) / D(s) the filter's transfer function. State number k in
    `states` is an extra MNA unknown with the value (s / `rate`)^k * u / D(s). So each equation is
    linear in s, and the filter's poles are among the circuit's poles.
    """

    signals: tuple[Signal, ...]
    offset: Value  # added to u, which only an operating point sees
    transfer: Value
    states: tuple[int, ...]  # each has a node's number
    rate: float  # in rad/s, near the poles, so that the states have similar sizes
    size: float  # of the largest term of D at that rate

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        ends = card.nodes(2, "two nodes, and V= or I=")
        keyword = card.words[0].key if card.words else ""
        if keyword not in ("v", "i"):
            raise card.head.needs_simulator_error(f"{card.head.text} has neither V= nor I=")
        yield _behavioural_source(card, ends, read_formula(card, keyword), int(keyword == "v"))

    def stamp(self, equations: Equations) -> None:
        values = {value: equations.value(self.name, i) for i, value in enumerate(self.values)}
        numerator, denominator = expand_transfer_function(self.transfer, values.__getitem__)
        rows = self.ends
        sign = 1.0
        if self.currents:
            rows = equations.branch(self.ends, equations.current(self.name))
            sign = -1.0
        if self.states:
            self._stamp_polynomial(equations, rows, numerator, sign)
            rows = (self.states[-1], 0)
            sign = -1.0
            self._stamp_polynomial(equations, rows, denominator, 1.0)
        for lower, higher in pairwise(self.states):
            equations.add((lower, 0), (lower, 0), reactive=1 / self.rate, passive=False)
            equations.add((lower, 0), (higher, 0), -1.0, passive=False)
        for signal, weight in zip(self.signals, self.values, strict=False):
            control = equations.current(signal) if isinstance(signal, str) else signal
            equations.add(rows, control, sign * values[weight], passive=False)
        equations.bias(rows, self.offset, sign)

    def write(self, deck: Deck) -> None:
        terms = [f"({deck.number(self.offset)})"]
        for signal, weight in zip(self.signals, self.values, strict=False):
            if isinstance(signal, str):
                text = f"i({deck.meters[signal][0].source})"
            else:
                text = deck.voltage(*signal)
            terms.append(f"({deck.number(weight)})*{text}")
        formula = write_filter(deck, self, "+".join(terms)) if self.states else "+".join(terms)
        deck.add("b", self.name, *deck.pins(self)[:2], f"{'v' if self.currents else 'i'}={formula}")

    @property
    def sensed(self) -> tuple[int, ...]:
        return tuple(node for node in self.nodes[2:] if node not in self.states)

    def links(self, sensed: Set[int]) -> list[Pair]:
        return [*super().links(sensed), *((state, 0) for state in self.states)]

    def _stamp_polynomial(
        self, equations: Equations, rows: Pair, polynomial: Polynomial, sign: float
    ) -> None:
        for (power, delay), coefficient in polynomial.items():
            state = min(power, len(self.states) - 1)  # the highest power is s times the last state
            factor: Real = sign * self.rate**state / self.size * coefficient
            constant, reactive = (factor, 0.0) if state == power else (0.0, factor)
            equations.add(rows, (self.states[state], 0), constant, reactive, delay, passive=False)


class BehaviouralVoltage(BehaviouralSource):
    """A behavioural source whose output is a voltage."""

    currents = 1


def _behavioural_source(
    card: CardReader, ends: tuple[int, ...], behaviour: LinearBehaviour, currents: int
) -> BehaviouralSource:
    gains = behaviour.gains
    formula = behaviour.transfer
    if any(key.startswith("tc") and word.text.strip("0.") for key, word in card.settings.items()):
        raise card.head.needs_simulator_error(f"{card.head.text} has a temperature coefficient")
    copies = 1.0 if currents else card.copies()
    if copies != 1:
        gains = {signal: operation("Mult", gain, copies) for signal, gain in gains.items()}
        behaviour.offset = operation("Mult", behaviour.offset, copies)
    card.finish()
    try:
        nominal = expand_transfer_function(formula, card.scope.nominal)
        rate, size = _state_scaling(nominal)
    except ArithmeticError:
        raise card.head.error(f"the transfer function of {card.head.text} is not finite") from None
    except ValueError as error:
        what = f"the transfer function of {card.head.text} {error}"
        raise card.head.needs_simulator_error(what) from None
    count = 0 if formula == 1 else max(nominal.order, 1)
    states = tuple(card.node(f"{card.head.key} state {k}") for k in range(count))
    voltages = [node for signal in gains if not isinstance(signal, str) for node in signal]
    return (BehaviouralVoltage if currents else BehaviouralSource)(
        card.name,
        (*ends, *voltages, *states),
        (*gains.values(), *constants_in(formula)),
        word=card.head,
        others=tuple(signal for signal in gains if isinstance(signal, str)),
        signals=tuple(gains),
        offset=behaviour.offset,
        transfer=formula,
        states=states,
        rate=rate,
        size=size,
    )


def _state_scaling(nominal: TransferFunction) -> tuple[float, float]:
    """Return the two numbers that scale a transfer function's state variables.

    They are a typical pole frequency in rad/s, and the denominator's largest term at that
    frequency.
    """
    if any(isinstance(delay, float) and delay < 0 for part in nominal for _, delay in part):
        raise ValueError("has a negative delay")
    sizes = {k: abs(x) for (k, _), x in nominal.denominator.items() if isinstance(x, float) and x}
    if not sizes or not all(map(math.isfinite, sizes.values())):
        raise ZeroDivisionError
    low = min(sizes)
    high = max(sizes)
    rate = (sizes[low] / sizes[high]) ** (1 / (high - low)) if high > low else 1.0
    return rate, max(size * rate**power for power, size in sizes.items())


def _strip_pair_bracket(word: Word) -> Word:
    """Remove the brackets that PSpice puts around the controlling pair of nodes."""
    if word.text.count("(") == word.text.count(")") or len(word.text) == 1:
        return word
    return word._replace(text=word.text.strip("()") or word.text)
