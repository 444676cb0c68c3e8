"""No command returns a design that is worse than its start, and a loss of yield is told."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomlkit

import tolerance
from tests import active_filters as filters
from tests.examples import CASES, edited, example, written
from tolerance.worstcase.methods import WorstCaseSearcher

BANDPASS = CASES / "centering" / "lc-bandpass.toml"
STOCK = edited("lowpass3", "1.09", "1.1").replace('"15%"', '"5%", series = "E12"')


def yield_warnings(result):
    return [warning for warning in result.warnings if "yield --optimize" in warning]


@pytest.mark.parametrize(("seed", "method"), list(enumerate(["sqp", "least-pth", "razor"])))
def test_a_short_run_ends_no_worse_than_it_began(seed, method):
    rng = np.random.default_rng(seed)
    parts, amplifiers = filters.active_filter(rng, filters.KINDS[seed])
    mask = [{"response": "gain", "band": [100, 5000], "lower": 20, "upper": 21}]
    problem = filters.problem_of(parts, amplifiers, mask)
    start = tolerance.check(problem)
    result = tolerance.center(problem, method=method, max_evaluations=int(rng.integers(2, 12)))
    final = tolerance.check(result)
    assert (not final.stable, final.worst_error) <= (not start.stable, start.worst_error + 1e-9)


@pytest.fixture
def misleading_search(monkeypatch):
    """Every search but a thorough one gives the errors with the wrong sign."""
    honest = WorstCaseSearcher.search_spec_limits

    def mislead(self, problem, nominal, followed, needed, depth):
        findings = honest(self, problem, nominal, followed, needed, depth)
        if depth == "thorough":
            return findings
        cases = findings.cases
        flipped = replace(cases, error=-9 - cases.error, gradient=-cases.gradient)
        return findings._replace(cases=flipped)

    monkeypatch.setattr(WorstCaseSearcher, "search_spec_limits", mislead)


@pytest.mark.parametrize("job", ["center", "optimize", "restarts", "stages"])
def test_the_start_is_kept_when_the_search_misleads_the_solver(job, misleading_search):
    command = tolerance.optimize if job == "optimize" else tolerance.center
    problem = example("transformer2", [2.2, 4.5])
    if job == "stages":
        problem = replace(problem, stages=((("Z1",), 3), (("Z2",), 3)))
    starts = 3 if job == "restarts" else 1
    result = command(problem, starts=starts, max_evaluations=6 * starts)
    assert result.worst_error <= result.start_error < 0.5


def test_a_misled_assignment_costs_no_more_than_its_passing_start(misleading_search):
    text = edited("lowpass3", "1.09", "0.906").replace("1.628", "2").replace("15%", "8%")
    result = tolerance.assign(written(text), max_evaluations=6)
    assert result.start_error < 0 and result.passed
    assert result.details["cost"] <= 3 / 0.08 + 1e-9


def test_a_better_start_that_is_not_allowed_is_named():
    optimum = tolerance.center(written(STOCK.replace(', series = "E12"', ""))).parameters
    plain = written(STOCK).to_dict()
    for name, value in optimum.items():
        plain["parameters"][name]["value"] = value
    assert "not all in their series" in str(tolerance.center(plain))
    for table in plain["parameters"].values():
        del table["series"]
    first = next(iter(plain["parameters"].values()))
    first["max"] = 0.8 * first["value"]
    assert "misses a min, a max or a constraint" in str(tolerance.center(plain))


def test_a_failing_design_with_a_lower_yield_than_its_start_is_warned_of():
    result = tolerance.center(BANDPASS)
    before, after = (
        tolerance.estimate_yield(design, samples=4000).details["yield"]
        for design in (BANDPASS, result)
    )
    assert (before, after) == pytest.approx((0.87, 0.73), abs=0.02)
    assert not result.passed and len(yield_warnings(result)) == 1


def test_a_failing_design_with_a_higher_yield_is_not():
    result = tolerance.center(written(edited("lowpass5").replace('"0.5 pF"', '"3 pF"')))
    assert not result.passed and not yield_warnings(result)


def test_the_warning_takes_no_calls_of_a_costly_model(monkeypatch):
    def bandpass(values, frequencies):
        w = 2 * np.pi * np.asarray(frequencies)
        gain = 1 / (1 + 1e3j * (w * values["C1"] - 1 / (w * values["L1"])))
        return np.array([[0 * gain, gain], [gain, 0 * gain]]).transpose(2, 0, 1)

    plain = tolerance.load_problem(BANDPASS).to_dict()
    plain["parameters"] = {
        "L1": plain["parameters"]["L1"] | {"value": 1e-3},
        "C1": plain["parameters"]["C1"] | {"value": 25.33e-9},
    }
    plain["circuit"] = {"kind": "python"}
    Path("p.toml").write_text(tomlkit.dumps(plain))
    result = tolerance.center(tolerance.load_problem("p.toml", function=bandpass))
    assert len(yield_warnings(result)) == 1
    monkeypatch.setattr("tolerance.yields.comparison.lower_yield_warning", lambda *_: None)
    silent = tolerance.center(tolerance.load_problem("p.toml", function=bandpass))
    assert silent.details["calls"] == result.details["calls"]
