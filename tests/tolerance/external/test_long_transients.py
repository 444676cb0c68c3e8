"""Slow transients: the notice of their time, and the longer steps that they may be run with."""

import logging
import math
from pathlib import Path

import pytest
from click.testing import CliRunner

import tolerance
from tests.examples import written
from tests.netlists import needs_ngspice
from tolerance.cli import main
from tolerance.external.ngspice import durations, longer_steps

pytestmark = needs_ngspice

LOW_PASS = "A low-pass\nV1 in 0 SIN(0 1 1k)\nR1 in out 1k\nC1 out 0 100n\n.tran 0 4m 0 100n\n"
PROBLEM = """
[circuit]
kind = "spice"
file = "a.cir"
tolerances = { capacitors = "5%" }
[[specs]]
response = "peak_to_peak"
of = "out"
window = ["3 ms", "4 ms"]
upper = 2
"""


@pytest.fixture(autouse=True)
def short_transients_count_as_slow(monkeypatch):
    monkeypatch.setattr(longer_steps, "_SLOW_WORK", 0)
    monkeypatch.setattr(longer_steps, "_FEWEST_STEPS", 500)


def test_a_needlessly_short_step_is_lengthened_and_the_result_holds():
    Path("a.cir").write_text(LOW_PASS)
    problem = written(PROBLEM)
    [margin] = tolerance.check(problem, backend="serial").margins
    assert margin.worst == pytest.approx(2 / math.hypot(1, 0.2 * math.pi * 0.95), rel=5e-4)
    assert problem.model.calibration.runner.bench.setup.refinement.steps < -2


def test_a_short_step_is_kept_where_a_longer_one_would_miss_a_glitch():
    glitch = "B1 out 0 V=V(in)+(abs(time-3.5037m)<0.1u)*5"
    Path("a.cir").write_text(LOW_PASS.replace("R1 in out 1k", glitch).replace("C1 out", "C1 in"))
    [margin] = tolerance.check(written(PROBLEM), backend="serial").margins
    assert margin.worst > 5.9


@pytest.mark.parametrize("arguments", [("check", "a.toml"), ("init", "a.cir", "--out", "b.toml")])
def test_a_command_announces_a_long_transient_and_an_encoding_once(monkeypatch, arguments):
    monkeypatch.setattr(durations, "_WORK_A_SECOND", 50)
    netlist = LOW_PASS.replace("0 4m 0 100n", "4u 4m") + "* café\n"
    Path("a.cir").write_bytes(netlist.encode("cp1252"))
    Path("a.toml").write_text(PROBLEM)
    notices = CliRunner().invoke(main, arguments).stderr
    # That is 1,000 steps of three parts.
    assert notices.count("takes about 60 s, so a check may take some") == 1
    assert notices.count("Windows-1252") == 1


def test_a_quick_transient_is_not_announced(caplog):
    Path("a.cir").write_text(LOW_PASS.replace("0 4m 0 100n", "4u 4m"))
    with caplog.at_level(logging.INFO):
        written(PROBLEM)
    assert "takes about" not in caplog.text
