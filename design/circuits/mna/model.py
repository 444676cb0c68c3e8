"""A linear circuit of any topology, seen at an output or through its ports.

A response comes from one complex ratio, y = c'x with A x = b. One more solution, of A'z = c, gives
its derivatives by every parameter and by frequency: -z' dA x.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.mna.contours import contours_of
from design.circuits.mna.enclosure import available_gain, is_lossless, is_passive, system_of
from design.circuits.mna.equations import Equations, Pair, Part
from design.circuits.mna.lu import System, adjoint_products
from design.circuits.mna.ordering import eliminate
from design.circuits.mna.rank_one import RankOneUpdates
from design.circuits.mna.stability import stability_of
from design.circuits.mna.vertex_tree import Score
from design.model import (
    UNUSED,
    Derivatives,
    Extent,
    Model,
    PoleSigns,
    Response,
    Usage,
    Values,
    VertexOracle,
)
from design.poles import Stability
from design.specs.ratios import TRANSMISSIONS, changes_of, entry_of, of_ratio, port_responses
from design.specs.responses import RESPONSES
from design.symbolic.adjoint import gradient
from design.symbolic.graph import Graph, Real
from design.symbolic.systems import Contour, LinearSystem
from design.symbolic.tape import Tape

_SAMPLES = 7  # frequencies at which the pivots are chosen
_NEAR_DC = (
    1e-12  # of the highest frequency: stands in for 0 Hz, where capacitors leave nodes afloat
)
_LOWEST_SAMPLE = 1e-4  # likewise, for choosing pivots in a band that starts at 0 Hz
# Relative steps in frequency. The first differentiates the phase's exact derivatives once more, for
# group delay; the second takes two differences of the determinant, so it must be longer.
_DELAY_STEP, _POLE_STEP = 1e-6, 1e-5
_MOST_NUMBERS = 30_000  # factors at a time, which stay in the cache
_FEWEST_LANES = 224  # however large the circuit, to repay the calls
_TERM_SECONDS, _UPDATE_SECONDS = 14e-9, 3e-9


class Port(NamedTuple):
    nodes: Pair
    z0: float


class _Slopes(NamedTuple):
    """The derivatives of the terms' factors that are not zero."""

    tape: Tape
    terms: Ints
    places: Ints  # of those terms
    inputs: Ints  # 0 for the frequency, and then the parameters


@dataclass(frozen=True)
class MnaCircuit(Model):
    """With `ports`, each is terminated and the sources are off. Otherwise the ratio is the
    voltage at `output`.
    """

    parts: tuple[Part, ...]
    ports: tuple[Port, ...] = ()
    output: Pair = (0, 0)
    usage: Usage = field(default=UNUSED, compare=False)

    @property
    def responses(self) -> tuple[Response, ...]:
        if self.ports:
            return port_responses(len(self.ports))
        return tuple(Response(name) for name in TRANSMISSIONS)

    def prepared(self, usage: Usage) -> MnaCircuit:
        model = replace(self, usage=usage)
        model.cost(self.responses[0])  # finds equations that have no solution
        return model

    @cached_property
    def stability(self) -> Stability:
        return stability_of(self._equations, self._graph, self.parts, self.usage, bool(self.ports))

    @cached_property
    def _span(self) -> tuple[float, float]:
        """The frequencies to prepare for."""
        low, high = self.usage.span[0], self.usage.span[1] or 1.0
        return low or _LOWEST_SAMPLE * high, high

    @cached_property
    def _graph(self) -> Graph:
        return Graph(len(self.usage.start))

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self.parts, self.ports, self._graph)

    @cached_property
    def _factors(self) -> Tape:
        terms = self._equations.terms
        return Tape(self._graph, [x for term in terms for x in (term.factor.re, term.factor.im)])

    @cached_property
    def _system(self) -> System:
        size, terms = self._equations.size, self._equations.terms
        places = np.array([(*t.rows, *t.columns) for t in terms], np.int64).reshape(-1, 4)
        # Off the band's edges and round ratios of them, where designers put resonances.
        at = np.geomspace(0.987 * self._span[0], 1.017 * self._span[1], _SAMPLES)
        samples = self._factors(self.usage.start[None], at)[:, 0]
        if not np.isfinite(samples).all():
            raise ValueError("a part has no finite value; check its expression")
        return System(size, places, eliminate(size, places, samples[::2] + 1j * samples[1::2]))

    @cached_property
    def term_parameters(self) -> list[list[int]]:
        """The parameters that each term depends on."""
        return [
            self._graph.parameters_in([t.factor.re, t.factor.im]) for t in self._equations.terms
        ]

    @cached_property
    def _slopes(self) -> dict[Derivatives, _Slopes]:
        graph, found = self._graph, list[tuple[int, int, Real, Real]]()
        for row, factor in enumerate(term.factor for term in self._equations.terms):
            used = self.term_parameters[row]
            by = [graph.frequency, *(graph.parameters[i] for i in used)]
            both = zip([-1, *used], gradient(factor.re, by), gradient(factor.im, by), strict=True)
            found += [(row, i + 1, re, im) for i, re, im in both if not re == im == 0]

        def packed(some: list[tuple[int, int, Real, Real]]) -> _Slopes:
            rows, inputs = (np.array([entry[i] for entry in some], np.int64) for i in (0, 1))
            tape = Tape(graph, [part for entry in some for part in entry[2:]])
            return _Slopes(tape, rows, self._system.places[rows], inputs)

        return {"frequency": packed([e for e in found if not e[1]]), "all": packed(found)}

    def entry(self, response: Response) -> Pair:
        """Return the numbers of the response's output and input, from 0."""
        return entry_of(response)

    def cost(self, response: Response) -> float:
        places, order = self._system.places, self._system.order
        once = _TERM_SECONDS * len(places) + _UPDATE_SECONDS * (len(order.targets) + order.slots)
        return (self._factors.cost + once) * (2.5 if response.name == "group_delay" else 1)

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        entry = entry_of(response)
        if response.name == "group_delay":
            value, slopes = self._delay(entry, points, frequencies, derivatives)
        else:
            ratio, changes = self._ratio(entry, points, frequencies, derivatives)
            value = of_ratio(response.name, ratio)
            slopes = changes_of(response.name, ratio, changes) if len(changes) else changes
        return Values(
            value,
            None if derivatives == "none" else slopes[0],
            slopes[1:].transpose(1, 2, 0) if derivatives == "all" else None,
        )

    @np.errstate(invalid="ignore", divide="ignore")
    def _delay(
        self, entry: Pair, points: Floats, frequencies: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Floats]:
        def lags(at: Floats, wanted: Derivatives) -> Floats:
            ratio, changes = self._ratio(entry, points, at, wanted)
            return (changes / ratio).imag / (-2 * math.pi)

        value = lags(frequencies, "frequency")[0]
        if derivatives == "none":
            return value, np.empty(0)
        step = _DELAY_STEP * np.maximum(frequencies, self._span[0])
        below = np.maximum(frequencies - step, 0)
        return value, (lags(below + 2 * step, derivatives) - lags(below, derivatives)) / (2 * step)

    def _ratio(
        self, entry: Pair, points: Floats, frequencies: Floats, derivatives: Derivatives
    ) -> tuple[Any, Any]:
        """y (P, F), and its derivatives (inputs, P, F)."""
        inputs = {"none": 0, "frequency": 1, "all": 1 + len(self.usage.start)}[derivatives]
        out = np.empty((1 + inputs, len(points), frequencies.shape[-1]), complex)
        sides = self._sides(entry)
        probed = np.flatnonzero(sides[1])
        for rows, columns, at in self._pieces(points, frequencies):
            factors = _lanes(self._factors(points[rows], at))
            x = self._system.solve(factors, sides[: 1 + bool(inputs)])
            piece = np.zeros((1 + inputs, factors.shape[1]), complex)
            for row in probed:
                piece[0] += sides[1, row].real * x[0, row]
            if inputs:
                tape, _, places, by = self._slopes[derivatives]
                adjoint_products(_lanes(tape(points[rows], at)), places, by, x, piece[1:])
            out[:, rows, columns] = piece.reshape(1 + inputs, -1, at.shape[-1])
        return out[0] - (bool(self.ports) and entry[0] == entry[1]), out[1:]

    def _sides(self, entry: Pair) -> Any:
        """b and c. At a port, they turn a current into a wave, and a voltage too."""
        probes, drives = [(self.output, 1 + 0j)], self._equations.drives
        if self.ports:
            seen, driven = (self.ports[i] for i in entry)
            probes, drives = [(seen.nodes, seen.z0**-0.5)], [(driven.nodes, 2 * driven.z0**-0.5)]
        sides = np.zeros((2, self._system.size), complex)
        for side, entries in zip(sides, (drives, probes), strict=True):
            for (plus, minus), amount in entries:
                side[plus] += amount
                side[minus] -= amount
        sides[:, 0] = 0
        return sides

    def _pieces(self, points: Floats, frequencies: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        frequencies = np.maximum(frequencies, _NEAR_DC * self._span[1])
        lanes = max(_FEWEST_LANES, _MOST_NUMBERS // len(self._system.places))
        count = frequencies.shape[-1]
        step = max(1, lanes // max(count, 1))
        for rows in (slice(i, i + step) for i in range(0, len(points), step)):
            own = frequencies[rows] if frequencies.ndim == 2 else frequencies
            for columns in (slice(i, i + lanes) for i in range(0, count, lanes)):
                yield rows, columns, own[..., columns]

    def with_poles(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleSigns]:
        values = self.evaluate(response, points, frequencies, "frequency")
        return values, self._poles(points, frequencies)

    @np.errstate(invalid="ignore")
    def _poles(self, points: Floats, frequencies: Floats) -> PoleSigns:
        """The pace is from the second derivative of log D, in which far poles weigh little."""
        step = _POLE_STEP * np.maximum(frequencies, self._span[0])
        logs = np.empty((3, len(points), frequencies.shape[-1]), complex)
        for i, log in enumerate(logs):
            for rows, columns, at in self._pieces(points, frequencies + i * step):
                found = self._system.log_determinant(_lanes(self._factors(points[rows], at)))
                log[rows, columns] = found.reshape(-1, at.shape[-1])
        bend = logs[0] - 2 * logs[1] + logs[2]
        turn = (bend.imag + math.pi) % (2 * math.pi) - math.pi
        return PoleSigns(logs[0].imag, np.sqrt(np.hypot(bend.real, turn)) / step)

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> VertexOracle | None:
        kind = RESPONSES[response.name]
        if response.name == "group_delay":
            return RankOneUpdates(self, response, Score.DELAY, sign, varied, sure)
        if not kind.direction:
            return None
        return RankOneUpdates(self, response, Score.MAGNITUDE, sign * kind.direction, varied, sure)

    @property
    def _nodes(self) -> int:
        return self._equations.size - sum(part.currents for part in self.parts)

    def enclosure(self, response: Response, extent: Extent) -> LinearSystem:
        if response.name == "power":
            voltage, current = (self.enclosure(Response(n), extent) for n in ("voltage", "current"))
            return voltage.times(current)
        equations, entry = self._equations, self.entry(response)
        offset = -float(bool(self.ports) and entry[0] == entry[1])
        system = system_of(equations, self._graph, self._sides(entry), offset)
        system = replace(system, lowest=_NEAR_DC * self._span[1])
        if not is_passive(equations, self._nodes, self._graph, self.usage):
            return system
        if not self.ports:
            return replace(system, ceiling=available_gain(equations, self._nodes, self.output))
        if len(self.ports) == 2 and is_lossless(equations, 2) and not equations.at_dc:
            near, far = entry[1], 1 - entry[1]
            sides = [*self._sides((near, near)), self._sides((far, near))[1]]
            system = replace(system, characteristic=system_of(equations, self._graph, sides, -1.0))
        return replace(system, ceiling=1.0)

    def pole_contours(self, extent: Extent) -> list[Contour]:
        return contours_of(self._equations, self._nodes, self._graph, self.usage, extent)

    def transfers(
        self, entry: Pair, terms: list[int], points: Floats, frequencies: Floats, sloped: bool
    ) -> tuple[Any, Any]:
        """Return the transfers among k terms at `points[0]`, and the terms' changes from there.

        The first is (F, layers, 1 + k, 1 + k), from the input and each term to the output and each
        term. The second is (F, layers, k, P - 1), to each further point. If they are `sloped`, a
        second layer holds the derivatives by frequency.
        """
        at, places = np.maximum(frequencies, _NEAR_DC * self._span[1]), self._system.places
        table, rows = self._factors(points, at), range(1, 1 + len(terms))
        sides = np.zeros((1 + len(terms), 2, self._system.size), complex)
        sides[0] = self._sides(entry)
        for column, (side, sign) in enumerate([(0, 1), (0, -1), (1, 1), (1, -1)]):
            sides[rows, side, places[terms, column]] += sign
        factors = np.ascontiguousarray(table[:, 0])
        x = np.array([self._system.solve(factors, pair[: 1 + sloped]) for pair in sides])
        probe, across = sides[0, 1].real, x[:, 0, places[terms, 2]] - x[:, 0, places[terms, 3]]
        output = sum(probe[row] * x[:, 0, [row]] for row in np.flatnonzero(probe))
        found = [np.concatenate([output, across], axis=1).transpose(2, 1, 0)]
        found[0][:, 0, 0] -= bool(self.ports) and entry[0] == entry[1]
        own = [table[::2][terms] + 1j * table[1::2][terms]]
        if sloped:
            tape, reactive, ends, _ = self._slopes["frequency"]
            slopes, values = np.zeros((len(places), *table.shape[1:]), complex), tape(points, at)
            slopes[reactive] = values[::2] + 1j * values[1::2]
            a, b, c, d = ends.T
            seen, driven = x[:, 1, a] - x[:, 1, b], x[:, 0, c] - x[:, 0, d]
            found.append(-np.einsum("itf,tf,jtf->fij", seen, slopes[reactive, 0], driven))
            own.append(slopes[terms])
        changes = np.array([layer[:, 1:] - layer[:, :1] for layer in own])
        return np.ascontiguousarray(np.stack(found, 1)), changes.transpose(3, 0, 1, 2).copy()

    def scattering(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        if not self.ports:
            return super().scattering(point, frequencies)
        numbers = range(len(self.ports))
        s = [
            [self._ratio((i, j), point[None], frequencies, "none")[0][0] for j in numbers]
            for i in numbers
        ]
        return np.array(s).transpose(2, 0, 1), np.tile(
            [p.z0 for p in self.ports], (len(s[0][0]), 1)
        )


def _lanes(table: Floats) -> Floats:
    return table.reshape(len(table), table.shape[1] * table.shape[2])
