"""The trimmer adjustments that a worst-case search found necessary, for the result."""

from __future__ import annotations

from design.arrays import Floats
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.tuning import TrimmerUse, TuningRanges
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.methods import Searches


def trimmer_amounts(problem: ToleranceProblem, settings: Floats) -> dict[str, float]:
    """Convert trimmer settings from -1..1 to the adjustment of each tuned part, by name.

    An adjustment is relative if the part's tuning range is relative, and else absolute.
    """
    trimmers = problem.tolerances.trimmers
    assert trimmers is not None
    return {problem.names[i]: float(trimmers.amounts(settings)[i]) + 0.0 for i in trimmers.tuned}


def untuned_cases(problem: ToleranceProblem, step: Step, searches: Searches) -> Cases:
    """Search for the worst cases of a step's design, before its boards are tuned."""
    none = Cases.empty(len(step.nominal))
    return searches.cases(problem.without_tuning(), step.nominal, none, none.key, "thorough").cases


def tuning_ranges(problem: ToleranceProblem, step: Step, searches: Searches) -> TuningRanges | None:
    """Return how much of each trimmer's range is needed, or None if nothing is tuned."""
    settings = step.cases.settings
    if settings is None:
        return None
    low = trimmer_amounts(problem, settings.min(axis=0))
    high = trimmer_amounts(problem, settings.max(axis=0))
    trimmers = {
        p.name: TrimmerUse(list(p.tuning), p.relative_tuning, [low[p.name], high[p.name]])
        for p in problem.parameters
        if p.name in low
    }
    return TuningRanges(untuned_cases(problem, step, searches).worst, trimmers)
