"""The first problem file that `init` writes for a netlist."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CONFIGS, command
from tests.tolerance.spice.test_nothing_silent import CASES, PLAIN
from tolerance.files.netlists.proposal import InitOptions, starting_text


def proposed(netlist, **choices):
    Path("a.cir").write_text(netlist)
    text, warnings = starting_text(
        "a.cir", Path("a.toml"), InitOptions({"resistors": "1%"}, **choices)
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


def test_a_resonance_without_loss_gets_a_band_beside_it():
    proposed("t\nI1 0 out AC 1\nL1 out 0 1m\nC1 out 0 1u\n.control\nac dec 9 100 1meg\n.endc\n")
    low, high = band()
    assert high > 1.1 * low and not low < 5033 < high and low >= 100


def test_a_passive_circuit_between_ports_gets_no_limit_that_it_always_meets():
    found, warnings = proposed((CONFIGS / "lc-lowpass.cir").read_text(), ports=("RS", "RL"))
    assert "upper" not in found["specs"][0] and not warnings


@pytest.mark.parametrize(
    ("netlist", "choices", "right", "said"),
    [
        ((CASES / "two-sources.cir").read_text(), {}, ("V1", "out"), ""),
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
