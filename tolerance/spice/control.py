"""What an ngspice .control block does to the circuit. None of its commands is ever run."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from contextlib import suppress

from tolerance.spice.blocks import Definition, add_function
from tolerance.spice.cards import Card, NetlistError, Notices, join_words
from tolerance.spice.directives import SHUNTS, check_directive
from tolerance.spice.scatter import read_toleranced
from tolerance.spice.scopes import NamedValue, Scope

_ALTER = re.compile(r"@?([^\s\[=]+)(?:\[(?:resistance|capacitance|inductance|gain|[rlc])\])?")
_CHANGES_THE_CIRCUIT = ("altermod", "alterparam", "source", "circbyline", "edit")
_CHANGING_VARIABLES = (*SHUNTS, "gshunt", "rseries")


class Script:
    """Reads an `alter` that scatters a part around its value, and warns of every other change."""

    def __init__(self, cards: list[Card], notices: Notices) -> None:
        self._notices, self._functions = notices, Definition()
        self._alters: dict[str, list[Card]] = defaultdict(list)
        self._levels: list[Card] = []  # each `alter` of a source's DC value or waveform
        for head, command, *rest in (card for card in cards if len(card) > 1):
            keys = [word.key for word in rest]
            if command.key == "define":
                with suppress(NetlistError):  # an `alter` that needs it is then warned of
                    add_function(self._functions, [command, *rest], Notices.ignored())
            elif command.key == "alter" and rest:
                target = _ALTER.fullmatch(keys[0])
                on_source = keys[0].lstrip("@")[:1] in "vi"
                if not on_source or re.search(r"\bac|\bm\b|\bz0", " ".join(keys)):
                    self._alters[target[1] if target else keys[0]].append([command, *rest])
                else:
                    self._levels.append([command, *rest])
            elif command.key in ("option", "options"):
                check_directive([head._replace(text=".option"), *rest], notices)
            if command.key in _CHANGES_THE_CIRCUIT or (
                (command.key == "let" and "".join(keys[:1]).startswith("@"))
                or (
                    command.key in ("set", "option", "options") and {*keys} & {*_CHANGING_VARIABLES}
                )
            ):
                self._warn([command, *rest])

    def altered(self, named: NamedValue) -> NamedValue:
        """Return a part's value with the tolerance that the script gives it, if that is plain."""
        cards = self._alters.get(named.name.lower(), [])
        if len(cards) != 1 or not named.role or named.scatter or not isinstance(named.value, float):
            return named
        words = cards[0][2:]
        words = words[1:] if words and words[0].text == "=" else words
        doubts: list[str] = []
        scope = Scope.plain(self._functions, Notices(doubts.append, doubts.append))
        with suppress(NetlistError):
            _, value, scatter = read_toleranced(scope, join_words(words or cards[0]))
            if not doubts and math.isclose(scope.nominal(value), named.value):
                del self._alters[named.name.lower()]
                return named._replace(scatter=scatter)
        return named

    def finish(self, biased: bool) -> None:
        """Warn of each `alter` that was not read as a tolerance. A source's counts if `biased`."""
        for card in self._levels[:biased]:
            self._warn(card)
        for cards in self._alters.values():
            self._warn(cards[0])

    def _warn(self, card: Card) -> None:
        self._notices.warn(
            card[0],
            f"{join_words(card).text[:60]!r} changes the circuit, but commands are not run. Put "
            "the value or the tolerance in the netlist or in [parameters].",
        )
