"""Finding values, tolerances and ratings in BOM text like "RES 4K7 ±1% 1/16W 0603".

Each function returns what it finds, written as a problem file would have it. A number must stand as
a word of its own, so that none is read out of a part number.
"""

from __future__ import annotations

import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

from tolerance.files.dielectrics import parse_dielectric_code
from tolerance.problem.quantities import format_quantity

_ALIKE = str.maketrans(
    {"\N{MICRO SIGN}": "u", "μ": "u", "\N{OHM SIGN}": "Ω", "−": "-", "–": "-", "％": "%"}
    | {"¼": "1/4 ", "½": "1/2 ", "¾": "3/4 ", "⅛": "1/8 ", "⁄": "/", "，": " "}
)
_NATIVE_UNITS = {
    "кОм": "kΩ", "МОм": "MΩ", "мОм": "mΩ", "Ом": "Ω", "мкФ": "uF", "нФ": "nF", "пФ": "pF",
    "мкГн": "uH", "мГн": "mH", "нГн": "nH", "Вт": "W", "В": "V",
    "毫欧": "mΩ", "千欧": "kΩ", "兆欧": "MΩ", "欧姆": "Ω", "欧": "Ω",
}  # fmt: skip
# Chinese, Japanese and Korean put no space between a word and a number.
_UNSPACED_WORD = re.compile(r"[\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7af]+")
_START = r"(?<![^\W_])(?<!\d\.)"
_END = r"(?![^\W_]|%|\.\d)"
_NUMBER = r"(?:(?:0|[1-9]\d{0,14})(?:\.\d{1,20})?|(?<![^\W_])\.\d{1,20})"
_DECIMAL_COMMA = re.compile(
    r"(?<![\d.,])(?<!\d[a-zA-Z])"
    r"(?!1206,|1210,|1812,|2512,|\d{3,4},\d+ ?[vVwW%])"  # a package or a code, as in 104,50V
    r"(0|[1-9]\d*),(\d+)(?![\d.]|,\d|/\d+ ?[wW])"
)
# In 4_7uF, 0_125W and 10-47k, the second number is not the part's figure by itself.
_SPLIT_NUMBER = re.compile(r"(?<![\w.-])(?:0_\d+(?= ?[wWA])|\d\d?[_-][\d.]+(?= ?[pnukK]))")
_THOUSANDS = re.compile(
    r"(?<![^\W_])(?<!\.)[1-9]\d{0,2}(?:(?:[,']\d{3})+(?![\d.])"
    r"|(?: \d{3})+(?= ?(?:[ΩRk]|ohm|[pnu][FH]|$)))"
)
_PACKAGES = ("0201", "0402", "0603", "0805", "1206", "1210", "1812", "2010", "2512")

_POWERS = {"p": -12, "n": -9, "u": -6, "m": -3, "": 0, "r": 0, "e": 0, "k": 3, "M": 6, "g": 9}
_OHM = r"(?:[oO][hH][mM][sS]?|Ω|R)"
# In capitals, MOHM is a milliohm to one supplier and a megohm to another. MF may be a microfarad.
_VALUES = {
    "ohm": rf"(?: ?(?!MOHM)(?P<prefix>(?i:meg)|[kKMmG]) ?{_OHM}?| ?{_OHM}|E)",
    "F": r"(?: ?(?P<prefix>[pnuPNUm])(?: ?[fF])?| ?F)",
    "H": r"(?: ?(?P<prefix>[pnuNUm]|M(?=H))(?: ?[hH])?| ?H)",
}
_LETTERS_FOR_A_POINT = {"ohm": "RrEkKM", "F": "pnuPNU", "H": "nuNUm"}
_UNIT_AFTER_CODE = {"ohm": rf"(?: ?{_OHM})?", "F": "[fF]?", "H": "[hH]?"}
_BARE = re.compile(
    rf"(?!(?:{'|'.join(_PACKAGES)}){_END}){_NUMBER}(?:[eE][+-]?\d\d?)?(?=$|[ /_,;(±])"
)
_SMALLEST_BARE = 1e-3  # A bare 0.1 or 100 for a capacitor is in some unit that is not stated.

_AMOUNT = re.compile(rf"± ?({_NUMBER}) ?(pf|nh){_END}", re.IGNORECASE)
_LETTER_TOLERANCES = {"F": "1%", "G": "2%", "J": "5%", "K": "10%", "M": "20%"}
_RESISTOR_TOLERANCES = {"B": "0.1%", "C": "0.25%", "D": "0.5%"}  # for a capacitor, picofarads
_SHARE_OF_WATT = r"([1-9]) ?[/\\_-] ?([2-9]|[1-9]\d)"
_FRACTION = re.compile(rf"{_START}{_SHARE_OF_WATT} ?w(?:atts?)?{_END}", re.IGNORECASE)
_FIRST_OF_FRACTIONS = re.compile(rf"(?i){_START}(1/\d\d?)(?= ?(?:[-~]|to|or) ?\d/\d\d? ?w)")
_RATINGS = {"W": "w(?:atts?)?", "V": "v(?:olts?| ?[ad]c)?", "A": "a(?:mps?)?"}
_MOST_WATTS = 500  # More is the name of a series, such as the trimmer 3296W.
# A voltage before one of these words says where the part is used, and is no rating.
_USE = re.compile(
    r" (?:rail|in(?:put)?|out(?:put)?|supply|bus|line|decoupl\w+|bypass|bulk|filter|divider|pull\w*"
    r"|ref\w*|reg\w*|sense|feedback|ldo)\b",
    re.IGNORECASE,
)
# The word for the kind of part shows that the 22P after it is a value, and no count of pins.
_AFTER_KIND = re.compile(r"(?i)(?:\bcap(?:acitor)?|kondensator|\bind(?:uctor)?|mlcc)[ ,:]+$")
_DIELECTRIC = re.compile(rf"{_START}(?:[XYZ]\d[A-Z]|C[0O][GH]|NP[0O]|U2J){_END}", re.IGNORECASE)


def normalise_bom_text(text: str) -> str:
    """Return BOM text with standard symbols, decimal points, and spaces between quantities.

    A number like 4,700 may have a decimal comma or a thousands separator, so it is taken out.
    So is one like 4_7u.
    """
    text = re.sub(r"https?://\S+", " ", text.translate(_ALIKE))
    for word, latin in _NATIVE_UNITS.items():
        text = text.replace(word, latin)
    text = _UNSPACED_WORD.sub(r" \g<0> ", text).strip()
    text = re.sub(r"\+ ?/? ?-", "±", text)
    text = _SPLIT_NUMBER.sub("?", _THOUSANDS.sub("?", text))
    text = _DECIMAL_COMMA.sub(r"\1.\2", text)
    return re.sub(r"(?i)(\d[pnu][fh]|\d%|Ω)(?=[\dxc])", r"\1 ", text)


def part_values_in_text(text: str, unit: str, is_value_cell: bool) -> list[str]:
    """Return the part values in `unit` that `text` holds, as strings like "4.7 kohm".

    If `is_value_cell`, the text is from the column of values, where a bare number counts too.
    """
    text = _AMOUNT.sub(" ", text)
    numbers = []
    for match in re.finditer(rf"{_START}({_NUMBER}){_VALUES[unit]}{_END}", text):
        is_package = match[1] in _PACKAGES and " " in match[0]
        # Among other words, "2P" counts pins or poles.
        leads = (is_value_cell and match.start() == 0) or _AFTER_KIND.search(text[: match.start()])
        counts_pins = match[0][-1] in "PNU" and not leads
        if not (is_package or counts_pins):
            numbers.append(_apply_si_prefix(match[1], match["prefix"] or "", unit))
    whole = r"(0|[1-9]\d{0,2})" + ("?" if is_value_cell else "")
    code = rf"{_START}{whole}([{_LETTERS_FOR_A_POINT[unit]}])(\d{{1,3}}){_UNIT_AFTER_CODE[unit]}"
    for match in re.finditer(code + _END, text):
        # R47 and R005 are below one ohm. R1 is a reference, and some write R470 for 470 ohms.
        if match[1] or (match.start() == 0 and re.fullmatch(r"0?\d\d", match[3])):
            numbers.append(_apply_si_prefix(f"{match[1] or 0}.{match[3]}", match[2], unit))
    bare = _BARE.match(text) if is_value_cell and not numbers else None
    if bare and not re.match(r" ?(?:[%x×]|[a-z]?[wv]\b|m?ohm|ppm)", text[bare.end() :], re.I):
        fraction = _FRACTION.match(text)
        is_fraction = fraction and int(fraction[1]) < int(fraction[2])
        if not is_fraction and (unit == "ohm" or 0 < float(bare[0]) < _SMALLEST_BARE):
            numbers.append(float(bare[0]))
    return [format_quantity(number, unit, 12) for number in numbers if number or unit == "ohm"]


def _apply_si_prefix(number: str, prefix: str, unit: str) -> float:
    is_mega = unit == "ohm" and (prefix == "M" or prefix.lower() == "meg")
    return float(Decimal(number).scaleb(_POWERS["M" if is_mega else prefix.lower()]))


def tolerances_in(text: str) -> list[Any]:
    """Return the tolerances in `text`: percentages, pairs like +80/-20%, or like ±0.25 pF."""
    amounts = [f"{n} {unit[0].lower()}{unit[1].upper()}" for n, unit in _AMOUNT.findall(text)]
    return [*_percent_or_ppm_tolerances_in(text, "%"), *amounts]


def tempcos_in(text: str) -> list[Any]:
    """Return the temperature coefficients in BOM text, such as "100 ppm".

    One that is written like "-750 ±120 ppm" is returned as a [low, high] pair.
    """
    around = re.search(rf"(?i){_START}([+-]?{_NUMBER}) ?± ?({_NUMBER}) ?ppm", text)
    if around and (around[1][0] in "+-" or not float(around[1])):
        middle, spread = float(around[1]), float(around[2])
        return [[f"{middle - spread:g} ppm", f"{middle + spread:g} ppm"]]
    return _percent_or_ppm_tolerances_in(text, " ppm")


def _percent_or_ppm_tolerances_in(text: str, unit: str) -> list[Any]:
    """Return the deviations in `unit` (% or ppm) in `text`. An asymmetric one is a pair."""
    sign = rf" ?(?i:{unit.strip()})"
    side = rf"([+-]) ?({_NUMBER})"
    pair = re.compile(rf"(?<![^\W_]){side}(?:{sign})? ?(?:[/,~]|to|\.+)? ?{side}{sign}")
    figures: list[Any] = []
    for first_sign, first, second_sign, second in pair.findall(text):
        ends = sorted([float(first_sign + first), float(second_sign + second)])
        figures.append([f"{end:g}{unit}" for end in ends])
    singles = re.findall(rf"{_START}({_NUMBER}){sign}", pair.sub(" ", text))
    return figures + [f"{float(number):g}{unit}" for number in singles]


def tolerance_from_letter_code(text: str, unit: str) -> list[str]:
    """Convert an IEC 60062 tolerance letter to a percentage: "J" gives ["5%"].

    Return an empty list if `text` is no such letter.
    """
    letters = _LETTER_TOLERANCES | (_RESISTOR_TOLERANCES if unit == "ohm" else {})
    return [letters[text]] if text in letters else []


def ratings_in(text: str, unit: str) -> list[str]:
    """Return the ratings in `text` that are in `unit`: W, V or A.

    No part is rated in millions, so the prefix M is read as milli.
    """
    numbers = []
    if unit == "W":
        text = _FIRST_OF_FRACTIONS.sub(r"\1W ", text)
        fractions = [(int(top), int(bottom)) for top, bottom in _FRACTION.findall(text)]
        # With the larger number first, as in 5/2W, the first is the resistance.
        numbers = [top / bottom if top < bottom else bottom for top, bottom in fractions]
        text = _FRACTION.sub(" ", text)
    plain = rf"(?i){_START}({_NUMBER}) ?([mk]?){_RATINGS[unit]}{_END}"
    code = rf"(?i){_START}(\d{{1,2}}){unit}(\d{{1,3}}){_END}"
    for match in re.finditer(plain, text):
        if not _USE.match(text, match.end()):
            numbers.append(_apply_si_prefix(match[1], match[2], unit))
            numbers += _low_end_of_rating_range(text[: match.start()], match, unit)
    for match in re.finditer(code, text) if unit != "A" else ():
        if not _USE.match(text, match.end()):
            numbers.append(float(f"{match[1]}.{match[2]}"))
    plausible = [n for n in numbers if n > 0 and (unit != "W" or n <= _MOST_WATTS)]
    return [format_quantity(number, unit, 12) for number in plausible]


def _low_end_of_rating_range(preceding_text: str, rating: re.Match[str], unit: str) -> list[float]:
    """Return the lower end of a rating range in a BOM: the 16 of "16-25V".

    It comes in a list, which is empty if the rating is no range. `rating` has the number and the
    prefix of the upper end, and `preceding_text` is the text that precedes it.
    """
    through = "[-~/]" if unit == "V" else "[-~]"  # 4.7/5W is a resistance and a power
    start = re.search(rf"(?i)(?<![\w.-])({_NUMBER}) ?(?:{through}|to|or) ?$", preceding_text)
    if start and float(start[1]) < float(rating[1]):
        return [_apply_si_prefix(start[1], rating[2], unit)]
    return []


def dielectrics_in(text: str) -> list[str]:
    """Return the ceramic dielectric codes, such as X7R and C0G, that occur in BOM text."""
    codes = []
    for word in _DIELECTRIC.findall(text):
        with suppress(ValueError):
            codes.append(parse_dielectric_code(word).code)
    return codes
