"""The best design from several starts.

Centering finds a local optimum. Where that looks poor, it is run again: first by way of the nominal
optimum, which has slopes where the worst case is flat or unbounded, and then from seeded values.
A saddle is restarted with its equal parts apart. Each further start is one task for a worker.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from cluster import Backend
from design.arrays import Floats
from tolerance.centering.attempts import (
    CenteringAttempt,
    CenteringRestartTask,
    center_from_start,
    run_restart,
)
from tolerance.centering.driver import OptimizationRunResult, center_design, keep_start_if_better
from tolerance.centering.objective import WorstCaseObjective, is_same_optimum
from tolerance.centering.reach import parts_at_default_bounds, with_bounds_near_start_values
from tolerance.centering.restart_kinds import perturbed_start, symmetry_breaking_start
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.results.sections.centering import (
    BestErrorNearStartValues,
    DistinctOptima,
    LocalOptimum,
)

_WAVE = 2  # restarts at a time. It does not depend on the workers, so the result does not either
_CONFIRMATIONS = 3  # an optimum that this many starts reach is taken for the best, however it looks
_FEWEST_EVALUATIONS = 4  # with fewer, a restart would end before its solver had learnt anything
# At a good optimum that fails, the scatter causes a fair share of the error. An error of this many
# times the scatter's effect points to the wrong valley.
_FAR_OFF = 5.0
# The factors from the start to which the parts may go in turn, if a design fails within ten. They
# rise gently at first, so that a design ends no further out than it must.
_WIDER_FACTORS = (30.0, 100.0, 1e3, 1e6)
# A part's effect fades as its value runs away. So after a widening that gains under this share of
# the error, the next ones would gain less still.
_FADED_GAIN = 0.05

_FLAT = "The worst case is flat here: small changes of the values leave it as it is."


def center_with_restarts(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    start_step: Step,
    settings: RunSettings,
    backend: Backend,
) -> tuple[OptimizationRunResult, ToleranceProblem]:
    """Center from one or more starts. Return the best result, and the problem with its bounds.

    Parts are kept near their starting values, so that they can be built. Those bounds are widened
    only if the design fails at them.
    """
    bounded = with_bounds_near_start_values(problem)
    attempts = _center_from_several_starts(
        bounded, worst_case_objective, start_step, settings, backend
    )
    termination = _best_result_with_distinct_optima(bounded, attempts)
    final = termination.final

    held_back = not final.passes and parts_at_default_bounds(bounded, final.nominal)
    beyond = (
        _center_with_wider_bounds(problem, worst_case_objective, final, settings)
        if held_back
        else None
    )
    if beyond:
        wider_termination, bounded = beyond
        sections = *termination.sections, BestErrorNearStartValues(final.worst_error)
        termination = wider_termination.with_sections(*sections)
    elif held_back or len(attempts) > 1:
        termination = replace(
            termination, final=worst_case_objective.search_earlier_design_again(bounded, final)
        )
    termination = replace(termination, start=attempts[0].termination.start)
    return keep_start_if_better(bounded, worst_case_objective, termination), bounded


def _center_from_several_starts(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    start_step: Step,
    settings: RunSettings,
    backend: Backend,
) -> list[CenteringAttempt]:
    """Center from `start_step`, then from further starts as needed. Return each start's result."""
    effort = search_method_and_budgets_for(problem)
    if not effort.runs_on_workers:
        backend = Backend(problem)
    most = settings.starts or 1 + effort.restarts
    latest = [center_from_start(problem, worst_case_objective, start_step, settings)]
    attempts = list(latest)
    while latest and len(attempts) < most:
        starts = _choose_restart_points(problem, attempts, latest, settings)[: most - len(attempts)]
        latest = backend.map(
            run_restart,
            _restart_tasks_sharing_budget(problem, starts, worst_case_objective, settings),
        )
        for attempt in latest:
            worst_case_objective.record_steps_of_separate_run(attempt.steps, attempt.evaluations)
        attempts += latest
    return attempts


def _choose_restart_points(
    problem: ToleranceProblem,
    attempts: list[CenteringAttempt],
    latest_attempts: list[CenteringAttempt],
    settings: RunSettings,
) -> list[tuple[Floats, bool]]:
    """Return the next restarts, as (starting values, whether to optimise nominally first)."""
    if all(parameter.fixed for parameter in problem.parameters):
        return []
    best = _best_attempt(problem, attempts)
    if settings.starts or _needs_random_starts(problem, best, attempts):
        numbers = range(len(attempts), settings.starts or len(attempts) + _WAVE)
        return [(perturbed_start(problem, settings.seed, n), n % 2 == 1) for n in numbers]
    is_new = any(attempt is best for attempt in latest_attempts)  # an older one has had its chance
    apart = symmetry_breaking_start(problem, best.final_step) if is_new else None
    return [] if apart is None else [(apart, False)]


def _restart_tasks_sharing_budget(
    problem: ToleranceProblem,
    starts: list[tuple[Floats, bool]],
    worst_case_objective: WorstCaseObjective,
    settings: RunSettings,
) -> list[CenteringRestartTask]:
    """Turn starting points into restart tasks, dividing the remaining evaluations among them."""
    if starts and settings.max_evaluations is not None:
        share = (settings.max_evaluations - worst_case_objective.evaluations) // len(starts)
        if share < _FEWEST_EVALUATIONS:
            return []
        settings = replace(settings, max_evaluations=share)
    return [CenteringRestartTask(*start, problem.parameters, settings) for start in starts]


def _needs_random_starts(
    problem: ToleranceProblem, best: CenteringAttempt, attempts: list[CenteringAttempt]
) -> bool:
    """Say whether the best optimum looks poor, and too few starts have reached it to trust it."""
    confirmations = sum(
        is_same_optimum(problem, other.final_step, best.final_step) for other in attempts
    )
    return _suggests_poor_local_optimum(problem, best) and (
        best.flat or confirmations < _CONFIRMATIONS
    )


def _suggests_poor_local_optimum(problem: ToleranceProblem, attempt: CenteringAttempt) -> bool:
    """Say whether a centering result suggests that a better local optimum lies elsewhere.

    The signs include a stalled solver, a part at zero or at a default bound, and a large violation.
    """
    final = attempt.final_step
    if not np.isfinite(final.merit) or attempt.termination.status == "stalled":
        return True
    lost_a_part = any(map(Parameter.is_negligible, problem.parameters, final.nominal))
    if lost_a_part or parts_at_default_bounds(problem, final.nominal):
        return True
    stuck = attempt.flat or np.array_equal(final.nominal, attempt.termination.start.nominal)
    return not final.passes and (stuck or _fails_by_more_than_tolerances(problem, final))


def _fails_by_more_than_tolerances(problem: ToleranceProblem, step: Step) -> bool:
    """Say whether a limit is violated by much more than the tolerances can account for.

    A limit of zero does not count, as it only asks for the best possible value.
    """
    cases = step.cases[step.active]
    is_nonzero = np.array([limit.largest_weighted_level > 0 for limit in problem.limits])[
        cases.limit
    ]
    changes = ToleranceBox(problem.tolerances, step.nominal).sensitivity_step_sizes
    scatter = np.abs(cases.gradient) @ changes
    return bool(is_nonzero.any() and step.worst_error > _FAR_OFF * scatter.max())


def _best_attempt(problem: ToleranceProblem, attempts: list[CenteringAttempt]) -> CenteringAttempt:
    """Return the centering run with the best design. Among ties, prefer one that converged."""
    best = min(attempts, key=lambda attempt: attempt.final_step.rank)
    ties = [
        attempt
        for attempt in attempts
        if is_same_optimum(problem, attempt.final_step, best.final_step)
        and attempt.final_step.passes == best.final_step.passes
    ]
    if len(ties) < 2:
        return best
    return min(
        ties,
        key=lambda tie: (
            tie.termination.status != "converged",
            _suggests_poor_local_optimum(problem, tie),
        ),
    )


def _center_with_wider_bounds(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    failing_attempt: Step,
    settings: RunSettings,
) -> tuple[OptimizationRunResult, ToleranceProblem] | None:
    """Center a failing design again, with ever wider automatic bounds on its parts.

    Return the result and the widened problem if the design passes or its error halves, and else
    None.
    """
    step = failing_attempt
    result = None
    for factor in _WIDER_FACTORS:
        if worst_case_objective.evaluations >= (settings.max_evaluations or np.inf):
            break
        wider = with_bounds_near_start_values(problem, factor)
        termination = center_design(
            wider,
            worst_case_objective,
            worst_case_objective.search_earlier_design_again(wider, step),
            settings,
        )
        gain = step.worst_error - termination.final.worst_error
        step = termination.final
        if step.passes or (step.stable and step.worst_error <= failing_attempt.worst_error / 2):
            result = termination, wider
        faded = gain < _FADED_GAIN * failing_attempt.worst_error
        if step.passes or faded or not parts_at_default_bounds(wider, step.nominal):
            break
    return result


def _best_result_with_distinct_optima(
    problem: ToleranceProblem, attempts: list[CenteringAttempt]
) -> OptimizationRunResult:
    """Return the best run's result, with a list of the distinct optima of all runs."""
    best = _best_attempt(problem, attempts)
    termination = best.termination
    if best.flat and termination.status == "converged":
        if best.final_step.passes:
            termination = replace(termination, message=_FLAT)
        else:
            message = f"{_FLAT} Start from other values, or relax that limit."
            termination = replace(termination, status="stalled", message=message)
    if len(attempts) == 1:
        return termination
    optima = _distinct_optima(problem, best, attempts)
    return termination.with_sections(DistinctOptima(len(attempts), optima))


def _distinct_optima(
    problem: ToleranceProblem, best: CenteringAttempt, attempts: list[CenteringAttempt]
) -> list[LocalOptimum]:
    """List the optima that the attempts reached, the `best` first, and how many reached each."""
    optima = [best]
    starts: Counter[int] = Counter()  # by the index in `optima`
    for attempt in sorted(attempts, key=lambda attempt: attempt.final_step.rank):
        matches = [
            optimum is attempt or is_same_optimum(problem, optimum.final_step, attempt.final_step)
            for optimum in optima
        ]
        if not any(matches):
            optima.append(attempt)
            matches.append(True)
        starts[matches.index(True)] += 1
    return [
        LocalOptimum(
            worst_error=optimum.final_step.worst_error,
            passed=optimum.final_step.passes,
            status=optimum.termination.status,
            parameters=problem.by_name(optimum.final_step.nominal),
            starts=starts[index],
        )
        for index, optimum in enumerate(optima)
    ]
