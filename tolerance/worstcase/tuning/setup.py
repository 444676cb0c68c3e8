"""The sampling plans and predictions for tuning a design, learnt from its typical board."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.conditions import UNSWEPT, sweep_settings_for_many_boards
from tolerance.worstcase.tuning.prediction import TrimmerSettingPredictor
from tolerance.worstcase.tuning.probes import TuningSamplePlan
from tolerance.worstcase.tuning.situations import ConditionAndDriftSpace
from tolerance.worstcase.tuning.tuner import Plans, TrimmerTuner

_CELLS = 8  # of a band's grid, which the response's slopes then refine


class TuningSetup(NamedTuple):
    """All that a worker needs to tune boards, besides the problem."""

    parameters: tuple[Parameter, ...]  # whose tolerances may differ from those that workers hold
    nominal: Floats
    plans: Plans
    aims: tuple[int, ...]
    precision: float

    def build_tuner(self, problem: ToleranceProblem) -> TrimmerTuner:
        """Build a tuner for `problem`, with this setup's tolerances, samples and limits."""
        if self.parameters != problem.parameters:
            problem = replace(problem, parameters=self.parameters)
        return TrimmerTuner(problem, self.nominal, self.plans, self.aims, self.precision)

    def with_condition_sweeps(self, problem: ToleranceProblem) -> TuningSetup:
        """Return a copy in which tuning searches the full range of every operating condition."""
        plans = {
            index: plan._replace(
                sweeps=sweep_settings_for_many_boards(problem, [problem.all_limits[index]])
            )
            for index, plan in self.plans.items()
        }
        return self._replace(plans=plans)


def limit_groups_by_priority(problem: ToleranceProblem) -> list[tuple[int, ...]]:
    """Return the limits' indices in groups, by priority: stability, specifications, goals."""
    poles = range(len(problem.limits), len(problem.all_limits))
    goals = np.flatnonzero(problem.goals & ~problem.reported)
    stages = poles, np.flatnonzero(~problem.goals), goals
    return [tuple(map(int, stage)) for stage in stages if len(stage)]


def build_tuning_setup_and_predictor(
    problem: ToleranceProblem,
    nominal: Floats,
    limits_to_minimise: tuple[int, ...],
    known_worst_cases: WorstCaseTable,
    precision: float,
) -> tuple[TuningSetup, TrimmerSettingPredictor]:
    """Tune the board at the box's centre, and derive a `TuningSetup` and a predictor from it.

    `limits_to_minimise` holds the indices of the limits to minimise. Every later board is sampled
    at the worst frequencies and conditions of this board, and of the cases in `known_worst_cases`.
    Sweeping the conditions is costly. So later boards are swept only if one of those worst
    conditions lies strictly inside its range.
    """
    stages = limit_groups_by_priority(problem)
    limits = sorted(
        index for stage in stages[: stages.index(limits_to_minimise) + 1] for index in stage
    )
    situations = ConditionAndDriftSpace(problem, nominal)
    _, suspected = situations.decompose_box_offsets(known_worst_cases.offsets)
    plans = {}
    for index in limits:
        grid = initial_frequency_grid(problem, index, nominal)
        sweeps = sweep_settings_for_many_boards(problem, [problem.all_limits[index]])
        plan = TuningSamplePlan(grid, situations.all_low_and_all_high_conditions(), grid, sweeps)
        rows = known_worst_cases.limit == index
        plans[index] = plan.with_extra_samples(known_worst_cases.frequency[rows], suspected[rows])
    setup = TuningSetup(problem.parameters, nominal, plans, limits_to_minimise, precision)

    tuner = setup.build_tuner(problem)
    centre = np.zeros((1, len(nominal)))
    [tuning] = tuner.tune(centre, centre)
    tuner.find_and_add_worst_samples(
        [tuning], [index for index in tuning.tables if index not in tuning.worst]
    )
    shared = dict(plans)
    for index in tuning.tables:
        plan = plans[index].with_extra_samples([], tuning.plans[index].situations)
        # The search without tuning has swept a limit that no trimmer moves.
        is_worth_calls = tuning.moved_by[index].any() or _is_limit_cheap_to_evaluate(problem, index)
        is_swept = is_worth_calls and situations.has_interior_condition_or_drift(plan.situations)
        shared[index] = plan if is_swept else plan._replace(sweeps=UNSWEPT)
    return setup._replace(plans=shared), TrimmerSettingPredictor.from_tuned_board(tuner, tuning)


def _is_limit_cheap_to_evaluate(problem: ToleranceProblem, limit_index: int) -> bool:
    return search_method_and_budgets_for(
        problem, [problem.all_limits[limit_index]]
    ).spare_evaluations


def initial_frequency_grid(problem: ToleranceProblem, limit_index: int, nominal: Floats) -> Floats:
    """Return a frequency grid fine enough for one limit's error at the centre of the box."""
    box = LimitToleranceBox(problem, limit_index, nominal, problem.tolerances)
    samples = search_method_and_budgets_for(problem, [box.limit]).band_samples
    if samples:
        return box.limit.spec.domain.sample_frequencies(samples, box.kink_frequencies)
    return box.frequency_grid_and_peaks(_CELLS)[0]
