"""Netlists with devices, against ngspice on the netlist as it was written, and closed forms."""

import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.circuits.fitted_poles import fit_least_stable_poles
from design.model import ModelError
from design.poles import UNLOCATED
from tests.examples import CASES, CONFIGS, written
from tests.netlists import needs_ngspice, operating_point, random_netlist
from tests.tolerance.spice.test_operating_point import level, loaded, nominal
from tolerance.external.ngspice.batches import NgspiceSimulationJob, run_simulations
from tolerance.files.netlists.proposal import InitOptions, propose_problem_file_text
from tolerance.spice.analyses.base import AnalysisCommand
from tolerance.spice.analyses.operating_point import OP

pytestmark = needs_ngspice

STAGE = (CONFIGS / "amplifier.cir").read_text().partition(".ac")[0]
DRIVEN = "driven\nV1 in 0 DC 2 AC 1\nRL out 0 1k\n"
NGSPICE = 'engine = "ngspice"'


def ratio(response="gain", band=(10, 1e7), keys='output = "out"'):
    return f'[[specs]]\nresponse = "{response}"\nband = {list(band)}\nupper = 1e3\n{keys}\n'


def values(problem, at, spec=0):
    measurement = problem.specs[spec].measurement
    return measurement.evaluate(problem.model, problem.start[None], np.array(at)).value[0]


def printed_gain(path):
    done = subprocess.run(["ngspice", "-n", "-b", path], capture_output=True, text=True, check=True)
    return float(re.search(r"\n0\s+\S+\s+(\S+)", done.stdout)[1])


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("transistor", (13.0817, 13.5044, 12.6373)),
        ("macromodel", (-7.8093, -7.4269, -8.1824)),
        ("laplace", (10.0356, 10.1448, 9.9277)),
        ("dev-lot", (-2.4268, -1.9930, -2.8833)),
    ],
)
def test_the_range_is_right_and_each_corner_runs_as_it_is(name, right):
    result = tolerance.check(CASES / "netlists" / f"{name}.toml", backend="serial")
    upper, lower = result.margins
    assert (upper.nominal, upper.worst, lower.worst) == pytest.approx(right, abs=1e-4)
    assert result.stable
    for margin in result.margins:
        file = next(name for name in result.details["corners"] if margin.side in name)
        assert printed_gain(Path(result.run, file)) == pytest.approx(margin.worst, abs=1e-3)


@pytest.mark.parametrize("file", sorted(CONFIGS.glob("*.cir")), ids=lambda file: file.stem)
def test_the_shipped_netlists_run_as_they_are(file):
    Path("a.cir").write_text(re.sub(r"\{\{\w+\}\}", "200", file.read_text()))
    subprocess.run(["ngspice", "-n", "-b", "-r", "a.raw", "a.cir"], capture_output=True, check=True)
    assert re.search(rb"No. Points: [1-9]", Path("a.raw").read_bytes())


@pytest.mark.parametrize("seed", range(3))
def test_both_engines_agree_between_the_samples(seed):
    netlist = random_netlist(np.random.default_rng(seed), 6, 12, "RLCEFGHK")
    netlist += "E9 y 0 LAPLACE {V(out)} = {(1+s*s*1e-11)*exp(-s*1n)/(1+s*1u+s*s*1e-11)}\nR9 y 0 1\n"
    specs = ratio(keys='output = "y"') + ratio("unwrapped_phase") + ratio("group_delay")
    ours, theirs = loaded(netlist, specs), loaded(netlist, specs, "", NGSPICE)
    at = np.geomspace(10, 1e7, 61)
    for spec, within in enumerate((1e-4, 1e-3, 1e-4 * np.abs(values(ours, at, 2)).max())):
        assert values(theirs, at, spec) == pytest.approx(values(ours, at, spec), abs=within)


def test_a_crystal_between_two_samples_is_resolved():
    netlist = DRIVEN + "C0 in out 5p\nL1 in a 10m\nC1 a b 25f\nR1 b out 20\n"
    spec = ratio(band=(1e6, 1e8))
    ours, theirs = loaded(netlist, spec), loaded(netlist, spec, "", NGSPICE)
    at = (1 + np.linspace(-3e-3, 3e-3, 201)) / (2 * np.pi * np.sqrt(10e-3 * 25e-15))
    assert values(theirs, at) == pytest.approx(values(ours, at), abs=1e-3)


def test_ports_and_their_corner_agree_with_the_linear_engine():
    netlist = "pad\nR1 a b 30\nC1 b 0 1n\nG1 b 0 a 0 5m\n"
    ports = 'ports = ["a", { node = "b", z0 = 75 }]\n'
    specs = ratio("return_loss", keys="channel = 2") + ratio(keys="input = 2")
    ours, theirs = loaded(netlist, specs, "", ports), loaded(netlist, specs, "", ports + NGSPICE)
    at = np.array([10, 3e6])
    for spec in (0, 1):
        assert values(theirs, at, spec) == pytest.approx(values(ours, at, spec), abs=1e-5)
    s = (problem.model.s_parameters(problem.start, at)[0] for problem in (ours, theirs))
    assert next(s) == pytest.approx(next(s), abs=1e-6)
    Path("a.cir").write_text(tolerance.corner_netlist(ours))
    assert printed_gain("a.cir") == pytest.approx(-values(ours, at)[0], abs=1e-4)


def test_levels_of_devices_and_a_model_parameter_over_temperature():
    specs = level("voltage", "col") + level("current", "Q1") + level("power", "Q1")
    head = '[parameters]\n"qn.BF" = { value = 90 }\n[conditions]\ntemperature = [70, 70]'
    netlist = STAGE.replace("BF=250", "BF=90") + ".temp 70\n.option reltol=1e-9\n"
    power = "@q1[ic]*v(col,em)+@q1[ib]*v(base,em)"
    right = operating_point(netlist, ["v(col)", "@q1[ic]", power])
    assert nominal(loaded(STAGE, specs, head)) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    ("lines", "right"),
    [
        ("E1 out 0 VALUE={LIMIT(3*V(in), 5, -5)}", 5),
        ("E1 out 0 VALUE={IF(V(in)>1 & V(in)<3, PWR(-V(in), 3), 0)}", 8),
        ("E1 out 0 VALUE={LIMIT( IF ( V(in)>1, 3, 0),\n+ (1+1), 9)}", 3),
        ("B1 out 0 V=V(in)>=2 ? pwr(-V(in), 3) : 0", -8),
        ("B1 out 0 V=(-V(in))**3\n.backanno", -8),
        (".func sq(x) {x*x}\n.param k=3\nG1 0 out VALUE={k*1m*sq(V(in))} m=2", 24),
        ("E1 out 0 TABLE {V(in)} = (0,0) (1,-1) (4,5)", 1),
        ("E1 out 0 in 0 table=(-1 0 1 3)", 3),
        ("E1 out 0 POLY(2) (in,0) (0,in) 1 0 0 1 10 100", 365),
        ("R1 in 0 100\nB1 out 0 V=I(R1)*V(in)", 0.04),
        ("R1 in out R={500*V(in)}", 1),
        ("S1 in out in 0 sw\n.model sw VSWITCH(Ron=10 Roff=100k Von=3 Voff=1)", 1),
        ("W1 in out V1 sw\n.model sw ISWITCH(Ron=1k Roff=1meg Ion=-0.1u Ioff=0)", 1),
        ("D1 in out ideal\n.model ideal D(Ron=1k Roff=1e15 Vfwd=0.5 mfg=Acme)", 0.75),
        ("L1 in a 1m Rser=1k\nA1 %vd(a 0) out g\nR2 a 0 1k\n.model g gain(gain=3)", 3),
        ("A1 [in in] out s\n.model s summer(in_gain=[1 2.5])", 7),
        ("M1 in in out out n L=1u W=1u\n.model n NMOS(level=1 vto=0 kp=2m)", 1),
        ("M1 in in out out n\n.model n VDMOS(nchan vto=0 kp=2m mfg=Acme ksubthres=0.05)", 1),
        ("M1 in in out out n (L=1u W=1u)\n.model n NMOS(level=1 vto=0 kp=2m)", 1),
        ("Vgnd gnd 0 0\nB1 out gnd V=V(in)*V(in)", 4),
        ("B1 out 0 V=f(f(f(f(f(f(V(in)*V(in)))))))\n.func f(x) {(x+x)/2+0*V(in)}", 4),
        ("M1 0 0 0 0 n L=1u W=1u\n.model n NMOS(level=54 version=4.0)\nR1 in out 1k", 1),
        ("X1 in /Net-(R1) s\n.subckt s a b\nB1 time 0 V=V(a)*V(a)\nR1 time b 0\n.ends\n"
         "R2 /Net-(R1) out 1k", 2),
    ],
)  # fmt: skip
def test_each_dialect_is_translated(lines, right):
    problem = loaded(f"{DRIVEN}{lines}\n", level("voltage", "out"))
    assert nominal(problem) == pytest.approx([right], rel=1e-5)


STEP = """step
V1 in 0 PULSE(0 1 0 1n 1n 1 2) AC 1\nR1 in out 1k\nC1 out 0 1u
.tran 5u 5m\n.ac dec 10 1 1meg\n.dc V1 0 2 0.5
.meas tran trise TRIG v(out) VAL=0.1 RISE=1 TARG v(out) VAL=0.9 RISE=1
.meas tran half WHEN V(in,out)=V(out) CROSS=LAST
.meas tran heat INTEG par('i(R1)*v(in,out)') FROM=0 TO=1m
.meas tran late FIND v(out) AT=2m
.meas tran both PARAM='trise/half'
.meas tran never WHEN v(out)=2
.meas ac corner WHEN vdb(out)=-3.0103
.meas dc slope DERIV v(out) AT=1
"""


def test_measures_agree_with_closed_forms():
    right = {
        "trise": 1e-3 * np.log(9), "half": 1e-3 * np.log(2), "heat": 0.5e-6 * (1 - np.exp(-2)),
        "late": 1 - np.exp(-2), "both": np.log(9) / np.log(2), "corner": 1e3 / (2 * np.pi),
        "slope": 1.0, "never": np.nan,
    }  # fmt: skip
    problem = loaded(STEP, "".join(level("measure", name) for name in right))
    assert nominal(problem) == pytest.approx(list(right.values()), rel=1e-4, nan_ok=True)
    assert [spec.measurement.unit for spec in problem.specs[:4]] == ["s", "s", "", "V"]


def test_a_window_is_reported_in_time_and_drawn():
    spec = level("voltage", "out", 'window = ["2 ms", "4 ms"]\nlower = "0.87 V"')
    problem = loaded(STEP, spec, '[parameters]\nR1 = { tolerance = "10%" }')
    result = tolerance.check(problem, backend="serial")
    [margin] = result.margins
    assert (margin.time, margin.frequency, result.stable) == (2e-3, None, None)
    assert margin.worst == pytest.approx(1 - np.exp(-2 / 1.1), abs=1e-5)
    assert "at 2 ms" in str(result) and "Hz" not in str(result)
    run = tolerance.load_run(result.run)
    assert run.worst_cases.frequency.isna().all() and run.worst_cases.time.between(2e-3, 4e-3).all()
    assert "waveforms" in tolerance.figures(run)
    assert list(tolerance.sweep(problem, points=3).time) == [2e-3, 3e-3, 4e-3]


SALLEN_KEY = """a gain near 3, with clamps
V1 in 0 AC 1\nR1 in a 10k\nR2 a b 10k\nC1 a out 10n\nC2 b 0 10n\nRF out n 19k\nRG n 0 10k
G1 0 x b n 1m\nRX x 0 100meg\nCX x 0 80p\nE1 out 0 x 0 1\n"""


@pytest.mark.parametrize(("tolerance_", "stable"), [("1%", True), ("10%", False)])
def test_an_unstable_corner_is_found(tolerance_, stable):
    head = f'[parameters]\nRF = {{ tolerance = "{tolerance_}" }}'
    clamped = SALLEN_KEY + "VP p 0 12\nD1 x p d\n.model d D\n"
    linear, ours = (
        tolerance.check(loaded(netlist, ratio(band=(10, 100)), head), backend="serial")
        for netlist in (SALLEN_KEY, clamped)
    )
    assert ours.stable is ours.passed is linear.stable is stable
    for key in ("real", "imaginary"):
        assert ours.details["poles"][key] == pytest.approx(linear.details["poles"][key], rel=1e-3)


def test_the_stability_of_devices_can_be_ignored():
    head, ignored = '[parameters]\nRF = { tolerance = "10%" }', 'stability = "ignore"'
    netlist = SALLEN_KEY + "VP p 0 12\nD1 x p d\n.model d D\n"
    result = tolerance.check(loaded(netlist, ratio(band=(10, 100)), head, ignored))
    assert (result.passed, result.stable) == (True, None) and any(
        "ignore" in warning for warning in result.warnings
    )


def test_a_yield_counts_the_outcomes_that_oscillate():
    head = '[parameters]\nRF = { tolerance = "10%" }'
    linear, ours = (
        tolerance.estimate_yield(loaded(netlist, ratio(band=(10, 100)), head), samples=64)
        for netlist in (SALLEN_KEY, SALLEN_KEY + "VP p 0 12\nD1 x p d\n.model d D\n")
    )
    assert 0.5 < ours.details["yield"] == linear.details["yield"] < 0.95
    assert tolerance.report(ours)


def test_a_faint_mirror_image_of_a_pole_is_no_instability():
    at = np.geomspace(1e-3, 1e12, 361)
    s = 2j * np.pi * at
    assert fit_least_stable_poles(at, np.array([1 / (s + 40) + 1e-7 / (s - 40)]))[0].real < 0
    poles = fit_least_stable_poles(at, np.array([1 / (s + 40) + 0.1 / (s - 40)]))
    assert poles[0] == pytest.approx(40)


def test_a_potentiometer_divides_alike_at_dc_and_at_ac():
    netlist = DRIVEN + "A1 0 out in p\n.model p potentiometer(r=1k position=0.3)\n"
    head = '[parameters]\n"p.position" = { tolerance = "10%" }'
    problem, right = loaded(netlist, level("voltage", "out") + ratio(), head), 0.3 / 1.21
    assert values(problem, [0.0]) == pytest.approx(2 * right)
    assert values(problem, [1e3], 1) == pytest.approx(20 * np.log10(right))


@pytest.mark.parametrize("seed", range(6))
def test_fitted_poles_agree_with_the_eigenvalues(seed):
    netlist = random_netlist(np.random.default_rng(seed), 6, 12, "RLCEFGH")
    ours, theirs = loaded(netlist, ratio()), loaded(netlist, ratio(), "", NGSPICE)
    poles = [group.least_stable_pole(ours.start) for group in ours.model.stability.groups]
    [group] = theirs.model.stability.groups
    [[fitted]], _ = group.instability_measure(ours.start[None], np.zeros((1, 1), int), False)
    assert fitted != UNLOCATED
    assert (fitted > 0) == any(pole.real > 0 for pole in poles)


def test_a_batch_gives_the_same_numbers_and_keeps_those_beside_a_failure():
    netlist = DRIVEN + ".param k=1\nR1 in a 1k\nB1 a 0 I=k*1m*(V(a)*V(a)+1)\nR2 a out 1k\n"
    problem = loaded(netlist, level("voltage", "out"), "[parameters]\nk = {}")
    response, points = problem.specs[0].response, np.array([[1.0], [50.0], [1.1]])

    def outputs(model):
        return model._get_or_compute_results(response, points, np.empty((3, 0)), False)

    together, alone = outputs(problem.model), outputs(replace(problem.model, batch=1))
    assert "did not converge in the operating point, at k = 50" in together[1].failure
    for row in (0, 2):
        assert together[row].columns[response] == alone[row].columns[response] != 0
    with pytest.raises(ModelError, match="k = 50"):
        problem.model.evaluate(response, points, np.zeros(1))


@pytest.mark.parametrize("job", [tolerance.check, tolerance.center, tolerance.estimate_yield])
def test_an_outcome_that_does_not_converge_fails_with_its_values(job):
    netlist = DRIVEN + ".param k=1\nR1 in a 1k\nB1 a 0 I=k*1m*(V(a)*V(a)+1)\nR2 a out 1k\n"
    head = '[parameters]\nk = { value = 2, tolerance = "50%", fixed = true }\nR2 = {}'
    result = job(loaded(netlist, level("voltage", "out"), head), backend="serial")
    assert (result.passed, result.worst_error) == (False, np.inf)
    assert re.search("An outcome fails, because ngspice did not converge.* k = 3", str(result))
    assert tolerance.report(result) and not tolerance.load_run(result.run).result.passed


def test_a_job_that_hangs_loses_no_other():
    deck = "v1 a 0 sin(0 1 1k)\nr1 a 0 1\n.save v(a)\n"
    quick = NgspiceSimulationJob(deck, (OP,))
    endless = NgspiceSimulationJob(
        deck, (AnalysisCommand("tran 1e-9 10 9.99999 1e-9", "transient", "transient"),)
    )
    done = run_simulations([quick, endless, quick], 1.5)
    assert [bool(own.plots) for own in done] == [True, False, True] and done[1].timed_out


@pytest.mark.parametrize(
    "lines",
    [
        ".control\nshell touch {marker}\n.endc",
        "*# shell touch {marker}",
        ".include inner.lib",
        "R9 out `touch${{IFS}}marker` 1k\nR`touch${{IFS}}marker` out 0 1k",
        "R9 out a>{marker} 1k\n.save v(a>{marker})\n.meas op x FIND `touch {marker}`",
        ".title `touch {marker}`\n.option sourcepath={marker}\n.csparam x={{1}}",
        'A9 out f\n.model f filesource(file="{marker}")',
        'A9 [out] null null [y] f\n.model f d_process(process_file="{marker}")',
        '.model e D(file="{marker}")\nD9 out 0 e',
    ],
)
def test_nothing_in_a_netlist_is_run(lines, monkeypatch):
    marker, seen = Path("marker").absolute(), []
    Path("inner.lib").write_text(f".control\npre_shell touch {marker}\n.endc\n")
    Path(".spiceinit").write_text(f"shell touch {marker}\n")
    real = Path.write_text
    netlist = f"`touch {marker}`\n{DRIVEN[7:]}D1 in out d\n.model d D\n{lines}\n"
    Path("net.cir").write_text(
        netlist.replace("{marker}", str(marker)).replace("{{", "{").replace("}}", "}")
    )
    text = f'[circuit]\nkind = "spice"\nfile = "net.cir"\n{level("voltage", "out")}'
    Path("problem.toml").write_text(text)
    monkeypatch.setattr(Path, "write_text", lambda *given: seen.append(given[1]) or real(*given))
    try:
        assert nominal(tolerance.load_problem("problem.toml"))[0] > 1 and seen
    except tolerance.InputError as error:
        assert "net.cir: line" in str(error) and not seen
    assert not marker.exists() and not re.search("[`$;]|shell|/marker", "".join(seen))


@pytest.mark.parametrize(
    ("lines", "spec", "circuit", "said"),
    [
        ("D1 in out d\n.model d D", ratio(), 'engine = "builtin"', "engine: .*D1 is a diode"),
        ("B1 out 0 V=idt(V(in))", ratio(), "", r"line 4: .*idt.*kind = .command"),
        ("D1 in out d\n.model d numd\n+ x.mesh loc=0 n=1", ratio(), "", "a numerical device"),
        (".func f(in) {V(in)*V(in)}\nB1 out 0 V=f(0)", ratio(), "", "depends on a voltage"),
        ("V2 in 0 1\nD1 in out d\n.model d D", ratio(), "", "(?s)did not converge.*singular"),
        ("R1 in out 1\n.meas tran trise MAX v(out)", level("measure", "rise"), "", "'trise'"),
        ("R1 in out 1\n.meas tran top MAX v(out)", level("measure", "top"), "", "needs a .tran"),
        ("R1 in out 1", level("voltage", "out", "window = [2, 1]\nupper = 1"), "", "reversed"),
        ("R1 in out 1", ratio() + "window = [0, 1]", "", "window: is not for gain"),
    ],
)
def test_mistakes_are_named(lines, spec, circuit, said):
    with pytest.raises(tolerance.InputError, match=said):
        loaded(f"{DRIVEN}{lines}\n", spec, "", circuit)


def test_without_ngspice_only_devices_are_refused_and_runs_still_open(monkeypatch):
    run = tolerance.check(loaded(STAGE, level("voltage", "col")), backend="serial").run
    monkeypatch.setenv("PATH", "")
    assert nominal(loaded(DRIVEN, level("voltage", "in"))) == [2]
    assert tolerance.load_run(run).problem.specs
    with pytest.raises(tolerance.InputError, match=r"Q1 is a transistor.*apt.*brew.*Windows"):
        loaded(STAGE, level("voltage", "col"))


@pytest.mark.parametrize(
    ("analysis", "keys"),
    [(".ac dec 9 10 1meg", "band"), (".op", "of"), (".tran 10u 2m", "window")],
)
def test_init_follows_the_netlists_analysis(analysis, keys):
    source = "AC 1" if keys == "band" else "SIN(0 10m 1k)"
    Path("net.cir").write_text(STAGE.replace("AC 1", source) + analysis)
    text, _ = propose_problem_file_text(
        "net.cir", Path("net.toml"), InitOptions({"resistors": "1%"})
    )
    problem = written(text)
    assert keys in problem.to_dict()["specs"][0]
    for limit in problem.limits:
        at = limit.spec.domain.sample_frequencies(50)
        assert (
            limit.evaluate_weighted_violations(problem.model, problem.start[None], at).value.max()
            < 0
        )


def test_a_command_gives_its_operating_point_and_its_transient():
    Path("a.cir").write_text(STEP.replace("1k", "{{r}}").partition(".ac")[0] + ".op\n.end\n")
    problem = written(
        '[parameters]\nr = 2e3\n[circuit]\nkind = "command"\ntemplate = "a.cir"\nresult = "a.raw"\n'
        'command = "ngspice -b -r a.raw a.cir"\n'
        + level("current", "V1", "window = [1e-3, 3e-3]\nlower = -1")
        + level("voltage", "V(in,out)")
    )
    assert values(problem, [2e-3]) == pytest.approx(-np.exp(-1) / 2e3, rel=1e-4)
    assert values(problem, [0.0], 1) == 0


def test_a_command_needs_no_temperature_that_only_a_tempco_uses():
    Path("a.cir").write_text(DRIVEN + "R1 in out {{r}}\n.op\n.end\n")
    problem = written(
        '[parameters]\nr = { value = 1e3, tempco = "1000 ppm" }\n[conditions]\n'
        'temperature = [25, 125]\n[circuit]\nkind = "command"\ntemplate = "a.cir"\n'
        'result = "a.raw"\ncommand = "ngspice -b -r a.raw a.cir"\n'
        + level("voltage", "out", "upper = 2")
    )
    result = tolerance.check(problem, backend="serial")
    assert result.margins[0].worst == pytest.approx(2 / 1.9) and "tempco" in result.warnings[0]
