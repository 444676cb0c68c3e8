"""Every minimax method on problem files."""

import json

import pytest

import tolerance
from tests.examples import CONFIGS, command, edited, example, written

FOLLOWING = ["least-pth", "xi", "p-extrapolation"]


@pytest.mark.parametrize("method", [*FOLLOWING, "hald-madsen", "broyden"])
def test_centering_transformer3(method):
    result = tolerance.center(example("transformer3"), method=method)
    assert (result.status, result.guarantee) == ("converged", "all-vertices")
    assert result.worst_error == pytest.approx(0.335961, abs=2e-6)
    steps = tolerance.load_run(result.run).iterations
    assert (steps.stage != "verify").sum() == result.evaluations


@pytest.mark.parametrize("method", [*FOLLOWING, "hald-madsen"])
def test_filter7_over_its_continuous_band(method):
    result = tolerance.optimize(example("filter7"), method=method)
    assert (result.status, result.worst_error) == ("converged", pytest.approx(-0.028235, abs=1e-6))


@pytest.mark.parametrize(
    ("loss", "bound"), [(50, -0.0283), (55, 0.1154), (60, 0.4954), (65, 1.3148)]
)
def test_the_first_lower_bound_of_xi_is_the_papers(loss, bound):
    ripples = [2.175e9 * f for f in (0.5, 0.5395, 0.6636, 0.8741, 1.1259, 1.3364, 1.4605, 1.5)]
    band = 'band = ["1.0875 GHz", "3.2625 GHz"]'
    problem = written(edited("filter7", band, f"frequencies = {ripples}", '"50 dB"', str(loss)))
    result = tolerance.optimize(problem, method="xi")
    bounds = result.details["lower_bounds"]
    assert bounds[0] == pytest.approx(bound, abs=1e-4)
    assert max(bounds) <= result.worst_error + 1e-7


def test_options_reach_the_solver():
    problem, options = example("transformer3-nominal"), {"stage2": False, "initial_step": 0.01}
    result = tolerance.optimize(problem, method="hald-madsen", options=options, max_evaluations=40)
    steps = tolerance.load_run(result.run).iterations
    assert set(steps.stage) == {"start", "linear", "verify"}
    assert steps.radius[1] <= 0.02


def test_compare():
    file = CONFIGS / "transformer3-nominal.toml"
    done = command("compare", file, "--max-evaluations", 400, "--json", "--out", "all")
    rows = {row["method"]: row for row in json.loads(done.stdout)["methods"]}
    assert (done.returncode, len(rows), rows.pop("razor")["status"]) == (0, 7, "max-evaluations")
    assert {round(row["worst_error"], 5) for row in rows.values()} == {0.19729}
    assert len(tolerance.load_runs("all")) == 7
    assert "0.197291" in command("compare", file, "--method", "sqp,xi").stdout


def test_a_method_without_constraints_says_so_before_it_stores_anything():
    problem = written(edited("transformer3") + "[[constraints]]\nterms = { l1 = 1 }\nmax = 1\n")
    with pytest.raises(tolerance.InputError, match="no linear constraints"):
        tolerance.compare(problem, ["sqp", "razor"])
    assert tolerance.load_runs().empty
