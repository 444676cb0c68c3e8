"""The linear model of an op-amp, whose figures are a datasheet's, as a subcircuit.

    V(out) = A(s) * (V(+) - V(-) + offset + cmrr * V(+) + psrr * (V(V+, V-) - supply)) - Ro * I(out)

    1 / A(s) = (1 / gain + s / (2 pi gbw)) * (1 + s / (2 pi second_pole))

It is made of ordinary linear parts, so both engines and the proof serve it as they are. Its loads
are controlled sources, because a resistor would add noise of its own.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from design.responses import PER_ROOT_HERTZ
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.opamps import parse_built_in_subcircuits

USUAL_PINS = ("+", "-", "V+", "V-", "out")
UNUSED_PIN = "nc"
OPAMP_TYPE_ADVICE = (
    'For an op-amp, a [parts.NAME] table with kind = "opamp" and the figures of its datasheet '
    "stands in for the subcircuit NAME."
)
# The name, within the model, of a source of 0 V in series with the output. The current out of the
# op-amp flows through it, and a loop can be measured at it.
OUTPUT_PROBE = "vout"

_NODES = {"+": "plus", "-": "minus", "V+": "vcc", "V-": "vee", "out": "out"}
_RADIANS = 2 * math.pi
# A resistor of 300 ohm / T, with T in kelvin, has this thermal noise at any temperature.
_NOISE_RESISTANCE = "{300/(temp+273.15)}"
_NOISE_DENSITY = math.sqrt(4 * 1.380649e-23 * 300)


class OpAmpPropertyModel(NamedTuple):
    """How one datasheet value of an op-amp, such as GBW, is modelled: its unit and SPICE lines."""

    unit: str
    lines: str
    positive: bool = False  # the model divides by it


# The errors at the input are summed as currents into the node `pole`.
MODEL_FIGURES = {
    "offset": OpAmpPropertyModel("V", "Ioffset 0 pole {offset}"),
    "gain": OpAmpPropertyModel("", "Ggain pole 0 pole 0 {1/gain}", positive=True),
    "gbw": OpAmpPropertyModel("Hz", f"Cgbw pole 0 {{1/({_RADIANS}*gbw)}}", positive=True),
    "second_pole": OpAmpPropertyModel(
        "Hz", f"Csecond lagged 0 {{1/({_RADIANS}*second_pole)}}", positive=True
    ),
    "output_resistance": OpAmpPropertyModel(
        "ohm", f"Hout driven probed {OUTPUT_PROBE} {{output_resistance}}"
    ),
    "bias_current": OpAmpPropertyModel(
        "A", "Iplus plus 0 {bias_current}\nIminus minus 0 {bias_current}"
    ),
    "offset_current": OpAmpPropertyModel("A", "Idifference plus minus {offset_current/2}"),
    "cmrr": OpAmpPropertyModel("", "Gcmrr 0 pole plus 0 {cmrr}"),
    "psrr": OpAmpPropertyModel("", "Vsupply vcc excess {supply}\nGpsrr 0 pole excess vee {psrr}"),
    "voltage_noise": OpAmpPropertyModel(
        "V" + PER_ROOT_HERTZ,
        f"""Rvoltage_noise en 0 {_NOISE_RESISTANCE}
        Gvoltage_noise 0 pole en 0 {{voltage_noise/{_NOISE_DENSITY}}}""",
    ),
    "current_noise": OpAmpPropertyModel(
        "A" + PER_ROOT_HERTZ,
        f"""Rplus_noise inp 0 {_NOISE_RESISTANCE}
        Gplus_noise plus 0 inp 0 {{current_noise/{_NOISE_DENSITY}}}
        Rminus_noise inn 0 {_NOISE_RESISTANCE}
        Gminus_noise minus 0 inn 0 {{current_noise/{_NOISE_DENSITY}}}""",
    ),
}


@dataclass
class DatasheetOpAmp(CircuitDefinition):
    """The linear subcircuit of one op-amp type. Its .params are the datasheet's values."""

    @classmethod
    def from_datasheet_values(
        cls, name: str, pins: Sequence[str], property_names: Collection[str], supply_voltage: float
    ) -> DatasheetOpAmp:
        """Build the subcircuit that models the datasheet values named in `property_names`.

        `property_names` must include "gain". `supply_voltage` is the voltage between the supply
        pins at which `psrr` adds no offset.
        """
        nodes = [_NODES.get(pin, f"unused{number}") for number, pin in enumerate(pins)]
        last_pole = "lagged" if "second_pole" in property_names else "pole"
        output = "driven" if "output_resistance" in property_names else "probed"
        lines = [
            f".subckt model {' '.join(nodes)} "
            f"{' '.join(f'{figure}=1' for figure in property_names)}",
            "Ginput 0 pole plus minus 1",
            *(
                MODEL_FIGURES[figure].lines.replace("{supply}", repr(supply_voltage))
                for figure in property_names
            ),
            "Gsecond 0 lagged pole lagged 1" if "second_pole" in property_names else "",
            f"Eout {output} 0 {last_pole} 0 1",
            f"{OUTPUT_PROBE} probed out 0",
            ".ends",
        ]
        model = parse_built_in_subcircuits(f"the op-amp type {name}", "\n".join(lines))["model"]
        return cls(**vars(model) | {"name": name, "outer": None})


class OpAmpInstance(NamedTuple):
    """One op-amp in a circuit."""

    name: str  # as it is written, like "X1.XU1"
    type_name: str
    nodes: Mapping[str, str]  # the whole name of the node at each pin, such as "V+"

    @classmethod
    def from_connections(
        cls, name: str, model: DatasheetOpAmp, connections: Mapping[str, str]
    ) -> OpAmpInstance:
        """Describe one op-amp. `connections` maps the subcircuit's pins to the circuit's nodes."""
        nodes = {pin: connections[node] for pin, node in _NODES.items() if node in connections}
        return cls(name, model.name, nodes)
