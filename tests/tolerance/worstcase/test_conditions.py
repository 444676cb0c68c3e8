"""The search for a board's worst conditions, on functions whose peaks are known."""

import numpy as np
import pytest

from tolerance.worstcase.conditions import COARSE, FINE, ConditionRanges, find_worst_conditions

BOARDS = 200


def search(function, ends, **options):
    """Search `function` of boards and values. Return the result, and the trials for each board."""
    low, high = np.array(ends, dtype=float).reshape(-1, 2).T
    trials = []

    def errors(boards, offsets):
        assert np.abs(offsets).max(initial=0) <= 1
        trials.append(function(boards, *(low + (high - low) * (offsets + 1) / 2).T))
        return trials[-1]

    ranges = ConditionRanges(np.arange(len(low)), np.log(high / low))
    worst = find_worst_conditions(errors, ranges, BOARDS, **options)
    every = np.vstack(trials)
    assert np.array_equal(every[worst.trial, np.arange(every.shape[1])], worst.error)
    return worst, len(every) / BOARDS


def decades(low, high, seed=0):
    return 10 ** np.random.default_rng(seed).uniform(low, high, BOARDS)


def matched_power(source, load):
    return 4 * source * load / (source + load) ** 2


@pytest.mark.parametrize(("effort", "within", "most"), [(FINE, 1e-6, 50), (COARSE, 1e-3, 30)])
def test_a_matched_load_is_found_anywhere_in_six_decades(effort, within, most):
    source = decades(0, 6)

    def powers(boards, load):
        return matched_power(source[boards], load)[:, None] * [1, -1]

    worst, trials = search(powers, [1, 1e6], sweep_settings=effort)
    assert worst.error[:, 0] == pytest.approx(1, abs=within)
    assert set(worst.conditions[:, 1, 0]) == {-1, 1}
    assert trials < most


@pytest.mark.parametrize("effort", [FINE, COARSE])
@pytest.mark.parametrize("threshold", [None, 0.0])
def test_a_narrow_resonance_beats_a_broad_peak(effort, threshold):
    tuned = decades(3.5, 5.9)

    def response(boards, value):
        detuning = value / tuned[boards] - tuned[boards] / value
        narrow = 1 / np.hypot(1, 300 * detuning)
        return (np.maximum(narrow, 0.5 * matched_power(2, value)) - 0.99)[:, None]

    worst, _ = search(response, [1, 1e6], sweep_settings=effort, threshold=threshold)
    assert (worst.error > 0).all()


@pytest.mark.parametrize(("effort", "within"), [(FINE, 1e-4), (COARSE, 2e-3)])
def test_a_ridge_between_two_conditions_is_followed_to_its_top(effort, within):
    top = decades(0.5, 3.5)

    def ridge(boards, source, load):
        return (matched_power(source, 3 * load) ** 4 * matched_power(top[boards], source))[:, None]

    worst, _ = search(ridge, [1, 1e4, 1, 1e4], sweep_settings=effort)
    assert worst.error == pytest.approx(1, abs=within)


def test_a_start_leads_to_a_peak_that_no_sweep_would_see():
    def spike(boards, value):
        return np.maximum(0, 1 - (np.log(value / 123) / 0.01) ** 2)[:, None]

    start = 2 * (122.5 - 1) / (1e3 - 1) - 1
    worst, _ = search(spike, [1, 1e3], starts=np.array([[start]]))
    assert worst.error == pytest.approx(1, abs=1e-4)


def test_many_conditions_end_at_their_worst_corner():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (BOARDS, 8))

    def total(boards, *values):
        return (signs[boards] * np.transpose(values)).sum(axis=1, keepdims=True)

    worst, _ = search(total, [1, 2] * 8, sweep_settings=COARSE)
    assert np.array_equal(worst.conditions[:, 0], signs)


def test_without_conditions_each_board_is_tried_once():
    worst, trials = search(lambda boards: boards[:, None] * 1.0, [])
    assert worst.error[:, 0].tolist() == list(range(BOARDS))
    assert trials == 1
