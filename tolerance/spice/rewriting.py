"""Copying a netlist with new values, so that the copy can be simulated in the run's folder."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tolerance.formats.encodings import replace_spans_keeping_encoding
from tolerance.formats.paths import input_copy_path_in_run_folder
from tolerance.spice.cards import NetlistWord
from tolerance.spice.netlist import Netlist
from tolerance.spice.numbers import format_spice_number

Edit = tuple[str, int, int, int, str]  # a file, a line, the columns to replace and the new text
_FIRST_RECORD = 3  # the line of a schematic that follows Version and SHEET


class NetlistCopy(NamedTuple):
    """One netlist's files, and the edits to make when they are copied into a run's folder."""

    path: str
    files: Mapping[str, bytes]  # the netlist and what it includes, by path
    # Each parameter's text, and the number there.
    places: Mapping[str, tuple[NetlistWord, float | None]]
    edits: tuple[Edit, ...] = ()
    folder: str = ""  # of the copies. Netlists in one folder share the files that both include
    is_schematic: bool = False

    def path_of_copy(self, path: str) -> str:
        """Return the path at which the file `path` is saved among a run's results.

        A schematic's references to other files are not edited, so the files in its folder are saved
        beside it.
        """
        home = posixpath.dirname(self.path)
        name = input_copy_path_in_run_folder(path)
        if self.is_schematic and home and path.startswith(f"{home}/"):
            below = path.removeprefix(f"{home}/")
            if not below.startswith("../"):
                name = posixpath.join(
                    posixpath.dirname(input_copy_path_in_run_folder(self.path)), below
                )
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
                names.setdefault((copy.folder, path), copy.path_of_copy(path))
            changed = [
                _edit_replacing_number(word, values[name])
                for name, (word, old) in copy.places.items()
                if values[name] != old
            ]
            edits |= dict.fromkeys((copy.folder, edit) for edit in (*copy.edits, *changed))
        return {
            names[folder, path]: replace_spans_keeping_encoding(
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


def _edit_replacing_number(word: NetlistWord, value: float) -> Edit:
    return word.file, word.line, word.start, word.end, format_spice_number(value)


def edits_for_bench_overrides(
    netlist: Netlist,
    new_number_by_word: Mapping[NetlistWord, float],
    temperature: float | None,
    newline: str,
) -> Iterator[Edit]:
    """Yield the text edits that put a test bench's values and temperature into a netlist.

    `new_number_by_word` maps each word to replace to its new value. A `temperature` of None leaves
    the netlist's .temp lines alone.
    """
    yield from (
        _edit_replacing_number(word, value)
        for word, value in new_number_by_word.items()
        if word.end > 0
    )
    if temperature is not None:
        line = f".temp {temperature:g}{newline}"
        if netlist.is_schematic:
            yield netlist.path, _FIRST_RECORD, 0, 0, f"TEXT 0 -32 Left 2 !{line}"
        else:
            yield netlist.path, netlist.first_line, 0, 0, line
        for head, *_ in netlist.top.cards_of_directive(".temp"):
            yield head.file, head.line, head.start, head.start, "* "


def edits_for_include_paths(netlist: Netlist, newline: str) -> Iterator[Edit]:
    """Yield the text edits that point .include and .lib lines at the copied files.

    A schematic's paths are not edited, so that LTspice finds the libraries as it did before.
    """
    for word, section in netlist.sections.items():
        if section != word.lowercase:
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


def _relative_path(including_file: str, included_file: str) -> str:
    """Return the relative path from the saved copy of a file to that of a file it includes."""
    here, there = (
        f"/{input_copy_path_in_run_folder(path)}" for path in (including_file, included_file)
    )
    return posixpath.relpath(there, posixpath.dirname(here))
