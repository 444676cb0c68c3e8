"""The first problem file that `init` writes for a netlist."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CONFIGS, command
from tests.netlists import needs_ngspice
from tests.schematics import drawing, symbol_text
from tests.tolerance.spice.test_nothing_silent import CASES, PLAIN
from tolerance.files.netlists.levels import (
    NominalWaveform,
    Stimulus,
    StimulusShape,
    SupplyRails,
    propose_waveform_specs,
)
from tolerance.files.netlists.proposal import InitOptions, propose_problem_file_text

SINE = Stimulus(StimulusShape.SINE)


def proposed(netlist, **choices):
    Path("a.cir").write_text(netlist)
    text, warnings = propose_problem_file_text(
        "a.cir", Path("a.toml"), InitOptions({"resistors": "1%", "capacitors": "5%"}, **choices)
    )
    Path("a.toml").write_text(text)
    return tolerance.load_problem("a.toml").to_dict(), warnings


def band():
    return tolerance.load_problem("a.toml").specs[0].band


def test_init_writes_a_problem_that_runs_and_never_overwrites():
    Path("filter.cir").write_text(
        (CONFIGS / "sallen-key.cir").read_text().replace("680p", "680p tol=2")
    )
    assert command("init", "filter.cir").returncode == 0
    text = Path("filter.toml").read_text()
    found = json.loads(command("check", "filter.toml", "--json").stdout)
    by_class = {
        f"{kind}{i}": share for kind, share in (("R", 0.01), ("C", 0.05)) for i in range(1, 5)
    }
    assert found["tolerances"] == by_class | {"C4": 0.02} and found["passed"]
    assert not any(p.fixed for p in tolerance.load_problem("filter.toml").parameters)
    assert command("init", "filter.cir", "--resistors", "2%").returncode == 2
    assert Path("filter.toml").read_text() == text


def test_a_narrow_passband_is_found():
    proposed("t\nV1 in 0 AC 1\nR1 in out 1meg\nL1 out 0 10u\nC1 out 0 1n\n")
    low, high = band()
    assert low < 1e7 / (2 * np.pi) < high and high - low == pytest.approx(81, rel=0.2)


@pytest.mark.parametrize("load", ["", "R1 out 0 10k\n"])
def test_the_passband_of_a_ringing_low_pass_is_not_its_peak(load):
    found, _ = proposed((CASES / "loaded-passband.cir").read_text().replace(".ac", f"{load}.ac"))
    # The gain 1 / (1 - (f / 4950 Hz)^2) has risen by 1 dB at 1632 Hz.
    assert band() == pytest.approx((10, 1632), rel=0.03)
    assert (found["specs"][0]["lower"], found["specs"][0]["upper"]) == ("-2.0 dB", "3.0 dB")


def test_a_resonance_without_loss_gets_a_gain_beside_it():
    proposed("t\nI1 0 out AC 1\nL1 out 0 1m\nC1 out 0 1u\n.control\nac dec 9 100 1meg\n.endc\n")
    [spec] = tolerance.load_problem("a.toml").specs
    # At 10 kHz, the tank has 1 / (62.8 mS - 15.9 mS) = 21.3 ohm.
    assert spec.name == "gain at 10 kHz" and middle(spec) == pytest.approx(26.6)


def test_a_passive_circuit_between_ports_gets_no_limit_that_it_always_meets():
    found, warnings = proposed((CONFIGS / "lc-lowpass.cir").read_text(), ports=("RS", "RL"))
    assert "upper" not in found["specs"][0] and not warnings


@pytest.mark.parametrize(
    ("netlist", "choices", "right", "said"),
    [
        ((CASES / "two-sources.cir").read_text().replace(".tran", "*"), {}, ("V1", "out"), ""),
        ((CASES / "two-sources.cir").read_text(), {"source": "V2"}, ("V2", "out"), ""),
        ("t\nVCC p 0 5\nR1 p out 1\nV1 a 0 1\nR2 a out 1\n", {}, ("V1", "out"), "among V1, VCC"),
        ("t\nV1 a 0 1\nR1 a 0 1\nV2 b 0 1\nR2 b out 1\nR3 out 0 1\n", {}, ("V2", "out"), "guess"),
        ("t\nR1 2 0 1\nR2 1 2 1\nV1 1 0 AC 1\nR3 3 0 1\nR4 3 0 1\n", {}, ("V1", "2"), "'2' is a"),
        (
            PLAIN.replace("out", "a") + "R2 a b 1\nR3 b 0 1\n.plot ac vdb(a)\n",
            {},
            ("V1", "a"),
            "'a'",
        ),
        (PLAIN.replace("in out", "in 0"), {}, ("V1", "out"), "Nothing drives the output 'out'"),
    ],
    ids=range(7),
)
def test_the_source_and_the_output_are_chosen_and_a_guess_is_named(netlist, choices, right, said):
    found, warnings = proposed(netlist, **choices)
    assert (found["circuit"]["source"], found["circuit"]["output"]) == right
    assert [said in warning for warning in warnings] == [True] * bool(said)


def test_a_library_and_a_source_are_written_for_another_folder():
    for folder in ("models", "problems"):
        Path(folder).mkdir()
    shutil.copy(CASES / "library-path.lib", "models/film.txt")
    Path("a.cir").write_text(f"{PLAIN}X1 out 0 film\nI2 0 out 1m\n")
    done = command(
        "init", "a.cir", "--library", "models", "--source", "i2", "--out", "problems/a.toml"
    )
    assert done.returncode == 0, done.stderr
    circuit = tolerance.load_problem("problems/a.toml").to_dict()["circuit"]
    assert (circuit["libraries"], circuit["source"]) == (["../models"], "i2")


def test_the_node_in_ltspices_plot_settings_is_the_output():
    Path("a.plt").write_text('[AC Analysis]\n{ traces: 1 {524290,0,"V(a)"} }', encoding="utf-16-le")
    tables, _ = proposed(PLAIN.replace("out", "a") + "R2 a b 1\nR3 b 0 1\n")
    assert tables["circuit"]["output"] == "a"


def middle(spec):
    return (spec.lower + spec.upper) / 2


def proposed_specs(netlist):
    _, warnings = proposed(netlist)
    return {spec.name: spec for spec in tolerance.load_problem("a.toml").specs}, " ".join(warnings)


@needs_ngspice
def test_a_supply_gets_its_settled_mean_and_its_ripple():
    specs, _ = proposed_specs((CASES / "rectifier.cir").read_text().replace("100u 2", "100u 0.4"))
    assert middle(specs["average of out"]) == pytest.approx(16.0, rel=0.01)
    # The load takes 16 mA from 470 uF for most of 20 ms.
    assert middle(specs["peak to peak of out"]) == pytest.approx(0.65, rel=0.06)


@needs_ngspice
def test_a_meas_line_goes_before_an_ac_amplitude():
    specs, _ = proposed_specs((CASES / "rectifier-with-meas.cir").read_text())
    assert list(specs) == ["peak"] and middle(specs["peak"]) == pytest.approx(16.33, rel=1e-3)


@needs_ngspice
def test_a_step_gets_its_overshoot_and_its_rise():
    step = "t\nV1 in 0 PULSE(0 1 0 1n)\nR1 in a 1k\nL1 a out 1\nC1 out 0 1u\n.tran 20u 30m\n"
    specs, warnings = proposed_specs(step)
    # A damping ratio of 0.5 at 1000 rad/s overshoots by 16.3%, and rises in 1.64 ms.
    assert specs["overshoot of out"].upper == pytest.approx(0.26)
    assert middle(specs["rise time of out"]) == pytest.approx(1.64e-3, rel=0.01)
    assert not specs["average of out"].has_limit and "no tolerance moves it" in warnings


@pytest.mark.parametrize(
    ("volts", "said"),
    [
        (lambda t: 0 * t, "stays at 0 V"),
        (lambda t: t, "has not settled"),
        (lambda t: 2 + t * np.sin(400 * t), "has not settled"),
        (lambda t: np.clip(20 * np.sin(200 * t), 0.05, 4.95), "rail to rail"),
        (lambda t: 5 + 0 * t, "stays at the supply"),
    ],
)
def test_no_limit_is_drawn_around_a_waveform_that_means_nothing(volts, said):
    times = np.linspace(0, 1, 5000)
    specs = propose_waveform_specs(
        "out", NominalWaveform(times, volts(times)), SupplyRails(0.0, 5.0), SINE
    )
    assert specs and all(not spec.limits and said in spec.doubt for spec in specs)


@pytest.mark.parametrize("periods", [1, 2, 3.3, 7, 50.5])
def test_a_sine_gets_its_whole_swing_and_no_limit_on_a_mean_of_zero(periods):
    times = np.linspace(0, 1, 5000)
    wave = NominalWaveform(times, np.sin(2 * np.pi * periods * times))
    [spec] = propose_waveform_specs("out", wave, SupplyRails(), SINE)
    assert spec.limits == {"lower": "1.6 V", "upper": "2.4 V"}


@pytest.mark.parametrize(
    ("netlist", "said"),
    [
        ("t\nV1 in 0 0\nR1 in out 1k\nR2 out 0 1k\n.op\n", "it is at 0 V"),
        ("t\nV1 in 0 AC 1\nE1 out 0 in 0 2\nR1 out 0 1k\n", "no tolerance moves it"),
        ("t\nV1 in 0 AC 1\nR1 in out 1k\nC1 out 0 1\n.ac dec 9 10 1k\n", "has no passband"),
    ],
)
def test_where_nothing_can_be_told_there_is_no_limit(netlist, said):
    specs, warnings = proposed_specs(netlist)
    assert not any(spec.has_limit for spec in specs.values()) and said in warnings


def test_a_verdict_says_that_its_limits_are_guesses_until_the_mark_is_removed():
    proposed(PLAIN)
    assert "limits are guesses" in " ".join(tolerance.check("a.toml").warnings)
    Path("a.toml").write_text(Path("a.toml").read_text().replace("guessed = true", ""))
    assert not tolerance.check("a.toml").warnings


@pytest.mark.parametrize(
    "model",
    [
        "",
        "* LTspice Encrypted File\n* Begin:\n 1F 2E\n",
        ".subckt AMP9 1 2 3 4 5\nA1 2 1 0 0 0 0 3 0 OTA g=1\n.ends\n",
    ],
    ids=["missing", "encrypted", "special"],
)
def test_a_vendors_opamp_is_written_out_as_a_datasheet_type(model):
    pins = {"OUT": (64, 0), "In-": (0, 0), "In+": (0, 32), "V+": (32, -32), "V-": (32, 64)}
    Path("amp9.asy").write_text(symbol_text(pins, Prefix="X", Value="AMP9", ModelFile="amp.lib"))
    Path("amp.lib").write_text(model)
    parts = [
        ("voltage", "V1", "in 0", "1"),
        ("voltage", "V2", "vcc 0", "12"),
        ("amp9", "U1", "out fb in vcc 0", ""),
        ("res", "R1", "out fb", "2k"),
        ("res", "R2", "fb 0", "1k"),
    ]
    specs, warnings = proposed_specs(
        drawing(*parts, directives=[".op"], pins={"amp9": pins.values()})
    )
    assert middle(specs["V(out)"]) == pytest.approx(3) and "Fill in [parts.AMP9]" in warnings
    text = Path("a.toml").read_text()
    Path("a.toml").write_text(re.sub(r"# (gain|gbw|offset|bias_current|cmrr) =", r"\1 =", text))
    assert "XU1.offset" in tolerance.load_problem("a.toml").names


SUPPLIES = "VP p 0 12\nVN 0 n 12\n"
INVERTER = """t
VDD vdd 0 5\nVIN in 0 PULSE(0 5 1n 1n 1n 50n 100n)
M1 y in vdd vdd P W=20u L=1u\nM2 y in 0 0 N W=10u L=1u
.model N NMOS VTO=1 KP=50u\n.model P PMOS VTO=-1 KP=25u
"""


@needs_ngspice
def test_an_oscillator_from_rail_to_rail_gets_only_its_frequency():
    relaxation = "R1 out c 10k\nC1 c 0 100n\nR2 out b 10k\nR3 b 0 10k\nX1 b c p n out level2\n"
    specs, _ = proposed_specs(f"t\n{SUPPLIES}{relaxation}.ic v(c)=1\n.tran 20u 18m\n")
    # The capacitor swings between half of each supply, which takes 2 R C ln 3.
    assert list(specs) == ["frequency of out"]
    assert middle(specs["frequency of out"]) == pytest.approx(1 / (2e-3 * np.log(3)), rel=2e-2)


@needs_ngspice
def test_a_logic_gate_gets_its_edges():
    specs, warnings = proposed_specs(f"{INVERTER}C1 y 0 1p\n.tran 0.2n 200n\n")
    assert list(specs) == ["rise time of y", "fall time of y"] and "supplies" not in warnings
    # From 90% to 10%, the transistor takes 1.48 ns to discharge 1 pF after an ideal edge.
    assert middle(specs["fall time of y"]) == pytest.approx(1.48e-9, rel=0.05)


@needs_ngspice
def test_a_sweep_of_bare_transistors_gets_its_threshold_over_the_supply():
    specs, warnings = proposed_specs(f"{INVERTER}.dc VIN 0 5 0.01\n")
    assert middle(specs["threshold of y"]) == pytest.approx(2.5, abs=0.07)
    assert "supplies vary by 5%" in warnings and "VDD" in tolerance.load_problem("a.toml").names


def test_a_straight_sweep_gets_the_voltage_at_its_end():
    specs, _ = proposed_specs("t\nV1 in 0 0\nR1 in out 3k\nR2 out 0 1k\n.dc V1 0 8 1\n")
    assert middle(specs["V(out)"]) == pytest.approx(2)


def test_a_filter_gets_its_cutoff_and_a_tuned_one_its_center():
    specs, _ = proposed_specs("t\nV1 in 0 AC 1\nR1 in out 1k\nC1 out 0 1u\n.ac dec 9 1 1meg\n")
    assert middle(specs["upper cutoff"]) == pytest.approx(1e3 / (2 * np.pi), rel=5e-3)
    tank = "t\nV1 in 0 AC 1\nR1 in out 100\nC1 out 0 1u\nL1 out 0 1m\n.ac dec 9 100 100k\n"
    specs, _ = proposed_specs(tank)
    assert middle(specs["center frequency"]) == pytest.approx(5033, rel=5e-3)
    assert middle(specs["bandwidth"]) == pytest.approx(1592, rel=2e-2)


def test_a_notch_gets_a_limit_at_its_frequency():
    trap = "t\nV1 in 0 AC 1\nR1 in out 100\nC1 out a 1u\nL1 a 0 1m Rser=1\n.ac dec 9 10 1meg\n"
    specs, _ = proposed_specs(trap)
    assert list(specs) == ["passband", "notch"] and specs["notch"].upper == pytest.approx(-20)
    assert specs["notch"].domain.lowest_and_highest_frequency[0] == pytest.approx(5033, rel=2e-3)


@needs_ngspice
def test_a_transient_that_ends_too_early_is_run_for_longer():
    charging = "t\nV1 in 0 PULSE(0 1 0 1n)\nR1 in out 1k\nC1 out 0 1u\n.tran 10u 2m\n"
    specs, warnings = proposed_specs(charging)
    assert middle(specs["rise time of out"]) == pytest.approx(1e-3 * np.log(9), rel=5e-3)
    assert "run for 10 ms" in warnings


@pytest.mark.parametrize("periods", [4.2, 30])
def test_a_square_wave_without_a_source_gets_its_frequency(periods):
    times = np.linspace(0, 1, 5000)
    wave = NominalWaveform(times, np.clip(50 * np.sin(2 * np.pi * periods * times), 0, 5))
    [spec] = propose_waveform_specs(
        "out", wave, SupplyRails(0.0, 5.0), Stimulus(StimulusShape.NONE)
    )
    assert float(spec.limits["upper"].split()[0]) == pytest.approx(1.2 * periods, rel=1e-3)


def test_a_pulse_that_dies_away_gets_its_decay_time():
    times = np.linspace(0, 10, 5000)
    wave = NominalWaveform(times, np.where(times > 1, np.exp(1 - times), 0))
    swing, decay = propose_waveform_specs("out", wave, SupplyRails(), Stimulus(StimulusShape.STEP))
    # From 90% to 10% takes ln 9 = 2.197 time constants.
    assert swing.name == "peak to peak of out" and decay.limits["upper"].startswith("2.63")


@needs_ngspice
def test_the_output_of_a_bridge_is_the_voltage_across_its_load():
    bridge = "D1 a p D\nD2 0 p D\nD3 n a D\nD4 n 0 D\nR1 p n 1k\nC1 p n 100u\n.model D D\n"
    specs, _ = proposed_specs(f"t\nV1 a 0 SIN(0 20 50)\n{bridge}.tran 100u 60m\n")
    assert list(specs) == ["average of V(p,n)", "peak to peak of V(p,n)"]


@needs_ngspice
def test_an_unlabelled_output_is_the_end_of_the_signals_path():
    stage = "VCC 1 0 12\nV1 2 0 AC 1\nC2 5 6 1u\nR5 6 0 10k\nC1 2 3 1u\nR1 1 3 47k\nR2 3 0 10k\n"
    stage += "Q1 5 3 4 N\nR3 1 5 4.7k\nR4 4 0 1k\n.model N NPN\n.ac dec 9 1 1meg\n"
    assert proposed(f"t\n{stage}")[0]["circuit"]["output"] == "6"
