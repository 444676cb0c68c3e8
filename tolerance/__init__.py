"""Worst-case tolerance analysis and design centering.

The names listed in `__all__` are the public interface. They are imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tolerance.shadowing import require_packages_not_shadowed
from tolerance.version import __version__ as __version__

if TYPE_CHECKING:
    from tolerance.api.assignment import assign
    from tolerance.api.boards import check_board
    from tolerance.api.centering import center, check, optimize
    from tolerance.api.comparison import compare
    from tolerance.api.corners import corner_netlist
    from tolerance.api.resumption import resume
    from tolerance.api.sweeps import sensitivities, sweep
    from tolerance.api.yields import estimate_yield
    from tolerance.errors import InputError, RunError
    from tolerance.files.problem import Problem, load_problem
    from tolerance.reports.page import figures, report
    from tolerance.results.result import Result
    from tolerance.runs.differences import diff
    from tolerance.runs.reader import Run, load_run, load_runs
    from tolerance.service.studies import study

__all__ = [
    "InputError",
    "Problem",
    "Result",
    "Run",
    "RunError",
    "assign",
    "center",
    "check",
    "check_board",
    "compare",
    "corner_netlist",
    "diff",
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
    "Problem": "files.problem",
    "Result": "results.result",
    "Run": "runs.reader",
    "RunError": "errors",
    "assign": "api.assignment",
    "estimate_yield": "api.yields",
    "figures": "reports.page",
    "report": "reports.page",
    "center": "api.centering",
    "check": "api.centering",
    "check_board": "api.boards",
    "diff": "runs.differences",
    "compare": "api.comparison",
    "corner_netlist": "api.corners",
    "sensitivities": "api.sweeps",
    "sweep": "api.sweeps",
    "study": "service.studies",
    "load_problem": "files.problem",
    "load_run": "runs.reader",
    "load_runs": "runs.reader",
    "optimize": "api.centering",
    "resume": "api.resumption",
}

require_packages_not_shadowed()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tolerance' has no attribute {name!r}")
    return getattr(import_module(f"tolerance.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
