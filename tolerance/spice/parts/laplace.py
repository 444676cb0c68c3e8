"""A transfer function in s as ordinary parts, since ngspice has no Laplace source."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

from design.symbolic.expressions import expression_to_graph_node
from tolerance.spice.deck import Deck
from tolerance.spice.transfer import Polynomial, expand_transfer_function

if TYPE_CHECKING:
    from tolerance.spice.parts.controlled import BehaviouralSource


def add_laplace_filter_parts(deck: Deck, source: BehaviouralSource, formula: str) -> str:
    """Add parts to the deck that realise a source's Laplace transfer function.

    `formula` is the SPICE expression of the filter's input. Return the expression of its output.
    """
    name = source.name
    states = [deck.node_name(state) for state in source.states]
    transfer = expand_transfer_function(
        source.transfer, lambda value: expression_to_graph_node(value, deck.graph)
    )

    def node(role: str) -> str:
        return deck.auxiliary_node_or_model_name(name, role)

    def add(letter: str, role: str, *words: str) -> None:
        deck.add_element_line(letter, f"{name} {role}", *words)

    def draw_terms(polynomial: Polynomial, target: str, side: str) -> None:
        """Add a controlled source for each polynomial term, drawing its current from `target`."""
        for i, ((power, delay), coefficient) in enumerate(polynomial.items()):
            role = f"{side}{i}"
            state = min(power, len(states) - 1)
            signal = states[state] if state == power else node("slope")
            if delay != 0:
                early = node(f"{role} early")
                late = node(f"{role} late")
                add("e", role, early, "0", signal, "0 1")
                add(
                    "t",
                    role,
                    early,
                    "0",
                    late,
                    "0 z0=1",
                    f"td={deck.number_or_placeholder_text(delay)}",
                )
                add("r", role, late, "0 1")
                signal = late
            factor = source.rate**state / source.size * coefficient
            add("g", role, target, "0", signal, "0", deck.number_or_placeholder_text(factor))

    add("b", "input", "0", states[-1], f"i={formula}")
    for k, (lower, higher) in enumerate(pairwise(states)):
        add("c", f"state{k}", lower, "0", deck.number_or_placeholder_text(1 / source.rate))
        add("g", f"state{k}", "0", lower, higher, "0 1")
    add("g", "slope", "0", node("slope"), states[-1], "0 1")
    add("l", "slope", node("slope"), "0 1")
    draw_terms(transfer.denominator, states[-1], "below")
    draw_terms(transfer.numerator, node("output"), "above")
    add("r", "output", node("output"), "0 1")
    return f"(-v({node('output')}))"
