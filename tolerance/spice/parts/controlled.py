"""The linear controlled sources."""

from __future__ import annotations

import math
from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from design.circuits.mna.equations import Equations, Pair
from design.symbolic.expressions import Value, build_or_fold_expression
from design.symbolic.graph import Real
from tolerance.spice.cards import NetlistWord
from tolerance.spice.deck import Deck
from tolerance.spice.parts.base import SpicePart
from tolerance.spice.parts.behaviour import (
    LinearSourceFormula,
    Signal,
    has_behavioural_source_syntax,
    read_linear_source_formula,
    read_poly_value_or_laplace_form,
)
from tolerance.spice.parts.laplace import add_laplace_filter_parts
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.parts.sources import VoltageSource
from tolerance.spice.scopes import PartValueKind
from tolerance.spice.transfer import (
    Polynomial,
    TransferFunction,
    expand_transfer_function,
    subexpressions_without_s,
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
        if has_behavioural_source_syntax(words[2:]):
            ends = card.take_node_numbers(2, "two nodes")
            yield _build_behavioural_source(
                card, ends, read_poly_value_or_laplace_form(card, cls.senses_voltage), cls.currents
            )
            return
        if len(words) > 5 and words[2].lowercase in ("vcvs", "vccs"):  # HSPICE may name the kind
            del words[2]
        if cls.senses_voltage:
            words[2:4] = [_strip_bracket_from_control_node(word) for word in words[2:4]]
            nodes = card.take_node_numbers(4, "four nodes and a gain")
            others = tuple[str, ...]()
            card.register_controlling_nodes(words[2].lowercase, words[3].lowercase)
        else:
            nodes = card.take_node_numbers(2, "two nodes, a voltage source and a gain")
            others = tuple(map(card.hierarchical_part_name, card.words[:1]))
            card.words = card.words[1:]
        value = card.evaluate_part_value(card.take_settings_return_positionals(), cls.role)
        copies = 1.0 if cls.currents else card.take_parallel_multiplier()
        if copies != 1:
            value = build_or_fold_expression("Mult", value, copies)
        card.refuse_unread_settings()
        yield cls(card.name, nodes, (value,), word=card.head, others=others)

    def stamp(self, equations: Equations) -> None:
        control = (
            equations.branch_current_index_pair(self.others[0])
            if self.others
            else (self.nodes[2], self.nodes[3])
        )
        rows = self.first_two_nodes
        gain = equations.part_value_formula(self.name)
        if self.currents:
            rows = equations.stamp_branch_current_and_voltage(
                self.first_two_nodes, equations.branch_current_index_pair(self.name)
            )
            gain = -gain
        equations.add_stamp(rows, control, gain, passive=False)

    def write(self, deck: Deck) -> None:
        controls = (deck.meters[other][0].source for other in self.others)
        gain = deck.number_or_placeholder_text(self.values[0])
        deck.add_element_line(
            self.word.lowercase[0], self.name, *deck.node_names_of_part(self), *controls, gain
        )

    @property
    def controlling_nodes(self) -> tuple[int, ...]:
        return self.nodes[2:]

    def connected_node_pairs(self, all_controlling_nodes: Set[int]) -> list[Pair]:
        # A controlled current fixes a node's voltage only through feedback from it.
        return (
            [self.first_two_nodes]
            if self.currents or set(self.first_two_nodes) - {0} <= all_controlling_nodes
            else []
        )


class VoltageControlledVoltageSource(ControlledSource, letter="E"):
    """A voltage-controlled voltage source."""

    senses_voltage = True
    currents = 1


class CurrentControlledCurrentSource(ControlledSource, letter="F"):
    """A current-controlled current source."""

    senses_voltage = False


class VoltageControlledCurrentSource(ControlledSource, letter="G"):
    """A voltage-controlled current source."""

    senses_voltage = True
    role = PartValueKind("S")


class CurrentControlledVoltageSource(ControlledSource, letter="H"):
    """A current-controlled voltage source."""

    senses_voltage = False
    role = PartValueKind("ohm")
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
        ends = card.take_node_numbers(2, "two nodes, and V= or I=")
        keyword = card.words[0].lowercase if card.words else ""
        if keyword not in ("v", "i"):
            raise card.head.unsupported_by_engine_error(f"{card.head.text} has neither V= nor I=")
        yield _build_behavioural_source(
            card, ends, read_linear_source_formula(card, keyword), int(keyword == "v")
        )

    def stamp(self, equations: Equations) -> None:
        values = {
            value: equations.part_value_formula(self.name, i) for i, value in enumerate(self.values)
        }
        numerator, denominator = expand_transfer_function(self.transfer, values.__getitem__)
        rows = self.first_two_nodes
        sign = 1.0
        if self.currents:
            rows = equations.stamp_branch_current_and_voltage(
                self.first_two_nodes, equations.branch_current_index_pair(self.name)
            )
            sign = -1.0
        if self.states:
            self._stamp_polynomial(equations, rows, numerator, sign)
            rows = (self.states[-1], 0)
            sign = -1.0
            self._stamp_polynomial(equations, rows, denominator, 1.0)
        for lower, higher in pairwise(self.states):
            equations.add_stamp((lower, 0), (lower, 0), reactive=1 / self.rate, passive=False)
            equations.add_stamp((lower, 0), (higher, 0), -1.0, passive=False)
        for signal, weight in zip(self.signals, self.values, strict=False):
            control = (
                equations.branch_current_index_pair(signal) if isinstance(signal, str) else signal
            )
            equations.add_stamp(rows, control, sign * values[weight], passive=False)
        equations.stamp_dc_source(rows, self.offset, sign)

    def write(self, deck: Deck) -> None:
        terms = [f"({deck.number_or_placeholder_text(self.offset)})"]
        for signal, weight in zip(self.signals, self.values, strict=False):
            if isinstance(signal, str):
                text = f"i({deck.meters[signal][0].source})"
            else:
                text = deck.voltage_expression(*signal)
            terms.append(f"({deck.number_or_placeholder_text(weight)})*{text}")
        formula = (
            add_laplace_filter_parts(deck, self, "+".join(terms))
            if self.states
            else "+".join(terms)
        )
        deck.add_element_line(
            "b",
            self.name,
            *deck.node_names_of_part(self)[:2],
            f"{'v' if self.currents else 'i'}={formula}",
        )

    @property
    def controlling_nodes(self) -> tuple[int, ...]:
        return tuple(node for node in self.nodes[2:] if node not in self.states)

    def connected_node_pairs(self, all_controlling_nodes: Set[int]) -> list[Pair]:
        return [
            *super().connected_node_pairs(all_controlling_nodes),
            *((state, 0) for state in self.states),
        ]

    def _stamp_polynomial(
        self, equations: Equations, equation_rows: Pair, polynomial: Polynomial, sign: float
    ) -> None:
        for (power, delay), coefficient in polynomial.items():
            state = min(power, len(self.states) - 1)  # the highest power is s times the last state
            factor: Real = sign * self.rate**state / self.size * coefficient
            constant, reactive = (factor, 0.0) if state == power else (0.0, factor)
            equations.add_stamp(
                equation_rows, (self.states[state], 0), constant, reactive, delay, passive=False
            )


class BehaviouralVoltageSource(BehaviouralSource):
    """A behavioural source whose output is a voltage."""

    currents = 1


def _build_behavioural_source(
    card: CardReader,
    terminal_nodes: tuple[int, ...],
    linear_formula: LinearSourceFormula,
    branch_current_count: int,
) -> BehaviouralSource:
    gains = linear_formula.gains
    formula = linear_formula.transfer
    if any(key.startswith("tc") and word.text.strip("0.") for key, word in card.settings.items()):
        raise card.head.unsupported_by_engine_error(
            f"{card.head.text} has a temperature coefficient"
        )
    copies = 1.0 if branch_current_count else card.take_parallel_multiplier()
    if copies != 1:
        gains = {
            signal: build_or_fold_expression("Mult", gain, copies) for signal, gain in gains.items()
        }
        linear_formula.offset = build_or_fold_expression("Mult", linear_formula.offset, copies)
    card.refuse_unread_settings()
    try:
        nominal = expand_transfer_function(formula, card.scope.evaluate_at_netlist_values)
        rate, size = _state_variable_scale_factors(nominal)
    except ArithmeticError:
        raise card.head.error(f"the transfer function of {card.head.text} is not finite") from None
    except ValueError as error:
        what = f"the transfer function of {card.head.text} {error}"
        raise card.head.unsupported_by_engine_error(what) from None
    count = 0 if formula == 1 else max(nominal.order, 1)
    states = tuple(card.node_number(f"{card.head.lowercase} state {k}") for k in range(count))
    voltages = [node for signal in gains if not isinstance(signal, str) for node in signal]
    return (BehaviouralVoltageSource if branch_current_count else BehaviouralSource)(
        card.name,
        (*terminal_nodes, *voltages, *states),
        (*gains.values(), *subexpressions_without_s(formula)),
        word=card.head,
        others=tuple(signal for signal in gains if isinstance(signal, str)),
        signals=tuple(gains),
        offset=linear_formula.offset,
        transfer=formula,
        states=states,
        rate=rate,
        size=size,
    )


def _state_variable_scale_factors(nominal_transfer: TransferFunction) -> tuple[float, float]:
    """Return the two numbers that scale a transfer function's state variables.

    They are a typical pole frequency in rad/s, and the denominator's largest term at that
    frequency.
    """
    if any(
        isinstance(delay, float) and delay < 0 for part in nominal_transfer for _, delay in part
    ):
        raise ValueError("has a negative delay")
    sizes = {
        k: abs(x)
        for (k, _), x in nominal_transfer.denominator.items()
        if isinstance(x, float) and x
    }
    if not sizes or not all(map(math.isfinite, sizes.values())):
        raise ZeroDivisionError
    low = min(sizes)
    high = max(sizes)
    rate = (sizes[low] / sizes[high]) ** (1 / (high - low)) if high > low else 1.0
    return rate, max(size * rate**power for power, size in sizes.items())


def _strip_bracket_from_control_node(word: NetlistWord) -> NetlistWord:
    """Remove the brackets that PSpice puts around the controlling pair of nodes."""
    if word.text.count("(") == word.text.count(")") or len(word.text) == 1:
        return word
    return word._replace(text=word.text.strip("()") or word.text)
