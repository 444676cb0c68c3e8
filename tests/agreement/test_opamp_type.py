"""The op-amp type gives what closed forms and hand-written sources give, on both engines."""

import math
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.netlists import needs_ngspice

ENGINES = ["builtin", pytest.param("ngspice", marks=needs_ngspice)]
SUPPLIES = "VCC vcc 0 12\nVEE vee 0 -12\n"
GAIN_OF_TEN = SUPPLIES + "VIN in 0 DC 1 AC 1\nR1 n 0 1k\nR2 out n 9k\nXU1 in n vcc vee out AMP\n"
CURRENT_SENSE = """VCC vcc 0 24
VBUS bus 0 12
RSH bus ld 10m
ILOAD ld 0 5
R1 bus p 10k
R2 p 0 200k
R3 ld n 10k
R4 n out 200k
XU1 p n vcc 0 out AMP
"""
OUTPUT = {"response": "voltage", "of": "out", "lower": -20, "upper": 20}


def problem(cards, figures, specs=(OUTPUT,), circuit=None, **tables):
    Path("amp.cir").write_text(f"An amplifier\n{cards}.end\n")
    return tolerance.Problem.from_dict(
        {
            "parts": {"AMP": {"kind": "opamp", "gain": 1e6} | figures},
            "circuit": {"kind": "spice", "file": "amp.cir"} | (circuit or {}),
            "specs": list(specs),
            **tables,
        }
    )


def check(*arguments, prove=False, **keywords):
    return tolerance.check(problem(*arguments, **keywords), backend="serial", prove=prove)


def extremes(result):
    upper, lower = result.margins[:2]
    return [lower.worst, upper.worst]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_current_sense_has_the_range_of_its_sources_written_out(engine):
    figures = {
        "offset": {"tolerance": "150 uV", "tempco": "2 uV/K"},
        "bias_current": "10 nA",
        "offset_current": {"tolerance": "10 nA"},
        "cmrr": "100 dB",
    }
    result = check(
        CURRENT_SENSE,
        figures,
        circuit={
            "engine": engine,
            "tolerances": {"resistors": {"tolerance": "0.1%", "tempco": "25 ppm"}},
        },
        parameters={"RSH": {"tolerance": "0.5%", "tempco": "50 ppm", "fixed": True}},
        conditions={"temperature": [-40, 85], "VBUS": [9, 16]},
    )
    assert extremes(result) == pytest.approx([0.825037, 1.173214], abs=2e-6)
    assert result.passed and not result.warnings
    assert "XU1.offset" in result.varied


@pytest.mark.parametrize("engine", ENGINES)
def test_the_poles_and_the_output_resistance_give_the_closed_form(engine):
    figures = {
        "gain": {"value": "100 dB", "range": ["90 dB", "110 dB"]},
        "gbw": {"value": "1 MHz", "tolerance": "30%"},
        "second_pole": "2 MHz",
        "output_resistance": "200 ohm",
    }
    spec = {"response": "gain", "frequencies": [2e5], "lower": 0, "upper": 30}
    circuit = {"output": "out", "engine": engine}
    result = check(GAIN_OF_TEN + "CL out 0 100p\n", figures, [spec], circuit)

    def closed_loop(gain, gbw):
        s = 2j * math.pi * 2e5
        open_loop = 1 / ((1 / gain + 2e5j / gbw) * (1 + 2e5j / 2e6))
        loaded = open_loop / (1 + 200 * (1e-4 + s * 100e-12))
        return 20 * np.log10(abs(loaded / (1 + loaded / 10)))

    corners = [closed_loop(10**decades, gbw) for decades in (4.5, 5.5) for gbw in (7e5, 13e5)]
    assert extremes(result) == pytest.approx([min(corners), max(corners)], abs=1e-4)
    assert result.stable


@pytest.mark.parametrize("psrr", ["80 dB", 80, 1e4, "100 uV/V", {"range": ["80 dB", "100 dB"]}])
def test_a_rejection_is_an_error_of_either_sign(psrr):
    result = check(GAIN_OF_TEN, {"psrr": psrr, "supply": "30 V", "gain": 1e12})
    assert extremes(result) == pytest.approx([10 - 6e-3, 10 + 6e-3])


def test_each_instance_scatters_by_itself():
    cards = SUPPLIES + "XU1 0 a vcc vee a AMP\nXU2 0 b vcc vee b AMP\n"
    spec = OUTPUT | {"of": "V(a,b)"}
    parameters = {"XU2.offset": {"tolerance": "3 mV"}}
    result = check(cards, {"offset": {"tolerance": "1 mV"}}, [spec], parameters=parameters)
    assert extremes(result) == pytest.approx([-4e-3, 4e-3], rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("spec", [OUTPUT, {"response": "gain", "frequencies": [1], "lower": 0}])
def test_an_outcome_beyond_the_headroom_fails(engine, spec):
    figures = {"headroom": "1.5 V", "gbw": "1 MHz"}
    circuit = {"output": "out", "engine": engine}
    result = check(GAIN_OF_TEN, figures, [spec], circuit, conditions={"VCC": [11, 13]})
    assert not result.passed
    assert result.details["headroom"][0]["worst"] == pytest.approx(1.0, abs=1e-3)
    assert "The output of XU1 comes within 1 V of V+" in str(result)


def test_an_input_beyond_its_supply_fails_without_any_stated_headroom():
    result = check(CURRENT_SENSE.replace("vcc 0 24", "vcc 0 5"), {})
    assert not result.passed and "The input of XU1 goes 6.429 V beyond V+" in str(result)


@needs_ngspice
def test_the_headroom_holds_through_a_transient():
    cards = GAIN_OF_TEN.replace("DC 1 AC 1", "SIN(0 1.1 1k)") + ".tran 2u 1m\n"
    spec = OUTPUT | {"window": [0.5e-3, 1e-3]}
    figures = {"gbw": "1 MHz", "headroom": {"output": ["0 V", "1.5 V"]}}
    result = check(cards, figures, [spec])
    assert not result.passed
    assert result.details["headroom"][0]["worst"] == pytest.approx(1.0, abs=0.01)


@needs_ngspice
@pytest.mark.parametrize("level", [5, 15])
def test_the_headroom_holds_along_a_sweep(level):
    span = [0, level / 10 + 0.1]
    spec = {"response": "threshold", "of": "out", "level": level, "sweep": "VIN", "span": span}
    result = check(GAIN_OF_TEN, {"headroom": 1}, [spec | {"upper": 2}])
    assert result.passed == (level == 5)
    assert result.details["headroom"][0]["worst"] == pytest.approx(11 - level, abs=1e-3)
    assert result.passed or "Headroom of the" in Path(tolerance.report(result)).read_text()


def test_its_noise_adds_to_that_of_the_resistors():
    figures = {"voltage_noise": "10 nV/√Hz", "current_noise": "5 pA/rtHz"}
    spec = {"response": "noise_density", "of": "out", "band": [10, 20], "upper": 1}
    thermal = 4 * 1.380649e-23 * 300.15 * 900
    expected = 10 * math.sqrt(10e-9**2 + (5e-12 * 900) ** 2 + thermal)
    assert check(GAIN_OF_TEN, figures, [spec]).margins[0].worst == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("per_root", ["", "/√Hz", "/rtHz"])
def test_its_noise_is_a_density_however_it_is_written(per_root):
    figures = {"voltage_noise": f"10 nV{per_root}", "current_noise": f"5 pA{per_root}"}
    entry = {"value": f"20 nV{per_root}", "tolerance": f"2 nV{per_root}"}
    spec = {"response": "noise_density", "of": "out", "band": [10, 20], "upper": "1 uV/√Hz"}
    noisy = problem(GAIN_OF_TEN, figures, [spec], parameters={"XU1.voltage_noise": entry})
    result = tolerance.check(noisy, backend="serial")
    thermal = 4 * 1.380649e-23 * 300.15 * 900
    expected = 10 * math.sqrt(22e-9**2 + (5e-12 * 900) ** 2 + thermal)
    assert result.margins[0].worst == pytest.approx(expected, 1e-4)
    assert "20 nV/√Hz" in str(result)


def test_a_limit_on_a_noise_density_is_not_taken_in_volts():
    spec = {"response": "noise_density", "of": "out", "band": [10, 20], "upper": "1 uV"}
    with pytest.raises(ValueError, match="is in V, but this must be in V/√Hz"):
        problem(GAIN_OF_TEN, {"voltage_noise": "10 nV"}, [spec])


@pytest.mark.parametrize(
    "cmrr",
    [
        {"value": "10 uV/V", "range": ["1 uV/V", "100 uV/V"]},
        {"value": "50 uV/V", "tolerance": "100%"},
        {"value": "100 dB", "range": ["80 dB", "120 dB"]},
    ],
)
def test_a_rejection_with_a_typical_value_and_a_limit_has_both_signs(cmrr):
    result = check(GAIN_OF_TEN, {"gain": 1e9, "cmrr": cmrr})
    assert extremes(result) == pytest.approx([9.999, 10.001], abs=1e-6)


@pytest.mark.parametrize(
    "offset", [{"value": "3 mV"}, {"range": ["0.5 mV", "3 mV"]}, {"range": ["-3 mV", 0]}]
)
def test_an_offset_of_one_sign_is_warned_of(offset):
    [warning] = problem(GAIN_OF_TEN, {"offset": offset}).basis.warnings
    assert 'write offset = { tolerance = "3 mV" }' in warning


def test_swapped_inputs_latch_up():
    assert check(GAIN_OF_TEN.replace("XU1 in n", "XU1 n in"), {"gbw": "1 MHz"}).stable is False


def test_the_worst_case_is_proven_with_its_headroom():
    figures = {
        "offset": {"tolerance": "1 mV"},
        "gain": {"value": 1e6, "range": [2e5, 3e6]},
        "gbw": {"value": "1 MHz", "tolerance": "30%"},
        "cmrr": "80 dB",
        "headroom": "1.5 V",
    }
    circuit = {"tolerances": {"resistors": "1%"}}
    result = check(GAIN_OF_TEN, figures, circuit=circuit, prove=True)
    assert result.passed and result.proven
    assert result.worst_error <= result.bound < 0


def test_a_board_beyond_the_headroom_lowers_the_yield():
    figures = {"offset": {"tolerance": "10 mV"}, "headroom": "2 V", "gain": 1e12}
    result = tolerance.estimate_yield(problem(GAIN_OF_TEN, figures), samples=2000, backend="serial")
    assert result.details["yield"] == pytest.approx(0.5, abs=0.05)


def test_it_stands_in_for_a_model_that_cannot_run():
    vendor = ".subckt AMP 1 2 3 4 5\nA1 1 2 0 0 0 0 5 0 OTA g=1m\n.ends\n"
    assert extremes(check(GAIN_OF_TEN + vendor, {})) == pytest.approx([10, 10], rel=1e-4)
    for cards in (GAIN_OF_TEN + vendor, GAIN_OF_TEN):
        with pytest.raises(tolerance.InputError, match='kind = "opamp"'):
            problem(cards.replace("AMP", "LT1001"), {})


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        ({"gbw": "1 V"}, "parts.AMP.gbw: '1 V' is in V"),
        ({"gbw": {"value": "1 MHz", "tolerance": "120%"}}, "parts.AMP.gbw: must stay above zero"),
        ({"gain": {"value": "100 dB", "range": [1e4, 1e6]}}, "decibels beside a ratio"),
        ({"ofset": "1 mV"}, "parts.AMP.ofset: unknown key"),
        ({"offset": {"min": "-1 mV"}}, "parts.AMP.offset.min"),
        ({"pins": ["+", "-", "out"]}, "XU1 has 5 nodes, but parts.AMP has 3 pins"),
        ({"pins": ["+", "+", "out"]}, 'parts.AMP.pins: must have "\\+" once'),
        ({"pins": ["+", "-", "out"], "headroom": 1}, "parts.AMP.headroom: needs"),
        ({"headroom": {"value": 1}}, "parts.AMP.headroom.value: unknown key"),
        ({"cmrr": "-80 dB"}, "parts.AMP.cmrr: must be a rejection above 0 dB"),
    ],
)
def test_a_wrong_figure_is_refused_by_its_key(figures, message):
    with pytest.raises(tolerance.InputError, match=message):
        problem(GAIN_OF_TEN, figures)


def test_headroom_without_supplies_is_refused():
    with pytest.raises(tolerance.InputError, match="nothing supplies XU1"):
        problem(GAIN_OF_TEN.replace(SUPPLIES, ""), {"headroom": 1})
