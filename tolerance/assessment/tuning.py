"""The trimmer adjustments that a worst-case search found necessary, for the result."""

from __future__ import annotations

from design.arrays import Floats
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.tuning import TrimmerRangeUsage, TuningRanges
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.methods import WorstCaseSearcher


def trimmer_adjustments_by_name(
    problem: ToleranceProblem, trimmer_settings: Floats
) -> dict[str, float]:
    """Convert trimmer settings from -1..1 to the adjustment of each tuned part, by name.

    An adjustment is relative if the part's tuning range is relative, and else absolute.
    """
    trimmers = problem.tolerances.trimmers
    assert trimmers is not None
    return {
        problem.names[i]: float(trimmers.adjustments_at_settings(trimmer_settings)[i]) + 0.0
        for i in trimmers.tuned
    }


def search_worst_cases_untuned(
    problem: ToleranceProblem, step: Step, searcher: WorstCaseSearcher
) -> WorstCaseTable:
    """Search for the worst cases of a step's design, before its boards are tuned."""
    none = WorstCaseTable.empty(len(step.nominal))
    return searcher.search_spec_limits(
        problem.without_tuning(), step.nominal, none, none.key, "thorough"
    ).cases


def build_tuning_ranges_section(
    problem: ToleranceProblem, step: Step, searcher: WorstCaseSearcher
) -> TuningRanges | None:
    """Return how much of each trimmer's range is needed, or None if nothing is tuned."""
    settings = step.cases.settings
    if settings is None:
        return None
    low = trimmer_adjustments_by_name(problem, settings.min(axis=0))
    high = trimmer_adjustments_by_name(problem, settings.max(axis=0))
    trimmers = {
        p.name: TrimmerRangeUsage(list(p.tuning), p.relative_tuning, [low[p.name], high[p.name]])
        for p in problem.parameters
        if p.name in low
    }
    return TuningRanges(search_worst_cases_untuned(problem, step, searcher).worst_error, trimmers)
