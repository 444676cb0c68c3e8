"""Transistors, diodes, switches, lossy lines and code models, which only ngspice can solve."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from design.symbolic.expressions import Expression, Value, build_or_fold_expression
from tolerance.spice.cards import Card, NetlistWord, split_at_brackets
from tolerance.spice.deck import Deck
from tolerance.spice.formulas import signal_placeholder
from tolerance.spice.parts.base import NgspiceOnlyPart, SpicePart
from tolerance.spice.parts.behaviour import Signal
from tolerance.spice.parts.device_models import (
    DeviceModel,
    Setting,
    Settings,
    format_settings_as_spice,
    read_device_model,
    validate_instance_setting_name,
)
from tolerance.spice.parts.nonlinear import NonlinearFormulaPart, read_nonlinear_passive
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.parts.sources import VoltageSource

# The least number of words before the model's name.
_NODES = {"q": 3, "j": 3, "z": 3, "m": 3, "s": 4, "w": 3, "o": 4, "y": 4, "p": 4, "u": 3}
_FLAGS = ("on", "off", "thermal", "tnodeout")
_NO_EFFECT = ("noiseless", "mfg", "pn", "type", "pwr", "v", "ipk", "irms")
_IDEAL_DIODE = (
    "ron",
    "roff",
    "vfwd",
    "vrev",
    "rrev",
    "ilimit",
    "revilimit",
    "epsilon",
    "revepsilon",
)
_END_STOP = 1e-9  # of a potentiometer's track, which its wiper never shorts
_PORT_TYPES = ("v", "i", "vd", "id", "vnam", "g", "gd", "h", "hd", "d")
_PORT_TOKEN = re.compile(r"[\[\]~%]|[^\s\[\]()~%,]+")


@dataclass(frozen=True, kw_only=True)
class ModelledDevice(NgspiceOnlyPart, letters="DQJZMSWOYPURCL"):
    """A part that is described by its nodes, a model and some settings, such as a transistor."""

    needs = VoltageSource
    letter: str
    model: DeviceModel
    settings: Settings

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        text = " ".join(word.lowercase for word in card.words)
        if card.head.lowercase[0] not in "rcl" and re.search(r" \( ?\w+ =", text):
            card.words = split_at_brackets(card.words)  # as in (W=1u L=1u)
        letter = card.head.lowercase[0]
        words = card.take_settings_return_positionals()
        models = [
            i for i, word in enumerate(words) if card.scope.scope_defining_model(word.lowercase)
        ]
        place = max((i for i in models if i >= _NODES.get(letter, 2)), default=None)
        if place is None and letter in "rcl":
            yield read_nonlinear_passive(card)
            return
        if place is None:
            raise card.head.unsupported_by_engine_error(
                f"{card.head.text} names no model after its nodes"
            )
        model = read_device_model(card, words[place])
        before = split_at_brackets(words[:place])
        value = before[2:] if letter in "rcl" else []
        others = (card.hierarchical_part_name(before.pop()),) if letter == "w" else ()
        count = 2 if letter in "rcl" else place  # of its nodes
        if model.kind.startswith("vdmos") and place == 4:
            count = 3  # LTspice writes a bulk node, which this model lacks
        nodes = tuple(card.node_number(word.lowercase.strip("[]")) for word in before[:count])
        settings = _instance_settings(card, [*value, *words[place + 1 :]])
        device = cls(
            card.name, nodes, word=card.head, others=others, letter=letter, model=model,
            settings=settings,
        )  # fmt: skip
        if model.kind in ("vswitch", "iswitch"):
            yield _convert_pspice_switch(card, device)
        elif letter == "d" and any(key in _IDEAL_DIODE for key, _ in model.bins[0]):
            yield _convert_ltspice_ideal_diode(card, device)
        else:
            yield device

    @property
    def all_numeric_values(self) -> list[Value]:
        settings = (value for group in (self.settings, *self.model.bins) for _, value in group)
        return [value for value in settings if not isinstance(value, str | tuple)]

    @property
    def current_terminal_count(self) -> int:
        return 2 if self.letter == "s" else min(len(self.nodes), 4)

    def write(self, deck: Deck) -> None:
        controls = (deck.meters[other][0].source for other in self.others)
        model = self.model.write(deck)
        words = format_settings_as_spice(deck, self.settings)
        deck.add_element_line(
            self.letter, self.name, *deck.node_names_of_part(self), *controls, model, *words
        )


def _instance_settings(card: CardReader, positional_words: Card) -> Settings:
    """Parse what follows a device's model name: flags like OFF, an area, and `name = value`."""
    settings: list[tuple[str, Setting]] = []
    letter = card.head.lowercase[0]
    prefix = card.scope.prefix + card.head.text
    for word in (word for word in positional_words if word.lowercase not in _NO_EFFECT):
        if word.lowercase in _FLAGS:
            settings.append((word.lowercase, ""))
        else:
            card.settings.setdefault(letter if letter in "rcl" else "area", word)
    for key, word in card.settings.items():
        flag = word.lowercase.rpartition(" ")[2]
        if flag in _FLAGS:  # it follows the last value
            settings.append((flag, ""))
            word = word.substring(0, len(word.text[: -len(flag)].rstrip()))
        if key == "ic":
            settings += _read_ic_settings(card, word)
        elif key not in _NO_EFFECT:
            settings.append(
                (
                    key,
                    card.scope.evaluate_part_or_param_value(
                        f"{prefix}.{validate_instance_setting_name(key, word)}", None, word
                    ),
                )
            )
    return tuple(settings)


def _read_ic_settings(card: CardReader, word: NetlistWord) -> Iterator[tuple[str, Setting]]:
    pieces = re.finditer(r"\{[^{}]*\}|[^\s,]+", word.text)
    for i, piece in enumerate(pieces):
        yield "" if i else "ic", card.scope.evaluate_expression(word.substring(*piece.span()))


def _convert_ltspice_ideal_diode(card: CardReader, diode: ModelledDevice) -> ModelledDevice:
    """Convert LTspice's piecewise linear diode into ngspice's `sidiode` code model."""
    given = {"ron": 1.0, "roff": 1e12} | dict(diode.model.bins[0])
    for key in sorted(given.keys() - _IDEAL_DIODE)[:1]:
        card.notices.warn(card.head, f"{key}= is left out of the ideal diode {card.head.text}.")
    if diode.settings:
        raise card.head.unsupported_by_engine_error(
            f"the ideal diode {card.head.text} has a setting"
        )
    settings = tuple((key, value) for key, value in given.items() if key in _IDEAL_DIODE)
    return replace(diode, letter="a", model=DeviceModel(diode.model.name, "sidiode", (settings,)))


def _convert_pspice_switch(card: CardReader, switch: ModelledDevice) -> SpicePart:
    """Convert PSpice's smooth switch into a part that ngspice can simulate.

    The logarithm of its resistance is a cubic function of the controlling voltage or current.
    """
    sensed = switch.model.kind[0]
    defaults = {"ron": 1.0, "roff": 1e6, "von": 1.0, "voff": 0.0, "ion": 1e-3, "ioff": 0.0}
    given = dict(switch.model.bins[0])
    if given.keys() & {"vt", "vh", "it", "ih"}:  # it then snaps, as ngspice's does
        settings = tuple(({"ron": 1.0, "roff": 1e6} | given).items())
        kind = "sw" if sensed == "v" else "csw"
        return replace(switch, model=DeviceModel(switch.model.name, kind, (settings,)))
    numbers = defaults | {k: v for k, v in given.items() if not isinstance(v, str | tuple)}
    on = numbers[f"{sensed}on"]
    off = numbers[f"{sensed}off"]
    with card.head.adding_location_to_errors():
        ratio = build_or_fold_expression(
            "log", build_or_fold_expression("Div", numbers["ron"], numbers["roff"])
        )
    share = build_or_fold_expression(
        "Div",
        build_or_fold_expression("Sub", signal_placeholder(1), off),
        build_or_fold_expression("Sub", on, off),
    )
    x = Expression("min", (Expression("max", (share, 0.0)), 1.0))
    cubic = _product_expression(
        x, x, build_or_fold_expression("Sub", 3.0, _product_expression(2.0, x))
    )
    resistance = _product_expression(
        numbers["roff"], build_or_fold_expression("exp", _product_expression(ratio, cubic))
    )
    control: Signal = switch.others[0] if switch.others else (switch.nodes[2], switch.nodes[3])
    current = build_or_fold_expression("Div", signal_placeholder(0), resistance)
    return NonlinearFormulaPart.from_formula(
        card, switch.first_two_nodes, "i", current, [switch.first_two_nodes, control]
    )


def _product_expression(first: Value, *others: Value) -> Value:
    return (
        build_or_fold_expression("Mult", first, _product_expression(*others)) if others else first
    )


@dataclass(frozen=True, kw_only=True)
class XspiceCodeModel(NgspiceOnlyPart, letters="A"):
    """An XSPICE code model, which is an A element in ngspice.

    `ports` holds the connections as they are written. There, an integer is a node's number, and ""
    marks the position of a controlling voltage source.
    """

    needs = VoltageSource
    ports: tuple[str | int, ...]
    model: DeviceModel

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        words = card.words
        if len(words) < 2 or not card.scope.scope_defining_model(words[-1].lowercase):
            raise card.head.unsupported_by_engine_error(
                f"{card.head.text} is no code model of ngspice's, and may be one of LTspice's"
            )
        tokens = iter(_PORT_TOKEN.findall(" ".join(word.lowercase for word in words[:-1])))
        ports = list[str | int]()
        others: list[str] = []
        kind = ""
        listed = False
        for token in tokens:
            if token == "%":
                kind = next(tokens, "")
                if kind not in _PORT_TYPES:
                    raise card.head.error(f"%{kind[:40]} is no type of port that is read")
                ports.append(f"%{kind}")
            elif token in ("[", "]", "~", "null"):
                listed = token == "[" or (listed and token != "]")
                ports.append(token)
            elif kind == "vnam":
                others.append(card.hierarchical_part_name(card.head._replace(text=token)))
                ports.append("")
            else:
                ports.append(card.node_number(token))
            kind = kind if listed or token in "%[" else ""
        nodes = tuple(port for port in ports if isinstance(port, int))
        model = read_device_model(card, words[-1])
        if model.kind == "potentiometer":
            yield from _potentiometer_halves(card, nodes, model)
            return
        yield cls(
            card.name, nodes, word=card.head, others=tuple(others), ports=tuple(ports), model=model
        )

    @property
    def current_terminal_count(self) -> int:
        return 0

    def write(self, deck: Deck) -> None:
        sources = (deck.meters[other][0].source for other in self.others)
        words = [
            deck.node_name(p) if isinstance(p, int) else p or next(sources) for p in self.ports
        ]
        deck.add_element_line("a", self.name, *words, self.model.write(deck))


def _potentiometer_halves(
    card: CardReader, nodes: Sequence[int], model: DeviceModel
) -> Iterator[NonlinearFormulaPart]:
    """Yield two resistive parts that replace an XSPICE potentiometer, one for each half.

    The code model itself is not used, because it has the wrong AC signs in ngspice 39.
    """
    if len(nodes) != 3:
        raise card.head.error(f"{card.head.text} needs three nodes: an end, the wiper and an end")
    given = dict(model.bins[0])
    numbers: dict[str, Value] = {"position": 0.5, "r": 1e5, "log_multiplier": 1.0}
    for key in given.keys() - {"log"}:
        value = given[key]
        if key not in numbers or isinstance(value, str | tuple):
            raise card.head.error(f"{key}= of {card.head.text} is not read; remove it")
        numbers[key] = value
    lower = numbers["position"]
    if given.get("log") not in (None, "false", 0.0):
        lower = build_or_fold_expression(
            "Pow", 0.1, _product_expression(lower, numbers["log_multiplier"])
        )
    for half, share in enumerate((lower, build_or_fold_expression("Sub", 1.0, lower))):
        positive = _product_expression(
            0.5, build_or_fold_expression("Add", share, build_or_fold_expression("abs", share))
        )
        resistance = _product_expression(
            numbers["r"], build_or_fold_expression("Add", positive, _END_STOP)
        )
        ends = nodes[half], nodes[half + 1]
        part = NonlinearFormulaPart.from_formula(
            card,
            ends,
            "i",
            build_or_fold_expression("Div", signal_placeholder(0), resistance),
            [ends],
        )
        yield part if half else replace(part, name=f"{card.name} lower")


def analog_nodes(parts: Sequence[SpicePart]) -> list[int]:
    """Return the sorted numbers of the nodes that are certainly analog, without the ground.

    A node that only XSPICE code models touch is left out, since it may be digital.
    """
    return sorted(
        {n for part in parts if not isinstance(part, XspiceCodeModel) for n in part.nodes} - {0}
    )
