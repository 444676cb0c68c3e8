"""The [[stages]] tables."""

from __future__ import annotations

from fnmatch import fnmatchcase
from typing import Any

from tolerance.errors import suggestion
from tolerance.files.schema import StageTable
from tolerance.files.source import ProblemSource
from tolerance.problem.problem import Stage


def read_stages(source: ProblemSource, given: list[Any], names: list[str]) -> tuple[Stage, ...]:
    """Read the optimization stages in order, each with the parameters that it may vary.

    A stage also varies the parameters that earlier stages released.
    """
    stages = []
    released: set[str] = set()
    for number, entry in enumerate(given, 1):
        key = f"stages[{number}]"
        table = source.table(key, StageTable, entry)
        for pattern in table.release:
            matched = {name for name in names if name == pattern or fnmatchcase(name, pattern)}
            if not matched:
                hint = suggestion(pattern, names)
                raise source.error(f"{key}.release", f"{pattern!r} matches no parameter; {hint}")
            released |= matched
        stages.append(Stage(frozenset(released), table.evaluations))
    return tuple(stages)
