"""The cells that a proof has not settled yet, and the task that bounds and halves them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.enclosures.cells import DOMINATED, INDIVISIBLE, SHRUNK
from design.circuits.enclosures.enclosure import Enclosure

_BATCH = 64  # cells in one call of the kernel, which hides the cost of the call


class Frontier(NamedTuple):
    """The state of one branch and bound: the open sub-boxes, called cells, and their bounds.

    The worst case either lies in one of the open `cells`, or is at most `settled`.
    """

    cells: Floats  # (K, 2, variables)
    bounds: Floats  # (K,) the bound of the cell that each was cut from
    depths: Ints  # (K,) how many cells were bounded on the way to each
    settled: float = -math.inf  # the largest bound of a cell that is no longer open
    reached: float = -math.inf  # the largest error that is known to be reached
    point: Floats | None = None  # (variables,) where that is
    stuck: Floats | None = None  # (variables,) a point around which there is no finite bound
    spent: int = 0  # cells that were bounded

    @staticmethod
    def of(roots: Floats) -> Frontier:
        """Return the starting state, in which the boxes `roots` are open and have no bound yet."""
        return Frontier(roots, np.full(len(roots), np.inf), np.zeros(len(roots), np.int64))

    @property
    def bound(self) -> float:
        """An upper bound on the error, which is valid at any stage of the branch and bound."""
        return float(self.bounds.max(initial=self.settled))

    def subset(self, rows: Ints | Bools) -> Frontier:
        """Return a copy of this state that holds only the open sub-boxes in `rows`."""
        return self._replace(
            cells=self.cells[rows], bounds=self.bounds[rows], depths=self.depths[rows]
        )

    def settle(self, enough: float) -> Frontier:
        """Return this state without the sub-boxes whose upper bound is at most `enough`.

        A sub-box is also pruned if its bound is no higher than that of one pruned earlier.
        """
        low = self.bounds <= max(enough, self.settled)
        if not low.any():
            return self
        return self.subset(~low)._replace(settled=float(self.bounds[low].max(initial=self.settled)))

    def next_cells(self, count: int, target: float, depth_first: bool) -> tuple[Ints, Bools]:
        """Choose up to `count` sub-boxes with bounds above `target`, to be bounded next.

        Return their indices, and a mask of all the others. The highest bounds come first. With
        `depth_first`, the smallest sub-boxes come first instead, which keeps few of them open.
        """
        rows = np.flatnonzero(self.bounds > target)
        keys = -self.depths[rows], -self.bounds[rows]
        rows = rows[np.lexsort(keys[::-1] if depth_first else keys)[:count]]
        others = np.ones(len(self.bounds), bool)
        others[rows] = False
        return rows, others

    @staticmethod
    def join(parts: Sequence[Frontier]) -> Frontier:
        """Merge the branch-and-bound states that several tasks have returned into one."""
        best = max(parts, key=lambda part: part.reached)
        return Frontier(
            np.concatenate([part.cells for part in parts]),
            np.concatenate([part.bounds for part in parts]),
            np.concatenate([part.depths for part in parts]),
            max(part.settled for part in parts),
            best.reached,
            best.point,
            next((part.stuck for part in parts if part.stuck is not None), None),
            sum(part.spent for part in parts),
        )


class BoundingTask(NamedTuple):
    """A worker's task in a proof: some sub-boxes to bound and bisect, and when to stop."""

    enclosure: Enclosure
    frontier: Frontier
    budget: int  # the most cells to bound
    enough: float  # a cell with no higher a bound is settled
    target: float  # a cell with no higher a bound is left for a later round
    gap: float  # a cell is settled too if it is this close to an error that the task finds
    depth_first: bool  # work on the smallest cells first


def run_bounding_task(context: Any, task: BoundingTask) -> Frontier:
    """Bound and bisect the task's sub-boxes, until their bounds are low or the budget is spent."""
    frontier = task.frontier._replace(spent=0)
    while True:
        enough = task.enough
        if frontier.reached > task.frontier.reached:
            enough = max(enough, frontier.reached + task.gap)
        frontier = frontier.settle(enough)
        rows, others = frontier.next_cells(
            min(_BATCH, task.budget - frontier.spent), task.target, task.depth_first
        )
        if not len(rows):
            return frontier
        halves = _bound_and_halve(
            task.enclosure, frontier.subset(rows), max(enough, frontier.settled)
        )
        frontier = Frontier.join([frontier.subset(others), halves])


def _bound_and_halve(enclosure: Enclosure, taken: Frontier, enough: float) -> Frontier:
    """Bound the error on each sub-box in `taken`, and bisect those with a bound above `enough`.

    Return the branch-and-bound state that replaces `taken`.
    """
    cells, bounds, reached, points, fates = enclosure.bound(taken.cells, enough)
    bounds = np.minimum(bounds, taken.bounds)
    settled = ((bounds <= enough) | (fates == INDIVISIBLE)) & (fates != DOMINATED)
    halved = np.flatnonzero(~settled & (fates >= 0))
    shrunk = np.flatnonzero(~settled & (fates == SHRUNK))
    rows = np.concatenate([halved, halved, shrunk])
    along = fates[halved]
    first = np.arange(len(halved))
    halves = cells[rows]
    middles = cells[halved, :, along].mean(axis=1)
    halves[first, 1, along] = halves[len(halved) + first, 0, along] = middles
    best = reached.argmax()
    stuck = points[settled & (bounds == np.inf)]
    return Frontier(
        cells=halves,
        bounds=bounds[rows],
        depths=taken.depths[rows] + 1,
        settled=float(bounds[settled].max(initial=-np.inf)),
        reached=float(reached[best]),
        point=points[best],
        stuck=stuck[0] if len(stuck) else None,
        spent=len(cells),
    )
