"""`tolerance compare` as a function."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from design.solvers.methods import TRAITS
from tolerance.api.arguments import ProblemLike, as_problem, choose_and_check_minimax_method
from tolerance.api.centering import center, optimize
from tolerance.results.result import Result
from tolerance.runs.folder import Folder


def compare(
    problem: ProblemLike,
    methods: Sequence[str] = (),
    *,
    nominal: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> list[Result]:
    """Solve one problem with several minimax methods, each as a run of its own.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        methods: The methods' names; by default all that can take the problem's constraints.
        nominal: Whether to ignore the tolerances, as `optimize` does.
        out: A folder to hold one run for each method.
        **options: Any further arguments of `optimize`.

    Returns:
        One result for each method, in order.

    Example:
        >>> results = tolerance.compare("configs/transformer3.toml", ["sqp", "hald-madsen"])
        >>> [round(result.worst_error, 4) for result in results]
        [0.336, 0.336]
    """
    problem = as_problem(problem, options.get("address"))
    usable = [
        name for name, traits in TRAITS.items() if traits.constraints or not problem.constraints
    ]
    names = dict.fromkeys(
        choose_and_check_minimax_method(problem, name) for name in methods or usable
    )
    toleranced = not nominal and any(parameter.varies for parameter in problem.parameters)
    job = center if toleranced else optimize
    return [
        job(
            problem,
            method=name,
            out=out and (Folder.from_path_or_uri(out) / name).location,
            **options,
        )
        for name in names
    ]
