"""Reading a netlist's statements (cards), following its .include and .lib lines."""

from __future__ import annotations

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple, Protocol

from tolerance.spice.cards import (
    LONGEST_LINE,
    Card,
    NetlistError,
    NetlistWarningReporter,
    NetlistWord,
    join_words,
    split_into_cards,
    split_into_words,
)
from tolerance.spice.library_index import (
    LibraryExcerpt,
    find_lib_section_text,
    split_into_models_and_subcircuits,
)
from tolerance.spice.schematics.lines import SchematicNetlist

_DEEPEST = 10
_MOST_FILES = 1000  # One corner of a process kit includes some hundreds.
_MOST_LINES = 200_000  # that are read into cards, which takes some seconds
_MOST_SCANNED = (
    20_000_000  # in the libraries' sections, of which only the definitions in use are read
)
_READ_WHOLE = 5000  # lines of libraries that are read in an instant, whether they are used or not
_CHECKED_AFTER_END = 200  # cards, each of which is compared with the whole circuit

_WHERE_TO_PUT = "Copy it beside the netlist, or add its folder to libraries in [circuit]"
_SECTION_END = re.compile(r"(?im)^[ \t]*\.endl")
_VALUE = re.compile(r"[-+]?\.?\d|[{'=]|(?:ac|dc|sine?|pulse|pwl)\b")
_CHANGING = (".opt", ".step", ".temp", ".global", ".param", ".inc", ".func")
# An included file of this kind is likely to hold parts, so the circuit is not whole without it.
_CIRCUIT_SUFFIXES = ("", ".cir", ".net", ".inc", ".sp", ".spice", ".ckt")
# PSpice's index of all its libraries, which is too large to be read for one model.
_INDEX = re.compile(r"nomd?\.lib")
# What a simulator adds to a netlist by itself, and holds no parts.
_ROUTINE = re.compile(
    rf"{_INDEX.pattern}|standard\.\w+|opamp\.sub|universalopamp\w*\.(?:sub|lib)|.*\.als"
)

_OpenFiles = tuple[tuple[str, str | None], ...]  # each open file, with the section that is wanted


class _UnparsedDefinition(NamedTuple):
    """A subcircuit or model in a long library, which is parsed only if the circuit uses it."""

    path: str
    passage: LibraryExcerpt
    section: str | None
    within: _OpenFiles


_Entry = Card | _UnparsedDefinition


class NetlistFileAccess(Protocol):
    """The interface through which a netlist's files and libraries are found and read."""

    def read(self, path: str) -> str:
        """Return a file's text, or raise OSError or ValueError."""

    def netlist_if_schematic(
        self, warning_reporter: NetlistWarningReporter
    ) -> SchematicNetlist | None:
        """Convert the circuit's file to a netlist if it is an LTspice schematic, or return None."""

    def find_misplaced_include(self, name: str, including_file: str) -> str | None:
        """Search for an included file that is not at its stated path. Return its path, if any."""

    def find_library_defining(self, name: str) -> str | None:
        """Return the path of a library that has a subcircuit or a model of this name."""


class IncludeResolver:
    """Reads a netlist and the files that it includes, and records where each was found.

    `sections` maps a library section that the netlist names, such as a process corner, to the
    section to read instead. The key "" matches any section.
    """

    def __init__(
        self, files: NetlistFileAccess, notices: NetlistWarningReporter, sections: Mapping[str, str]
    ) -> None:
        self._files = files
        self._chosen = sections
        self._is_schematic = False
        self._scanned = 0
        self._passed_over: dict[str, list[_UnparsedDefinition]] = defaultdict(list)
        # The section that is read for each one that the netlist names.
        self.sections: dict[NetlistWord, str] = {}
        self._notices = notices
        self._lines = self._count = 0
        # The path of each included file, by the text naming it.
        self.links: dict[NetlistWord, str] = {}
        self.unread: dict[str, str] = {}  # why each library that is missing could not be read

    def read_main_netlist_cards(self, path: str) -> list[Card]:
        """Return the statements of the main netlist and its includes, without the title line."""
        lines = self._files.read(path).split("\n")
        title = _pop_title_line(path, lines)
        cards = self._cards_with_needed_definitions(
            self._parse_text_expanding_includes(path, LibraryExcerpt("\n".join(lines), 1), None, ())
        )
        if title and _looks_like_part_of_circuit(title, cards):
            self._notices.warn(
                title[0],
                f"the first line is a title, so {join_words(title).text[:60]!r} is not part of the "
                "circuit. If it should be, put a title line above it.",
            )
        return cards

    def schematic_cards(self, path: str, schematic: SchematicNetlist) -> list[Card]:
        """Return the statements of a schematic's netlist, and of the files that it includes.

        Each word carries its line and column in the schematic's file.
        """
        self._is_schematic = True
        passage = LibraryExcerpt(schematic.text, 1)
        return self._cards_with_needed_definitions(
            self._parse_text_expanding_includes(
                path, passage, None, (), schematic.with_schematic_positions
            )
        )

    def read_library_cards(self, path: str, name: str) -> list[Card]:
        """Return the statements of a library file, including the subcircuit or model `name`."""
        entries = self._read_included_file_or_section(
            path, self._files.read(path), None, (("", None),)
        )
        return self._cards_with_needed_definitions(entries, name)

    def parse_deferred_definition(self, name: str) -> list[Card]:
        """Parse the library subcircuit or model `name`, whose parsing was put off until needed.

        Return its statements, or an empty list if no such definition is waiting.
        """
        return self._cards_with_needed_definitions([], name)

    def read_data_file(self, name: NetlistWord) -> Card:
        """Return the words of a PWL source's data file, without its comments."""
        written = name.text.strip("\"'").replace("\\", "/")
        try:
            path, text = self._find_and_read_included_file(written, name.file)
        except (OSError, ValueError) as error:
            reason = str(getattr(error, "strerror", None) or error).rstrip(".")
            raise name.error(f"cannot read {written!r}: {reason}. {_WHERE_TO_PUT}.") from None
        self.links[name] = path
        lines = text.split("\n")
        if len(lines) > _MOST_LINES:
            raise NetlistError(f"{path}: the file passes the limit of {_MOST_LINES} lines")
        return [
            word
            for number, line in enumerate(lines, 1)
            if not line.lstrip().startswith(("*", "#"))
            for word in split_into_words(path, number, line, 0)
        ]

    def _cards_with_needed_definitions(
        self, cards_or_definitions: list[_Entry], *names: str
    ) -> list[Card]:
        """Return the given statements, together with the library definitions that they need.

        The subcircuits and models in `names` are parsed too. All others stay unparsed until they
        are asked for.
        """
        read: dict[_UnparsedDefinition, list[_Entry]] = {}
        waiting = (
            [*names, *_possible_model_or_subckt_names(cards_or_definitions)]
            if self._passed_over
            else []
        )
        while waiting:
            for unread in self._passed_over.pop(waiting.pop(), ()):
                read[unread] = self._parse_text_expanding_includes(*unread)
                waiting += _possible_model_or_subckt_names(read[unread])

        def cards_in(some: list[_Entry]) -> Iterator[Card]:
            for entry in some:
                yield from [entry] if isinstance(entry, list) else cards_in(read.pop(entry, []))

        cards = list(cards_in(cards_or_definitions))
        return cards + list(cards_in(list(read)))  # These lie in files that were included earlier.

    def _read_included_file_or_section(
        self, path: str, text: str, section: str | None, enclosing_files: _OpenFiles
    ) -> list[_Entry]:
        """Return the statements of an included file, or of one `section` of it.

        In a long library, each subcircuit and model is returned as an unparsed placeholder.
        """
        passages = (
            [LibraryExcerpt(text, 1)] if section is None else find_lib_section_text(text, section)
        )
        if not passages:
            raise NetlistError(f"{path}: has no section {section!r}; check the .lib line")
        self._scanned += sum(passage.text.count("\n") for passage in passages)
        if self._scanned > _MOST_SCANNED:
            raise NetlistError(f"{path}: the libraries pass the limit of {_MOST_SCANNED} lines")
        has_sections = section is None and _SECTION_END.search(text)
        if self._scanned > _READ_WHOLE and not has_sections:
            passages = [
                piece
                for passage in passages
                for piece in split_into_models_and_subcircuits(passage)
            ]
        entries: list[_Entry] = []
        for passage in passages:
            if passage.defines:
                unread = _UnparsedDefinition(path, passage, section, enclosing_files)
                self._passed_over[passage.defines].append(unread)
                entries.append(unread)
            else:
                entries += self._parse_text_expanding_includes(
                    path, passage, section, enclosing_files
                )
        return entries

    def _parse_text_expanding_includes(
        self,
        path: str,
        excerpt: LibraryExcerpt,
        section: str | None,
        enclosing_files: _OpenFiles,
        with_source_positions: Callable[[Card], Card] = lambda card: card,
    ) -> list[_Entry]:
        """Parse a stretch of a file into statements, replacing each include by its contents."""
        lines = excerpt.text.split("\n")
        self._lines += len(lines)
        if self._lines > _MOST_LINES:
            raise NetlistError(f"{path}: the netlist passes the limit of {_MOST_LINES} lines")
        sectioned = section is not None or bool(_SECTION_END.search(excerpt.text))
        kept: list[_Entry] = []
        cards = map(
            with_source_positions, split_into_cards(path, lines, self._notices, excerpt.first_line)
        )
        for card in cards:
            head = card[0].lowercase
            if head == ".end" and not enclosing_files:
                self._warn_of_parts_after_end_line(cards, _only_parsed_cards(kept))
                break
            if head in (".include", ".inc", ".lib"):
                kept += self._cards_of_include(card, (*enclosing_files, (path, section)), sectioned)
            elif head != ".endl":
                kept.append(card)
        return kept

    def _warn_of_parts_after_end_line(
        self, cards_after_end: Iterator[Card], circuit: list[Card]
    ) -> None:
        """Warn if a line after .end looks like a part of the circuit."""
        with suppress(NetlistError):  # any text may follow the end
            for card in islice(cards_after_end, _CHECKED_AFTER_END):
                if _looks_like_part_of_circuit(card, circuit):
                    self._notices.warn(
                        card[0],
                        f"{card[0].text[:40]} comes after .end and is not read, though ngspice "
                        "reads it. Move it up, or remove it.",
                    )
                    return

    def _cards_of_include(
        self, card: Card, enclosing_files: _OpenFiles, file_has_sections: bool
    ) -> list[_Entry]:
        """Return the statements that one .include or .lib line brings in."""
        head = card[0]
        names = [word.text.strip("\"'") for word in card[1:]]
        if not names and head.lowercase == ".lib":
            return []  # PSpice reads this as its index
        if not names:
            raise head.error(f"{head.text} needs a file's name")
        sectioned = head.lowercase == ".lib" and len(names) == 2 and "." not in names[1]
        name, section = (names[0], names[1].lower()) if sectioned else (" ".join(names), None)
        if section and len(enclosing_files) == 1:  # The line stands in the netlist itself.
            self.sections[card[2]] = section = self._chosen.get(
                section, self._chosen.get("", section)
            )
        name = name.replace("\\", "/")
        self._count += 1
        if len(enclosing_files) > _DEEPEST or self._count > _MOST_FILES:
            raise head.error(f"includes are limited to {_MOST_FILES} files, {_DEEPEST} deep")
        try:
            path, text = self._find_and_read_included_file(name, head.file)
        except (OSError, ValueError) as error:
            if (
                file_has_sections
                and head.lowercase == ".lib"
                and len(names) == 1
                and "." not in name
            ):
                raise head.error(
                    f"{name} starts a section; choose one, as in .lib {head.file} {name}"
                ) from None
            self._refuse_or_warn_of_missing_file(
                head, name, str(getattr(error, "strerror", None) or error)
            )
            return []
        if (path, section) in enclosing_files:
            raise head.error(f"{name} includes itself, directly or through others; remove one")
        self.links[card[1] if sectioned else join_words(card[1:])] = path
        cards = self._read_included_file_or_section(path, text, section, enclosing_files)
        is_library = head.lowercase == ".lib" and not sectioned
        parts = _top_level_parts(_only_parsed_cards(cards)) if is_library else []
        if self._is_schematic:  # LTspice takes only the definitions from a .lib file.
            skipped = set(map(id, parts))
            return [card for card in cards if id(card) not in skipped]
        for part, *_ in parts[:1]:
            self._notices.warn(
                part,
                f"{part.text[:40]} is read as a part, but LTspice and PSpice skip those of a .lib "
                "file. Use .include, or remove it.",
            )
        return cards

    def _find_and_read_included_file(self, name: str, including_file: str) -> tuple[str, str]:
        """Find and read the file `name`, which `including_file` includes.

        Return its path and its text.
        """
        folder = "" if re.match(r"[A-Za-z]:/", name) else posixpath.dirname(including_file)
        path = posixpath.normpath(posixpath.join(folder, name))
        try:
            return path, self._files.read(path)
        except OSError:
            is_index = _INDEX.fullmatch(posixpath.basename(name).lower())
            other = None if is_index else self._files.find_misplaced_include(name, including_file)
            if not other:
                raise
        return other, self._files.read(other)

    def _refuse_or_warn_of_missing_file(
        self, first_word: NetlistWord, name: str, reason: str
    ) -> None:
        """Refuse a missing file that may hold parts. For a missing library, only warn."""
        file = posixpath.basename(name).lower()
        message = f"cannot read {name!r}: {reason.rstrip('.')}. {_WHERE_TO_PUT}"
        if first_word.lowercase != ".lib" and posixpath.splitext(file)[1] in _CIRCUIT_SUFFIXES:
            raise first_word.error(f"{message}.")
        if not file.endswith(".als"):
            self.unread[name] = reason
        if not _ROUTINE.fullmatch(file):
            self._notices.warn(first_word, f"{message}. The circuit is read without it.")


def _only_parsed_cards(cards_or_definitions: list[_Entry]) -> list[Card]:
    return [entry for entry in cards_or_definitions if isinstance(entry, list)]


def _possible_model_or_subckt_names(cards_or_definitions: list[_Entry]) -> set[str]:
    """Return the words of these statements that could be the name of a subcircuit or a model."""
    words = {
        word.lowercase for card in _only_parsed_cards(cards_or_definitions) for word in card[1:]
    }
    return {name for word in words for name in re.split(r"[():]", word)}


def _top_level_parts(cards: list[Card]) -> list[Card]:
    """Return the parts that lie in no subcircuit."""
    depth = 0
    parts = []
    for card in cards:
        keyword = card[0].lowercase
        depth += (keyword in (".subckt", ".macro")) - (keyword in (".ends", ".eom"))
        if not depth and not keyword.startswith("."):
            parts.append(card)
    return parts


def _pop_title_line(path: str, lines: list[str]) -> Card:
    """Blank the netlist's title in `lines`, and return the title's words.

    A first line that is a directive like .param is not a title. It is kept, and [] is returned.
    """
    title = lines[0][:LONGEST_LINE]
    if title.lstrip().lower().startswith((".param", ".inc", ".lib", ".subckt", ".func")):
        return []
    lines[0] = ""
    return split_into_words(path, 1, title, 0)


def _looks_like_part_of_circuit(card: Card, circuit_cards: list[Card]) -> bool:
    """Say whether a title, or a line after .end, looks as if it belonged to the circuit.

    It does if it is a directive that changes the circuit, or a part that shares nodes with the
    statements in `circuit_cards`.
    """
    head = card[0].lowercase
    keys = [word.lowercase for word in card[1:]]
    if head == ".control":
        return "".join(keys[:1]).startswith("alter")
    if not head[0].isalpha() or len(keys) < 2:
        return head.startswith(_CHANGING)
    known = {"0", "gnd", *(word.lowercase for other in circuit_cards for word in other[:5])}
    # Prose can name one node by chance, so a name without a digit needs two.
    joins = sum(key in known for key in keys[:2]) >= (1 if re.search(r"\d", head) else 2)
    return joins and (keys[-1] in known or any(map(_VALUE.match, keys[2:])))
