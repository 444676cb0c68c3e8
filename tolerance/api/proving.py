"""The proof that ends a run with `prove`, and what follows if it finds a worse outcome."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tolerance.api.arguments import Progress
from tolerance.api.proof_progress import run_prover
from tolerance.api.session import Session
from tolerance.assessment.proof import bound_after_tuning, proven_bound
from tolerance.assessment.stability import with_unbounded
from tolerance.assessment.tuning import untuned_cases
from tolerance.assignment.search import assign_tolerances
from tolerance.centering.driver import Termination, center_design
from tolerance.centering.objective import verification_gap
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock, keep_stock_start_if_better
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.proof import ProvenBound
from tolerance.results.sections.stock import ToleranceCost
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.proof.prover import Prover

# A proof that finds a worse outcome sends the solver on, and the new design needs a new proof. One
# or two are usual, and this only bounds the time.
_MOST_PROOFS = 5
_OVERRULED = "unverified", "The proof kept finding worse outcomes than the search did."


def add_proof(
    session: Session, ended: Termination, problem: ToleranceProblem, progress: Progress | None
) -> tuple[Termination, ToleranceProblem]:
    """Prove a bound on the final design's worst case. Optimise again if a worse case turns up.

    Return the updated `Termination`, and the problem with the tolerances that were last searched.
    """
    settings = session.settings
    if not effort_for(problem).any_outcome_known:  # each board is tuned
        return ended.with_sections(
            _prove_without_tuning(session, problem, ended.final, progress)
        ), problem
    for attempts_left in reversed(range(_MOST_PROOFS)):
        before = ended.final
        prover = Prover(
            problem,
            before.nominal,
            _reported_cases(problem, before),
            settings.gap,
            settings.max_cells,
        )
        interrupted = before.stable and not run_prover(session, prover, before, progress)
        final = _with_cases_from_proof(session, problem, prover, before, interrupted)
        prover.confirm(_reported_cases(problem, final), final.stable)
        overruled = _is_overruled(settings.command, problem, ended, final)
        if overruled and attempts_left and not interrupted:
            again, problem = _solve_again(session, problem, final)
            ended = _keep_start_if_better(session, problem, replace(again, start=ended.start))
            continue
        if attempts_left and not interrupted and final is not before:
            ended = _keep_start_if_better(session, problem, replace(ended, final=final))
            if not np.array_equal(ended.final.nominal, final.nominal):
                continue  # the start is the result now, so it needs the proof
        status, message = _OVERRULED if overruled else (ended.status, ended.message)
        ended = replace(ended, start=final) if ended.start is before else ended
        ended = replace(ended, final=final, status=status, message=message)
        cost = ended.section(ToleranceCost)
        if overruled and cost:
            ended = ended.with_sections(replace(cost, cost=None))
        return ended.with_sections(proven_bound(prover, interrupted)), problem
    return ended, problem


def _keep_start_if_better(
    session: Session, problem: ToleranceProblem, ended: Termination
) -> Termination:
    """Make the starting design the result, if the proof has shown the centered one to be worse."""
    moved = not np.array_equal(ended.start.nominal, ended.final.nominal)
    if session.settings.command != "center" or not moved:
        return ended
    return keep_stock_start_if_better(problem, session.worst_case, ended)


def _prove_without_tuning(
    session: Session, problem: ToleranceProblem, step: Step, progress: Progress | None
) -> ProvenBound:
    """Prove a bound for a tunable circuit, with its trimmers left at their nominal values.

    A circuit that passes untuned also passes after tuning. Otherwise nothing is proven.
    """
    untuned = problem.without_tuning()
    cases = untuned_cases(problem, step, session.searches)
    prover = Prover(untuned, step.nominal, cases, session.settings.gap, session.settings.max_cells)
    can_stay_untuned = all(p.tuning[0] <= 0 <= p.tuning[1] for p in problem.parameters)
    may_pass = can_stay_untuned and step.passes and cases.worst <= 0 and not problem.goals.any()
    interrupted = may_pass and not run_prover(session, prover, step, progress)
    if not may_pass or prover.worst > 0:
        for subject in prover.subjects:
            subject.reason = "a proof covers tuned boards only if they meet every limit untuned"
    return bound_after_tuning(prover, interrupted)


def _reported_cases(problem: ToleranceProblem, step: Step) -> Cases:
    """Return the cases as the result reports them, with an infinite error at any pole."""
    return with_unbounded(problem, step)[0].spec_cases


def _is_overruled(
    command: str, problem: ToleranceProblem, ended: Termination, proven: Step
) -> bool:
    """Say whether the proof found a case so much worse that the design must be optimised again."""
    if command == "assign":
        return ended.final.passes and not proven.passes
    if command != "center" or ended.status == "max-evaluations":
        return False
    return proven.rank > ended.final.rank and _is_worse(problem, proven, ended.final)


def _is_worse(problem: ToleranceProblem, after: Step, before: Step) -> bool:
    """Say whether the worst case `after` the proof exceeds that `before` by more than noise.

    A change in passing or in stability counts too.
    """
    if after.passes != before.passes or after.stable != before.stable:
        return True
    cases = after.cases if after.goals is None or not after.passes else after.cases[after.goals]
    claimed = before.merit if before.merit < math.inf else before.worst_error
    return verification_gap(problem, cases, claimed) > 0


def _solve_again(
    session: Session, problem: ToleranceProblem, start: Step
) -> tuple[Termination, ToleranceProblem]:
    """Center or assign tolerances again from `start`, which holds the proof's worse cases."""
    worst_case = session.worst_case
    settings = session.settings
    if settings.command == "center":
        centered = center_design(problem, worst_case, start, settings)
        return choose_stock(problem, worst_case, centered), problem
    values = zip(problem.parameters, start.nominal.tolist(), strict=True)
    moved = replace(problem, parameters=tuple(replace(p, value=value) for p, value in values))
    return assign_tolerances(moved, worst_case, settings)


def _with_cases_from_proof(
    session: Session, problem: ToleranceProblem, prover: Prover, step: Step, interrupted: bool
) -> Step:
    """Return the step with any worse outcomes that the proof found, refined by a search."""
    worse = [
        subject.worse_case
        for index, subject in enumerate(prover.limits)
        if subject.worse_case
        and verification_gap(problem, subject.worse_case, step.spec_cases.leaders([index]).worst)
    ]
    hints = [*worse, *prover.suspects()]
    if hints and not interrupted:
        step = session.worst_case.verify(
            problem, step.nominal, known=Cases.join([step.all_cases, *hints])
        )
    # A search may drop a case that it was given, but the proof has shown that it exists.
    lost = [
        case
        for case in worse
        if verification_gap(problem, case, step.spec_cases.leaders(case.limit).worst)
    ]
    return session.worst_case.add_cases(problem, step, Cases.join(lost)) if lost else step
