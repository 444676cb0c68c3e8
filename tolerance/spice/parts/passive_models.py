"""Applying a .model to a resistor, a capacitor or an inductor."""

from __future__ import annotations

from design.symbolic.expressions import Value, build_or_fold_expression
from tolerance.spice.cards import Card
from tolerance.spice.models import ModelCard, find_model
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.parts.resistor_noise import FLICKER_KEYS
from tolerance.spice.scopes import PartValueKind

_PSPICE_KINDS = {"r": "res", "c": "cap", "l": "ind"}  # ngspice's are the letters themselves
_COEFFICIENTS = ("tc1", "tc2", "tce")
_PART_TEMPERATURES = {"t_abs": "temp", "t_rel_global": "dtemp"}  # with their names on a part
_NO_EFFECT = ("bv_max",)  # a rating


def read_value_with_model(card: CardReader, words: Card, value_kind: PartValueKind) -> Value:
    """Return the value of an R, C or L, with any .model that `words` name applied to it.

    The model's temperature coefficients are added to `card.settings`.
    """
    names = [(i, word.lowercase) for i, word in enumerate(words[:2]) if not card.is_value(word)]
    models = ((i, find_model(card.scope, name)) for i, name in names)
    place, model = next(((i, model) for i, model in models if model), (0, None))
    if model is None:
        return card.evaluate_part_value(words, value_kind)
    letter = card.head.lowercase[0]
    long_name = _PSPICE_KINDS[letter]
    words = words[:place] + words[place + 1 :]
    if model.kind not in (letter, long_name):
        raise card.head.error(f"{model.word.text} must be a model of type {long_name.upper()}")
    key = long_name if long_name in model.values else letter
    _copy_model_temperature_settings(card, model, key)
    model_value = model.values.get(key)
    if model_value and not words:  # ngspice takes the model's value for a part that has none
        return card.evaluate_part_value(
            [model_value], value_kind, *model.dev_and_lot_tolerances(key)
        )
    factor = model.scope.evaluate_expression(model_value) if model_value else 1.0
    if model.kind == letter and place == 1:
        factor = 1.0
    elif factor != 1 and (model.kind, key, place) != (long_name, letter, 0):
        raise card.head.error(
            f"simulators disagree on whether {key}= of {model.word.text} multiplies the value of "
            f"{card.head.text}; put the whole value on the part"
        )
    if factor == 0:
        raise model.word.error(f"{key}= of {model.word.text} multiplies values, so it cannot be 0")
    value = card.evaluate_part_value(words, value_kind, *model.dev_and_lot_tolerances(key))
    return value if factor == 1 else build_or_fold_expression("Mult", value, factor)


def _copy_model_temperature_settings(card: CardReader, model: ModelCard, value_key: str) -> None:
    """Copy a model's temperature settings to the card, and refuse parameters that are not read."""
    for key, word in model.values.items():
        scatters = any(key == toleranced for toleranced, _ in model.tolerances)
        if key in _COEFFICIENTS:
            # PSpice prefers the model's to the part's own, and ngspice the part's.
            part_wins = (
                card.settings.keys() & {key, "tc"} and model.kind not in _PSPICE_KINDS.values()
            )
            if word.text.strip("0.") and not part_wins:
                card.settings[key] = word
        elif key in ("tnom", "t_measured"):
            card.tnom = model.scope.evaluate_expression(word)
        elif key in FLICKER_KEYS:
            if card.reading.noisy:
                card.flicker[key] = model.scope.evaluate_expression(word)
        elif key in _PART_TEMPERATURES:
            card.settings[_PART_TEMPERATURES[key]] = word
        elif key not in (value_key, *_NO_EFFECT) and (
            scatters or model.scope.evaluate_expression(word) != 0
        ):
            raise word.unsupported_by_engine_error(
                f"{key}= of the model {model.word.text} is not read"
            )
