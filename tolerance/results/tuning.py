"""What a result says about tuning."""

from __future__ import annotations

from typing import Any

import numpy as np

from design.arrays import Floats
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.results.result import Result
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.methods import Searches


def added(problem: ToleranceProblem, settings: Floats) -> dict[str, float]:
    """Return what the `settings` add to each tuned part, as its range is written."""
    trimmers = problem.tolerances.trimmers
    assert trimmers is not None
    return {problem.names[i]: float(trimmers.amounts(settings)[i]) + 0.0 for i in trimmers.tuned}


def tuning_details(problem: ToleranceProblem, step: Step, searches: Searches) -> dict[str, Any]:
    """Return the result's keys: the worst error before tuning, and how each range is used."""
    if (settings := step.cases.settings) is None:
        return {}
    none = Cases.empty(len(step.nominal))
    untuned = searches.cases(problem.without_tuning(), step.nominal, none, none.key, "thorough")
    low, high = added(problem, settings.min(axis=0)), added(problem, settings.max(axis=0))
    ranges = {
        p.name: {
            "range": list(p.tuning),
            "relative": p.relative_tuning,
            "used": [low[p.name], high[p.name]],
        }
        for p in problem.parameters
        if p.name in low
    }
    return {"untuned_error": untuned.cases.worst, "tuning": ranges}


def tuning_table(result: Result) -> list[list[str]]:
    """Tabulate each trimmer's range, and how much of it the boards need."""
    table = [["tuned part", "range", "needed", ""]]
    for name, entry in result.details.get("tuning", {}).items():
        spans = [
            " to ".join(amount(result, name, end) for end in entry[key])
            for key in ("range", "used")
        ]
        exhausted = np.isclose(entry["range"], entry["used"], rtol=1e-6, atol=0).any()
        table.append([name, *spans, "more range would be used" * bool(exhausted)])
    return table


def amount(result: Result, name: str, size: float) -> str:
    """Format what is added to a tuned part."""
    relative = result.details["tuning"][name]["relative"]
    shown = f"{100 * size:.3g}%" if relative else format_quantity(size, result.units[name], 3)
    return "+" * (size > 0) + shown
