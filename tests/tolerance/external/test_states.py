"""Circuits with several stable operating points, and those in which ngspice finds none."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.differences import finite_difference_points, unperturbed_base_points
from tests.examples import CASES, CONFIGS, written
from tests.netlists import needs_ngspice
from tolerance.external.ngspice import calibration

pytestmark = needs_ngspice

# Symmetric and without capacitors, so that ngspice by itself returns the unstable middle.
FLIP_FLOP = """flip-flop
VCC vcc 0 5
RC1 vcc out 1k
RC2 vcc other 1k
RB1 other b1 10k
RB2 out b2 10k
Q1 out b1 0 QN
Q2 other b2 0 QN
.model QN NPN(BF=100)
"""
# Its output is ±5 V, and it switches where the input passes ±5 V * R1 / (R1 + R2).
SCHMITT = """inverting Schmitt trigger
VIN in 0 2
B1 out 0 V=5*tanh(1e3*(v(plus)-v(in)))
R1 plus 0 1k
R2 out plus 9k
"""
LEVEL = 'response = "voltage"\nof = "out"\nlower = -9\nupper = 9'


def check(netlist, head="", spec=LEVEL, **options):
    Path("net.cir").write_text(netlist)
    problem = written(f'{head}\n[circuit]\nkind = "spice"\nfile = "net.cir"\n[[specs]]\n{spec}\n')
    return tolerance.check(problem, backend="serial", **options)


def extremes(result):
    return sorted(margin.worst for margin in result.margins)


def says_several(result):
    return any("several stable operating points" in warning for warning in result.warnings)


def test_a_regulator_that_can_latch_is_judged_where_it_latches():
    result = tolerance.check(CASES / "devices/foldback-regulator.toml", backend="serial", out="run")
    [margin] = result.margins
    assert not result.passed
    assert margin.worst == pytest.approx(0.1069058, rel=1e-4)  # by a slow ramp in plain ngspice
    assert says_several(result)
    corner = Path(result.run, result.details["corners"][0])
    printed = subprocess.run(["ngspice", "-b", corner], capture_output=True, text=True, check=True)
    assert float(re.search(r"voltage = (\S+)", printed.stdout)[1]) == pytest.approx(
        margin.worst, rel=1e-4
    )


def test_each_limit_takes_its_own_state_and_the_middle_does_not_count():
    result = check(FLIP_FLOP)
    assert extremes(result) == pytest.approx([0.07, 4.62], abs=0.03)
    assert "up to 2 in one outcome" in result.warnings[0]
    between = 'response = "voltage"\nof = "V(out,other)"\nlower = 4\nupper = 5'
    assert not check(FLIP_FLOP, spec=between).passed


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (".nodeset v(out)=0", [0.07, 0.07]),
        (".ic v(out)=5 v(other)=0", [4.62, 4.62]),
        (".nodeset v(vcc)=5", [0.07, 4.62]),  # which is so in both states
    ],
)
def test_a_starting_voltage_chooses_among_the_states(line, expected):
    result = check(FLIP_FLOP + line)
    assert extremes(result) == pytest.approx(expected, abs=0.03)
    assert says_several(result) == (expected[0] != expected[1])


@pytest.mark.parametrize(("least", "highest"), [(0.52, 5), (0.56, -5)])
def test_a_second_state_counts_even_if_only_one_corner_has_it(least, highest):
    head = (
        '[parameters]\nR1 = { tolerance = "5%" }\nR2 = { tolerance = "5%" }\n'
        f"[conditions]\nVIN = [{least}, 4]"
    )  # The threshold is 0.5 V nominally, and 0.547 V at most.
    result = check(SCHMITT, head)
    assert extremes(result) == pytest.approx([-5, highest], abs=1e-3)
    assert says_several(result) == (highest > 0)


def test_a_second_state_that_only_a_worst_case_shows_is_judged(monkeypatch):
    monkeypatch.setattr(
        calibration, "_points_to_test_multistability", lambda usage, parts: usage.start[None]
    )
    head = '[parameters]\nR1 = { tolerance = "5%" }\nR2 = { tolerance = "5%" }'
    specs = (
        'response = "voltage"\nof = "out"\nupper = 0\n'
        '[[specs]]\nresponse = "voltage"\nof = "plus"\nlower = -9'
    )  # The second limit is worst where the threshold is highest, at 0.547 V.
    result = check(SCHMITT.replace("in 0 2", "in 0 0.53"), head, specs)
    assert not result.passed
    assert result.margins[0].worst == pytest.approx(5, abs=0.01)
    assert says_several(result)


def test_a_finite_difference_shares_the_states_of_its_outcome_but_a_small_flip_does_not():
    outcome = np.array([1.0, 2.0, 3.0, 0.0])
    steps = 3e-3 * np.array([[1, -2, 3, 1]])
    flips = outcome * (1 + 2e-3 * np.eye(4)[:3])
    points = np.vstack([outcome, flips, finite_difference_points(outcome[None], steps)])
    origins = unperturbed_base_points(points, 3e-3)
    assert (origins == points[[0, 1, 2, 3, 0, 0, 0, 7]]).all()


def test_the_slopes_of_each_state_follow_that_state():
    parts = "\n".join(f'{name} = {{ tolerance = "1%" }}' for name in ("RC1", "RC2", "RB1", "RB2"))
    high = check(FLIP_FLOP, f"[parameters]\n{parts}").margins[0]
    effects = {row.parameter: row.contribution for row in high.budget}
    # The high output is a divider of RC1 and RB2, between the supply and a junction at 0.8 V.
    expected = 0.01 * 4.2 * 1e3 * 10e3 / 11e3**2
    assert [effects["RC1"], effects["RB2"]] == pytest.approx([expected] * 2, rel=0.03)


def test_a_transient_and_a_gain_are_judged_in_each_state():
    window = f"{LEVEL}\nwindow = [0, 1e-6]"
    assert extremes(check(FLIP_FLOP, spec=window)) == pytest.approx([0.07, 4.62], abs=0.03)
    switched = FLIP_FLOP + "VIN in 0 0 AC 1\nB1 y 0 V=v(in)*v(out)\n"
    gain = 'response = "gain"\noutput = "y"\nband = [1, 10]\nlower = -99\nupper = 99'
    levels = 10 ** (np.array(extremes(check(switched, spec=gain))) / 20)
    assert levels == pytest.approx([0.07, 4.62], abs=0.03)


def test_a_yield_and_a_resumed_run_see_the_second_state():
    problem = tolerance.load_problem(CASES / "devices/foldback-regulator.toml")
    result = tolerance.estimate_yield(problem, samples=8, backend="serial", out="run")
    assert result.details["yield"] == 0
    assert tolerance.resume("run", backend="serial").details["yield"] == 0


@pytest.mark.parametrize("name", ["amplifier", "discrete-opamp"])
def test_an_ordinary_circuit_is_solved_once_for_each_outcome(name):
    model = tolerance.load_problem(CONFIGS / f"{name}.toml").model
    assert model.calibration.runner.starts == ()


def test_a_switch_with_hysteresis_is_warned_of():
    switch = "S1 out 0 in 0 SW\n.model SW SW(VT=2.5 VH=0.5 RON=1 ROFF=1meg)"
    result = check(f"switch\nVIN in 0 2.5\nR1 in out 1k\n{switch}\n")
    assert "Only one state of S1 is judged" in result.warnings[0]


def test_a_floating_node_is_named_and_no_transient_stands_in_for_the_operating_point():
    result = tolerance.check(CASES / "devices/open-input.toml", backend="serial")
    assert extremes(result) == pytest.approx([0, 0], abs=1e-6)
    assert "Node 'in' has no path for direct current" in result.warnings[1]


def test_a_capacitor_that_charges_for_ever_has_no_operating_point():
    with pytest.raises(ValueError, match=r"(?s)did not converge.*node out"):
        check("ramp\nI1 0 out 1m\nC1 out 0 1u\nV1 a 0 1\nR1 a b 1k\nD1 b 0 D\n.model D D\n")
