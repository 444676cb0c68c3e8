"""The [[correlations]] tables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from tolerance.files.schema import CorrelationTable
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import Correlation

_ROUNDING = 1e-9  # a perfect correlation has an eigenvalue of zero, give or take this


def read_correlations(
    problem_file: ProblemReadingContext, toml_tables: list[Any], parameters: Sequence[Parameter]
) -> tuple[Correlation, ...]:
    """Return one correlation for each pair of parameters that the tables name together."""
    index = {parameter.name: i for i, parameter in enumerate(parameters)}
    pairs: dict[tuple[int, int], float] = {}
    for number, entry in enumerate(toml_tables, 1):
        key = f"correlations[{number}]"
        table = problem_file.validate_table(key, CorrelationTable, entry)
        names = [
            problem_file.validate_choice(f"{key}.parameters", n, index, "parameter")
            for n in table.parameters
        ]
        if len(set(names)) < max(2, len(names)):
            raise problem_file.error(f"{key}.parameters", "needs two or more different parameters")
        coefficient = problem_file.parse_si_value(f"{key}.coefficient", table.coefficient, "")
        if not -1 <= coefficient <= 1:
            raise problem_file.error(f"{key}.coefficient", "must be between -1 and 1")
        for pair in combinations(sorted(index[name] for name in names), 2):
            if pairs.setdefault(pair, coefficient) != coefficient:
                one, other = (parameters[i].name for i in pair)
                raise problem_file.error(key, f"{one} and {other} have another coefficient already")
    matrix = np.eye(len(parameters))
    for (i, j), coefficient in pairs.items():
        matrix[j, i] = coefficient
    if pairs and np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
        raise problem_file.error("correlations", "cannot all hold at once; bring some closer to 0")
    return tuple(Correlation(*pair, coefficient) for pair, coefficient in pairs.items())
