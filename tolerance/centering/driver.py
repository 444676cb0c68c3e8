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
stand, `SolverRetryPolicy` sets up another round. Last, the start is kept if the result is worse.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from design.arrays import Floats
from design.solvers.interface import FunctionValuesAndJacobian, Objective, Solution
from tolerance.centering.barrier import StabilityBarrier
from tolerance.centering.descent import CenteringSolverFactory
from tolerance.centering.early_restarts import SlowProgressRestarter
from tolerance.centering.objective import WorstCaseObjective, is_same_optimum
from tolerance.centering.recovery import SolverRetryPolicy
from tolerance.centering.settings import RunSettings
from tolerance.centering.stabilizing import find_stable_design
from tolerance.centering.step import Step
from tolerance.errors import RunError
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.section import ResultSection, merge_sections_newest_per_class
from tolerance.results.sections.centering import LeastPthLowerBounds
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.search import Depth
from tolerance.worstcase.unbounded import infinite_error_reasons_by_case

SectionKind = TypeVar("SectionKind", bound=ResultSection)

_UNBOUNDED = (
    "The worst case is unbounded at the start, so it shows no way to go. Start from other values."
)
_START_KEPT = "No design was found that is better than the start, so the start is kept."


@dataclass(frozen=True)
class OptimizationRunResult:
    """How a run ended: its first and last designs, both verified, and the solver's status."""

    start: Step
    final: Step
    status: str
    message: str
    sections: tuple[ResultSection, ...] = ()  # what the job adds to the result
    sampled: WorstCaseTable | None = (
        None  # each limit's worst among the outcomes that a yield run drew
    )
    warnings: tuple[str, ...] = ()

    def with_sections(self, *sections: ResultSection) -> OptimizationRunResult:
        """Return a copy with more result sections, each replacing any earlier one of its class."""
        return replace(self, sections=merge_sections_newest_per_class(self.sections, *sections))

    def find_section(self, kind: type[SectionKind]) -> SectionKind | None:
        """Return the optional result section of the class `kind`, or None."""
        return next((section for section in self.sections if isinstance(section, kind)), None)


def center_design(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    start_step: Step,
    settings: RunSettings,
) -> OptimizationRunResult:
    """Move the nominal values from `start_step` until a thorough search confirms an optimum."""
    first = (
        start_step
        if start_step.stable
        else find_stable_design(problem, worst_case_objective, start_step, settings)
    )
    if not np.isfinite(first.cases.worst_error):
        return OptimizationRunResult(start_step, first, "stalled", _UNBOUNDED)
    descent = CenteringSolverFactory(problem, worst_case_objective, first, settings)
    recovery = SolverRetryPolicy(problem, descent, first)
    restarts = SlowProgressRestarter(problem, worst_case_objective, first, descent)
    nominal = _optimise_in_stages(problem, worst_case_objective, descent, first.nominal)

    while True:
        functions = build_minimax_objective(
            problem, worst_case_objective, descent.barrier, descent.needed_search_depth
        )
        solution = _run_minimax_solver(worst_case_objective, functions, nominal, descent, restarts)
        final = worst_case_objective.verify_solution(problem, solution.x)
        if not recovery.decide_and_prepare_retry(solution, final):
            break
        nominal = final.nominal

    sections = (LeastPthLowerBounds(list(solution.lower_bounds)),) if solution.lower_bounds else ()
    termination = OptimizationRunResult(first, final, recovery.status, recovery.message, sections)
    termination = keep_start_if_better(problem, worst_case_objective, termination)
    return termination if first is start_step else replace(termination, start=start_step)


def _run_minimax_solver(
    worst_case_objective: WorstCaseObjective,
    minimax_objective: Objective,
    nominal: Floats,
    solver_factory: CenteringSolverFactory,
    restarter: SlowProgressRestarter,
) -> Solution:
    """Run the minimax solver from `nominal`, switching to any trial restart that does better."""
    solver = solver_factory.build_solver(minimax_objective, nominal)
    history = []
    for best in worst_case_objective.iterate_solver(solver):
        history.append(best)
        better = restarter.propose_restart_values(minimax_objective, history)
        if better is not None:
            return _run_minimax_solver(
                worst_case_objective, minimax_objective, better, solver_factory, restarter
            )
    return solver.solution


def build_minimax_objective(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    barrier: StabilityBarrier,
    depth: Depth = "quick",
) -> Objective:
    """Return the solver's objective: a function from nominal values to worst-case errors.

    Each error is that of one limit at one critical frequency, at its worst outcome, and comes with
    its gradient. The `barrier` adds functions that keep the solver away from unstable designs.
    """

    def evaluate(nominal: Floats) -> FunctionValuesAndJacobian:
        # The inner iteration.
        step = worst_case_objective.evaluate_for_solver(problem, nominal, depth)
        cases = barrier.minimax_cases_with_barrier(step)
        gradient = None if depth in ("ripple", "values") else cases.gradient
        return FunctionValuesAndJacobian(cases.error, gradient, cases.key)

    return evaluate


def _optimise_in_stages(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    solver_factory: CenteringSolverFactory,
    nominal: Floats,
) -> Floats:
    """Optimise in the problem's stages, each of which frees only some parameters.

    Return the nominal values after the last stage.
    """
    functions = build_minimax_objective(
        problem, worst_case_objective, solver_factory.barrier, solver_factory.needed_search_depth
    )
    for released, evaluations in problem.stages:
        solver = solver_factory.build_solver_for_stage(functions, nominal, released, evaluations)
        nominal = worst_case_objective.search_thoroughly(
            problem, worst_case_objective.run_solver(solver).x
        ).nominal
    return nominal


def keep_start_if_better(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    optimization_result: OptimizationRunResult,
) -> OptimizationRunResult:
    """Make the start the result if it is the better design, and within the problem's bounds.

    A stable design is always better than an unstable one. The start is searched again first, since
    the cases that were found after it may show that it is worse than it seemed.
    """
    start = optimization_result.start
    final = optimization_result.final
    if final.rank <= start.rank or not problem.region().contains(start.nominal):
        return optimization_result
    start = worst_case_objective.search_thoroughly(
        problem, start.nominal, starting_cases=start.all_cases
    )
    if final.rank < start.rank:
        return replace(
            optimization_result,
            start=start,
            final=worst_case_objective.search_earlier_design_again(problem, final),
        )
    optimization_result = replace(optimization_result, start=start, final=start)
    if optimization_result.status == "converged" and not is_same_optimum(problem, start, final):
        return replace(optimization_result, status="stalled", message=_START_KEPT)
    return optimization_result


def analyse_starting_design(
    problem: ToleranceProblem, worst_case_objective: WorstCaseObjective
) -> OptimizationRunResult:
    """Find the worst case of the design as it was given, without optimising it."""
    start = worst_case_objective.search_thoroughly(problem, problem.start, stage="start")
    cases = start.cases
    if np.isfinite(cases.worst_error) or infinite_error_reasons_by_case(
        problem, start.nominal, cases, start.stable
    ):
        return OptimizationRunResult(start, start, "converged", "The tolerance box was searched.")
    row = cases.error.argmax()
    spec = problem.limits[cases.limit[row]].spec
    where = "" if spec.measurement.single else f" at {cases.frequency[row]:g} {spec.domain.unit}"
    raise RunError(f"'{spec.name}' has no finite value{where} for some outcome of the values given")
