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
class Cases:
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

    def __getitem__(self, rows: Ints | Bools | slice) -> Cases:
        if isinstance(rows, slice):
            return Cases(*[column[rows] for column in self._field_arrays])
        if rows.dtype.kind == "b":
            rows = rows.nonzero()[0]
            if len(rows) == len(self.key):
                return self
        return Cases(*[column.take(rows, 0) for column in self._field_arrays])

    @staticmethod
    def join(parts: Sequence[Cases]) -> Cases:
        """Concatenate several tables of cases into one, keeping their order."""
        parts = [part for part in parts if len(part.key)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        if any(part.settings is not None for part in parts):
            parts = [replace(p, settings=0 * p.offsets) if p.settings is None else p for p in parts]
        return Cases(
            *map(np.concatenate, zip(*(part._field_arrays for part in parts), strict=True))
        )

    @staticmethod
    def empty(n: int) -> Cases:
        """Return a table with no rows, for a problem with `n` parameters."""
        ints = np.empty(0, np.int64)
        floats = np.empty(0)
        table = np.empty((0, n))
        return Cases(ints, ints, floats, np.empty(0, bool), table, floats, table)

    def among(self, keys: Ints) -> Bools:
        """Return a mask of the cases whose key is in `keys`. For few keys, this beats `np.isin`."""
        return (self.key[:, None] == keys).any(axis=1)

    def worst_of(self, limit: int) -> int:
        """Return the row of one limit's largest error."""
        rows = np.flatnonzero(self.limit == limit)
        return int(rows[self.error[rows].argmax()])

    def leaders(self, limits: Iterable[int]) -> Cases:
        """Return a table with the worst case of each of `limits`, skipping any without a case."""
        rows = [self.worst_of(index) for index in limits if index in self.limit]
        return self[np.array(rows, dtype=np.int64)]

    @property
    def worst(self) -> float:
        """The largest error."""
        return float(self.error.max())


_every_column = attrgetter(*(column.name for column in fields(Cases)))
