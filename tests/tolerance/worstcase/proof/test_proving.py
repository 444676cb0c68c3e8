import json
import math
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import tolerance
from tests.examples import CONFIGS, edited, written
from tests.growing_filters import chebyshev_ladder, sallen_key_cascade
from tests.tolerance.worstcase.proof.test_soundness import nominal_cases
from tolerance.api.session import RunSession
from tolerance.cli import main
from tolerance.worstcase.box import boxes_for_spec_limits
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.proof import prover
from tolerance.worstcase.proof.prover import evaluate_single_case
from tolerance.worstcase.search import WorstCaseSearchResult

PAPER = CONFIGS / "transformer3-paper.toml"
CUT_SHORT = 400  # cells, of the 600 that its proof takes


def netlist_problem(cards, specs, output="out", **tables):
    Path("own.cir").write_text("title\n" + cards)
    circuit = {"kind": "spice", "file": "own.cir", "output": output}
    return tolerance.Problem.from_dict({"circuit": circuit, "specs": specs} | tables)


def test_the_papers_transformer_is_proven_and_stored():
    done = CliRunner().invoke(main, ["check", str(PAPER), "--prove", "--json", "--out", "run"])
    result = json.loads(done.stdout)
    assert result["proven"] and round(result["worst_error"], 6) == 0.338706
    assert 0 <= result["bound"] - result["worst_error"] <= 1e-4

    run = tolerance.load_run("run")
    assert run.result.bound == result["bound"]
    assert "Proven: for every outcome, 'reflection' is at most 0.338" in str(run.result)
    table = run.table("proof")
    assert table.bound.is_monotonic_decreasing and table.bound.iloc[0] == math.inf
    assert (table.bound.iloc[-1], table.cells.iloc[-1]) == (
        result["bound"],
        result["proof"]["cells"],
    )


def test_without_a_proof_there_is_no_bound():
    result = tolerance.check(PAPER)
    assert (result.bound, result.proven, "roven" in str(result)) == (None, False, False)


@pytest.mark.parametrize(
    "name",
    [
        "cavity6",
        "filter7",
        "interdigital7",
        "lc-lowpass",
        "lowpass3",
        "lowpass5",
        "lowpass6",
        "microstrip-lowpass",
        "sallen-key",
        "transformer2",
        "transformer3-nominal",
        "waveguide7",
    ],
)
def test_the_examples_are_proven_once_centered(name):
    result = tolerance.center(CONFIGS / f"{name}.toml", prove=True, max_cells=30_000)
    assert result.proven
    if result.margins[0].goal:
        assert 0 <= result.bound - result.worst_error <= 1e-4
        return
    assert ("PASS is certain" in str(result)) == result.passed == (result.bound <= 0)
    for margin, proven in zip(result.margins, result.details["proof"]["limits"], strict=True):
        assert 0 <= margin.margin - proven["margin"] <= 0.01


def test_assigned_tolerances_are_proven_to_pass_though_they_leave_no_margin():
    result = tolerance.assign(CONFIGS / "lowpass3.toml", prove=True)
    assert -1e-4 < result.worst_error <= result.bound <= 0


@pytest.mark.parametrize(("order", "most"), [(12, 300), (16, 400)])
def test_buffered_stages_take_few_cells(order, most):
    assert tolerance.check(sallen_key_cascade(order), prove=True, max_cells=most).proven


@pytest.fixture
def blind_search(monkeypatch):
    """A search that evaluates the middle of the box and the cases that it is handed, no more."""

    def search(self, problem, nominal, followed, needed, depth):
        boxes = boxes_for_spec_limits(problem, nominal)
        followed = followed if len(followed) else nominal_cases(problem)
        rows = zip(followed.limit, followed.offsets, followed.frequency, strict=True)
        cases = WorstCaseTable.concatenate(
            [evaluate_single_case(boxes[limit], *place) for limit, *place in rows]
        )
        cases.key[:] = followed.key
        return WorstCaseSearchResult(cases, "searched")

    monkeypatch.setattr(RunSession, "_replay_or_search", search)


def test_the_proof_alone_finds_the_worst_case(blind_search):
    assert tolerance.check(PAPER).worst_error < 0.25
    result = tolerance.check(PAPER, prove=True, gap=1e-7)
    assert result.proven and result.worst_error == pytest.approx(0.338706, abs=6e-7)
    assert list(result.active[0].offsets.values()) == [-1, 1, 1, 1, -1, -1]
    assert result.start_error == result.worst_error
    assert result.active[0].frequency == pytest.approx(0.7911e9, rel=1e-3)
    assert tolerance.load_run(result.run).iterations.worst_error.iloc[-1] == result.worst_error


def test_a_case_of_the_proof_is_kept_though_the_search_drops_it(blind_search, monkeypatch):
    search = RunSession._replay_or_search

    def search_without_hints(self, problem, nominal, followed, needed, depth):
        return search(self, problem, nominal, followed[:0], needed, depth)

    monkeypatch.setattr(RunSession, "_replay_or_search", search_without_hints)
    result = tolerance.check(PAPER, prove=True, gap=1e-7)
    assert result.worst_error == pytest.approx(0.338706, abs=6e-7)


# A divider whose worst outcomes lie at the two ends of R2, wherever R1 is centered.
DIVIDER = "V1 in 0 AC 1\nR1 in out 3k\nR2 out 0 1k\n"
HALF = [{"response": "gain", "frequencies": [1e3], "lower": -7, "upper": -5}]


def test_centering_goes_on_from_what_the_proof_finds(blind_search):
    parameters = {"R1": {"tolerance": 0}, "R2": {"tolerance": "20%", "fixed": True}}
    problem = netlist_problem(DIVIDER, HALF, parameters=parameters)
    blind, result = tolerance.center(problem), tolerance.center(problem, prove=True, gap=1e-6)
    ohms = np.linspace(900, 1100, 200_001)
    low, high = (20 * np.log10(r / (r + ohms)) for r in (800, 1200))
    errors = np.maximum(-7 - low, high + 5)
    assert blind.worst_error == pytest.approx(-1)
    assert (result.proven, result.status) == (True, "converged")
    assert result.worst_error == pytest.approx(errors.min(), abs=1e-5)


def test_a_start_that_the_proof_shows_to_be_better_is_kept(blind_search):
    parameters = {"R1": {"value": 975, "tolerance": 0}, "R2": {"tolerance": "20%", "fixed": True}}
    problem = netlist_problem(DIVIDER, HALF, parameters=parameters)
    assert tolerance.center(problem, max_evaluations=2).parameters["R1"] > 990
    result = tolerance.center(problem, prove=True, gap=1e-6, max_evaluations=2)
    assert result.proven and result.parameters["R1"] == 975
    low, high = (20 * np.log10(r / (r + 975)) for r in (800, 1200))
    assert result.worst_error == pytest.approx(max(-7 - low, high + 5), abs=1e-5)


def test_assignment_goes_on_from_what_the_proof_finds(blind_search):
    parameters = {"R1": {"value": "1k", "tolerance": 0, "fixed": True}, "R2": {"tolerance": "5%"}}
    result = tolerance.assign(netlist_problem(DIVIDER, HALF, parameters=parameters), prove=True)
    low, high = (1 / (10 ** (loss / 20) - 1) for loss in (7, 5))
    assert result.passed and result.bound <= 0
    assert result.tolerances["R2"] == pytest.approx((high - low) / (high + low), rel=1e-3)


def test_at_the_limit_on_cells_the_bound_so_far_is_given():
    result = tolerance.check(PAPER, prove=True, max_cells=CUT_SHORT)
    assert not result.proven and result.worst_error + 1e-4 < result.bound < math.inf
    assert result.details["proof"]["cells"] == CUT_SHORT and "--max-cells" in str(result)


def test_a_bound_below_zero_proves_a_pass_before_the_gap_is_closed():
    problem = written(edited("transformer3-paper", 'goal = "minimize"', "upper = 0.7"))
    result = tolerance.check(problem, prove=True, max_cells=CUT_SHORT)
    assert not result.proven and result.bound < 0 and "PASS is certain" in str(result)


def test_ctrl_c_gives_the_bound_so_far():
    seen = []

    def interrupt(step):
        if step.stage == "proof" and step.bound < math.inf:
            seen.append(step.bound)
            raise KeyboardInterrupt

    result = tolerance.check(chebyshev_ladder(15, "2%"), prove=True, progress=interrupt)
    assert ([result.bound], result.proven) == (seen, False) and "interrupted" in str(result)
    assert tolerance.load_run(result.run).result == result


def test_workers_give_the_same_proof():
    alone, shared = (
        tolerance.check(chebyshev_ladder(15, "2%"), prove=True, backend=backend, workers=workers)
        for backend, workers in (("serial", None), ("process", 2))
    )
    assert (alone.bound, alone.details["proof"]) == (shared.bound, shared.details["proof"])


def test_a_full_frontier_is_worked_off_depth_first(monkeypatch):
    monkeypatch.setattr(prover, "_MOST_NUMBERS", 500)
    result = tolerance.check(chebyshev_ladder(15, "2%"), prove=True)
    assert result.proven and result.details["proof"]["cells"] < 6000


@pytest.mark.parametrize(
    ("terminals", "most"), [({"ports": ["RS", "RL"]}, 0), ({"output": "out"}, -6.0206)]
)
def test_passivity_bounds_the_gain_of_a_lossless_ladder_at_once(terminals, most):
    Path("own.cir").write_text((CONFIGS / "lc-lowpass.cir").read_text().replace(" 0.3", " 0"))
    classes = {"tolerances": {"capacitors": "5%", "inductors": "5%", "resistors": 0}}
    circuit = {"kind": "spice", "file": "own.cir"} | classes | terminals
    spec = {"response": "gain", "band": ["1 MHz", "10 MHz"], "upper": 0.1}
    result = tolerance.check({"circuit": circuit, "specs": [spec]}, prove=True)
    assert result.bound == pytest.approx(most - 0.1) and result.details["proof"]["cells"] < 5


def test_a_divider_is_proven_over_its_whole_stack_up():
    resistor = {"tolerance": "1%", "tempco": "100 ppm", "aging": ["0%", "+0.5%"]}
    specs = [
        {"response": "voltage", "of": "out", "lower": 1.5, "upper": 1.7},
        {"response": "power", "of": "R2", "upper": "1 mW"},
    ]
    problem = netlist_problem(
        "V1 in 0 5\nR1 in out 10k\nR2 out 0 4.7k\n",
        specs,
        parameters={"R1": resistor, "R2": resistor},
        conditions={"temperature": [-40, 85], "V1": [4.9, 5.1]},
    )
    result = tolerance.check(problem, prove=True)
    upper, lower, power = (entry["margin"] for entry in result.details["proof"]["limits"])
    assert result.proven and "PASS is certain" in str(result)
    assert [1.5 + lower, 1.7 - upper] == pytest.approx([1.526460, 1.673037], abs=1.1e-5)
    assert 0 <= result.margins[2].margin - power < 1e-7


@pytest.mark.parametrize(
    ("share", "tuning", "bounded"),
    [("5%", "20%", True), ("25%", "40%", False), ("5%", ["+20%", "+40%"], False)],
)
def test_tuned_boards_are_proven_only_if_they_pass_untuned(share, tuning, bounded):
    parameters = {
        "R1": {"value": "1k", "tolerance": 0},
        "R2": {"tolerance": share, "tuning": tuning},
    }
    result = tolerance.check(netlist_problem(DIVIDER, HALF, parameters=parameters), prove=True)
    assert (result.bound is not None, result.proven) == (bounded, False)
    assert ("PASS is certain" in str(result)) == bounded != ("limit untuned" in str(result))
    assert not bounded or result.worst_error < result.bound < 0


def test_a_goal_is_bounded_in_its_own_unit():
    result = tolerance.check(written(edited("transformer3")), prove=True)
    [proven] = result.details["proof"]["limits"]
    assert 0 <= proven["worst"] - result.margins[0].worst <= 1e-4
    assert "is at most 0.472" in str(result)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("equalizer", "does not cover the measurement group_delay"),
        ("transformer3-python", "only cascades and linear netlists"),
        ("reflection-amplifier", "Not proven for stability: diode.s1p has gain"),
    ],
)
def test_what_is_not_covered_has_no_bound_and_says_why(name, reason):
    result = tolerance.check(CONFIGS / f"{name}.toml", prove=True)
    assert (result.bound, result.proven) == (None, False) and reason in str(result)


def test_one_uncovered_specification_leaves_the_others_their_bounds():
    text = edited("lowpass5") + '[[specs]]\nresponse = "ripple"\nband = [0, 1e8]\nupper = 3\n'
    result = tolerance.check(written(text), prove=True)
    proof = result.details["proof"]
    assert result.bound is None and [entry["spec"] for entry in proof["unproven"]] == ["ripple"]
    assert [entry["bound"] is None for entry in proof["limits"]] == [False, False, True]


def test_a_line_with_gain_is_not_taken_as_passive():
    text = edited("transformer3", 'quarter_waves = "l1"', 'quarter_waves = "l1", loss = -0.1')
    assert "loss may be negative" in str(tolerance.check(written(text), prove=True))


def test_a_gap_in_a_formula_that_the_search_missed_is_not_proven(blind_search):
    cards = ".param k=1\nV1 in 0 AC 1\nR1 in out {1k + sqrt(abs(k - 1.03) - 1e-6)}\nR2 out 0 1k\n"
    problem = netlist_problem(cards, HALF, parameters={"k": {"tolerance": "5%"}})
    assert tolerance.check(problem).passed
    assert tolerance.check(problem, prove=True).bound is None


@pytest.mark.parametrize(
    "options",
    [{"prove": False, "gap": 0.1}, {"gap": 0}, {"gap": math.nan}, {"max_cells": 0.5}, {"prove": 1}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(tolerance.InputError):
        tolerance.check(PAPER, **{"prove": True} | options)
