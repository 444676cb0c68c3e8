"""The names by which a specification refers to a netlist's nodes, parts, sources and ports."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from design.responses import IMPEDANCE, LEVELS, NOISE, TRANSMISSIONS, Response
from design.specs.ratios import all_ac_responses_for_port_count
from tolerance.errors import did_you_mean_hint
from tolerance.spice.expansion import GROUND


@dataclass(frozen=True)
class CircuitNameTable:
    """A table of the names of a circuit's nodes, parts, sources and ports, in lower case.

    A voltage is named "a" for node a against the ground, or "a,b" between two nodes.
    """

    nodes: tuple[str, ...]  # by number, from the ground
    parts: tuple[str, ...]  # those that carry a current
    sources: tuple[str, ...]  # a response's `input` counts these from 1, unless there are ports
    ports: tuple[tuple[str, ...], ...] = ()  # the names of each
    output: str = ""  # the voltage that a specification means if it names none
    across: Mapping[str, tuple[str, str]] = field(default_factory=dict, compare=False)  # by part

    @property
    def available_response_kinds(self) -> tuple[Response, ...]:
        """The kinds of response, such as gain or noise, that this circuit can provide.

        They are not yet tied to a particular node or part.
        """
        ratios = all_ac_responses_for_port_count(len(self.ports)) if self.ports else TRANSMISSIONS
        return (*ratios, IMPEDANCE, NOISE, *LEVELS)

    def find_node_name(self, name: str) -> str | None:
        """Return a node's name as the netlist has it, or None. KiCad writes `out` as `/out`."""
        key = name.strip().lower()
        if key in GROUND:
            return "0"
        return next((spelling for spelling in (key, f"/{key}") if spelling in self.nodes), None)

    def normalise_voltage_name(self, written_name: object) -> str:
        """Normalise the user's name for a voltage to "a" or "a,b", or raise ValueError.

        `written_name` is a node, a pair of nodes or a part, with or without V(...) around it.
        """
        names = written_name if isinstance(written_name, list) else [written_name]
        if isinstance(written_name, str):
            inside = re.fullmatch(r"\s*[vV]\((.*)\)\s*", written_name)
            names = (inside[1] if inside else written_name).split(",")
        if len(names) not in (1, 2):
            raise ValueError("must be a node, or two for a difference")
        if len(names) == 1 and self.find_node_name(str(names[0])) is None:
            names = list(self.across.get(str(names[0]).strip().lower(), names))
        nodes = []
        for name in map(str, names):
            node = self.find_node_name(name)
            if node is None:
                hint = did_you_mean_hint(name, (known for known in self.nodes if " " not in known))
                raise ValueError(f"the netlist has no node {name!r}; {hint}")
            nodes.append(node)
        plus, minus = (*nodes, "0")[:2]
        if plus == minus:
            raise ValueError("has no voltage, as it is its own reference; name another node")
        return plus if minus == "0" else f"{plus},{minus}"

    def node_numbers_of_voltage(self, voltage: str) -> tuple[int, int]:
        """Return the numbers of the plus and minus nodes of a voltage written "a" or "a,b"."""
        plus, _, minus = voltage.partition(",")
        return self.nodes.index(plus), self.nodes.index(minus or "0")

    def response_at_output_and_input(
        self, name: str, output: str | int | None, input_name: str | int | None
    ) -> Response:
        """Return the Response called `name`, such as "gain", for the given output and input.

        `output` names a node, a part or a port, and `input_name` the source or port that is the
        input. None selects the circuit's default. Raises ValueError with advice if either is
        invalid.
        """
        kind = Response(name).type
        if kind.is_impedance:
            if input_name is not None:
                raise ValueError("every source is off for an impedance; leave the input out")
            return Response(name, of=self._measured_node_or_part_name(name, output))
        if kind.is_voltage_current_or_power:
            if input_name is not None:
                raise ValueError(f"every source is on for a {name}; leave the input out")
            return Response(name, of=self._measured_node_or_part_name(name, output))
        if kind.analysis == "noise":
            if self.ports:
                raise ValueError("noise is not worked out at ports; give the circuit an output")
            return Response(
                name,
                0,
                self.source_number(input_name),
                self._measured_node_or_part_name(name, output),
            )
        if self.ports:
            seen = self._port_number(output)
            fed = self._port_number(input_name)
            if kind.is_reflection and seen and fed and seen != fed:
                raise ValueError(f"{name} is that of one port; give an output or an input")
            return Response(name, seen, fed)
        voltage = self.output if output is None else self.normalise_voltage_name(output)
        return Response(
            name, 0, self.source_number(input_name), "" if voltage == self.output else voltage
        )

    def _measured_node_or_part_name(
        self, response_name: str, written_name: str | int | None
    ) -> str:
        if not Response(response_name).type.reads_current:
            if written_name is None and not self.output:
                raise ValueError('is missing; name a node, as in of = "out" or of = "V(a,b)"')
            return (
                self.output if written_name is None else self.normalise_voltage_name(written_name)
            )
        if written_name is None:
            raise ValueError(
                f'is missing; name the part whose {response_name} is meant, as in of = "R1"'
            )
        part = re.sub(r"^[ip]\((.*)\)$", r"\1", str(written_name).strip().lower())
        if part not in self.parts:
            inner = [known for known in self.parts if known.startswith(f"{part}.")]
            hint = did_you_mean_hint(str(written_name).upper(), map(str.upper, inner or self.parts))
            raise ValueError(
                f"the netlist has no part {written_name!r} that has a {response_name}; {hint}"
            )
        return part

    def _port_number(self, name_or_number: str | int | None) -> int:
        if name_or_number is None:
            return 0
        for number, names in enumerate(self.ports, 1):
            if name_or_number == number or (
                isinstance(name_or_number, str) and name_or_number.strip().lower() in names
            ):
                return number
        hint = did_you_mean_hint(str(name_or_number), (names[0] for names in self.ports))
        raise ValueError(
            f"there is no port {name_or_number!r}; give a channel from 1 to {len(self.ports)}, or "
            f"a port's name: {hint}"
        )

    def source_number(self, name_or_number: str | int | None) -> int:
        """Return the number, from 1, of the independent source with this name or number.

        None gives 0, which means the default input. Raise ValueError if there is no such source.
        """
        if name_or_number is None:
            return 0
        name = str(name_or_number).strip().lower()
        if name not in self.sources:
            hint = did_you_mean_hint(str(name_or_number).upper(), map(str.upper, self.sources))
            raise ValueError(f"the netlist has no source {name_or_number!r}; {hint}")
        return 1 + self.sources.index(name)
