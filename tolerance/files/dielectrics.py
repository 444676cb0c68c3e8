"""The EIA codes that say how a ceramic capacitor changes over temperature (EIA-198)."""

from __future__ import annotations

import re
from typing import NamedTuple

from tolerance.problem.parameter import Range

DIELECTRIC = "dielectric"  # the term of drift that a class 2 code stands for

# Class 2, as in X7R: the lowest temperature, the highest, and the change between them in percent.
_LOWEST = {"X": -55, "Y": -30, "Z": 10}
_HIGHEST = {"2": 45, "4": 65, "5": 85, "6": 105, "7": 125, "8": 150, "9": 200}
_CHANGES = {
    "A": (-1, 1), "B": (-1.5, 1.5), "C": (-2.2, 2.2), "D": (-3.3, 3.3), "E": (-4.7, 4.7),
    "F": (-7.5, 7.5), "P": (-10, 10), "R": (-15, 15), "S": (-22, 22), "T": (-33, 22),
    "U": (-56, 22), "V": (-82, 22), "L": (-40, 15), "M": (-50, 15),
}  # fmt: skip
# Class 1, as in U2J: a tempco's figure and its multiplier, and its tolerance, in ppm/K.
_FIGURES = {
    "C": 0, "B": 0.3, "L": 0.8, "A": 0.9, "M": 1, "P": 1.5, "R": 2.2, "S": 3.3, "T": 4.7, "V": 5.6,
    "U": 7.5,
}  # fmt: skip
_MULTIPLIERS = {"0": -1, "1": -10, "2": -100, "3": -1000}
_SPREADS = {"G": 30, "H": 60, "J": 120, "K": 250, "L": 500, "M": 1000, "N": 2500}
_CLASS_1_RANGE = (-55, 125)
_SPELLINGS = {"NP0": "C0G", "NPO": "C0G", "COG": "C0G", "COH": "C0H"}


class Dielectric(NamedTuple):
    """How a ceramic capacitor changes over temperature, by its EIA code such as X7R.

    A class 1 code gives a tempco, and a class 2 code only a bound on the change.
    """

    code: str
    temperatures: Range  # °C, within which the promise holds
    change: tuple[str, str]  # from the value at 25 °C, as a problem file writes a pair
    per_kelvin: bool


def parse_dielectric_code(text: str) -> Dielectric:
    """Parse a capacitor's dielectric code, such as X7R, into its change over temperature.

    Raise ValueError if `text` is no EIA code.
    """
    spellings = {_SPELLINGS.get(word, word) for word in re.split(r"[\s/,]+", text.strip().upper())}
    code = spellings.pop() if len(spellings) == 1 else ""  # "C0G/NP0" is one code
    first, digit, last = code[:1], code[1:2], code[2:]
    if first in _LOWEST and digit in _HIGHEST:
        temperatures = _LOWEST[first], _HIGHEST[digit]
        if last in _CHANGES:
            low, high = _CHANGES[last]
            return Dielectric(code, temperatures, (f"{low}%", f"{high}%"), per_kelvin=False)
        if last == "G":
            return parse_dielectric_code("C0G")._replace(code=code, temperatures=temperatures)
    if first in _FIGURES and digit in _MULTIPLIERS and last in _SPREADS:
        middle = _FIGURES[first] * _MULTIPLIERS[digit]
        change = f"{middle - _SPREADS[last]:g} ppm", f"{middle + _SPREADS[last]:g} ppm"
        return Dielectric(code, _CLASS_1_RANGE, change, per_kelvin=True)
    raise ValueError(
        f'{text[:40]!r} is no EIA code like "X7R", "X5R" or "C0G"; for another kind of capacitor, '
        "give a tempco"
    )
