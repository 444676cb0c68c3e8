"""Finding the sections and the definitions of a library without reading its cards.

A process kit has millions of lines, of which a circuit uses a few thousand.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

_SECTION = re.compile(r"(?im)^[ \t]*\.(?:lib[ \t]+([^\s$;]+)[ \t]*(?:[$;].*)?$|endl\b)")
_DIRECTIVE = re.compile(r"(?im)^[ \t]*\.(subckt|macro|ends|eom|model|if|endif)\b[ \t]*([^\s(]*)")
_NEXT_CARD = re.compile(r"(?m)^[ \t]*[^\s+*)#$;]")
_BIN = re.compile(r"\.\d+$")


class LibraryExcerpt(NamedTuple):
    """Some consecutive lines of a library file, with the line number at which they start."""

    text: str
    first_line: int
    defines: str = ""  # the subcircuit or the model that it is, in lower case and without a bin


def find_lib_section_text(text: str, name: str) -> list[LibraryExcerpt]:
    """Return the lines between `.lib name` and `.endl`, or nothing if there is no such section."""
    passages = []
    start = None
    for mark in _SECTION.finditer(text):
        if start is None and (mark[1] or "").lower() == name:
            start = mark.end()
        elif start is not None and not mark[1]:
            passages.append(
                LibraryExcerpt(text[start : mark.start()], text.count("\n", 0, start) + 1)
            )
            start = None
    if start is not None:
        passages.append(LibraryExcerpt(text[start:], text.count("\n", 0, start) + 1))
    return passages


def split_into_models_and_subcircuits(excerpt: LibraryExcerpt) -> Iterator[LibraryExcerpt]:
    """Split library text into one passage for each top-level .subckt or .model, and the rest."""
    text, line, _ = excerpt
    done = 0
    for start, end, name in _model_and_subckt_text_spans(text):
        for first, last, defines in ((done, start, ""), (start, end, name)):
            yield LibraryExcerpt(text[first:last], line, defines)
            line += text.count("\n", first, last)
        done = end
    yield LibraryExcerpt(text[done:], line)


def _model_and_subckt_text_spans(text: str) -> Iterator[tuple[int, int, str]]:
    """Yield (start, end, name) for each top-level .subckt or .model that is not inside an .if."""
    depth = 0
    start = 0
    name = ""
    for mark in _DIRECTIVE.finditer(text):
        keyword = mark[1].lower()
        if keyword in ("subckt", "macro", "if"):
            if not depth:
                start = mark.start()
                name = "" if keyword == "if" else mark[2].lower()
            depth += 1
        elif keyword != "model":
            depth -= 1
            if depth < 0:
                return  # Reading the cards will say what is wrong.
            if not depth and name:
                yield start, _end_of_card(text, mark.end()), name
        elif not depth and mark[2]:
            yield mark.start(), _end_of_card(text, mark.end()), _BIN.sub("", mark[2].lower())


def _end_of_card(text: str, position: int) -> int:
    following = _NEXT_CARD.search(text, position)
    return following.start() if following else len(text)
