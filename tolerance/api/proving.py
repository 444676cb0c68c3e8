"""The proof that ends a run with `prove`, and what follows if it finds a worse outcome."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tolerance.api.arguments import Progress
from tolerance.api.proof_progress import run_prover
from tolerance.api.session import RunSession
from tolerance.assessment.proof import build_proof_section, build_tuned_proof_section
from tolerance.assessment.stability import step_with_infinite_errors_and_reasons
from tolerance.assessment.tuning import search_worst_cases_untuned
from tolerance.assignment.search import assign_tolerances
from tolerance.centering.driver import OptimizationRunResult, center_design
from tolerance.centering.objective import relative_excess_over_solver_error
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock_values, keep_stock_start_if_better
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.proof import ProvenBound
from tolerance.results.sections.stock import ToleranceCost
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.proof.prover import Prover

# A proof that finds a worse outcome sends the solver on, and the new design needs a new proof. One
# or two are usual, and this only bounds the time.
_MOST_PROOFS = 5
_OVERRULED = "unverified", "The proof kept finding worse outcomes than the search did."


def prove_and_reoptimise_if_worse(
    session: RunSession,
    optimization_result: OptimizationRunResult,
    problem: ToleranceProblem,
    progress: Progress | None,
) -> tuple[OptimizationRunResult, ToleranceProblem]:
    """Prove a bound on the final design's worst case. Optimise again if a worse case turns up.

    Return the updated `OptimizationRunResult`, and the problem with the tolerances that were last
    searched.
    """
    settings = session.settings
    if not search_method_and_budgets_for(problem).any_outcome_known:  # each board is tuned
        return optimization_result.with_sections(
            _prove_without_tuning(session, problem, optimization_result.final, progress)
        ), problem
    for attempts_left in reversed(range(_MOST_PROOFS)):
        before = optimization_result.final
        prover = Prover(
            problem,
            before.nominal,
            _cases_with_unbounded_errors(problem, before),
            settings.gap,
            settings.max_cells,
        )
        interrupted = before.stable and not run_prover(session, prover, before, progress)
        final = _step_with_cases_from_proof(session, problem, prover, before, interrupted)
        prover.update_worst_errors(_cases_with_unbounded_errors(problem, final), final.stable)
        overruled = _proof_requires_new_solve(settings.command, problem, optimization_result, final)
        if overruled and attempts_left and not interrupted:
            again, problem = _reoptimise_with_proof_cases(session, problem, final)
            optimization_result = _keep_start_if_better(
                session, problem, replace(again, start=optimization_result.start)
            )
            continue
        if attempts_left and not interrupted and final is not before:
            optimization_result = _keep_start_if_better(
                session, problem, replace(optimization_result, final=final)
            )
            if not np.array_equal(optimization_result.final.nominal, final.nominal):
                continue  # the start is the result now, so it needs the proof
        status, message = (
            _OVERRULED if overruled else (optimization_result.status, optimization_result.message)
        )
        optimization_result = (
            replace(optimization_result, start=final)
            if optimization_result.start is before
            else optimization_result
        )
        optimization_result = replace(
            optimization_result, final=final, status=status, message=message
        )
        cost = optimization_result.find_section(ToleranceCost)
        if overruled and cost:
            optimization_result = optimization_result.with_sections(replace(cost, cost=None))
        return optimization_result.with_sections(build_proof_section(prover, interrupted)), problem
    return optimization_result, problem


def _keep_start_if_better(
    session: RunSession, problem: ToleranceProblem, optimization_result: OptimizationRunResult
) -> OptimizationRunResult:
    """Make the starting design the result, if the proof has shown the centered one to be worse."""
    moved = not np.array_equal(optimization_result.start.nominal, optimization_result.final.nominal)
    if session.settings.command != "center" or not moved:
        return optimization_result
    return keep_stock_start_if_better(problem, session.worst_case, optimization_result)


def _prove_without_tuning(
    session: RunSession, problem: ToleranceProblem, step: Step, progress: Progress | None
) -> ProvenBound:
    """Prove a bound for a tunable circuit, with its trimmers left at their nominal values.

    A circuit that passes untuned also passes after tuning. Otherwise nothing is proven.
    """
    untuned = problem.without_tuning()
    cases = search_worst_cases_untuned(problem, step, session.searches)
    prover = Prover(untuned, step.nominal, cases, session.settings.gap, session.settings.max_cells)
    can_stay_untuned = all(p.tuning[0] <= 0 <= p.tuning[1] for p in problem.parameters)
    may_pass = (
        can_stay_untuned and step.passes and cases.worst_error <= 0 and not problem.goals.any()
    )
    interrupted = may_pass and not run_prover(session, prover, step, progress)
    if not may_pass or prover.worst_known_error > 0:
        for subject in prover.subjects:
            subject.reason = "a proof covers tuned boards only if they meet every limit untuned"
    return build_tuned_proof_section(prover, interrupted)


def _cases_with_unbounded_errors(problem: ToleranceProblem, step: Step) -> WorstCaseTable:
    """Return the cases as the result reports them, with an infinite error at any pole."""
    return step_with_infinite_errors_and_reasons(problem, step)[0].spec_cases


def _proof_requires_new_solve(
    command: str,
    problem: ToleranceProblem,
    optimization_result: OptimizationRunResult,
    proven: Step,
) -> bool:
    """Say whether the proof found a case so much worse that the design must be optimised again."""
    if command == "assign":
        return optimization_result.final.passes and not proven.passes
    if command != "center" or optimization_result.status == "max-evaluations":
        return False
    return proven.rank > optimization_result.final.rank and _proof_found_worse_case(
        problem, proven, optimization_result.final
    )


def _proof_found_worse_case(problem: ToleranceProblem, after: Step, before: Step) -> bool:
    """Say whether the worst case `after` the proof exceeds that `before` by more than noise.

    A change in passing or in stability counts too.
    """
    if after.passes != before.passes or after.stable != before.stable:
        return True
    cases = after.cases if after.goals is None or not after.passes else after.cases[after.goals]
    claimed = before.merit if before.merit < math.inf else before.worst_error
    return relative_excess_over_solver_error(problem, cases, claimed) > 0


def _reoptimise_with_proof_cases(
    session: RunSession, problem: ToleranceProblem, start_step: Step
) -> tuple[OptimizationRunResult, ToleranceProblem]:
    """Center or assign tolerances again from `start_step`, which holds the proof's worse cases."""
    worst_case = session.worst_case
    settings = session.settings
    if settings.command == "center":
        centered = center_design(problem, worst_case, start_step, settings)
        return choose_stock_values(problem, worst_case, centered), problem
    values = zip(problem.parameters, start_step.nominal.tolist(), strict=True)
    moved = replace(problem, parameters=tuple(replace(p, value=value) for p, value in values))
    return assign_tolerances(moved, worst_case, settings)


def _step_with_cases_from_proof(
    session: RunSession, problem: ToleranceProblem, prover: Prover, step: Step, interrupted: bool
) -> Step:
    """Return the step with any worse outcomes that the proof found, refined by a search."""
    worse = [
        subject.worse_case
        for index, subject in enumerate(prover.limits)
        if subject.worse_case
        and relative_excess_over_solver_error(
            problem, subject.worse_case, step.spec_cases.worst_case_per_limit([index]).worst_error
        )
    ]
    hints = [*worse, *prover.cases_without_finite_bound()]
    if hints and not interrupted:
        step = session.worst_case.search_thoroughly(
            problem,
            step.nominal,
            starting_cases=WorstCaseTable.concatenate([step.all_cases, *hints]),
        )
    # A search may drop a case that it was given, but the proof has shown that it exists.
    lost = [
        case
        for case in worse
        if relative_excess_over_solver_error(
            problem, case, step.spec_cases.worst_case_per_limit(case.limit).worst_error
        )
    ]
    return (
        session.worst_case.add_cases_from_proof(problem, step, WorstCaseTable.concatenate(lost))
        if lost
        else step
    )
