"""One setting serves a board under every condition and drift, and for every specification."""

from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CASES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def case(name):
    return tolerance.load_problem(CASES / "verdicts" / f"{name}.toml")


def problem_of(netlist, parameters, specs, conditions=None):
    Path("circuit.cir").write_text(f"A circuit\n{netlist}\n.end\n")
    circuit = {"kind": "spice", "file": "circuit.cir"}
    return tolerance.Problem.from_dict(
        {"parameters": parameters, "circuit": circuit, "specs": specs}
        | ({"conditions": conditions} if conditions else {})
    )


def check(problem):
    return tolerance.check(problem, backend="serial")


def worsts(result):
    return [row.worst for row in result.margins]


def test_an_idle_trimmer_hides_no_oscillation_inside_a_wide_range():
    result = check(case("follower-with-trimmer"))
    untuned = check(case("follower-with-trimmer").without_tuning())
    assert (result.passed, result.stable) == (False, False)
    poles = [each.details["poles"] for each in (result, untuned)]
    growth = [pole["real"] / pole["imaginary"] for pole in poles]
    assert growth[0] == pytest.approx(growth[1], rel=0.01)  # RL adds a trace of damping
    assert worsts(result) == pytest.approx(worsts(untuned), rel=1e-9)


def test_a_trim_at_room_temperature_cannot_know_the_tempco():
    """20 ppm over 100 K move 5 V by 10 mV, evenly over the boards, and 6 mV are allowed."""
    result = tolerance.estimate_yield(
        case("trimmed-reference"), samples=128, sampler="sobol", backend="serial"
    )
    assert worsts(result) == pytest.approx([5.010, 4.990], abs=1e-5)
    assert result.details["yield"] == pytest.approx(0.6, abs=0.06)
    assert result.details["tuning"]["R1"]["used"] == pytest.approx([-0.01, 0.01], abs=2e-4)


def test_a_trim_allows_for_the_known_range_of_drift():
    """The reference only ever rises, so a new board is set low by half of that."""
    reference = {"tolerance": "1%", "drift": {"life": ["0%", "+0.4%"], "solder": "1 mV"}}
    result = check(
        problem_of(
            "VREF ref 0 2.5\nE1 out 0 ref fb 1e9\nR1 out fb 10k\nR2 fb 0 10k",
            {"VREF": reference, "R1": {"tuning": "5%"}},
            [{"response": "voltage", "of": "out", "lower": 4.98, "upper": 5.02}],
        )
    )
    initial = 2.5 * 0.99
    low, high = initial - 1e-3, initial * 1.004 + 1e-3
    assert worsts(result) == pytest.approx(10 * np.array([high, low]) / (high + low), abs=1e-6)


@pytest.mark.parametrize("engine", ["netlist", "function"])
def test_a_setting_holds_at_the_peak_that_it_moves(engine):
    """The load takes most power where it matches R1 + R2, so R2 is turned to its high end."""
    parameters = {"R1": {"value": 5, "tolerance": "10%"}, "R2": {"value": 4, "tuning": "30%"}}
    conditions = {"RL": [0.01, 1e4]}
    specs = [{"response": "power", "of": "RL", "upper": 4.0}]
    problem = problem_of(
        "V1 in 0 12\nR1 in a 5\nR2 a out 4\nRL out 0 8", parameters, specs, conditions
    )
    if engine == "function":

        def power(p, f):
            return {"load": 0 * f + 144 * p["RL"] / (p["R1"] + p["R2"] + p["RL"]) ** 2}

        content = {
            "parameters": parameters | {"RL": 8},
            "conditions": conditions,
            "circuit": {"kind": "python", "responses": {"load": "W"}},
            "specs": [{"response": "load", "frequencies": [1], "upper": 4.0}],
        }
        problem = tolerance.Problem.from_dict(content, function=power)
    [row] = check(problem).margins
    assert row.worst == pytest.approx(36 / (4.5 + 5.2), rel=1e-5)
    assert row.values["RL"] == pytest.approx(4.5 + 5.2, rel=0.01)


def test_a_setting_stays_stable_under_every_load():
    """The limit wants a small RESR, with which some loads in the middle of the range oscillate."""
    netlist = (CASES / "verdicts" / "follower-with-trimmer.cir").read_text().splitlines()[1:-1]
    netlist = "\n".join(netlist)
    specs = [{"response": "gain", "output": "out", "frequencies": [1e9], "upper": 0}]
    loads = {"CL": [1e-10, 1e-5]}
    trimmer = {"RESR": {"value": 30, "tuning": [-29, 70]}}
    result = check(problem_of(netlist, trimmer, specs, loads))
    assert result.stable
    chosen = result.margins[0].values["RESR"]
    for share, stable in ((1.0, True), (0.9, False)):
        fixed = {"RESR": {"value": share * chosen}}
        assert check(problem_of(netlist, fixed, specs, loads)).stable is stable


TWO_DIVIDERS = "V1 in 0 10\nR1 in a 1k\nR2 a 0 1k\nR3 in b 1k\nR4 b 0 1k"


def window(node, half_width):
    limits = {"lower": 5 - half_width, "upper": 5 + half_width}
    return {"name": node, "response": "voltage", "of": node, **limits}


@pytest.mark.parametrize("other", [None, "1%"])
def test_a_failing_limit_leaves_the_trim_of_another_alone(other):
    parameters = {
        "R1": {"tolerance": "5%"},
        "R2": {"tuning": "10%"},
        "R3": {"tolerance": "5%"},
        "R4": {"tuning": other},
    }
    result = check(problem_of(TWO_DIVIDERS, parameters, [window("a", 0.01), window("b", 0.01)]))
    reach = 0.01 if other else 0
    expected = [10 * (1 - reach) / (1.95 - reach), 10 * (1 + reach) / (2.05 + reach)]
    assert worsts(result) == pytest.approx([5, 5, *expected], abs=1e-5)


def goal_problem(tuning, fixed=True):
    """The current is least with the largest R2, which the limit on the output holds back."""
    parameters = {
        "R1": {"tolerance": "5%", "max": 2000, "fixed": fixed},
        "R2": {"tuning": tuning, "fixed": True},
    }
    specs = [{"response": "current", "of": "R1", "goal": "minimize"}, window("a", 0.1)]
    return problem_of(TWO_DIVIDERS, parameters, specs)


def test_a_board_is_tuned_for_its_goal_within_its_limits():
    result = tolerance.estimate_yield(goal_problem("20%"), samples=32, backend="serial")
    assert result.passed and result.details["yield"] == 1
    goal, upper, _ = result.margins
    assert (goal.worst, upper.worst) == pytest.approx((4.9 / 950, 5.1), rel=1e-4)
    assert goal.monte_carlo <= goal.worst


def test_a_goal_does_not_hide_a_missed_limit():
    result = check(goal_problem("0.5%"))
    assert not result.passed
    assert worsts(result)[1:] == pytest.approx([10 * 995 / 1945, 10 * 1005 / 2055], rel=1e-6)


@pytest.mark.parametrize(("tuning", "reach"), [("20%", 1200), (["-30%", "-10%"], 900)])
def test_centering_improves_a_goal_until_the_trimmer_is_spent(tuning, reach):
    result = tolerance.center(goal_problem(tuning, fixed=False), backend="serial")
    assert result.passed and result.status == "converged"
    assert 1.05 * result.parameters["R1"] == pytest.approx(reach * 5.1 / 4.9, rel=1e-4)
