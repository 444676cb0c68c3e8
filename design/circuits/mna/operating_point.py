"""A linear circuit at its DC operating point.

Capacitors are open and inductors are shorts. The sources multiply an unknown that is held at 1, so
a source's value is a term of rank one like any other part's. A wanted current is one more unknown,
that of an ammeter. So a voltage or a current is y = c'x, and whatever serves an AC ratio serves it.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from design.arrays import Bools, Floats
from design.circuits.mna.equations import Equations, Pair, Part
from design.circuits.mna.model import MnaCircuit
from design.circuits.mna.rank_one import RankOneVertexSearch
from design.circuits.mna.vertex_tree import CornerSearchQuantity
from design.model import (
    Derivatives,
    ParameterRangesForProof,
    Response,
    ValuesAndDerivatives,
    WorstCornerSearch,
)
from design.responses import LEVELS
from design.symbolic.systems import LinearSystem

_VOLTAGE = Response("voltage")
_CURRENT = Response("current")
_AMMETER = " ammeter"  # no part of a netlist has such a name


class Ammeter(Part):
    """A 0 V source between two nodes, which makes the current through it an MNA unknown."""

    currents = 1

    def stamp(self, equations: Equations) -> None:
        equations.stamp_branch_current_and_voltage(
            (self.nodes[0], self.nodes[1]), equations.branch_current_index_pair(self.name)
        )


@dataclass(frozen=True)
class MeteredDcCircuit(MnaCircuit):
    """A linear circuit at DC, set up to give one voltage, one current and their product.

    The voltage is that between the nodes `output`. The current is that in an added ammeter. The
    three responses are called "voltage", "current" and "power".
    """

    @classmethod
    def from_circuit(
        cls, circuit: MnaCircuit, node_pair: Pair, metered_parts: Collection[str] = ()
    ) -> MeteredDcCircuit:
        """Return `circuit` at DC, with the voltage across `node_pair` as its output.

        An ammeter is added for the current that flows from the first of those nodes into the
        `metered_parts`.
        """
        parts = circuit.parts
        if metered_parts:
            pairs = (*(part.nodes for part in parts), *(port.nodes for port in circuit.ports))
            inner = 1 + max(node for nodes in pairs for node in nodes)
            rewired = (
                replace(part, nodes=(inner, *part.nodes[1:]))
                if part.name in metered_parts and part.nodes[0] == node_pair[0]
                else part
                for part in parts
            )
            parts = (*rewired, Ammeter(_AMMETER, (node_pair[0], inner)))
        return cls(parts, circuit.ports, node_pair, circuit.usage)

    @property
    def responses(self) -> tuple[Response, ...]:
        return LEVELS

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self.parts, self.ports, self._expression_graph, at_dc=True)

    def output_and_input_port_indices(self, response: Response) -> Pair:
        """Return the (output, input) indices: (1, 0) for the voltage, (2, 0) for the current.

        The DC sources together are the only input.
        """
        return (1 if response.type.reads_voltage else 2), 0

    def _source_and_output_vectors(self, port_pair: Pair) -> Any:
        sides = np.zeros((2, self._plain_sparse_solver.size), complex)
        plus, minus = (
            self.output
            if port_pair[0] == 1
            else self._equations.branch_current_index_pair(_AMMETER)
        )
        sides[0, self._equations.unit[0]] = 1
        sides[1, plus] += 1
        sides[1, minus] -= 1
        sides[:, 0] = 0
        return sides

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        def solve(level: Response) -> tuple[Floats, Floats]:
            wanted: Derivatives = "all" if derivatives == "all" else "none"
            y, changes = self._evaluate_transfer_function(
                self.output_and_input_port_indices(level), points, np.zeros(1), wanted
            )
            return y.real, changes[1:].real

        if _is_power(response):
            voltage, voltage_slopes = solve(_VOLTAGE)
            current, current_slopes = solve(_CURRENT)
            value = voltage * current
            slopes = voltage * current_slopes + voltage_slopes * current
        else:
            value, slopes = solve(response)
        count = frequencies.shape[-1]
        return ValuesAndDerivatives(
            value.repeat(count, 1),
            None if derivatives == "none" else np.zeros((len(points), count)),
            slopes.transpose(1, 2, 0).repeat(count, 1) if derivatives == "all" else None,
        )

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> WorstCornerSearch | None:
        if _is_power(response):
            return None
        return RankOneVertexSearch(
            self, response, CornerSearchQuantity.REAL, sign, toleranced_mask, must_not_give_up
        )

    def linear_system_for_proof(
        self, response: Response, parameter_ranges: ParameterRangesForProof
    ) -> LinearSystem:
        if _is_power(response):
            return (
                super()
                .linear_system_for_proof(_VOLTAGE, parameter_ranges)
                .cascaded_with(super().linear_system_for_proof(_CURRENT, parameter_ranges))
            )
        return super().linear_system_for_proof(response, parameter_ranges)


def _is_power(response: Response) -> bool:
    return response.type.reads_voltage and response.type.reads_current
