"""Every drawn board is judged under its own worst conditions, and optimising never does harm."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tolerance
from tests.examples import CASES

MATCHED_LOAD = CASES / "verdicts" / "matched-load.toml"


def estimate(problem, samples, **options):
    return tolerance.estimate_yield(problem, samples=samples, backend="serial", **options)


def stored_boards(result):
    return tolerance.load_run(result.run).table("outcomes")


def test_no_board_passes_if_each_fails_somewhere_in_a_wide_range():
    assert estimate(MATCHED_LOAD, 500).details["yield"] == 0


@pytest.mark.parametrize("path", ["netlist", "function", "trimmer"])
def test_each_board_fails_just_if_its_own_matched_load_takes_too_much(path):
    Path("load.cir").write_text("Load\nV1 in 0 12\nR1 in out 8\nRL out 0 8\nRT in 0 1k\n.end\n")
    content = {
        "parameters": {"R1": {"value": 8, "tolerance": "90%"}, "RL": 8},
        "conditions": {"RL": [1e-2, 1e4]},
        "circuit": {"kind": "spice", "file": "load.cir"},
        "specs": [{"response": "power", "of": "RL", "upper": 6}],
    }
    function = None
    if path == "trimmer":
        content["parameters"]["RT"] = {"tuning": "5%"}
    if path == "function":
        content["circuit"] = {"kind": "python", "responses": {"load": "W"}}
        content["specs"] = [{"response": "load", "frequencies": [1], "upper": 6}]

        def function(p, f):
            return {"load": 0 * f + 144 * p["RL"] / (p["R1"] + p["RL"]) ** 2}

    problem = tolerance.Problem.from_dict(content, function=function)
    boards = stored_boards(estimate(problem, 2000 if path == "netlist" else 160))
    assert np.array_equal(boards.error > 0, 36 / boards.value_R1 > 6)


def test_each_board_is_unstable_just_if_a_check_of_its_values_is():
    content = tolerance.load_problem(CASES / "verdicts" / "follower-with-trimmer.toml").to_dict()
    content["circuit"]["file"] = str(CASES / "verdicts" / "follower-with-trimmer.cir")
    content["parameters"] = {"RESR": {"value": 6, "tolerance": "90%"}}
    result = estimate(content, 200)
    poles = stored_boards(result).query("spec == 'stability'").sort_values("value_RESR")
    unstable = (poles.error > 0).to_numpy()
    count = unstable.sum()
    assert 0 < count < 200 and unstable[:count].all()
    for row, stable in ((count - 1, False), (count, True)):
        content["parameters"] = {"RESR": {"value": float(poles.value_RESR.iloc[row])}}
        assert tolerance.check(content, backend="serial").stable is stable


def test_optimising_never_trades_rare_failures_for_a_better_worst_case():
    """Centering moves away from the far but unlikely end of VA, and towards the near end of VB."""
    Path("sums.cir").write_text("Sums\nVX x 0 10\nVA a x 10\nVB b x 10\nRA a 0 1\nRB b 0 1\n.end\n")
    normal = {"distribution": "normal", "sigma": 0.3, "fixed": True}
    content = {
        "parameters": {
            "VX": {"value": 10},
            "VA": {"tolerance": 3, **normal},
            "VB": {"tolerance": 2, **normal},
        },
        "circuit": {"kind": "spice", "file": "sums.cir"},
        "specs": [
            {"name": "a", "response": "voltage", "of": "a", "upper": 21.6},
            {"name": "b", "response": "voltage", "of": "b", "lower": 18.4},
        ],
    }

    def failure_rate(design):
        shift = design.parameters["VX"] - 10
        return stats.norm.sf(np.array([1.6 - shift, 1.6 + shift]) / 0.3).sum()

    start = 2 * stats.norm.sf(1.6 / 0.3)
    assert failure_rate(tolerance.center(content, backend="serial")) > 100 * start
    assert failure_rate(estimate(content, 1000, optimize=True)) <= start * (1 + 1e-9)
