"""What the black-box search saves by its local models, and the measurements that it serves."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest

import tolerance
from cluster import Backend
from tests.examples import ROOT
from tests.netlists import needs_ngspice
from tolerance.worstcase.blackbox.local_model import gradient_estimation_weights
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.methods import WorstCaseSearcher

AMPLIFIER = ROOT / "tests/cases/blackbox/amplifier.toml"


@needs_ngspice
@pytest.mark.parametrize(
    ("job", "error", "most"), [(tolerance.check, 2.081628, 60), (tolerance.center, -0.55597, 250)]
)
def test_the_amplifier_takes_few_calls(job, error, most):
    result = job(AMPLIFIER, backend="serial")
    assert (result.status, result.guarantee) == ("converged", "all-vertices")
    assert result.worst_error == pytest.approx(error, abs=1e-4)
    assert result.details["calls"] <= most


def test_an_estimated_gradient_is_far_better_than_a_borrowed_one():
    rng, corners = np.random.default_rng(0), np.array(list(product([-1.0, 1.0], repeat=4)))
    estimated = borrowed = 0.0
    for _ in range(20):
        g, H = rng.normal(size=4), 0.1 * rng.normal(size=(4, 4))
        values = corners @ g + ((corners @ H) * corners).sum(axis=1)
        slopes, (own, other) = g + corners @ (H + H.T), rng.choice(16, 2, replace=False)
        apart, data = corners - corners[own], np.append(values - values[own], slopes[other])
        estimated += np.linalg.norm(
            gradient_estimation_weights(apart, apart[[other]]) @ data - slopes[own]
        )
        borrowed += np.linalg.norm(slopes[other] - slopes[own])
    assert estimated < borrowed / 2


@pytest.mark.parametrize(
    ("function", "worst"),
    [
        # The hump is on an edge, and away from the highest vertex.
        (lambda a, b, c: 0.01 * a * b + (1 - c**2) * (1 - a) * (1 + b) / 8 + 0.1 * a, 0.39),
        # The two curvatures cancel at the centre.
        (lambda a, b, c: b**2 - a**2 + 0.1 * c, 1.1),
        # The function is nearly linear, and turns just short of a vertex.
        (lambda a, b, c: a + b + 0.018 * c - 0.01 * c**2, 2.0081),
    ],
)
def test_a_worst_case_inside_the_box_is_not_lost_to_the_local_model(function, worst):
    plain = {
        "parameters": {name: {"value": 0, "tolerance": 1} for name in "abc"},
        "circuit": {"kind": "python", "responses": {"y": "V"}},
        "specs": [{"response": "y", "frequencies": [1], "upper": 0}],
    }
    problem = tolerance.Problem.from_dict(plain, function=lambda p, f: function(**p) + 0 * f)
    for seed in range(3):
        found = tolerance.check(problem, seed=seed, backend="serial")
        assert found.worst_error == pytest.approx(worst, abs=1e-6)


NETLIST = "t\nV1 in 0 AC 1\nL1 in a {L}\nC1 a out {C}\nR1 out 0 {R}\n"
RESONATOR = {
    "parameters": {
        "L": {"value": 1e-2, "tolerance": "2%", "tempco": "300 ppm"},
        "C": {"value": 1e-8, "tolerance": "2%", "tempco": ["-500 ppm", "-100 ppm"]},
        "R": {"value": 400, "tolerance": "1%", "fixed": True},
    },
    "conditions": {"temperature": [-40, 85]},
    "specs": [
        {"response": "center_frequency", "band": [2e3, 1e5], "lower": 16e3, "upper": 19e3},
        {"response": "bandwidth", "band": [2e3, 1e5], "lower": 5e3, "upper": 6.5e3},
        {"response": "gain", "relative_to": 17e3, "band": [5e4, 1e5], "upper": -10},
        {"response": "phase", "frequencies": [17e3], "lower": -30, "upper": 30},
    ],
}


def resonator(kind):
    if kind == "spice":
        Path("r.cir").write_text(NETLIST + ".param L=1 C=1 R=1\n.end\n")
        circuit = {"file": "r.cir", "output": "out"}
    elif kind == "command":
        doubled = NETLIST.replace("{", "{{").replace("}", "}}")
        Path("t.cir").write_text(doubled + ".temp {{temperature}}\n.ac dec 200 1k 200k\n.end\n")
        circuit = {"command": "ngspice -b -r t.raw t.cir", "template": "t.cir"}
        circuit |= {"result": "t.raw", "output": "v(out)"}
    else:
        circuit = {}

    def function(p, f):
        s = 2j * np.pi * f
        return p["R"] / (p["R"] + s * p["L"] + 1 / (s * p["C"]))

    plain = RESONATOR | {"circuit": {"kind": kind} | circuit}
    return tolerance.Problem.from_dict(plain, function=function if kind == "python" else None)


@pytest.mark.parametrize("kind", ["python", pytest.param("command", marks=needs_ngspice)])
def test_single_numbers_and_temperature_agree_with_the_built_in_model(kind):
    exact, found = (tolerance.check(resonator(k), backend="serial") for k in ("spice", kind))
    assert [m.worst for m in found.margins] == pytest.approx(
        [m.worst for m in exact.margins], rel=1e-5
    )


def test_single_numbers_and_temperature_are_centered_as_in_the_built_in_model():
    exact, found = (tolerance.center(resonator(k), backend="serial") for k in ("spice", "python"))
    assert found.status == "converged"
    assert found.worst_error == pytest.approx(exact.worst_error, abs=1e-5)


@pytest.mark.parametrize("count", [1, 2])
def test_an_operating_point_is_searched_alone_and_beside_a_gain(count):
    Path("d.cir").write_text("t\nV1 in 0 DC 5 AC 1\nR1 in out 1k\nR2 out 0 1k\n.end\n")
    plain = {
        "circuit": {"kind": "spice", "file": "d.cir", "output": "out"},
        "parameters": {name: {"tolerance": "1%"} for name in ("R1", "R2")},
        "specs": [
            {"response": "voltage", "of": "out", "upper": 1},
            {"response": "gain", "frequencies": [10, 990], "upper": 0},
        ][:count],
    }
    problem, none = tolerance.Problem.from_dict(plain), WorstCaseTable.empty(2)
    cases = (
        WorstCaseSearcher(Backend(problem))
        .search_spec_limits(problem, problem.start, none, none.key, "thorough")
        .cases
    )
    worst = [cases.error[cases.worst_case_index_of_limit(limit)] for limit in range(count)]
    assert worst == pytest.approx([5 * 0.505 - 1, 20 * np.log10(0.505)][:count])
