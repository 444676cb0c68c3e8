"""Sorting a netlist's statements (cards) into the main circuit and its subcircuits."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tolerance.spice.cards import (
    Card,
    NetlistWarningReporter,
    NetlistWord,
    join_words,
    split_positional_and_named,
)
from tolerance.spice.formulas import identifiers_in_expression

_DEEPEST = 20
_SIGNATURE = re.compile(r"(\w+) *\(([^()]*)\)[ =]*(.*)")
CONDITIONS = (".if", ".elseif", ".else", ".endif")
# These stay among the parts, in their order. Other directives are checked once their block is used.
_AMONG_PARTS = (*CONDITIONS, ".model", ".alter", ".connect", ".machine")
# ngspice reads some of these even in a branch that is not taken, and other simulators do not.
_UNCONDITIONAL = (".param", ".func", ".opt", ".step", ".global", ".temp")


class NetlistFunction(NamedTuple):
    """A function that a netlist defines with .func."""

    arguments: list[str]
    body: NetlistWord


@dataclass
class CircuitDefinition:
    """The parsed statements of the main circuit or of one .subckt. Dict keys are in lower case."""

    name: str = ""
    pins: list[str] = field(default_factory=list)
    outer: CircuitDefinition | None = None
    parts: list[Card] = field(default_factory=list)  # also its models and .if lines, in order
    params: dict[str, NetlistWord] = field(default_factory=dict)
    spelt: dict[str, str] = field(default_factory=dict)  # the params' names as written
    functions: dict[str, NetlistFunction] = field(default_factory=dict)
    inner: dict[str, CircuitDefinition] = field(default_factory=dict)
    # Subcircuits inside an .if.
    conditional: dict[NetlistWord, CircuitDefinition] = field(default_factory=dict)
    directives: list[Card] = field(default_factory=list)  # all other directives
    # Later subcircuits of the same name, which are not used.
    rivals: list[tuple[NetlistWord, CircuitDefinition]] = field(default_factory=list)

    def find_subcircuit(self, name: str) -> CircuitDefinition | None:
        """Return the subcircuit `name`, defined in this circuit or an enclosing one, or None."""
        return self.inner.get(name) or (self.outer and self.outer.find_subcircuit(name))

    def nested_subcircuits(self) -> Iterator[CircuitDefinition]:
        """Yield every subcircuit that is defined inside this one, at any depth."""
        for block in (*self.inner.values(), *self.conditional.values()):
            yield from (block, *block.nested_subcircuits())

    def param_may_be_used_twice(self, name: str) -> bool:
        """Say whether this circuit's .param `name` may be evaluated more than once."""
        mention = re.compile(rf"(?<![\w.]){re.escape(name)}(?!\w)")

        def count(words: Iterable[NetlistWord]) -> int:
            return sum(
                len(mention.findall(word.lowercase)) for word in words if name in word.lowercase
            )

        def values(block: CircuitDefinition) -> list[NetlistWord]:
            return [*(word for card in block.parts for word in card[1:]), *block.params.values()]

        # A subcircuit or a function may be used many times, so that one mention there is enough.
        repeatable = [word for block in self.nested_subcircuits() for word in values(block)]
        for block in (self, *self.nested_subcircuits()):
            repeatable += [function.body for function in block.functions.values()]
        return count(values(self)) > 1 or count(repeatable) > 0

    def uses_name_in_expressions(self, name: str) -> bool:
        """Say whether a formula in braces or quotes, or a .param, of this circuit uses `name`."""
        formulas = [word for card in self.parts for word in card if word.text[0] in "{'"]
        return any(
            name in identifiers_in_expression(word) for word in [*formulas, *self.params.values()]
        )

    def comparison_key(self) -> object:
        """Return a comparison key of the pins, parts and .params, to detect identical copies."""
        parts = [[word.lowercase for word in card] for card in self.parts]
        return self.pins, parts, {name: word.lowercase for name, word in self.params.items()}

    def cards_of_directive(self, directive: str) -> list[Card]:
        """Return every statement of one directive, such as all ".tran" lines."""
        return [card for card in self.directives if card[0].lowercase == directive]


def keyword_of_card(card: Card) -> str:
    """Return a statement's first word in lower case, up to any bracket: ".IF(a)" gives ".if"."""
    return card[0].lowercase.partition("(")[0]


def parse_definitions(
    cards: list[Card], warning_reporter: NetlistWarningReporter
) -> CircuitDefinition:
    """Parse a netlist's statements into the main circuit, with its subcircuits nested in it."""
    block = CircuitDefinition()
    opened: list[NetlistWord] = []
    conditions = [0]  # for each open subcircuit, how many .if lines are open in it
    for card in cards:
        head = card[0]
        if conditions[-1] > 0 and head.lowercase.startswith(_UNCONDITIONAL):
            block.parts.append(card)  # to be refused if the block is used
        conditions[-1] += {".if": 1, ".endif": -1}.get(keyword_of_card(card), 0)
        if head.lowercase in (".subckt", ".macro"):
            names, params, spelt = split_positional_and_named(card[1:])
            if not names or len(opened) >= _DEEPEST:
                raise head.error(f"a .subckt needs a name, and may lie {_DEEPEST} deep at most")
            pins = [word.lowercase for word in names[1:]]
            new = CircuitDefinition(names[0].text, pins, block, params=params, spelt=spelt)
            if conditions[-1] > 0:
                block.conditional[head] = new
                block.parts.append(card)
            elif names[0].lowercase in block.inner:
                block.inner[names[0].lowercase].rivals.append((head, new))
            else:
                block.inner[names[0].lowercase] = new
            block = new
            opened.append(head)
            conditions.append(0)
        elif head.lowercase in (".ends", ".eom"):
            if block.outer is None:
                raise head.error("there is no .subckt to end; remove this line")
            block = block.outer
            opened.pop()
            conditions.pop()
        elif head.lowercase in (".param", ".params"):
            _add_params(block, card, warning_reporter)
        elif head.lowercase in (".func", ".function"):
            add_func_definition(block, card, warning_reporter)
        elif head.lowercase.startswith(".") and keyword_of_card(card) not in _AMONG_PARTS:
            block.directives.append(card)
        else:
            block.parts.append(card)  # refused, if need be, once it is known to be used
    if opened:
        raise opened[-1].error(f".subckt {block.name} is not closed; add .ends")
    return block


def _add_params(
    circuit_definition: CircuitDefinition, card: Card, warning_reporter: NetlistWarningReporter
) -> None:
    """Add the parameters, or the function, of one .param statement to a circuit definition."""
    if len(card) > 1 and "(" in card[1].text:
        add_func_definition(circuit_definition, card, warning_reporter)
        return
    bare, params, spelt = split_positional_and_named(card[1:])
    if not params and len(bare) > 2 and "(" in bare[1].text:  # LTspice's ".param a table(x, 1, 2)"
        bare = [bare[0], join_words(bare[1:])]
    if len(bare) % 2:
        raise card[0].error("write it as .param name = value")
    for name, value in zip(bare[::2], bare[1::2], strict=True):  # LTspice needs no =
        params[name.lowercase] = value
        spelt[name.lowercase] = name.text
    for key, value in params.items():
        _warn_if_redefined(spelt[key], circuit_definition.params.get(key), value, warning_reporter)
    circuit_definition.params |= params
    circuit_definition.spelt |= spelt


def add_func_definition(
    circuit_definition: CircuitDefinition, card: Card, warning_reporter: NetlistWarningReporter
) -> None:
    """Parse a statement like `.func name(x, y) {expression}` into `circuit_definition`."""
    match = len(card) > 1 and _SIGNATURE.fullmatch(join_words(card[1:]).text)
    if not match:
        raise card[0].error("write it as .func name(x, y) {expression}")
    arguments = re.findall(r"\w+", match[2].lower())
    name = match[1].lower()
    body = card[0]._replace(text=match[3])
    if name in circuit_definition.functions:
        _warn_if_redefined(
            match[1], circuit_definition.functions[name].body, body, warning_reporter
        )
    circuit_definition.functions[name] = NetlistFunction(arguments, body)


def _warn_if_redefined(
    name: str, old: NetlistWord | None, new: NetlistWord, warning_reporter: NetlistWarningReporter
) -> None:
    """Warn if a .param or a function is defined a second time with another value."""
    if old and old.lowercase != new.lowercase:
        warning_reporter.warn(
            new, f"{name} is also defined in {old.file} line {old.line}. This later one is used."
        )
