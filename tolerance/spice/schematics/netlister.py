"""Writing the netlist of a schematic and of the blocks in it, as LTspice does."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator, Sequence
from typing import Protocol

from tolerance.spice.cards import NetlistWarningReporter, NetlistWord
from tolerance.spice.schematics.lines import SchematicNetlist, SchematicNetlistLine
from tolerance.spice.schematics.nets import BUS, SheetNets, sanitise_name_for_spice
from tolerance.spice.schematics.sheet import (
    PlacedPart,
    SchematicSheet,
    TextWithPosition,
    read_sheet,
)
from tolerance.spice.schematics.symbols import SchematicSymbol, read_symbol, standard_ltspice_symbol

_DEEPEST = 20  # blocks within blocks, as for subcircuits
_SPECIAL_NODES = 8  # of LTspice's A devices, whose last is their common
_VALUE_KEYS = ("spicemodel", "value", "value2", "spiceline", "spiceline2")  # in a line's order
_NEEDS_A_VALUE = "RLCBEFGH"
_LIBRARY_FILE = re.compile(r".*\.(?:lib|sub|mod|cir|txt|inc|ckt)", re.IGNORECASE)
# For each kind of device, the models that need no definition and the library of all others.
_DEVICES = {
    "D": (("D",), "standard.dio"),
    "Q": (("NPN", "PNP"), "standard.bjt"),
    "M": (("NMOS", "PMOS"), "standard.mos"),
    "J": (("NJF", "PJF"), "standard.jft"),
}
_NUMBERED_NET = re.compile(r"(?<![\w.:])(?:[NP]\d{3,}|NC_\d{2,})(?![\w.])", re.IGNORECASE)
_ONLY_SHOWING = (".meas", ".plot", ".print", ".probe", ".save", ".four", ".wave")


class SchematicFileAccess(Protocol):
    """The interface through which LTspice schematics and symbols are found and read."""

    def read_schematic_or_symbol(self, path: str) -> str:
        """Return the text of a schematic or a symbol, or raise OSError or ValueError."""

    def find_schematic_or_symbol(
        self, name: str, referring_file: str, search_ltspice_folders: bool
    ) -> str | None:
        """Return the path of the symbol or schematic file `name`, or None if it is not found.

        `referring_file` is the path of the file that refers to it. LTspice's own folders are
        searched only if `search_ltspice_folders` is true.
        """


def netlist_of_schematic(
    path: str, files: SchematicFileAccess, warning_reporter: NetlistWarningReporter
) -> SchematicNetlist:
    """Return the netlist of the schematic at `path`, or raise NetlistError."""
    return _Netlister(files, warning_reporter).netlist(path)


class _Netlister:
    """Converts an LTspice schematic into netlist lines.

    It also collects the sub-schematics, models and libraries that the parts need.
    """

    def __init__(self, files: SchematicFileAccess, notices: NetlistWarningReporter) -> None:
        self._files = files
        self._notices = notices
        self._symbols: dict[tuple[str, str], SchematicSymbol] = {}
        self._blocks: dict[str, str] = {}  # the file of each block, by its name in lower case
        self._opamp_pins: dict[str, Sequence[str]] = {}
        self._block_lines: list[SchematicNetlistLine] = []
        self._libraries: dict[str, SchematicNetlistLine] = {}
        # A line that uses each model, by letter and name.
        self._models: dict[tuple[str, str], SchematicNetlistLine] = {}

    def netlist(self, path: str) -> SchematicNetlist:
        def plain(text: str) -> SchematicNetlistLine:
            return SchematicNetlistLine([TextWithPosition(text)], path)

        lines = self._netlist_lines_of_sheet(path, (), ())
        title = plain(f"* {posixpath.basename(path)!r}".replace("'", ""))
        models = list(self._default_model_lines(lines))
        libraries = self._libraries.values()
        ending = [plain(".backanno"), plain(".end")]
        lines = [title, *lines, *self._block_lines, *models, *libraries, *ending]
        return SchematicNetlist(lines, self._opamp_pins)

    def _netlist_lines_of_sheet(
        self, path: str, ports: Sequence[str], enclosing_schematics: tuple[str, ...]
    ) -> list[SchematicNetlistLine]:
        """Return the netlist lines for the parts and directives of the schematic at `path`.

        `enclosing_schematics` lists the schematics that enclose this one, to detect recursion.
        """
        sheet = read_sheet(path, self._files.read_schematic_or_symbol(path))
        placed = [(part, self._symbol_of(part, path)) for part in sheet.parts]
        points = [
            [part.pin_position_on_sheet(pin.offset) for pin in symbol.pins]
            for part, symbol in placed
        ]
        nets = SheetNets(
            sheet,
            [point for pins in points for point in pins],
            [pins for pair, pins in zip(placed, points, strict=True) if _is_jumper(*pair)],
            [port.lower() for port in ports],
            _words_in_directives_and_values(sheet),
        )
        self._check_subcircuit_pin_nets(path, ports, nets)
        lines = [
            self._part_line(part, symbol, nets, (*enclosing_schematics, path))
            for part, symbol in placed
            if not _is_jumper(part, symbol) and (symbol.pins or symbol.attributes.get("prefix"))
        ]
        lines += [
            SchematicNetlistLine([excerpt], path, excerpt.line, f"the directive at {point}")
            for point, excerpt in sheet.directives
            if excerpt.text.split()[0].lower() != ".end"
        ]
        self._check_net_names_in_spice_text(lines, nets)
        return lines

    def _symbol_of(self, part: PlacedPart, path: str) -> SchematicSymbol:
        """Find and return the schematic symbol of a placed part.

        The user's files are tried first, then this package's standard symbols, and then LTspice's
        folders.
        """
        key = path, part.symbol.lower()
        if key not in self._symbols:
            stock = standard_ltspice_symbol(part.symbol)
            file = self._files.find_schematic_or_symbol(
                f"{part.symbol}.asy", path, search_ltspice_folders=not stock
            )
            symbol = (
                read_symbol(file, self._files.read_schematic_or_symbol(file)) if file else stock
            )
            if not symbol:
                raise _position_token_of_part(part, path).error(
                    f"the symbol {part.symbol[:80]} is unknown. Copy "
                    f"{posixpath.basename(part.symbol)[:80]}.asy beside the schematic, or add its "
                    "folder to libraries in [circuit], or to the command as --library. For an "
                    "op-amp, LTspice's symbol opamp2 needs no file."
                )
            self._symbols[key] = symbol
        return self._symbols[key]

    def _part_line(
        self,
        part: PlacedPart,
        symbol: SchematicSymbol,
        nets: SheetNets,
        enclosing_schematics: tuple[str, ...],
    ) -> SchematicNetlistLine:
        record = _position_token_of_part(part, enclosing_schematics[-1])
        if not part.name or BUS.search(part.name):
            raise record.error("each part needs one name of its own, such as R1; give it one")
        defaults = {key: TextWithPosition(text) for key, text in symbol.attributes.items()}
        attributes = {key: text for key, text in (defaults | part.attributes).items() if text.text}
        letter = attributes.get("prefix", TextWithPosition("X")).text[0].upper()
        name = sanitise_name_for_spice(part.name)
        if letter == "X" or name[0].upper() != letter:
            name = letter + name
        nodes = self._nodes_of(part, symbol, letter, nets, record)
        library = attributes.get("modelfile")
        if letter == "X" and _spicemodel_is_a_file_name(attributes):
            library = attributes.pop("spicemodel")
            if "value2" in attributes and "=" not in attributes["value2"].text.split()[0]:
                attributes.pop("value", None)  # It is only the name that the sheet shows.
        values = [attributes[key] for key in _VALUE_KEYS if key in attributes]
        if "prefix" not in attributes:
            settings = [value for value in values if "=" in value.text]
            values = [
                TextWithPosition(
                    self._add_subcircuit_for_symbol(symbol, record, enclosing_schematics)
                )
            ]
            values += [TextWithPosition("params:"), *settings] if settings else []
        if not values and letter in "VI" and "value" not in part.attributes:
            self._notices.warn(record, f"{part.name[:40]} has no value, so it is 0. Give it one.")
        if not values and letter in _NEEDS_A_VALUE:
            raise record.error(f"{part.name[:40]} has no value; give it one")
        excerpts = [TextWithPosition(" ".join([name, *nodes])), *values]
        line = SchematicNetlistLine(excerpts, record.file, record.line, record.place)
        if library:
            self._add_lib_directive(library.text, line)
        if letter == "X" and values and symbol.opamp_pin_roles:
            self._opamp_pins[values[0].text.split()[0].lower()] = symbol.opamp_pin_roles
        if letter in _DEVICES and values:
            self._models.setdefault((letter, values[0].text.split()[0].upper()), line)
        return line

    def _nodes_of(
        self,
        part: PlacedPart,
        symbol: SchematicSymbol,
        letter: str,
        nets: SheetNets,
        location_word: NetlistWord,
    ) -> list[str]:
        """Return the net names for a part's netlist line, in SPICE's order.

        Nodes that SPICE needs but the symbol lacks are added, such as a transistor's substrate.
        """
        nodes = {}
        for pin in symbol.pins:
            point = part.pin_position_on_sheet(pin.offset)
            if nets.is_pin_unconnected(point):
                if letter == "A":
                    continue
                self._notices.warn(
                    location_word,
                    f"pin {pin.name[:40] or pin.order} of {part.name[:40]}, at {point}, touches "
                    "nothing. Wire it, or give it a label if it is meant to be open.",
                )
            nodes[pin.order] = nets.net_name_at_pin(
                point, sanitise_name_for_spice(part.name), pin.order
            )
        if letter == "A":
            common = nodes.get(_SPECIAL_NODES, "0")
            return [nodes.get(order, common) for order in range(1, _SPECIAL_NODES + 1)]
        names = list(nodes.values())
        if len(names) == 3 and letter in "QM":
            names.append("0" if letter == "Q" else names[2])  # the substrate or the bulk
        return names

    def _add_subcircuit_for_symbol(
        self,
        symbol: SchematicSymbol,
        referring_word: NetlistWord,
        enclosing_schematics: tuple[str, ...],
    ) -> str:
        """Add a .subckt for the sub-schematic behind a hierarchical symbol, and return its name."""
        stem = posixpath.splitext(posixpath.basename(symbol.path))[0]
        paths = (
            self._files.find_schematic_or_symbol(
                f"{stem}.asc", beside, search_ltspice_folders=False
            )
            for beside in (symbol.path, referring_word.file)
        )
        path = next(filter(None, paths), None)
        if not path:
            raise referring_word.error(
                f"this block needs its schematic; copy {stem}.asc beside its symbol"
            )
        if path in enclosing_schematics or len(enclosing_schematics) > _DEEPEST:
            raise referring_word.error(
                f"the block {stem} holds itself, or lies more than {_DEEPEST} deep"
            )
        name = sanitise_name_for_spice(stem)
        if name.lower() not in self._blocks:
            self._blocks[name.lower()] = path
            ports = [sanitise_name_for_spice(pin.name) for pin in symbol.pins]
            if not all(ports):
                raise referring_word.error(
                    f"a pin of {symbol.path} has no name; name it like its net"
                )
            lines = self._netlist_lines_of_sheet(path, ports, enclosing_schematics)
            self._block_lines += [
                SchematicNetlistLine([TextWithPosition(" ".join([".subckt", name, *ports]))], path),
                *lines,
                SchematicNetlistLine([TextWithPosition(f".ends {name}")], path),
            ]
        if self._blocks[name.lower()] != path:
            raise referring_word.error(
                f"{path} and {self._blocks[name.lower()]} are both blocks; rename one"
            )
        return name

    def _check_subcircuit_pin_nets(self, path: str, ports: Sequence[str], nets: SheetNets) -> None:
        """Check that each pin of a hierarchical symbol has a separate net in its sub-schematic."""
        head = NetlistWord("", path, 1, 0, -1)
        for port in ports:
            if port.lower() in nets.aliases:
                raise head.error(
                    f"the block's pin {port} is wired to {nets.aliases[port.lower()]}. Join them "
                    "outside the block, or through a resistor."
                )
            if port.lower() not in nets.labels:
                self._notices.warn(head, f"no label here is named like the block's pin {port}.")

    def _check_net_names_in_spice_text(
        self, lines: list[SchematicNetlistLine], nets: SheetNets
    ) -> None:
        """Refuse or warn of SPICE text in a schematic that uses a net name absent from the netlist.

        Such a name is one of LTspice's automatic numbers, like N001, or the second label of a net
        that has two.
        """
        depth = 0
        keyword = ""
        for line in lines:
            text = " ".join(excerpt.text for excerpt in line.excerpts if excerpt.line)
            text = text.partition(";")[0].strip()
            if not line.text.lstrip().startswith(("+", "*")):
                keyword = line.text.split()[0].lower()
                depth += (keyword == ".subckt") - (keyword == ".ends")
            if depth or text.startswith("*") or keyword.startswith((".model", ".lib", ".inc")):
                continue
            if not line.excerpts[0].line:  # A part's value names nets only within V().
                text = " ".join(re.findall(r"(?i)\bv\s*\(([^()]*)\)", text))
            faults = [
                f"{name} is a net that LTspice numbers anew at each change, so it is not known "
                "which is meant. Give that net a label, and write the label here"
                for name in _NUMBERED_NET.findall(text)
                if nets.has_unlabelled and name.lower() not in nets.labels
            ]
            voltages = " ".join(re.findall(r"(?i)\bv\s*\(([^()]*)\)", text))
            faults += [
                f"the net {name} also has the label {nets.aliases[name]}. Write that one here"
                for name in re.split(r"[\s,]+", (voltages if keyword[:1] == "." else text).lower())
                if name in nets.aliases
            ]
            if faults and keyword.startswith(_ONLY_SHOWING):
                self._notices.warn(line.position_token_for_messages, f"{faults[0]}.")
            elif faults:
                raise line.position_token_for_messages.error(f"{faults[0]}.")

    def _add_lib_directive(self, name: str, referring_line: SchematicNetlistLine) -> None:
        name = name.strip('"')
        line = referring_line._replace(
            excerpts=[TextWithPosition(f'.lib "{name}"' if " " in name else f".lib {name}")]
        )
        self._libraries.setdefault(name.lower(), line)

    def _default_model_lines(
        self, lines: list[SchematicNetlistLine]
    ) -> Iterator[SchematicNetlistLine]:
        """Yield a .model line for each default device model in use, such as NPN.

        For any other model that is not defined, add LTspice's standard library.
        """
        statements = (line.text.upper().split() for line in lines)
        defined = {words[1] for words in statements if words[0] == ".MODEL" and words[1:]}
        for (letter, model), user in self._models.items():
            defaults, library = _DEVICES[letter]
            if model in defined:
                continue
            if model in defaults:
                yield user._replace(excerpts=[TextWithPosition(f".model {model} {model}")])
            else:
                self._add_lib_directive(library, user)


def _position_token_of_part(part: PlacedPart, path: str) -> NetlistWord:
    return NetlistWord("", path, part.line, 0, -1, place=part.name_and_position_text)


def _is_jumper(part: PlacedPart, symbol: SchematicSymbol) -> bool:
    return part.symbol.lower() in ("jumper", "misc/jumper") and len(symbol.pins) == 2


def _spicemodel_is_a_file_name(attributes: dict[str, TextWithPosition]) -> bool:
    """Say whether a symbol's SpiceModel attribute names a library file, as vendors' symbols do."""
    if "spicemodel" not in attributes or not attributes.keys() & {"value", "value2"}:
        return False
    has_all_three = {"value", "value2"} <= attributes.keys() and "modelfile" not in attributes
    is_vendors = has_all_three and "=" not in attributes["value2"].text.split()[0]
    return is_vendors or bool(_LIBRARY_FILE.fullmatch(attributes["spicemodel"].text))


def _words_in_directives_and_values(sheet: SchematicSheet) -> set[str]:
    """Return the words of a sheet's directives and values, in lower case."""
    texts = [directive.excerpt.text for directive in sheet.directives]
    texts += [value.text for part in sheet.parts for value in part.attributes.values()]
    return set(re.split(r"[\s,()=]+", " ".join(texts).lower()))
