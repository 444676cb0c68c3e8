"""Transients whose results depend on their steps, against closed forms."""

import math
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CASES, written
from tests.netlists import needs_ngspice
from tolerance.external.ngspice import calibration, time_steps

pytestmark = needs_ngspice

RINGING = "R1 in a 10\nL1 a out 20u\nC1 out 0 10n\n"
DAMPING = 10 / 2 * math.sqrt(10e-9 / 20e-6)
PEAK = 1 + math.exp(-math.pi * DAMPING / math.sqrt(1 - DAMPING**2))


def check(netlist, spec):
    Path("net.cir").write_text(f"transient\n{netlist}\n")
    problem = written(f'[circuit]\nkind = "spice"\nfile = "net.cir"\n[[specs]]\n{spec}\nupper = 9')
    return tolerance.check(problem, backend="serial")


def window(start, stop):
    return f'response = "voltage"\nof = "out"\nwindow = [{start}, {stop}]'


def test_the_overshoot_of_a_fast_edge_in_a_long_window():
    problem = tolerance.load_problem(CASES / "devices/ringing-trace.toml")
    worst = np.array([[9.5, 24e-9, 12e-12]])
    [times] = problem.model.simulated_frequency_grids(worst)
    waveform = problem.model.evaluate(problem.specs[0].response, worst, times).value
    assert waveform.max() == pytest.approx(5.334, rel=1e-3)
    assert problem.model.recalibrated_for_worst_cases(worst) is problem.model


@pytest.mark.parametrize(
    ("netlist", "spec", "expected"),
    [
        (f"V1 in 0 PULSE(0 1 1 1n 1n 5 9)\n{RINGING}", window(1, 1.00001), PEAK),
        ("V1 out 0 SIN(0 1 1meg 1)\nR1 out 0 1", window(1, 1.0000005), 1),
        ("V1 out 0 SIN(0 1 1k)\nR1 out 0 1\n.tran 0.4m 40m", window(0.03, 0.031), 1),
        (
            f"V1 in 0 PULSE(0 1 1u 1n 1n 5 9)\n{RINGING}.tran 1u 1m\n.meas tran top MAX v(out)",
            'response = "measure"\nof = "top"',
            PEAK,
        ),
    ],
)
def test_the_steps_are_refined_until_the_result_holds(netlist, spec, expected):
    result = check(netlist, spec)
    assert result.margins[0].worst == pytest.approx(expected, rel=1.5e-3)
    assert not any("time steps" in warning for warning in result.warnings)


def test_steps_that_fail_only_at_a_worst_case_are_refined_in_a_resumed_run_too(monkeypatch):
    monkeypatch.setattr(calibration, "_STEP_WORK", 0)  # so only the nominal outcome is tried first
    netlist = f"V1 in 0 PULSE(0 1 1u 1n 1n 5 9)\n{RINGING}.tran 2u 100u"
    Path("net.cir").write_text(f"transient\n{netlist.replace('a 10', 'a 200')}\n")
    problem = written(
        '[conditions]\nR1 = [10, 200]\n[circuit]\nkind = "spice"\nfile = "net.cir"\n'
        f"[[specs]]\n{window(0, 1e-4)}\nupper = {1.005 * PEAK}"
    )

    def interrupt(step):
        assert not step.passes  # The steps that suit the nominal outcome give 1% too much.
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tolerance.check(problem, backend="serial", out="run", progress=interrupt)
    result = tolerance.resume("run", backend="serial")
    assert result.passed
    assert result.margins[0].worst == pytest.approx(PEAK, rel=1.5e-3)
    assert not any("time steps" in warning for warning in result.warnings)


def test_a_result_that_does_not_come_to_hold_is_warned_of(monkeypatch):
    monkeypatch.setattr(time_steps, "_MOST_WORK", 1)
    result = check(f"V1 in 0 PULSE(0 1 1u 1n 1n 5 9)\n{RINGING}", window(0, 0.01))
    assert any("finer ones moved the voltage of out" in warning for warning in result.warnings)


def test_tighter_tolerances_are_given_up_by_their_count_of_steps(monkeypatch):
    monkeypatch.setattr(time_steps, "_STALLED", 1)
    monkeypatch.setattr(time_steps, "_LEAST_PATIENCE", 1)
    Path("net.cir").write_text("transient\nV1 out 0 SIN(0 1 1k)\nR1 out 0 1\n.tran 0.4m 4m\n")
    spec = f"[[specs]]\n{window(0.003, 0.004)}\nupper = 9"
    problem = written(f'[circuit]\nkind = "spice"\nfile = "net.cir"\n{spec}')
    refinement = problem.model.calibration.runner.bench.setup.refinement
    assert refinement.steps > 0 and refinement.tolerances == 0 and not problem.model.warnings
