"""The op-amps of a netlist whose models cannot be run, and datasheet types in their place."""

from __future__ import annotations

from collections.abc import Sequence

from tolerance.files.netlists.spec_drafts import format_toml_value
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import ENCRYPTED, split_positional_and_named
from tolerance.spice.datasheet_opamp import USUAL_PINS
from tolerance.spice.expansion import GROUND, has_ltspice_a_device
from tolerance.spice.netlist import Netlist
from tolerance.spice.opamps import substitute_for_ltspice_opamp

_FIGURES = """\
# gain = { value = 1e6, range = [2e5, 3e6] }
# gbw = { value = "1 MHz", tolerance = "30%" }
# offset = { tolerance = "1 mV", tempco = "5 uV/K" }
# bias_current = { value = "0 A", tolerance = "100 nA" }
# cmrr = "80 dB"
# headroom = "1.5 V"
"""


def pins_of_opamps_without_usable_model(netlist: Netlist) -> dict[str, Sequence[str]]:
    """Find the op-amp subcircuits that are missing, encrypted or usable only in LTspice.

    Return a dict from each subcircuit's name to the roles of its pins. An op-amp is recognised by
    its schematic symbol, or by five nodes of which the third and the fourth are supplies.
    """
    top = netlist.top
    sources = (card for card in top.parts if card[0].lowercase.startswith("v"))
    supplies = {*GROUND, *(word.lowercase for card in sources for word in card[1:3])}
    drawn = netlist.schematic.opamp_pins if netlist.schematic else {}
    opamps: dict[str, Sequence[str]] = {}
    for card in [card for block in (top, *top.nested_subcircuits()) for card in block.parts]:
        if not card[0].lowercase.startswith("x"):
            continue
        words, settings, _ = split_positional_and_named(card[1:])
        if not words or words[-1].lowercase in map(str.lower, opamps):
            continue
        *nodes, model = words
        is_supply = [node.lowercase in supplies for node in nodes]
        looks_like_one = (
            is_supply[2:] == [True, True, False] and nodes[2].lowercase != nodes[3].lowercase
        )
        pins = drawn.get(model.lowercase) or (USUAL_PINS if looks_like_one else ())
        has_stand_in = substitute_for_ltspice_opamp(model.lowercase, settings, netlist.unread)
        if pins and not has_stand_in and not _has_usable_subcircuit_model(netlist, model.lowercase):
            opamps[model.text] = pins
    return opamps


def opamp_type_toml_template(name: str, pins: Sequence[str]) -> str:
    """Return TOML text for an op-amp's [parts.NAME] table, with example values to replace."""
    return (
        "# This op-amp's model cannot be run. Check the order of the pins, and fill in the limits\n"
        "# of its datasheet in place of these examples. A figure that is left out is ideal.\n"
        f'[parts.{format_toml_value(name)}]\nkind = "opamp"\n'
        f"pins = {format_toml_value(list(pins))}\n{_FIGURES}"
    )


def _has_usable_subcircuit_model(netlist: Netlist, name: str) -> bool:
    blocks = [netlist.top, *netlist.top.nested_subcircuits()]
    if not any(name in block.inner for block in blocks):
        try:
            netlist.load_library_defining(name)
        except ValueError:  # Its library is encrypted.
            return False
    model = next((block.inner[name] for block in blocks if name in block.inner), None)
    return model is not None and not any(
        map(_is_encrypted_or_ltspice_only, (model, *model.nested_subcircuits()))
    )


def _is_encrypted_or_ltspice_only(circuit_definition: CircuitDefinition) -> bool:
    return has_ltspice_a_device(circuit_definition) or any(
        card[0].lowercase == ENCRYPTED for card in circuit_definition.parts
    )
