"""Design centering, by the double iteration of Bandler, Kellermann and Madsen (1985, section V).

The fixed tolerance problem, equation (10) of the paper, is

    minimise over φ⁰   F(φ⁰) = max over j of { max over φ in R_ε(φ⁰) of f_j(φ) }

where φ⁰ holds the nominal values, R_ε is the tolerance region around them, and f_j is the error of
one limit at one critical frequency. The outer iteration is a minimax solver that moves φ⁰. Each of
its evaluations runs the inner iteration, which finds the critical frequencies and the worst outcome
at each (`tolerance.worstcase`). The solver is given f_j and its gradient at those outcomes.

The inner search is quick between the solver's steps, so it may miss a case. A thorough search
verifies each optimum, and the solver starts again from there if that finds a worse one. Stability
is a constraint: an unstable start is made stable first, and a barrier keeps it so.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Solution
from tolerance.centering.descent import Descent
from tolerance.centering.element_removal import ElementRemoval
from tolerance.centering.objective import WorstCase, verification_gap
from tolerance.centering.settings import Settings
from tolerance.centering.stabilizing import stabilized
from tolerance.centering.step import Step
from tolerance.errors import RunError
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.unbounded import unbounded_cases

# Each time that verification overrules the solver, the worst case has risen by a case that is
# followed from then on. Few rounds are usual; this only bounds the time.
_MOST_ROUNDS = 25
_SERIOUS_GAP = 1e-3  # a verification gap of this share counts against the quick search
_LOGARITHMIC_RUNS = 3  # each costs 150 evaluations if it creeps as well

_UNVERIFIED = "unverified", "A denser search kept finding worse cases than the solver saw."
_NO_RESPONSE = (
    "unverified",
    "An outcome of the solver's result has no response, so the start is kept.",
)
_UNBOUNDED = (
    "stalled",
    "The worst case is unbounded at the start, so it shows no way to go. Start from other values.",
)
_NO_GAIN_LEFT = "converged", "No useful gain is left: the latest steps added under 1% to it."
_SPENT = "max-evaluations", "The limit on evaluations was reached."


@dataclass(frozen=True)
class Termination:
    """How a run ended: its first and last designs, both verified, and the solver's status."""

    start: Step
    final: Step
    status: str
    message: str
    details: dict[str, Any] = field(default_factory=dict)  # further keys of the result
    sampled: Cases | None = None  # each limit's worst among the outcomes that a yield run drew


def center_design(
    problem: ToleranceProblem, worst_case: WorstCase, start: Step, settings: Settings
) -> Termination:
    """Move the nominal values from `start` until a thorough search confirms an optimum."""
    first = start if start.stable else stabilized(problem, worst_case, start, settings)
    if not np.isfinite(first.cases.worst):
        return Termination(start, first, *_UNBOUNDED)
    descent = Descent(problem, worst_case, first, settings)
    removal = ElementRemoval(problem, worst_case, first.worst_error, descent)
    x, final = descent.through_stages(first), first
    failed_verifications = logarithmic_runs = 0
    for rounds in range(_MOST_ROUNDS):
        evaluations = worst_case.evaluations
        solution = _minimise(descent, removal, x, failed_verifications, logarithmic_runs > 0)
        unmoved = worst_case.evaluations == evaluations and worst_case.state.best
        before, final = final, unmoved or worst_case.verify(problem, solution.x)
        x, status = final.nominal, (solution.status, solution.message)
        gap = verification_gap(problem, descent.barrier.penalty.cases_of(final), solution.value)
        if first.stable and not final.stable:
            gap = 1.0  # the unstable outcome is followed from now on

        if not gap and descent.stiffen(final):
            continue
        if solution.status == "slow-progress" and (not gap or final.merit < before.merit):
            if logarithmic_runs == _LOGARITHMIC_RUNS or not descent.suits_logarithms(x):
                status = _NO_GAIN_LEFT if not gap and descent.stops_by_default else status
                break  # the result is verified, and another round would creep as well
            logarithmic_runs += 1
        elif not gap:
            break
        elif gap == np.inf or descent.spent:
            status = _NO_RESPONSE if gap == np.inf else _SPENT
            break
        else:
            failed_verifications += gap > _SERIOUS_GAP or rounds >= _MOST_ROUNDS // 2
            status = _UNVERIFIED

    if final.rank > first.rank and problem.region().contains(first.nominal):
        final = worst_case.verify(problem, first.nominal, known=first.all_cases)
    bounds = {"lower_bounds": list(solution.lower_bounds)} if solution.lower_bounds else {}
    return Termination(start, final, *status, bounds)


def _minimise(
    descent: Descent, removal: ElementRemoval, x: Floats, failures: int, logarithmic: bool
) -> Solution:
    """Run the outer iteration from `x`, and restart it wherever leaving a part out does better."""
    while True:
        solver, history = descent.solver(x, failures, logarithmic), list[float]()
        for best in descent.worst_case.iterate(solver):
            history.append(best.worst_error)
            if descent.takes_detours and removal.is_due(history) and (won := removal.trial(best)):
                x = won.nominal
                break
        else:
            return solver.solution


def check_start(problem: ToleranceProblem, worst_case: WorstCase) -> Termination:
    """Find the worst case of the values as they are."""
    start = worst_case.verify(problem, problem.start, stage="start")
    cases = start.cases
    if not np.isfinite(cases.worst) and not unbounded_cases(
        problem, start.nominal, cases, start.stable
    ):
        row = cases.error.argmax()
        spec = problem.limits[cases.limit[row]].spec
        where = (
            "" if spec.measurement.single else f" at {cases.frequency[row]:g} {spec.domain.unit}"
        )
        raise RunError(
            f"'{spec.name}' has no finite value{where} for some outcome of the values given"
        )
    return Termination(start, start, "converged", "The tolerance box was searched.")
