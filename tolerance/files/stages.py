"""The [[stages]] tables."""

from __future__ import annotations

from fnmatch import fnmatchcase
from typing import Any

from tolerance.errors import did_you_mean_hint
from tolerance.files.schema import StageTable
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.problem import PreliminaryOptimisationStage


def read_stages(
    problem_file: ProblemReadingContext, toml_tables: list[Any], parameter_names: list[str]
) -> tuple[PreliminaryOptimisationStage, ...]:
    """Read the optimization stages in order, each with the parameters that it may vary.

    A stage also varies the parameters that earlier stages released.
    """
    stages = []
    released: set[str] = set()
    for number, entry in enumerate(toml_tables, 1):
        key = f"stages[{number}]"
        table = problem_file.validate_table(key, StageTable, entry)
        for pattern in table.release:
            matched = {
                name for name in parameter_names if name == pattern or fnmatchcase(name, pattern)
            }
            if not matched:
                hint = did_you_mean_hint(pattern, parameter_names)
                raise problem_file.error(
                    f"{key}.release", f"{pattern!r} matches no parameter; {hint}"
                )
            released |= matched
        stages.append(PreliminaryOptimisationStage(frozenset(released), table.evaluations))
    return tuple(stages)
