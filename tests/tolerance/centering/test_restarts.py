"""Restarts, and keeping parts at values that can be built."""

import os
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests import textbook
from tests.examples import CASES, example

slow = pytest.mark.skipif("SLOW_CENTERING" not in os.environ, reason="in make soak")


def case(name):
    return tolerance.load_problem(CASES / "centering" / f"{name}.toml")


def ratios(result):
    return np.array([value / result.start[name] for name, value in result.parameters.items()])


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("lowpass6-flat-start", 0.406021),
        ("lowpass6-moved-start", 0.406021),
        pytest.param("transformer12", 0.259285, marks=slow),
        pytest.param("mfb-bandpass4", 0.60435, marks=slow),
    ],
)
def test_a_poor_result_is_restarted(name, best):
    result = tolerance.center(case(name))
    assert (result.status, result.worst_error) == ("converged", pytest.approx(best, abs=2e-5))
    optima = result.details["optima"]
    assert sum(optimum["starts"] for optimum in optima) == result.details["starts"]
    assert optima[0]["parameters"] == result.parameters and not result.far


def test_a_flat_worst_case_is_not_called_an_optimum():
    result = tolerance.center(case("lowpass6-flat-start"), starts=1)
    assert (result.status, result.worst_error) == ("stalled", pytest.approx(40))
    assert "is flat here" in str(result) and "local optimum" not in result.message


def test_a_run_that_ends_well_is_not_restarted():
    result = tolerance.center(example("transformer3"))
    assert result.evaluations <= 6 and "starts" not in result.details


def test_starts_give_the_same_on_workers_and_after_resuming():
    problem = case("lowpass6-flat-start")
    serial = tolerance.center(problem, starts=4, backend="serial")

    def stop(step):
        if step.iteration == 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tolerance.center(problem, starts=4, out="cut", progress=stop)
    resumed = tolerance.resume("cut", backend="process", workers=2)
    assert (resumed.parameters, resumed.details) == (serial.parameters, serial.details)
    stages = tolerance.load_run("cut").iterations.stage
    assert (stages == "restart").sum() == 3 == serial.details["starts"] - 1


def test_a_limit_on_evaluations_only_limits_the_work():
    problem = case("lowpass6-moved-start")
    whole = tolerance.center(problem)
    assert tolerance.center(problem, max_evaluations=10**4).parameters == whole.parameters
    assert tolerance.center(problem, max_evaluations=30).evaluations <= 30


def lowpass(lower):
    """A shunt capacitor of 1 nF, which only ever gains by growing."""
    return textbook.ladder([("C1", "shunt", 1e-9)], [textbook.loss([2e7, 3e7], lower=lower)], "5%")


def test_a_part_stays_within_a_factor_of_ten_unless_that_fails():
    inside = tolerance.center(lowpass(20))
    assert inside.passed and ratios(inside) == pytest.approx(10) and not inside.far
    assert "C1 stopped at a factor of ten" in str(inside)
    assert "max" not in tolerance.load_run(inside.run).design.to_dict()["parameters"]["C1"]
    beyond = tolerance.center(lowpass(40))
    assert beyond.passed and beyond.far == ["C1"] and beyond.details["buildable_error"] > 0
    assert "C1 ended over ten times above or below" in str(beyond)
    assert ratios(beyond) == pytest.approx(100)
    allowed = lowpass(20)
    allowed["parameters"]["C1"]["max"] = 5e-8
    assert ratios(tolerance.center(allowed)) == pytest.approx(50)


@pytest.mark.parametrize("name", ["mfb-bandpass2", pytest.param("femtofarad", marks=slow)])
def test_a_passing_design_has_values_that_can_be_bought(name):
    result = tolerance.center(case(name), starts=1)
    assert result.passed and result.status == "converged"
    assert np.abs(np.log10(ratios(result))).max() < 1 + 1e-6


def test_a_series_ends_where_its_parts_do():
    plain = lowpass(20)
    plain["parameters"]["C1"] |= {"value": 1e-12, "series": "E24"}
    assert min(tolerance.Problem.from_dict(plain).parameters[0].series) == 1e-13


@slow
def test_assign_leaves_a_symmetric_design_that_costs_more():
    result = tolerance.assign(case("two-cheap-assignments"))
    assert result.passed and result.details["cost"] < 213.6


def test_an_outcome_without_a_crossing_is_centered_from_the_nominal_optimum():
    spec = {"response": "upper_cutoff", "band": [1e5, 6.5e6], "lower": 4e6, "upper": 5e6}
    result = tolerance.center(textbook.ladder([("C1", "shunt", 1e-9)], [spec], "5%"))
    assert result.start_error == np.inf and result.passed


@pytest.mark.parametrize("circuit", [textbook.three_resonators, textbook.highpass])
def test_an_ordinary_filter_converges_from_moved_starts(circuit):
    given = tolerance.Problem.from_dict(circuit())
    results = [tolerance.center(textbook.moved(given, share, 1)) for share in (0, 0.1, 0.3)]
    assert {result.status for result in results} == {"converged"}
    assert np.ptp([result.worst_error for result in results]) < 1e-4


def test_two_equal_parts_that_do_better_apart_are_parted():
    lines = [
        "t",
        "V1 in 0 AC 1",
        "R1 in a 10k",
        "R2 a b 10k",
        "C1 a out 2.2n",
        "C2 b 0 1n",
        "E1 out 0 b 0 1",
    ]
    Path("s.cir").write_text("\n".join(lines))
    plain = {
        "parameters": {"R1": {}, "R2": {}},
        "circuit": {
            "kind": "spice",
            "file": "s.cir",
            "output": "out",
            "tolerances": {"capacitors": "5%"},
        },
        "specs": [
            {"response": "gain", "band": [100, 5e3], "lower": -0.8, "upper": 0.5},
            {"response": "gain", "frequencies": [4e4], "upper": -24},
        ],
    }
    once, result = (tolerance.center(plain, starts=starts) for starts in (1, None))
    assert once.parameters["R1"] == pytest.approx(once.parameters["R2"])
    assert result.worst_error < once.worst_error - 0.01


def test_a_bound_of_the_users_own_is_no_edge():
    plain = example("transformer2").to_dict()
    plain["parameters"]["Z1"] = {"value": 3.0, "min": 2.8, "tolerance": "1%"}
    result = tolerance.optimize(plain)
    assert result.parameters["Z1"] == pytest.approx(2.8)
    assert not result.details.keys() & {"at_edge", "starts"}
