"""The specifications that are generated from the parts: stress ratings and op-amp headroom."""

from __future__ import annotations

from typing import NamedTuple

STRESS_UNITS = {"power": "W", "voltage": "V", "current": "A", "temperature": "°C"}


class HeadroomLimit(NamedTuple):
    """A specification that keeps one pin of an op-amp away from one of its supplies."""

    spec: str
    part: str
    pin: str  # "input" or "output"
    supply: str  # "V+" or "V-"
    bench: str = ""


class StressLimit(NamedTuple):
    """A specification that holds one quantity of a part within its derated rating."""

    spec: str
    part: str
    quantity: str  # a key of `STRESS_UNITS`
    rating: float
    allowed: float
    origin: str  # where the rating is written
    bench: str = ""


PartLimit = HeadroomLimit | StressLimit


class StressAndHeadroomLimits(NamedTuple):
    """The stress and headroom limits that are generated from a problem's parts."""

    limits: tuple[PartLimit, ...] = ()  # one for each of the problem's last specifications
    unrated: tuple[str, ...] | None = None  # the parts without a rating, if stress is judged
