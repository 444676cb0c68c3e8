"""Copying a netlist with new values, so that the copy can be simulated in the run's folder."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tolerance.formats.encodings import replace_text
from tolerance.formats.paths import stored_name
from tolerance.spice.cards import Word
from tolerance.spice.netlist import Netlist
from tolerance.spice.numbers import spice_number

Edit = tuple[str, int, int, int, str]  # a file, a line, the columns to replace and the new text
_FIRST_RECORD = 3  # the line of a schematic that follows Version and SHEET


class NetlistCopy(NamedTuple):
    """One netlist's files, and the edits to make when they are copied into a run's folder."""

    path: str
    files: Mapping[str, bytes]  # the netlist and what it includes, by path
    places: Mapping[str, tuple[Word, float | None]]  # each parameter's text, and the number there
    edits: tuple[Edit, ...] = ()
    folder: str = ""  # of the copies. Netlists in one folder share the files that both include
    is_schematic: bool = False

    def name_of(self, path: str) -> str:
        """Return the path that the copy of the file `path` gets.

        A schematic is not edited to name the copies, so the files in its folder stay beside it.
        """
        home = posixpath.dirname(self.path)
        name = stored_name(path)
        if self.is_schematic and home and path.startswith(f"{home}/"):
            below = path.removeprefix(f"{home}/")
            if not below.startswith("../"):
                name = posixpath.join(posixpath.dirname(stored_name(self.path)), below)
        return posixpath.join(self.folder, name)


@dataclass(frozen=True)
class NetlistRewriter:
    """Writes new values into the files of some netlists, and changes no other byte."""

    copies: tuple[NetlistCopy, ...]

    def __call__(self, values: Mapping[str, float]) -> dict[str, bytes]:
        originals: dict[tuple[str, str], bytes] = {}
        names: dict[tuple[str, str], str] = {}
        edits: dict[tuple[str, Edit], None] = {}
        for copy in self.copies:
            for path in sorted(copy.files, key=lambda path: path != copy.path):
                originals[copy.folder, path] = copy.files[path]
                names.setdefault((copy.folder, path), copy.name_of(path))
            changed = [
                _number_edit(word, values[name])
                for name, (word, old) in copy.places.items()
                if values[name] != old
            ]
            edits |= dict.fromkeys((copy.folder, edit) for edit in (*copy.edits, *changed))
        return {
            names[folder, path]: replace_text(
                data, [edit[1:] for place, edit in edits if (place, edit[0]) == (folder, path)]
            )
            for (folder, path), data in originals.items()
        }


def has_shell_command(data: bytes) -> bool:
    """Say whether a netlist's file has a line that makes ngspice start another program."""
    text = data.replace(b"\0", b"").replace(b"\r", b"\n")  # UTF-16 then reads as ASCII
    scripts = re.findall(rb"(?ims)^[ \t]*\.control\b(.*?)(?:^[ \t]*\.endc|\Z)", text)
    scripts += re.findall(rb"(?m)^[ \t]*\*#(.*)", text)
    command = rb"(?im)^(?![ \t]*\*)(?:(?:.*;)?[ \t]*(?:pre_)?shell\b|.*`.*`)"
    return any(re.search(command, script) for script in scripts)


def _number_edit(word: Word, value: float) -> Edit:
    return word.file, word.line, word.start, word.end, spice_number(value)


def setting_edits(
    netlist: Netlist, numbers: Mapping[Word, float], temperature: float | None, newline: str
) -> Iterator[Edit]:
    """Yield the text edits that put a test bench's values and temperature into a netlist.

    `numbers` maps each word to replace to its new value. A `temperature` of None leaves the
    netlist's .temp lines alone.
    """
    yield from (_number_edit(word, value) for word, value in numbers.items() if word.end > 0)
    if temperature is not None:
        line = f".temp {temperature:g}{newline}"
        if netlist.is_schematic:
            yield netlist.path, _FIRST_RECORD, 0, 0, f"TEXT 0 -32 Left 2 !{line}"
        else:
            yield netlist.path, netlist.first_line, 0, 0, line
        for head, *_ in netlist.top.all(".temp"):
            yield head.file, head.line, head.start, head.start, "* "


def include_edits(netlist: Netlist, newline: str) -> Iterator[Edit]:
    """Yield the text edits that point .include and .lib lines at the copied files.

    A schematic's paths are not edited, so that LTspice finds the libraries as it did before.
    """
    for word, section in netlist.sections.items():
        if section != word.key:
            yield word.file, word.line, word.start, word.end, section
    if netlist.is_schematic:
        return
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
    """Return the path by which the stored copy of `including` refers to that of `included`."""
    here, there = (f"/{stored_name(path)}" for path in (including, included))
    return posixpath.relpath(there, posixpath.dirname(here))
