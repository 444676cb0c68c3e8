"""A search that accounts for every vertex of a cascade, at a few multiplications each.

Cut the cascade in two. The source's half is a matrix that depends on some parameters, and the
load's half is a vector that depends on the others. So 2^n vertices need only two tables of 2^(n/2)
entries. A compiled loop then forms |wave / incident|² for every pair. Parameters that act on both
halves are enumerated around that loop.

The loop multiplies the complex entries rather than their Hermitian squares. That takes a few more
operations, but keeps full precision in a narrow passband, where large terms cancel.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.cascade.chain import multiply_chain_matrices
from design.compiled import kernel
from design.symbolic.tape import FormulaEvaluator
from design.vertices import all_corner_masks, capped_corner_count, corner_masks_from_numbers

if TYPE_CHECKING:
    from design.circuits.cascade.model import Cascade

# A piece holds tables of at most 4096 entries a frequency, and at most 2^24 pairs: some 15 ms.
_TABLE_BITS = 12
_MOST_ENTRIES = 1 << 14  # of one table over several frequencies, which keeps it in the cache
_CALL_SECONDS = 4e-6  # a frequency's share of setting up, which a tiny box does not repay
_PAIR_SECONDS = 0.8e-9  # to form and compare the ratio of one pair of entries
_ENTRY_SECONDS = 30e-9  # to lay out one entry, besides computing it


class MeetInTheMiddleVertexSearch:
    """Finds a cascade's worst tolerance corner by cutting the cascade into two halves.

    It tabulates each half at all corners, and then tries every pair of table entries. It is a
    `WorstCornerSearch`. It finds the largest reflected or transmitted power if `sign` is +1, and
    the least if `sign` is -1.
    """

    uses_floor = False

    def __init__(self, cascade: Cascade, reflected: bool, sign: int, varied: Bools) -> None:
        self._cascade = cascade
        self._reflected = reflected
        self._sign = sign
        uses = [{i for i in used if varied[i]} for used in cascade.parameter_indices_by_stage]
        halves = [
            (set().union(*uses[:cut]), set().union(*uses[cut:])) for cut in range(1, len(uses))
        ]
        best = min(range(len(halves)), key=lambda i: sum(1 << len(half) for half in halves[i]))
        left, right = halves[best]
        self._cut = best + 1
        self._left = sorted(left - right)[:_TABLE_BITS]
        self._right = sorted(right - left)[:_TABLE_BITS]
        room = _TABLE_BITS - max(len(self._left), len(self._right))
        self._shared = sorted(left & right)[:room]
        self._outer = sorted((left | right) - {*self._left, *self._right, *self._shared})
        self.slices = 1 << len(self._outer)

        rows = 1 << len(self._left)
        columns = 1 << len(self._right)
        entry = _ENTRY_SECONDS + cascade.seconds_per_evaluation(cascade.responses[0]) / 2
        repeats = capped_corner_count(len(self._outer) + len(self._shared))
        self.cost = _CALL_SECONDS + repeats * (
            rows * columns * _PAIR_SECONDS + (rows + columns) * entry
        )

    @cached_property
    def _formulas_and_corners_per_half(self) -> list[tuple[FormulaEvaluator, Bools]]:
        """For each half of the cascade, its compiled matrix entries and its tolerance corners.

        The corners are masks, true where a parameter is at its high end. They have the shape
        (corners of the shared parameters, corners of the half's other parameters, all parameters).
        """
        stages = self._cascade.stage_chain_matrices
        size = self._cascade.size
        left, right = (
            multiply_chain_matrices(stages[: self._cut]),
            multiply_chain_matrices(stages[self._cut :]),
        )
        matrix = [*left.real_and_imaginary_parts()[:8], left.scale.abs2()]
        vector = [right.a.re, right.a.im, right.c.re, right.c.im, right.scale.abs2()]
        shared = all_corner_masks(self._shared, size)[:, None]
        return [
            (self._cascade.compile_formulas(matrix), shared | all_corner_masks(self._left, size)),
            (self._cascade.compile_formulas(vector), shared | all_corner_masks(self._right, size)),
        ]

    def find_worst_corners(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece_index: int,
        pruning_bound: Floats | None = None,
    ) -> Bools:
        outer = corner_masks_from_numbers(np.array([piece_index]), self._outer, len(low))
        (_, left), (_, right) = self._formulas_and_corners_per_half
        points = [np.where(half | outer, high, low).reshape(-1, len(low)) for half in (left, right)]
        extremes = np.zeros((len(frequencies), 3), dtype=np.int64)
        step = _MOST_ENTRIES // max(map(len, points))
        for first in range(0, len(frequencies), step):
            batch = frequencies[first : first + step]
            matrices, vectors = (
                np.ascontiguousarray(tape(at, batch).transpose(2, 0, 1)).reshape(
                    len(batch), -1, *half.shape[:2]
                )
                for (tape, half), at in zip(
                    self._formulas_and_corners_per_half, points, strict=True
                )
            )
            _find_worst_half_corner_pairs(
                matrices,
                vectors,
                self._reflected,
                float(self._sign),
                extremes[first : first + step],
            )
        shared, row, column = extremes.T
        return left[shared, row] | right[shared, column] | outer


@kernel
def _find_worst_half_corner_pairs(
    source_half: Floats,
    load_half: Floats,
    is_reflection: bool,
    sign: float,
    worst_indices_out: Ints,
) -> None:
    """Find which corners of a cascade's two halves give the extreme reflection or transmission.

    `source_half` holds the source half's matrix entries, shaped (frequencies, 9, shared, rows).
    `load_half` holds the load half's, shaped (frequencies, 5, shared, columns). The axis "shared"
    runs over the corners of parameters that both halves use, and the last axes over the corners of
    each half's other parameters. For each frequency, `worst_indices_out` is set to the indices
    (shared, row, column) with the largest sign * |wave / incident|². A NaN counts as the extreme.
    """
    columns = load_half.shape[3]
    above = np.empty(columns)
    below = np.empty(columns)
    for f in range(len(source_half)):
        best = -1.0 if sign > 0 else 1e300
        for s in range(source_half.shape[2]):
            vr, vi, ir, ii = (
                load_half[f, 0, s],
                load_half[f, 1, s],
                load_half[f, 2, s],
                load_half[f, 3, s],
            )
            through = load_half[f, 4, s]
            for row in range(source_half.shape[3]):
                ar, ai, br, bi, cr, ci, dr, di, scale = source_half[f, :, s, row]
                if is_reflection:
                    for k in range(columns):
                        re = cr * vr[k] - ci * vi[k] + (dr * ir[k] - di * ii[k])
                        im = cr * vi[k] + ci * vr[k] + (dr * ii[k] + di * ir[k])
                        above[k] = re * re + im * im
                else:
                    for k in range(columns):
                        above[k] = scale * through[k]
                beaten = 0
                for k in range(columns):
                    re = ar * vr[k] - ai * vi[k] + (br * ir[k] - bi * ii[k])
                    im = ar * vi[k] + ai * vr[k] + (br * ii[k] + bi * ir[k])
                    below[k] = re * re + im * im
                    beaten += not sign * (above[k] - best * below[k]) <= 0
                if beaten and best == best:
                    for k in range(columns):
                        ratio = above[k] / below[k]
                        if best == best and not sign * (ratio - best) <= 0:
                            best = ratio
                            worst_indices_out[f, 0] = s
                            worst_indices_out[f, 1] = row
                            worst_indices_out[f, 2] = k
