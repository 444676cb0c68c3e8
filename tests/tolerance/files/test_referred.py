"""Expressions, masks, Touchstone files and sweeps."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skrf

import tolerance
from tests.examples import CONFIGS, command, edited, example, written

TWO_PORT = """
[circuit]
kind = "cascade"
source = 50
load = 50
elements = [{ type = "touchstone", file = "part.s2p" }]
[[specs]]
response = "gain"
band = [1e9, 3e9]
upper = 0
"""
ROWS = ["1 .1 10 2 -20 .05 5 .2 30", "2 .3 40 5 -70 .06 9 .4 60", "3 .2 80 1 -99 .07 7 .3 10"]


def two_port(rows, text=TWO_PORT):
    Path("part.s2p").write_text("\n".join(["# GHz S MA R 75", *rows]))
    return written(text)


def test_a_two_port_is_interpolated_as_scikit_rf_does_and_travels_with_its_run():
    problem = two_port([*ROWS, "1 0.7 0.6 69 0.4", "3 0.9 0.5 80 0.4"])
    f = skrf.Frequency(1, 3, 401, "GHz")
    network = skrf.Network("part.s2p").interpolate(f)
    network.renormalize(50)
    assert problem.model.s_parameters(np.empty(0), f.f)[0] == pytest.approx(network.s)
    result = tolerance.check(problem)
    assert result.worst_error == pytest.approx(network.s_db[:, 1, 0].max(), abs=1e-9)
    Path("part.s2p").unlink()
    assert tolerance.load_run(result.run).design.files == problem.files


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([ROWS[0], ROWS[2], ROWS[1]], "line 4 is out of order"),
        (["1 .1 10", "2 .1 10", "3 .1 10"], "line 2 has 3 numbers"),
        (ROWS[:2], "needs 1 GHz to 3 GHz, but part.s2p covers 1 GHz to 2 GHz"),
    ],
)
def test_bad_touchstone_files(rows, message):
    with pytest.raises(tolerance.InputError, match=message):
        two_port(rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__(1)", "not an expression"), ("Z1.real + 1", "not an expression"),
        ("Z1 * Z9", "unknown parameter 'Z9'"), ("Z1 * 9^9^9", "no finite value"),
        ("-" * 500 + "Z1", "not an expression"), ("Z1 * (1/0)", "no finite value"),
    ],
)  # fmt: skip
def test_bad_expressions(text, message):
    with pytest.raises(tolerance.InputError, match=message):
        written(edited("transformer3", 'z0 = "Z1"', f'z0 = "{text}"'))


def test_an_expression_that_takes_a_part_below_zero_never_passes():
    with pytest.raises(tolerance.RunError, match="no finite value"):
        tolerance.check(written(edited("transformer3", 'z0 = "Z1"', 'z0 = "Z1 - 1.45"')))


@pytest.mark.parametrize(
    "table",
    [
        "LEVEL,FREQ_MHZ\n0.4,500\n-0.1,930\n0.3,1500\n",
        "f (GHz),level\n0.5,0.4\n0.93,-0.1\n1.5,0.3\n",
        "\ufeffMask\r\n\r\nFrequency [MHz];Level;\r\n500;0,4;\r\n930;-0,1;\r\n1500;0,3;\r\n;;\r\n",
        '"1.5 GHz"\t0.3\n0.5e9\t0.4\n930 MHz\t-0.1',
    ],
)
def test_a_mask_is_worst_at_its_corner(table):
    Path("mask.csv").write_text(table, encoding="utf-8", newline="")
    problem = written(edited("transformer3", 'goal = "minimize"', 'upper = { file = "mask.csv" }'))
    margin = tolerance.check(problem).margins[0]
    at_corner = edited("transformer3", 'band = ["0.5 GHz", "1.5 GHz"]', "frequencies = [0.93e9]")
    assert (margin.frequency, margin.limit) == pytest.approx((0.93e9, -0.1))
    assert margin.worst == pytest.approx(tolerance.check(written(at_corner)).worst_error)


def test_sweep_writes_csv_and_touchstone_that_agree():
    file = CONFIGS / "lowpass5.toml"
    for name in ("a.csv", "a.s2p"):
        assert command("sweep", file, "--band", "1 MHz", "0.3 GHz", "--out", name).returncode == 0
    loss = -skrf.Network("a.s2p").s_db[:, 1, 0]
    assert pd.read_csv("a.csv").insertion_loss.to_numpy() == pytest.approx(loss, abs=1e-9)
    assert command("sweep", file, "--out", "a.s2p").returncode == 2


def test_sensitivities_rank_what_differences_show():
    ranked = pd.DataFrame(
        json.loads(command("sweep", CONFIGS / "lowpass5.toml", "--sensitivities", "--json").stdout)
    )
    top = ranked.query("spec == 'stopband'").iloc[0]
    base = example("lowpass5")
    steps = np.diag(base.tolerances.half_widths(base.start))
    losses = [
        tolerance.sweep(example("lowpass5", x), band=[top.frequency] * 2).insertion_loss[0]
        for x in (base.start, *(base.start + steps))
    ]
    changes = np.abs(np.array(losses[1:]) - losses[0])
    assert (top.parameter, top.effect) == (
        base.names[changes.argmax()],
        pytest.approx(changes.max(), rel=0.02),
    )
