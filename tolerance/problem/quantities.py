"""Parsing and formatting numbers with SI prefixes and units."""

from __future__ import annotations

import math
import re
from decimal import Decimal
from typing import NamedTuple

from tolerance.problem.units import (
    ALIKE,
    CELSIUS,
    PREFIXES,
    SHARES,
    parse_unit,
    takes_si_prefix,
)

_SHOWN = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
_SHARE_POWERS = {"%": 2, "ppm": 6, "1/K": 6}  # the powers of ten by which each is written
_MOST_ZEROS = 6  # that a share is written out with, before it takes an exponent
_LARGEST_CHARGE = 1e-3  # Below this, a lone C is the coulomb, as in "1.6e-19 C".
_ZERO_CELSIUS = Decimal("273.15")  # in kelvin
# Alone after a number, each of these letters is both a prefix and a unit.
_LONE_LETTER = re.compile(r"([\d.eE+\-]+)(\s*)([mKT])(\d*)")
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


class Quantity(NamedTuple):
    """A value in SI units, and the unit that it was written with."""

    value: float
    unit: str | None  # None for a bare number; "%" for a share


def parse_quantity(given: object) -> Quantity:
    """Read a number with its SI prefix and unit, or raise ValueError saying what to write."""
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError('must be a number, or text such as "4.7 nH"')
    if isinstance(given, str):
        quantity = _parse_quantity_text(given)
    else:
        quantity = Quantity(float(Decimal(given)), None)  # a huge integer gives inf, not an error
    if not math.isfinite(quantity.value):
        raise ValueError("must be a finite number")
    return quantity


def _parse_quantity_text(given: str) -> Quantity:
    if len(given) > _LONGEST:
        raise ValueError(f"is longer than the limit of {_LONGEST} letters for a quantity")
    text = " ".join(given.translate(ALIKE).split())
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
    if suffix in PREFIXES and suffix not in ("m", "a"):
        return Quantity(float(number.scaleb(PREFIXES[suffix])), None)
    unit = parse_unit(suffix)
    if unit is None:
        raise ValueError(
            f"{given!r} has an unknown unit; use an SI unit such as ohm, F, H, Hz, s, V, A, W or "
            "K/W, after a prefix f, p, n, u, m, k, M or G, or else °C, dB, deg, % or ppm (letter "
            "case matters)"
        )
    return Quantity(float(number * unit.factor), unit.name)


def parse_quantity_of_any_unit(given: object) -> Quantity:
    """Parse a number with its unit, when no particular unit is expected.

    A lone m, K or T is a prefix if it touches the number, as in "10m". After a space it is a unit.
    """
    quantity = parse_quantity(given)
    lone = _LONE_LETTER.fullmatch(str(given).strip())
    if lone:
        return Quantity(
            parse_si_value_requiring_unit(given, lone[3] if lone[2] else ""),
            lone[3] if lone[2] else None,
        )
    if quantity.unit == CELSIUS and 0 < abs(quantity.value) < _LARGEST_CHARGE:
        return quantity._replace(unit="C" if str(given).endswith(" C") else CELSIUS)
    is_ppm = quantity.unit == "%" and not str(given).rstrip().endswith("%")
    return quantity._replace(unit="ppm") if is_ppm else quantity


def parse_si_value_requiring_unit(given: object, unit: str, is_difference: bool = False) -> float:
    """Return the SI value of a quantity, which must be a bare number or be in `unit`.

    A temperature in K is converted to °C, unless `is_difference` is true, since a difference is the
    same in both. A noise density may be written without its "/√Hz", as in "10 nV".
    """
    value, stated = parse_quantity(given)
    lone = _LONE_LETTER.fullmatch(str(given).strip())
    if lone and lone[3] == "m" and unit != "m":
        return float(Decimal(repr(value)).scaleb(-3))  # a lone m is milli, except for a length
    if lone and not lone[4] and (lone[3] == unit or (lone[3], unit) == ("K", CELSIUS)):
        value = float(lone[1])
        stated = lone[3]
    if stated in (None, unit, unit.removesuffix("/√Hz")):
        return value
    if stated == "%" and unit in SHARES:
        return value
    if (stated, unit) == ("K", CELSIUS):
        return value if is_difference else float(Decimal(repr(value)) - _ZERO_CELSIUS)
    if (stated, unit) == (CELSIUS, "K") and is_difference:
        return value
    if (stated, unit) == (CELSIUS, "C") and "°" not in str(given):
        return value  # a lone C is the coulomb, where a charge is due
    wanted = f"in {unit}" if unit else "a plain number"
    if unit in _EXAMPLES:
        wanted += f', such as "{_EXAMPLES[unit]}"'
    raise ValueError(f"{given!r} is in {stated}, but this must be {wanted}")


def format_quantity(value: float, unit: str, digits: int = 6) -> str:
    """Write a value for people to read, with an SI prefix where the unit takes one."""
    return _format_with_unit(f"{value:.{digits}g}", unit)


def format_exact_quantity(value: float, unit: str) -> float | str:
    """Format a value for a problem file, so that it parses back to the same float and unit."""
    if not unit:
        return float(value)
    digits = repr(float(value))
    text = _format_with_unit(digits, unit)
    return f"{digits} A·s" if text.endswith(" C") else text


def _format_with_unit(digits: str, unit: str) -> str:
    number = Decimal(digits)
    if unit in _SHARE_POWERS and number.is_finite():
        share = number.scaleb(_SHARE_POWERS[unit]).normalize()
        figure = f"{share:f}" if abs(share.adjusted()) <= _MOST_ZEROS else f"{share:e}"
        return figure + {"%": "%", "ppm": " ppm", "1/K": " ppm/K"}[unit]
    power = 3 * (number.adjusted() // 3)
    if (unit, number.adjusted()) in _FRACTIONS:
        power += 3
    if not takes_si_prefix(unit) or not number or not number.is_finite() or power not in _SHOWN:
        return f"{digits} {unit}".strip()
    return f"{number.scaleb(-power).normalize():f} {_SHOWN[power]}{unit}"
