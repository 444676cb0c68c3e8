"""The names by which a specification refers to a netlist's nodes, parts, sources and ports."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from design.responses import IMPEDANCE, LEVELS, NOISE, TRANSMISSIONS, Response
from design.specs.ratios import port_responses
from tolerance.errors import suggestion
from tolerance.spice.expansion import GROUND


@dataclass(frozen=True)
class Names:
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
    def responses(self) -> tuple[Response, ...]:
        """The responses, such as gain or noise, that a specification can ask of this circuit.

        They do not name a node or a part yet.
        """
        ratios = port_responses(len(self.ports)) if self.ports else TRANSMISSIONS
        return (*ratios, IMPEDANCE, NOISE, *LEVELS)

    def node(self, name: str) -> str | None:
        """Return a node's name as the netlist has it, or None. KiCad writes `out` as `/out`."""
        key = name.strip().lower()
        if key in GROUND:
            return "0"
        return next((spelling for spelling in (key, f"/{key}") if spelling in self.nodes), None)

    def voltage(self, given: object) -> str:
        """Normalise the user's name for a voltage to "a" or "a,b", or raise ValueError.

        `given` is a node, a pair of nodes or a part, with or without V(...) around it.
        """
        names = given if isinstance(given, list) else [given]
        if isinstance(given, str):
            inside = re.fullmatch(r"\s*[vV]\((.*)\)\s*", given)
            names = (inside[1] if inside else given).split(",")
        if len(names) not in (1, 2):
            raise ValueError("must be a node, or two for a difference")
        if len(names) == 1 and self.node(str(names[0])) is None:
            names = list(self.across.get(str(names[0]).strip().lower(), names))
        nodes = []
        for name in map(str, names):
            node = self.node(name)
            if node is None:
                hint = suggestion(name, (known for known in self.nodes if " " not in known))
                raise ValueError(f"the netlist has no node {name!r}; {hint}")
            nodes.append(node)
        plus, minus = (*nodes, "0")[:2]
        if plus == minus:
            raise ValueError("has no voltage, as it is its own reference; name another node")
        return plus if minus == "0" else f"{plus},{minus}"

    def ends(self, voltage: str) -> tuple[int, int]:
        """Return the numbers of the plus and minus nodes of a voltage written "a" or "a,b"."""
        plus, _, minus = voltage.partition(",")
        return self.nodes.index(plus), self.nodes.index(minus or "0")

    def resolve(self, name: str, output: str | int | None, driven: str | int | None) -> Response:
        """Return the Response called `name`, such as "gain", for the given output and input.

        `output` names a node, a part or a port, and `driven` the source or port that is the input.
        None selects the circuit's default. Raises ValueError with advice if either is invalid.
        """
        kind = Response(name).type
        if kind.is_impedance:
            if driven is not None:
                raise ValueError("every source is off for an impedance; leave the input out")
            return Response(name, of=self._node_or_part(name, output))
        if kind.is_level:
            if driven is not None:
                raise ValueError(f"every source is on for a {name}; leave the input out")
            return Response(name, of=self._node_or_part(name, output))
        if kind.analysis == "noise":
            if self.ports:
                raise ValueError("noise is not worked out at ports; give the circuit an output")
            return Response(name, 0, self.source_number(driven), self._node_or_part(name, output))
        if self.ports:
            seen = self._port_number(output)
            fed = self._port_number(driven)
            if kind.is_reflection and seen and fed and seen != fed:
                raise ValueError(f"{name} is that of one port; give an output or an input")
            return Response(name, seen, fed)
        voltage = self.output if output is None else self.voltage(output)
        return Response(
            name, 0, self.source_number(driven), "" if voltage == self.output else voltage
        )

    def _node_or_part(self, name: str, given: str | int | None) -> str:
        if not Response(name).type.reads_current:
            if given is None and not self.output:
                raise ValueError('is missing; name a node, as in of = "out" or of = "V(a,b)"')
            return self.output if given is None else self.voltage(given)
        if given is None:
            raise ValueError(f'is missing; name the part whose {name} is meant, as in of = "R1"')
        part = re.sub(r"^[ip]\((.*)\)$", r"\1", str(given).strip().lower())
        if part not in self.parts:
            inner = [known for known in self.parts if known.startswith(f"{part}.")]
            hint = suggestion(str(given).upper(), map(str.upper, inner or self.parts))
            raise ValueError(f"the netlist has no part {given!r} that has a {name}; {hint}")
        return part

    def _port_number(self, given: str | int | None) -> int:
        if given is None:
            return 0
        for number, names in enumerate(self.ports, 1):
            if given == number or (isinstance(given, str) and given.strip().lower() in names):
                return number
        hint = suggestion(str(given), (names[0] for names in self.ports))
        raise ValueError(
            f"there is no port {given!r}; give a channel from 1 to {len(self.ports)}, or a port's "
            f"name: {hint}"
        )

    def source_number(self, given: str | int | None) -> int:
        """Return a source's number, or 0 for None. Raises ValueError if there is no such source."""
        if given is None:
            return 0
        name = str(given).strip().lower()
        if name not in self.sources:
            hint = suggestion(str(given).upper(), map(str.upper, self.sources))
            raise ValueError(f"the netlist has no source {given!r}; {hint}")
        return 1 + self.sources.index(name)
