"""The op-amps of a netlist whose models cannot be run, and datasheet types in their place."""

from __future__ import annotations

from collections.abc import Sequence

from tolerance.files.netlists.spec_drafts import toml_text
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import ENCRYPTED, split_settings
from tolerance.spice.datasheet_opamp import USUAL_PINS
from tolerance.spice.expansion import GROUND, has_special_device
from tolerance.spice.netlist import Netlist
from tolerance.spice.opamps import built_in_opamp

_FIGURES = """\
# gain = { value = 1e6, range = [2e5, 3e6] }
# gbw = { value = "1 MHz", tolerance = "30%" }
# offset = { tolerance = "1 mV", tempco = "5 uV/K" }
# bias_current = { value = "0 A", tolerance = "100 nA" }
# cmrr = "80 dB"
# headroom = "1.5 V"
"""


def unrunnable_opamps(netlist: Netlist) -> dict[str, Sequence[str]]:
    """Find the op-amp subcircuits that are missing, encrypted or usable only in LTspice.

    Return a dict from each subcircuit's name to the roles of its pins. An op-amp is recognised by
    its schematic symbol, or by five nodes of which the third and the fourth are supplies.
    """
    top = netlist.top
    sources = (card for card in top.parts if card[0].key.startswith("v"))
    supplies = {*GROUND, *(word.key for card in sources for word in card[1:3])}
    drawn = netlist.schematic.opamp_pins if netlist.schematic else {}
    opamps: dict[str, Sequence[str]] = {}
    for card in [card for block in (top, *top.subcircuits()) for card in block.parts]:
        if not card[0].key.startswith("x"):
            continue
        words, settings, _ = split_settings(card[1:])
        if not words or words[-1].key in map(str.lower, opamps):
            continue
        *nodes, model = words
        is_supply = [node.key in supplies for node in nodes]
        looks_like_one = is_supply[2:] == [True, True, False] and nodes[2].key != nodes[3].key
        pins = drawn.get(model.key) or (USUAL_PINS if looks_like_one else ())
        has_stand_in = built_in_opamp(model.key, settings, netlist.unread)
        if pins and not has_stand_in and not _can_run(netlist, model.key):
            opamps[model.text] = pins
    return opamps


def opamp_table(name: str, pins: Sequence[str]) -> str:
    """Return TOML text for an op-amp's [parts.NAME] table, with example values to replace."""
    return (
        "# This op-amp's model cannot be run. Check the order of the pins, and fill in the limits\n"
        "# of its datasheet in place of these examples. A figure that is left out is ideal.\n"
        f'[parts.{toml_text(name)}]\nkind = "opamp"\npins = {toml_text(list(pins))}\n{_FIGURES}'
    )


def _can_run(netlist: Netlist, name: str) -> bool:
    blocks = [netlist.top, *netlist.top.subcircuits()]
    if not any(name in block.inner for block in blocks):
        try:
            netlist.load_library_defining(name)
        except ValueError:  # Its library is encrypted.
            return False
    model = next((block.inner[name] for block in blocks if name in block.inner), None)
    return model is not None and not any(map(_needs_its_simulator, (model, *model.subcircuits())))


def _needs_its_simulator(block: Definition) -> bool:
    return has_special_device(block) or any(card[0].key == ENCRYPTED for card in block.parts)
