"""The methods by name, and what is done once for all of them."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from design.arrays import Floats
from design.solvers.feasibility import feasible_point
from design.solvers.interface import Objective, Region, Reporter, Solution
from design.solvers.options import Options
from design.solvers.trials import OutOfEvaluations, Trials

_MODULES = {"hald-madsen": "hald_madsen"}
METHODS = ("auto", *_MODULES)
_AUTO = {True: "hald-madsen", False: "hald-madsen"}  # with exact derivatives, and without

MESSAGES = {
    "converged": "The conditions for a local optimum hold.",
    "max-evaluations": "The limit on evaluations was reached. Raise it, or start from this result.",
    "stalled": "No step improves this point, yet it is not shown to be optimal. The functions may "
    "be noisy or not smooth here, or their derivatives wrong.",
}


def resolve(method: str, derivatives: bool = True) -> str:
    """The method that a name stands for."""
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return _AUTO[derivatives] if method == "auto" else method


def solve(
    objective: Objective,
    x0: Floats,
    region: Region,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
    report: Reporter | None = None,
) -> Solution:
    """Minimise the largest of the objective's functions over `region`, from near `x0`."""
    minimise = import_module(f"design.solvers.{_MODULES[resolve(method)]}").minimise
    settings = Options.of(options, len(x0))
    trials = Trials(objective, feasible_point(x0, region), region, settings, report)
    try:
        status = "converged" if not trials.size or minimise(trials) else "stalled"
    except OutOfEvaluations:
        status = "max-evaluations"
    return Solution(trials.best.x, trials.best.evaluation, status, MESSAGES[status], trials.count)
