"""Which exact method suits a cascade."""

from __future__ import annotations

from typing import TYPE_CHECKING

from design.arrays import Bools
from design.circuits.responses import ResponseType
from design.model import VertexOracle
from design.vertices.split import Split

if TYPE_CHECKING:
    from design.circuits.cascade import Cascade


def cascade_oracle(
    cascade: Cascade, response: ResponseType, sign: int, varied: Bools
) -> VertexOracle | None:
    """The cheapest oracle that is valid for maximising `sign * response`."""
    return Split(cascade, response.wave == "reflected", sign * response.direction, varied)
