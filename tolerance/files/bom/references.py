"""Reference designators: lists like "R1, R2" or "R1-R4", and the names that netlists give them."""

from __future__ import annotations

import re

_MOST_IN_RANGE = 2000  # The largest arrays of lamps or keys on one board have about a thousand.
_CYRILLIC_TWINS = str.maketrans("АВСЕНКМРТХ", "ABCEHKMPTX")  # They look like the Latin letters.
_NOTE = re.compile(r"\([^)]*\)")
_THROUGH = re.compile(r"(?<=\d)\s*(?:[-‐‑–—−~…:]|\.{2,3}|\s(?:to|thru|through|bis)\s)\s*(?=\w)")
_SPACED = re.compile(r"\b([A-Z]{1,2}) (?=\d+\b)")  # as in "C 2"
_SEPARATORS = re.compile(r"[\s,;/|&、，]+")
_RANGE = re.compile(r"([A-Z_]*)(\d{1,6})-([A-Z_]*)(\d{1,6})")
_NUMBERED = re.compile(r"([A-Z_]+)\d+")
# Longer numbers are a supplier's, and those of four digits from 0 are the sizes of packages.
_DESIGNATOR = re.compile(r"[A-Z]{1,4}\$?(?!0\d{3}|1206|1210)\d{1,4}(?:[A-Z]|[_.]\w+)?")
# What a netlist puts before a reference: R_R1 in PSpice, R§R1 in LTspice, and a letter where
# the reference does not start with that of its kind of part, as in XU1 and MQ1.
_PREFIX = re.compile(r"[A-Z][_§]|X(?=[A-Z])|[MJZ](?=Q)|D(?=LED)|L(?=FB)")
_UNITS = {"R": "ohm", "C": "F", "L": "H"}
PASSIVE_UNITS = tuple(_UNITS.values())
_NOT_PASSIVE = re.compile(r"RE[FGL]|RLY|C(?:N|ON+|R)\d|L(?:ED|CD|D|S)\d*$")


def designators_in_cell(cell: str) -> list[str]:
    """Return the reference designators in a BOM cell, in upper case.

    A range is written out, so that "R1-R3" gives R1, R2 and R3.
    """
    text = _NOTE.sub(" ", cell).translate(_CYRILLIC_TWINS)
    text = _THROUGH.sub("-", _SPACED.sub(r"\1", text)).upper()
    references: list[str] = []
    prefix = ""  # A bare number, as in "R1, 2, 5", has the letters of the reference before it.
    for word in _SEPARATORS.split(text):
        word = word.strip(".*'\"")
        ends = _RANGE.fullmatch(word)
        numbered = _NUMBERED.match(word)
        prefix = numbered[1] if numbered else prefix
        if ends and prefix and ends[3] in ("", prefix):
            numbers = range(int(ends[2]), int(ends[4]) + 1)
            if 1 < len(numbers) <= _MOST_IN_RANGE:
                references += [f"{prefix}{number:0{len(ends[2])}}" for number in numbers]
                continue
        if word.isdigit() and prefix:
            references.append(prefix + word)
        elif word[:1].isalpha() and word != "AND":
            references.append(word)
    return references


def is_designator(reference: str) -> bool:
    """Say whether a reference has the usual form of some letters and a number."""
    return bool(_DESIGNATOR.fullmatch(reference))


def candidate_bom_designators(name: str) -> list[str]:
    """Return the references that a part of a netlist may have in a BOM, the likeliest first."""
    reference = name.upper()
    prefix = _PREFIX.match(reference)
    spellings = [reference, reference[prefix.end() :]] if prefix else [reference]
    if reference.startswith("X"):  # XU1A and XU1B are two amplifiers in the package U1
        spellings.append(re.sub(r"(?<=\d)[A-H]$", "", spellings[-1]))
    return spellings


def unit_implied_by_designator(reference: str) -> str:
    """Return "ohm", "F" or "H" for a designator like R1, C1 or L1, and "" for any other."""
    return "" if _NOT_PASSIVE.match(reference) else _UNITS.get(reference[:1], "")
