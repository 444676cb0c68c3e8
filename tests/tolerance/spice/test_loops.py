"""Loop gain and impedance against closed forms, on both engines."""

import itertools
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import tolerance
from tests.examples import CONFIGS
from tests.netlists import needs_ngspice

ENGINES = ["builtin", pytest.param("ngspice", marks=needs_ngspice)]
# The feedback network loads the amplifier's output as heavily as its own load does, so a voltage
# injection alone is far off.
LOADED = """A heavily loaded loop
V1 in 0 dc 0
G1 0 a in fb 1
RA a 0 10k
CA a 0 100n
G2 0 b a b 1
CB b 0 100n
G3 0 out b 0 1m
RO out 0 1k
CO out 0 1n
VINJ {ends} dc 0 ac 1
R1 top fb 300
R2 fb 0 200
CT top 0 2n
"""
PARTS = {"RO": {"tolerance": "10%"}, "CT": {"tolerance": "20%"}, "R2": {"tolerance": "5%"}}
CORNERS = list(itertools.product((900, 1100), (1.6e-9, 2.4e-9), (190, 210)))
MARGINS = ("phase_margin", "gain_margin", "crossover")


def node_admittance(f, ro, ct, r2):
    return 1 / ro + 1 / (300 + r2) + 2j * np.pi * f * (1e-9 + ct)


def loop_gain(f, ro=1e3, ct=2e-9, r2=200):
    s = 2j * np.pi * f
    forward = 1e-3 / ((1e-4 + s * 1e-7) * (1 + s * 1e-7))
    return forward * r2 / (300 + r2) / node_admittance(f, ro, ct, r2)


def margins(*corner):
    crossover = brentq(lambda f: abs(loop_gain(f, *corner)) - 1, 1e3, 1e8)
    critical = brentq(lambda f: loop_gain(f, *corner).imag, 1e4, 1e8)
    return {
        "crossover": crossover,
        "phase_margin": np.angle(-loop_gain(crossover, *corner), deg=True),
        "gain_margin": -20 * np.log10(abs(loop_gain(critical, *corner))),
    }


def problem(specs, netlist=None, engine="auto", parameters=PARTS, circuit=None, **tables):
    Path("loop.cir").write_text(netlist or LOADED.format(ends="top out"))
    return tolerance.Problem.from_dict(
        {
            "parameters": parameters,
            "circuit": {"kind": "spice", "file": "loop.cir", "engine": engine, **(circuit or {})},
            "specs": specs,
            **tables,
        }
    )


def check(given, **options):
    return tolerance.check(given, backend="serial", **options)


def printed(result, row):
    """Return the number that ngspice prints for a row's corner netlist."""
    files = [name for name in result.to_dict()["corners"] if row.spec.replace("_", "-") in name]
    path = Path(result.run, files[0])
    output = subprocess.run(["ngspice", "-b", path], capture_output=True, text=True).stdout
    return float(output.rpartition(f"{row.response} = ")[2].split()[0])


@pytest.mark.parametrize("ends", ["top out", "out top"])
@pytest.mark.parametrize("engine", ENGINES)
def test_a_loaded_loop_has_its_gain_with_the_source_in_either_direction(engine, ends):
    spec = {"response": "loop_gain", "loop": "vinj", "band": [1, 1e9], "upper": 100}
    given = problem([spec], LOADED.format(ends=ends), engine)
    response = given.specs[0].response
    at = np.geomspace(1, 1e9, 28)
    gain, phase = (
        given.model.evaluate(response._replace(name=name), given.start[None], at).value[0]
        for name in ("gain", "phase")
    )
    measured = 10 ** (gain / 20) * np.exp(1j * np.radians(phase))
    assert measured / loop_gain(at) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_worst_margins_are_those_of_the_closed_form(engine):
    specs = [{"response": name, "loop": "VINJ", "lower": 1} for name in MARGINS]
    specs.append({"response": "loop_gain", "loop": "VINJ", "band": [10, 1e3], "lower": 20})
    result = check(problem(specs, engine=engine))
    worst = {name: min(margins(*corner)[name] for corner in CORNERS) for name in MARGINS}
    worst["loop_gain"] = min(20 * np.log10(abs(loop_gain(1e3, *corner))) for corner in CORNERS)
    assert {row.spec: row.worst for row in result.margins} == pytest.approx(worst, rel=1e-5)
    assert result.stable and not [text for text in result.warnings if "loop" in text]
    if engine == "ngspice":
        numbers = {row.spec: printed(result, row) for row in result.margins}
        assert numbers == pytest.approx(worst, rel=1e-4)


def test_a_loop_with_gain_in_both_directions_has_the_sum_of_both_and_exact_slopes():
    netlist = """two ways
    VINJ p m 0
    RP p 0 1k
    CM m 0 10n
    RX p m 3k
    GF m 0 p 0 20m
    GR p 0 m 0 2m
    """
    spec = {"response": "loop_gain", "loop": "VINJ", "band": [1e3, 1e6], "upper": 100}
    parts = {name: {"tolerance": "1%"} for name in ("RP", "CM", "RX", "GF", "GR")}
    given = problem([spec], netlist, parameters=parts)
    at = np.geomspace(1e3, 1e6, 5)

    def gain(rp, cm, rx, gf, gr):
        ratio = (gf + gr - 2 / rx) / (1 / rp + 2j * np.pi * at * cm + 2 / rx)
        return 20 * np.log10(abs(ratio))

    values = given.specs[0].measurement.evaluate(given.model, given.start[None], at, "all")
    assert values.value[0] == pytest.approx(gain(*given.start))
    for index, step in enumerate(1e-6 * np.diag(given.start)):
        change = (gain(*(given.start + step)) - gain(*(given.start - step))) / 2
        assert values.by_parameter[0, :, index] * step[index] == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_loop_may_name_an_opamp_of_the_datasheet_type(engine):
    netlist = """follower
    V1 in 0 1
    VP vp 0 5
    VN vn 0 -5
    XU1 in out vp vn out AMP
    CL out 0 1n
    """
    figures = {"kind": "opamp", "gain": 1e5, "gbw": "1 MHz", "output_resistance": "100 ohm"}
    spec = {"response": "phase_margin", "loop": "XU1", "lower": 45}
    given = problem([spec], netlist, engine, {"CL": {"tolerance": "10%"}}, parts={"AMP": figures})

    def gain(f):
        return 1 / ((1e-5 + 1j * f / 1e6) * (1 + 2j * np.pi * f * 100 * 1.1e-9))

    crossover = brentq(lambda f: abs(gain(f)) - 1, 1e3, 1e8)
    assert check(given).margins[0].worst == pytest.approx(np.angle(-gain(crossover), deg=True))


@pytest.mark.parametrize("engine", ENGINES)
def test_an_impedance_is_that_of_the_closed_loop(engine):
    spec = {"response": "impedance", "of": "out", "band": [10, 1e7], "upper": "2 kohm"}
    result = check(problem([spec], engine=engine), prove=engine == "builtin")
    at = np.geomspace(1e5, 1e6, 20_001)
    peaks = [abs(1 / node_admittance(at, *c) / (1 + loop_gain(at, *c))).max() for c in CORNERS]
    [row] = result.margins
    assert (row.worst, row.unit) == (pytest.approx(max(peaks), rel=1e-5), "ohm")
    assert result.worst_error == pytest.approx(row.worst / 2e3 - 1)
    if engine == "builtin":
        assert result.proven
    else:
        assert printed(result, row) == pytest.approx(row.worst, rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_impedance_between_two_nodes_counts_the_ports(engine):
    spec = {"response": "impedance", "of": "V(a,b)", "frequencies": [1e3], "upper": 100}
    ports = {"ports": ["a", "b"]}
    result = check(problem([spec], "pad\nR1 a b 300\n", engine, {}, circuit=ports))
    assert result.margins[0].worst == pytest.approx(75)


@needs_ngspice
def test_the_buck_converter_has_the_margins_that_plain_ngspice_gives():
    buck = tolerance.load_problem(CONFIGS / "buck.toml")
    low_line = {"L1": 5.64e-6, "COUT": 120e-6, "RESR": 5e-3, "VIN": 9, "RLOAD": 33}
    low_line |= {"R2": 5544, "C2": 6.46e-9, "C3": 2.09e-9}
    points = np.array([buck.start, list((buck.by_name(buck.start) | low_line).values())])
    margin = buck.specs[0].measurement.evaluate(buck.model, points, np.zeros(1)).value[:, 0]
    assert margin == pytest.approx([70.18, 53.29], abs=0.01)


def test_a_function_may_still_call_a_response_impedance():
    given = {
        "parameters": {"x": {"value": 2, "tolerance": "5%"}},
        "circuit": {"kind": "python", "responses": {"impedance": "ohm"}},
        "specs": [{"response": "impedance", "frequencies": [1], "upper": 5}],
    }
    result = check(tolerance.Problem.from_dict(given, function=lambda p, f: p["x"] * f))
    assert result.margins[0].worst == pytest.approx(2.1)


def test_a_margin_without_loop_is_warned_of_if_its_source_lies_in_a_closed_loop():
    spec = {"response": "phase_margin", "of": "out", "band": [1, 1e8], "lower": 45}
    assert any('loop = "VINJ"' in text for text in problem([spec]).basis.warnings)
    assert not problem([spec | {"input": "V1"}]).basis.warnings


@pytest.mark.parametrize("stability", ["check", "ignore"])
def test_a_loop_that_a_huge_inductor_opens_is_warned_of(stability):
    opened = "LB out top 1G\nCB2 top drive 1G\nVAC drive 0 ac 1"
    netlist = LOADED.replace("VINJ {ends} dc 0 ac 1", opened)
    spec = {"response": "phase_margin", "of": "out", "invert": True, "band": [1, 1e8], "lower": 9}
    warnings = problem([spec], netlist, circuit={"stability": stability}).basis.warnings
    assert any("LB and CB2" in text and "loop =" in text for text in warnings) == (
        stability == "check"
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loop": "V1"}, r"\.loop: V1 lies in no feedback loop"),
        ({"loop": "VFORWARD"}, r"\.loop: VFORWARD lies in no feedback loop"),
        ({"loop": "VMESH"}, r"\.loop: VMESH lies in no feedback loop"),
        ({"loop": "VSENSE"}, r"\.loop: F9 follows the current in VSENSE"),
        ({"loop": "R1"}, r"\.loop: 'R1' is no voltage source.*VINJ"),
        ({"loop": "VINJ", "output": "out"}, r"\.output: has no meaning beside loop"),
        ({"loop": "VINJ", "invert": True}, r": has a loop.*leave invert out"),
        ({"loop": "VINJ", "response": "impedance"}, r"\.loop: is not for impedance"),
        ({"response": "loop_gain"}, r"\.loop: is missing"),
        ({"response": "impedance"}, r"\.of: is missing"),
        ({"response": "impedance", "of": "out", "input": "V1"}, r"\.input: every source is off"),
    ],
)
def test_a_key_that_does_not_fit_is_named(keys, message):
    aside = "E9 x 0 out 0 1\nVFORWARD x y 0\nRY y 0 1k\nVMESH u w 0\nRU u w 1k\nRW w 0 1k\n"
    aside += "VSENSE fb r 0\nRR r 0 1meg\nRS r out 1meg\nF9 y 0 VSENSE 1\n"
    spec = {"response": "phase_margin", "band": [1, 1e8], "lower": 45} | keys
    with pytest.raises(tolerance.InputError, match=r"specs\[1\]" + message):
        problem([spec], LOADED.format(ends="top out") + aside)
