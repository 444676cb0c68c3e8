"""The base of the vertex searches that carry a set of states through a cascade, stage by stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.symbolic.graph import Real
from design.symbolic.tape import Tape
from design.vertices import vertex_count, vertices

if TYPE_CHECKING:
    from design.circuits.cascade.model import Cascade

# A stage has at most 256 variants. Its further parameters are enumerated like shared ones.
_EXCLUSIVE_BITS = 8
_CALL_SECONDS = 5e-6  # a frequency's share of setting up
_MOST_ENTRIES = 1 << 20  # of the elements' matrices in one batch, which bounds the memory


class StagewiseVertexSearch(ABC):
    """A `VertexOracle` that carries a set of states from the load to the source.

    A parameter that only one stage depends on is exclusive to it. Each vertex of a stage's
    exclusive parameters is a variant of that stage. The search is repeated for each vertex of the
    other parameters.
    """

    uses_floor = False

    def __init__(self, cascade: Cascade, varied: Bools) -> None:
        self._cascade = cascade
        uses = [[i for i in used if varied[i]] for used in reversed(cascade.stage_parameters)]
        users = Counter(i for used in uses for i in used)
        self._exclusive = [[i for i in used if users[i] == 1][:_EXCLUSIVE_BITS] for used in uses]
        self._outer = sorted(users.keys() - {i for exclusive in self._exclusive for i in exclusive})
        self._variants = np.array([1 << len(exclusive) for exclusive in self._exclusive])
        self.slices = 1 << len(self._outer)
        bits = np.cumsum([0, *map(len, self._exclusive[:-1])], dtype=float)
        once = _CALL_SECONDS + float(self._variant_seconds(bits) @ self._variants)
        once += cascade.cost(cascade.responses[0]) * int(self._variants.max())
        self.cost = once * vertex_count(len(self._outer))

    @abstractmethod
    def _variant_seconds(self, bits: Floats) -> Floats:
        """Estimate the time for one variant of each stage.

        `bits` counts the exclusive parameters between that stage and the load.
        """

    @abstractmethod
    def _stage_formulas(self) -> list[Real]:
        """Return the formulas that describe the stages, from the load on.

        Every stage has the same number of them.
        """

    @abstractmethod
    def _choose_variants(self, numbers: Floats, chosen: Ints) -> None:
        """Set `chosen` (F, stages) to each stage's variant at the extreme.

        `numbers` holds the values of `_stage_formulas`, shaped (stages, formulas, variants, F).
        """

    @cached_property
    def _tape(self) -> tuple[Tape, int]:
        outputs = self._stage_formulas()
        return self._cascade.tape_of(outputs), len(outputs)

    @cached_property
    def _table(self) -> tuple[Bools, Ints]:
        """A table of vertices, in which row v sets every stage to its variant v.

        With it comes the stage that each parameter is exclusive to.
        """
        size = self._cascade.size
        numbers = np.arange(self._variants.max())
        stage_of = np.zeros(size, dtype=np.int64)
        for stage, exclusive in enumerate(self._exclusive):
            stage_of[exclusive] = stage
        return np.logical_or.reduce(
            [vertices(numbers, exclusive, size) for exclusive in self._exclusive]
        ), stage_of

    def worst(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece: int,
        floor: Floats | None = None,
    ) -> Bools:
        table, stage_of = self._table
        tape, count = self._tape
        if piece:
            table = table | vertices(np.array([piece]), self._outer, len(low))
        points = np.where(table, high, low)
        stages = len(self._exclusive)
        chosen = np.zeros((len(frequencies), stages), dtype=np.int64)
        step = max(1, _MOST_ENTRIES // (count * len(table)))
        for first in range(0, len(frequencies), step):
            numbers = tape(points, frequencies[first : first + step])
            numbers = numbers.reshape(stages, count // stages, len(table), -1)
            undefined = np.isnan(numbers)
            self._choose_variants(np.where(undefined, 1.0, numbers), chosen[first : first + step])
            if undefined.any():  # an outcome without a response is the worst
                stage, variant, at = np.nonzero(undefined.any(axis=1))
                chosen[first + at, stage] = variant
        return table[chosen[:, stage_of], np.arange(len(low))]
