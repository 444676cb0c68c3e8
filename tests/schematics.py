"""Drawing LTspice schematics for tests."""

HEAD = "Version 4\nSHEET 1 880 680\n"
PINS = {
    "res": [(16, 16), (16, 96)],
    "cap": [(16, 0), (16, 64)],
    "diode": [(16, 0), (16, 64)],
    "voltage": [(0, 16), (0, 96)],
    "bv": [(0, 16), (0, 96)],
    "npn": [(64, 0), (0, 48), (64, 96)],
    "nmos": [(48, 0), (0, 80), (48, 96)],
    "Opamps\\\\opamp2": [(-32, 80), (-32, 48), (0, 32), (0, 96), (32, 64)],
}


def drawing(*parts, directives=(), pins=None):
    """Return a schematic with a label on each pin. A part is (symbol, name, nets, value)."""
    lines = []
    for number, (symbol, name, nets, value) in enumerate(parts):
        left = 320 * number
        offsets = (PINS | (pins or {}))[symbol]
        for (x, y), net in zip(offsets, nets.split(), strict=True):
            lines += [f"FLAG {left + x} {y} {net}"] if net != "open" else []
        lines += [f"SYMBOL {symbol} {left} 0 R0", f"SYMATTR InstName {name}"]
        lines += [f"SYMATTR Value {value}"] if value else []
    lines += [f"TEXT 0 400 Left 2 !{directive}" for directive in directives]
    return HEAD + "".join(f"{line}\n" for line in lines)


def symbol_text(pins, **attributes):
    """Return an .asy file. `pins` has the offset of each by its name, and is written backwards."""
    lines = ["Version 4", "SymbolType BLOCK"]
    lines += [f"SYMATTR {key} {value}" for key, value in attributes.items()]
    for order, (name, (x, y)) in reversed(list(enumerate(pins.items(), 1))):
        lines += [f"PIN {x} {y} LEFT 8", f"PINATTR PinName {name}", f"PINATTR SpiceOrder {order}"]
    return "\n".join(lines)
