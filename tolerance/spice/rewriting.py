"""Copying a netlist with new values, so that the copy can be simulated in the run's folder."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tolerance.formats.encodings import replace_text
from tolerance.formats.paths import stored_name
from tolerance.spice.cards import Word
from tolerance.spice.netlist import Netlist
from tolerance.spice.numbers import spice_number

Edit = tuple[str, int, int, int, str]  # a file, a line, the columns to replace and the new text


@dataclass(frozen=True)
class NetlistRewriter:
    """Writes new values and the `edits` into a netlist's files, and changes no other byte."""

    path: str
    files: Mapping[str, bytes]  # the netlist and what it includes, by path
    places: Mapping[str, tuple[Word, float | None]]  # each parameter's text, and the number there
    edits: tuple[Edit, ...] = ()

    def __call__(self, values: Mapping[str, float]) -> dict[str, bytes]:
        edits = list(self.edits)
        for name, (word, old) in self.places.items():
            if values[name] != old:
                edits.append(
                    (word.file, word.line, word.start, word.end, spice_number(values[name]))
                )
        return {
            stored_name(path): replace_text(
                self.files[path], [e[1:] for e in edits if e[0] == path]
            )
            for path in sorted(self.files, key=lambda path: path != self.path)
        }


def include_edits(netlist: Netlist, newline: str) -> Iterator[Edit]:
    """Yield the edits that make the copies of a netlist's files include one another."""
    for word, path in netlist.links.items():
        name = _relative_path(word.file, path)
        if name != posixpath.normpath(word.text.strip("\"'")) and word.end > 0:
            quoted = " " in name or word.text[0] in "\"'"
            yield word.file, word.line, word.start, word.end, f'"{name}"' if quoted else name
    lines = [
        f'.include "{_relative_path(netlist.path, path)}"{newline}' for path in netlist.borrowed
    ]
    if lines:
        yield netlist.path, netlist.first_line, 0, 0, "".join(lines)
    for file, line in dict.fromkeys((word.file, word.line) for word in netlist.left_out):
        yield file, line, 0, 0, "* "


def _relative_path(including: str, included: str) -> str:
    """Return the path from the copy of one file to the copy of another."""
    here, there = (f"/{stored_name(path)}" for path in (including, included))
    return posixpath.relpath(there, posixpath.dirname(here))
