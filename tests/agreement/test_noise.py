"""Noise agrees with closed forms, and is the same on both engines."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CASES
from tests.netlists import needs_ngspice

ENGINES = ["builtin", pytest.param("ngspice", marks=needs_ngspice)]
BOLTZMANN = 1.380649e-23
AT_27 = 4 * BOLTZMANN * 300.15


def problem_of(cards, specs, engine="auto", **tables):
    Path("circuit.cir").write_text(f"A circuit\n{cards}\n.end\n")
    circuit = {"kind": "spice", "file": "circuit.cir", "engine": engine}
    limited = [{"of": "out", "upper": 1} | spec for spec in specs]
    return tolerance.Problem.from_dict({"circuit": circuit, "specs": limited} | tables)


def worst_values(*arguments, **tables):
    result = tolerance.check(problem_of(*arguments, **tables), backend="serial")
    return [margin.worst for margin in result.margins]


def nominal_values(*arguments, **tables):
    problem = problem_of(*arguments, **tables)
    point = problem.start[None]
    return [
        spec.measurement.evaluate(
            problem.model, point, spec.domain.sample_frequencies(2)
        ).value.max()
        for spec in problem.specs
    ]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_low_pass_at_its_worst_temperature(engine):
    specs = [
        {"response": "noise", "band": ["1 mHz", "1 GHz"]},
        {"response": "noise", "band": [100, 1e5], "referred": "input"},
        {"response": "noise_density", "band": [1e3, 1e5], "upper": "5 nV/rtHz"},
    ]
    parameters = {"R1": {"tolerance": "5%"}, "C1": {"tolerance": "10%"}}
    cards = "V1 in 0 AC 3\nR1 in out 1k\nC1 out 0 10n"
    conditions = {"temperature": [-40, 125]}
    worst = worst_values(cards, specs, engine, parameters=parameters, conditions=conditions)
    kt = BOLTZMANN * 398.15
    corner = 1 / (2 * math.pi * 1050 * 9e-9)
    powers = [kt / 9e-9, 4 * kt * 1050 * 99900, 4 * kt * 1050 / (1 + (1e3 / corner) ** 2)]
    assert worst == pytest.approx(np.sqrt(powers), rel=2e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_narrow_resonance_holds_all_of_kt_over_c(engine):
    cards = "I1 0 out AC 1\nR1 out 0 10meg\nL1 out 0 1m\nC1 out 0 1.234n"  # its Q is 11,000
    specs = [{"response": "noise", "band": [1, 1e8]}]
    specs.append({"response": "noise_density", "frequencies": [1e3], "referred": "input"})
    right = np.sqrt([AT_27 / 4 / 1.234e-9, AT_27 / 1e7])
    assert nominal_values(cards, specs, engine) == pytest.approx(right, rel=1e-4)
    assert [s.measurement.unit for s in problem_of(cards, specs).specs] == ["V", "A/√Hz"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("setting", "kelvin"),
    [("noiseless", 0), ("noisy=0", 0), ("temp=127", 400.15), ("dtemp=50", 350.15)],
)
def test_a_resistor_with_noise_of_its_own(engine, setting, kelvin):
    cards = f"V1 in 0 AC 1\nR1 in out 2k {setting}\nR2 out 0 2k"
    [density] = nominal_values(cards, [{"response": "noise_density", "frequencies": [1e3]}], engine)
    assert density**2 == pytest.approx(4 * BOLTZMANN * (300.15 + kelvin) * 500, rel=1e-5, abs=0)


@needs_ngspice
def test_flicker_noise_goes_to_ngspice():
    cards = "I1 0 out 1m\nR1 out 0 1k THICK\n.model THICK R(KF=1e-14 AF=2)"
    [noise] = nominal_values(cards, [{"response": "noise", "band": [1, 1e3]}])
    assert noise == pytest.approx(math.sqrt(AT_27 * 999e3 + 1e-14 * math.log(1e3)), rel=1e-5)


AMPLIFIER = "V1 in 0 AC 1\nRS in p 10k\nXU1 p n vcc vee out AMP\nRF out n 9k\nRG n 0 1k\n"
SUPPLIES = "VP vcc 0 15\nVN vee 0 -15"
OPAMP = {"kind": "opamp", "gain": 1e8, "gbw": "1 GHz"}


@pytest.mark.parametrize("engine", ENGINES)
def test_an_opamp_of_the_datasheet_type(engine):
    noises = {"voltage_noise": {"value": "8 nV/rtHz", "tolerance": "25%"}}
    parts = {"AMP": OPAMP | noises | {"current_noise": "1 pA/rtHz"}}
    specs = [{"response": "noise", "band": [10, 1e4], "referred": "input"}]
    worst = worst_values(AMPLIFIER + SUPPLIES, specs, engine, parts=parts)
    power = 1e-16 + AT_27 * 10900 + 1e-24 * (1e4**2 + 900**2)
    assert worst[0] == pytest.approx(math.sqrt(power * 9990), rel=1e-4)


def test_an_opamp_without_noise_is_warned_of():
    specs = [{"response": "noise", "band": [10, 1e4]}]
    problem = problem_of(AMPLIFIER + SUPPLIES, specs, parts={"AMP": OPAMP})
    assert any("leaves out that of the op-amps XU1" in text for text in problem.basis.warnings)


@needs_ngspice
def test_the_preamplifier():
    shutil.copy(CASES / "jobs" / "preamp.cir", "preamp.cir")
    thd = {"response": "thd", "window": ["3 ms", "5 ms"], "fundamental": "1 kHz", "upper": "0.1%"}
    problem = {
        "parameters": {name: {"tolerance": "5%"} for name in ("RB1", "RB2", "RC", "RE")},
        "circuit": {"kind": "spice", "file": "preamp.cir", "output": "out"},
        "specs": [{"response": "noise", "band": [20, 2e4], "upper": "5 uV"}, thd],
    }
    result = tolerance.check(problem, backend="serial")
    values = [value for margin in result.margins for value in (margin.nominal, margin.worst)]
    assert values == pytest.approx([3.857e-6, 4.224e-6, 0.0576e-2, 0.0750e-2], rel=1e-3)
    assert result.passed and not any("settled" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"band": [0, 1e3]}, "must start above 0 Hz"),
        ({"frequencies": [1e3]}, "needs a band"),
        ({"band": [1, 2], "referred": "source"}, "referred: unknown choice"),
        ({"band": [1, 2], "input": "V1"}, "only for noise that is referred"),
        ({"band": [1, 2], "upper": "1 nV/rtHz"}, "must be in V"),
    ],
)
def test_a_key_that_does_not_fit_is_refused(keys, message):
    with pytest.raises(tolerance.InputError, match=message):
        problem_of("V1 in 0 AC 1\nR1 in out 1k\nC1 out 0 10n", [{"response": "noise"} | keys])
