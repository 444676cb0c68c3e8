"""One problem centered many times over, each variant on a worker of its own."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomlkit

from tolerance.api.arguments import (
    ExecutionOptions,
    ProblemLike,
    as_problem,
    choose_and_check_minimax_method,
)
from tolerance.api.variants import center_remaining_variants
from tolerance.centering.settings import RunSettings
from tolerance.errors import InputError, did_you_mean_hint
from tolerance.files.problem import reload_problem_from_text
from tolerance.files.saving import edited_problem_text, refuse_editing_included_tables
from tolerance.problem.problem import ToleranceProblem
from tolerance.runs.folder import Folder
from tolerance.runs.study import StudyPlan, StudyVariant
from tolerance.runs.writer import lock_empty_folder, os_errors_as_input_errors

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_VARIANTS = 1000
_START_SPREAD = 1.25  # further starts are within this factor of the values given


def study(
    problem: ProblemLike,
    *,
    scales: Sequence[float] = (1.0,),
    starts: int = 1,
    levels: Mapping[str, Sequence[float | str]] | None = None,
    backend: str = "auto",
    workers: int | None = None,
    address: str | None = None,
    method: str = "auto",
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    max_evaluations: int | None = None,
) -> DataFrame:
    """Center every combination of tolerance scales, starts and levels, each as a run of its own.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        scales: Factors on every tolerance.
        starts: The number of starts: the values given, and seeded ones around them.
        levels: The levels to try, by the name of a specification that has one limit.
        out: A folder or URI to hold the runs. `resume` finishes a study that was cut short.
        backend, workers, address, method, seed, max_evaluations: As for `center`.

    Returns:
        `load_runs` of the runs, with columns for the scale, the start, each level, `passed` and
        `message`. A variant that failed has the status "failed", and its reason as the message.

    Example:
        >>> table = tolerance.study("configs/transformer3.toml", scales=[0, 1], backend="serial")
        >>> list(table.worst_error.round(3))
        [0.197, 0.336]
    """
    problem = as_problem(problem, address)
    execution = ExecutionOptions(backend, workers, address)
    levels = levels or {}
    counts = [len(scales), starts, *map(len, levels.values())]
    if min(counts) < 1 or np.prod(counts, dtype=float) > _MOST_VARIANTS:
        raise InputError(f"a study has from 1 to {_MOST_VARIANTS} combinations")
    options: dict[str, Any] = {
        "method": choose_and_check_minimax_method(problem, method),
        "seed": seed,
        "max_evaluations": max_evaluations,
    }
    RunSettings("center", **options)  # refuses a bad seed or limit before anything is stored
    variants = [
        StudyVariant(
            *_study_run_problem_text_and_labels(
                problem, scale, start, dict(zip(levels, chosen, strict=True)), seed
            ),
            options,
        )
        for scale, start in itertools.product(scales, range(starts))
        for chosen in itertools.product(*levels.values())
    ]
    folder = Folder.from_path_or_uri(
        out or Path("runs", f"study-{datetime.now():%Y%m%d-%H%M%S-%f}")
    )
    plan = StudyPlan(problem, variants)
    with lock_empty_folder(folder):
        with os_errors_as_input_errors(folder):
            plan.write(folder)
        return center_remaining_variants(folder, plan, execution)


def _study_run_problem_text_and_labels(
    problem: ToleranceProblem,
    tolerance_scale: float,
    start_index: int,
    limit_levels: dict[str, Any],
    seed: int,
) -> tuple[str, dict[str, Any]]:
    """Return the problem file's text for one run of a study, and a dict that labels that run.

    The run has its tolerances multiplied by `tolerance_scale`, starts from point number
    `start_index`, and has the limits in `limit_levels`.
    """
    if not 0 <= tolerance_scale < np.inf:
        raise InputError(f"a scale of the tolerances must be 0 or more, not {tolerance_scale}")
    factors = _START_SPREAD ** np.random.default_rng([seed, start_index]).uniform(
        -1, 1, len(problem.names)
    )
    values = {
        p.name: max(p.value * factor, p.lowest)
        for p, factor in zip(problem.parameters, factors.tolist(), strict=True)
        if start_index and not p.fixed
    }
    parts = [replace(p, value=values.get(p.name, p.value)) for p in problem.parameters]
    if tolerance_scale != 1:
        parts = [
            replace(
                p,
                tolerance=float(f"{tolerance_scale * p.tolerance:.14g}"),
                bias=tolerance_scale * p.bias,
            )
            if not p.condition
            else p
            for p in parts
        ]
    document: Any = tomlkit.parse(
        edited_problem_text(replace(problem, parameters=tuple(parts)), problem)
    )
    names = [spec.name for spec in problem.specs]
    for name, level in limit_levels.items():
        if name not in names:
            raise InputError(f"unknown specification {name!r}; {did_you_mean_hint(name, names)}")
        refuse_editing_included_tables(problem, "specs")
        table = document["specs"][names.index(name)]
        sides = [side for side in ("upper", "lower", "target") if side in table]
        if len(sides) != 1:
            raise InputError(f"{name!r} has two limits; write them as two specs to vary one")
        table[sides[0]] = level
    text = tomlkit.dumps(document)
    specs = {
        spec.name: spec
        for spec in reload_problem_from_text(problem, text, calibrate_simulator=False).specs
    }
    labels = {
        f"level_{n}": specs[n].lower if specs[n].upper is None else specs[n].upper
        for n in limit_levels
    }
    return text, {"scale": float(tolerance_scale), "start": start_index, **labels}
