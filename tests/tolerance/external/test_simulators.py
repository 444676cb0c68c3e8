"""Outside programs, and the files that they leave."""

import json
import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import tolerance
from design.model import Response
from tests.examples import COMMAND, CONFIGS, command, written
from tests.netlists import needs_ngspice, ngspice
from tolerance.external.results import SimulatorResultFileReader

# An RC low-pass in awk, which starts in a millisecond.
SCRIPT = """#!/bin/sh
echo "$1 $2" >> {log}
{before}
awk -v r="$1" -v c="$2" 'BEGIN {{ print "freq (kHz),out_re,out_im"
  for (f = 0.5; f <= 12; f += 0.25) {{ x = 6283.185307179586 * f * r * c
    printf "%g,%.12g,%.12g\\n", f, 1 / (1 + x * x), -x / (1 + x * x) }} }}' > out.csv
"""
PROBLEM = """[parameters]
R = { value = "1.5k", tolerance = "5%" }
C = { value = "47 nF", tolerance = "10%", fixed = true }
[circuit]
kind = "command"
command = ["./rc.sh", "{{R}}", "{{C}}"]
result = "out.csv"
output = "out"
timeout = "2 s"
[[specs]]
response = "gain"
band = [500, 1000]
lower = -1
[[specs]]
response = "gain"
frequencies = [10100]
upper = -12
"""


def simulated(before="", text=PROBLEM):
    Path("rc.sh").write_text(SCRIPT.format(log=Path("log").absolute(), before=before))
    return written(text)


def logged():
    return Path("log").read_text().splitlines() if Path("log").exists() else []


def errors(r):
    loss = [10 * np.log10(1 + (2 * np.pi * f * r * 47e-9) ** 2) for f in (1155, 10100 * 0.855)]
    return loss[0] - 1, 12 - loss[1]


def test_the_optimum_is_that_of_the_closed_form_and_no_call_is_repeated():
    result = tolerance.center(simulated(), backend="serial")
    assert result.status == "converged"
    assert errors(result.parameters["R"]) == pytest.approx([result.worst_error] * 2, abs=2e-4)
    assert len(logged()) == len(set(logged())) == result.details["calls"]
    assert len(pd.read_parquet(Path(result.run, "calls"))) == result.details["calls"]


def test_no_finished_call_is_repeated_after_a_kill():
    whole = tolerance.center(simulated(), backend="serial")
    Path("log").unlink()
    simulated("sleep 0.02")
    driver = subprocess.Popen([*COMMAND, "center", "problem.toml", "--out=run", "--backend=serial"])
    while len(logged()) < whole.details["calls"] // 2 and driver.poll() is None:
        time.sleep(0.01)
    driver.send_signal(signal.SIGKILL)
    assert driver.wait() == -signal.SIGKILL
    assert tolerance.resume("run", backend="process", workers=2).parameters == whole.parameters
    assert len(logged()) - len(set(logged())) <= 1  # the call that was under way


HIGH = 'if awk "BEGIN { exit !($1 > %g) }"; then %s; fi'


@pytest.mark.parametrize(
    ("action", "said"),
    [
        ("echo no licence; exit 3", "exit code 3, at R = 15.*\n.*no licence"),
        ("exit 0", "wrote no out.csv"),
        ("printf 'f,out_re,out_im\\n1,nan,0\\n' > out.csv; exit 0", "not finite"),
        ("printf 'f,gain\\n1,0\\n2,0\\n' > out.csv; exit 0", "swept 1 to 2 Hz"),
    ],
)
def test_a_failed_outcome_never_passes(action, said):
    with pytest.raises(tolerance.RunError, match=said):
        tolerance.check(simulated(HIGH % (1550, action)), backend="serial")


def test_a_call_past_its_time_is_ended_with_its_children():
    action = f"sleep 600 & echo $! > {Path('child').absolute()}; wait"
    problem = simulated(action, PROBLEM.replace("2 s", "0.3 s"))
    with pytest.raises(tolerance.RunError, match=r"time limit of 0\.3 s"):
        tolerance.check(problem, backend="serial")
    child = int(Path("child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie"


def test_centering_stays_where_the_simulator_works():
    problem = simulated(HIGH % (1200, "exit 1"), PROBLEM.replace("1.5k", "1k"))
    result = tolerance.center(problem, backend="serial", max_evaluations=12)
    assert result.details["failed_calls"] and 1000 < result.parameters["R"] <= 1200 / 1.05
    assert result.worst_error == pytest.approx(max(errors(result.parameters["R"])), abs=2e-4)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"{{C}}"', '"{{c}}"', "did you mean 'C'"),
        (', "{{C}}"', "", r"parameters\.C: is in no template"),
        ('["./rc.sh", "{{R}}", "{{C}}"]', '"rc {{R}} {{C}} > out.csv"', "no shell"),
        ('"out.csv"', '"../out.csv"', "must lie in"),
        ('"out.csv"', '"out.dat"', r"circuit\.format"),
    ],
)
def test_mistakes_are_named(old, new, said):
    with pytest.raises(tolerance.InputError, match=said):
        simulated(text=PROBLEM.replace(old, new))


def test_a_missing_program_is_named():
    with pytest.raises(tolerance.RunError, match="cannot run 'no-such-simulator'"):
        tolerance.check(simulated(text=PROBLEM.replace("./rc.sh", "no-such-simulator")))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "Frequency [MHz];re(S21);im(S21)\r\n2;0;0,25\r\n1;0,5;0\r\n"),
        ("a.csv", "# frequency,s21_re,s21_im\n1e6,0.5,0\n2e6,0,0.25\n"),
        ("a.csv", "Run 7\nfreq,note,s21_re,s21_im\nMHz,,,\n1,ok,0.5,0\n# cut\n2,,0,0.25\n"),
        ("a.txt", " frequency  s21  s21\n 1e6  0.5  0\n 2e6  0  0.25\n"),
        ("a.s2p", "# MHz S MA R 50\n1 0 0 0.5 0 0 0 0 0\n2 0 0 0.25 90 0 0 0 0\n"),
    ],
)
def test_result_files(name, content):
    Path(name).write_text(content)
    result = SimulatorResultFileReader(name, "touchstone" if name.endswith("p") else "csv")
    [(frequencies, ratio)] = result.read(Path(), [Response("gain")]).values()
    assert list(frequencies) == [1e6, 2e6]
    assert ratio == pytest.approx([0.5, 0.25j])


@pytest.mark.parametrize(
    "content",
    ["f,s21_re\n1,1\n", "f,gain\n#DIV/0!,1\n2,1\n", "f,gain\n1,1\n#N/A,1\n", "f,gain\n1,\n"],
)
def test_a_table_with_a_gap_is_refused(content):
    Path("a.csv").write_text(content)
    with pytest.raises(ValueError, match="cannot be used"):
        SimulatorResultFileReader("a.csv", "csv").read(Path(), [Response("gain")])


@needs_ngspice
@pytest.mark.parametrize("form", ["binary", "ascii"])
def test_raw_files_with_several_plots(form):
    body = "RC\nV1 in 0 AC 2\nR1 in out 1k\nC1 out 0 1n\n"
    Path("a.cir").write_text(
        f"{body}.option filetype={form}\n.op\n.ac dec 5 1k 1meg\n.tran 1u 5u\n.end\n"
    )
    subprocess.run(["ngspice", "-b", "-r", "a.raw", "a.cir"], check=True, capture_output=True)
    result = SimulatorResultFileReader("a.raw", "raw", "OUT", "v(in)")
    [(frequencies, ratio)] = result.read(Path(), [Response("gain")]).values()
    assert ratio == pytest.approx(1 / (1 + 2j * np.pi * frequencies * 1e-6))
    data = Path("a.raw").read_bytes()
    for end in range(0, data.index(b"frequency") + 500, 37):
        Path("a.raw").write_bytes(data[:end])
        with pytest.raises(ValueError, match="cannot be used"):
            result.read(Path(), [Response("gain")])


@needs_ngspice
def test_the_amplifier_is_centered_through_ngspice_on_two_workers():
    done = command(
        "center", CONFIGS / "amplifier.toml", "--backend=process", "--workers=2", "--json"
    )
    result = json.loads(done.stdout)
    assert (done.returncode, result["passed"]) == (0, True) and result["start_error"] > 0
    netlist = Path(result["run"], result["netlist"]).read_text()
    assert f"RE em mid {result['parameters']['RE']:.12g}" in netlist

    margin, outcome = result["margins"][1], (CONFIGS / "amplifier.cir").read_text()
    for name, value in margin["values"].items():
        outcome = re.sub(rf"(?m)^({name} \S+ \S+) \S+", rf"\1 {value}", outcome)
    heat, beta = (margin["values"][name] for name in ("temperature", "QN.bf"))
    outcome = outcome.replace("BF=250", f"BF={beta}") + f".temp {heat}\n.option reltol=1e-6\n"
    _, out = ngspice(outcome, "ac lin 1 {0} {0}".format(margin["frequency"]))
    assert 20 * np.log10(abs(out[0])) == pytest.approx(margin["worst"], abs=1e-4)
