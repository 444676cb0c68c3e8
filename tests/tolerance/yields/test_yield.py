"""Yields against closed forms and brute force."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tolerance
from cluster import Backend
from tests.cascades import outcomes, random_cascade, response, text_of
from tests.examples import CONFIGS, command, edited, example, written
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.sampling import SampleBatchRecipe, generate_boards, split_sample_into_batches
from tolerance.yields.tally import PassFailTally


def resistors(total, keys="", more=""):
    """Three resistors of 1 ohm ± 50% in series, which pass if their sum is at most `total`."""
    parts = "".join(f"{name} = {{ value = 1, tolerance = 0.5{keys} }}\n" for name in "ABC")
    return written(
        f'[parameters]\n{parts}[circuit]\nkind = "cascade"\nsource = 1\nload = 1\n'
        'elements = [{ type = "resistor", connect = "series", value = "A + B + C" }]\n'
        f'[[specs]]\nresponse = "vswr"\nfrequencies = [1]\nupper = {1 + total}\n{more}'
    )


@pytest.mark.parametrize("sampler", ["random", "sobol"])
@pytest.mark.parametrize(("total", "truth"), [(3.5, 5 / 6), (2.3, 0.8**3 / 6)])
def test_the_interval_covers_the_true_yield_in_about_95_of_100_trials(sampler, total, truth):
    problem, covered = resistors(total), 0
    judge = YieldEvaluator(problem, Backend(problem), 101)
    for seed in range(200):
        some = split_sample_into_batches(sampler, (seed, 1), 2048, judge.draw_size)
        low, high = PassFailTally.sum_into_first(
            judge.iter_batch_summaries(problem.start, some, PassFailTally.from_batch)
        ).yield_interval
        covered += low <= truth <= high
    assert 183 <= covered <= 198  # a true 95% falls outside this once in a hundred times


@pytest.mark.parametrize("sampler", ["random", "sobol"])
@pytest.mark.parametrize(("total", "share"), [(5, 1), (1, 0)])
def test_the_interval_is_not_empty_where_all_pass_or_none(sampler, total, share):
    details = tolerance.estimate_yield(resistors(total), samples=1000, sampler=sampler).details
    assert details["yield"] == share and share in details["interval"]
    assert np.ptp(details["interval"]) == pytest.approx(1 - 0.025 ** (1 / 1000))


@pytest.mark.parametrize("sampler", ["random", "sobol"])
@pytest.mark.parametrize(
    ("keys", "sigma"), [(', distribution = "normal"', 1 / 3), (', sigma = "40%"', 0.8), ("", None)]
)
def test_distributions_and_correlations(sampler, keys, sigma):
    problem = resistors(3, keys, '[[correlations]]\nparameters = ["A", "C"]\ncoefficient = -0.8')
    offsets = generate_boards(
        problem, problem.start, SampleBatchRecipe(sampler, (3,), 0, 0, 20_000)
    ).places[:, 0]
    law = stats.truncnorm(-1 / sigma, 1 / sigma, scale=sigma) if sigma else stats.uniform(-1, 2)
    assert min(stats.kstest(column, law.cdf).pvalue for column in offsets.T) > 1e-3
    expected = [[1, 0, -0.8], [0, 1, 0], [-0.8, 0, 1]]
    assert stats.spearmanr(offsets).statistic == pytest.approx(np.array(expected), abs=0.02)


def test_parts_that_track_fully_act_as_one():
    problem = resistors(3.6, more='[[correlations]]\nparameters = ["A", "B", "C"]\ncoefficient = 1')
    found = tolerance.estimate_yield(problem, samples=8192, sampler="sobol").details["yield"]
    assert found == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "more", "said"),
    [
        (', distribution = "gauss"', "", "choose from uniform, normal"),
        (', distribution = "uniform", sigma = 0.1', "", "A.sigma"),
        ("", '[[correlations]]\nparameters = ["A", "B", "C"]\ncoefficient = -0.9', "all hold"),
        ("", '[[correlations]]\nparameters = ["A", "a"]\ncoefficient = 1', "did you mean 'A'"),
    ],
)
def test_mistakes_are_named(keys, more, said):
    with pytest.raises(tolerance.InputError, match=said):
        resistors(3, keys, more)


@pytest.mark.parametrize("seed", range(12))
def test_no_outcome_passes_on_a_peak_between_the_samples(seed):
    content = random_cascade(np.random.default_rng(seed), 6, q=(30, 3000))
    spec, draw = content["specs"][0], SampleBatchRecipe("random", (seed,), 0, 0, 300)
    problem, sign = written(text_of(content)), 1 if "upper" in spec else -1
    points = outcomes(problem, generate_boards(problem, problem.start, draw).places[:, 0])
    dense = (
        sign * response(content, spec["response"], points, np.linspace(*spec["band"], 6001))
    ).max(axis=1)
    level = np.median(dense)
    spec["upper" if sign > 0 else "lower"] = float(sign * level)
    problem = written(text_of(content))
    [judged] = YieldEvaluator(problem, Backend(problem), 21).iter_batch_summaries(
        problem.start, [draw], lambda _, j: j
    )
    assert np.all(judged.error[dense > level + 1e-9 * abs(level), 0] > 0)
    at = sign * response(content, spec["response"], points, judged.frequency)[:, 0]
    assert np.minimum(at, 100) == pytest.approx(
        np.minimum(judged.error[:, 0] + level, 100), rel=1e-6, abs=1e-9
    )


def test_lowpass3_from_the_command_line():
    done = command("yield", CONFIGS / "lowpass3.toml", "--samples", "2e5", "--json")
    found = json.loads(done.stdout)
    assert done.returncode == 0 and found["interval"][0] < 0.630 < found["interval"][1]
    leading = [
        (f["spec"], f["drivers"][0]["parameter"], f["drivers"][0]["side"])
        for f in found["failures"]
    ]
    assert leading == [("passband", "C", "high"), ("stopband", "C", "low")]
    kept = pd.read_parquet(Path(found["run"], "outcomes"))
    assert (kept.groupby("outcome").error.max() <= 0).mean() == pytest.approx(0.63, abs=0.02)
    assert "Yield 6" in command("show", found["run"]).stdout


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_the_figure_is_the_same_on_workers(sampler):
    problem = written(edited("transformer3", 'goal = "minimize"', "upper = 0.4"))
    serial, workers = (
        tolerance.estimate_yield(problem, samples=40_001, sampler=sampler, backend=name, workers=2)
        for name in ("serial", "process")
    )
    assert serial.details == workers.details and 0.3 < serial.details["yield"] < 0.9


def test_optimising_lowpass3():
    result = tolerance.estimate_yield(example("lowpass3"), optimize=True, samples=400_000)
    assert result.status == "converged" and result.details["interval"][0] > 0.875
    design = tolerance.load_run(result.run).design
    for seed in range(3):  # from the optimum, chance alone decides, and must not lose
        again = tolerance.estimate_yield(design, optimize=True, samples=300, seed=seed).details
        assert again["yield"] >= again["start_yield"]


def test_optimising_from_no_yield_within_constraints_and_stock():
    text = edited("lowpass3", "1.09,", '0.3, series = "E12",', "1.628", "0.9")
    problem = written(text + "[[constraints]]\nterms = { L1 = 1, L2 = 1 }\nmax = 3.7\n")
    result = tolerance.estimate_yield(problem, optimize=True, samples=20_000)
    values = result.parameters
    assert (result.details["start_yield"], values["C"]) == (0, 1) and result.details["yield"] > 0.78
    assert values["L1"] + values["L2"] <= 3.7 + 1e-9


def test_a_design_that_passes_everywhere_is_taken_as_centered():
    problem = written(edited("lowpass3").replace("15%", "7%"))
    result = tolerance.estimate_yield(problem, optimize=True, samples=2000)
    assert result.passed and result.details["start_yield"] < result.details["yield"] == 1
