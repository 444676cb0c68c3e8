"""The cells that a proof has not settled yet, and the task that bounds and halves them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.enclosures.cells import DOMINATED, INDIVISIBLE, SHRUNK
from design.circuits.enclosures.enclosure import SubboxViolationBounder

_BATCH = 64  # cells in one call of the kernel, which hides the cost of the call


class BranchAndBoundState(NamedTuple):
    """The state of one branch and bound: the sub-boxes still open, and their error bounds.

    The worst case either lies in an open sub-box, listed in `cells`, or its error is at most
    `settled`, the largest bound of a closed one.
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
    def from_root_boxes(roots: Floats) -> BranchAndBoundState:
        """Return the starting state, in which the boxes `roots` are open and have no bound yet."""
        return BranchAndBoundState(
            roots, np.full(len(roots), np.inf), np.zeros(len(roots), np.int64)
        )

    @property
    def error_upper_bound(self) -> float:
        """An upper bound on the error, which is valid at any stage of the branch and bound."""
        return float(self.bounds.max(initial=self.settled))

    def with_selected_subboxes(self, selection: Ints | Bools) -> BranchAndBoundState:
        """Return a copy of this state that holds only the open sub-boxes in `selection`."""
        return self._replace(
            cells=self.cells[selection],
            bounds=self.bounds[selection],
            depths=self.depths[selection],
        )

    def prune_subboxes_below(self, sufficient_bound: float) -> BranchAndBoundState:
        """Return this state without the sub-boxes whose upper bound is at most `sufficient_bound`.

        A sub-box is also pruned if its bound is no higher than that of one pruned earlier.
        """
        low = self.bounds <= max(sufficient_bound, self.settled)
        if not low.any():
            return self
        return self.with_selected_subboxes(~low)._replace(
            settled=float(self.bounds[low].max(initial=self.settled))
        )

    def choose_subboxes_to_bound(
        self, count: int, target_bound: float, depth_first: bool
    ) -> tuple[Ints, Bools]:
        """Choose up to `count` sub-boxes with bounds above `target_bound`, to be bounded next.

        Return their indices, and a mask of all the others. The highest bounds come first. With
        `depth_first`, the smallest sub-boxes come first instead, which keeps few of them open.
        """
        rows = np.flatnonzero(self.bounds > target_bound)
        keys = -self.depths[rows], -self.bounds[rows]
        rows = rows[np.lexsort(keys[::-1] if depth_first else keys)[:count]]
        others = np.ones(len(self.bounds), bool)
        others[rows] = False
        return rows, others

    @staticmethod
    def join(parts: Sequence[BranchAndBoundState]) -> BranchAndBoundState:
        """Merge the branch-and-bound states that several tasks have returned into one."""
        best = max(parts, key=lambda part: part.reached)
        return BranchAndBoundState(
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

    enclosure: SubboxViolationBounder
    frontier: BranchAndBoundState
    budget: int  # the most cells to bound
    enough: float  # a cell with no higher a bound is settled
    target: float  # a cell with no higher a bound is left for a later round
    gap: float  # a cell is settled too if it is this close to an error that the task finds
    depth_first: bool  # work on the smallest cells first


def run_bounding_task(shared_task_data: Any, task: BoundingTask) -> BranchAndBoundState:
    """Bound and bisect the task's sub-boxes, until their bounds are low or the budget is spent."""
    frontier = task.frontier._replace(spent=0)
    while True:
        enough = task.enough
        if frontier.reached > task.frontier.reached:
            enough = max(enough, frontier.reached + task.gap)
        frontier = frontier.prune_subboxes_below(enough)
        rows, others = frontier.choose_subboxes_to_bound(
            min(_BATCH, task.budget - frontier.spent), task.target, task.depth_first
        )
        if not len(rows):
            return frontier
        halves = _bound_and_bisect_subboxes(
            task.enclosure, frontier.with_selected_subboxes(rows), max(enough, frontier.settled)
        )
        frontier = BranchAndBoundState.join([frontier.with_selected_subboxes(others), halves])


def _bound_and_bisect_subboxes(
    error_bounder: SubboxViolationBounder,
    selected_subboxes: BranchAndBoundState,
    sufficient_bound: float,
) -> BranchAndBoundState:
    """Bound the error on the sub-boxes, and bisect those with a bound above `sufficient_bound`.

    Return the branch-and-bound state that replaces `selected_subboxes`.
    """
    cells, bounds, reached, points, fates = error_bounder.bound_violations(
        selected_subboxes.cells, sufficient_bound
    )
    bounds = np.minimum(bounds, selected_subboxes.bounds)
    settled = ((bounds <= sufficient_bound) | (fates == INDIVISIBLE)) & (fates != DOMINATED)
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
    return BranchAndBoundState(
        cells=halves,
        bounds=bounds[rows],
        depths=selected_subboxes.depths[rows] + 1,
        settled=float(bounds[settled].max(initial=-np.inf)),
        reached=float(reached[best]),
        point=points[best],
        stuck=stuck[0] if len(stuck) else None,
        spent=len(cells),
    )
