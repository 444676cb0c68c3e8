"""The names of the [benches] tables, and the specifications' references to them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from design.combined import MAIN
from tolerance.files.source import ProblemReadingContext

# A bench's name is also that of a folder, and the first part of some parameters' names.
_NAME = re.compile(r"\w[\w -]{0,39}(?<! )")


def validate_bench_tables(
    problem_file: ProblemReadingContext, benches: Mapping[str, Any], circuit_kind: str
) -> None:
    """Raise an error if [benches] is given without a netlist, or a bench's name is invalid.

    `circuit_kind` is the kind of circuit that [circuit] states. Only the kind "spice" has a
    netlist.
    """
    if benches and circuit_kind != "spice":
        raise problem_file.error(
            "benches",
            f'are for a netlist, not for kind = "{circuit_kind}"; write a problem file for each',
        )
    seen = set()
    for name in benches:
        if not _NAME.fullmatch(name):
            raise problem_file.error(
                f"benches.{name}", "must be named by 1 to 40 letters, digits, spaces, _ and -"
            )
        if name.lower() in seen:
            raise problem_file.error(
                f"benches.{name}", "differs from another only in case; rename it"
            )
        seen.add(name.lower())


def any_bench_checks_stability(benches: Mapping[str, Any]) -> bool:
    """Say whether some test bench has `stability = "check"`, which overrides [circuit]."""
    return any(table.get("stability") == "check" for table in benches.values())


def read_bench_name(
    problem_file: ProblemReadingContext, toml_key: str, bench_name: str | None
) -> str:
    """Return the validated name of the test bench that a specification's `bench` key gives.

    Without that key, return the name of the main circuit.
    """
    if bench_name is None:
        return MAIN
    if not problem_file.benches:
        raise problem_file.error(
            toml_key,
            f"there is no bench {bench_name!r}; add a [benches.{bench_name}] with a file or a set",
        )
    return problem_file.validate_choice(toml_key, bench_name, problem_file.benches, "bench")
