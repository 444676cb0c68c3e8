"""Writing the netlist of a schematic and of the blocks in it, as LTspice does."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator, Sequence
from typing import Protocol

from tolerance.spice.cards import Notices, Word
from tolerance.spice.schematics.lines import SchematicNetlist, SheetLine
from tolerance.spice.schematics.nets import BUS, SheetNets, spice_name
from tolerance.spice.schematics.sheet import Excerpt, PlacedPart, SchematicSheet, read_sheet
from tolerance.spice.schematics.symbols import SchematicSymbol, read_symbol, stock_symbol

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


class DrawingFiles(Protocol):
    """The interface through which LTspice schematics and symbols are found and read."""

    def read_drawing(self, path: str) -> str:
        """Return the text of a schematic or a symbol, or raise OSError or ValueError."""

    def find_drawing(self, name: str, user: str, installed: bool) -> str | None:
        """Return the path of the symbol or schematic file `name`, or None if it is not found.

        `user` is the path of the file that refers to it. LTspice's own folders are searched only if
        `installed` is true.
        """


def netlist_of_schematic(path: str, files: DrawingFiles, notices: Notices) -> SchematicNetlist:
    """Return the netlist of the schematic at `path`, or raise NetlistError."""
    return _Netlister(files, notices).netlist(path)


class _Netlister:
    """Converts an LTspice schematic into netlist lines.

    It also collects the sub-schematics, models and libraries that the parts need.
    """

    def __init__(self, files: DrawingFiles, notices: Notices) -> None:
        self._files = files
        self._notices = notices
        self._symbols: dict[tuple[str, str], SchematicSymbol] = {}
        self._blocks: dict[str, str] = {}  # the file of each block, by its name in lower case
        self._opamp_pins: dict[str, Sequence[str]] = {}
        self._block_lines: list[SheetLine] = []
        self._libraries: dict[str, SheetLine] = {}
        self._models: dict[tuple[str, str], SheetLine] = {}  # a user of each, by letter and name

    def netlist(self, path: str) -> SchematicNetlist:
        def plain(text: str) -> SheetLine:
            return SheetLine([Excerpt(text)], path)

        lines = self._sheet_lines(path, (), ())
        title = plain(f"* {posixpath.basename(path)!r}".replace("'", ""))
        models = list(self._model_lines(lines))
        libraries = self._libraries.values()
        ending = [plain(".backanno"), plain(".end")]
        lines = [title, *lines, *self._block_lines, *models, *libraries, *ending]
        return SchematicNetlist(lines, self._opamp_pins)

    def _sheet_lines(
        self, path: str, ports: Sequence[str], within: tuple[str, ...]
    ) -> list[SheetLine]:
        """Return the netlist lines for the parts and directives of the schematic at `path`.

        `within` lists the schematics that enclose this one, to detect recursion.
        """
        sheet = read_sheet(path, self._files.read_drawing(path))
        placed = [(part, self._symbol_of(part, path)) for part in sheet.parts]
        points = [[part.pin_point(pin.offset) for pin in symbol.pins] for part, symbol in placed]
        nets = SheetNets(
            sheet,
            [point for pins in points for point in pins],
            [pins for pair, pins in zip(placed, points, strict=True) if _is_jumper(*pair)],
            [port.lower() for port in ports],
            _words_on(sheet),
        )
        self._check_ports(path, ports, nets)
        lines = [
            self._part_line(part, symbol, nets, (*within, path))
            for part, symbol in placed
            if not _is_jumper(part, symbol) and (symbol.pins or symbol.attributes.get("prefix"))
        ]
        lines += [
            SheetLine([excerpt], path, excerpt.line, f"the directive at {point}")
            for point, excerpt in sheet.directives
            if excerpt.text.split()[0].lower() != ".end"
        ]
        self._check_net_names(lines, nets)
        return lines

    def _symbol_of(self, part: PlacedPart, path: str) -> SchematicSymbol:
        """Find and return the schematic symbol of a placed part.

        The user's files are tried first, then this package's standard symbols, and then LTspice's
        folders.
        """
        key = path, part.symbol.lower()
        if key not in self._symbols:
            stock = stock_symbol(part.symbol)
            file = self._files.find_drawing(f"{part.symbol}.asy", path, installed=not stock)
            symbol = read_symbol(file, self._files.read_drawing(file)) if file else stock
            if not symbol:
                raise _record_of(part, path).error(
                    f"the symbol {part.symbol[:80]} is unknown. Copy "
                    f"{posixpath.basename(part.symbol)[:80]}.asy beside the schematic, or add its "
                    "folder to libraries in [circuit], or to the command as --library. For an "
                    "op-amp, LTspice's symbol opamp2 needs no file."
                )
            self._symbols[key] = symbol
        return self._symbols[key]

    def _part_line(
        self, part: PlacedPart, symbol: SchematicSymbol, nets: SheetNets, within: tuple[str, ...]
    ) -> SheetLine:
        record = _record_of(part, within[-1])
        if not part.name or BUS.search(part.name):
            raise record.error("each part needs one name of its own, such as R1; give it one")
        defaults = {key: Excerpt(text) for key, text in symbol.attributes.items()}
        attributes = {key: text for key, text in (defaults | part.attributes).items() if text.text}
        letter = attributes.get("prefix", Excerpt("X")).text[0].upper()
        name = spice_name(part.name)
        if letter == "X" or name[0].upper() != letter:
            name = letter + name
        nodes = self._nodes_of(part, symbol, letter, nets, record)
        library = attributes.get("modelfile")
        if letter == "X" and _names_its_library(attributes):
            library = attributes.pop("spicemodel")
            if "value2" in attributes and "=" not in attributes["value2"].text.split()[0]:
                attributes.pop("value", None)  # It is only the name that the sheet shows.
        values = [attributes[key] for key in _VALUE_KEYS if key in attributes]
        if "prefix" not in attributes:
            settings = [value for value in values if "=" in value.text]
            values = [Excerpt(self._block_name(symbol, record, within))]
            values += [Excerpt("params:"), *settings] if settings else []
        if not values and letter in "VI" and "value" not in part.attributes:
            self._notices.warn(record, f"{part.name[:40]} has no value, so it is 0. Give it one.")
        if not values and letter in _NEEDS_A_VALUE:
            raise record.error(f"{part.name[:40]} has no value; give it one")
        excerpts = [Excerpt(" ".join([name, *nodes])), *values]
        line = SheetLine(excerpts, record.file, record.line, record.place)
        if library:
            self._add_library(library.text, line)
        if letter == "X" and values and symbol.opamp_pins:
            self._opamp_pins[values[0].text.split()[0].lower()] = symbol.opamp_pins
        if letter in _DEVICES and values:
            self._models.setdefault((letter, values[0].text.split()[0].upper()), line)
        return line

    def _nodes_of(
        self, part: PlacedPart, symbol: SchematicSymbol, letter: str, nets: SheetNets, record: Word
    ) -> list[str]:
        """Return the net names for a part's netlist line, in SPICE's order.

        Nodes that SPICE needs but the symbol lacks are added, such as a transistor's substrate.
        """
        nodes = {}
        for pin in symbol.pins:
            point = part.pin_point(pin.offset)
            if nets.is_open(point):
                if letter == "A":
                    continue
                self._notices.warn(
                    record,
                    f"pin {pin.name[:40] or pin.order} of {part.name[:40]}, at {point}, touches "
                    "nothing. Wire it, or give it a label if it is meant to be open.",
                )
            nodes[pin.order] = nets.name_at(point, spice_name(part.name), pin.order)
        if letter == "A":
            common = nodes.get(_SPECIAL_NODES, "0")
            return [nodes.get(order, common) for order in range(1, _SPECIAL_NODES + 1)]
        names = list(nodes.values())
        if len(names) == 3 and letter in "QM":
            names.append("0" if letter == "Q" else names[2])  # the substrate or the bulk
        return names

    def _block_name(self, symbol: SchematicSymbol, user: Word, within: tuple[str, ...]) -> str:
        """Add a .subckt for the sub-schematic behind a hierarchical symbol, and return its name."""
        stem = posixpath.splitext(posixpath.basename(symbol.path))[0]
        paths = (
            self._files.find_drawing(f"{stem}.asc", beside, installed=False)
            for beside in (symbol.path, user.file)
        )
        path = next(filter(None, paths), None)
        if not path:
            raise user.error(f"this block needs its schematic; copy {stem}.asc beside its symbol")
        if path in within or len(within) > _DEEPEST:
            raise user.error(f"the block {stem} holds itself, or lies more than {_DEEPEST} deep")
        name = spice_name(stem)
        if name.lower() not in self._blocks:
            self._blocks[name.lower()] = path
            ports = [spice_name(pin.name) for pin in symbol.pins]
            if not all(ports):
                raise user.error(f"a pin of {symbol.path} has no name; name it like its net")
            lines = self._sheet_lines(path, ports, within)
            self._block_lines += [
                SheetLine([Excerpt(" ".join([".subckt", name, *ports]))], path),
                *lines,
                SheetLine([Excerpt(f".ends {name}")], path),
            ]
        if self._blocks[name.lower()] != path:
            raise user.error(f"{path} and {self._blocks[name.lower()]} are both blocks; rename one")
        return name

    def _check_ports(self, path: str, ports: Sequence[str], nets: SheetNets) -> None:
        """Check that each pin of a hierarchical symbol has a separate net in its sub-schematic."""
        head = Word("", path, 1, 0, -1)
        for port in ports:
            if port.lower() in nets.aliases:
                raise head.error(
                    f"the block's pin {port} is wired to {nets.aliases[port.lower()]}. Join them "
                    "outside the block, or through a resistor."
                )
            if port.lower() not in nets.labels:
                self._notices.warn(head, f"no label here is named like the block's pin {port}.")

    def _check_net_names(self, lines: list[SheetLine], nets: SheetNets) -> None:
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
                self._notices.warn(line.record, f"{faults[0]}.")
            elif faults:
                raise line.record.error(f"{faults[0]}.")

    def _add_library(self, name: str, user: SheetLine) -> None:
        name = name.strip('"')
        line = user._replace(
            excerpts=[Excerpt(f'.lib "{name}"' if " " in name else f".lib {name}")]
        )
        self._libraries.setdefault(name.lower(), line)

    def _model_lines(self, lines: list[SheetLine]) -> Iterator[SheetLine]:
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
                yield user._replace(excerpts=[Excerpt(f".model {model} {model}")])
            else:
                self._add_library(library, user)


def _record_of(part: PlacedPart, path: str) -> Word:
    return Word("", path, part.line, 0, -1, place=part.place)


def _is_jumper(part: PlacedPart, symbol: SchematicSymbol) -> bool:
    return part.symbol.lower() in ("jumper", "misc/jumper") and len(symbol.pins) == 2


def _names_its_library(attributes: dict[str, Excerpt]) -> bool:
    """Say whether a symbol's SpiceModel attribute names a library file, as vendors' symbols do."""
    if "spicemodel" not in attributes or not attributes.keys() & {"value", "value2"}:
        return False
    has_all_three = {"value", "value2"} <= attributes.keys() and "modelfile" not in attributes
    is_vendors = has_all_three and "=" not in attributes["value2"].text.split()[0]
    return is_vendors or bool(_LIBRARY_FILE.fullmatch(attributes["spicemodel"].text))


def _words_on(sheet: SchematicSheet) -> set[str]:
    """Return the words of a sheet's directives and values, in lower case."""
    texts = [directive.excerpt.text for directive in sheet.directives]
    texts += [value.text for part in sheet.parts for value in part.attributes.values()]
    return set(re.split(r"[\s,()=]+", " ".join(texts).lower()))
