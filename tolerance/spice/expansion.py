"""A netlist with its subcircuit instances expanded and its .if branches chosen.

Nothing here depends on what a part does, so it serves for devices as well as for linear parts.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass

from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import (
    ENCRYPTED,
    Card,
    NetlistError,
    NetlistWarningReporter,
    NetlistWord,
    split_positional_and_named,
)
from tolerance.spice.conditions import cards_in_taken_branches
from tolerance.spice.control import ControlScript
from tolerance.spice.datasheet_opamp import OPAMP_TYPE_ADVICE, DatasheetOpAmp, OpAmpInstance
from tolerance.spice.directives import options_in, warn_of_unknown_directive
from tolerance.spice.foreign import ENCRYPTED_ADVICE
from tolerance.spice.formulas import identifiers_in_expression
from tolerance.spice.models import base_model_name, model_name
from tolerance.spice.multiplier import with_parallel_multiplier
from tolerance.spice.netlist import Netlist
from tolerance.spice.opamps import substitute_for_ltspice_opamp
from tolerance.spice.scopes import ParamScope, Resolver, SharedScopeState
from tolerance.spice.steps import SteppedParam, read_step_directive
from tolerance.spice.temperature import (
    NetlistTemperatures,
    Thermostat,
    is_temperature_step_directive,
)

GROUND = ("0", "gnd")
_MOST_PARTS = 5000
_MOST_CARDS = 200_000  # Each instance has its own models, and a process kit's has up to 200 bins.
_DEEPEST = 20
_SPECIAL_NODES = 8
_MOST_NAMED = 12  # in one message
# For each letter, how many words lie between a part's name and the first that can be its model.
_BEFORE_MODEL = {"r": 2, "c": 2, "l": 2, "d": 2, "q": 3, "j": 3, "z": 3, "m": 3, "s": 4, "w": 3}
_NOT_ELECTRICAL = re.compile(r"(?:j|p|tp|h|mh|fid)\d+")  # connectors, test points, holes and marks
_STANDARD_LIBRARY = re.compile(r"(?i)\bstandard\.(?:dio|bjt|mos|jft)$")
_STANDARD_ADVICE = (
    "The standard.* files come with LTspice, in its folder lib/cmp, and not with this program. "
    "Without LTspice, add the maker's .model line as a SPICE directive."
)
_FLAGS = ("on", "off", "noiseless", "thermal")


@dataclass(frozen=True)
class CircuitInstance:
    """The main circuit, or one use of a subcircuit with its connections."""

    scope: ParamScope
    pins: Mapping[str, str]  # for each pin, the whole name of the node that it is connected to
    shared: Set[str]  # the global nodes
    # The subcircuits that are defined in the .if branches that were taken.
    chosen: dict[str, CircuitDefinition]
    copies: float = 1.0  # in parallel, by its own m= and those of the instances that it lies in

    def hierarchical_node_name(self, name: str) -> str:
        """Return the hierarchical name, like "x1.out", of a local node. The ground is "0"."""
        if name in GROUND:
            return "0"
        if name in self.pins:
            return self.pins[name]
        is_global = name in self.shared or name.startswith("$g_")
        return name if is_global else self.scope.prefix.lower() + name


class ExpandedNetlist:
    """A netlist with its subcircuits expanded into one list of element statements.

    Each statement is paired with the subcircuit instance that contains it. Call
    `warn_of_ignored_and_replaced_items` after the parts' values have been read. Given a
    subcircuit's name, the function `opamp_model` returns the datasheet op-amp model that replaces
    it, or None.
    """

    def __init__(
        self,
        netlist: Netlist,
        resolve: Resolver,
        thermostat: Thermostat | None = None,
        shares_draw: Callable[[str], bool] = lambda name: False,
        opamp_model: Callable[[str], DatasheetOpAmp | None] = lambda name: None,
        is_large_signal: bool = False,
    ) -> None:
        self._is_large_signal = is_large_signal
        self._netlist = netlist
        self._opamp_model = opamp_model
        self.path = netlist.path
        self.read_data_file = netlist.read_data_file
        self.instances: list[CircuitInstance] = []  # of subcircuits
        self.opamps: list[OpAmpInstance] = []  # those that have a datasheet's model
        self.notices = netlist.notices
        top = netlist.top
        self.cards: list[tuple[Card, CircuitInstance]] = []
        self.options: dict[str, tuple[NetlistWord, ParamScope]] = {}  # those that have a value
        self.starts: list[tuple[Card, CircuitInstance]] = []  # each .ic and .nodeset
        self._calls: list[tuple[NetlistWord, ParamScope, dict[str, NetlistWord]]] = []
        self._missing: dict[str, NetlistWord] = {}  # the name of each definition that a part lacks
        self._lacks_subcircuit = False
        self._stand_ins: dict[str, list[NetlistWord]] = defaultdict(list)
        self._unrunnable: set[str] = set()  # the stand-ins whose real model is at hand
        self._globals: set[str] = set()
        self._count = 0
        self._cards_seen = 0
        directives = self._record_globals_and_list_directives()
        commands = [card for card in directives if card[0].lowercase == ".control"]
        self._script = ControlScript(commands, self.notices)
        self._context = SharedScopeState(
            lambda named: resolve(self._script.with_tolerance_from_alter(named)),
            self.notices,
            _read_stepped_params(top, self.notices),
            shares_draw,
            ltspice=bool(top.cards_of_directive(".backanno")),
        )
        self.top = ParamScope(top, self._context)
        self.temperatures = NetlistTemperatures(top, self.top, thermostat)
        self._context.temperature = lambda: self.temperatures.simulation_temperature
        self._add_cards_of_instance(CircuitInstance(self.top, {}, self._globals, {}), ())
        if self._missing:
            raise self._missing_definitions_error()

    def warn_of_ignored_and_replaced_items(self, needs_operating_point: bool = False) -> None:
        """Warn of settings and commands that had no effect, and of op-amps that were replaced."""
        self._script.warn_of_ignored_alter_commands(needs_operating_point)
        for call in self._calls:
            self._warn_of_suspect_param_overrides(*call)
        for name, heads in self._stand_ins.items():
            users = ", ".join([*dict.fromkeys(head.text for head in heads)][:_MOST_NAMED])
            advice = "To use the real model, add its folder to libraries in [circuit]."
            if name in self._unrunnable:
                advice = "Its real model needs a device that only LTspice has."
            limits = "no limits"
            if self._is_large_signal and name.lower() != "opamp":
                limits = "no limits but its slew rate and its supplies"
            self.notices.warn(
                heads[0],
                f"LTspice's {name} ({users}) is replaced by an amplifier with the same gain and "
                f"GBW, one pole, no output impedance, and {limits}. {advice}",
            )

    def _record_globals_and_list_directives(self) -> list[Card]:
        """Record the nodes on .global lines. Return the directives of every (sub)circuit."""
        top = self._netlist.top
        cards = [card for block in (top, *top.nested_subcircuits()) for card in block.directives]
        self._globals |= {
            w.lowercase for card in cards if card[0].lowercase == ".global" for w in card[1:]
        }
        return cards

    def _add_cards_of_instance(
        self, instance: CircuitInstance, enclosing_subcircuits: tuple[CircuitDefinition, ...]
    ) -> None:
        """Add the parts of one instance, recursively.

        `enclosing_subcircuits` lists the subcircuits within which the instance lies.
        """
        scope = instance.scope
        for card in scope.block.directives:
            warn_of_unknown_directive(card, self.notices)
            if card[0].lowercase in (".ic", ".nodeset"):
                self.starts.append((card, instance))
            self.options |= {
                name.lowercase: (value, scope) for name, value in options_in(card) if value
            }
        if "distribution" in self.options:
            self._context.distribution = self.options["distribution"][0].lowercase
        names: set[str] = set()
        self._cards_seen += len(scope.block.parts)
        if self._cards_seen > _MOST_CARDS:
            raise scope.block.parts[0][0].error(
                f"the instances hold more than the limit of {_MOST_CARDS} parts and models in all; "
                "move the models out of the subcircuit"
            )
        cards = _record_definitions_return_parts(instance, cards_in_taken_branches(scope))
        if not enclosing_subcircuits:
            self._add_library_models()
        for card in cards:
            head = card[0]
            if head.lowercase == ENCRYPTED:
                raise head.error(
                    f"{scope.block.name or 'this model'} {ENCRYPTED_ADVICE}. {OPAMP_TYPE_ADVICE}"
                )
            self._count += 1
            if self._count > _MOST_PARTS:
                raise head.error(f"the circuit passes the limit of {_MOST_PARTS} parts")
            if head.lowercase in names:
                raise head.error(f"there is a {head.text} already; rename one")
            names.add(head.lowercase)
            if head.lowercase.startswith("x"):
                self._expand_subcircuit_call(card, instance, enclosing_subcircuits)
            elif [word.lowercase for word in card[1:]] == [f"__{head.lowercase}"]:
                self._refuse_kicad_symbol_without_model(head)
            else:
                self._load_model_or_record_missing(card, scope)
                self.cards.append((with_parallel_multiplier(card, instance.copies), instance))

    def _load_library_defining(self, name: str) -> None:
        """Load the library that defines the subcircuit or model `name`, if there is one."""
        if self._netlist.load_library_defining(name):
            self._add_library_models()
            self._record_globals_and_list_directives()

    def _add_library_models(self) -> None:
        """Make the .model cards of all libraries loaded so far visible in the main circuit."""
        for card in self._netlist.borrowed_models:
            self.top.models.setdefault(model_name(card), card)

    def _load_ako_base_models(self, defining_scope: ParamScope, name: str) -> None:
        """Load the models from which the .model `name` inherits through PSpice's AKO keyword.

        Any that cannot be found is recorded as missing.
        """
        for _ in range(_DEEPEST):
            base = base_model_name(defining_scope.models.get(name, []))
            if base is None:
                return
            name = base.lowercase
            if not defining_scope.scope_defining_model(name):
                self._load_library_defining(name)
            if not defining_scope.scope_defining_model(name):
                self._missing.setdefault(name, base)
            defining_scope = defining_scope.scope_defining_model(name) or defining_scope

    def _load_model_or_record_missing(self, card: Card, scope: ParamScope) -> None:
        """Make sure that a part's model is defined. Search the libraries, or note it as missing."""
        letter = card[0].lowercase[0]
        if letter not in _BEFORE_MODEL:
            return
        words = split_positional_and_named(card[1 + _BEFORE_MODEL[letter] :])[0]
        names = [w for w in words if re.fullmatch(r"[^{'\"(]*[a-z][^(]*", w.lowercase)]
        names = [word for word in names if word.lowercase not in _FLAGS]
        if letter in "rcl":  # a lone word is the value, and so is one that starts with a digit
            names = [
                w for w in names[:1] if w.lowercase[0].isalpha() and w is words[0] and words[1:]
            ]
            names = [
                word
                for word in names
                if not any(map(scope.defines_param_or_function, identifiers_in_expression(word)))
            ]
        for borrowing in (False, True):
            for word in names[::-1]:
                if borrowing:
                    self._load_library_defining(word.lowercase)
                home = scope.scope_defining_model(word.lowercase)
                if home and word.lowercase in home.rival_models:
                    self.notices.warn(
                        home.rival_models[word.lowercase],
                        f"{word.text} is defined twice, and the first is used. Remove one.",
                    )
                if home:
                    self._load_ako_base_models(home, word.lowercase)
                    return
        if names:
            self._missing.setdefault(names[-1].lowercase, names[-1])

    def _refuse_kicad_symbol_without_model(self, first_word: NetlistWord) -> None:
        """Raise an error for a part that KiCad exported without a model, as in `J1 __J1`.

        A connector, a test point or a mounting hole only causes a warning, and is left out.
        """
        if not _NOT_ELECTRICAL.fullmatch(first_word.lowercase):
            raise first_word.error(
                f"{first_word.text} has no simulation model. Give it one in KiCad, or exclude it "
                "from simulation there, and export again."
            )
        self.notices.warn(
            first_word, f"{first_word.text} has no simulation model, and is left out."
        )

    def _find_subcircuit(
        self,
        first_word: NetlistWord,
        name: NetlistWord,
        parent_instance: CircuitInstance,
        overridden_param_names: Set[str],
    ) -> CircuitDefinition | None:
        """Return the subcircuit that an X line calls, or record it as missing and return None."""
        home = parent_instance.scope.block
        block = (
            self._opamp_model(name.lowercase)
            or home.inner.get(name.lowercase)
            or parent_instance.chosen.get(name.lowercase)
        )
        if not (block or home.find_subcircuit(name.lowercase)):
            self._load_library_defining(name.lowercase)
        block = block or home.find_subcircuit(name.lowercase)
        stand_in = substitute_for_ltspice_opamp(
            name.lowercase, overridden_param_names, self._netlist.unread, self._is_large_signal
        )
        # LTspice's own op-amps are built on its special devices, whose names start with A.
        if block and not (stand_in and has_ltspice_a_device(block)):
            return block
        if stand_in:
            self._stand_ins[name.text].append(first_word)
            self._unrunnable |= {name.text} if block else set()
            block = stand_in
        else:
            self._missing.setdefault(name.lowercase, name)
            self._lacks_subcircuit = True
        return block

    def _expand_subcircuit_call(
        self,
        card: Card,
        parent_instance: CircuitInstance,
        enclosing_subcircuits: tuple[CircuitDefinition, ...],
    ) -> None:
        head = card[0]
        (words, given, _) = split_positional_and_named(card[1:])
        if not words:
            raise head.error(f"{head.text} needs its nodes and a subcircuit's name")
        block = self._find_subcircuit(head, words[-1], parent_instance, given.keys())
        if block is None:
            return
        if (
            any(block is outer for outer in enclosing_subcircuits)
            or len(enclosing_subcircuits) >= _DEEPEST
        ):
            raise head.error(f"{block.name} holds itself, or lies more than {_DEEPEST} deep")
        if isinstance(block, DatasheetOpAmp):
            given = self._check_pins_and_filter_settings(head, block, len(words) - 1, given)
        if len(words) - 1 != len(block.pins):
            raise head.error(f"{head.text} needs {len(block.pins)} nodes, as {block.name} has")
        copies = parent_instance.copies
        # LTspice lets a subcircuit use a parameter that it does not declare.
        is_multiplied = "m" in given and "m" not in block.params
        if is_multiplied and not (self._context.ltspice and block.uses_name_in_expressions("m")):
            copies *= parent_instance.scope.evaluate_constant(given["m"])
            if copies <= 0:
                raise head.error(f"m= on {head.text} must be above 0")
        pins = {
            pin: parent_instance.hierarchical_node_name(word.lowercase)
            for pin, word in zip(block.pins, words, strict=False)
        }
        scope = parent_instance.scope.child_scope_for_instance(block, head.text, given)
        inner = CircuitInstance(scope, pins, self._globals, dict(parent_instance.chosen), copies)
        for pin, word in zip(block.pins, words, strict=False):
            if parent_instance.hierarchical_node_name(
                word.lowercase
            ) != inner.hierarchical_node_name(pin):
                self.notices.warn(
                    head,
                    f"{head.text} does not connect {word.text}, as the pin {pin} of {block.name} "
                    "is named twice or like the ground. Rename that pin.",
                )
        if isinstance(block, DatasheetOpAmp):
            self.opamps.append(
                OpAmpInstance.from_connections(scope.prefix.removesuffix("."), block, pins)
            )
        self.instances.append(inner)
        self._add_cards_of_instance(inner, (*enclosing_subcircuits, block))
        self._calls.append((head, inner.scope, given))

    def _check_pins_and_filter_settings(
        self,
        first_word: NetlistWord,
        model: DatasheetOpAmp,
        nodes: int,
        param_overrides: dict[str, NetlistWord],
    ) -> dict[str, NetlistWord]:
        """Check the pin count of an op-amp that a datasheet model replaces.

        Return the instance's settings that still apply, which is only m=. Warn of the others.
        """
        if nodes != len(model.pins):
            raise first_word.error(
                f"{first_word.text} has {nodes} nodes, but parts.{model.name} has "
                f"{len(model.pins)} "
                'pins. List them in the order of the nodes, as in pins = ["+", "-", "out"].'
            )
        unused = [f"{name}=" for name in param_overrides if name != "m"]
        if unused:
            self.notices.warn(
                first_word,
                f"parts.{model.name} gives the figures of {first_word.text}, in place of its "
                f"{', '.join(unused[:_MOST_NAMED])}.",
            )
        return {name: word for name, word in param_overrides.items() if name == "m"}

    def _warn_of_suspect_param_overrides(
        self, first_word: NetlistWord, scope: ParamScope, param_overrides: dict[str, NetlistWord]
    ) -> None:
        """Warn of .param overrides that are unused, or that ngspice would read differently."""
        block = scope.block
        warn = self.notices.warn
        for word, rival in block.rivals:
            if rival.comparison_key() != block.comparison_key():
                warn(word, f"{block.name} is defined twice, and the first is used. Remove one.")
        passed_on = {
            name for name, word in param_overrides.items() if word.lowercase.strip("{}' ") == name
        }
        for name, word in param_overrides.items():
            if name not in (*block.params, "m") and not scope.has_used_param(name):
                warn(
                    word,
                    f"{name}= on {first_word.text} has no effect, as {block.name} does not use it.",
                )
            for both in sorted(
                identifiers_in_expression(word)
                & {*block.params, *param_overrides} - {name, *passed_on}
            ):
                warn(
                    word,
                    f"{both} in {name}= is read as the caller's, but ngspice takes that of "
                    f"{block.name}. Rename one of them.",
                )

    def _missing_definitions_error(self) -> NetlistError:
        words = list(self._missing.values())[:_MOST_NAMED]
        unread = "".join(
            f" {name!r} could not be read: {reason.rstrip('.')}."
            for name, reason in list(self._netlist.unread.items())[:_MOST_NAMED]
        )
        advice = f" {OPAMP_TYPE_ADVICE}" if self._lacks_subcircuit else ""
        if any(_STANDARD_LIBRARY.search(name) for name in self._netlist.unread):
            advice = f" {_STANDARD_ADVICE}{advice}"
        return words[0].error(
            f"no .subckt or .model defines {', '.join(word.text[:40] for word in words)}.{unread} "
            "Add the file or folder that does to libraries in [circuit], or to init as --library."
            + advice
        )


def has_ltspice_a_device(circuit_definition: CircuitDefinition) -> bool:
    """Say whether a subcircuit contains one of LTspice's A devices, which ngspice lacks.

    Such a device is recognised by its eight nodes, which are followed by its type.
    """
    devices = (
        split_positional_and_named(card[1:])[0]
        for card in circuit_definition.parts
        if card[0].lowercase[0] == "a"
    )
    return any(len(words) > _SPECIAL_NODES for words in devices)


def _record_definitions_return_parts(instance: CircuitInstance, cards: list[Card]) -> list[Card]:
    """Record the .model and .subckt statements of `cards` in `instance`, and return the rest."""
    scope = instance.scope
    parts = []
    for card in cards:
        if card[0] in scope.block.conditional:
            instance.chosen[card[1].lowercase] = scope.block.conditional[card[0]]
        elif card[0].lowercase != ".model":
            parts.append(card)
        else:
            first = scope.models.setdefault(model_name(card), card)
            if first is not card and [word.lowercase for word in first] != [
                word.lowercase for word in card
            ]:
                scope.rival_models[model_name(card)] = card[0]
    return parts


def _read_stepped_params(
    main_circuit: CircuitDefinition, warning_reporter: NetlistWarningReporter
) -> dict[str, SteppedParam]:
    """Return the values that .step lines give to each .param, by its name.

    Warn of every other .step, except one of the temperature.
    """
    stepped = {}
    scope = ParamScope.for_netlist_as_written(main_circuit, warning_reporter)
    for block in (main_circuit, *main_circuit.nested_subcircuits()):
        for card in block.cards_of_directive(".step"):
            steps = (
                read_step_directive(card, scope.evaluate_constant)
                if block is main_circuit
                else None
            )
            if block is main_circuit and is_temperature_step_directive(card):
                continue
            if steps and steps.word.lowercase not in stepped:
                stepped[steps.word.lowercase] = steps
            else:
                warning_reporter.warn(
                    card[0],
                    "this .step is not read. To check its range, give a tolerance in [parameters].",
                )
    return stepped
