"""Choosing among the branches of .if, .elseif and .else."""

from __future__ import annotations

import re
from dataclasses import dataclass

from tolerance.spice.blocks import CONDITIONS, keyword_of_card
from tolerance.spice.cards import Card, NetlistWord, join_words
from tolerance.spice.scopes import ParamScope

_DEFINITIONS = (".model", ".subckt", ".macro")
_LONE_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")


@dataclass
class _UnclosedIfDirective:
    """An .if whose .endif has not been reached yet."""

    head: NetlistWord
    decided: bool  # a branch has been taken, or the whole .if lies in one that was not
    taken: bool = False  # the present branch


def cards_in_taken_branches(scope: ParamScope) -> list[Card]:
    """Evaluate the .if lines of one (sub)circuit, and return the statements that apply.

    These are its parts, models and conditional subcircuits, less those in branches not taken.
    """
    cards = []
    open_ifs: list[_UnclosedIfDirective] = []
    for card in scope.block.parts:
        head = card[0]
        key = keyword_of_card(card)
        active = not open_ifs or open_ifs[-1].taken
        if key not in CONDITIONS:
            if open_ifs and key.startswith(".") and key not in _DEFINITIONS:
                raise head.error(
                    f"simulators disagree on {head.text[:40]} inside .if; move it out, and write a "
                    "choice of values as {if(condition, a, b)}"
                )
            if active:
                cards.append(card)
            continue
        if key == ".if":
            open_ifs.append(_UnclosedIfDirective(head, decided=not active))
        if key in (".else", ".endif") and len(card) > 1:
            raise head.error(f"nothing may follow {key}; for another condition, write .elseif")
        if not open_ifs:
            scope.notices.refuse(head, f"{key} has no .if; remove it")
        elif key == ".endif":
            open_ifs.pop()
        else:
            innermost = open_ifs[-1]
            innermost.taken = not innermost.decided and (
                key == ".else" or _condition_holds(scope, card)
            )
            innermost.decided |= innermost.taken
    if open_ifs:
        raise open_ifs[-1].head.error("this .if is not closed; add .endif")
    return cards


def _condition_holds(scope: ParamScope, card: Card) -> bool:
    condition = _LONE_EQUALS.sub("==", join_words(card).text[len(keyword_of_card(card)) :].strip())
    return scope.evaluate_constant(card[0]._replace(text=condition)) != 0
