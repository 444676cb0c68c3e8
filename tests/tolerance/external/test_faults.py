"""A fault of the machine is an error, and a failed analysis fails only what needs it."""

import errno
import os
import shutil
import sys
from pathlib import Path

import pytest

import tolerance
from tests.examples import CASES
from tests.netlists import needs_ngspice
from tests.tolerance.spice.test_operating_point import level, loaded
from tolerance.external.children import run_child
from tolerance.external.faults import MachineError

pytestmark = [needs_ngspice, pytest.mark.skipif(sys.platform == "win32", reason="uses sh")]

DIODE = "diode\nV1 in 0 2\nR1 in out 1k\nD1 out 0 d\n.model d D\n"
SCATTERS = '[parameters]\nR1 = { tolerance = "5%" }'


def wrap_ngspice(monkeypatch, afterwards):
    """Put a script on the path that runs ngspice, and then does what a sick machine would."""
    script = Path("bin", "ngspice").absolute()
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\n"{shutil.which("ngspice")}" "$@"\n{afterwards}\n')
    script.chmod(0o700)
    monkeypatch.setenv("PATH", f"{script.parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize(
    ("afterwards", "said"),
    [
        ("[ -e 1_0.raw ] && : > 1_0.raw; true", "only a part of its results"),
        ("[ -e ended ] && : > ended; true", "could write no file"),
        ("kill -9 $$", "was killed"),
    ],
)
def test_a_sick_machine_ends_the_run_with_an_error(afterwards, said, monkeypatch):
    problem = loaded(DIODE, level("voltage", "out"), SCATTERS)
    wrap_ngspice(monkeypatch, afterwards)
    with pytest.raises(tolerance.RunError, match=f"{said}.*nothing about the circuit"):
        tolerance.estimate_yield(problem, samples=8, backend="serial")


def test_a_deck_that_finds_no_room(monkeypatch):
    problem = loaded(DIODE, level("voltage", "out"), SCATTERS)

    def full(*given):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(tolerance.RunError, match=r"No space left.*TMPDIR"):
        tolerance.check(problem, backend="serial")


def test_a_limit_on_files_is_no_crash_of_the_program():
    with pytest.raises(MachineError, match="size of a file"):
        run_child(["sh", "-c", "ulimit -f 1; head -c 9999 /dev/zero > big"], Path.cwd(), 10)
    assert run_child(["sh", "-c", "exit 3"], Path.cwd(), 10).code == 3


def test_a_run_records_the_version_of_ngspice_if_it_uses_it():
    runs = [
        tolerance.check(loaded(netlist, level("voltage", "in")), backend="serial").run
        for netlist in (DIODE, DIODE.partition("D1")[0] + "R2 out 0 1\n")
    ]
    simulated, linear = (tolerance.load_run(run).manifest["versions"] for run in runs)
    assert float(simulated["ngspice"].rstrip("+")) >= 39 and "ngspice" not in linear


def test_a_transient_beside_a_loop_leaves_its_margin():
    result = tolerance.check(CASES / "verdicts" / "lost-margin.toml", backend="serial")
    assert result.margins[0].worst == pytest.approx(68.47, abs=0.01)


def test_a_sweep_that_does_not_converge_is_named_and_fails_only_its_own_limit():
    netlist = """no solution once k * V1 is below -1/4
.param k=1\nV1 in 0 1\nR1 in a 1k\nB1 a 0 I=k*1m*V(a)*V(a)
.dc V1 1 -0.22 -0.01\n.meas dc half WHEN v(a)=0.5
"""
    specs = level("measure", "half", "upper = 9") + level("voltage", "a", "upper = 9")
    problem = loaded(netlist, specs, '[parameters]\nk = { tolerance = "50%" }')
    result = tolerance.check(problem, backend="serial")
    swept, level_at_rest = result.margins
    assert swept.worst == float("inf") and 0.5 < level_at_rest.worst < 0.74
    assert "did not converge in the DC sweep" in str(result) and "crossing" not in str(result)
