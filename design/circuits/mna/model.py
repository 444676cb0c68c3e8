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
from design.circuits.mna.contours import stability_proof_contours
from design.circuits.mna.dc_limit import NearDcFrequency, choose_near_dc_frequency
from design.circuits.mna.enclosure import (
    is_lossless,
    is_passive,
    mna_linear_system,
    passive_squared_gain_bound,
)
from design.circuits.mna.equations import Equations, Pair, Part
from design.circuits.mna.floating import FloatingNodeSolver, label_floating_node_groups
from design.circuits.mna.lu import BatchedSparseSolver, add_adjoint_derivatives
from design.circuits.mna.ordering import plan_sparse_lu
from design.circuits.mna.rank_one import RankOneVertexSearch
from design.circuits.mna.stability import build_stability_model
from design.circuits.mna.unrolled import UnrolledLuSolver
from design.circuits.mna.vertex_tree import CornerSearchQuantity
from design.model import (
    UNUSED,
    Derivatives,
    Model,
    ModelEvaluationRanges,
    ParameterRangesForProof,
    ResonanceIndicators,
    Response,
    ValuesAndDerivatives,
    WorstCornerSearch,
)
from design.poles import PolesBySubcircuit
from design.responses import TRANSMISSIONS
from design.specs.ratios import (
    all_ac_responses_for_port_count,
    response_derivatives,
    response_from_transfer_function,
    s_matrix_row_and_column,
)
from design.symbolic.adjoint import gradient
from design.symbolic.graph import Graph, Real
from design.symbolic.systems import LinearSystem, SPlaneContour
from design.symbolic.tape import FormulaEvaluator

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


class _StampDerivatives(NamedTuple):
    """The nonzero derivatives of the MNA stamps' values, by frequency and by parameter."""

    tape: FormulaEvaluator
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
    usage: ModelEvaluationRanges = field(default=UNUSED, compare=False)

    @property
    def responses(self) -> tuple[Response, ...]:
        if self.ports:
            return all_ac_responses_for_port_count(len(self.ports))
        return TRANSMISSIONS

    def prepare_for(self, evaluation_ranges: ModelEvaluationRanges) -> MnaCircuit:
        model = replace(self, usage=evaluation_ranges)
        model.seconds_per_evaluation(self.responses[0])  # finds equations that have no solution
        return model

    @cached_property
    def stability(self) -> PolesBySubcircuit:
        return build_stability_model(
            self._equations, self._expression_graph, self.parts, self.usage, bool(self.ports)
        )

    @cached_property
    def _solver_frequency_range(self) -> tuple[float, float]:
        """The frequency range for which the solver is set up. Both ends are above 0 Hz."""
        low, high = self.usage.span[0], self.usage.span[1] or 1.0
        return low or min(
            _LOWEST_SAMPLE * high, _ABOVE_SLOWEST * self._near_dc_frequency.slowest
        ), high

    @cached_property
    def _near_dc_frequency(self) -> NearDcFrequency:
        highest = self.usage.span[1] or 1.0
        return choose_near_dc_frequency(
            self._equations, self._expression_graph, self.usage.start, highest
        )

    def _replace_zero_frequency(self, frequencies: Floats) -> Floats:
        """Replace 0 Hz by a tiny positive frequency, and leave all others as they are."""
        if frequencies.all():
            return frequencies
        return np.where(frequencies == 0, self._near_dc_frequency.frequency, frequencies)

    @cached_property
    def _expression_graph(self) -> Graph:
        return Graph(len(self.usage.start))

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self.parts, self.ports, self._expression_graph)

    @cached_property
    def _compiled_stamp_values(self) -> FormulaEvaluator:
        terms = self._equations.terms
        return FormulaEvaluator(
            self._expression_graph,
            [
                x
                for term in terms
                for x in (term.complex_value_formula.re, term.complex_value_formula.im)
            ],
        )

    @cached_property
    def _stamp_samples_for_pivot_choice(self) -> Any:
        """The stamps' complex values at a few frequencies, from which the pivots are chosen.

        The parameters have their starting values.
        """
        # Off the band's edges and round ratios of them, where designers put resonances.
        at = np.geomspace(
            0.987 * self._solver_frequency_range[0],
            1.017 * self._solver_frequency_range[1],
            _SAMPLES,
        )
        samples = self._compiled_stamp_values(self.usage.start[None], at)[:, 0]
        if not np.isfinite(samples).all():
            raise ValueError("a part has no finite value; check its expression")
        return samples[::2] + 1j * samples[1::2]

    @cached_property
    def _plain_sparse_solver(self) -> BatchedSparseSolver:
        size = self._equations.size
        terms = self._equations.terms
        places = np.array([(*t.rows, *t.columns) for t in terms], np.int64).reshape(-1, 4)
        return BatchedSparseSolver(
            size, places, plan_sparse_lu(size, places, self._stamp_samples_for_pivot_choice)
        )

    @cached_property
    def _solver(self) -> BatchedSparseSolver | FloatingNodeSolver:
        """The sparse solver, in a form that stays accurate at the lowest frequency in use."""
        if self.usage.span[0] < _FLOATING_BELOW * self._near_dc_frequency.fastest:
            groups = label_floating_node_groups(
                self._equations.terms, self._equations.size, self._node_count
            )
            if groups.any():
                return FloatingNodeSolver.from_floating_groups(
                    self._plain_sparse_solver.places,
                    self._stamp_samples_for_pivot_choice,
                    groups,
                )
        return self._plain_sparse_solver

    @cached_property
    def parameter_indices_by_stamp(self) -> list[list[int]]:
        """For each MNA stamp, the indices of the parameters that its value depends on."""
        return [
            self._expression_graph.parameter_indices_used_by(
                [t.complex_value_formula.re, t.complex_value_formula.im]
            )
            for t in self._equations.terms
        ]

    @cached_property
    def _stamp_derivatives(self) -> dict[Derivatives, _StampDerivatives]:
        graph = self._expression_graph
        nonzero = list[tuple[int, int, Real, Real]]()
        for row, factor in enumerate(term.complex_value_formula for term in self._equations.terms):
            used = self.parameter_indices_by_stamp[row]
            by = [graph.frequency, *(graph.parameters[i] for i in used)]
            both = zip([-1, *used], gradient(factor.re, by), gradient(factor.im, by), strict=True)
            nonzero += [(row, i + 1, re, im) for i, re, im in both if not re == im == 0]

        def compile_slopes(entries: list[tuple[int, int, Real, Real]]) -> _StampDerivatives:
            rows, inputs = (np.array([entry[i] for entry in entries], np.int64) for i in (0, 1))
            tape = FormulaEvaluator(graph, [part for entry in entries for part in entry[2:]])
            return _StampDerivatives(tape, rows, self._plain_sparse_solver.places[rows], inputs)

        return {
            "frequency": compile_slopes([e for e in nonzero if not e[1]]),
            "all": compile_slopes(nonzero),
        }

    def output_and_input_port_indices(self, response: Response) -> Pair:
        """Return the response's row and column in the scattering matrix, counting from 0."""
        return s_matrix_row_and_column(response)

    def seconds_per_evaluation(self, response: Response) -> float:
        places = self._plain_sparse_solver.places
        order = self._plain_sparse_solver.order
        once = _TERM_SECONDS * len(places) + _UPDATE_SECONDS * (len(order.targets) + order.slots)
        return (self._compiled_stamp_values.cost + once) * (
            _DELAY_COST if response.type.is_delay else 1
        )

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        entry = s_matrix_row_and_column(response)
        if response.type.is_delay:
            value, slopes = self._group_delay(entry, points, frequencies, derivatives)
        else:
            ratio, changes = self._evaluate_transfer_function(
                entry, points, frequencies, derivatives
            )
            value = response_from_transfer_function(response.name, ratio)
            slopes = (
                response_derivatives(response.name, ratio, changes) if len(changes) else changes
            )
        return ValuesAndDerivatives(
            value,
            None if derivatives == "none" else slopes[0],
            slopes[1:].transpose(1, 2, 0) if derivatives == "all" else None,
        )

    @np.errstate(invalid="ignore", divide="ignore")
    def _group_delay(
        self, port_pair: Pair, points: Floats, frequencies: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Floats]:
        """Return the group delay (points, frequencies) and its derivatives.

        The derivatives are differences, over frequency, of the phase's exact derivatives.
        """

        def delays(at: Floats, wanted: Derivatives) -> Floats:
            ratio, changes = self._evaluate_transfer_function(port_pair, points, at, wanted)
            return (changes / ratio).imag / (-2 * math.pi)

        value = delays(frequencies, "frequency")[0]
        if derivatives == "none":
            return value, np.empty(0)
        step = _DELAY_STEP * np.maximum(frequencies, self._solver_frequency_range[0])
        below = np.maximum(frequencies - step, 0)
        return value, (delays(below + 2 * step, derivatives) - delays(below, derivatives)) / (
            2 * step
        )

    def _evaluate_transfer_function(
        self, port_pair: Pair, points: Floats, frequencies: Floats, derivatives: Derivatives
    ) -> tuple[Any, Any]:
        """Return the complex transfer function (points, frequencies) and its derivatives.

        The derivatives have one more axis in front: the frequency, and then the parameters.
        """
        if derivatives != "none" or len(points) * frequencies.shape[-1] < _FEWEST_UNROLLED:
            return self._transfer_function_by_sparse_lu(port_pair, points, frequencies, derivatives)
        if port_pair not in self._unrolled_solver_cache:
            self._unrolled_solver_cache[port_pair] = self._build_unrolled_solver(port_pair)
        solver = self._unrolled_solver_cache[port_pair]
        if solver is None:
            return self._transfer_function_by_sparse_lu(port_pair, points, frequencies, derivatives)
        ratio, is_exact = solver.solve(points, self._replace_zero_frequency(frequencies))
        if not is_exact.all():
            rows, columns = np.nonzero(~is_exact)
            at = np.broadcast_to(frequencies, ratio.shape)[rows, columns, None]
            again, _ = self._transfer_function_by_sparse_lu(
                port_pair, points[rows], at, derivatives
            )
            ratio[rows, columns] = again[:, 0]
        return ratio, np.empty((0, *ratio.shape), complex)

    @cached_property
    def _unrolled_solver_cache(self) -> dict[Pair, UnrolledLuSolver | None]:
        return {}

    def _build_unrolled_solver(self, port_pair: Pair) -> UnrolledLuSolver | None:
        """Return a solver with this circuit's LU steps written out as formulas, or None.

        It is faster than the general sparse solver for large batches, but not every circuit can
        have one.
        """
        system = self._solver
        if not isinstance(system, BatchedSparseSolver):
            return None
        factors = [term.complex_value_formula for term in self._equations.terms]
        offset = -self._incident_wave_at_output(port_pair)
        return UnrolledLuSolver.from_stamp_formulas(
            self._expression_graph,
            factors,
            system,
            self._source_and_output_vectors(port_pair),
            offset,
        )

    def _transfer_function_by_sparse_lu(
        self, port_pair: Pair, points: Floats, frequencies: Floats, derivatives: Derivatives
    ) -> tuple[Any, Any]:
        """Return the complex transfer function and its derivatives, by the general sparse LU.

        That solver serves every circuit and every batch size. The results are shaped as by
        `_evaluate_transfer_function`.
        """
        inputs = {"none": 0, "frequency": 1, "all": 1 + len(self.usage.start)}[derivatives]
        out = np.empty((1 + inputs, len(points), frequencies.shape[-1]), complex)
        for rows, columns, at in self._split_into_batches(points, frequencies):
            factors = merge_point_and_frequency_axes(self._compiled_stamp_values(points[rows], at))
            slopes = None
            if inputs:
                tape, _, places, by = self._stamp_derivatives[derivatives]
                slopes = merge_point_and_frequency_axes(tape(points[rows], at)), places, by
            piece = np.zeros((1 + inputs, factors.shape[1]), complex)
            self._solve_transfer_function_into(port_pair, factors, slopes, piece)
            out[:, rows, columns] = piece.reshape(1 + inputs, -1, at.shape[-1])
        return out[0] - self._incident_wave_at_output(port_pair), out[1:]

    def _solve_transfer_function_into(
        self, port_pair: Pair, stamp_values: Floats, stamp_derivatives: Any, out: Any
    ) -> None:
        """Solve the circuit for each column of `stamp_values`, writing to `out`.

        The output voltage or wave is added to `out[0]`, and any derivatives to the later rows.
        `stamp_derivatives` is None for no derivatives. Otherwise it holds the stamps' derivatives,
        their positions in the matrix, and the index of the variable that each is taken by.
        """
        sides = self._source_and_output_vectors(port_pair)
        x = self._solver.solve(stamp_values, sides if stamp_derivatives else sides[:1])
        for row in np.flatnonzero(sides[1]):
            out[0] += sides[1, row].real * x[0, row]
        if stamp_derivatives:
            term_slopes, places, inputs = stamp_derivatives
            add_adjoint_derivatives(term_slopes, places, inputs, x, out[1:])

    def _log_denominator(self, stamp_values: Floats) -> Any:
        """Return the logarithm of a smooth function that is zero at each of the circuit's poles."""
        return self._solver.log_determinant(stamp_values)

    def _incident_wave_at_output(self, port_pair: Pair) -> float:
        """Return the incident wave at the observed port: 1 for a reflection such as S11, else 0."""
        return 1.0 if self.ports and port_pair[0] == port_pair[1] else 0.0

    def _source_and_output_vectors(self, port_pair: Pair) -> Any:
        """Return the source vector b of A x = b, and the vector c that selects the output c'x.

        With ports, they are scaled so that the output is a power wave per unit incident wave.
        """
        probes = [(self.output, 1 + 0j)]
        drives = self._equations.drives
        if self.ports:
            seen, driven = (self.ports[i] for i in port_pair)
            probes = [(seen.nodes, seen.z0**-0.5)]
            drives = [(driven.nodes, 2 * driven.z0**-0.5)]
        sides = np.zeros((2, self._plain_sparse_solver.size), complex)
        for side, entries in zip(sides, (drives, probes), strict=True):
            for (plus, minus), amount in entries:
                side[plus] += amount
                side[minus] -= amount
        sides[:, 0] = 0
        return sides

    def _split_into_batches(
        self, points: Floats, frequencies: Floats
    ) -> Iterator[tuple[slice, slice, Floats]]:
        """Divide the points and frequencies into batches that fit the cache.

        Yields each batch's slice of the points, its slice of the frequencies, and those
        frequencies.
        """
        frequencies = self._replace_zero_frequency(frequencies)
        lanes = max(_FEWEST_LANES, _MOST_NUMBERS // len(self._plain_sparse_solver.places))
        count = frequencies.shape[-1]
        step = max(1, lanes // max(count, 1))
        for rows in (slice(i, i + step) for i in range(0, len(points), step)):
            row_frequencies = frequencies[rows] if frequencies.ndim == 2 else frequencies
            for columns in (slice(i, i + lanes) for i in range(0, count, lanes)):
                yield rows, columns, row_frequencies[..., columns]

    def values_and_resonance_indicators(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators]:
        values = self.evaluate(response, points, frequencies, "frequency")
        return values, self._determinant_resonance_indicators(points, frequencies)

    @np.errstate(invalid="ignore")
    def _determinant_resonance_indicators(
        self, points: Floats, frequencies: Floats
    ) -> ResonanceIndicators:
        """Return the phase and the rate of change of the determinant, which reveal resonances.

        The rate is computed from the second derivative of the log determinant by frequency. Poles
        far from that frequency contribute little to the second derivative.
        """
        step = _POLE_STEP * np.maximum(frequencies, self._solver_frequency_range[0])
        logs = np.empty((3, len(points), frequencies.shape[-1]), complex)
        for i, log in enumerate(logs):
            for rows, columns, at in self._split_into_batches(points, frequencies + i * step):
                factors = merge_point_and_frequency_axes(
                    self._compiled_stamp_values(points[rows], at)
                )
                log[rows, columns] = self._log_denominator(factors).reshape(-1, at.shape[-1])
        bend = logs[0] - 2 * logs[1] + logs[2]
        turn = (bend.imag + math.pi) % (2 * math.pi) - math.pi
        return ResonanceIndicators(logs[0].imag, np.sqrt(np.hypot(bend.real, turn)) / step)

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> WorstCornerSearch | None:
        kind = response.type
        if kind.is_delay:
            return RankOneVertexSearch(
                self, response, CornerSearchQuantity.DELAY, sign, toleranced_mask, must_not_give_up
            )
        if not kind.direction:
            return None
        return RankOneVertexSearch(
            self,
            response,
            CornerSearchQuantity.MAGNITUDE,
            sign * kind.direction,
            toleranced_mask,
            must_not_give_up,
        )

    @property
    def _node_count(self) -> int:
        return self._equations.size - sum(part.currents for part in self.parts)

    def linear_system_for_proof(
        self, response: Response, parameter_ranges: ParameterRangesForProof
    ) -> LinearSystem:
        equations = self._equations
        entry = self.output_and_input_port_indices(response)
        offset = -self._incident_wave_at_output(entry)
        system = mna_linear_system(
            equations, self._expression_graph, self._source_and_output_vectors(entry), offset
        )
        system = replace(system, near_dc=self._near_dc_frequency.frequency)
        if not is_passive(equations, self._node_count, self._expression_graph, self.usage):
            return system
        if not self.ports:
            return replace(
                system, ceiling=passive_squared_gain_bound(equations, self._node_count, self.output)
            )
        if len(self.ports) == 2 and is_lossless(equations, 2) and not equations.at_dc:
            near, far = entry[1], 1 - entry[1]
            sides = [
                *self._source_and_output_vectors((near, near)),
                self._source_and_output_vectors((far, near))[1],
            ]
            system = replace(
                system,
                characteristic=mna_linear_system(equations, self._expression_graph, sides, -1.0),
            )
        return replace(system, ceiling=1.0)

    def contours_for_stability_proof(
        self, parameter_ranges: ParameterRangesForProof
    ) -> list[SPlaneContour]:
        return stability_proof_contours(
            self._equations, self._node_count, self._expression_graph, self.usage, parameter_ranges
        )

    def transfer_functions_among_stamps(
        self,
        port_pair: Pair,
        stamp_indices: list[int],
        points: Floats,
        frequencies: Floats,
        with_slopes: bool,
    ) -> tuple[Any, Any]:
        """Return the transfer functions among the input, the output and k chosen stamps.

        `stamp_indices` lists those stamps. The first result is computed at the parameter values
        `points[0]`, and is shaped (frequencies, 1 or 2, 1 + k, 1 + k). Its columns are the input
        and the stamps, and its rows are the output and the stamps.

        The second result is the change of each stamp's value from `points[0]` to each further
        point, shaped (frequencies, 1 or 2, k, points - 1). In both results, the second axis holds
        the values and, if `with_slopes` is set, their derivatives by frequency.
        """
        at = self._replace_zero_frequency(frequencies)
        places = self._plain_sparse_solver.places
        table = self._compiled_stamp_values(points, at)
        rows = range(1, 1 + len(stamp_indices))
        sides = np.zeros((1 + len(stamp_indices), 2, self._plain_sparse_solver.size), complex)
        sides[0] = self._source_and_output_vectors(port_pair)
        for column, (side, sign) in enumerate([(0, 1), (0, -1), (1, 1), (1, -1)]):
            sides[rows, side, places[stamp_indices, column]] += sign
        factors = np.ascontiguousarray(table[:, 0])
        x = np.array(
            [self._solver.solve(factors, pair if with_slopes else pair[:1]) for pair in sides]
        )
        probe = sides[0, 1].real
        across = x[:, 0, places[stamp_indices, 2]] - x[:, 0, places[stamp_indices, 3]]
        nothing = np.zeros_like(x[:, 0, :1])  # the voltage across a part that is shorted
        output = sum((probe[row] * x[:, 0, [row]] for row in np.flatnonzero(probe)), nothing)
        layers = [np.concatenate([output, across], axis=1).transpose(2, 1, 0)]
        layers[0][:, 0, 0] -= self._incident_wave_at_output(port_pair)
        factor_layers = [table[::2][stamp_indices] + 1j * table[1::2][stamp_indices]]
        if with_slopes:
            tape, reactive, ends, _ = self._stamp_derivatives["frequency"]
            slopes = np.zeros((len(places), *table.shape[1:]), complex)
            values = tape(points, at)
            slopes[reactive] = values[::2] + 1j * values[1::2]
            a, b, c, d = ends.T
            seen = x[:, 1, a] - x[:, 1, b]
            driven = x[:, 0, c] - x[:, 0, d]
            layers.append(-np.einsum("itf,tf,jtf->fij", seen, slopes[reactive, 0], driven))
            factor_layers.append(slopes[stamp_indices])
        changes = np.array([layer[:, 1:] - layer[:, :1] for layer in factor_layers])
        return np.ascontiguousarray(np.stack(layers, 1)), changes.transpose(3, 0, 1, 2).copy()

    def s_parameters(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        if not self.ports:
            return super().s_parameters(point, frequencies)
        numbers = range(len(self.ports))
        s = [
            [
                self._evaluate_transfer_function((i, j), point[None], frequencies, "none")[0][0]
                for j in numbers
            ]
            for i in numbers
        ]
        impedances = np.tile([port.z0 for port in self.ports], (len(s[0][0]), 1))
        return np.array(s).transpose(2, 0, 1), impedances


def merge_point_and_frequency_axes(table: Floats) -> Floats:
    """Reshape (rows, points, frequencies) to (rows, points * frequencies).

    The sparse solver takes one column for each pair of a parameter vector and a frequency.
    """
    return table.reshape(len(table), table.shape[1] * table.shape[2])
