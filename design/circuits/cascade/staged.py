"""The base of the vertex searches that carry a set of states through a cascade, stage by stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.symbolic.graph import Real
from design.symbolic.tape import FormulaEvaluator
from design.vertices import capped_corner_count, corner_masks_from_numbers

if TYPE_CHECKING:
    from design.circuits.cascade.model import Cascade

# A stage has at most 256 variants. Its further parameters are enumerated like shared ones.
_EXCLUSIVE_BITS = 8
_CALL_SECONDS = 5e-6  # a frequency's share of setting up
_MOST_ENTRIES = 1 << 20  # of the elements' matrices in one batch, which bounds the memory


class StagewiseVertexSearch(ABC):
    """The base of the worst-corner searches that walk a cascade from the load to the source.

    It is a `WorstCornerSearch`. A stage is the load, one two-port or the source. The walk chooses,
    stage by stage, among the corners of the parameters that only this stage uses. These corners are
    called the stage's variants. The walk is repeated for each corner of the parameters that several
    stages share.
    """

    uses_floor = False

    def __init__(self, cascade: Cascade, varied: Bools) -> None:
        self._cascade = cascade
        uses = [
            [i for i in used if varied[i]] for used in reversed(cascade.parameter_indices_by_stage)
        ]
        users = Counter(i for used in uses for i in used)
        self._exclusive = [[i for i in used if users[i] == 1][:_EXCLUSIVE_BITS] for used in uses]
        self._outer = sorted(users.keys() - {i for exclusive in self._exclusive for i in exclusive})
        self._variants = np.array([1 << len(exclusive) for exclusive in self._exclusive])
        self.slices = 1 << len(self._outer)
        bits = np.cumsum([0, *map(len, self._exclusive[:-1])], dtype=float)
        once = _CALL_SECONDS + float(self._seconds_per_stage_corner(bits) @ self._variants)
        once += cascade.seconds_per_evaluation(cascade.responses[0]) * int(self._variants.max())
        self.cost = once * capped_corner_count(len(self._outer))

    @abstractmethod
    def _seconds_per_stage_corner(self, toleranced_counts: Floats) -> Floats:
        """Estimate, for each stage of the cascade, the seconds to process one of its corners.

        For each stage, `toleranced_counts` counts the toleranced parameters between that stage and
        the load. A parameter that several stages share is not counted.
        """

    @abstractmethod
    def _stage_formulas(self) -> list[Real]:
        """Return the formulas, such as chain matrix entries, that describe each cascade stage.

        The list is flat and starts at the load. Every stage has the same number of formulas.
        """

    @abstractmethod
    def _find_worst_corner_per_stage(self, stage_values: Floats, worst_corners_out: Ints) -> None:
        """Find each cascade stage's worst tolerance corner, at each frequency.

        The corners' indices are written to `worst_corners_out`, shaped (frequencies, stages).
        `stage_values` holds each stage's matrix entries, from `_stage_formulas`, shaped (stages,
        formulas, corners of a stage, frequencies).
        """

    @cached_property
    def _compiled_stage_formulas_and_count(self) -> tuple[FormulaEvaluator, int]:
        outputs = self._stage_formulas()
        return self._cascade.compile_formulas(outputs), len(outputs)

    @cached_property
    def _corner_masks_and_parameter_stages(self) -> tuple[Bools, Ints]:
        """A table of tolerance corners, and the index of the stage that uses each parameter.

        Each row of the table is a mask, true where a parameter is at its high end. Row v puts every
        stage of the cascade at that stage's corner number v. Only parameters that a single stage
        uses are covered.
        """
        size = self._cascade.size
        numbers = np.arange(self._variants.max())
        stage_of = np.zeros(size, dtype=np.int64)
        for stage, exclusive in enumerate(self._exclusive):
            stage_of[exclusive] = stage
        return np.logical_or.reduce(
            [corner_masks_from_numbers(numbers, exclusive, size) for exclusive in self._exclusive]
        ), stage_of

    def find_worst_corners(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece_index: int,
        pruning_bound: Floats | None = None,
    ) -> Bools:
        table, stage_of = self._corner_masks_and_parameter_stages
        tape, count = self._compiled_stage_formulas_and_count
        if piece_index:
            table = table | corner_masks_from_numbers(
                np.array([piece_index]), self._outer, len(low)
            )
        points = np.where(table, high, low)
        stages = len(self._exclusive)
        chosen = np.zeros((len(frequencies), stages), dtype=np.int64)
        step = max(1, _MOST_ENTRIES // (count * len(table)))
        for first in range(0, len(frequencies), step):
            numbers = tape(points, frequencies[first : first + step])
            numbers = numbers.reshape(stages, count // stages, len(table), -1)
            undefined = np.isnan(numbers)
            self._find_worst_corner_per_stage(
                np.where(undefined, 1.0, numbers), chosen[first : first + step]
            )
            if undefined.any():  # an outcome without a response is the worst
                stage, variant, at = np.nonzero(undefined.any(axis=1))
                chosen[first + at, stage] = variant
        return table[chosen[:, stage_of], np.arange(len(low))]
