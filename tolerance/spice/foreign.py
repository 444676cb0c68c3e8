"""Recognising files that are given as a SPICE netlist but are something else."""

from __future__ import annotations

import re

_HEAD_BYTES = 4000  # every format here shows itself within its first lines

ENCRYPTED_ADVICE = (
    "is encrypted, so only its own simulator can run it. Ask its maker for a plain SPICE model"
)
_LTSPICE = "In LTspice, choose View > SPICE Netlist and save that text"
_KICAD = "In KiCad's schematic editor, choose File > Export > Netlist > Spice"
_EXPORT = "Export a SPICE netlist from the schematic"
_SIMULATED = "Give the netlist that was simulated"
_FORMATS = (
    (r"Version \d[\d.]*\s+SHEET ", "an LTspice schematic", "Use it as a block, or as `file`"),
    (r"Version \d[\d.]*\s+SymbolType ", "an LTspice symbol", "Give the schematic that uses it"),
    (r'"ExpressPCB Netlist"', "a layout netlist", _LTSPICE),
    (r"\(kicad_sch\b|EESchema Schematic File", "a KiCad schematic", _KICAD),
    (r"\(kicad_pcb\b|PCBNEW-BOARD", "a KiCad board", _KICAD),
    (r"\(kicad_symbol_lib\b|EESchema-LIBRARY", "a KiCad symbol library", _KICAD),
    (
        r"\(export\s+\(version|(?:\( \{|#) EESchema Netlist|<\?xml[^>]*>\s*<export\b",
        "a KiCad layout netlist",
        _KICAD,
    ),
    (
        r"[*!]PADS-\w+[-*!]|\(edif\s|\.HEA\s|\( \{|\[\s*\n.*?\n\]\s*\n[\[(]|PROTEL NETLIST"
        r"|(?:\([^\n]*\n)*\$PACKAGES|FILE_TYPE\s*=\s*EXPANDED|Netlist\s+Exported from",
        "a layout netlist",
        _EXPORT,
    ),
    (r"<\?xml.*<eagle\b", "an Eagle drawing", _EXPORT),
    (r"<Qucs Schematic|# Qucs \d[\d.]* .*\n\w+:\w+ ", "a Qucs file", f"{_EXPORT} in Qucs-S"),
    (r"v \{xschem ", "an Xschem schematic", "In Xschem, press Netlist"),
    (r"v \d{8} \d\s+[A-Z] \d", "a gEDA schematic", _EXPORT),
    (r"\$ \d+ [\d.eE-]+ [\d.]+ \d+ ", "a CircuitJS drawing", "Write its parts as a SPICE netlist"),
    (r"\xff\xd8\xff\xdb\xabschematic", "a QSPICE schematic", "In QSPICE, choose View > Netlist"),
    (r"\xd0\xcf\x11\xe0|\|HEADER=Protel", "an Altium, OrCAD or Office document", _EXPORT),
    (r"(?://[^\n]*\n)*simulator\s+lang\s*=\s*spectre", "a Spectre netlist", _EXPORT),
    (r"Title:.*\nPlotname:.*\nNo\. Variables:", "a simulator's raw results", _SIMULATED),
    (r"Circuit: .*Total elapsed time", "a simulator's log", _SIMULATED),
    (
        r"(?:![^\n]*\n)*(?:\[Version\] 2|#\s*(?i:[kmg]?hz\s+[syz]\s+(?:ma|db|ri)\b))",
        "a Touchstone file",
        'Use it as an element of kind = "cascade"',
    ),
    (r"(?:.*\n)?\[circuit\]", "a problem file", "Give the netlist that it names"),
    (r"%PDF-|\x89PNG|\xff\xd8\xff|PK\x03\x04", "a picture, a document or an archive", _EXPORT),
    (r'<\?xml|<!DOCTYPE|<html|\{\s*"[^"\n]*"\s*:', "an XML, HTML or JSON file", _EXPORT),
)


def is_encrypted(data: bytes) -> bool:
    """Say whether a whole file is a model that LTspice has encrypted."""
    head = data[:_HEAD_BYTES].replace(b"\0", b"")
    return bool(re.search(rb"(?m)^\W*(?:LTspice Encrypted File|<Binary File>)", head))


def refuse_non_netlist_file(data: bytes, name: str) -> None:
    """Raise ValueError if a file is not a netlist. The message names its format and what to do."""
    # Without its zeros and its mark, UTF-16 reads as ASCII does.
    head = data[:_HEAD_BYTES].replace(b"\0", b"").decode("latin-1").replace("\r", "")
    head = re.sub(r"\A(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*", "", head)
    head = re.sub(r"\s*\n\s*", "\n", head)
    if is_encrypted(data):
        raise ValueError(f"{name} {ENCRYPTED_ADVICE}")
    for pattern, what, advice in _FORMATS:
        if re.match(pattern, head, re.DOTALL):
            raise ValueError(f"{name} is {what}, not a SPICE netlist. {advice}.")
