"""The SPICE parts. Each class parses its netlist line, stamps its MNA entries and writes itself."""

from tolerance.spice.parts import controlled, devices, lines, passives, sources
from tolerance.spice.parts.base import PARTS, SpicePart, read_parts

__all__ = [
    "PARTS",
    "SpicePart",
    "controlled",
    "devices",
    "lines",
    "passives",
    "read_parts",
    "sources",
]
