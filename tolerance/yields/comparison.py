"""The warning that centering has lowered the yield.

Centering makes the worst board better. While that board still fails, this may move many more boards
over a limit. For a cheap model, both designs are judged on the same sampled boards. For a costly or
a tuned one, the yields are estimated from the slopes of the known worst cases, with no evaluation.
"""

from __future__ import annotations

import numpy as np

from cluster import Backend
from design.arrays import Bools
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.boards import condition_offsets_of
from tolerance.yields.evaluation import USUAL_POINTS, YieldEvaluator
from tolerance.yields.intervals import passes_significantly_more_often
from tolerance.yields.sampling import SampleBatchRecipe, generate_boards, split_sample_into_batches
from tolerance.yields.tally import PassFailTally

# Both designs are judged on the same boards, so this many show a fall of two or three percent.
_BOARDS = 1000
_STREAM = 3  # of random numbers, apart from those that `yield` uses
# Slopes give a failure rate that may be off by a factor of two where a response is strongly curved.
# So only an estimated fall of this much yield is reported as one, and only an estimate that cuts
# the failures to this share rules a fall out.
_CLEAR_FALL = 0.05
_CLEAR_CUT = 0.5

_ADVICE = "To make the most boards pass, run `tolerance yield --optimize` from the start."


def lower_yield_warning(
    problem: ToleranceProblem, start_step: Step, final_step: Step, seed: int, backend: Backend
) -> str | None:
    """Return a warning if the final design fails, and has a lower yield than the starting one."""
    if final_step.passes or np.array_equal(start_step.nominal, final_step.nominal):
        return None
    estimate = float(_linearly_predicted_pass_mask(problem, start_step, seed).mean())
    if estimate == 0:
        return None
    effort = search_method_and_budgets_for(problem, problem.all_limits)
    if effort.spare_evaluations and effort.any_outcome_known:
        fall = _describe_sampled_yield_drop(
            YieldEvaluator(problem, backend, USUAL_POINTS), start_step, final_step, seed
        )
    else:
        fall = _describe_estimated_yield_drop(
            estimate, float(_linearly_predicted_pass_mask(problem, final_step, seed).mean())
        )
    return f"The worst case still fails, and {fall}. {_ADVICE}" if fall else None


def _describe_sampled_yield_drop(
    evaluator: YieldEvaluator, start_step: Step, final_step: Step, seed: int
) -> str | None:
    """Return text that states the drop in Monte Carlo yield, or None if it is not significant."""
    before = _mask_of_passing_boards(evaluator, start_step, seed)
    after = _mask_of_passing_boards(evaluator, final_step, seed)
    if not passes_significantly_more_often(before, after):
        return None
    change = f"from {before.mean():.1%} to {after.mean():.1%}"
    return f"the yield of {_BOARDS} sampled boards fell {change}"


def _describe_estimated_yield_drop(before: float, after: float) -> str | None:
    """Return text on a likely or possible drop between two estimated yields, or else None."""
    if after < before - _CLEAR_FALL:
        return f"the yield fell, by a rough estimate from {before:.0%} to {after:.0%}"
    if 1 - after > _CLEAR_CUT * (1 - before):
        return "the yield may be lower than at the start"
    return None


def _mask_of_passing_boards(evaluator: YieldEvaluator, design: Step, seed: int) -> Bools:
    """Evaluate a seeded Monte Carlo sample of `design`, and return a mask of the passes."""
    evaluator.suspects = design.all_cases
    evaluator.searched_at = design.nominal
    pieces = split_sample_into_batches("random", (seed, _STREAM), _BOARDS, evaluator.draw_size)
    tally = PassFailTally.sum_into_first(
        evaluator.iter_batch_summaries(design.nominal, pieces, PassFailTally.from_batch)
    )
    return np.concatenate(tally.verdicts)


def _linearly_predicted_pass_mask(problem: ToleranceProblem, design: Step, seed: int) -> Bools:
    """Return a mask of the random boards that pass, predicted linearly from the worst cases.

    Each failing case is linearised in the part values, and every board is tested under that case's
    conditions. A case with no value or no gradient says nothing of other boards, and is left out.
    """
    cases = design.all_cases
    is_goal = np.isin(cases.limit, np.flatnonzero(problem.goals))
    is_known = np.isfinite(cases.error) & np.isfinite(cases.gradient).all(axis=1)
    cases = cases[(cases.error > 0) & is_known & ~is_goal]
    box = ToleranceBox(problem.tolerances, design.nominal)
    slopes = box.gradient_by_offset(
        box.nominal_to_value_gradient(cases.offsets, cases.gradient, cases.settings)
    )
    at_centre = cases.error - (slopes * cases.offsets).sum(axis=1)
    passes = np.ones(_BOARDS, dtype=bool)
    if (at_centre > np.abs(slopes).sum(axis=1)).any():  # even the best outcome fails
        return ~passes

    boards = generate_boards(
        problem, design.nominal, SampleBatchRecipe("random", (seed, _STREAM), 0, 0, _BOARDS)
    )
    conditions = condition_offsets_of(problem, cases.offsets)
    for shared in {tuple(row) for row in conditions.tolist()}:
        rows = (conditions == shared).all(axis=1)
        offsets = boards.offsets_under_conditions(np.arange(_BOARDS), np.tile(shared, (_BOARDS, 1)))
        passes &= (at_centre[rows] + offsets @ slopes[rows].T <= 0).all(axis=1)
    return passes
