"""The choice of an exact vertex search for a cascade."""

from __future__ import annotations

from typing import TYPE_CHECKING

from design.arrays import Bools
from design.circuits.cascade.hull import ConvexHullVertexSearch
from design.circuits.cascade.lossy_pruning import (
    LEAST_LOSS,
    MOST_LOSS,
    MOST_REFLECTION,
    PruningVertexSearch,
)
from design.circuits.cascade.split import MeetInTheMiddleVertexSearch
from design.model import WorstCornerSearch
from design.responses import ResponseType

if TYPE_CHECKING:
    from design.circuits.cascade.model import Cascade


# Pruning can give up, and its time is then lost. So it is not tried where the split search, which
# always ends, takes no more than this for one frequency. Both are exact when they end.
_SURE_SECONDS = 2e-3


def choose_cascade_vertex_search(
    cascade: Cascade,
    response: ResponseType,
    sign: int,
    toleranced_mask: Bools,
    must_not_give_up: bool,
) -> WorstCornerSearch | None:
    """Return the cheapest exact search for the corner with the largest `sign * response`.

    The result is None for a response that is not a function of one wave's magnitude. If
    `must_not_give_up` is true, searches that can give up without an answer are left out.
    """
    if not response.direction:
        return None
    reflected = response.is_reflection
    larger = sign * response.direction
    oracles: list[WorstCornerSearch] = [
        MeetInTheMiddleVertexSearch(cascade, reflected, larger, toleranced_mask)
    ]
    seeks_mismatch = reflected == (larger > 0)
    if (
        seeks_mismatch
        and cascade.has_passive_terminations
        and all(chain.is_lossless for chain in cascade.element_chain_matrices)
    ):
        oracles.append(ConvexHullVertexSearch(cascade, toleranced_mask))
    elif not must_not_give_up and oracles[0].cost > _SURE_SECONDS and (larger > 0 or not reflected):
        loss_goal = MOST_LOSS if larger < 0 else LEAST_LOSS
        goal = MOST_REFLECTION if reflected else loss_goal
        oracles.append(PruningVertexSearch(cascade, toleranced_mask, goal))
    return min(oracles, key=lambda oracle: oracle.cost)
