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
_SMALL_SIGNAL_SETTING = re.compile(r"\bac|\bm\b|\bz0")  # of a source
_CHANGES_THE_CIRCUIT = ("altermod", "alterparam", "source", "circbyline", "edit")
_CHANGING_VARIABLES = (*SHUNTS, "gshunt", "rseries")


class ControlScript:
    """The commands in a netlist's .control blocks, which are inspected but never run.

    An `alter` that gives a part a random value around its nominal one is read as that part's
    tolerance. Any other command that would change the circuit causes a warning.
    """

    def __init__(self, cards: list[Card], notices: Notices) -> None:
        self._notices = notices
        self._functions = Definition()  # those that `define` gives
        self._alters: dict[str, list[Card]] = defaultdict(list)  # by the part that they change
        self._source_alters: list[Card] = []  # of a source's DC value or its waveform
        for head, *command in (card for card in cards if len(card) > 1):
            verb = command[0].key
            if verb == "define":
                with suppress(NetlistError):  # an `alter` that needs it is then warned of
                    add_function(self._functions, command, Notices.silent())
            elif verb == "alter" and len(command) > 1:
                self._add_alter(command)
            elif verb in ("option", "options"):
                check_directive([head._replace(text=".option"), *command[1:]], notices)
            if _changes_the_circuit(command):
                self._warn_not_run(command)

    def with_tolerance(self, named: NamedValue) -> NamedValue:
        """Return a part's value with the tolerance from a random `alter` command, if it has one.

        That needs exactly one `alter` of the part, centred on the part's value in the netlist.
        """
        cards = self._alters.get(named.name.lower(), [])
        if len(cards) != 1 or not named.role or named.scatter or not isinstance(named.value, float):
            return named
        words = cards[0][2:]
        if words and words[0].text == "=":
            words = words[1:]
        doubts: list[str] = []
        scope = Scope.plain(self._functions, Notices(doubts.append, doubts.append))
        with suppress(NetlistError):
            _, value, scatter = read_toleranced(scope, join_words(words or cards[0]))
            if not doubts and math.isclose(scope.nominal(value), named.value):
                del self._alters[named.name.lower()]
                return named._replace(scatter=scatter)
        return named

    def finish(self, biased: bool) -> None:
        """Warn of each `alter` command that was not read as a tolerance.

        One that changes a source's DC value or waveform matters only if `biased` is true, which
        means that the specifications depend on the DC operating point.
        """
        if biased and self._source_alters:
            self._warn_not_run(self._source_alters[0])
        for cards in self._alters.values():
            self._warn_not_run(cards[0])

    def _add_alter(self, command: Card) -> None:
        keys = [word.key for word in command[1:]]
        is_source = keys[0].lstrip("@")[:1] in "vi"
        if is_source and not _SMALL_SIGNAL_SETTING.search(" ".join(keys)):
            self._source_alters.append(command)
            return
        target = _ALTER.fullmatch(keys[0])
        self._alters[target[1] if target else keys[0]].append(command)

    def _warn_not_run(self, card: Card) -> None:
        self._notices.warn(
            card[0],
            f"{join_words(card).text[:60]!r} changes the circuit, but commands are not run. Put "
            "the value or the tolerance in the netlist or in [parameters].",
        )


def _changes_the_circuit(command: Card) -> bool:
    """Say whether a command other than `alter` changes a part, a model or the whole circuit."""
    verb, *arguments = (word.key for word in command)
    if verb == "let":
        return bool(arguments) and arguments[0].startswith("@")
    if verb in ("set", "option", "options"):
        return any(argument in _CHANGING_VARIABLES for argument in arguments)
    return verb in _CHANGES_THE_CIRCUIT
