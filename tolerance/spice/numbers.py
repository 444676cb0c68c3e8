"""SPICE's numbers, in which letter case means nothing: M is milli and MEG is mega."""

from __future__ import annotations

import math
import re
from decimal import Decimal

from tolerance.spice.cards import NetlistWarningReporter, NetlistWord

_SCALES = {
    "meg": "1e6", "mil": "25.4e-6", "t": "1e12", "g": "1e9", "k": "1e3", "m": "1e-3", "u": "1e-6",
    "µ": "1e-6", "μ": "1e-6", "n": "1e-9", "p": "1e-12", "f": "1e-15", "r": "1", "%": "0.01",
    "a": "1e-18",
}  # fmt: skip
# An a is atto only before a unit, as in 500aF. Alone, it is more often meant for amperes.
_SCALE = "|".join(_SCALES).removesuffix("|a") + r"|a(?=[fhs]\b)"
_WRITTEN = {-15: "f", -12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "Meg", 9: "G", 12: "T"}
_LONGEST = 100
# What may follow a scale without a doubt: a unit, after the rest of the scale's name if any.
_UNIT = re.compile(
    r"(?:a|ilo|ano|ico|iga)?(?:ohms?|ω|r|f|fd|farads?|h|hy|henrys?|henries|v|volts?|vac|vdc|a|amps?"
    r"|s|sec|hz|w|deg|mhos?)?"
)
# The micro and ohm signs after their UTF-8 was read as a Windows code page, once or twice.
_MANGLED = {
    "Ã‚Âµ": "µ", "Âµ": "µ", "Î¼": "µ", "Вµ": "µ", "Î©": "Ω", "â„¦": "Ω",
}  # fmt: skip

# Either a part code such as 4k7, or digits with a scale. Any letters after that are a unit.
NUMBER = re.compile(
    rf"(?:(\d+)({_SCALE})(\d+)|((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)({_SCALE})?)[^\W\d_]*",
    re.IGNORECASE,
)


def number_from_match(match: re.Match[str]) -> float:
    """Convert a regex match of a SPICE number, like 4.7k, to a float.

    Raise ValueError if it is out of range.
    """
    whole, point, fraction, digits, scale = match.groups()
    digits = digits or f"{whole}.{fraction}"
    if len(digits) > _LONGEST or len(digits.lower().partition("e")[2].lstrip("+-0")) > 3:
        raise ValueError(f"{match[0][:30]!r} is out of range")
    letters = (point or scale or "r").casefold()
    value = float(Decimal(digits) * Decimal(_SCALES.get(letters, "NaN")))
    if not abs(value) < 1e300:
        raise ValueError(f"{match[0]!r} is out of range")
    return value


def repair_micro_and_ohm_signs(text: str) -> str:
    """Restore µ and Ω in text that was decoded in the wrong encoding, so that "Âµ" gives "µ"."""
    for mangled, sign in _MANGLED.items():
        text = text.replace(mangled, sign)
    return text


def check_number_suffix(
    match: re.Match[str], word: NetlistWord, warning_reporter: NetlistWarningReporter
) -> None:
    """Warn if the letters after a SPICE number may be misread, as M is in 1MHz.

    Unknown letters that are not ASCII cause an error.
    """
    scale = match[2] or match[5] or ""
    rest = match[0][max(match.end(group) for group in (3, 4, 5)) :]  # the letters after the scale
    read = f"{match[0][:30]!r} is read as {number_from_match(match):g}"
    if not _UNIT.fullmatch(rest.lower()):
        advice = f"{rest[:30]!r} is no scale or unit that is known; write one of f p n u m k meg g"
        if rest.isascii():
            warning_reporter.warn(word, f"{read}, as {advice}.")
        else:
            warning_reporter.refuse(word, f"in {match[0][:30]!r}, {advice}")
    elif scale.lower() == "a":
        warning_reporter.warn(
            word, f"{read}, but only some simulators take a for atto. Write e-18."
        )
    elif not scale and rest == "a":
        warning_reporter.warn(
            word, f"{read}, but some simulators take a for atto. Write A, or e-18."
        )
    elif scale == "M" and rest.lower().startswith(("hz", "ohm", "ω")):
        warning_reporter.warn(
            word, f"{read}, as M is milli in SPICE. Write meg for mega, or m for milli."
        )


def format_spice_number(value: float) -> str:
    """Format a value to twelve digits with a scale suffix, like 4.7k, that every SPICE reads."""
    number = Decimal(f"{value:.12g}")
    power = 3 * (number.adjusted() // 3) if value and math.isfinite(value) else 0
    if power not in _WRITTEN:
        return f"{value:.12g}"
    return f"{number.scaleb(-power).normalize():f}{_WRITTEN[power]}"
