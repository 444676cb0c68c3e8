"""The proof that ends a run with `prove`, and what follows if it finds a worse outcome."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tolerance.api.arguments import Progress
from tolerance.api.session import Session
from tolerance.assessment.proof import bound_after_tuning, proven_bound
from tolerance.assessment.stability import with_unbounded
from tolerance.assignment.search import assign_tolerances
from tolerance.centering.driver import Termination, center_design
from tolerance.centering.objective import verification_gap
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock, keep_stock_start_if_better
from tolerance.formats.paths import PROOF
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.proof import ProvenBound
from tolerance.results.sections.stock import ToleranceCost
from tolerance.runs.parquet import TextColumn
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.proof.prover import Prover

_MOST_PROOFS = 5  # in one run. Each but the last found a case that is followed from then on
_STORING_SECONDS = 10.0  # between two writes of a running proof's table
_OVERRULED = "unverified", "The proof kept finding worse outcomes than the search did."


@dataclass(frozen=True)
class ProofStep(Step):
    """What a progress callback is given after each round of a proof. Its stage is "proof"."""

    bound: float = math.inf
    cells: int = 0
    reached: float = -math.inf

    @property
    def worst_error(self) -> float:
        return self.reached


def proved(
    session: Session, ended: Termination, problem: ToleranceProblem, progress: Progress | None
) -> tuple[Termination, ToleranceProblem]:
    """Add the proof to how a job ended, if the settings ask for one."""
    settings = session.settings
    if settings.prove and problem.tuned:
        return ended.with_sections(_untuned_proof(session, problem, ended.final, progress)), problem
    for attempts_left in reversed(range(_MOST_PROOFS if settings.prove else 0)):
        before = ended.final
        prover = Prover(
            problem, before.nominal, _cases(problem, before), settings.gap, settings.max_cells
        )
        interrupted = before.stable and not _completed(session, prover, before, progress)
        final = _with_findings(session, problem, prover, before, interrupted)
        prover.confirm(_cases(problem, final), final.stable)
        if settings.command == "assign":
            overruled = before.passes and not final.passes
        else:
            overruled = settings.command == "center" and final.rank > before.rank
            overruled &= _is_worse(problem, final, before) and ended.status != "max-evaluations"
        if overruled and attempts_left and not interrupted:
            again, problem = _go_on(session, problem, final)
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
    """Go back to the start of a centering, if the proof has shown its result to be worse."""
    moved = not np.array_equal(ended.start.nominal, ended.final.nominal)
    if session.settings.command != "center" or not moved:
        return ended
    return keep_stock_start_if_better(problem, session.worst_case, ended)


def _untuned_proof(
    session: Session, problem: ToleranceProblem, step: Step, progress: Progress | None
) -> ProvenBound:
    """Prove a bound for tuned boards, which pass if they do with no tuning at all."""
    untuned, none = problem.without_tuning(), Cases.empty(len(step.nominal))
    cases = session.searches.cases(untuned, step.nominal, none, none.key, "thorough").cases
    prover = Prover(untuned, step.nominal, cases, session.settings.gap, session.settings.max_cells)
    optional = all(p.tuning[0] <= 0 <= p.tuning[1] for p in problem.parameters)
    hopeful = optional and step.passes and cases.worst <= 0 and not problem.goals.any()
    interrupted = hopeful and not _completed(session, prover, step, progress)
    if not hopeful or prover.worst > 0:
        for subject in prover.subjects:
            subject.reason = "a proof covers tuned boards only if they meet every limit untuned"
    return bound_after_tuning(prover, interrupted)


def _cases(problem: ToleranceProblem, step: Step) -> Cases:
    """Return the cases as the result gives them, which is as infinite at a pole."""
    return with_unbounded(problem, step)[0].cases


def _is_worse(problem: ToleranceProblem, after: Step, before: Step) -> bool:
    """Say whether a design is worse than was thought, by more than noise."""
    if after.passes != before.passes or after.stable != before.stable:
        return True
    cases = after.cases if after.goals is None or not after.passes else after.cases[after.goals]
    claimed = before.merit if before.merit < math.inf else before.worst_error
    return verification_gap(problem, cases, claimed) > 0


def _go_on(
    session: Session, problem: ToleranceProblem, start: Step
) -> tuple[Termination, ToleranceProblem]:
    """Solve again from a design whose new worst cases the searches now follow."""
    worst_case, settings = session.worst_case, session.settings
    if settings.command == "center":
        centered = center_design(problem, worst_case, start, settings)
        return choose_stock(problem, worst_case, centered), problem
    values = zip(problem.parameters, start.nominal.tolist(), strict=True)
    moved = replace(problem, parameters=tuple(replace(p, value=value) for p, value in values))
    return assign_tolerances(moved, worst_case, settings)


def _completed(session: Session, prover: Prover, step: Step, progress: Progress | None) -> bool:
    """Run the proof, showing and storing its progress. Return false if Ctrl-C stopped it."""
    rows: list[tuple[float, ...]] = []
    due = time.monotonic() + _STORING_SECONDS

    def note() -> None:
        shared = len(rows) // len(prover.limits), session.seconds
        rows.extend([(*shared, i, s.spent, s.worst, s.bound) for i, s in enumerate(prover.limits)])

    def store() -> None:
        number, seconds, limit, cells, error, bound = np.array(rows).T
        limits, index = [s.limit for s in prover.limits if s.limit], limit.astype(np.int64)
        columns = {
            "round": number.astype(np.int64),
            "seconds": seconds,
            "spec": TextColumn([own.spec.name for own in limits], index),
            "side": TextColumn([own.side for own in limits], index),
            "cells": cells.astype(np.int64),
            "error": error,
            "bound": bound,
        }
        session.writer.write_table(PROOF, columns)

    note()
    completed = False
    with suppress(KeyboardInterrupt):
        for _ in prover.rounds(session.backend):
            note()
            if progress:
                now = vars(step) | {"stage": "proof", "seconds": session.seconds}
                progress(
                    ProofStep(**now, bound=prover.bound, cells=prover.spent, reached=prover.worst)
                )
            if time.monotonic() > due:
                store()
                due = time.monotonic() + _STORING_SECONDS
        completed = True
    store()
    return completed


def _with_findings(
    session: Session, problem: ToleranceProblem, prover: Prover, step: Step, interrupted: bool
) -> Step:
    """Return the step with any worse outcomes that the proof found, refined by a search."""
    found = [
        subject.found
        for index, subject in enumerate(prover.limits)
        if subject.found
        and verification_gap(problem, subject.found, step.cases.error[step.cases.worst_of(index)])
    ]
    hints = [*found, *prover.suspects()]
    if hints and not interrupted:
        step = session.worst_case.verify(
            problem, step.nominal, known=Cases.join([step.all_cases, *hints])
        )
    lost = [
        case
        for case in found
        if verification_gap(problem, case, step.cases.error[step.cases.worst_of(case.limit[0])])
    ]
    return session.worst_case.add_cases(problem, step, Cases.join(lost)) if lost else step
