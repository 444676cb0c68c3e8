"""What one search hands on to the next, so that a case keeps its identity across iterations."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Ints
from tolerance.worstcase.cases import NO_KEY, Cases

_RECENT_STEPS = 12  # for which a case that shaped a step is kept, however many others tie


class CaseMemory(NamedTuple):
    """The worst cases of earlier iterations, from which the next search starts.

    It is immutable, so each method returns a new memory.
    """

    accepted: Cases  # at the point that the solver steps from
    latest: Cases  # at the last point searched
    rejected: Cases  # seen only at rejected points
    next_key: int = 0
    recent_keys: tuple[tuple[int, ...], ...] = ()  # of the cases that shaped each recent step

    @staticmethod
    def empty(size: int) -> CaseMemory:
        """Return the memory of a run with `size` parameters that has searched nothing yet."""
        none = Cases.empty(size)
        return CaseMemory(none, none, none)

    def recall(self) -> tuple[CaseMemory, Cases, Ints]:
        """Return (updated memory, starting cases for the next search, keys of cases it must keep).

        The starting cases include any that caused a step to be rejected, as those are likely to
        matter at the next step.
        """
        needed = np.array(sorted({k for keys in self.recent_keys for k in keys}), dtype=np.int64)
        if not len(self.rejected) and self.latest is self.accepted:
            return self, self.accepted, needed
        seen = Cases.join([self.latest, self.rejected[self.rejected.among(needed)]])
        seen = seen[np.unique(seen.key, return_index=True)[1]]
        rejected = seen[~seen.among(self.accepted.key)]
        followed = Cases.join([self.accepted, rejected[np.isfinite(rejected.error)]])
        return self._replace(rejected=rejected), followed, needed

    def assign_keys(self, cases: Cases) -> tuple[CaseMemory, Cases]:
        """Give each new case a unique identifying key. Return the updated memory and the cases."""
        keys = cases.key.copy()
        new = cases.key == NO_KEY
        keys[new] = self.next_key + np.arange(new.sum())
        next_key = max(self.next_key, int(keys.max()) + 1)
        return self._replace(next_key=next_key), replace(cases, key=keys)

    def with_step(self, keys: tuple[int, ...]) -> CaseMemory:
        """Return a memory that also holds the keys of the cases active in the latest step."""
        return self._replace(recent_keys=(*self.recent_keys, keys)[-_RECENT_STEPS:])

    def with_hints(self, cases: Cases) -> CaseMemory:
        """Return a memory with more starting cases from another source, such as a proof."""
        fresh = replace(cases, key=np.full(len(cases), NO_KEY))
        return self._replace(accepted=Cases.join([self.accepted, fresh]))
