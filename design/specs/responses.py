"""The small-signal ratios by name."""

from __future__ import annotations

from typing import Any

from design.model import Model
from design.responses import RATIOS, Response, ResponseType, Waves

__all__ = ["RESPONSES", "ResponseType", "Waves", "unit_of"]

RESPONSES: dict[str, Any] = {response.name: response.type for response in RATIOS}


def unit_of(model: Model, response: Response) -> str:
    """Return the unit of a standard response, or of one that the model defines."""
    return model.own_units.get(response.name, response.type.unit)
