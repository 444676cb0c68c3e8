"""A parsed netlist, which can load further definitions from libraries on demand."""

from __future__ import annotations

from collections.abc import Mapping

from tolerance.spice.blocks import parse_definitions
from tolerance.spice.cards import Card, NetlistWarningReporter, NetlistWord
from tolerance.spice.includes import IncludeResolver, NetlistFileAccess


class Netlist:
    """A parsed netlist. `top` is its main circuit, which holds all other definitions."""

    def __init__(
        self,
        path: str,
        files: NetlistFileAccess,
        notices: NetlistWarningReporter,
        sections: Mapping[str, str] | None = None,
    ) -> None:
        self.path = path
        self.notices = notices
        self._files = files
        self._includer = IncludeResolver(files, notices, sections or {})
        self.sections = self._includer.sections
        self.links = self._includer.links
        self.unread = self._includer.unread
        self.read_data_file = self._includer.read_data_file
        self.schematic = files.netlist_if_schematic(notices)
        self.is_schematic = self.schematic is not None
        if self.schematic:
            cards = self._includer.schematic_cards(path, self.schematic)
        else:
            cards = self._includer.read_main_netlist_cards(path)
        self.top = parse_definitions(cards, notices)
        titled = all((card[0].file, card[0].line) != (path, 1) for card in cards)
        self.first_line = 2 if titled else 1
        self.borrowed: list[str] = []  # the libraries that no line of the netlist includes
        # The words of those libraries' commands and outermost parts.
        self.left_out: list[NetlistWord] = []
        self.borrowed_models: list[Card] = []

    def load_library_defining(self, name: str) -> bool:
        """Load the library that defines the subcircuit or model `name`.

        Return whether anything new was loaded. The library's subcircuits, .params and functions are
        added to `top`, and its models to `borrowed_models`.
        """
        cards = self._includer.parse_deferred_definition(name)
        if not cards:
            path = self._files.find_library_defining(name)
            if path is None or path in (*self.borrowed, *self.links.values(), self.path):
                return False
            self.borrowed.append(path)
            cards = self._includer.read_library_cards(path, name)
        top = self.top
        library = parse_definitions(cards, self.notices)
        for key, block in library.inner.items():
            block.outer = top
            first = top.inner.setdefault(key, block)
            if first is not block and block.parts:
                first.rivals.append((block.parts[0][0], block))
        ours = top.params | {f"{key}(": function.body for key, function in top.functions.items()}
        theirs = library.params | {f"{k}(": f.body for k, f in library.functions.items()}
        for key in sorted(ours.keys() & theirs.keys()):
            if ours[key].lowercase != theirs[key].lowercase:
                raise theirs[key].error(
                    f"{key.rstrip('(')} is also defined in {ours[key].file} line {ours[key].line}; "
                    "rename one of them"
                )
        top.params = library.params | top.params
        top.spelt = library.spelt | top.spelt
        top.functions |= library.functions
        top.directives += library.cards_of_directive(".global")
        self.left_out += [w for card in library.parts if card[0].lowercase[0] != "." for w in card]
        condition = next(
            (card[0] for card in library.parts if card[0].lowercase[:3] == ".if"), None
        )
        if condition:
            raise condition.error("a library with .if outside its subcircuits needs an .include")
        self.left_out += [card[0] for card in cards if card[0].lowercase == ".control"]
        self.borrowed_models += [card for card in library.parts if card[0].lowercase == ".model"]
        return True
