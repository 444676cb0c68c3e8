"""The sampling plans and predictions for tuning a design, learnt from its typical board."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.effort import effort_for
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.conditions import UNSWEPT, sweeps_for
from tolerance.worstcase.tuning.prediction import SettingPredictor
from tolerance.worstcase.tuning.probes import SamplingPlan
from tolerance.worstcase.tuning.situations import Situations
from tolerance.worstcase.tuning.tuner import Plans, Tuner

_CELLS = 8  # of a band's grid, which the response's slopes then refine


class TuningSetup(NamedTuple):
    """All that a worker needs to tune boards, besides the problem."""

    parameters: tuple[Parameter, ...]  # whose tolerances may differ from those that workers hold
    nominal: Floats
    plans: Plans
    aims: tuple[int, ...]
    precision: float

    def tuner(self, problem: ToleranceProblem) -> Tuner:
        """Return the tuner."""
        if self.parameters != problem.parameters:
            problem = replace(problem, parameters=self.parameters)
        return Tuner(problem, self.nominal, self.plans, self.aims, self.precision)

    def with_sweeps(self, problem: ToleranceProblem) -> TuningSetup:
        """Return the setup in which every board has its conditions swept for every limit."""
        plans = {
            index: plan._replace(sweeps=sweeps_for(problem, [problem.all_limits[index]]))
            for index, plan in self.plans.items()
        }
        return self._replace(plans=plans)


def limits_by_priority(problem: ToleranceProblem) -> list[tuple[int, ...]]:
    """Return the limits' indices in groups, by priority: stability, specifications, goals."""
    poles = range(len(problem.limits), len(problem.all_limits))
    goals = np.flatnonzero(problem.goals & ~problem.reported)
    stages = poles, np.flatnonzero(~problem.goals), goals
    return [tuple(map(int, stage)) for stage in stages if len(stage)]


def prepare_tuning(
    problem: ToleranceProblem,
    nominal: Floats,
    aims: tuple[int, ...],
    suspects: Cases,
    precision: float,
) -> tuple[TuningSetup, SettingPredictor]:
    """Tune the typical board for the limits `aims`. Return a setup and a predictor for others.

    Every board will be sampled where the typical board and the cases in `suspects` are at their
    worst. Sweeping the conditions is costly, so other boards are swept only if one of those worst
    points lies between the ends of a range.
    """
    stages = limits_by_priority(problem)
    limits = sorted(index for stage in stages[: stages.index(aims) + 1] for index in stage)
    situations = Situations(problem, nominal)
    _, suspected = situations.of_outcomes(suspects.offsets)
    plans = {}
    for index in limits:
        grid = first_grid(problem, index, nominal)
        sweeps = sweeps_for(problem, [problem.all_limits[index]])
        plan = SamplingPlan(grid, situations.first(), grid, sweeps)
        rows = suspects.limit == index
        plans[index] = plan.including(suspects.frequency[rows], suspected[rows])
    setup = TuningSetup(problem.parameters, nominal, plans, aims, precision)

    tuner = setup.tuner(problem)
    centre = np.zeros((1, len(nominal)))
    [tuning] = tuner.tune(centre, centre)
    tuner.find_worst([tuning], [index for index in tuning.tables if index not in tuning.worst])
    shared = dict(plans)
    for index in tuning.tables:
        plan = plans[index].including([], tuning.plans[index].situations)
        # The search without tuning has swept a limit that no trimmer moves.
        is_worth_calls = tuning.moved_by[index].any() or _is_cheap(problem, index)
        is_swept = is_worth_calls and situations.any_inside(plan.situations)
        shared[index] = plan if is_swept else plan._replace(sweeps=UNSWEPT)
    return setup._replace(plans=shared), SettingPredictor.around(tuner, tuning)


def _is_cheap(problem: ToleranceProblem, index: int) -> bool:
    return effort_for(problem, [problem.all_limits[index]]).spare_evaluations


def first_grid(problem: ToleranceProblem, index: int, nominal: Floats) -> Floats:
    """Return frequencies that resolve a limit's error at the centre of the box."""
    box = Box(problem, index, nominal, problem.tolerances)
    samples = effort_for(problem, [box.limit]).band_samples
    if samples:
        return box.limit.spec.domain.grid(samples, box.kinks)
    return box.resolving_grid(_CELLS)[0]
