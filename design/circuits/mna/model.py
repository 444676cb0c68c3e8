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
from design.circuits.mna.dc_limit import DcLimit, dc_limit_of
from design.circuits.mna.enclosure import available_gain, is_lossless, is_passive, system_of
from design.circuits.mna.equations import Equations, Pair, Part
from design.circuits.mna.floating import CutsetSystem, floating_groups
from design.circuits.mna.lu import SparseSystem, adjoint_products
from design.circuits.mna.ordering import eliminate
from design.circuits.mna.rank_one import RankOneVertexSearch
from design.circuits.mna.stability import stability_of
from design.circuits.mna.unrolled import UnrolledSolver
from design.circuits.mna.vertex_tree import VertexScore
from design.model import (
    UNUSED,
    Derivatives,
    Model,
    ModelUsage,
    OutcomeBounds,
    PoleEvidence,
    Response,
    Values,
    VertexOracle,
)
from design.poles import Stability
from design.responses import TRANSMISSIONS
from design.specs.ratios import entry_of, port_responses, response_derivatives, response_from_ratio
from design.symbolic.adjoint import gradient
from design.symbolic.graph import Graph, Real
from design.symbolic.systems import Contour, LinearSystem
from design.symbolic.tape import Tape

_SAMPLES = 7  # frequencies at which the pivots are chosen. A poor choice costs only time
# A band from 0 Hz is prepared for from this share of its top, or from this multiple of the
# circuit's slowest corner if that is lower. Differences in frequency then still resolve the corner.
_LOWEST_SAMPLE = 1e-4
_ABOVE_SLOWEST = 100.0
# Below this share of the fastest corner, rounding could cost a floating node eight of its digits.
_FLOATING_BELOW = 1e-8
# Relative steps in frequency. The first differentiates the phase's exact derivatives once more, for
# group delay; the second takes two differences of the determinant, so it must be longer.
_DELAY_STEP = 1e-6
_POLE_STEP = 1e-5
_MOST_NUMBERS = 30_000  # factors at a time, which stay in the cache
_FEWEST_LANES = 224  # however large the circuit, to repay the calls
# Unrolling a circuit's solution takes as long as some twenty thousand solutions. A job that asks
# for this many at once asks for many more in all.
_FEWEST_UNROLLED = 4096
# Estimates of the time to stamp one term and to make one step of elimination. They size tasks.
_TERM_SECONDS = 14e-9
_UPDATE_SECONDS = 3e-9
_DELAY_COST = 2.5  # group delay also needs the adjoint solution and the terms' slopes


class Port(NamedTuple):
    """A pair of nodes that is terminated in its reference impedance."""

    nodes: Pair
    z0: float


class _FactorSlopes(NamedTuple):
    """The nonzero derivatives of the MNA stamps' values, by frequency and by parameter."""

    tape: Tape
    terms: Ints
    places: Ints  # of those terms
    inputs: Ints  # 0 for the frequency, and then the parameters


@dataclass(frozen=True)
class MnaCircuit(Model):
    """A linear circuit of any topology, solved by modified nodal analysis.

    If there are `ports`, each port is terminated, the circuit's sources are turned off, and the
    transfer functions are S-parameters. Otherwise the transfer function is the voltage between the
    nodes `output`.
    """

    parts: tuple[Part, ...]
    ports: tuple[Port, ...] = ()
    output: Pair = (0, 0)
    usage: ModelUsage = field(default=UNUSED, compare=False)

    @property
    def responses(self) -> tuple[Response, ...]:
        if self.ports:
            return port_responses(len(self.ports))
        return TRANSMISSIONS

    def prepare_for(self, usage: ModelUsage) -> MnaCircuit:
        model = replace(self, usage=usage)
        model.cost(self.responses[0])  # finds equations that have no solution
        return model

    @cached_property
    def stability(self) -> Stability:
        return stability_of(self._equations, self._graph, self.parts, self.usage, bool(self.ports))

    @cached_property
    def _span(self) -> tuple[float, float]:
        """The frequency range for which the solver is set up. Both ends are above 0 Hz."""
        low, high = self.usage.span[0], self.usage.span[1] or 1.0
        return low or min(_LOWEST_SAMPLE * high, _ABOVE_SLOWEST * self._dc_limit.slowest), high

    @cached_property
    def _dc_limit(self) -> DcLimit:
        highest = self.usage.span[1] or 1.0
        return dc_limit_of(self._equations, self._graph, self.usage.start, highest)

    def _replace_zero_frequency(self, frequencies: Floats) -> Floats:
        """Replace 0 Hz by a tiny positive frequency, and leave all others as they are."""
        if frequencies.all():
            return frequencies
        return np.where(frequencies == 0, self._dc_limit.frequency, frequencies)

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
    def _samples(self) -> Any:
        """The stamps' complex values at a few frequencies, from which the pivots are chosen.

        The parameters have their starting values.
        """
        # Off the band's edges and round ratios of them, where designers put resonances.
        at = np.geomspace(0.987 * self._span[0], 1.017 * self._span[1], _SAMPLES)
        samples = self._factors(self.usage.start[None], at)[:, 0]
        if not np.isfinite(samples).all():
            raise ValueError("a part has no finite value; check its expression")
        return samples[::2] + 1j * samples[1::2]

    @cached_property
    def _system(self) -> SparseSystem:
        size = self._equations.size
        terms = self._equations.terms
        places = np.array([(*t.rows, *t.columns) for t in terms], np.int64).reshape(-1, 4)
        return SparseSystem(size, places, eliminate(size, places, self._samples))

    @cached_property
    def _solver(self) -> SparseSystem | CutsetSystem:
        """The sparse solver, in a form that stays accurate at the lowest frequency in use."""
        if self.usage.span[0] < _FLOATING_BELOW * self._dc_limit.fastest:
            groups = floating_groups(self._equations.terms, self._equations.size, self._node_count)
            if groups.any():
                return CutsetSystem.of(self._system.places, self._samples, groups)
        return self._system

    @cached_property
    def term_parameters(self) -> list[list[int]]:
        """For each MNA stamp, the indices of the parameters that its value depends on."""
        return [
            self._graph.parameters_in([t.factor.re, t.factor.im]) for t in self._equations.terms
        ]

    @cached_property
    def _slopes(self) -> dict[Derivatives, _FactorSlopes]:
        graph = self._graph
        nonzero = list[tuple[int, int, Real, Real]]()
        for row, factor in enumerate(term.factor for term in self._equations.terms):
            used = self.term_parameters[row]
            by = [graph.frequency, *(graph.parameters[i] for i in used)]
            both = zip([-1, *used], gradient(factor.re, by), gradient(factor.im, by), strict=True)
            nonzero += [(row, i + 1, re, im) for i, re, im in both if not re == im == 0]

        def compile_slopes(entries: list[tuple[int, int, Real, Real]]) -> _FactorSlopes:
            rows, inputs = (np.array([entry[i] for entry in entries], np.int64) for i in (0, 1))
            tape = Tape(graph, [part for entry in entries for part in entry[2:]])
            return _FactorSlopes(tape, rows, self._system.places[rows], inputs)

        return {
            "frequency": compile_slopes([e for e in nonzero if not e[1]]),
            "all": compile_slopes(nonzero),
        }

    def entry(self, response: Response) -> Pair:
        """Return the response's row and column in the scattering matrix, counting from 0."""
        return entry_of(response)

    def cost(self, response: Response) -> float:
        places = self._system.places
        order = self._system.order
        once = _TERM_SECONDS * len(places) + _UPDATE_SECONDS * (len(order.targets) + order.slots)
        return (self._factors.cost + once) * (_DELAY_COST if response.type.is_delay else 1)

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> Values:
        entry = entry_of(response)
        if response.type.is_delay:
            value, slopes = self._group_delay(entry, points, frequencies, derivatives)
        else:
            ratio, changes = self._ratio(entry, points, frequencies, derivatives)
            value = response_from_ratio(response.name, ratio)
            slopes = (
                response_derivatives(response.name, ratio, changes) if len(changes) else changes
            )
        return Values(
            value,
            None if derivatives == "none" else slopes[0],
            slopes[1:].transpose(1, 2, 0) if derivatives == "all" else None,
        )

    @np.errstate(invalid="ignore", divide="ignore")
    def _group_delay(
        self, entry: Pair, points: Floats, frequencies: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Floats]:
        """Return the group delay (points, frequencies) and its derivatives.

        The derivatives are differences, over frequency, of the phase's exact derivatives.
        """

        def delays(at: Floats, wanted: Derivatives) -> Floats:
            ratio, changes = self._ratio(entry, points, at, wanted)
            return (changes / ratio).imag / (-2 * math.pi)

        value = delays(frequencies, "frequency")[0]
        if derivatives == "none":
            return value, np.empty(0)
        step = _DELAY_STEP * np.maximum(frequencies, self._span[0])
        below = np.maximum(frequencies - step, 0)
        return value, (delays(below + 2 * step, derivatives) - delays(below, derivatives)) / (
            2 * step
        )

    def _ratio(
        self, entry: Pair, points: Floats, frequencies: Floats, derivatives: Derivatives
    ) -> tuple[Any, Any]:
        """Return the complex transfer function (points, frequencies) and its derivatives.

        The derivatives have one more axis in front: the frequency, and then the parameters.
        """
        if derivatives != "none" or len(points) * frequencies.shape[-1] < _FEWEST_UNROLLED:
            return self._ratio_by_sparse_lu(entry, points, frequencies, derivatives)
        if entry not in self._unrolled_solvers:
            self._unrolled_solvers[entry] = self._unroll(entry)
        solver = self._unrolled_solvers[entry]
        if solver is None:
            return self._ratio_by_sparse_lu(entry, points, frequencies, derivatives)
        ratio, is_exact = solver.solve(points, self._replace_zero_frequency(frequencies))
        if not is_exact.all():
            rows, columns = np.nonzero(~is_exact)
            at = np.broadcast_to(frequencies, ratio.shape)[rows, columns, None]
            again, _ = self._ratio_by_sparse_lu(entry, points[rows], at, derivatives)
            ratio[rows, columns] = again[:, 0]
        return ratio, np.empty((0, *ratio.shape), complex)

    @cached_property
    def _unrolled_solvers(self) -> dict[Pair, UnrolledSolver | None]:
        return {}

    def _unroll(self, entry: Pair) -> UnrolledSolver | None:
        """Return the faster solver for large batches, or None if this circuit can have none."""
        system = self._solver
        if not isinstance(system, SparseSystem):
            return None
        factors = [term.factor for term in self._equations.terms]
        offset = -self._incident_wave(entry)
        return UnrolledSolver.of(self._graph, factors, system, self._sides(entry), offset)

    def _ratio_by_sparse_lu(
        self, entry: Pair, points: Floats, frequencies: Floats, derivatives: Derivatives
    ) -> tuple[Any, Any]:
        """Compute `_ratio` with the solver that serves every circuit and every batch."""
        inputs = {"none": 0, "frequency": 1, "all": 1 + len(self.usage.start)}[derivatives]
        out = np.empty((1 + inputs, len(points), frequencies.shape[-1]), complex)
        for rows, columns, at in self._batches(points, frequencies):
            factors = merge_batch_axes(self._factors(points[rows], at))
            slopes = None
            if inputs:
                tape, _, places, by = self._slopes[derivatives]
                slopes = merge_batch_axes(tape(points[rows], at)), places, by
            piece = np.zeros((1 + inputs, factors.shape[1]), complex)
            self._solve_transfer(entry, factors, slopes, piece)
            out[:, rows, columns] = piece.reshape(1 + inputs, -1, at.shape[-1])
        return out[0] - self._incident_wave(entry), out[1:]

    def _solve_transfer(self, entry: Pair, factors: Floats, slopes: Any, out: Any) -> None:
        """Solve the circuit for each column of stamp values in `factors`, writing to `out`.

        The output voltage or wave is added to `out[0]`, and any derivatives to the later rows.
        `slopes` is None for no derivatives, or else the first three arguments of
        `adjoint_products`.
        """
        sides = self._sides(entry)
        x = self._solver.solve(factors, sides if slopes else sides[:1])
        for row in np.flatnonzero(sides[1]):
            out[0] += sides[1, row].real * x[0, row]
        if slopes:
            term_slopes, places, inputs = slopes
            adjoint_products(term_slopes, places, inputs, x, out[1:])

    def _log_denominator(self, factors: Floats) -> Any:
        """Return the logarithm of a smooth function that is zero at each of the circuit's poles."""
        return self._solver.log_determinant(factors)

    def _incident_wave(self, entry: Pair) -> float:
        """Return the incident wave at the observed port: 1 for a reflection such as S11, else 0."""
        return 1.0 if self.ports and entry[0] == entry[1] else 0.0

    def _sides(self, entry: Pair) -> Any:
        """Return the source vector b of A x = b, and the vector c that selects the output c'x.

        With ports, they are scaled so that the output is a power wave per unit incident wave.
        """
        probes = [(self.output, 1 + 0j)]
        drives = self._equations.drives
        if self.ports:
            seen, driven = (self.ports[i] for i in entry)
            probes = [(seen.nodes, seen.z0**-0.5)]
            drives = [(driven.nodes, 2 * driven.z0**-0.5)]
        sides = np.zeros((2, self._system.size), complex)
        for side, entries in zip(sides, (drives, probes), strict=True):
            for (plus, minus), amount in entries:
                side[plus] += amount
                side[minus] -= amount
        sides[:, 0] = 0
        return sides

    def _batches(
        self, points: Floats, frequencies: Floats
    ) -> Iterator[tuple[slice, slice, Floats]]:
        """Divide the points and frequencies into batches that fit the cache.

        Yields each batch's slice of the points, its slice of the frequencies, and those
        frequencies.
        """
        frequencies = self._replace_zero_frequency(frequencies)
        lanes = max(_FEWEST_LANES, _MOST_NUMBERS // len(self._system.places))
        count = frequencies.shape[-1]
        step = max(1, lanes // max(count, 1))
        for rows in (slice(i, i + step) for i in range(0, len(points), step)):
            row_frequencies = frequencies[rows] if frequencies.ndim == 2 else frequencies
            for columns in (slice(i, i + lanes) for i in range(0, count, lanes)):
                yield rows, columns, row_frequencies[..., columns]

    def with_poles(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleEvidence]:
        values = self.evaluate(response, points, frequencies, "frequency")
        return values, self._pole_evidence(points, frequencies)

    @np.errstate(invalid="ignore")
    def _pole_evidence(self, points: Floats, frequencies: Floats) -> PoleEvidence:
        """Return the phase and the rate of change of the determinant, which reveal resonances.

        The rate is computed from the second derivative of the log determinant by frequency. Poles
        far from that frequency contribute little to the second derivative.
        """
        step = _POLE_STEP * np.maximum(frequencies, self._span[0])
        logs = np.empty((3, len(points), frequencies.shape[-1]), complex)
        for i, log in enumerate(logs):
            for rows, columns, at in self._batches(points, frequencies + i * step):
                factors = merge_batch_axes(self._factors(points[rows], at))
                log[rows, columns] = self._log_denominator(factors).reshape(-1, at.shape[-1])
        bend = logs[0] - 2 * logs[1] + logs[2]
        turn = (bend.imag + math.pi) % (2 * math.pi) - math.pi
        return PoleEvidence(logs[0].imag, np.sqrt(np.hypot(bend.real, turn)) / step)

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> VertexOracle | None:
        kind = response.type
        if kind.is_delay:
            return RankOneVertexSearch(self, response, VertexScore.DELAY, sign, varied, sure)
        if not kind.direction:
            return None
        return RankOneVertexSearch(
            self, response, VertexScore.MAGNITUDE, sign * kind.direction, varied, sure
        )

    @property
    def _node_count(self) -> int:
        return self._equations.size - sum(part.currents for part in self.parts)

    def enclosure(self, response: Response, extent: OutcomeBounds) -> LinearSystem:
        equations = self._equations
        entry = self.entry(response)
        offset = -self._incident_wave(entry)
        system = system_of(equations, self._graph, self._sides(entry), offset)
        system = replace(system, near_dc=self._dc_limit.frequency)
        if not is_passive(equations, self._node_count, self._graph, self.usage):
            return system
        if not self.ports:
            return replace(system, ceiling=available_gain(equations, self._node_count, self.output))
        if len(self.ports) == 2 and is_lossless(equations, 2) and not equations.at_dc:
            near, far = entry[1], 1 - entry[1]
            sides = [*self._sides((near, near)), self._sides((far, near))[1]]
            system = replace(system, characteristic=system_of(equations, self._graph, sides, -1.0))
        return replace(system, ceiling=1.0)

    def pole_contours(self, extent: OutcomeBounds) -> list[Contour]:
        return contours_of(self._equations, self._node_count, self._graph, self.usage, extent)

    def transfers(
        self, entry: Pair, terms: list[int], points: Floats, frequencies: Floats, with_slopes: bool
    ) -> tuple[Any, Any]:
        """Return the transfer functions among the input, the output and the k stamps `terms`.

        The first result is computed at the parameter values `points[0]`, and is shaped
        (frequencies, 1 or 2, 1 + k, 1 + k). Its columns are the input and the stamps, and its rows
        are the output and the stamps.

        The second result is the change of each stamp's value from `points[0]` to each further
        point, shaped (frequencies, 1 or 2, k, points - 1). In both results, the second axis holds
        the values and, if `with_slopes` is set, their derivatives by frequency.
        """
        at = self._replace_zero_frequency(frequencies)
        places = self._system.places
        table = self._factors(points, at)
        rows = range(1, 1 + len(terms))
        sides = np.zeros((1 + len(terms), 2, self._system.size), complex)
        sides[0] = self._sides(entry)
        for column, (side, sign) in enumerate([(0, 1), (0, -1), (1, 1), (1, -1)]):
            sides[rows, side, places[terms, column]] += sign
        factors = np.ascontiguousarray(table[:, 0])
        x = np.array(
            [self._solver.solve(factors, pair if with_slopes else pair[:1]) for pair in sides]
        )
        probe = sides[0, 1].real
        across = x[:, 0, places[terms, 2]] - x[:, 0, places[terms, 3]]
        nothing = np.zeros_like(x[:, 0, :1])  # the voltage across a part that is shorted
        output = sum((probe[row] * x[:, 0, [row]] for row in np.flatnonzero(probe)), nothing)
        layers = [np.concatenate([output, across], axis=1).transpose(2, 1, 0)]
        layers[0][:, 0, 0] -= self._incident_wave(entry)
        factor_layers = [table[::2][terms] + 1j * table[1::2][terms]]
        if with_slopes:
            tape, reactive, ends, _ = self._slopes["frequency"]
            slopes = np.zeros((len(places), *table.shape[1:]), complex)
            values = tape(points, at)
            slopes[reactive] = values[::2] + 1j * values[1::2]
            a, b, c, d = ends.T
            seen = x[:, 1, a] - x[:, 1, b]
            driven = x[:, 0, c] - x[:, 0, d]
            layers.append(-np.einsum("itf,tf,jtf->fij", seen, slopes[reactive, 0], driven))
            factor_layers.append(slopes[terms])
        changes = np.array([layer[:, 1:] - layer[:, :1] for layer in factor_layers])
        return np.ascontiguousarray(np.stack(layers, 1)), changes.transpose(3, 0, 1, 2).copy()

    def scattering(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        if not self.ports:
            return super().scattering(point, frequencies)
        numbers = range(len(self.ports))
        s = [
            [self._ratio((i, j), point[None], frequencies, "none")[0][0] for j in numbers]
            for i in numbers
        ]
        impedances = np.tile([port.z0 for port in self.ports], (len(s[0][0]), 1))
        return np.array(s).transpose(2, 0, 1), impedances


def merge_batch_axes(table: Floats) -> Floats:
    """Reshape (rows, points, frequencies) to (rows, points * frequencies) for the solver."""
    return table.reshape(len(table), table.shape[1] * table.shape[2])
