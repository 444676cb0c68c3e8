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
        """Build a `Tuner` for `problem`, with this setup's tolerances, samples and limits."""
        if self.parameters != problem.parameters:
            problem = replace(problem, parameters=self.parameters)
        return Tuner(problem, self.nominal, self.plans, self.aims, self.precision)

    def with_sweeps(self, problem: ToleranceProblem) -> TuningSetup:
        """Return a copy in which tuning searches the full range of every operating condition."""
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
    """Tune the board at the box's centre, and derive a `TuningSetup` and a predictor from it.

    `aims` holds the indices of the limits to minimise. Every later board is sampled at the worst
    frequencies and conditions of this board, and of the cases in `suspects`. Sweeping the
    conditions is costly. So later boards are swept only if one of those worst conditions lies
    strictly inside its range.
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
    """Return a frequency grid fine enough for one limit's error at the centre of the box."""
    box = Box(problem, index, nominal, problem.tolerances)
    samples = effort_for(problem, [box.limit]).band_samples
    if samples:
        return box.limit.spec.domain.grid(samples, box.kinks)
    return box.resolving_grid(_CELLS)[0]
