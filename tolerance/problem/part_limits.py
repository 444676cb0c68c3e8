"""What the specifications stand for that come from the parts, and not from a [[specs]] table."""

from __future__ import annotations

from typing import NamedTuple


class HeadroomLimit(NamedTuple):
    """A specification that keeps one pin of an op-amp away from one of its supplies."""

    spec: str
    part: str
    pin: str  # "input" or "output"
    supply: str  # "V+" or "V-"


PartLimit = HeadroomLimit
