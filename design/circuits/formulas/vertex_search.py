"""The extreme vertex of a formula, without visiting every vertex.

Interval arithmetic bounds the formula's slope by each parameter over the whole box. Where a slope
keeps its sign, that parameter's end is known. That narrows the box, and so the other slopes. Only
the parameters that are left have their vertices visited.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.model import TooManyVertices, ValuesAndDerivatives
from design.symbolic.adjoint import gradient
from design.symbolic.graph import Graph, Op, Real
from design.symbolic.intervals import IntervalProgram
from design.symbolic.tape import FormulaEvaluator
from design.vertices import ExhaustiveVertexSearch, capped_corner_count

# Another design may leave more parameters open than the first did. This many more are visited all
# the same, and at least the second count, whose vertices take about a millisecond.
_SPARE_PARAMETERS = 3
_FEW_PARAMETERS = 10
_PASS_SECONDS = 2e-5  # of bounding the slopes, besides the arithmetic
_COPY_SECONDS = 1e-9  # to lay out one parameter of one vertex


class MonotonicityAnalysis:
    """Finds, by interval arithmetic, the parameters in which a formula is monotonic."""

    def __init__(self, graph: Graph, value: Real) -> None:
        self.used = np.array(graph.parameter_indices_used_by([value]), np.int64)
        slopes = gradient(value, [graph.parameters[index] for index in self.used])
        # A slope says nothing of a jump, so the place of each jump is bounded too.
        jumps = [
            node
            for node in graph.needed_nodes_in_evaluation_order([value])
            if node.op in (Op.GATE, Op.FLOOR)
        ]
        self._program = IntervalProgram(graph, [*slopes, *(node.a for node in jumps)])
        self._is_floor = np.array([node.op is Op.FLOOR for node in jumps], bool)
        self._moves_jump = np.array(
            [np.isin(self.used, graph.parameter_indices_used_by([node.a])) for node in jumps], bool
        ).reshape(len(jumps), len(self.used))

    def fix_monotonic_parameters(
        self, low: Floats, high: Floats, band: tuple[float, float], sign: int
    ) -> tuple[Floats, Floats]:
        """Fix each monotonic parameter at the end that maximises `sign` times the formula.

        Returns the new low and high ends of the parameters. `band` is the range of frequencies over
        which the formula must be monotonic.
        """
        low = np.append(low, band[0])
        high = np.append(high, band[1])
        used = self.used
        while True:
            least, most = self._program(low, high)
            before = least[len(used) :]
            after = most[len(used) :]
            may_jump = np.where(
                self._is_floor, np.floor(before) < np.floor(after), (before <= 0) & (after > 0)
            )
            is_open = (low[used] < high[used]) & ~self._moves_jump[may_jump].any(axis=0)
            rising = is_open & (least[: len(used)] >= 0)
            falling = is_open & (most[: len(used)] <= 0) & ~rising
            if not (rising.any() or falling.any()):
                return low[:-1], high[:-1]
            up, down = (used[rising], used[falling])[::sign]
            low[up] = high[up]
            high[down] = low[down]

    def unfixed_parameter_indices(self, low: Floats, high: Floats) -> Ints:
        """Return the indices of the formula's parameters that are not fixed (low < high)."""
        return self.used[low[self.used] < high[self.used]]


class MonotoneVertexSearch:
    """Finds a formula's worst corner, trying both ends only of non-monotonic parameters.

    It is a `WorstCornerSearch`. About `expected` parameters are taken to be non-monotonic, and it
    raises TooManyVertices if there turn out to be many more.
    """

    uses_floor = False
    slices = 1

    def __init__(
        self,
        signs: MonotonicityAnalysis,
        tape: FormulaEvaluator,
        sign: int,
        size: int,
        expected: int,
    ) -> None:
        self._signs = signs
        self._tape = tape
        self._sign = sign
        self._most_open = max(expected + _SPARE_PARAMETERS, _FEW_PARAMETERS)
        self.cost = _PASS_SECONDS + (tape.cost + size * _COPY_SECONDS) * capped_corner_count(
            expected
        )

    def find_worst_corners(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece_index: int,
        pruning_bound: Floats | None = None,
    ) -> Bools:
        rows = [
            self._worst_corner_at_frequency(low, high, frequency)
            for frequency in frequencies.tolist()
        ]
        return np.array(rows, bool).reshape(len(frequencies), len(low))

    def _worst_corner_at_frequency(self, low: Floats, high: Floats, frequency: float) -> Bools:
        face_low, face_high = self._signs.fix_monotonic_parameters(
            low, high, (frequency, frequency), self._sign
        )
        undecided = self._signs.unfixed_parameter_indices(face_low, face_high)
        if len(undecided) > self._most_open:
            raise TooManyVertices
        is_high = face_low > low
        if not len(undecided):
            return is_high
        at = np.array([frequency])
        search = ExhaustiveVertexSearch(
            lambda points, at: ValuesAndDerivatives(self._tape(points, at)[0]),
            self._tape.cost,
            self._sign,
            np.isin(np.arange(len(low)), undecided),
        )
        winners = np.concatenate(
            [
                search.find_worst_corners(face_low, face_high, at, piece)
                for piece in range(search.slices)
            ]
        )
        values = self._tape(np.where(winners, face_high, face_low), at)[0, :, 0]
        return np.asarray(is_high | winners[np.argmax(self._sign * values)])
