"""The small-signal ratios by name."""

from __future__ import annotations

from typing import Any

from design.responses import RATIOS, ResponseType, Waves

__all__ = ["RESPONSES", "ResponseType", "Waves"]

RESPONSES: dict[str, Any] = {response.name: response.type for response in RATIOS}
