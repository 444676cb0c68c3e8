"""The netlist of a schematic as text, for the user to read or to simulate."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from tolerance.files.loading import file_reader_for
from tolerance.files.netlists.libraries import NetlistFiles
from tolerance.files.source import ProblemSource
from tolerance.spice.cards import Notices


def netlist_text(path: str, libraries: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """Return a schematic's netlist and its warnings. Paths are relative to the working folder."""
    source = ProblemSource("", file_reader_for(Path.cwd()), folder=Path.cwd())
    path = Path(path).as_posix()
    with source.at(""):
        files = NetlistFiles(source, path, libraries)
        files.read_drawing(path)
        schematic = files.schematic(Notices(source.warn, source.refuse))
    if schematic is None:
        raise source.error(path, "is no LTspice schematic; give an .asc file")
    return schematic.text, source.basis.warnings
