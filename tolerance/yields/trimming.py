"""Setting the trimmers of drawn boards, from their initial values alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.worstcase.boards import ManufacturedBoardBatch
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.tuning.pieces import tuned_error_gradients
from tolerance.worstcase.tuning.prediction import TrimmerSettingPredictor
from tolerance.worstcase.tuning.setup import (
    TuningSetup,
    build_tuning_setup_and_predictor,
    limit_groups_by_priority,
)

_PRECISION = 1e-4  # of a tuned error: only a board this close to its limit could be failed by it


class TrimmingPlan(NamedTuple):
    """The tuning setup and the predictor of trimmer settings for one design's sampled boards."""

    setup: TuningSetup
    predictor: TrimmerSettingPredictor

    @staticmethod
    def from_pilot_sample(
        pilot: ManufacturedBoardBatch, known_worst_cases: WorstCaseTable, tune_for_goals: bool
    ) -> tuple[TrimmingPlan, Floats]:
        """Tune the `pilot` boards. Return a plan fitted to them, and their trimmer settings."""
        problem = pilot.problem
        stages = limit_groups_by_priority(problem)
        goals = problem.goals[~problem.reported]
        has_both = goals.any() and not goals.all()
        aims = stages[-2] if has_both and not tune_for_goals else stages[-1]
        # A goal held back by a limit is approached in small steps, which must not end the solver.
        precision = problem.noise if has_both and tune_for_goals else _PRECISION
        plan = TrimmingPlan(
            *build_tuning_setup_and_predictor(
                problem, pilot.nominal, aims, known_worst_cases, precision
            )
        )
        settings, _ = plan.tune_boards(pilot)
        predictor = plan.predictor.updated_with_tuned_boards(pilot.places[:, 0], settings)
        return plan._replace(predictor=predictor), settings

    def tune_boards(self, boards: ManufacturedBoardBatch) -> tuple[Floats, Floats]:
        """Tune the boards. Return their trimmer settings, and the gradients of their errors.

        For P boards, L limits and n parameters, the shapes are (P, n) and (P, L, n).
        """
        tuner = self.setup.build_tuner(boards.problem)
        places = boards.places[:, 0]
        tunings = tuner.tune(places, self.predictor.predict(places), stop_once_decided=True)
        gradients = np.zeros((len(places), len(boards.problem.all_limits), places.shape[1]))
        gradients[:, tuner.aims] = [tuned_error_gradients(tuner, tuning) for tuning in tunings]
        return np.array([tuning.settings for tuning in tunings]), gradients
