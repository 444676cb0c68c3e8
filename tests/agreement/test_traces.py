"""Thresholds and the numbers of a transient agree with closed forms, on every path."""

import math
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import tolerance
from tests.examples import CASES
from tests.netlists import needs_ngspice

pytestmark = needs_ngspice


def problem_of(cards, specs, parameters=None, **tables):
    Path("circuit.cir").write_text(f"A circuit\n{cards}\n.end\n")
    circuit = {"kind": "spice", "file": "circuit.cir"}
    limited = [
        spec if spec.keys() & {"upper", "lower"} else spec | {"upper": 1e6} for spec in specs
    ]
    return tolerance.Problem.from_dict(
        {"parameters": parameters or {}, "circuit": circuit, "specs": limited} | tables
    )


def check(*arguments, **tables):
    return tolerance.check(problem_of(*arguments, **tables), backend="serial")


def nominal_values(cards, specs):
    problem = problem_of(cards, specs)
    point = problem.start[None]
    at = np.zeros(1)
    return [s.measurement.evaluate(problem.model, point, at).value.item() for s in problem.specs]


def unsettled(result):
    return [warning for warning in result.warnings if "has settled" in warning]


def test_the_means_of_a_sine_on_a_level():
    names = ["average", "rms", "peak_to_peak"]
    specs = [{"response": name, "of": "a", "window": ["1 ms", "3 ms"]} for name in names]
    specs.append({"response": "rms", "of": "I(R1)", "window": ["1 ms", "3 ms"]})
    specs.append({"response": "average", "of": "P(R1)", "window": ["1 ms", "2 ms"]})
    result = check("V1 a 0 SIN(1 2 1k)\nR1 a 0 10\n.tran 50u 3m", specs, {"R1": {"tolerance": 1}})
    right = [1, math.sqrt(3), 4, math.sqrt(3) / 9, 3 / 9]
    assert [margin.worst for margin in result.margins] == pytest.approx(right, rel=1e-3)
    assert [margin.unit for margin in result.margins] == ["V", "V", "V", "A", "W"]
    assert not unsettled(result)


@pytest.mark.parametrize("levels", ["0 1", "5 2"])
def test_the_step_of_a_single_pole(levels):
    cards = f"V1 in 0 PULSE({levels} 1m 1n)\nR1 in out 1k\nC1 out 0 100n\n.tran 20u 3m"
    step = {"of": "out", "window": ["1 ms", "3 ms"]}
    specs = [step | {"response": name} for name in ("rise_time", "settling_time", "overshoot")]
    specs.append(step | {"response": "settling_time", "within": "50 mV"})
    height = 1 if levels == "0 1" else 3
    right = [1e-4 * math.log(9), 1e-4 * math.log(100), 0, 1e-4 * math.log(height / 0.05)]
    assert nominal_values(cards, specs) == pytest.approx(right, rel=1e-3, abs=1e-7)


def test_the_worst_overshoot_of_a_resonance_with_its_figure():
    cards = "V1 in 0 PULSE(0 2 0 1n)\nR1 in a 30\nL1 a out 1m\nC1 out 0 1u\n.tran 5u 1m"
    spec = {"response": "overshoot", "of": "out", "window": [0, "1 ms"], "upper": "20%"}
    result = check(cards, [spec], {"R1": {"tolerance": "10%"}})
    damping = 27 / 2 * math.sqrt(1e-6 / 1e-3)
    right = math.exp(-math.pi * damping / math.sqrt(1 - damping**2))
    assert result.margins[0].worst == pytest.approx(right, rel=2e-3)
    assert not result.passed and not unsettled(result)
    [panel] = [
        axes for axes in tolerance.figures(result)["waveforms"].axes if axes.get_title("left")
    ]
    band = [line.get_ydata()[0] for line in panel.lines if line.get_linestyle() == "--"]
    assert band == pytest.approx([1.98, 2.02], abs=1e-4) and panel.get_ylabel() == "V(out)"


def test_the_distortion_of_a_polynomial_and_of_a_square_wave():
    cards = (
        "V1 s 0 SIN(0 1 1k)\nB1 out 0 V=3+V(s)+0.02*V(s)*V(s)+0.04*V(s)*V(s)*V(s)\n"
        "V2 square 0 PULSE(-1 1 0.1m 10n 10n 0.49999m 1m)\nR1 out square 1k\n.tran 10u 2m"
    )
    thd = {"response": "thd", "window": [0, "2 ms"], "fundamental": "1 kHz"}
    specs = [thd | {"of": "out"}, thd | {"of": "square"}, thd | {"of": "square", "harmonics": 3}]
    *values, pure = nominal_values(cards, [*specs, thd | {"of": "s"}])
    right = [math.hypot(0.01, 0.01) / 1.03, math.sqrt(math.pi**2 / 8 - 1), 1 / 3]
    assert values == pytest.approx(right, rel=1e-3) and pure < 1e-6


@pytest.mark.parametrize("name", ["average", "peak_to_peak", "settling_time", "thd"])
def test_a_window_that_ends_too_early_is_warned_of(name):
    cards = "V1 in a PULSE(0 1 0 1n)\nV2 a 0 SIN(0 1m 1k)\nR1 in out 1k\nC1 out 0 1u\n.tran 20u 4m"
    spec = {"response": name, "of": "out", "window": [0, "4 ms"]}
    keys = {"fundamental": "1 kHz"} if name == "thd" else {}
    [warning] = unsettled(check(cards, [spec | keys]))
    assert f"the {name} of out" in warning


def test_a_waveform_without_a_step_fails():
    spec = {"response": "rise_time", "of": "a", "window": [0, "1 ms"]}
    result = check("V1 a 0 1\nR1 a 0 1k", [spec])
    assert not result.passed and any("makes no step" in warning for warning in result.warnings)


SCHMITT = "VIN in 0 0\nR1 in p 10k\nR2 p out 47k\nVREF ref 0 2\n"
COMPARATORS = {
    "ideal": "B1 out 0 V=V(p)>V(ref) ? 5 : 0",
    "steep": "B1 out 0 V=2.5+2.5*tanh(1e7*(V(p)-V(ref)))",
    "clamped": "B1 out 0 V=max(0, min(5, 1e8*(V(p)-V(ref))))",
}
SWEEP = {"of": "out", "level": "1 V", "sweep": "VIN", "span": ["0 V", "5 V"]}
BOTH_WAYS = [
    SWEEP | {"response": "threshold"},
    SWEEP | {"response": "threshold", "span": ["5 V", "0 V"]},
    SWEEP | {"response": "hysteresis"},
]


@pytest.mark.parametrize("kind", COMPARATORS)
def test_the_thresholds_of_a_hard_comparator(kind):
    right = [2 * 57 / 47, (2 * 57 - 50) / 47, 50 / 47]
    assert nominal_values(SCHMITT + COMPARATORS[kind], BOTH_WAYS) == pytest.approx(right, abs=5e-6)


def test_a_trigger_of_transistors_is_not_thrown_over_early():
    cards = (
        "VCC vcc 0 12\nVIN in 0 0\nRS in b1 1k\nQ1 c1 b1 e N\nRC1 vcc c1 4.7k\nR1 c1 b2 22k\n"
        "R2 b2 0 15k\nQ2 out b2 e N\nRC2 vcc out 2.2k\nRE e 0 1k\n"
        ".model N NPN(IS=1e-14 BF=150 VAF=80)"
    )
    spec = SWEEP | {"response": "threshold", "level": 9, "span": [8, 0]}
    problem = problem_of(cards, [spec], {"RE": {"tolerance": "1%"}})
    points = problem.start * (1 + 3e-4 * np.arange(20))[:, None]
    values = problem.specs[0].measurement.evaluate(problem.model, points, np.zeros(1)).value[:, 0]
    # An even sweep of 50,000 steps in plain ngspice gives the first.
    assert values[0] == pytest.approx(2.0889, abs=2e-4) and np.abs(np.diff(values, 2)).max() < 5e-6


def test_a_switch_remembers_its_state_while_its_threshold_is_located():
    cards = "VIN in 0 0\nV1 a 0 5\nS1 a out in 0 SW\nRL out 0 1k\n.model SW SW(VT=2.013 VH=0.4)"
    assert nominal_values(cards, BOTH_WAYS) == pytest.approx([2.413, 1.613, 0.8], abs=5e-6)


def test_a_smooth_crossing_of_a_current_in_a_sweep_of_a_current():
    cards = "I1 0 a 0\nR1 a 0 1k\nVD a d 0\nD1 d 0 D\n.model D D(IS=1e-14)"
    spec = {"response": "threshold", "of": "I(VD)", "level": "1 mA", "sweep": "I1"}
    right = 1e-3 + 0.0258649 * math.log(1e11) / 1e3
    assert nominal_values(cards, [spec | {"span": [0, "5 mA"]}]) == pytest.approx([right], rel=1e-5)


def test_an_earlier_jump_that_does_not_cross_the_level_is_passed():
    cards = SCHMITT + COMPARATORS["steep"] + "\nB2 sum 0 V=0.1*V(out)+V(in)"
    spec = SWEEP | {"response": "threshold", "of": "sum", "level": "4.321 V"}
    assert nominal_values(cards, [spec]) == pytest.approx([3.821], abs=1e-5)


def lockout_thresholds(reference, r1, r2, r3):
    """Return the inputs at the two folds of the comparator's curve, where its loop gain is 1."""
    feedback = 1 / (r3 + 100)
    total = 1 / r1 + 1 / r2 + feedback
    excess = brentq(lambda u: 12500 * feedback / math.cosh(u) ** 2 - total, 0, 20)
    return [
        r1 * ((reference + u / 5000) * total - feedback * (2.5 + 2.5 * math.tanh(u)))
        for u in (-excess, excess)
    ]


def test_the_lockout_agrees_with_its_folds_at_every_corner():
    cards = (CASES / "verdicts" / "second-sweep.cir").read_text().partition("\n")[2]
    parameters = {name: {"tolerance": "1%"} for name in ("VREF", "R1", "R2", "R3")}
    sweep = SWEEP | {"level": "2.5 V", "response": "threshold", "lower": 8, "upper": 11}
    specs = [sweep | {"span": [8, 11]}, sweep | {"span": [11, 8]}]
    result = check(cards, specs, parameters)
    ends = [(0.99 * value, 1.01 * value) for value in (1.25, 68.1e3, 10e3, 499e3)]
    rising, falling = np.array([lockout_thresholds(*corner) for corner in product(*ends)]).T
    right = [rising.max(), rising.min(), falling.max(), falling.min()]
    assert [margin.worst for margin in result.margins] == pytest.approx(right, abs=1e-5)
    figure = tolerance.figures(result)["thresholds"]
    assert [axes.get_xlabel() for axes in figure.axes if axes.get_xlabel()] == ["VIN", "VIN"]


def test_center_steers_by_a_threshold():
    spec = SWEEP | {"response": "threshold", "lower": "2.9 V", "upper": "3.1 V"}
    problem = problem_of(SCHMITT + COMPARATORS["ideal"], [spec], {"R1": {"tolerance": "1%"}})
    result = tolerance.center(problem, backend="serial")
    assert result.passed and result.parameters["R1"] == pytest.approx(23.5e3, rel=1e-3)


def test_a_level_that_is_not_crossed_fails():
    result = check(SCHMITT + COMPARATORS["ideal"], [BOTH_WAYS[0] | {"span": [0, 2]}])
    assert not result.passed and any("does not cross" in warning for warning in result.warnings)


WINDOW = {"of": "out", "window": [0, "1 ms"]}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (BOTH_WAYS[0] | {"sweep": "R1"}, "sweep: the netlist has no source 'R1'"),
        (BOTH_WAYS[0] | {"span": ["0 A", "1 A"]}, "span: .* must be in V"),
        (BOTH_WAYS[0] | {"span": [1, 1]}, "span: must have two different values"),
        (BOTH_WAYS[0] | {"level": "1 A"}, "level: .* must be in V"),
        (BOTH_WAYS[0] | {"window": [0, 1]}, "window: is not for threshold"),
        ({"response": "rms", "of": "out"}, "window: is missing"),
        (WINDOW | {"response": "rms", "band": [1, 2]}, "band: rms is read off a window"),
        (WINDOW | {"response": "overshoot", "within": 5}, "within: must be a share"),
        (WINDOW | {"response": "thd", "fundamental": 50}, "must hold a period"),
        (WINDOW | {"response": "thd", "fundamental": 5e3, "harmonics": 2.5}, "whole number"),
    ],
)
def test_a_key_that_does_not_fit_is_refused(spec, message):
    with pytest.raises(tolerance.InputError, match=message):
        problem_of(SCHMITT + COMPARATORS["ideal"], [spec])


def test_an_unnamed_meas_has_the_name_of_its_line():
    cards = "V1 a 0 1\nR1 a 0 1k\n.op\n.meas op one find v(a)\n.meas op two param=2*one"
    problem = problem_of(cards, [{"response": "measure", "of": name} for name in ("one", "two")])
    assert [spec.name for spec in problem.specs] == ["one", "two"]


@pytest.mark.parametrize(("top", "warnings"), [("{vin}", 0), ("5", 1)])
def test_a_waveform_that_leaves_out_its_dc_value_is_warned_of(top, warnings):
    cards = f".param vin=5\nV1 out 0 PULSE(0 {top} 0 1u) DC {{vin}}\nR1 out 0 1k"
    problem = problem_of(cards, [WINDOW | {"response": "rms"}], {"vin": {"tolerance": "5%"}})
    assert sum("in both" in warning for warning in problem.basis.warnings) == warnings
