"""What one search hands on to the next, so that a case keeps its identity across iterations."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Ints
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable

_RECENT_STEPS = 12  # for which a case that shaped a step is kept, however many others tie


class PreviousWorstCases(NamedTuple):
    """The worst cases of earlier iterations, from which the next search starts.

    It is immutable, so each method returns a new memory.
    """

    accepted: WorstCaseTable  # at the point that the solver steps from
    latest: WorstCaseTable  # at the last point searched
    rejected: WorstCaseTable  # seen only at rejected points
    next_key: int = 0
    recent_keys: tuple[tuple[int, ...], ...] = ()  # of the cases that shaped each recent step

    @staticmethod
    def empty(parameter_count: int) -> PreviousWorstCases:
        """Return an empty store of earlier worst cases, for `parameter_count` parameters."""
        none = WorstCaseTable.empty(parameter_count)
        return PreviousWorstCases(none, none, none)

    def prepare_next_search(self) -> tuple[PreviousWorstCases, WorstCaseTable, Ints]:
        """Return (updated memory, starting cases, tracking ids) for the next search.

        The ids are those of the cases that the search must return again. The starting cases include
        any that caused a step to be rejected, as those are likely to matter at the next step.
        """
        needed = np.array(sorted({k for keys in self.recent_keys for k in keys}), dtype=np.int64)
        if not len(self.rejected) and self.latest is self.accepted:
            return self, self.accepted, needed
        seen = WorstCaseTable.concatenate(
            [self.latest, self.rejected[self.rejected.mask_of_case_ids(needed)]]
        )
        seen = seen[np.unique(seen.key, return_index=True)[1]]
        rejected = seen[~seen.mask_of_case_ids(self.accepted.key)]
        followed = WorstCaseTable.concatenate(
            [self.accepted, rejected[np.isfinite(rejected.error)]]
        )
        return self._replace(rejected=rejected), followed, needed

    def assign_tracking_ids(
        self, cases: WorstCaseTable
    ) -> tuple[PreviousWorstCases, WorstCaseTable]:
        """Give each new worst case a unique id, by which it is tracked across iterations.

        Return the updated memory and the cases.
        """
        keys = cases.key.copy()
        new = cases.key == NO_KEY
        keys[new] = self.next_key + np.arange(new.sum())
        next_key = max(self.next_key, int(keys.max()) + 1)
        return self._replace(next_key=next_key), replace(cases, key=keys)

    def with_latest_active_case_ids(self, case_ids: tuple[int, ...]) -> PreviousWorstCases:
        """Return a copy that also remembers the ids of the latest step's active worst cases."""
        return self._replace(recent_keys=(*self.recent_keys, case_ids)[-_RECENT_STEPS:])

    def with_extra_starting_cases(self, cases: WorstCaseTable) -> PreviousWorstCases:
        """Return a memory with more starting cases from another source, such as a proof."""
        fresh = replace(cases, key=np.full(len(cases), NO_KEY))
        return self._replace(accepted=WorstCaseTable.concatenate([self.accepted, fresh]))
