"""Applying a part's temperature coefficients (tc1, tc2, tce) to its value."""

from __future__ import annotations

import re

from design.symbolic.expressions import Value, build_or_fold_expression
from tolerance.spice.parts.reader import CardReader

_LISTED = re.compile(r"\{[^{}]*\}|'[^']*'|[^\s,()]+")  # each value in tc=a,b
_PER_CENT = 1.01  # the base of `tce`, which is in per cent for each kelvin


def apply_temperature_coefficients(card: CardReader, value: Value) -> Value:
    """Return value * (1 + tc1 dT + tc2 dT²), where dT is the part's temperature less `tnom`."""
    settings = card.settings
    scope = card.scope
    # The coefficients by their power of dT. The exponential one, tce, is filed under 0.
    words = {int(key[2]): settings[key] for key in ("tc1", "tc2") if key in settings}
    listed = settings.get("tc")
    if listed:
        pieces = (listed.substring(*match.span()) for match in _LISTED.finditer(listed.text))
        words = dict(enumerate(pieces, 1)) | words
    if "tce" in settings and settings["tce"].text.strip("0."):
        words = {0: settings["tce"]}
    words = {power: word for power, word in words.items() if word.text.strip("0.")}
    if not words:
        return value
    temperature = (
        scope.evaluate_expression(settings["temp"])
        if "temp" in settings
        else card.temperatures.simulation_temperature
    )
    if "dtemp" in settings and "temp" not in settings:
        temperature = build_or_fold_expression(
            "Add", temperature, scope.evaluate_expression(settings["dtemp"])
        )
    tnom = card.tnom if card.tnom is not None else card.temperatures.nominal_temperature
    rise = build_or_fold_expression("Sub", temperature, tnom)
    if rise == 0:
        return value
    factor: Value = 1.0
    for power, word in words.items():
        change = build_or_fold_expression(
            "Mult",
            scope.evaluate_expression(word),
            build_or_fold_expression("Pow", rise, float(power or 1)),
        )
        factor = (
            build_or_fold_expression("Add", factor, change)
            if power
            else build_or_fold_expression("Pow", _PER_CENT, change)
        )
    if isinstance(factor, float) and factor <= 0:
        raise card.head.error(f"its temperature coefficients take {card.head.text} through zero")
    return build_or_fold_expression("Mult", value, factor)
