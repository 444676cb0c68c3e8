"""The specifications that keep each op-amp within its supplies, where its linear model holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from design.responses import Response, SourceSweep
from design.specs.limits import Specification
from design.specs.measurements import Measurement, Waveform
from design.specs.measurements.operating_point import Voltage
from design.specs.measurements.thresholds import MinimumOverDcSweep
from tolerance.files.parts.opamp_types import OpAmpType
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.part_limits import HeadroomLimit
from tolerance.results.wording import format_name_list
from tolerance.spice.datasheet_opamp import OpAmpInstance
from tolerance.spice.flattening import FlatCircuit

# This many volts count as an error of 1. So a design gives up nothing for headroom beyond that.
_SCALE = 0.1

Window = tuple[float, float]


class PoweredOpAmp(NamedTuple):
    """An op-amp with connected supplies, whose pin voltages must stay clear of those supplies."""

    instance: OpAmpInstance
    type: OpAmpType


def powered_opamps(
    problem_file: ProblemReadingContext,
    circuit: FlatCircuit,
    instances: Sequence[OpAmpInstance],
    types: Mapping[str, OpAmpType],
) -> list[PoweredOpAmp]:
    """Return the op-amps whose supply pins are connected, so that headroom can be checked.

    Warn of op-amps that have no supplies.
    """
    powered = []
    unpowered = []
    for instance in instances:
        opamp_type = types[instance.type_name]
        for doubt in opamp_type.doubts:
            problem_file.warn(doubt)
        if not opamp_type.headroom:
            continue
        supplies = {instance.nodes["V+"], instance.nodes["V-"]}
        if len(supplies & circuit.nodes.keys()) == 2:
            powered.append(PoweredOpAmp(instance, opamp_type))
        elif opamp_type.states_headroom:
            raise problem_file.error(
                f"parts.{instance.type_name}.headroom",
                f"cannot be checked, as nothing supplies {instance.name}. Connect its supply pins "
                'to sources, or set headroom = "ignore".',
            )
        else:
            unpowered.append(instance.name)
    if unpowered:
        problem_file.warn(
            f"Nothing supplies {format_name_list(unpowered)}, so no headroom is checked there."
        )
    return powered


def headroom_specs_for_opamp(
    opamp: PoweredOpAmp, window: Window | None = None, sweep: SourceSweep | None = None
) -> Iterator[tuple[Specification, HeadroomLimit]]:
    """Yield specifications that keep an op-amp's pin voltages far enough inside its supplies.

    They hold through a `window` of time, along a DC `sweep`, or else at the operating point. Each
    is paired with a `HeadroomLimit`, which names the pin and the supply.
    """
    name, _, nodes = opamp.instance
    # At DC, feedback holds the inputs together for as long as the output is within its supplies.
    pins = (
        {"out": "output", "+": "input", "-": "input"} if window else {"out": "output", "+": "input"}
    )
    for pin, role in pins.items():
        headroom = opamp.type.headroom[role]
        sides = (
            ("V+", "below", nodes["V+"], nodes[pin], headroom.below_positive),
            ("V-", "above", nodes[pin], nodes["V-"], headroom.above_negative),
        )
        for supply, relation, higher, lower, needed in sides:
            if higher == lower and needed <= 0:
                continue  # The pin is tied to that supply, which its headroom allows.
            subject = f"{name} {role}" if pin == "out" or not window else f"{name} {pin} input"
            spec_name = f"{subject} {relation} {supply}"
            response = Response("voltage", of=f"{higher},{lower}".removesuffix(",0"), window=window)
            measurement: Measurement = Voltage(response, "V")
            if window:
                spec_name += " over time"
                measurement = Waveform(response, "V")
            elif sweep:
                spec_name += f" along {sweep.source.upper()} from {sweep.start:g} to {sweep.stop:g}"
                measurement = MinimumOverDcSweep(response._replace(sweep=sweep), "V")
            weight = (abs(needed) or 1.0) / _SCALE
            spec = Specification(spec_name, measurement, lower=needed, weight=weight)
            yield spec, HeadroomLimit(spec_name, name, role, supply)
