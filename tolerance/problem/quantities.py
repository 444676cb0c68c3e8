"""Numbers with SI prefixes and units, read and written."""

from __future__ import annotations

import math
import re
from decimal import Decimal
from typing import NamedTuple

_PREFIXES = {
    "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "": 0,
    "k": 3, "K": 3, "M": 6, "meg": 6, "Meg": 6, "MEG": 6, "G": 9, "T": 12,
}  # fmt: skip
_SHOWN = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}

# A spelling, with the unit that it stands for and the factor to that.
_WITH_PREFIX = {
    **dict.fromkeys(("ohm", "ohms", "Ohm", "Ohms", "OHM", "Ω", "R"), ("ohm", 1.0)),
    **dict.fromkeys(("Hz", "hz", "HZ"), ("Hz", 1.0)),
    **{name: (name, 1.0) for name in ("F", "H", "m", "s", "S", "V", "A", "W")},
    "rad/s": ("Hz", 1 / (2 * math.pi)),
}
_WITHOUT_PREFIX = {
    "cm": ("m", 0.01), "mil": ("m", 25.4e-6), "in": ("m", 0.0254), "dB": ("dB", 1.0),
    "db": ("dB", 1.0), "deg": ("deg", 1.0), "°": ("deg", 1.0), "rad": ("deg", 180 / math.pi),
    "%": ("%", 0.01), "ppm": ("%", 1e-6), **dict.fromkeys(("°C", "degC", "℃", "C"), ("°C", 1.0)),
}  # fmt: skip
_UNPREFIXED = ("", "dB", "deg", "°C")
# Decades that the trade writes as fractions of the next prefix: 0.33 ohm and 0.5 pF.
_FRACTIONS = {("ohm", -1), ("ohm", -2), ("F", -13), ("F", -14)}
_EXAMPLES = {
    "ohm": "50 ohm", "F": "2.2 pF", "H": "4.7 nH", "Hz": "1.5 GHz", "m": "15 mm", "s": "2 ns",
    "S": "20 mS", "dB": "20 dB", "deg": "90 deg", "V": "5 V", "A": "1 mA",
    "W": "100 mW", "°C": "85 °C",
}  # fmt: skip

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(.*)", re.ASCII)
_PART_CODE = re.compile(r"([+-]?\d+)([fpnuμmkKMGR])(\d+)\s*(\D*)", re.ASCII)  # 4k7, 2n2F
_LONGEST = 100  # letters: several times what the 17 digits of a float need

# Letters that look alike. Unicode's own normalisation would also turn 10² into 102.
_ALIKE = str.maketrans(
    {"\N{MICRO SIGN}": "μ", "\N{OHM SIGN}": "Ω", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"}
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
)


class Quantity(NamedTuple):
    """A value in SI units, and the unit that it was written with."""

    value: float
    unit: str | None  # None for a bare number; "%" for a share


def parse_quantity(given: object) -> Quantity:
    """Read a number with its SI prefix and unit, or raise ValueError saying what to write."""
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError('must be a number, or text such as "4.7 nH"')
    if isinstance(given, str):
        quantity = _parse_text(given)
    else:
        quantity = Quantity(float(Decimal(given)), None)  # a huge integer gives inf, not an error
    if not math.isfinite(quantity.value):
        raise ValueError("must be a finite number")
    return quantity


def _parse_text(given: str) -> Quantity:
    if len(given) > _LONGEST:
        raise ValueError(f"is longer than the limit of {_LONGEST} letters for a quantity")
    text = " ".join(given.translate(_ALIKE).split())
    if re.match(r"[+-]?\d+,\d", text):
        raise ValueError(f"{given!r} has a comma; write a decimal point and no thousands separator")
    code = _PART_CODE.fullmatch(text)
    if code:
        whole, letter, fraction, rest = code.groups()
        # Before a unit, as in 4R7 uH, the R is only a decimal point.
        text = f"{whole}.{fraction} {rest if letter == 'R' and rest else letter + rest}"
    match = _NUMBER.fullmatch(text)
    if not match:
        raise ValueError(f'{given!r} is not a quantity; write one like "4.7 nH" or "4k7"')
    number = Decimal(match[1])
    suffix = match[2].replace(" ", "")
    if suffix in ("mhz", "mHZ"):
        raise ValueError(f"{given!r} is ambiguous; write MHz for megahertz, mHz for millihertz")
    if suffix in _WITHOUT_PREFIX:
        unit, factor = _WITHOUT_PREFIX[suffix]
        return Quantity(float(number * Decimal(repr(factor))), unit)
    for prefix, power in _PREFIXES.items():
        if suffix.startswith(prefix) and suffix[len(prefix) :] in _WITH_PREFIX:
            unit, factor = _WITH_PREFIX[suffix[len(prefix) :]]
            return Quantity(float(number.scaleb(power)) * factor, unit)
    if suffix in _PREFIXES:
        return Quantity(float(number.scaleb(_PREFIXES[suffix])), None)
    raise ValueError(
        f"{given!r} has an unknown unit; use ohm, F, H, Hz, rad/s, m, s, S, V, A, W, °C, dB or "
        "deg, after a prefix f, p, n, u, m, k, M or G (letter case matters)"
    )


def in_unit(given: object, unit: str) -> float:
    """Return the SI value of a quantity, which must be a bare number or be in `unit`."""
    value, stated = parse_quantity(given)
    if stated is None or stated == unit:
        return value
    if stated == "m" and unit != "m" and re.fullmatch(r"[\d.eE+\-\s]+m\d*\s*", str(given)):
        return float(Decimal(repr(value)).scaleb(-3))  # a lone m is milli, except for a length
    wanted = f'in {unit}, such as "{_EXAMPLES[unit]}"' if unit in _EXAMPLES else "a plain number"
    raise ValueError(f"{given!r} is in {stated}, but this must be {wanted}")


def format_quantity(value: float, unit: str, digits: int = 6) -> str:
    """Write a value for people to read, with an SI prefix where the unit takes one."""
    return _with_unit(f"{value:.{digits}g}", unit)


def exact_quantity(value: float, unit: str) -> float | str:
    """Write a value for a problem file, so that it reads back as the same float."""
    return _with_unit(repr(float(value)), unit) if unit in _EXAMPLES else float(value)


def _with_unit(digits: str, unit: str) -> str:
    number = Decimal(digits)
    power = 3 * (number.adjusted() // 3)
    if (unit, number.adjusted()) in _FRACTIONS:
        power += 3
    if unit in _UNPREFIXED or not number or not number.is_finite() or power not in _SHOWN:
        return f"{digits} {unit}".strip()
    return f"{number.scaleb(-power).normalize():f} {_SHOWN[power]}{unit}"
