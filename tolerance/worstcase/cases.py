"""A table of cases. A case is one outcome at one frequency, checked against one limit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from operator import attrgetter
from typing import Any

import numpy as np

from design.arrays import Bools, Floats, Ints

NO_KEY = -1


@dataclass(frozen=True)
class WorstCaseTable:
    """A table of worst-case candidates for one design: part offsets, frequency, error, gradient.

    Each of its m rows is one point of the tolerance box, at one frequency, checked against one
    limit. The problem has n parameters. Tables may share their columns, so a column is never
    changed in place.
    """

    key: Ints  # (m,) lasts across iterations while the case can be followed; NO_KEY if new
    limit: Ints  # (m,) index into ToleranceProblem.all_limits
    frequency: Floats  # (m,) hertz
    peak: Bools  # (m,) the frequency follows a maximum; otherwise it stays where it is
    offsets: Floats  # (m, n) in -1..1; 0 for a parameter without tolerance
    error: Floats  # (m,)
    gradient: Floats  # (m, n) of the error by the nominal values
    settings: Floats | None = None  # (m, n) of the outcome's trimmers, in a problem that has some

    @property
    def _field_arrays(self) -> tuple[Any, ...]:
        columns = _every_column(self)
        return columns[:-1] if self.settings is None else columns

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, rows: Ints | Bools | slice) -> WorstCaseTable:
        if isinstance(rows, slice):
            return WorstCaseTable(*[column[rows] for column in self._field_arrays])
        if rows.dtype.kind == "b":
            rows = rows.nonzero()[0]
            if len(rows) == len(self.key):
                return self
        return WorstCaseTable(*[column.take(rows, 0) for column in self._field_arrays])

    @staticmethod
    def concatenate(parts: Sequence[WorstCaseTable]) -> WorstCaseTable:
        """Concatenate several tables of cases into one, keeping their order."""
        parts = [part for part in parts if len(part.key)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        if any(part.settings is not None for part in parts):
            parts = [replace(p, settings=0 * p.offsets) if p.settings is None else p for p in parts]
        return WorstCaseTable(
            *map(np.concatenate, zip(*(part._field_arrays for part in parts), strict=True))
        )

    @staticmethod
    def empty(parameter_count: int) -> WorstCaseTable:
        """Return a table with no rows, for a problem with `parameter_count` parameters."""
        ints = np.empty(0, np.int64)
        floats = np.empty(0)
        table = np.empty((0, parameter_count))
        return WorstCaseTable(ints, ints, floats, np.empty(0, bool), table, floats, table)

    def mask_of_case_ids(self, case_ids: Ints) -> Bools:
        """Return a mask of the cases whose tracking id is in `case_ids`.

        A tracking id identifies the same worst case across iterations. For few ids, this beats
        `np.isin`.
        """
        return (self.key[:, None] == case_ids).any(axis=1)

    def worst_case_index_of_limit(self, limit_index: int) -> int:
        """Return the index of the case in this table with one limit's largest error."""
        rows = np.flatnonzero(self.limit == limit_index)
        return int(rows[self.error[rows].argmax()])

    def worst_case_per_limit(self, limit_indices: Iterable[int]) -> WorstCaseTable:
        """Return a table with the worst case of each given limit, skipping any without a case."""
        rows = [
            self.worst_case_index_of_limit(index) for index in limit_indices if index in self.limit
        ]
        return self[np.array(rows, dtype=np.int64)]

    @property
    def worst_error(self) -> float:
        """The largest error of any case in the table."""
        return float(self.error.max())


_every_column = attrgetter(*(column.name for column in fields(WorstCaseTable)))
