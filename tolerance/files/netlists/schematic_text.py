"""The netlist of a schematic as text, for the user to read or to simulate."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from tolerance.files.loading import file_reader_for
from tolerance.files.netlists.libraries import NetlistFileFinder
from tolerance.files.source import ProblemReadingContext
from tolerance.spice.cards import NetlistWarningReporter


def netlist_text_of_schematic(path: str, libraries: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """Return a schematic's netlist and its warnings. Paths are relative to the working folder."""
    source = ProblemReadingContext("", file_reader_for(Path.cwd()), folder=Path.cwd())
    path = Path(path).as_posix()
    with source.raising_input_errors_for_key(""):
        files = NetlistFileFinder(source, path, libraries)
        files.read_schematic_or_symbol(path)
        schematic = files.netlist_if_schematic(
            NetlistWarningReporter(source.warn, source.raise_or_warn_if_stored_run)
        )
    if schematic is None:
        raise source.error(path, "is no LTspice schematic; give an .asc file")
    return schematic.text, source.assumptions_and_warnings.warnings
