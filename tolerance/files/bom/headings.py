"""What the columns of a BOM hold, as their headings say."""

from __future__ import annotations

import re
import unicodedata
from enum import Enum, auto


class BomColumnKind(Enum):
    """The kinds of data that a column of a bill of materials can hold, such as tolerances."""

    REFERENCES = auto()
    NAME = auto()  # a word like "Part", which may head references, values or descriptions
    VALUE = auto()
    COMMENT = auto()  # Altium's word for the value, and other people's for a note
    DESCRIPTION = auto()
    TOLERANCE = auto()
    TEMPCO = auto()
    POWER = auto()
    VOLTAGE = auto()
    CURRENT = auto()
    DIELECTRIC = auto()
    PART_NUMBER = auto()
    ORDER_NUMBER = auto()  # a supplier's
    NOT_FITTED = auto()
    FITTED = auto()
    QUANTITY = auto()
    NOTE = auto()
    OTHER = auto()


_OF_PART = "(?:part|component|comp|cmp|circuit|schematic|pcb|board)?"
_NUMBER = "(?:numbers?|num|no|nr|code|id)"
_OF_KIND = "(?:part|component|value|res|cap|(?:resist|capacit|induct)(?:or|ance))?"
_RATED = f"{_OF_KIND}(?:rated|max|maximum|working)?"
_RATING = "(?:rating|rated|max)?"
_MAKER = "(?:manufacturers?|manufacture|manuf|manf|mfr|mfg|mfgr|mf|man)"
_SELLER = "(?:supplier|vendor|distributor|digikey|dk|mouser|farnell|lcsc|jlcpcb|jlc|order|tme|rs)"
# Each pattern is for a whole heading in lower case, without accents, spaces and punctuation.
_HEADINGS = {
    BomColumnKind.REFERENCES: (
        rf"{_OF_PART}(?:ref(?:erence)?s?(?:des(?:ignators?|ignations?)?|{_NUMBER})?"
        r"|designators?|desig|identifiers?)|(?:top|bottom)designators?|referenz(?:en)?|bezeichner"
        r"|referencias?|designador(?:es)?|reperes?|riferiment[oi]|(?:元件)?[位标]号|(?:поз)?обозначение|метка"
    ),
    BomColumnKind.NAME: (
        r"parts?|components?|(?:part|component|cmp)?names?|items?|ids?|labels?|symbols?"
        r"|locations?|positions?|pos|designations?|device|bauteile?|bezeichnung|名称|наименование"
    ),
    BomColumnKind.VALUE: (
        rf"{_OF_PART}val(?:ues?)?|nominal(?:value)?|resistance|capacitance|inductance"
        r"|wert|valeur|valor|valore|waarde|值|参数|номинал|значение"
    ),
    BomColumnKind.COMMENT: r"comments?",
    BomColumnKind.DESCRIPTION: (
        rf"(?:{_OF_PART}|item|detailed)desc(?:r|riptions?)?|spec(?:ification)?s?"
        r"|ratings?|characteristics|parameters|details|beschreibung|descripcion|descrizione|描述|规格"
    ),
    BomColumnKind.TOLERANCE: (
        rf"{_OF_KIND}tol(?:erances?|eranz|erancia)?|tolleranza|precision|精度|допуск"
    ),
    BomColumnKind.TEMPCO: r"tempco|tcr?|tk|temp(?:erature)?co(?:ef+|efficient)|ppm",
    BomColumnKind.POWER: rf"{_RATED}(?:power|pwr|wattage|watts?|leistung)(?:dissipation)?{_RATING}"
    r"|pmax|功率",
    BomColumnKind.VOLTAGE: (
        rf"{_RATED}(?:voltage|volts?|spannung){_RATING}(?:dc)?|v(?:max|rating|dc)|耐压"
    ),
    BomColumnKind.CURRENT: rf"{_RATED}(?:current|strom){_RATING}|imax",
    BomColumnKind.DIELECTRIC: r"diel(?:ectric|ektrikum)?(?:type|material)?|material"
    r"|temp(?:erature)?characteristics?",
    BomColumnKind.PART_NUMBER: rf"mpn|mfn|mfpn?|pn|{_MAKER}(?:part|pn|p|{_NUMBER})?{_NUMBER}?"
    rf"|part{_NUMBER}|herstellernummer|teilenummer|型号",
    BomColumnKind.ORDER_NUMBER: rf"spn|sku|{_SELLER}(?:part|pn|order)?{_NUMBER}?"
    r"|lib(?:rary)?ref(?:erence)?|designitemid|bestellnummer",
    BomColumnKind.NOT_FITTED: (
        r"(?:kicad)?dn[pfimsl]|(?:donot|dont|not?)(?:fit(?:ted)?|pop(?:ulated?)?"
        r"|placed?|stuff(?:ed)?|install(?:ed)?|mount(?:ed)?|load(?:ed)?)|excludefromboard"
    ),
    BomColumnKind.FITTED: r"fit(?:ted)?|populated?|placed?|stuff(?:ed)?|install(?:ed)?|mount(?:ed)?"
    r"|assembly|assembled?|load(?:ed)?|bestuck(?:t|ung)",
    BomColumnKind.QUANTITY: r"(?:qty|qnty|quantity|count|anzahl|menge)(?:per(?:pcb|board))?|数量",
    BomColumnKind.NOTE: r"notes?|remarks?|config|variant|status|options?|bemerkung|备注",
}
# A heading that only holds one of these words is trusted less.
_LOOSE_HEADINGS = {
    BomColumnKind.ORDER_NUMBER: rf".*(?:mpn|part{_NUMBER}).*",
    BomColumnKind.NAME: r"ref.*|.*designator.*",
    BomColumnKind.DESCRIPTION: r"descri.*",
}
_PATTERNS = [
    (column, re.compile(pattern))
    for column, pattern in (*_HEADINGS.items(), *_LOOSE_HEADINGS.items())
]
_ONLY_A_FIRM = re.compile(f"{_MAKER}|supplier|vendor|distributor")
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
_LONGEST = 60  # letters of a heading, without its brackets; a longer cell is a title or a note


def column_kind_of_heading(heading: str) -> BomColumnKind:
    """Return the kind of data, such as a value or a tolerance, that a BOM's heading names."""
    text = _BRACKETS.sub("", heading[: 3 * _LONGEST]).lower()
    if len(text) > _LONGEST:
        return BomColumnKind.OTHER
    # A number sign stands for the word, and a digit at the end counts the suppliers.
    text = re.sub(r"(?<=[a-z])[\s.]*#", "number", text)
    word = "".join(filter(str.isalpha, unicodedata.normalize("NFKD", text)))
    if _ONLY_A_FIRM.fullmatch(word):
        return BomColumnKind.OTHER
    return next(
        (column for column, pattern in _PATTERNS if pattern.fullmatch(word)), BomColumnKind.OTHER
    )


def unit_in_bom_heading(heading: str) -> str:
    """Return the unit that a heading like "Power (mW)" or "Tol %" gives its bare numbers."""
    bracket = _BRACKETS.search(heading)
    if "%" in heading:
        return "%"
    return bracket[1].strip() if bracket else ""
