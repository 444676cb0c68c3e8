"""An ngspice deck with the .save lines that its responses need, and the reading of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from design.model import Response
from tolerance.formats.raw import Plot
from tolerance.spice.bench import Bench

_GROUND = "v(0)"


class SimulationError(Exception):
    """A simulation gave no results. The message completes a sentence that starts "ngspice"."""

    def __init__(self, failure: str, complaints: str = "") -> None:
        super().__init__(failure)
        self.complaints = complaints


class Product(NamedTuple):
    """The ngspice vector names in one term (plus - minus) * current of a voltage, current or power.

    An empty name means that the term lacks that factor.
    """

    plus: str = ""
    minus: str = ""
    current: str = ""


class ProbedDeck:
    """An ngspice netlist with the .save lines that the `responses` need.

    It also computes the responses from the saved vectors. If the circuit has ports, the one with
    the index `port` is driven.
    """

    def __init__(
        self, bench: Bench, size: int, responses: Sequence[Response], port: int | None = None
    ) -> None:
        self.bench = bench
        self.responses = list(dict.fromkeys(responses))
        self.deck = bench.deck(size, responses, port)
        self._products = {response: self._products_in(response) for response in self.responses}
        products = [product for products in self._products.values() for product in products]
        for vector in dict.fromkeys(vector for product in products for vector in product):
            if vector not in ("", _GROUND):
                self.deck.line(".save", vector)

    def read(self, plot: Plot, response: Response) -> Any:
        """Compute a response at each point of ngspice's results.

        It is a voltage, a current or a power, or for an AC response the complex transfer function.
        """

        def vector(name: str) -> Any:
            if name not in plot.vectors and name != _GROUND:
                raise SimulationError(f"gave no {name}, which may be a digital node")
            return plot.vectors.get(name, 0.0)

        total = np.zeros(len(plot.axis))
        for plus, minus, current in self._products[response]:
            voltage = vector(plus) - vector(minus) if plus else 1.0
            total = total + voltage * (vector(current) if current else 1.0)
        if not np.isfinite(total).all():
            raise SimulationError("gave a value that is not finite")
        if not response.type.is_ratio:
            return total
        _, factor, offset = self.bench.output_nodes_and_scale(response)
        return factor * total + offset

    def formula(self, response: Response) -> str:
        """Return the expression that computes `response` in an ngspice `let` command."""
        terms = []
        for plus, minus, current in self._products[response]:
            factors = [_difference(plus, minus) if plus else "", current]
            terms.append("*".join(filter(None, factors)))
        total = "+".join(terms)
        if not response.type.is_ratio:
            return total
        _, factor, offset = self.bench.output_nodes_and_scale(response)
        return total if (factor, offset) == (1, 0) else f"{factor!r}*{total}{offset:+g}"

    @property
    def corner_lines(self) -> str:
        """Extra netlist lines that an exported worst-case netlist needs besides the deck."""
        return ""

    def corner_sweep(self, sweep: str) -> list[str]:
        """Return ngspice commands that run the AC `sweep` and define the vector `ratio`.

        That vector is the complex transfer function of the first response.
        """
        return [sweep, f"let ratio = {self.formula(self.responses[0])}"]

    def _products_in(self, response: Response) -> list[Product]:
        """Return the voltage-times-current terms that add up to a response.

        Only a power has more than one term.
        """
        if response.type.reads_current:
            meters = self.deck.meters[response.of]
            if not response.type.reads_voltage:
                return [Product(current=f"i({meters[0].source})")]
            return [Product(f"v({m.plus})", f"v({m.minus})", f"i({m.source})") for m in meters]
        if response.type.is_ratio:
            plus, minus = self.bench.output_nodes_and_scale(response)[0]
        else:
            plus, minus = self.bench.names.ends(response.of)
        return [Product(f"v({self.deck.node(plus)})", f"v({self.deck.node(minus)})")]


def _difference(plus: str, minus: str) -> str:
    if minus == _GROUND:
        return "0" if plus == _GROUND else plus
    return f"(-{minus})" if plus == _GROUND else f"({plus}-{minus})"
