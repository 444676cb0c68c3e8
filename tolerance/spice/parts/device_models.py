"""The .model of a transistor, a diode, a switch or a code model, whose parameters can scatter."""

from __future__ import annotations

import re
from dataclasses import dataclass

from design.symbolic.expressions import Value
from tolerance.spice.cards import NetlistWord
from tolerance.spice.deck import Deck
from tolerance.spice.models import ModelCard, find_model
from tolerance.spice.parts.reader import CardReader

# A setting is a number, a keyword or a list of numbers. That of a flag is the empty string.
Setting = Value | str | tuple[Value, ...]
Settings = tuple[tuple[str, Setting], ...]

# The types of model that each letter takes. None reads a file or starts a program.
KINDS = {
    "d": ("d",), "q": ("npn", "pnp", "lpnp"), "j": ("njf", "pjf"),
    "m": ("nmos", "pmos", "vdmos", "vdmosn", "vdmosp", "nsoi", "psoi"),
    "z": ("nmf", "pmf", "nhfet", "phfet"), "s": ("sw", "vswitch"), "w": ("csw", "iswitch"),
    "o": ("ltra",), "y": ("txl",), "p": ("cpl",), "u": ("urc",), "r": ("r",), "c": ("c",),
    "l": ("l",),
    "a": (
        "gain", "summer", "mult", "divide", "limit", "climit", "pwl", "multi_input_pwl", "aswitch",
        "pswitch", "zener", "ilimit", "hyst", "d_dt", "int", "s_xfer", "slew", "lcouple", "core",
        "sine", "triangle", "square", "oneshot", "cmeter", "lmeter", "memristor", "sidiode",
        "potentiometer", "delay", "adc_bridge", "dac_bridge", "bidi_bridge", "d_buffer",
        "d_inverter", "d_and", "d_nand", "d_or", "d_nor", "d_xor", "d_xnor", "d_tristate",
        "d_pullup", "d_pulldown", "d_open_c", "d_open_e", "d_dff", "d_jkff", "d_tff", "d_srff",
        "d_dlatch", "d_srlatch", "d_fdiv", "d_ram", "d_lut", "d_genlut", "d_osc", "d_pwm",
        "d_to_real", "real_to_v", "real_gain", "real_delay",
    ),
}  # fmt: skip
_RATINGS = ("mfg", "type", "pn", "iave", "vpk", "ipk", "irms", "diss", "vceo", "icrating")
_MANY_BINS = 32  # Each has some 500 parameters, so working out more takes seconds for each part.
_BIN_EDGE = 2e-9  # m; ngspice takes a size within a nanometre of a bin to lie in it
_SCALES = (1.0, 1e-6)  # the values that kits give to .option scale
_RENAMED = {"t_measured": "tnom"}
_KEY = re.compile(r"[a-z][a-z0-9_]*")
_WORDS = re.compile(r'true|false|"[01xz]+"')  # a truth table is text
_VERSION = re.compile(r"\d+(\.\d+)*")  # so is this: ngspice knows 4.0, but not 4


@dataclass(frozen=True)
class DeviceModel:
    """A device's .model with its parameter values, one set for each bin of transistor sizes."""

    name: str
    kind: str
    bins: tuple[Settings, ...]

    def write(self, deck: Deck) -> str:
        """Add the .model lines to the deck if they are not there yet. Return the model's name."""
        is_new = deck.is_auxiliary_name_unassigned(self.name, "model")
        name = deck.auxiliary_node_or_model_name(self.name, "model")
        if not is_new:
            return name
        for number, settings in enumerate(self.bins, 1):
            bin_name = f"{name}.{number}" if len(self.bins) > 1 else name
            # In choosing a bin, ngspice overlooks a size that a bracket joins to the model's kind.
            kind = f"{self.kind} " if len(self.bins) > 1 else self.kind
            deck.add_line(
                ".model", bin_name, f"{kind}({' '.join(format_settings_as_spice(deck, settings))})"
            )
        return name


def format_settings_as_spice(deck: Deck, settings: Settings) -> list[str]:
    """Format settings as SPICE words like "w=1e-06". An XSPICE list gets square brackets."""

    def text(key: str, value: Setting) -> str:
        if isinstance(value, tuple):
            numbers = " ".join(map(deck.number_or_placeholder_text, value))
            return f"{key}={numbers}" if key in ("r", "l", "g", "c") else f"{key}=[{numbers}]"
        shown = value if isinstance(value, str) else deck.number_or_placeholder_text(value)
        return f"{key}={shown}" if key and shown else key or shown

    return [text(*setting) for setting in settings]


def read_device_model(card: CardReader, word: NetlistWord) -> DeviceModel:
    """Evaluate the .model that `word` names, for the device on the netlist line `card`."""
    home = card.scope.scope_defining_model(word.lowercase)
    letter = card.head.lowercase[0]
    assert home is not None
    if (home.prefix, word.lowercase) in card.models:
        return card.models[home.prefix, word.lowercase]
    binned = [
        name for name in home.models if re.fullmatch(rf"{re.escape(word.lowercase)}\.\d+", name)
    ]
    names = [word.lowercase] if word.lowercase in home.models else binned
    models = list(filter(None, (find_model(home, name) for name in names)))
    kind = models[0].kind
    near = (
        _model_bins_for_channel_length(card, models)
        if home is card.scope and home.prefix
        else models
    )
    is_narrowed = len(near) < len(models)
    models = near
    if kind not in KINDS[letter]:
        raise card.head.unsupported_by_engine_error(
            f"{card.head.text} has a model of the type {kind[:40]!r}"
        )
    has_dev = any(kind == "dev" for model in models for _, kind in model.tolerances)
    device = DeviceModel(
        card.name if has_dev or is_narrowed else home.prefix.lower() + word.lowercase,
        kind.replace("lpnp", "pnp"),
        tuple(_evaluate_model_parameters(card, model) for model in models),
    )
    if not (has_dev or is_narrowed):  # with DEV, each part draws its own values
        card.models[home.prefix, word.lowercase] = device
    return device


def _model_bins_for_channel_length(card: CardReader, bins: list[ModelCard]) -> list[ModelCard]:
    """Return the size bins of a transistor's .model that may cover its channel length.

    This only shortens a long list of bins, and all are returned if the length varies. ngspice then
    makes the same choice among them as it would among all.
    """
    has_limits = all(model.values.keys() >= {"lmin", "lmax"} for model in bins)
    if len(bins) <= _MANY_BINS or "l" not in card.settings or not has_limits:
        return bins
    length = card.scope.evaluate_expression(card.settings["l"])
    ends = [
        [model.scope.evaluate_expression(model.values[key]) for key in ("lmin", "lmax")]
        for model in bins
    ]
    near = []
    for model, (low, high) in zip(bins, ends, strict=True):
        if not (isinstance(length, float) and isinstance(low, float) and isinstance(high, float)):
            return bins
        if any(low - _BIN_EDGE <= length * scale <= high + _BIN_EDGE for scale in _SCALES):
            near.append(model)
    return near if len(near) > 1 else bins  # ngspice would not check the sizes of a single one


def _evaluate_model_parameters(card: CardReader, model: ModelCard) -> Settings:
    settings: list[tuple[str, Setting]] = [(flag, "") for flag in model.flags]
    for key, word in model.values.items():
        if key in _RATINGS:
            continue
        shared = model.scope.prefix + model.word.text
        individual, lot = model.dev_and_lot_tolerances(key)
        owner = card.scope.prefix + card.head.text if individual else shared
        name = f"{owner}.{validate_instance_setting_name(key, word)}"
        value: Setting
        if _WORDS.fullmatch(word.lowercase) or (
            key == "version" and _VERSION.fullmatch(word.lowercase)
        ):
            value = word.lowercase
        elif key in model.lists:
            value = tuple(map(model.scope.evaluate_expression, model.lists[key]))
        else:
            value = model.scope.evaluate_part_or_param_value(name, None, word, individual, lot)
        settings.append((_RENAMED.get(key, key), value))
    return tuple(settings)


def validate_instance_setting_name(setting_name: str, word: NetlistWord) -> str:
    """Return a setting's name. Refuse one that is no simple identifier or that contains "file"."""
    if not _KEY.fullmatch(setting_name) or "file" in setting_name:
        raise word.error(f"{setting_name[:40]}= is not read; remove it")
    return setting_name
