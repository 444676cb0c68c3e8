"""The stress table agrees with plain ngspice and with closed forms, and every command obeys it."""

import json
import re
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.netlists import needs_ngspice

ENGINES = ["builtin", pytest.param("ngspice", marks=needs_ngspice)]
DIVIDER = """V1 in 0 -10
R1 in out 100 pwr=0.5
R2 out 0 300/0.25W
C1 out 0 1u/16V
L1 in x 1m
R3 x 0 1k
"""
PASS_TRANSISTOR = """VIN in 0 {vin}
R1 in z {r1} pwr=0.25
D1 0 z DZ
Q1 c z out QN
R2 in c {r2} pwr=0.5
C2 out 0 22u V=16
RL out 0 {rl}
R3 out led {r3} pwr=0.1
D2 led 0 DL
.model DZ D(BV=12 IBV=5m RS=5 Vpk=12 type=Zener)
.model DL D(IS=1e-20 N=1.8 RS=2 Vpk=5)
.model QN NPN(BF=150 IS=1e-14 Vceo=40)
"""


def problem(cards, stress=None, circuit=None, **tables):
    Path("parts.cir").write_text(f"Stressed parts\n{cards}.end\n")
    circuit = {"kind": "spice", "file": "parts.cir"} | (circuit or {})
    return tolerance.Problem.from_dict({"stress": stress or {}, "circuit": circuit, **tables})


def check(*arguments, prove=False, **keywords):
    return tolerance.check(problem(*arguments, **keywords), backend="serial", prove=prove)


def worst_of(result):
    return {(row["part"], row["quantity"]): row["worst"] for row in result.details["stress"]}


@needs_ngspice
def test_a_pass_transistor_agrees_with_plain_ngspice_at_every_corner():
    values = {"vin": 28, "r1": 2200, "r2": 47, "rl": 220, "r3": 1000}
    result = check(
        PASS_TRANSISTOR.format(**values),
        {"resistors": {"power": "50%"}},
        {"tolerances": {"resistors": "5%"}},
        parameters={"Q1": {"ratings": {"power": "1 W", "current": "0.5 A"}}},
        conditions={"VIN": [22, 36]},
    )
    formulas = {
        ("R1", "power"): "@r1[p]",
        ("R2", "power"): "@r2[p]",
        ("R3", "power"): "@r3[p]",
        ("C2", "voltage"): "v(out)",
        ("Q1", "voltage"): "v(c,out)",
        ("Q1", "current"): "@q1[ic]",
        ("Q1", "power"): "@q1[ic]*v(c,out)+@q1[ib]*v(z,out)",
    }
    script = [".options reltol=1e-7", ".control", "set numdgt=10"]
    ends = [(22, 36), *((0.95 * x, 1.05 * x) for x in list(values.values())[1:])]
    for corner in product(*ends):
        script += [f"alter {name}={x}" for name, x in zip(values, corner, strict=True)]
        script += ["op", *(f"let y={formula}\nprint y" for formula in formulas.values())]
    cards = re.sub(r" (pwr|V|Vpk|Vceo|type)=[\w.]+", "", PASS_TRANSISTOR.format(**values))
    Path("plain.cir").write_text("\n".join(["Plain", cards, *script, "quit", ".endc", ".end\n"]))
    done = subprocess.run(["ngspice", "-n", "-b", "plain.cir"], capture_output=True, text=True)
    printed = np.array(re.findall(r"(?m)^y = (\S+)$", done.stdout), float).reshape(32, -1)
    expected = dict(zip(formulas, printed.max(axis=0), strict=True)) | {("D2", "voltage"): 0.0}
    assert worst_of(result) == pytest.approx(expected, rel=1e-5)
    assert result.details["unrated"] == ["D1", "RL"]
    assert not result.passed and "The most stressed part is R1" in str(result)


@pytest.mark.parametrize("engine", ENGINES)
def test_ratings_come_from_every_place_and_count_in_either_direction(engine):
    result = check(
        DIVIDER,
        {"resistors": {"power": "80%"}, "capacitors": {"voltage": 0.625}},
        {"engine": engine},
        parts={"choke": {"ratings": {"current": "40 mA"}}},
        parameters={"L1": {"part": "choke", "fixed": True}},
        conditions={"V1": [-10, 5]},
    )
    rows = [list(row.values())[:6] for row in result.details["stress"]]
    assert rows == [
        pytest.approx(["R2", "power", 0.1875, 0.25, 0.2, 0.9375]),
        pytest.approx(["C1", "voltage", 7.5, 16, 10, 0.75]),
        pytest.approx(["L1", "current", 0.01, 0.04, 0.04, 0.25]),
        pytest.approx(["R1", "power", 0.0625, 0.5, 0.4, 0.15625]),
    ]
    assert result.passed and result.details["unrated"] == ["R3"]


def test_the_table_is_in_the_terminal_the_run_and_the_report():
    result = check(DIVIDER, {"resistors": {"power": "50%"}})
    assert re.search(r"R2 +power +187.5 mW +250 mW +125 mW +150.0% +NOT MET", str(result))
    assert "specification  " not in str(result)
    run = tolerance.load_run(result.run)
    assert list(run.stress.part) == ["R2", "C1", "R1"]
    assert json.loads(json.dumps(run.result.to_dict()))["stress"] == result.details["stress"]
    page = Path(tolerance.report(run)).read_text()
    assert 'id="stress"' in page and "The most stressed part is R2" in page


def test_parts_inside_subcircuits_are_rated_and_a_bought_one_is_one_part():
    Path("vendor.lib").write_text(".subckt FUSE a b\nR1 a b 1\n.ends\n")
    cards = """.include vendor.lib
.subckt LOAD a p=1
R1 a b 100 pwr={p}
R2 b 0 99
.ends
V1 in 0 20
XF1 in out FUSE
X1 out LOAD p=0.5
XF2 in spare FUSE
RS spare 0 1k
"""
    result = check(cards, parameters={"XF1": {"ratings": {"voltage": "1 V", "current": "1 A"}}})
    assert worst_of(result) == pytest.approx({("X1.R1", "power"): 1.0, ("XF1", "voltage"): 0.1})
    assert set(result.details["unrated"]) == {"X1.R2", "XF2", "RS"}
    assert any("the current of XF1" in warning for warning in result.warnings)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_temperature_is_the_ambient_plus_the_heat_at_the_matched_load(engine):
    ratings = {"temperature": "155 °C", "thermal_resistance": "200 K/W"}
    result = check(
        "V1 in 0 10\nR1 in out 102\nR2 out 0 100\n",
        {"resistors": {"temperature": "125 °C"}},
        {"engine": engine},
        parameters={"R2": {"tolerance": "10%", "ratings": ratings, "fixed": True}},
        conditions={"temperature": [-40, 85]},
        prove=engine == "builtin",
    )
    [row] = result.details["stress"]
    assert row["worst"] == pytest.approx(85 + 200 * 100 / (4 * 102), rel=1e-6)
    assert row["allowed"] == 125 and not result.passed
    if engine == "builtin":
        assert result.bound == pytest.approx(row["used"] - 1, abs=1e-3)


@needs_ngspice
def test_a_window_judges_the_peaks_and_the_mean_power():
    cards = """V1 in 0 SIN(1 10 1k)
R1 in 0 100 pwr=1
C1 in 0 1u V=16 Ipk=0.1
R2 in k 1k
D1 0 k DIODE
.model DIODE D(Vpk=20)
.tran 2u 2m
"""
    heated = {"fixed": True, "ratings": {"temperature": 150, "thermal_resistance": 100}}
    result = check(cards, {"window": ["1 ms", "2 ms"]}, parameters={"R1": heated})
    expected = {
        ("R1", "power"): 0.51,
        ("R1", "temperature"): 27 + 51,
        ("C1", "voltage"): 11,
        ("C1", "current"): 2e-2 * np.pi,
        ("D1", "voltage"): 11,
    }
    assert worst_of(result) == pytest.approx(expected, rel=2e-3)
    assert Path(tolerance.report(result)).is_file()
    at_dc = check(cards)
    assert any("follows a waveform" in warning for warning in at_dc.warnings)
    assert any("current rating of C1 is not judged" in warning for warning in at_dc.warnings)


def test_every_bench_is_judged_unless_some_are_listed():
    benches = {"overload": {"set": {"V1": "-20 V"}}}
    result = check(DIVIDER, benches=benches)
    assert result.details["stress"][0]["bench"] == "overload" and not result.passed
    assert check(DIVIDER, {"benches": ["circuit"]}, benches=benches).passed


def test_the_limits_are_proven():
    result = check(DIVIDER, circuit={"tolerances": {"resistors": "5%"}}, prove=True)
    assert result.passed and result.proven


BIAS = "V1 in 0 10\nR1 in out 100 pwr=0.2\nR2 out 0 100\n"


def test_center_keeps_a_part_within_its_rating():
    specs = [{"response": "current", "of": "R2", "goal": "maximize"}]
    design = problem(BIAS, parameters={"R2": {"tolerance": "1%"}}, specs=specs)
    result = tolerance.center(design, backend="serial")
    assert result.passed
    assert result.parameters["R2"] == pytest.approx((10 / 0.002**0.5 - 100) / 0.99, rel=1e-3)


def test_assign_and_yield_respect_the_ratings():
    limit = 10 / 0.002**0.5 - 100  # the least R2
    parameters = {"R2": {"value": 130, "tolerance": "10%", "fixed": True, "cost": 1}}
    design = problem(BIAS, parameters=parameters)
    assigned = tolerance.assign(design, backend="serial")
    assert assigned.tolerances["R2"] == pytest.approx(1 - limit / 130, rel=1e-3)
    estimate = tolerance.estimate_yield(design, samples=4000, backend="serial")
    assert estimate.details["yield"] == pytest.approx((143 - limit) / 26, abs=0.02)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_specification_names_a_part_for_its_voltage_and_its_parasitics(engine):
    Path("esr.cir").write_text("A choke\nV1 in 0 10\nL1 in out 1m Rser=10\nR1 out 0 90\n.end\n")
    design = tolerance.Problem.from_dict(
        {
            "parameters": {"L1.rser": {"tolerance": "50%"}},
            "circuit": {"kind": "spice", "file": "esr.cir", "engine": engine},
            "specs": [{"response": "voltage", "of": "L1", "lower": 0, "upper": 2}],
        }
    )
    result = tolerance.check(design, backend="serial")
    assert [margin.worst for margin in result.margins] == pytest.approx([150 / 105, 50 / 95])


@pytest.mark.parametrize(
    ("stress", "message"),
    [
        ({"resistor": {}}, "stress.resistor: unknown key"),
        ({"resistors": "50%"}, "stress.resistors: must be a table"),
        ({"resistors": {"pwr": "50%"}}, "stress.resistors.pwr: unknown quantity"),
        ({"resistors": {"power": 50}}, "stress.resistors.power: must be the share"),
        ({"resistors": {"power": "1 W"}}, "stress.resistors.power: must be the share"),
        ({"window": ["2 ms", "1 ms"]}, "stress.window: is reversed"),
        ({"benches": ["step"]}, "stress.benches: unknown bench"),
    ],
)
def test_a_wrong_rule_is_refused_by_its_key(stress, message):
    with pytest.raises(tolerance.InputError, match=message):
        problem(DIVIDER, stress)


def test_a_problem_with_nothing_to_judge_is_refused():
    with pytest.raises(tolerance.InputError, match="stress: no part has a rating"):
        problem("V1 in 0 1\nR1 in 0 1k V=0\n")
