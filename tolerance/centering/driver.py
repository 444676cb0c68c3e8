"""Design centering, by the double iteration of Bandler, Kellermann and Madsen (1985, section V).

The fixed tolerance problem, equation (10) of the paper, is

    minimise over φ⁰   F(φ⁰) = max over j of { max over φ in R_ε(φ⁰) of f_j(φ) }

where φ⁰ holds the nominal values, R_ε is the tolerance region around them, and f_j is the error of
one limit at one critical frequency.

- The inner iteration holds φ⁰. It finds the critical frequencies, and the worst outcome φ at each.
  It is in `tolerance.worstcase`.
- The outer iteration is a minimax solver that moves φ⁰. Its functions are the f_j at those worst
  outcomes, with their gradients.

We add four steps to the paper's. An unstable start is made stable. A thorough search verifies the
solver's result, because the inner iteration is quick and may miss a case. If the result does not
stand, `Recovery` sets up another round. Last, the start is kept if the result is worse.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from design.arrays import Floats
from design.solvers.interface import Evaluation, Objective, Solution
from tolerance.centering.barrier import Barrier
from tolerance.centering.descent import Descent
from tolerance.centering.early_restarts import EarlyRestarts
from tolerance.centering.objective import WorstCaseObjective, is_same_optimum
from tolerance.centering.recovery import Recovery
from tolerance.centering.settings import Settings
from tolerance.centering.stabilizing import find_stable_design
from tolerance.centering.step import Step
from tolerance.errors import RunError
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.section import Section, merge_sections
from tolerance.results.sections.centering import LowerBounds
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.search import Depth
from tolerance.worstcase.unbounded import unbounded_cases

SectionKind = TypeVar("SectionKind", bound=Section)

_UNBOUNDED = (
    "The worst case is unbounded at the start, so it shows no way to go. Start from other values."
)
_START_KEPT = "No design was found that is better than the start, so the start is kept."


@dataclass(frozen=True)
class Termination:
    """How a run ended: its first and last designs, both verified, and the solver's status."""

    start: Step
    final: Step
    status: str
    message: str
    sections: tuple[Section, ...] = ()  # what the job adds to the result
    sampled: Cases | None = None  # each limit's worst among the outcomes that a yield run drew
    warnings: tuple[str, ...] = ()

    def with_sections(self, *sections: Section) -> Termination:
        """Return a copy with more result sections, each replacing any earlier one of its class."""
        return replace(self, sections=merge_sections(self.sections, *sections))

    def section(self, kind: type[SectionKind]) -> SectionKind | None:
        """Return the optional result section of the class `kind`, or None."""
        return next((section for section in self.sections if isinstance(section, kind)), None)


def center_design(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, start: Step, settings: Settings
) -> Termination:
    """Move the nominal values from `start` until a thorough search confirms an optimum."""
    first = start if start.stable else find_stable_design(problem, worst_case, start, settings)
    if not np.isfinite(first.cases.worst):
        return Termination(start, first, "stalled", _UNBOUNDED)
    descent = Descent(problem, worst_case, first, settings)
    recovery = Recovery(problem, descent, first)
    restarts = EarlyRestarts(problem, worst_case, first, descent)
    nominal = _run_stages(problem, worst_case, descent, first.nominal)

    while True:
        functions = minimax_functions(problem, worst_case, descent.barrier, descent.depth)
        solution = _outer_iteration(worst_case, functions, nominal, descent, restarts)
        final = worst_case.verify_solution(problem, solution.x)
        if not recovery.prepare_another_round(solution, final):
            break
        nominal = final.nominal

    sections = (LowerBounds(list(solution.lower_bounds)),) if solution.lower_bounds else ()
    termination = Termination(first, final, recovery.status, recovery.message, sections)
    termination = keep_start_if_better(problem, worst_case, termination)
    return termination if first is start else replace(termination, start=start)


def _outer_iteration(
    worst_case: WorstCaseObjective,
    functions: Objective,
    nominal: Floats,
    descent: Descent,
    restarts: EarlyRestarts,
) -> Solution:
    """Run the minimax solver from `nominal`, switching to any trial restart that does better."""
    solver = descent.solver(functions, nominal)
    history = []
    for best in worst_case.iterate(solver):
        history.append(best)
        better = restarts.better_values(functions, history)
        if better is not None:
            return _outer_iteration(worst_case, functions, better, descent, restarts)
    return solver.solution


def minimax_functions(
    problem: ToleranceProblem,
    worst_case: WorstCaseObjective,
    barrier: Barrier,
    depth: Depth = "quick",
) -> Objective:
    """Return the solver's objective: a function from nominal values to worst-case errors.

    These errors are the f_j of the module's equation, each at its worst outcome, with their
    gradients. The `barrier` adds functions that keep the solver away from unstable designs.
    """

    def evaluate(nominal: Floats) -> Evaluation:
        step = worst_case.step_at(problem, nominal, depth)  # the inner iteration
        cases = barrier.cases_of(step)
        gradient = None if depth in ("ripple", "values") else cases.gradient
        return Evaluation(cases.error, gradient, cases.key)

    return evaluate


def _run_stages(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, descent: Descent, nominal: Floats
) -> Floats:
    """Optimise in the problem's stages, each of which frees only some parameters.

    Return the nominal values after the last stage.
    """
    functions = minimax_functions(problem, worst_case, descent.barrier, descent.depth)
    for released, evaluations in problem.stages:
        solver = descent.stage_solver(functions, nominal, released, evaluations)
        nominal = worst_case.verify(problem, worst_case.solve(solver).x).nominal
    return nominal


def keep_start_if_better(
    problem: ToleranceProblem, worst_case: WorstCaseObjective, termination: Termination
) -> Termination:
    """Make the start the result if it is the better design, and within the problem's bounds.

    A stable design is always better than an unstable one. The start is searched again first, since
    the cases that were found after it may show that it is worse than it seemed.
    """
    start = termination.start
    final = termination.final
    if final.rank <= start.rank or not problem.region().contains(start.nominal):
        return termination
    start = worst_case.verify(problem, start.nominal, known=start.all_cases)
    if final.rank < start.rank:
        return replace(termination, start=start, final=worst_case.revisit(problem, final))
    termination = replace(termination, start=start, final=start)
    if termination.status == "converged" and not is_same_optimum(problem, start, final):
        return replace(termination, status="stalled", message=_START_KEPT)
    return termination


def check_start(problem: ToleranceProblem, worst_case: WorstCaseObjective) -> Termination:
    """Find the worst case of the design as it was given, without optimising it."""
    start = worst_case.verify(problem, problem.start, stage="start")
    cases = start.cases
    if np.isfinite(cases.worst) or unbounded_cases(problem, start.nominal, cases, start.stable):
        return Termination(start, start, "converged", "The tolerance box was searched.")
    row = cases.error.argmax()
    spec = problem.limits[cases.limit[row]].spec
    where = "" if spec.measurement.single else f" at {cases.frequency[row]:g} {spec.domain.unit}"
    raise RunError(f"'{spec.name}' has no finite value{where} for some outcome of the values given")
