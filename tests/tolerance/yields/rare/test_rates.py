"""Rare failure rates against closed forms, quadrature and brute force."""

import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import tolerance
from tests.agreement.paths import IDLE_DIODE
from tests.examples import CASES, example
from tests.tolerance.yields.rare.problems import (
    PROBLEMS,
    STANDARD,
    of_formula,
    of_netlist,
    reference,
    standard,
    tail,
)
from tolerance.cli import main

SEEDS = int(os.environ.get("RARE_SEEDS", "0"))
SLOW = ("ladder", "bjt", "trimmer")  # these are tried only over many seeds
DIVIDER = CASES / "rare" / "divider.toml"


def weighted(problem, **options):
    return tolerance.estimate_yield(problem, sampler="importance", backend="serial", **options)


def cli(*words):
    return CliRunner().invoke(main, ["yield", *map(str, words), "--backend", "serial", "--quiet"])


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in SLOW])
def test_a_known_rate(name):
    problem, truth = PROBLEMS[name]()
    result = weighted(problem)
    assert result.status == "converged" and result.details["outcomes"] < 5000
    assert result.details["failure_rate"] == pytest.approx(truth, rel=0.3)


@pytest.mark.skipif(not SEEDS, reason="set RARE_SEEDS=20")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_known_rate_over_many_seeds(name):
    problem, truth = PROBLEMS[name]()
    runs = [weighted(problem, seed=seed).details for seed in range(SEEDS)]
    assert np.mean([abs(run["failure_rate"] / truth - 1) <= 0.3 for run in runs]) >= 0.95
    intervals = np.array([run["failure_interval"] for run in runs])
    assert np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])) >= 0.9
    assert np.median([run["outcomes"] for run in runs]) < (5000 if name == "latch" else 2000)


def test_a_simulated_circuit_is_unstable_only_beyond_its_tolerances():
    cards = f"V1 in 0 1 AC 1\nR1 in out 1k\nC1 out 0 1n\nG1 0 out out 0 0.8m\n{IDLE_DIODE}"
    parts = {"G1": {"tolerance": "15%", "sigma": "15%", "truncate": False}}
    problem = of_netlist(cards, parts, {"response": "voltage", "of": "in", "upper": 2})
    result = tolerance.estimate_yield(problem, sampler="sobol", samples=96, backend="serial")
    low, high = result.details["failure_interval"]
    assert result.passed and 0 < low < tail(0.25 / 0.15) < high


def test_the_weights_are_unbiased_for_correlated_bounded_parts():
    parts = {
        "a": {"value": 0, "tolerance": 1},
        "b": {"value": 0, "tolerance": 1, "sigma": 0.6},
        "c": {"value": 0, "tolerance": 1, "aging": [0, 0.3]},
    }
    tables = {"correlations": [{"parameters": ["a", "b"], "coefficient": 0.6}]}
    problem = of_formula("a + b + c + a * c / 4", parts, tables, upper=2.8)
    counted = tolerance.estimate_yield(problem, samples=1_000_000, backend="serial").details
    assert counted["sampler"] == "random" and counted["failure_rate"] > 2e-3
    rate = weighted(problem, accuracy=0.01).details["failure_rate"]
    assert rate == pytest.approx(counted["failure_rate"], rel=0.07)


def test_the_figures_of_each_specification():
    specs = [{"response": "y", "name": "near", "upper": 20, "lower": -30}]
    specs.append({"response": "y", "name": "far", "lower": -28})
    details = weighted(of_formula("3 * x0 - 4 * x1", standard(2), {"specs": specs})).details
    near, far = details["failures"]
    assert details["sigma"] == pytest.approx(stats.norm.isf(details["failure_rate"]))
    assert details["yield"] == 1 - details["failure_rate"]
    assert (near["distance"], far["distance"]) == pytest.approx((4, 5.6), abs=0.015)
    assert (near["cpk"], far["cpk"]) == pytest.approx((4 / 3, 5.6 / 3), abs=0.002)
    assert (near["rate"], far["rate"]) == pytest.approx((tail(4), tail(5.6)), rel=0.6)
    assert near["values"] == pytest.approx({"x0": 2.4, "x1": -3.2}, abs=0.02)
    drivers = [(d["parameter"], d["side"], round(d["influence"], 2)) for d in near["drivers"]]
    assert drivers == [("x1", "low", 0.64), ("x0", "high", 0.36)]


def test_a_design_that_mostly_fails_has_a_negative_distance():
    problem = of_formula("x0 + x1", standard(2), upper=-1)
    for sampler in ("random", "importance"):
        details = tolerance.estimate_yield(problem, sampler=sampler, samples=4000).details
        [entry] = details["failures"]
        assert entry["distance"] == pytest.approx(-(0.5**0.5), abs=0.015)
        assert details["failure_rate"] == pytest.approx(tail(-(0.5**0.5)), rel=0.1)


def test_the_likeliest_failure_fails_in_ngspice():
    result = weighted(DIVIDER)
    [entry] = result.details["failures"]
    netlist = Path(result.run, entry["corner"])
    printed = subprocess.run(["ngspice", "-b", netlist], capture_output=True, text=True).stdout
    assert 2.5084 <= float(re.findall(r"= *(2\.5\d*)", printed)[-1]) < 2.5085


def test_few_failures_lead_on_to_importance_sampling():
    result = tolerance.estimate_yield(DIVIDER, backend="serial")
    assert (result.details["sampler"], result.details["samples"]) == ("importance", 100_000)
    assert result.details["failure_rate"] == pytest.approx(1.008e-6, rel=0.3)
    assert "Yield 99.999" in str(result) and " ppm" in str(result)
    plain = tolerance.estimate_yield(DIVIDER, sampler="random", samples=1000)
    assert plain.details["yield"] == 1 and "Yield over 99.63%" in str(plain)


@pytest.mark.parametrize("sampler", ["auto", "importance"])
def test_only_bounded_parts_that_pass_have_a_rate_of_exactly_zero(sampler):
    cut = of_formula("x", {"x": STANDARD | {"truncate": True, "sigma": 1}}, upper=4.5)
    result = tolerance.estimate_yield(cut, sampler=sampler, samples=2000)
    assert result.details["failure_interval"] == [0, 0] and "exactly 0" in str(result)
    uncut = of_formula("x", {"x": STANDARD}, upper=4.5)
    result = tolerance.estimate_yield(uncut, sampler=sampler, samples=2000)
    assert result.passed and result.margins[0].worst == 3
    assert result.details["failure_rate"] == pytest.approx(tail(4.5), rel=0.3)


def test_a_failure_out_of_reach_is_bounded_and_not_called_impossible():
    result = weighted(of_formula("x", {"x": STANDARD}, upper=100))
    assert result.details["failure_interval"] == [0, 1e-9] and result.status == "converged"
    assert "No failing board" in result.warnings[0] and "Yield over 99.9" in str(result)


def test_an_accuracy_out_of_reach_gives_the_estimate_so_far():
    done = cli(DIVIDER, "--sampler=importance", "--accuracy=0.5%", "--samples=1500", "--json")
    details = json.loads(done.stdout)
    assert (done.exit_code, details["status"], details["outcomes"]) == (3, "max-outcomes", 1500)
    assert details["failure_interval"][0] < 1.008e-6 < details["failure_interval"][1]


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("--max-ppm 2", 0),
        ("--max-ppm 0.5", 4),
        ("--max-ppm 2 --sampler random", 4),  # a thousand passes do not show it
        ("--max-ppm -1", 2),
        ("--accuracy 0%", 2),
        ("--accuracy 5% --sampler sobol", 2),
    ],
)
def test_exit_codes(words, code):
    assert cli(DIVIDER, "--samples=1000", *words.split()).exit_code == code


def test_the_stored_weights_give_the_rate():
    for result in (
        weighted(reference("condition")[0]),
        tolerance.estimate_yield(example("lowpass3"), samples=500),
    ):
        outcomes = tolerance.load_run(result.run).outcomes
        boards = outcomes.groupby("outcome").agg({"weight": "first", "fails": "any"})
        assert boards.weight[boards.fails].sum() == pytest.approx(result.details["failure_rate"])


def test_the_report_shows_the_rate_and_a_tail_that_crosses_the_limit_there():
    result = weighted(of_formula("x0 + x1", standard(2), upper=7))
    page = Path(tolerance.report(result)).read_text(encoding="utf-8")
    assert f"failure rate is {1e6 * result.details['failure_rate']:.3g} ppm" in page
    assert 'id="drivers"' in page and "missed the worst case" not in page
    values, sigmas = tolerance.figures(result)["quantiles"].axes[0].lines[1].get_data()
    near = np.abs(values - 7) < 0.5
    assert near.sum() > 5 and sigmas[near] == pytest.approx(values[near] / 2**0.5, abs=0.12)


def test_workers_and_a_resumed_run_give_the_same_figures():
    problem = reference("window")[0]
    whole = weighted(problem)
    on_workers = tolerance.estimate_yield(
        problem, sampler="importance", backend="process", workers=2
    )

    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        weighted(problem, out="run", progress=interrupt)
    assert whole.details == on_workers.details == tolerance.resume("run", backend="serial").details


@pytest.mark.parametrize("where", ["parameter", "class", "type"])
def test_truncate_is_read_from_a_parameter_a_class_or_a_type(where):
    keys = {"tolerance": "1%", "truncate": False}
    spec = {"response": "voltage", "of": "out", "upper": 1.015}
    cards = "I1 0 out 1m\nR1 out 0 1k"
    content = of_netlist(cards, {"R1": keys}, spec).to_dict()
    if where == "class":
        content["circuit"]["tolerances"] = {"resistors": content.pop("parameters")["R1"]}
    elif where == "type":
        content |= {"parts": {"film": keys}, "parameters": {"R1": {"part": "film"}}}
    result = weighted(tolerance.Problem.from_dict(content))
    assert result.details["failure_rate"] == pytest.approx(tail(4.5), rel=0.3)
    assert not tolerance.load_run(result.run).design.parameters[0].truncate


def test_a_uniform_part_cannot_go_uncut():
    with pytest.raises(tolerance.InputError, match=r"x\.truncate: is for a normal"):
        of_formula("x", {"x": STANDARD | {"distribution": "uniform"}}, upper=1)


@pytest.mark.parametrize(
    ("keys", "scatter"),
    [({}, 3), ({"sigma": 0.5}, 1.5), ({"sigma": 2}, 3), ({"sigma": 2, "truncate": False}, 6)],
)
def test_rss_takes_three_sigma(keys, scatter):
    parts = {"a": {"value": 0, "tolerance": 3, **keys}, "b": {"value": 0, "tolerance": 1}}
    [margin] = tolerance.check(of_formula("a + b", parts, upper=9)).margins
    assert (margin.worst, margin.rss) == pytest.approx((4, np.hypot(scatter, 1)))
