"""The root-sum-square estimate and the limiting cases, against closed forms."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CASES
from tolerance.results.verdict import compliance_of

VERDICTS = CASES / "verdicts"
IDLE_DIODE = "D1 0 in IDLE\n.model IDLE D\n"


def check(problem):
    return tolerance.check(problem, backend="serial")


def divider(engine, top, load, share):
    """A divider from 10 V with a tolerance on its top resistor, and a range of loads."""
    spec = {"response": "voltage", "of": "out", "lower": 0, "upper": 10}
    keys = {
        "parameters": {"R1": {"value": top, "tolerance": f"{100 * share}%"}},
        "conditions": {"RL": list(load)},
    }
    if engine == "python":
        keys["parameters"]["RL"] = {"value": load[0]}
        keys["circuit"] = {"kind": "python", "responses": {"out": "V"}}
        keys["specs"] = [{"response": "out", "frequencies": [1], "lower": 0, "upper": 10}]

        def output(p, frequencies):
            return {"out": np.full(len(frequencies), 10 * p["RL"] / (p["R1"] + p["RL"]))}

        return tolerance.Problem.from_dict(keys, function=output)
    diode = IDLE_DIODE if engine == "ngspice" else ""
    netlist = f"divider\nV1 in 0 10\nR1 in out {top}\nRL out 0 {load[0]}\n{diode}.end\n"
    Path("divider.cir").write_text(netlist)
    circuit = {"kind": "spice", "file": "divider.cir"}
    return tolerance.Problem.from_dict(keys | {"circuit": circuit, "specs": [spec]})


@pytest.mark.parametrize("engine", ["linear", "ngspice", "python"])
@pytest.mark.parametrize("seed", range(2))
def test_rss_is_taken_about_the_worst_conditions(engine, seed):
    rng = np.random.default_rng(seed)
    top = 10 ** rng.uniform(2, 4)
    loads = top * 10 ** rng.uniform(-2, 0), top * 10 ** rng.uniform(1, 3)
    share = 0.02
    upper, lower = check(divider(engine, top, loads, share)).margins
    for margin, load, sign in ((upper, loads[1], 1), (lower, loads[0], -1)):
        scatter = 10 * load * top * share / (top + load) ** 2
        expected = 10 * load / (top + load) + sign * scatter
        assert margin.rss == pytest.approx(expected, abs=0.01 * scatter)
        assert not margin.rss_omitted


def test_rss_adds_each_term_of_drift_in_squares_at_the_worst_temperature():
    Path("source.cir").write_text("source\nV1 out 0 2\nR1 out 0 1k\n.end\n")
    source = {"tolerance": "3 mV", "tempco": "40 uV/K", "drift": {"life": ["0%", "+0.4%"]}}
    keys = {
        "parameters": {"V1": source},
        "conditions": {"temperature": [0, 125]},
        "circuit": {"kind": "spice", "file": "source.cir"},
        "specs": [{"response": "voltage", "of": "out", "upper": 3}],
    }
    [margin] = check(keys).margins
    assert margin.rss == pytest.approx(2 + 4e-3 + math.hypot(3e-3, 100 * 40e-6, 4e-3))


def test_rss_of_a_loaded_divider_stays_below_its_source():
    [margin] = check(VERDICTS / "loaded-divider.toml").margins
    assert margin.nominal == pytest.approx(5)
    assert margin.rss == pytest.approx(9.902, abs=1e-4)


def test_rss_of_a_current_sense_has_the_highest_bus_voltage_and_the_cold():
    upper, lower = check(VERDICTS / "current-sense.toml").margins
    assert (lower.worst, upper.worst) == pytest.approx((0.825037, 1.173214), abs=1e-6)
    assert (upper.rss - lower.rss) / 2 == pytest.approx(56.9e-3, abs=0.05e-3)


@pytest.mark.parametrize("mismatch", [0, 1e-6, 1e-3])
def test_rss_is_left_out_near_a_null_with_the_reason(mismatch):
    problem = tolerance.load_problem(VERDICTS / "difference-amplifier.toml")
    result = check(problem.with_values({"R4": 10e3 * (1 + mismatch)}))
    [margin] = result.margins
    assert margin.worst == pytest.approx(20 * math.log10(0.02), abs=0.4)
    assert margin.rss is None
    assert "near a null" in margin.rss_omitted
    assert margin.rss_omitted in " ".join(str(result).split())


def test_rss_is_given_well_away_from_a_null():
    problem = tolerance.load_problem(VERDICTS / "difference-amplifier.toml")
    [margin] = check(problem.with_values({"R4": 15e3})).margins
    assert margin.nominal < margin.rss < margin.worst


def test_a_tuned_circuit_has_no_rss_and_says_why():
    keys = divider("linear", 1e3, (1e3, 1e3), 0.01).to_dict()
    keys["parameters"]["R1"]["tuning"] = "0.5%"
    result = check(keys)
    assert {(m.rss, m.rss_omitted) for m in result.margins} == {(None, "each board is tuned")}
    assert "There is no RSS estimate, because each board is tuned." in str(result)


def test_cases_that_differ_only_in_a_part_with_no_effect_are_one():
    result = check(VERDICTS / "transimpedance-loop.toml")
    [case] = result.active
    assert result.margins[0].worst == pytest.approx(28.35, abs=0.005)
    assert case.offsets | {"RX": 0} == {"gbw": -1, "CF": -1, "CD": 1, "RX": 0, "RF": -1}
    assert abs(case.offsets["RX"]) == 1
    assert len(result.details["corners"]) == 1


def test_cases_that_tie_at_opposite_corners_stay_apart():
    def imbalance(p, frequencies):
        return {"imbalance": np.full(len(frequencies), (p["a"] - p["b"]) ** 2)}

    keys = {
        "parameters": {name: {"value": 1, "tolerance": "10%"} for name in ("a", "b", "idle")},
        "circuit": {"kind": "python", "responses": {"imbalance": ""}},
        "specs": [{"response": "imbalance", "frequencies": [1], "upper": 1}],
    }
    result = check(tolerance.Problem.from_dict(keys, function=imbalance))
    corners = sorted((case.offsets["a"], case.offsets["b"]) for case in result.active)
    assert corners == [(-1, 1), (1, -1)]


@pytest.mark.parametrize("extra", ["", IDLE_DIODE], ids=["linear", "ngspice"])
@pytest.mark.parametrize("job", ["check", "estimate_yield"])
def test_a_row_beside_a_limit_with_no_value_has_its_true_verdict(extra, job):
    netlist = f"rc\nV1 in 0 DC 10 AC 1\nR1 in out 10k\nR2 out 0 10k\nC1 out 0 10n\n{extra}.end\n"
    Path("rc.cir").write_text(netlist)
    circuit = {"kind": "spice", "file": "rc.cir", "output": "out"}
    keys = {
        "circuit": circuit | {"tolerances": {"resistors": "5%"}},
        "specs": [
            {"response": "upper_cutoff", "band": ["10 Hz", "1 kHz"], "lower": "500 Hz"},
            {"response": "voltage", "of": "out", "lower": "4.9 V", "upper": "5.1 V"},
        ],
    }
    options = {"samples": 4} if job == "estimate_yield" else {}
    result = getattr(tolerance, job)(keys, backend="serial", **options)
    cutoff, upper, lower = result.margins
    assert (lower.worst, upper.worst) == pytest.approx((4.75, 5.25))
    assert [compliance_of(result, margin) for margin in result.margins] == ["NOT MET"] * 3
    assert cutoff.rss_omitted == "an outcome has no finite value"
    assert upper.rss == pytest.approx(5 + 0.125 * math.sqrt(2), rel=1e-4)


def test_no_row_of_an_unstable_circuit_says_met():
    result = check(VERDICTS / "difference-amplifier.toml")
    met = replace(result, margins=[replace(result.margins[0], margin=1.0)])
    assert re.search(r"(?m)^gain .* met$", str(met))
    assert re.search(r"(?m)^gain .* unstable$", str(replace(met, stable=False)))
