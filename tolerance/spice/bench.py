"""A flattened circuit with its ports, from which ngspice's input deck is written."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from design.circuits.mna.model import Port
from design.model import ModelError, Response
from design.responses import NamedSource
from design.specs.ratios import s_matrix_row_and_column
from tolerance.errors import did_you_mean_hint
from tolerance.spice.datasheet_opamp import OUTPUT_PROBE
from tolerance.spice.deck import Deck
from tolerance.spice.loops import lies_in_feedback_loop
from tolerance.spice.names import CircuitNameTable
from tolerance.spice.parts import SpicePart
from tolerance.spice.parts.sources import CurrentSource, IndependentSource, VoltageSource
from tolerance.spice.setup import SimulationSettings

_IMPEDANCE_PROBE = "impedance probe"  # no part of a netlist has a space in its name
_HOW_TO_PROBE = "put a source of 0 V in series with the feedback, like VINJ fb out 0, and name that"


@dataclass(frozen=True)
class Bench:
    """A flattened circuit with its ports, its node and part names, and its simulation options.

    The AC amplitudes in `parts` are scaled so that the circuit's default input has an amplitude of
    1.
    """

    parts: tuple[SpicePart, ...]
    names: CircuitNameTable
    ports: tuple[Port, ...] = ()
    setup: SimulationSettings = field(default_factory=SimulationSettings)
    amplitudes: Mapping[str, complex] = field(default_factory=dict)  # as the netlist gives them
    temperature: int | None = None  # the index of the parameter that holds it, if one does
    sweeps_temperature: bool = False  # so the parts must follow ngspice's temperature

    def part_by_name(self, name: str) -> SpicePart:
        """Return the circuit's part that is called `name`."""
        return next(part for part in self.parts if part.name == name)

    def loop_gain_response(self, name: str, probe_name: str) -> Response:
        """Return the Response called `name`, measured on the gain of a feedback loop.

        `probe_name` names the voltage source or the op-amp at which the loop is cut. Raise
        ValueError if the loop cannot be cut there.
        """
        sources = {part.name: part for part in self.parts if isinstance(part, VoltageSource)}
        probes = {name: name for name in self.names.sources if name in sources}
        for built_in in sources.keys() - probes.keys():
            owner, _, inner_name = built_in.rpartition(".")
            if inner_name == OUTPUT_PROBE:
                probes[owner] = built_in
        probe = probes.get(probe_name.strip().lower())
        if probe is None:
            in_loops = [
                key.upper()
                for key in probes
                if lies_in_feedback_loop(self.parts, sources[probes[key]])
            ]
            hint = (
                did_you_mean_hint(probe_name.upper(), sorted(in_loops))
                if in_loops
                else _HOW_TO_PROBE
            )
            raise ValueError(
                f'{probe_name!r} is no voltage source, nor an op-amp of kind = "opamp"; {hint}'
            )
        if not lies_in_feedback_loop(self.parts, sources[probe]):
            raise ValueError(
                f"{probe_name} lies in no feedback loop, as no path with gain leads from one of "
                f"its ends to the other; {_HOW_TO_PROBE}"
            )
        users = [part.name.upper() for part in self.parts if probe in part.others]
        if users and probe in self.names.sources:
            raise ValueError(
                f"{users[0]} follows the current in {probe_name}, so it is not clear on which side "
                "of the cut that is sensed; add another source of 0 V for the loop"
            )
        return Response(name, loop=probe)

    def with_ac_amplitudes(self, amplitudes: Mapping[str, complex]) -> Bench:
        """Return a copy with these AC amplitudes by source name, and 0 for all other sources."""
        parts = (
            replace(p, drive=amplitudes.get(p.name, 0j)) if isinstance(p, IndependentSource) else p
            for p in self.parts
        )
        return replace(self, parts=tuple(parts))

    def source_name_and_unit(self, name: str | int) -> NamedSource:
        """Return an independent source's name and unit, or raise ValueError.

        `name` is the source's name, or its number counted from 1. The number 0 means the circuit's
        default input.
        """
        sources = {p.name: p for p in self.parts if isinstance(p, IndependentSource)}
        number = self.names.source_number(name) if isinstance(name, str) else name
        is_driven = number or any(part.drive == 1 for part in sources.values())
        if not is_driven or (self.ports and not isinstance(name, str)):
            raise ValueError("no source is the input here; name one")
        if number:
            part = sources[self.names.sources[number - 1]]
        else:
            part = next(part for part in sources.values() if part.drive == 1)
        return NamedSource(part.name, part.role.unit)

    def with_ac_stimulus_for(self, response: Response) -> Bench:
        """Return a copy in which only the AC source that drives `response` is on.

        For an impedance, that is an added current source of 1 A. In a circuit with ports all
        sources are off, because `build_deck` adds the source at the driven port.
        """
        if response.type.is_impedance:
            plus, minus = self.output_nodes_factor_and_offset(response)[0]
            word = self.parts[0].word
            probe = CurrentSource(_IMPEDANCE_PROBE, (minus, plus), (0.0,), word=word, drive=1)
            return replace(self, parts=(*self.with_ac_amplitudes({}).parts, probe))
        if self.ports:
            return self.with_ac_amplitudes({})
        if response.input:
            return self.with_ac_amplitudes({self.names.sources[response.input - 1]: 1})
        return self

    def build_deck(
        self,
        parameter_count: int,
        measured_responses: Iterable[Response],
        driven_port: int | None = None,
    ) -> Deck:
        """Return the ngspice deck of this circuit, for a problem with `parameter_count` parameters.

        Ammeters are added for the currents that the `measured_responses` need. Each port is
        terminated in its reference impedance, and the one with the index `driven_port` is driven by
        an incident wave of 1 V.
        """
        metered = (response.of for response in measured_responses if response.type.reads_current)
        swept = self.temperature if self.sweeps_temperature else None
        deck = Deck(self.parts, self.names.nodes, parameter_count, metered, swept)
        for i, ((plus, minus), z0) in enumerate(self.ports):
            name = f"port{i + 1}"
            behind = deck.auxiliary_node_or_model_name(name, "source")
            deck.add_element_line(
                "r", name, deck.node_name(plus), behind, deck.number_or_placeholder_text(z0)
            )
            deck.add_element_line(
                "v", name, behind, deck.node_name(minus), "dc 0", "ac 2" if i == driven_port else ""
            )
        self.setup.write(deck)
        return deck

    def output_nodes_factor_and_offset(
        self, response: Response
    ) -> tuple[tuple[int, int], float, float]:
        """Say how a complex AC response, such as S21, follows from a simulated voltage.

        Return the two nodes of that voltage, a factor and an offset. The response is factor *
        voltage + offset.
        """
        if response.type.is_impedance or not self.ports:
            if not (response.of or self.names.output):
                raise ModelError(f"the {response.name} needs an output; give one in [circuit]")
            return self.names.node_numbers_of_voltage(response.of or self.names.output), 1.0, 0.0
        seen, fed = s_matrix_row_and_column(response)
        factor = math.sqrt(self.ports[fed].z0 / self.ports[seen].z0)
        return self.ports[seen].nodes, factor, -float(seen == fed)
