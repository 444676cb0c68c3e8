"""The options that the user gives to `tolerance init`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class InitOptions:
    """The options that the user gave to `tolerance init`.

    Paths are relative to the working folder.
    """

    by_class: Mapping[str, str]
    output: str | None = None
    source: str | None = None
    ports: Sequence[str] = ()
    libraries: Sequence[str] = ()
    bom: str | None = None
