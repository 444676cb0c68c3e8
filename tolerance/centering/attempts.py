"""Centering from one start, in this process or as a worker's task."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.solvers.interface import NotFiniteError
from tolerance.centering.driver import OptimizationRunResult, center_design
from tolerance.centering.objective import (
    WorstCaseObjective,
    is_same_optimum,
    worst_response_magnitude,
)
from tolerance.centering.reach import parts_far_from_start
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.methods import WorstCaseSearcher

_NOMINAL_EVALUATIONS = 80  # a restart needs only the neighbourhood of the nominal optimum
# A worst case may be flat if the slopes of a limiting case are under this share of the response,
# which is where a solver takes them for zero.
_LEVEL_SLOPE = 1e-4
# It is flat if moving the values by this share changes it by no more than rounding. At a smooth
# minimum it would rise by about the square of that share, which is thousands of times as much.
_PROBE = 2e-3
_ROUNDING = 1e-9


class CenteringRestartTask(NamedTuple):
    """A worker's task: to center the design again from other starting values."""

    values: Floats
    via_nominal_optimum: bool  # the nominal design is optimised first
    parameters: tuple[Parameter, ...]  # with the bounds and the tolerances to use
    settings: RunSettings


class CenteringAttempt(NamedTuple):
    """The result of centering from one start."""

    termination: OptimizationRunResult
    flat: bool  # small changes of the final values leave the worst case as it is
    steps: tuple[Step, ...] = ()  # that the run has yet to record
    evaluations: int = 0  # that the run has yet to count

    @property
    def final_step(self) -> Step:
        """The design at which this centering run ended."""
        return self.termination.final


def center_from_start(
    problem: ToleranceProblem,
    worst_case_objective: WorstCaseObjective,
    start_step: Step,
    settings: RunSettings,
) -> CenteringAttempt:
    """Center the design from `start_step`, and record whether it ended on a plateau."""
    termination = center_design(problem, worst_case_objective, start_step, settings)
    final = _reset_values_without_effect(problem, worst_case_objective, termination.final)
    return CenteringAttempt(
        replace(termination, final=final), _is_on_objective_plateau(problem, final, settings)
    )


def _reset_values_without_effect(
    problem: ToleranceProblem, worst_case_objective: WorstCaseObjective, design: Step
) -> Step:
    """Reset to its starting value each parameter that has no effect and has moved far from it.

    This happens when an element vanishes: the impedance of a line of zero length may be anything.
    """
    if not any(map(Parameter.is_negligible, problem.parameters, design.nominal)):
        return design
    slopes = np.abs(design.cases.gradient * design.nominal).max(axis=0)
    idle = slopes < _LEVEL_SLOPE * worst_response_magnitude(problem, design)
    strayed = np.isin(problem.names, parts_far_from_start(problem, design.nominal))
    values = np.where(idle & strayed, problem.start, design.nominal)
    if not (idle & strayed).any() or not problem.region().contains(values):
        return design
    reset = worst_case_objective.search_thoroughly(problem, values, starting_cases=design.all_cases)
    if reset.passes == design.passes and is_same_optimum(problem, reset, design):
        return reset
    return worst_case_objective.search_earlier_design_again(problem, design)


def run_restart(problem: ToleranceProblem, restart: CenteringRestartTask) -> CenteringAttempt:
    """Center the design from one more starting point, independently of the main run."""
    problem = replace(problem, parameters=restart.parameters)
    settings = restart.settings
    steps: list[Step] = []
    worst_case = _new_serial_worst_case_objective(problem, settings, steps.append)
    values = restart.values
    if restart.via_nominal_optimum:
        values, evaluations = _roughly_optimise_without_tolerances(problem, values, settings)
        worst_case.record_steps_of_separate_run(evaluations=evaluations)
    start = worst_case.search_thoroughly(problem, values, stage="restart")
    try:
        attempt = center_from_start(problem, worst_case, start, settings)
    except NotFiniteError:
        message = "An outcome of this start has no response."
        attempt = CenteringAttempt(
            OptimizationRunResult(start, start, "stalled", message), flat=False
        )
    return attempt._replace(steps=tuple(steps), evaluations=worst_case.evaluations)


def _roughly_optimise_without_tolerances(
    problem: ToleranceProblem, values: Floats, settings: RunSettings
) -> tuple[Floats, int]:
    """Return a rough optimum of the problem without tolerances, and the evaluations it took."""
    worst_case = _new_serial_worst_case_objective(problem, settings)
    problem = problem.without_tolerances()
    evaluations = min(_NOMINAL_EVALUATIONS, (settings.max_evaluations or np.inf) / 2)
    rough = replace(settings, max_evaluations=int(evaluations))
    start = worst_case.search_thoroughly(problem, values, stage="restart")
    with suppress(NotFiniteError):
        values = center_design(problem, worst_case, start, rough).final.nominal
    return values, worst_case.evaluations


def _new_serial_worst_case_objective(
    problem: ToleranceProblem,
    settings: RunSettings,
    record_step: Callable[[Step], None] = lambda step: None,
) -> WorstCaseObjective:
    """Return a fresh worst-case objective that runs in this process, with no earlier cases."""
    searches = WorstCaseSearcher(Backend(problem), settings.seed, settings.vertices, tolerant=True)
    return WorstCaseObjective(
        len(problem.parameters),
        searches.search_spec_limits,
        searches.search_stability_limits,
        record_step,
    )


def _is_on_objective_plateau(problem: ToleranceProblem, step: Step, settings: RunSettings) -> bool:
    """Say whether the design is on a plateau, where small changes leave the worst case alone."""
    region = problem.region()
    free = region.lower < region.upper
    size = worst_response_magnitude(problem, step)
    slopes = np.abs(step.cases.gradient[step.active] * step.nominal * free).sum(axis=1)
    if not free.any() or not 0 < size < np.inf or not (slopes < _LEVEL_SLOPE * size).any():
        return False
    shares = np.random.default_rng(settings.seed).uniform(-_PROBE, _PROBE, len(free))
    nearby = step.nominal * (1 + shares * free)
    probe = _new_serial_worst_case_objective(problem, settings).search_thoroughly(
        problem, nearby, starting_cases=step.all_cases
    )
    return abs(probe.worst_error - step.worst_error) < max(_ROUNDING, problem.noise) * size
