"""A .meas gives what plain ngspice gives on the netlist as it was written."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CASES
from tests.netlists import needs_ngspice
from tests.tolerance.spice.test_corners import printed_number
from tests.tolerance.spice.test_operating_point import level, loaded, nominal

pytestmark = needs_ngspice

NETLISTS = int(os.environ.get("SOAK_MEAS_NETLISTS", "4"))
SWEPT = {
    "current": ("i1", [1e-4, 3e-3]),
    "temp": ("temp", [-40, 125]),
    "resistor": ("rx", [300, 2e3]),
}
DIVIDER = "divider\nV1 in 0 1\nV2 ref 0 0\nR1 in out 1k\nR2 out ref 1k\n"


def problem_of(netlist, *names, head=""):
    return loaded(netlist, "".join(level("measure", name) for name in names), head)


def random_circuit(rng):
    """A damped resonance, a heated diode and a wavy output, so that most levels are met twice."""
    r, c, wave = rng.uniform(5, 20), rng.uniform(0.5, 2), rng.uniform(2, 4)
    return f"""generated
V1 in 0 DC 1 AC {rng.uniform(0.5, 2):.3f} PULSE(0 2 10u 5u 5u 1 2)\nI1 0 hot 1m
R1 in a {r:.3f}\nL1 a b 1m\nC1 b 0 {c:.3f}u\nRB b 0 2k
RH hot d 200 tc1={rng.uniform(1e-3, 5e-3):.5f}\nD1 d 0 dd\n.model dd D\nRX hot 0 3k
B1 out 0 V=sin({wave:.3f}*V(b))+0.3*V(b)+5*V(hot)\nRO out 0 1k
"""


def random_analysis(rng):
    """Return a command, the signal to measure in it, and the two ends of its range."""
    kind = rng.choice(["tran", "ac", "source", "source", "current", "temp", "resistor", "nested"])
    if kind == "tran":
        stop = round(rng.uniform(2e-4, 6e-4), 6)
        return f"tran {stop / 4000:.6g} {stop}", rng.choice(["v(out)", "i(v1)"]), (0, stop)
    if kind == "ac":
        low, high = round(rng.uniform(1e3, 3e3)), round(rng.uniform(7e3, 2e4))
        return f"ac lin 4000 {low} {high}", rng.choice(["vdb(b)", "vm(out)", "vi(b)"]), (low, high)
    name, ends = SWEPT.get(kind, ("v1", [-1, 4]))
    start, stop = ends if rng.random() < 0.5 else ends[::-1]
    command = f"dc {name} {start} {stop} {(stop - start) / 2000:.6g}"
    if kind == "nested":
        command += rng.choice([" i1 1m 2m 0.5m", " temp 0 50 50"])
    if name != "v1":  # the `meas` of ngspice 39 looks for the axis under this name only
        command += f"\ncompose v-sweep start={start} stop={stop} lin=2001"
    return command, "v(out)", (start, stop)


def plain_ngspice(netlist):
    Path("plain.cir").write_text(netlist)
    done = subprocess.run(["ngspice", "-n", "-b", "plain.cir"], capture_output=True, text=True)
    return {k: float(v) for k, v in re.findall(r"(?m)^(m\w+) *= *([-+.e\d]+)", done.stdout)}


def random_lines(rng, circuit, number):
    """Return an analysis with its `meas` commands, and the scale of each one's result."""
    command, signal, (start, stop) = random_analysis(rng)
    keyword = command.split()[0]
    ranges = "".join(f"meas {keyword} m{kind} {kind} {signal}\n" for kind in ("min", "max"))
    # In a nested sweep, ngspice takes the jumps between the curves for parts of them, and its FIND
    # reads the first curve. So only that curve's first crossing can be compared.
    is_nested = len(command.splitlines()[0].split()) > 5
    first_curve = " ".join(command.split()[:5]) if is_nested else command
    extremes = plain_ngspice(f"{circuit}.control\n{first_curve}\n{ranges}.endc\n.end\n")
    bottom, top = extremes["mmin"], extremes["mmax"]
    height, width = max(abs(top), abs(bottom)), abs(stop - start)

    def crossing():
        edge = rng.choice(["rise=1", "fall=1", "cross=1", "cross=2", "cross=last", "fall=last"])
        edge = "cross=1" if is_nested else edge
        return f"{rng.uniform(0.8 * bottom + 0.2 * top, 0.2 * bottom + 0.8 * top):.6g} {edge}"

    low, high = sorted(start + (stop - start) * np.array([rng.uniform(0.1, 0.4), 0.8]))
    within = f"from={low:.6g} to={high:.6g}"
    lines = {
        f"find {signal} at={low:.6g}": height,
        f"when {signal}={crossing()}": width,
        f"trig {signal} val={crossing()} targ {signal} val={crossing()}": width,
        f"{rng.choice(['min', 'max', 'pp'])} {signal} {within}": height,
    }
    if not is_nested:
        lines[f"when {signal}={crossing()} {within}"] = width
        lines[f"find {signal.replace('out', 'hot')} when {signal}={crossing()}"] = height
        lines[f"avg {signal} {within}"] = height
        lines[f"rms {signal}"] = height
        lines[f"integ {signal}"] = height * width
    names = [f"m{number}_{i}" for i in range(len(lines))]
    text = "".join(f"meas {keyword} {n} {line}\n" for n, line in zip(names, lines, strict=True))
    return f"{command}\n{text}", dict(zip(names, lines.values(), strict=True))


@pytest.mark.parametrize("seed", range(NETLISTS))
def test_every_meas_equals_that_of_plain_ngspice(seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(rng) + ".option reltol=1e-6\n"
    scripts, scales = zip(*(random_lines(rng, circuit, i) for i in range(3)), strict=True)
    scale = {name: size for each in scales for name, size in each.items()}
    netlist = f"{circuit}.control\n{''.join(scripts)}.endc\n.end\n"
    right = plain_ngspice(netlist)
    problem = problem_of(netlist, *scale)
    ours = dict(zip(scale, nominal(problem), strict=True))
    assert len(right) > len(scale) / 2
    for name, size in scale.items():
        # ngspice cuts a window at its samples, which is worth up to a few of their steps.
        expected = pytest.approx(right.get(name, np.nan), abs=4e-3 * size, nan_ok=True)
        assert ours[name] == expected, f"{name} in\n{netlist}"
    for index in rng.choice(len(scale), 3, replace=False):
        name, spec = list(scale)[index], problem.specs[index].name
        corner = printed_number(tolerance.corner_netlist(problem, spec=spec))
        assert corner == pytest.approx(ours[name], abs=1e-4 * scale[name], nan_ok=True), name


@pytest.mark.parametrize(
    ("case", "right"),
    [
        ("verdicts/falling-sweep", [4.040]),
        ("verdicts/second-analysis", [1.000]),
        ("verdicts/second-sweep", [10.21, 9.66, 9.52, 8.98]),
    ],
)
def test_a_meas_reads_the_analysis_that_it_follows(case, right):
    margins = tolerance.check(CASES / f"{case}.toml", backend="serial").margins
    # The thresholds are those of an ideal comparator, from which this one's gain takes 10 mV.
    assert [margin.worst for margin in margins[:4]] == pytest.approx(right, rel=1.2e-3)


def test_a_command_reads_the_plot_that_is_current():
    script = f"{DIVIDER}.dc V1 0 8 1\n.control\ndc V1 0 2 1\n{{}}\nmeas dc m MAX v(out)\n.endc\n"
    assert nominal(problem_of(script.format("run"), "m")) == [4]
    assert nominal(problem_of(script.format("echo"), "m")) == [1]
    with pytest.raises(tolerance.InputError, match="setplot is not read"):
        problem_of(script.format("setplot dc1"), "m")


def test_a_temperature_sweep_heats_the_resistors_too():
    problem = tolerance.load_problem(CASES / "netlists" / "dc-other.toml")
    assert nominal(problem) == pytest.approx([0.6741], abs=1e-4)
    assert printed_number(tolerance.corner_netlist(problem)) == pytest.approx(0.6741, abs=1e-4)


def test_kinds_that_ngspice_lacks_and_their_corners():
    netlist = f"""{DIVIDER}B1 y 0 V=V(in)*(3-V(in))+V(ref)\n.param half=0.5
.dc V1 3 0 0.1 V2 0 1 1
.meas dc slope DERIV v(y) AT=1.03\n.meas dc mean AVG v(out) FROM=2.05 TO=0.95
.meas dc summit MAX_AT v(y)\n.meas dc dip MIN_AT v(y) FROM=0.25 TO=2
.dc V1 2 2 1\n.meas dc lone FIND v(out) AT=2\n.op\n.meas op rest FIND par('max(v(out),half/4)**2')
.ac lin 10 1 2\n.dc V1 0 4 1\n.meas late WHEN v(out)=lone*3*half
.meas dc mixed PARAM='slope+late-rest'
"""
    right = {
        "slope": 0.94, "mean": 1.0, "summit": 1.5, "dip": 0.25, "lone": 1.0, "rest": 0.25,
        "late": 3.0, "mixed": 3.69,
    }  # fmt: skip
    problem = problem_of(netlist, *right)
    assert nominal(problem) == pytest.approx(list(right.values()))
    corners = [tolerance.corner_netlist(problem, spec=spec.name) for spec in problem.specs]
    assert list(map(printed_number, corners)) == pytest.approx(list(right.values()), rel=1e-5)


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        (".dc V1 0 1 1 V2 0 1 1\n.meas dc m FIND v(out) AT=1", "only one of the 2 curves"),
        (".ac dec 1 1 10\n.meas ac m MAX v(out)", "magnitude of a phasor"),
        (".op\n.meas op m FIND v(out)\n.meas op m FIND v(in)", "earlier .meas is called m"),
        (
            "B1 y 0 V=u(V(in)-0.42)\n.dc V1 0 1 0.1\n.meas dc m WHEN v(y)=0.5",
            "m changes by 0.031 V at a finer step",
        ),
        (".dc V1 0 1 1\n.meas dc m MAX v(out)", "need only a DC sweep"),
    ],
)
def test_what_a_meas_leaves_out_is_warned_of(lines, said):
    result = tolerance.check(problem_of(f"{DIVIDER}{lines}\n", "m"), backend="serial")
    assert said in " ".join(result.warnings) and "transient" not in str(result)
    assert ("finer step" in " ".join(result.warnings)) == ("finer step" in said)


@pytest.mark.parametrize(
    ("lines", "head", "said"),
    [
        (".dc V9 0 1 1", "", "line 6: V9 cannot be swept"),
        (".dc V1 0 1 0", "", "must not be 0"),
        (".dc V1 0 1 1n", "", "lengthen its step"),
        (".dc V1 list 1 2", "", "A list and"),
        (".dc temp 0 9 1", '[parameters]\nR1 = { tempco = "9 ppm" }', "tempco .* cannot follow"),
        ("V3 t 0 {temper}\nR3 t out 1\n.dc temp 0 9 1", "", "V3 .*cannot follow .dc temp"),
    ],
)
def test_a_sweep_that_cannot_be_run_is_refused(lines, head, said):
    with pytest.raises(tolerance.InputError, match=said):
        problem_of(f"{DIVIDER}{lines}\n.meas dc m MAX v(out)\n", "m", head=head)
