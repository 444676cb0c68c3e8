"""Worst-case tolerance analysis and design centering.

The names listed in `__all__` are the public interface. They are imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tolerance.assigning.command import assign
    from tolerance.centering.commands import center, check, optimize
    from tolerance.centering.comparing import compare
    from tolerance.centering.resuming import resume
    from tolerance.errors import InputError, RunError
    from tolerance.problems.loading import load_problem
    from tolerance.problems.problem import Problem
    from tolerance.reports.page import figures, report
    from tolerance.results import Result
    from tolerance.runs.reading import Run, load_run, load_runs
    from tolerance.service.studies import study
    from tolerance.sweeps.responses import sensitivities, sweep
    from tolerance.yields.command import estimate_yield

__all__ = [
    "InputError",
    "Problem",
    "Result",
    "Run",
    "RunError",
    "assign",
    "center",
    "check",
    "compare",
    "estimate_yield",
    "figures",
    "load_problem",
    "load_run",
    "load_runs",
    "optimize",
    "report",
    "resume",
    "sensitivities",
    "study",
    "sweep",
]

_HOMES = {
    "InputError": "errors",
    "Problem": "problems.problem",
    "Result": "results",
    "Run": "runs.reading",
    "RunError": "errors",
    "assign": "assigning.command",
    "estimate_yield": "yields.command",
    "figures": "reports.page",
    "report": "reports.page",
    "center": "centering.commands",
    "check": "centering.commands",
    "compare": "centering.comparing",
    "sensitivities": "sweeps.responses",
    "sweep": "sweeps.responses",
    "study": "service.studies",
    "load_problem": "problems.loading",
    "load_run": "runs.reading",
    "load_runs": "runs.reading",
    "optimize": "centering.commands",
    "resume": "centering.resuming",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tolerance' has no attribute {name!r}")
    return getattr(import_module(f"tolerance.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
