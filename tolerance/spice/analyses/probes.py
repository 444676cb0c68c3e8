"""An ngspice deck with the .save lines that its responses need, and the reading of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from design.model import Response
from tolerance.formats.raw import RawAnalysisResults
from tolerance.spice.bench import Bench

_GROUND = "v(0)"


class SimulationError(Exception):
    """A simulation gave no results. The message completes a sentence that starts "ngspice"."""

    def __init__(self, failure: str, complaints: str = "") -> None:
        super().__init__(failure)
        self.complaints = complaints


class VoltageCurrentTerm(NamedTuple):
    """The names of the ngspice vectors in the product (plus - minus) * current.

    A voltage, a current or a power is a sum of such products. An empty name means that the product
    lacks that factor.
    """

    plus: str = ""
    minus: str = ""
    current: str = ""


class DeckWithSavedResponses:
    """An ngspice netlist with the .save lines that the `responses` need.

    It also computes the responses from the saved vectors. If the circuit has ports, the one with
    the index `port` is driven.
    """

    def __init__(
        self, bench: Bench, size: int, responses: Sequence[Response], port: int | None = None
    ) -> None:
        self.bench = bench
        self.responses = list(dict.fromkeys(responses))
        self.deck = bench.build_deck(size, responses, port)
        self._products = {
            response: self._voltage_current_terms_of(response) for response in self.responses
        }
        products = [product for products in self._products.values() for product in products]
        for vector in dict.fromkeys(vector for product in products for vector in product):
            if vector not in ("", _GROUND):
                self.deck.add_line(".save", vector)

    def response_values_from_results(
        self, ngspice_results: RawAnalysisResults, response: Response
    ) -> Any:
        """Compute a response at each point of ngspice's results.

        It is a voltage, a current or a power, or for an AC response the complex transfer function.
        """

        def vector(name: str) -> Any:
            if name not in ngspice_results.vectors and name != _GROUND:
                raise SimulationError(f"gave no {name}, which may be a digital node")
            return ngspice_results.vectors.get(name, 0.0)

        total = np.zeros(len(ngspice_results.sweep_variable_values))
        for plus, minus, current in self._products[response]:
            voltage = vector(plus) - vector(minus) if plus else 1.0
            total = total + voltage * (vector(current) if current else 1.0)
        if not np.isfinite(total).all():
            raise SimulationError("gave a value that is not finite")
        if not response.type.is_from_transfer_function:
            return total
        _, factor, offset = self.bench.output_nodes_factor_and_offset(response)
        return factor * total + offset

    def ngspice_expression_for(self, response: Response) -> str:
        """Return the expression that computes `response` in an ngspice `let` command."""
        terms = []
        for plus, minus, current in self._products[response]:
            factors = [_voltage_difference_text(plus, minus) if plus else "", current]
            terms.append("*".join(filter(None, factors)))
        total = "+".join(terms)
        if not response.type.is_from_transfer_function:
            return total
        _, factor, offset = self.bench.output_nodes_factor_and_offset(response)
        return total if (factor, offset) == (1, 0) else f"{factor!r}*{total}{offset:+g}"

    @property
    def extra_lines_for_exported_netlist(self) -> str:
        """Extra netlist lines that an exported worst-case netlist needs besides the deck."""
        return ""

    def exported_ac_sweep_commands(self, ac_sweep_text: str) -> list[str]:
        """Return ngspice commands that run the given AC sweep and define the vector `ratio`.

        That vector is the complex transfer function of the first response.
        """
        return [ac_sweep_text, f"let ratio = {self.ngspice_expression_for(self.responses[0])}"]

    def _voltage_current_terms_of(self, response: Response) -> list[VoltageCurrentTerm]:
        """Return the voltage-times-current terms that add up to a response.

        Only a power has more than one term.
        """
        if response.type.reads_current:
            meters = self.deck.meters[response.of]
            if not response.type.reads_voltage:
                return [VoltageCurrentTerm(current=f"i({meters[0].source})")]
            return [
                VoltageCurrentTerm(f"v({m.plus})", f"v({m.minus})", f"i({m.source})")
                for m in meters
            ]
        if response.type.is_from_transfer_function:
            plus, minus = self.bench.output_nodes_factor_and_offset(response)[0]
        else:
            plus, minus = self.bench.names.node_numbers_of_voltage(response.of)
        return [
            VoltageCurrentTerm(
                f"v({self.deck.node_name(plus)})", f"v({self.deck.node_name(minus)})"
            )
        ]


def _voltage_difference_text(plus: str, minus: str) -> str:
    if minus == _GROUND:
        return "0" if plus == _GROUND else plus
    return f"(-{minus})" if plus == _GROUND else f"({plus}-{minus})"
