"""Boards that are tuned side by side, against the same boards tuned one by one."""

import numpy as np
import pytest

import tolerance
from tests.examples import example
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.tuning.setup import build_tuning_setup_and_predictor
from tolerance.worstcase.tuning.tasks import tune_boards


@pytest.mark.parametrize("variant", ["plain", "conditions"])
def test_the_tuned_errors_and_their_gradients_are_the_same(variant, monkeypatch):
    keys = example("tuned-bandpass").to_dict()
    if variant == "conditions":
        del keys["parameters"]["RL"]
        keys["conditions"] = {"RL": [45, 55]}
    problem = tolerance.Problem.from_dict(keys)
    size = len(problem.start)
    setup, predictor = build_tuning_setup_and_predictor(
        problem, problem.start, (0, 1, 2), WorstCaseTable.empty(size), 1e-8
    )
    tuner = setup.build_tuner(problem)
    places = np.random.default_rng(0).uniform(-1, 1, (8, size)) * tuner.situations.toleranced
    starts = predictor.predict(places)
    together = tune_boards(tuner, places, starts)
    monkeypatch.setattr(tuner, "_optimise_trimmers_in_batch", lambda tunings, *_: tunings)
    for board, alone in zip(together, tune_boards(tuner, places, starts), strict=True):
        assert board.worst_tunable_error == pytest.approx(alone.worst_tunable_error, abs=2e-6)
        assert board.piece_pulls[0] == pytest.approx(alone.piece_pulls[0], abs=0.02)
