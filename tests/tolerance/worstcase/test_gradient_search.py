"""The search that follows the gradients of a costly model, and its test of their prediction."""

import re
import shutil
import subprocess
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import ROOT
from tests.filters import random_filter
from tests.long_filters import LongFilter
from tolerance.results.summary import summary_lines

NEEDS_NGSPICE = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def function_problem(function, shares, specs, conditions=None):
    """Return a problem in which `function` takes the parts' values as an array, and a load."""
    names = [f"x{k}" for k in range(len(shares))]

    def model(values, frequencies):
        levels = function(np.array([values[name] for name in names]), values.get("load"))
        return {name: level + 0 * frequencies for name, level in levels.items()}

    parameters = {
        name: {"value": 1, "tolerance": f"{100 * share}%"}
        for name, share in zip(names, shares, strict=True)
    }
    content = {
        "parameters": parameters | ({"load": 1} if conditions else {}),
        "conditions": {"load": conditions} if conditions else {},
        "circuit": {"kind": "python", "responses": dict.fromkeys(specs, "V")},
        "specs": [{"name": x, "response": x, "frequencies": [1], "upper": 1} for x in specs],
    }
    return tolerance.Problem.from_dict(content, function=model)


def check(problem, **options):
    return tolerance.check(problem, backend="serial", **options)


def worst_vertex(function, shares, name, loads=(None,)):
    corners = product(*((1 - share, 1 + share) for share in shares))
    return max(function(np.array(x), load)[name] for x in corners for load in loads)


def test_the_calls_grow_in_proportion_to_the_parts():
    for count in (20, 60):
        powers = np.random.default_rng(count).uniform(-1, 1, count)
        problem = function_problem(
            lambda x, load, powers=powers: {"y": np.prod(x**powers)}, [0.002] * count, ["y"]
        )
        result = check(problem)
        assert result.margins[0].worst == pytest.approx(
            np.prod((1 + 0.002 * np.sign(powers)) ** powers), rel=1e-7
        )
        assert result.details["gradient_search"] == ["y"]
        assert result.details["calls"] < 5 * count + 30


def test_only_the_limit_that_its_gradient_predicts_badly_gets_the_full_search():
    pattern = np.array([1, -1, -1, 1, 1, 1, -1, 1, -1, -1])

    def levels(x, load):
        return {"sum": x.sum(), "detuning": (pattern @ (x - 1)) ** 2 + 1e-3 * x[0] - 1e-3 * x[3]}

    result = check(function_problem(levels, [0.05] * 10, ["sum", "detuning"]))
    assert result.details["gradient_search"] == ["sum"]
    assert result.details["full_search"] == ["detuning"]
    assert "The gradients predicted detuning badly" in " ".join(
        " ".join(summary_lines(result)).split()
    )
    for row in result.margins:
        assert row.worst == pytest.approx(worst_vertex(levels, [0.05] * 10, row.spec))


def test_a_resumed_run_still_says_which_search_served_each_limit():
    def levels(x, load):
        return {"sum": x.sum(), "bowl": ((x - 1) ** 2).sum()}

    def interrupt(step):
        raise KeyboardInterrupt

    problem = function_problem(levels, [0.05] * 9, ["sum", "bowl"])
    with pytest.raises(KeyboardInterrupt):
        check(problem, out="run", progress=interrupt)
    assert len(tolerance.load_run("run").iterations) == 1
    result = tolerance.resume("run", backend="serial", function=problem.function)
    assert result.details["gradient_search"] == ["sum"]
    assert result.details["full_search"] == ["bowl"]


def test_a_part_with_a_wide_tolerance_needs_no_full_search():
    shares = [0.4] + [0.01] * 9

    def levels(x, load):
        return {"offset": 1 / x[0] + x[1:] @ np.linspace(-0.5, 0.4, 9)}

    result = check(function_problem(levels, shares, ["offset"]))
    assert result.details["full_search"] == []
    assert result.margins[0].worst == pytest.approx(worst_vertex(levels, shares, "offset"))


@pytest.mark.parametrize("loads", [[0.8, 1.2], [0.01, 100]])
def test_parts_whose_slopes_turn_with_a_condition(loads):
    """The nominal board is worst at the high end, but the parts can do more at the low end."""
    slopes = np.random.default_rng(0).normal(size=(2, 10)) * [[3], [1]]

    def levels(x, load):
        place = (load - loads[0]) / (loads[1] - loads[0])
        return {"y": 1 + 0.05 * place + ((1 - place) * slopes[0] + place * slopes[1]) @ (x - 1)}

    result = check(function_problem(levels, [0.01] * 10, ["y"], loads))
    assert result.margins[0].worst == pytest.approx(worst_vertex(levels, [0.01] * 10, "y", loads))


@pytest.mark.parametrize("seed", [43, 102, 108, 168])
def test_a_filter_with_tight_tolerances_loses_no_vertex(seed):
    """Their ripples move with pairs of parts, and seed 108 is worst where no gradient points."""
    cascade, function = random_filter(seed, scale=0.12 if seed < 108 else 0.25)
    exact = check(cascade, vertices="all")
    for row, expected in zip(check(function).margins, exact.margins, strict=True):
        assert row.worst == pytest.approx(expected.worst, abs=1e-5)


@pytest.mark.parametrize(("seed", "offset"), [(1, 0.0), (3, 0.06)])
def test_the_ringing_of_a_long_filter_needs_no_full_search(seed, offset):
    """The parts shift it by much of a period, so that a linear model misses it."""
    chain = LongFilter.of(seed)
    result = check(chain.problem(offset))
    assert result.details["full_search"] == []
    assert result.details["calls"] < 20 * len(chain.shares)
    upper, lower = result.margins
    # The reference tries only vertices, and the inside of the box may be a little worse.
    assert -1e-6 < upper.worst - (chain.worst(1) + offset / 0.7) < 1e-3
    assert -1e-6 < chain.worst(-1) + offset / 1.3 - lower.worst < 1e-3


def test_many_parts_get_the_full_search_for_an_effect_that_no_gradient_shows():
    pattern = np.random.default_rng(0).choice([-1, 1], 18)

    def levels(x, load):
        return {"y": (pattern @ (x - 1)) ** 2 + 0.01 * x.sum()}

    result = check(function_problem(levels, [0.05] * 18, ["y"]))
    assert result.details["full_search"] == ["y"]
    assert result.margins[0].worst == pytest.approx(0.81 + 0.01 * (18 + 0.05 * abs(pattern.sum())))


def test_a_step_of_centering_costs_no_call_for_each_fixed_part():
    """The best x0 is near 1.5, and on the way there the slopes by six of the parts turn."""
    turning_points = np.linspace(0.55, 2.05, 20)

    def levels(x, load):
        return {"y": (x[0] - 1.5) ** 4 + 0.1 * (x[0] - turning_points) @ (x[1:] - 1)}

    problem = function_problem(levels, [0.01] * 21, ["y"])
    content = problem.to_dict()
    for k in range(1, 21):
        content["parameters"][f"x{k}"]["fixed"] = True
    points = []

    def counting(values, frequencies):
        points.append(values)
        return problem.function(values, frequencies)

    counts = []
    result = tolerance.center(
        tolerance.Problem.from_dict(content, function=counting),
        backend="serial",
        starts=1,
        progress=lambda step: counts.append(len(points)),
    )
    x = np.linspace(1, 2, 10001)[:, None] * [0.99, 1.01]
    worst = ((x - 1.5) ** 4 + 1e-3 * np.abs(x[..., None] - turning_points).sum(axis=2)).max(axis=1)
    assert result.margins[0].worst == pytest.approx(worst.min(), rel=1e-2)
    assert np.diff(counts).min() < 20


@NEEDS_NGSPICE
def test_a_regulator_runs_each_analysis_only_where_it_is_needed():
    result = check(ROOT / "tests/cases/speed/regulator15.toml")
    # These are from the full search, which takes 1,768 outcomes.
    expected = [8.2813, 8.15414, -26.61158, 8.29558, 8.13009]
    assert [row.worst for row in result.margins] == pytest.approx(expected, abs=2e-5)
    assert result.stable
    assert result.details["calls"] <= 400
    calls = tolerance.load_run(result.run).calls
    assert calls["time"].notna().sum() < 0.6 * result.details["calls"]


@NEEDS_NGSPICE
def test_separate_stages_share_their_outcomes():
    stages = range(8)
    cards = [f"RA{k} in n{k} {k + 1}k\nRB{k} n{k} d{k} 2k\nD{k} d{k} 0 SIGNAL" for k in stages]
    Path("stages.cir").write_text("\n".join(["Stages", "V1 in 0 10", *cards, ".model SIGNAL D"]))
    content = {
        "circuit": {"kind": "spice", "file": "stages.cir", "tolerances": {"resistors": "5%"}},
        "specs": [{"response": "voltage", "of": f"n{k}", "upper": 9} for k in stages],
    }
    result = check(tolerance.Problem.from_dict(content))
    for k, row in zip(stages, result.margins, strict=True):
        assert (row.offsets[f"RA{k}"], row.offsets[f"RB{k}"]) == (-1, 1)
    assert result.details["calls"] < 5 * 16


@NEEDS_NGSPICE
@pytest.mark.parametrize(("resistance", "stable"), [("10k", True), ("-100", False)])
def test_diodes_among_passive_parts_are_stable_without_a_search(resistance, stable):
    cards = f"V1 in 0 1\nR1 in a 1k\nL1 a out 1m\nC1 out 0 1n\nRL out 0 {resistance}\nD1 0 in D"
    Path("tank.cir").write_text(f"Tank\n{cards}\n.model D D(CJO=2p)\n")
    content = {
        "parameters": {"R1": {"tolerance": "5%"}},
        "circuit": {"kind": "spice", "file": "tank.cir"},
        "specs": [{"response": "voltage", "of": "out", "upper": 9}],
    }
    result = check(tolerance.Problem.from_dict(content))
    assert result.stable is stable
    assert ("poles" in result.details) is not stable


@NEEDS_NGSPICE
def test_a_deck_holds_only_the_bins_that_its_devices_may_use():
    edges = [1, 2, 4, 8, 16, 32]
    bins = [
        f".model N.{k} NMOS (level=54 vth0={k / 10} lmin={low}u lmax={high}u wmin=1u wmax=1m)"
        for k, (low, high) in enumerate(pairwise(edges), 1)
    ]
    stages = [f"R{x} in d{x} 10k\nM{x} d{x} d{x} 0 0 N l={x} w=20" for x in (5, 20)]
    lines = ["Bins", "V1 in 0 3", *stages, *bins, ".option scale=1u"]
    script = [".control", "op", "print v(d5) v(d20)", "quit", ".endc"]
    Path("bins.cir").write_text("\n".join(lines))
    Path("plain.cir").write_text("\n".join([*lines, *script, ".end\n"]))
    plain = subprocess.run(["ngspice", "-n", "-b", "plain.cir"], capture_output=True, text=True)
    content = {
        "circuit": {"kind": "spice", "file": "bins.cir"},
        "specs": [{"response": "voltage", "of": node, "upper": 3} for node in ("d5", "d20")],
    }
    result = check(tolerance.Problem.from_dict(content))
    expected = map(float, re.findall(r"(?m)^v\S+ = (\S+)$", plain.stdout))
    assert [row.worst for row in result.margins] == pytest.approx(list(expected), rel=1e-3)
    deck = Path(result.run, result.details["corners"][0]).read_text()
    assert deck.count(".model") == 2
