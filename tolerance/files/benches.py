"""The names of the [benches] tables, and the specifications' references to them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from design.combined import MAIN
from tolerance.files.source import ProblemSource

# A bench's name is also that of a folder, and the first part of some parameters' names.
_NAME = re.compile(r"\w[\w -]{0,39}(?<! )")


def check_benches(source: ProblemSource, benches: Mapping[str, Any], kind: str) -> None:
    """Raise an error if [benches] is given without a netlist, or a bench's name is invalid.

    `kind` is the value of `kind` in [circuit]. Only the kind "spice" has a netlist.
    """
    if benches and kind != "spice":
        raise source.error(
            "benches", f'are for a netlist, not for kind = "{kind}"; write a problem file for each'
        )
    seen = set()
    for name in benches:
        if not _NAME.fullmatch(name):
            raise source.error(
                f"benches.{name}", "must be named by 1 to 40 letters, digits, spaces, _ and -"
            )
        if name.lower() in seen:
            raise source.error(f"benches.{name}", "differs from another only in case; rename it")
        seen.add(name.lower())


def any_bench_is_checked(benches: Mapping[str, Any]) -> bool:
    """Say whether some test bench has `stability = "check"`, which overrides [circuit]."""
    return any(table.get("stability") == "check" for table in benches.values())


def read_bench_name(source: ProblemSource, key: str, given: str | None) -> str:
    """Return the validated name of the test bench that a specification's `bench` key gives.

    Without that key, return the name of the main circuit.
    """
    if given is None:
        return MAIN
    if not source.benches:
        raise source.error(
            key, f"there is no bench {given!r}; add a [benches.{given}] with a file or a set"
        )
    return source.choice(key, given, source.benches, "bench")
