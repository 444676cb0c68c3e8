"""What an ngspice .control block does to the circuit. None of its commands is ever run."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from contextlib import suppress

from tolerance.spice.blocks import CircuitDefinition, add_func_definition
from tolerance.spice.cards import Card, NetlistError, NetlistWarningReporter, join_words
from tolerance.spice.directives import SHUNTS, warn_of_unknown_directive
from tolerance.spice.scatter import evaluate_nominal_and_tolerance
from tolerance.spice.scopes import ParamScope, PartOrParamValue

_ALTER = re.compile(r"@?([^\s\[=]+)(?:\[(?:resistance|capacitance|inductance|gain|[rlc])\])?")
_SMALL_SIGNAL_SETTING = re.compile(r"\bac|\bm\b|\bz0")  # of a source
_CHANGES_THE_CIRCUIT = ("altermod", "alterparam", "source", "circbyline", "edit")
_CHANGING_VARIABLES = (*SHUNTS, "gshunt", "rseries")


class ControlScript:
    """The commands in a netlist's .control blocks, which are inspected but never run.

    An `alter` that gives a part a random value around its nominal one is read as that part's
    tolerance. Any other command that would change the circuit causes a warning.
    """

    def __init__(self, cards: list[Card], notices: NetlistWarningReporter) -> None:
        self._notices = notices
        self._functions = CircuitDefinition()  # those that `define` gives
        self._alters: dict[str, list[Card]] = defaultdict(list)  # by the part that they change
        self._source_alters: list[Card] = []  # of a source's DC value or its waveform
        for head, *command in (card for card in cards if len(card) > 1):
            verb = command[0].lowercase
            if verb == "define":
                with suppress(NetlistError):  # an `alter` that needs it is then warned of
                    add_func_definition(self._functions, command, NetlistWarningReporter.silent())
            elif verb == "alter" and len(command) > 1:
                self._record_alter_command(command)
            elif verb in ("option", "options"):
                warn_of_unknown_directive([head._replace(text=".option"), *command[1:]], notices)
            if _changes_the_circuit(command):
                self._warn_of_ignored_command(command)

    def with_tolerance_from_alter(self, part_or_param: PartOrParamValue) -> PartOrParamValue:
        """Return a part's value with the tolerance from a random `alter` command, if it has one.

        That needs exactly one `alter` of the part, centred on the part's value in the netlist.
        """
        cards = self._alters.get(part_or_param.name.lower(), [])
        if (
            len(cards) != 1
            or not part_or_param.role
            or part_or_param.scatter
            or not isinstance(part_or_param.value, float)
        ):
            return part_or_param
        words = cards[0][2:]
        if words and words[0].text == "=":
            words = words[1:]
        doubts: list[str] = []
        scope = ParamScope.for_netlist_as_written(
            self._functions, NetlistWarningReporter(doubts.append, doubts.append)
        )
        with suppress(NetlistError):
            _, value, scatter = evaluate_nominal_and_tolerance(scope, join_words(words or cards[0]))
            if not doubts and math.isclose(
                scope.evaluate_at_netlist_values(value), part_or_param.value
            ):
                del self._alters[part_or_param.name.lower()]
                return part_or_param._replace(scatter=scatter)
        return part_or_param

    def warn_of_ignored_alter_commands(self, needs_operating_point: bool) -> None:
        """Warn of each `alter` command that was not read as a tolerance.

        One that changes a source's DC value or waveform matters only if `needs_operating_point` is
        true, which means that the specifications depend on the DC operating point.
        """
        if needs_operating_point and self._source_alters:
            self._warn_of_ignored_command(self._source_alters[0])
        for cards in self._alters.values():
            self._warn_of_ignored_command(cards[0])

    def _record_alter_command(self, command: Card) -> None:
        keys = [word.lowercase for word in command[1:]]
        is_source = keys[0].lstrip("@")[:1] in "vi"
        if is_source and not _SMALL_SIGNAL_SETTING.search(" ".join(keys)):
            self._source_alters.append(command)
            return
        target = _ALTER.fullmatch(keys[0])
        self._alters[target[1] if target else keys[0]].append(command)

    def _warn_of_ignored_command(self, card: Card) -> None:
        self._notices.warn(
            card[0],
            f"{join_words(card).text[:60]!r} changes the circuit, but commands are not run. Put "
            "the value or the tolerance in the netlist or in [parameters].",
        )


def _changes_the_circuit(command: Card) -> bool:
    """Say whether a command other than `alter` changes a part, a model or the whole circuit."""
    verb, *arguments = (word.lowercase for word in command)
    if verb == "let":
        return bool(arguments) and arguments[0].startswith("@")
    if verb in ("set", "option", "options"):
        return any(argument in _CHANGING_VARIABLES for argument in arguments)
    return verb in _CHANGES_THE_CIRCUIT
