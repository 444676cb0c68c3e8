"""The SI units: their dimensions, and their products and quotients as text.

A dimension is counted in volts, amperes, seconds and so on. So the units of circuits have small
exponents, and an unnamed one is written as an engineer would write it, like V/K.
"""

from __future__ import annotations

import math
import re
from decimal import Decimal
from functools import cache
from itertools import product
from typing import NamedTuple

_BASES = ("V", "A", "s", "m", "K", "deg", "mol", "cd")
SHARES = ("%", "ppm")
# Plain numbers that are written with a unit. They take no prefix.
LABELS = (*SHARES, "dB", "dBm", "dBV", "dBc")
CELSIUS = "°C"

PREFIXES = {
    "a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "": 0,
    "k": 3, "K": 3, "M": 6, "meg": 6, "Meg": 6, "MEG": 6, "G": 9, "T": 12,
}  # fmt: skip


class Dimension(NamedTuple):
    """A physical dimension, as the exponent of each base unit (V, A, s, m, K and so on)."""

    exponents: tuple[float, ...] = (0.0,) * len(_BASES)

    def multiplied_by(self, other: Dimension, power: float = 1.0) -> Dimension:
        """Return the dimension of self * other**power."""
        pairs = zip(self.exponents, other.exponents, strict=True)
        # The rounding makes three thirds a whole, and adding zero turns -0.0 into 0.0.
        return Dimension(tuple(round(mine + power * its, 6) + 0.0 for mine, its in pairs))


def _dimension_from_exponents(**exponents: float) -> Dimension:
    return Dimension(tuple(float(exponents.get(base, 0)) for base in _BASES))


PLAIN = Dimension()
# The units in which results are written. Where two would do, the earlier is taken.
_NAMED = {
    "V": _dimension_from_exponents(V=1),
    "A": _dimension_from_exponents(A=1),
    "W": _dimension_from_exponents(V=1, A=1),
    "ohm": _dimension_from_exponents(V=1, A=-1),
    "K": _dimension_from_exponents(K=1),
    "s": _dimension_from_exponents(s=1),
    "m": _dimension_from_exponents(m=1),
    "Hz": _dimension_from_exponents(s=-1),
    "F": _dimension_from_exponents(A=1, s=1, V=-1),
    "H": _dimension_from_exponents(V=1, s=1, A=-1),
    "S": _dimension_from_exponents(A=1, V=-1),
    "J": _dimension_from_exponents(V=1, A=1, s=1),
    "C": _dimension_from_exponents(A=1, s=1),
    "deg": _dimension_from_exponents(deg=1),
    "Wb": _dimension_from_exponents(V=1, s=1),
    "T": _dimension_from_exponents(V=1, s=1, m=-2),
    "N": _dimension_from_exponents(V=1, A=1, s=1, m=-1),
    "Pa": _dimension_from_exponents(V=1, A=1, s=1, m=-3),
    "kg": _dimension_from_exponents(V=1, A=1, s=3, m=-2),
    "mol": _dimension_from_exponents(mol=1),
    "cd": _dimension_from_exponents(cd=1),
    "lx": _dimension_from_exponents(cd=1, m=-2),
    "Gy": _dimension_from_exponents(m=2, s=-2),
}
KELVIN = _NAMED["K"]
DEGREE = _NAMED["deg"]

# A spelling, with the unit that it stands for and the factor to that.
_WITH_PREFIX: dict[str, tuple[str, float]] = {
    **{name: (name, 1.0) for name in _NAMED if name not in ("deg", "kg")},
    **dict.fromkeys(("ohms", "Ohm", "Ohms", "OHM", "Ω", "R"), ("ohm", 1.0)),
    **dict.fromkeys(("hz", "HZ", "Bq"), ("Hz", 1.0)),
    "g": ("kg", 1e-3), "lm": ("cd", 1.0), "Sv": ("Gy", 1.0), "VA": ("W", 1.0), "Vs": ("Wb", 1.0),
    "As": ("C", 1.0), "Ah": ("C", 3600.0), "Wh": ("J", 3600.0), "eV": ("J", 1.602176634e-19),
    "rad/s": ("Hz", 1 / (2 * math.pi)),
}  # fmt: skip
_WITHOUT_PREFIX: dict[str, tuple[str, float]] = {
    "cm": ("m", 0.01), "mil": ("m", 25.4e-6), "in": ("m", 0.0254),
    "min": ("s", 60.0), "h": ("s", 3600.0),
    "deg": ("deg", 1.0), "°": ("deg", 1.0), "rad": ("deg", 180 / math.pi),
    **{label: (label, 1.0) for label in LABELS},
    "db": ("dB", 1.0), "%": ("%", 0.01), "ppm": ("%", 1e-6), "ppb": ("%", 1e-9),
    **dict.fromkeys((CELSIUS, "degC", "℃", "C"), (CELSIUS, 1.0)),
}  # fmt: skip

# Letters that look alike. Unicode's own normalisation would also turn 10² into 102.
ALIKE = str.maketrans(
    {"\N{MICRO SIGN}": "μ", "\N{OHM SIGN}": "Ω", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"}
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
)
_SYMBOL = r"(?:[^\W\d_²³]|[°℃%])+"
# One factor of a unit, such as mm^2 or √Hz, with the sign that joins it to those before it.
UNIT_FACTOR = re.compile(
    rf"(?P<join>[*·/]?)(?:(?:√|rt(?=Hz)|sqrt(?=Hz))(?P<root>{_SYMBOL})|sqrt\((?P<called>Hz)\)"
    rf"|(?P<symbol>{_SYMBOL})(?:\^(?P<power>-?\d(?:\.\d+)?)|(?P<raised>[²³]))?)"
)


class ScaledUnit(NamedTuple):
    """A parsed unit: its SI unit and the factor to that, such as "V" and 0.001 for mV."""

    name: str
    factor: Decimal


def parse_unit(text: str) -> ScaledUnit | None:
    """Read a unit like mV, K/W or nV/√Hz. Return None if it is no unit."""
    text = text.translate(ALIKE).replace(" ", "")
    single = _parse_prefixed_unit_symbol(text)
    if single:
        return single
    dimension = PLAIN
    factor = Decimal(1)
    position = first = 1 if text.startswith("1/") else 0
    while position < len(text):
        part = UNIT_FACTOR.match(text, position)
        if not part or (position > first and not part["join"]):
            return None
        unit = _parse_prefixed_unit_symbol(part["symbol"] or part["root"] or part["called"])
        if not unit:
            return None
        power = Decimal(part["power"] or {"²": 2, "³": 3}.get(part["raised"], 1))
        if not part["symbol"]:
            power /= 2
        if part["join"] == "/":
            power = -power
        dimension = dimension.multiplied_by(dimension_of(unit.name), float(power))
        factor *= unit.factor**power
        position = part.end()
    return ScaledUnit(format_dimension(dimension), factor) if text else None


def _parse_prefixed_unit_symbol(text: str) -> ScaledUnit | None:
    """Parse one unit symbol with an optional prefix, like "mV". Return None if it is unknown."""
    if text in _WITHOUT_PREFIX:
        name, factor = _WITHOUT_PREFIX[text]
        return ScaledUnit(name, Decimal(repr(factor)))
    for prefix, power in PREFIXES.items():
        if text.startswith(prefix) and text[len(prefix) :] in _WITH_PREFIX:
            name, factor = _WITH_PREFIX[text[len(prefix) :]]
            return ScaledUnit(name, Decimal(repr(factor)).scaleb(power))
    return None


def unit_without_prefix(text: str) -> str:
    """Return the unprefixed unit for a unit's text, like "V" for "mV", or raise ValueError."""
    if text.strip() in ("", "1", "ppm"):
        return text.strip().removeprefix("1")
    unit = parse_unit(text)
    if unit is None:
        raise ValueError(f"unknown unit {text!r}; write an SI unit like V, ohm, K/W, °C, % or dB")
    return unit.name


@cache
def dimension_of(unit: str) -> Dimension:
    """Return the physical dimension of an unprefixed unit, such as "V" or "K/W"."""
    if unit in ("", *LABELS):
        return PLAIN
    if unit in (*_NAMED, CELSIUS):
        return _NAMED.get(unit, KELVIN)
    dimension = PLAIN
    for part in UNIT_FACTOR.finditer(unit):
        power = float(part["power"] or 1) if part["symbol"] else 0.5
        symbol = _NAMED[part["symbol"] or part["root"]]
        dimension = dimension.multiplied_by(symbol, -power if part["join"] == "/" else power)
    return dimension


@cache
def format_dimension(dimension: Dimension) -> str:
    """Return the shortest usual way to write a dimension, or "" for a plain number."""
    if dimension == PLAIN:
        return ""
    for name, named in _NAMED.items():
        if named == dimension:
            return name
    usual = [name for name in _NAMED if name not in ("C", "T", "kg", "Gy")]
    forms = [
        *((f"{name}^2", name, name, 1.0) for name in usual),
        *((f"1/{name}", name, name, -2.0) for name in usual),
        *((f"{a}/{b}", a, b, -1.0) for b, a in product(usual, usual)),
        *((f"{a}·{b}", a, b, 1.0) for a, b in product(usual, usual)),
        *((f"{name}/√Hz", name, "Hz", -0.5) for name in usual),
        *((f"{name}/m^2", name, "m", -2.0) for name in usual),
    ]
    for text, first, second, power in forms:
        if _NAMED[first].multiplied_by(_NAMED[second], power) == dimension:
            return text
    powers = zip(_BASES, dimension.exponents, strict=True)
    return "·".join(base if p == 1 else f"{base}^{p:g}" for base, p in powers if p)


def takes_si_prefix(unit: str) -> bool:
    """Say whether values in `unit` are shown with an SI prefix, as V is but dB is not."""
    first = re.split("[·/]", unit)[0]
    return first in _WITH_PREFIX and first != "K"  # nobody reads a temperature in kilokelvin
