"""The pins and the default attributes of symbols, from an .asy file or from the stock."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tolerance.spice.cards import NetlistError
from tolerance.spice.datasheet_opamp import UNUSED_PIN, USUAL_PINS
from tolerance.spice.schematics.sheet import Point

_PIN = re.compile(r"(-?\d{1,9})\s+(-?\d{1,9})\b")
# What symbols call each of an op-amp's usual pins.
_OPAMP_PIN_NAMES = {
    "+": r"v?_?in_?[+p]|\+_?in|\+|noninv\w*",
    "-": r"v?_?in_?[-nm]|-_?in|-|inv\w*",
    "V+": r"vs?\+|\+vs?|vcc\+?|vdd|vp",
    "V-": r"vs?-|-vs?|vcc-|vee|vss|vn",
    "out": r"v?_?out(?:put)?",
}


class SymbolPin(NamedTuple):
    """A pin of a schematic symbol. `order` is its position on the netlist line, from 1."""

    offset: Point
    order: int
    name: str = ""


@dataclass(frozen=True)
class SchematicSymbol:
    """An LTspice symbol: its pins in netlist order, and its attributes by lower-case key."""

    pins: tuple[SymbolPin, ...]
    attributes: Mapping[str, str]
    path: str = ""  # A stock symbol has none.

    @property
    def opamp_pin_roles(self) -> tuple[str, ...]:
        """The role of each pin of an op-amp symbol, such as "+", "out" or "V-".

        It is empty unless the symbol is an op-amp with supply pins.
        """
        if self is _STOCK["opamp2"]:
            return USUAL_PINS
        roles = tuple(_opamp_role_of_pin_name(pin.name) for pin in self.pins)
        return roles if all(roles.count(role) == 1 for role in USUAL_PINS) else ()


def _opamp_role_of_pin_name(name: str) -> str:
    roles = (role for role, names in _OPAMP_PIN_NAMES.items() if re.fullmatch(names, name.lower()))
    return next(roles, UNUSED_PIN)


def read_symbol(path: str, text: str) -> SchematicSymbol:
    """Return the symbol that an .asy file describes."""
    if not re.match(r"\s*Version\s", text, re.IGNORECASE):
        raise NetlistError(f"{path}: is no LTspice symbol; save it again from LTspice")
    pins: list[SymbolPin] = []
    attributes = {}
    for number, line in enumerate(text.split("\n"), 1):
        keyword, key, value = [*line.strip().split(None, 2), "", "", ""][:3]
        keyword = keyword.upper()
        key = key.lower()
        position = _PIN.match(f"{key} {value}")
        if keyword == "SYMATTR":
            attributes[key] = "" if value == '""' else value
        elif keyword == "PIN" and position:
            pins.append(SymbolPin((int(position[1]), int(position[2])), len(pins) + 1))
        elif keyword == "PINATTR" and pins and key == "pinname":
            pins[-1] = pins[-1]._replace(name=value)
        elif keyword == "PINATTR" and pins and key == "spiceorder" and value.isdecimal():
            pins[-1] = pins[-1]._replace(order=int(value))
        elif keyword == "PIN" or (keyword == "PINATTR" and key == "spiceorder"):
            raise NetlistError(f"{path}: line {number}: this pin cannot be read; draw it again")
    if len({pin.order for pin in pins}) < len(pins):
        raise NetlistError(f"{path}: two pins have the same netlist order; number them anew")
    return SchematicSymbol(tuple(sorted(pins, key=lambda pin: pin.order)), attributes, path)


def standard_ltspice_symbol(name: str) -> SchematicSymbol | None:
    """Return the built-in copy of LTspice's standard symbol `name`, such as "res", or None.

    A symbol of the same name in a folder that is not LTspice's standard one gives None, since its
    pins may lie elsewhere.
    """
    folder, _, stem = name.lower().rpartition("/")
    return _STOCK.get(stem) if folder in ("", "misc", "opamps") else None


def _same_symbol_under_names(
    names: str, spice_letter: str, pin_offsets: Sequence[Point], value: str = "", **further: str
) -> dict[str, SchematicSymbol]:
    """Return a dict that maps each of the space-separated `names` to the same new symbol.

    The symbol has pins at the `pin_offsets`, and its parts' names start with `spice_letter`.
    """
    pins = tuple(SymbolPin(offset, order) for order, offset in enumerate(pin_offsets, 1))
    symbol = SchematicSymbol(pins, {"prefix": spice_letter, "value": value, **further})
    return dict.fromkeys(names.split(), symbol)


def _universal_opamp_symbols(name: str, level: str) -> dict[str, SchematicSymbol]:
    return _same_symbol_under_names(
        name,
        "X",
        [(-32, 16), (-32, -16), (0, -32), (0, 32), (32, 0)],
        spicemodel=f"level{level}",
        value2="Avol=1Meg GBW=10Meg Slew=10Meg",
        spiceline="Ilimit=25m Rail=0 Vos=0",
        spiceline2="En=0 Enk=0 In=0 Ink=0 Rin=500Meg",
        modelfile=f"UniversalOpAmp{level}.lib",
    )


_LONG = [(16, 16), (16, 96)]
_SHORT = [(16, 0), (16, 64)]
_VOLTAGE = [(0, 16), (0, 96)]
_CURRENT = [(0, 0), (0, 80)]
_CONTROL = [(-48, 32), (-48, 80)]
_BIPOLAR = [(64, 0), (0, 48), (64, 96)]
_MOS = [(48, 0), (0, 80), (48, 96)]
_JFET = [(48, 0), (0, 64), (48, 96)]
_LINE = [(-48, -16), (-48, 16), (48, -16), (48, 16)]
_OPAMP_INPUTS = [(-32, 80), (-32, 48)]  # plus, then minus
_STOCK = {
    **_same_symbol_under_names("res europeanresistor", "R", _LONG),
    **_same_symbol_under_names("res2", "R", _SHORT),
    **_same_symbol_under_names("ind ind2", "L", _LONG),
    **_same_symbol_under_names("ferritebead ferritebead2", "L", [(0, -32), (0, 32)]),
    **_same_symbol_under_names("cap polcap europeancap europeanpolcap xtal", "C", _SHORT),
    **_same_symbol_under_names("diode zener schottky led varactor tvsdiode", "D", _SHORT, "D"),
    **_same_symbol_under_names("voltage battery", "V", _VOLTAGE),
    **_same_symbol_under_names("signal", "V", _VOLTAGE, "SINE(0 1 1K)"),
    **_same_symbol_under_names("cell", "V", [(0, 0), (0, 64)]),
    **_same_symbol_under_names("current load2", "I", _CURRENT),
    **_same_symbol_under_names("load", "I", _SHORT),
    **_same_symbol_under_names("bv", "B", _VOLTAGE),
    **_same_symbol_under_names("bi", "B", _CURRENT),
    **_same_symbol_under_names("bi2", "B", _CURRENT[::-1]),
    **_same_symbol_under_names("e", "E", _VOLTAGE + _CONTROL),
    **_same_symbol_under_names("e2", "E", _VOLTAGE + _CONTROL[::-1]),
    **_same_symbol_under_names("epoly", "E", _VOLTAGE),
    **_same_symbol_under_names("g", "G", _VOLTAGE[::-1] + _CONTROL),
    **_same_symbol_under_names("g2", "G", _VOLTAGE[::-1] + _CONTROL[::-1]),
    **_same_symbol_under_names("gpoly", "G", _VOLTAGE[::-1]),
    **_same_symbol_under_names("f", "F", _CURRENT),
    **_same_symbol_under_names("h", "H", _VOLTAGE),
    **_same_symbol_under_names("sw", "S", _VOLTAGE + _CONTROL[::-1], "SW"),
    **_same_symbol_under_names("csw", "W", _CURRENT),
    **_same_symbol_under_names("npn npn2 npn3", "Q", _BIPOLAR, "NPN"),
    **_same_symbol_under_names("pnp pnp2", "Q", _BIPOLAR, "PNP"),
    **_same_symbol_under_names("npn4", "Q", [*_BIPOLAR, (64, 48)], "NPN"),
    **_same_symbol_under_names("pnp4 lpnp", "Q", [*_BIPOLAR, (64, 48)], "PNP"),
    **_same_symbol_under_names("nmos", "M", _MOS, "NMOS"),
    **_same_symbol_under_names("pmos", "M", _MOS, "PMOS"),
    **_same_symbol_under_names("nmos4", "M", [*_MOS, (48, 48)], "NMOS"),
    **_same_symbol_under_names("pmos4", "M", [*_MOS, (48, 48)], "PMOS"),
    **_same_symbol_under_names("mesfet", "Z", _MOS, "NMF"),
    **_same_symbol_under_names("njf", "J", _JFET, "NJF"),
    **_same_symbol_under_names("pjf", "J", _JFET, "PJF"),
    **_same_symbol_under_names("tline", "T", _LINE, "Td=50n Z0=50"),
    **_same_symbol_under_names("ltline", "O", _LINE, "LTRA"),
    **_same_symbol_under_names("jumper", "", [(-32, 64), (32, 64)]),
    **_same_symbol_under_names(
        "opamp2", "X", [*_OPAMP_INPUTS, (0, 32), (0, 96), (32, 64)], "opamp2"
    ),
    **_same_symbol_under_names(
        "opamp",
        "X",
        [*_OPAMP_INPUTS[::-1], (32, 64)],
        "opamp",
        spiceline="Aol=100K",
        spiceline2="GBW=10Meg",
    ),
    **_universal_opamp_symbols("universalopamp", "2"),
    **_universal_opamp_symbols("universalopamp1", "1"),
    **_universal_opamp_symbols("universalopamp2", "2"),
    **_universal_opamp_symbols("universalopamp3a", "3a"),
    **_universal_opamp_symbols("universalopamp3b", "3b"),
    **_universal_opamp_symbols("universalopamp4", "4"),
}
