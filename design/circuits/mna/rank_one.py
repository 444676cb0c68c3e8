"""A search that accounts for every vertex of a netlist, at a few multiplications each or less.

A part changes its circuit's matrix by a term of rank one. So the circuit is solved once for each
toleranced part, which gives a small matrix of the transfers between those parts, the input and the
output. `vertex_tree` searches the vertices with that matrix alone.

A parameter that acts on only one term is exclusive to it, and each vertex of a term's exclusive
parameters is a variant of that term. The search is repeated for each vertex of the other
parameters, such as a line's or a coupled coil's.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from design.arrays import Bools, Floats
from design.circuits.mna.branch_bounds import BranchBoundScratchArrays
from design.circuits.mna.vertex_tree import CornerSearchQuantity, branch_and_bound_worst_corners
from design.model import Response, TooManyVertices
from design.specs.ratios import magnitude_from_response
from design.vertices import capped_corner_count, corner_masks_from_numbers

if TYPE_CHECKING:
    from design.circuits.mna.model import MnaCircuit

_TREE_BITS = 20  # parameters in a tree that is searched in full: some 40 ms a frequency
_PRUNED_BITS = 40  # parameters in a tree that counts on its bounds to skip most vertices
_EXCLUSIVE_BITS = 3  # parameters of one term, which gives it at most 8 variants
# Estimates of the time for one vertex and for one complex product. They only choose between exact
# searches and size their tasks.
_VERTEX_SECONDS = 40e-9
_PRODUCT_SECONDS = 1.6e-9
# A pruned tree is expected to take this long at one frequency. It gives up at a multiple of that,
# because bounds that have not pruned by then seldom start to.
_PRUNED_SECONDS = 4e-3
_OVERRUN = 10
_SPARE = 3  # frequencies' worth of work, so that a single hard one does not end a short batch
_FREQUENCIES = 256  # in one batch, which bounds the memory


class RankOneVertexSearch:
    """Finds a linear netlist's worst corner by Sherman-Morrison updates, without re-solving.

    It is a `WorstCornerSearch`. `score` names the quantity to maximise if `sign` is +1, or to
    minimise if `sign` is -1. If `sure` is false, the search also accepts boxes with too many
    corners to enumerate, and relies on branch and bound. It then raises TooManyVertices if the
    bounds prune too little.
    """

    def __init__(
        self,
        model: MnaCircuit,
        response: Response,
        score: CornerSearchQuantity,
        sign: int,
        varied: Bools,
        sure: bool,
    ) -> None:
        self._model = model
        self._entry = model.output_and_input_port_indices(response)
        self._sign = sign
        self._score = score
        self._response = response
        uses = [[i for i in used if varied[i]] for used in model.parameter_indices_by_stamp]
        users = Counter(i for used in uses for i in used)
        bits = 0
        most = _TREE_BITS if sure or len(users) > _PRUNED_BITS else _PRUNED_BITS
        self._exclusive: dict[int, list[int]] = {}
        for term, used in enumerate(uses):
            exclusive = [i for i in used if users[i] == 1][: min(_EXCLUSIVE_BITS, most - bits)]
            if exclusive:
                self._exclusive[term] = exclusive
                bits += len(exclusive)
        self._outer = sorted(
            users.keys() - {i for exclusive in self._exclusive.values() for i in exclusive}
        )
        self._variants = np.array(
            [1 << len(exclusive) for exclusive in self._exclusive.values()], dtype=np.int64
        )
        self.slices = 1 << len(self._outer)
        layers = 3 if score == CornerSearchQuantity.DELAY else 1
        tree = layers * _VERTEX_SECONDS * 2.0**bits
        self._work = math.inf
        self.uses_floor = tree > layers * _PRUNED_SECONDS
        if self.uses_floor and most == _PRUNED_BITS:
            tree = layers * _PRUNED_SECONDS
            self._work = _OVERRUN * tree / _PRODUCT_SECONDS
        once = tree + model.seconds_per_evaluation(response) * (2 + len(self._exclusive))
        self.cost = once * capped_corner_count(len(self._outer))

    def find_worst_corners(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece_index: int,
        pruning_bound: Floats | None = None,
    ) -> Bools:
        size = len(low)
        numbers = np.arange(self._variants.max(initial=1))
        table = np.tile(
            corner_masks_from_numbers(np.array([piece_index]), self._outer, size), (len(numbers), 1)
        )
        for exclusive in self._exclusive.values():
            table |= corner_masks_from_numbers(numbers, exclusive, size)
        points = np.where(table, high, low)
        points = np.vstack([(points[0] + points[-1]) / 2, points])
        chosen = np.zeros((len(frequencies), len(self._exclusive)), dtype=np.int64)
        floors = (
            np.full(len(frequencies), -np.inf)
            if pruning_bound is None
            else self._responses_to_maximised_quantity(pruning_bound)
        )
        workspace = BranchBoundScratchArrays.allocate(len(self._exclusive), len(numbers))
        for first in range(0, len(frequencies) if self._exclusive else 0, _FREQUENCIES):
            batch = slice(first, first + _FREQUENCIES)
            transfers, changes = self._model.transfer_functions_among_stamps(
                self._entry,
                list(self._exclusive),
                points,
                frequencies[batch],
                self._score == CornerSearchQuantity.DELAY,
            )
            out = chosen[batch]
            work = self._work * (len(transfers) + _SPARE)
            goal = int(self._score), float(self._sign), floors[batch], work
            if not branch_and_bound_worst_corners(
                transfers, changes, self._variants, *goal, workspace, out
            ):
                raise TooManyVertices
        is_high = np.tile(table[0], (len(frequencies), 1))
        for exclusive, variant in zip(self._exclusive.values(), chosen.T, strict=True):
            is_high[:, exclusive] = table[variant][:, exclusive]
        return is_high

    def _responses_to_maximised_quantity(self, values: Floats) -> Floats:
        """Convert response values, such as gains in dB, to what the corner search maximises.

        That is the transfer function's magnitude, real part or group delay, negated if the least is
        sought. A magnitude is rounded so that the result is never too high.
        """
        if self._score == CornerSearchQuantity.MAGNITUDE:
            sign = self._sign * self._response.type.direction
            return self._sign * magnitude_from_response(self._response.name, values, sign)
        return (
            self._sign
            * values
            * (2 * math.pi if self._score == CornerSearchQuantity.DELAY else 1.0)
        )
