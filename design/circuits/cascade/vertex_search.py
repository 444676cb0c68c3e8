"""The choice of an exact vertex search for a cascade."""

from __future__ import annotations

from typing import TYPE_CHECKING

from design.arrays import Bools
from design.circuits.cascade.hull import Hull
from design.circuits.cascade.lossy_pruning import (
    LEAST_LOSS,
    MOST_LOSS,
    MOST_REFLECTION,
    LossyPruning,
)
from design.circuits.cascade.split import Split
from design.model import VertexOracle
from design.specs.responses import ResponseType

if TYPE_CHECKING:
    from design.circuits.cascade.model import Cascade


_SURE_SECONDS = 2e-3  # a frequency: up to here the method that cannot fail is used


def cascade_oracle(
    cascade: Cascade, response: ResponseType, sign: int, varied: Bools, sure: bool
) -> VertexOracle | None:
    """Return the cheapest oracle that is valid for maximising `sign * response`."""
    if not response.direction:
        return None
    reflected, larger = response.wave == "reflected", sign * response.direction
    oracles: list[VertexOracle] = [Split(cascade, reflected, larger, varied)]
    seeks_mismatch = reflected == (larger > 0)
    if seeks_mismatch and cascade.passive_ends and all(chain.lossless for chain in cascade.chains):
        oracles.append(Hull(cascade, varied))
    elif not sure and oracles[0].cost > _SURE_SECONDS and (larger > 0 or not reflected):
        goal = MOST_REFLECTION if reflected else MOST_LOSS if larger < 0 else LEAST_LOSS
        oracles.append(LossyPruning(cascade, varied, goal))
    return min(oracles, key=lambda oracle: oracle.cost)
