"""Random .params and factors, and the suffix a."""

import json
from pathlib import Path

import pytest

import tolerance
from tests.examples import written

RANDOM = "divider\n.param rr=agauss(10k,300,3)\nV1 in 0 10\n"
HALF = ".subckt half a b\nR1 a b {rr}\n.ends\n"


def divider(netlist, parameters=""):
    Path("net.cir").write_text(netlist)
    return written(
        f'[parameters]\n{parameters}\n[circuit]\nkind = "spice"\nfile = "net.cir"\n'
        '[[specs]]\nresponse = "voltage"\nof = "out"\nlower = "4.95 V"\nupper = "5.05 V"\n'
    )


def extremes(problem):
    return sorted(row.worst for row in tolerance.check(problem, backend="serial").margins)


@pytest.mark.parametrize(
    ("parts", "parameters", "reach"),
    [
        ("R1 in out {rr}\nR2 out 0 {rr}", "", 0.15),
        ("R1 in out {rr}\nR2 out 0 {rr}", "rr = {}", 0.15),
        (f"{HALF}X1 in out half\nX2 out 0 half", "", 0.15),
        (".func r() {rr}\nR1 in out {r()}\nR2 out 0 {r()}", "", 0.15),
        (".param q={2*mc(5k,0.03)}\nR1 in out {q}\nR2 out 0 {q}", "", 0.15),
        ("R1 in m 1\nR2 m 0 1\nV2 out m {(rr-rr)/6k}", "", 0.1),
        (".param matched={rr}\nR1 in out {matched}\nR2 out 0 {matched}", "", 0),
    ],
)
def test_a_random_param_is_drawn_at_each_use(parts, parameters, reach):
    problem = divider(RANDOM + parts, parameters)
    assert extremes(problem) == pytest.approx([5 - reach, 5 + reach])


@pytest.mark.parametrize(
    ("value", "is_zero"),
    [
        ("{5*GAUSS(0.02)}", True),
        ("{flat(0.02) * 5}", True),
        ("{5*k}\n.param k=gauss(0.02)", True),
        ("{5*(1+gauss(0.02))}", False),
        ("{agauss(0, 2*1m, 3)}", False),
    ],
)
def test_a_random_factor_around_zero_is_warned_of(value, is_zero):
    problem = divider(f"reference\nV1 in 0 {value}\nR1 in out 1k\nR2 out 0 1k\n")
    assert any("V1 is nominally zero" in warning for warning in problem.basis.warnings) == is_zero


@pytest.mark.parametrize(("text", "value"), [("500aF", 5e-16), ("{500af}", 5e-16), ("{2a}", 2)])
def test_the_suffix_a_is_never_read_silently(text, value):
    problem = divider(f"t\nV1 in 0 5\nR1 in out 1k\nC1 out 0 {text}\n", "C1 = {}")
    assert problem.parameters[0].value == pytest.approx(value, abs=0)
    assert any("atto" in warning for warning in problem.basis.warnings)


def test_a_tolerance_in_the_problem_file_makes_the_uses_match_and_says_so():
    problem = divider(RANDOM + "R1 in out {rr}\nR2 out 0 {rr}", 'rr = { tolerance = "1%" }')
    assert extremes(problem) == pytest.approx([5, 5])
    assert "share one value" in problem.basis.warnings[0]


def test_a_run_that_was_solved_with_one_draw_is_read_with_one():
    problem = divider(RANDOM + "R1 in out {rr}\nR2 out 0 {rr}")
    tolerance.check(problem, backend="serial", out="run")
    assert list(tolerance.load_run("run").problem.names) == ["R1.rr", "R2.rr"]
    manifest = json.loads(Path("run/manifest.json").read_text())
    del manifest["revision"]
    Path("run/manifest.json").write_text(json.dumps(manifest))
    assert list(tolerance.load_run("run").problem.names) == ["rr"]
