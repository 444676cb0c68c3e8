"""Parts as datasheets give them: a `range`, named terms of `drift`, and drift as an amount."""

import itertools
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import ROOT
from tolerance import InputError, Problem
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.boards import ManufacturedBoardBatch, manufacturing_variation_mask

REGULATOR = ROOT / "tests" / "cases" / "verdicts" / "datasheet-bounds.toml"
needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")

TEMPERATURES = [-40, 85]
RESISTOR = {
    "value": "100 ohm",
    "range": ["96 ohm", "107 ohm"],
    "tempco": ["-20 mohm/K", "+50 mohm/K"],
    "aging": ["0%", "+1%"],
    "drift": {"solder": "0.3 ohm", "radiation": ["-2%", "+0.5%"]},
}
# The same figures as numbers, in the order of the arguments of `resistance`.
RANGES = [(96, 107), (-0.02, 0.05), (0, 0.01), (-0.3, 0.3), (-0.02, 0.005)]


def resistance(initial, tempco, aging, solder, radiation, temperature):
    return initial * (1 + aging) * (1 + radiation) + tempco * (temperature - 25) + solder


def series_loss(ohms):
    """The insertion loss of a series resistor between 50 ohm and 50 ohm."""
    return 20 * np.log10(1 + ohms / 100)


def attenuator(kind, resistor=RESISTOR, **limits):
    """That resistor, in each kind of circuit."""
    function = None
    netlist = "An attenuator\nV1 a 0 ac 1\nRS a b 50\nR b d 100\nRL d 0 50\nE1 o 0 d 0 2\n.end\n"
    Path("pad.cir").write_text(netlist)
    if kind == "cascade":
        element = {"type": "resistor", "connect": "series", "value": "R"}
        circuit = {"kind": kind, "source": 50, "load": 50, "elements": [element]}
    elif kind == "python":
        circuit = {"kind": kind}

        def function(p, f):
            return series_loss(p["R"]) + 0 * f

    elif kind == "command":
        script = "import math, sys\nloss = 20 * math.log10(1 + float(sys.argv[1]) / 100)\n"
        script += "open('out.csv', 'w').write(f'frequency,insertion_loss\\n1,{loss}\\n2e3,{loss}')"
        Path("pad.py").write_text(script)
        command = [sys.executable, "-S", "pad.py", "{{R}}"]
        circuit = {"kind": kind, "command": command, "result": "out.csv"}
    else:
        circuit = {"kind": "spice", "file": "pad.cir", "output": "o", "engine": kind}
    spec = {"response": "insertion_loss", "frequencies": [1e3], "lower": 5, "upper": 7} | limits
    return Problem.from_dict(
        {
            "parameters": {"R": resistor},
            "conditions": {"temperature": TEMPERATURES},
            "circuit": circuit,
            "specs": [spec],
        },
        function=function,
    )


def extremes(result):
    return sorted(margin.worst for margin in result.margins)


def check(problem, **options):
    return tolerance.check(problem, backend="serial", **options)


@pytest.mark.parametrize(
    "kind",
    ["cascade", "builtin", pytest.param("ngspice", marks=needs_ngspice), "python", "command"],
)
def test_the_worst_case_is_that_of_every_separate_range(kind):
    corners = [resistance(*corner) for corner in itertools.product(*RANGES, TEMPERATURES)]
    right = series_loss(np.array([min(corners), max(corners)]))
    assert extremes(check(attenuator(kind))) == pytest.approx(right, rel=1e-6)


def test_a_proof_bounds_the_worst_case_closely():
    result = check(attenuator("cascade"), prove=True)
    assert result.proven and result.worst_error <= result.bound < result.worst_error + 0.01


def test_a_yield_draws_each_term_by_itself():
    draws = np.random.default_rng(0).uniform(*np.transpose(RANGES), (200_000, len(RANGES))).T
    losses = series_loss(np.array([resistance(*draws, t) for t in TEMPERATURES]))
    right = np.mean(losses.max(axis=0) <= 6.2)
    result = tolerance.estimate_yield(
        attenuator("cascade", upper=6.2), samples=4096, backend="serial"
    )
    assert 0.2 < right < 0.8 and result.details["yield"] == pytest.approx(right, abs=0.02)


def test_the_slopes_of_a_board_are_those_of_its_values():
    problem = attenuator("cascade")
    box = ToleranceBox(problem.tolerances, problem.start)
    ranges = manufacturing_variation_mask(problem)
    places = np.random.default_rng(1).uniform(-0.9, 0.9, ranges.shape) * ranges
    row, cold = np.array([0]), np.array([-0.7])

    def values(at):
        return box.values_at_offsets(
            ManufacturedBoardBatch(problem, problem.start, at[None]).offsets_under_conditions(
                row, cold
            )
        )[0, 0]

    steps = 1e-3 * np.eye(len(ranges))[:, :, None] * ranges
    differences = [(values(places + step) - values(places - step)) / 2e-3 for step in steps]
    slopes = ManufacturedBoardBatch(
        problem, problem.start, places[None]
    ).value_slopes_by_range_position(row, cold)
    assert slopes[0, :, 0] == pytest.approx(differences)


def test_a_result_and_its_design_keep_every_term():
    result = check(attenuator("builtin"))
    assert result.drifts["R"] == {"tempco": [0, 0], "aging": [0, 0.01], "radiation": [-0.02, 0.005]}
    assert result.drift_amounts == {"R": {"tempco": [-0.02, 0.05], "solder": [-0.3, 0.3]}}
    assert "radiation" in str(result) and "+0.05 ohm/K" in str(result)
    assert extremes(check(Path(result.run, "design.toml"))) == extremes(result)


def test_a_changed_range_or_term_is_saved():
    problem = attenuator("cascade", {k: v for k, v in RESISTOR.items() if k != "value"})
    resistor, temperature = problem.parameters
    assert resistor.value == 101.5
    drift = tuple(term._replace(high=2 * term.high) for term in resistor.drift)
    changed = replace(resistor, tolerance=2.0, bias=1.0, drift=drift)
    saved = Problem.from_dict(replace(problem, parameters=(changed, temperature)).to_dict())
    assert saved.parameters[0].sides == (-1, 3) and saved.parameters[0].value == 101.5
    assert sorted(saved.parameters[0].drift) == sorted(drift)

    tightened = problem.with_tolerances({"R": "1%"}).parameters[0]
    assert (tightened.value, tightened.sides, tightened.fixed) == (101.5, (-0.01, 0.01), True)


def test_center_keeps_a_part_above_what_its_drift_takes_off():
    resistor = {"value": 100, "tolerance": "5%", "min": 0, "tempco": "100 mohm/K"}
    problem = attenuator("cascade", resistor, lower=None, upper=None, goal="minimize")
    result = tolerance.center(problem, backend="serial")
    assert result.parameters["R"] == pytest.approx(0.1 * 65 / 0.95, rel=1e-3)


def test_assign_widens_the_tolerance_of_a_part_that_drifts_by_an_amount():
    problem = attenuator("cascade", {"value": 100, "tolerance": "1%", "tempco": "100 mohm/K"})
    result = tolerance.assign(problem, backend="serial")
    least, most = 100 * (10 ** (np.array([5, 7]) / 20) - 1) + [6.5, -6.5]
    assert result.tolerances["R"] == pytest.approx((most - least) / (most + least), rel=1e-3)


def test_min_and_max_on_a_fixed_part_are_warned_of_and_a_range_gives_the_true_verdict():
    bounded = tolerance.load_problem(REGULATOR)
    [warning] = bounded.basis.warnings
    assert 'range = ["776 mV", "824 mV"]' in warning

    keys = bounded.to_dict()
    keys["parameters"]["VREF"] = {"range": ["0.776 V", "0.824 V"]}
    result = check(Problem.from_dict(keys, REGULATOR.parent))
    assert extremes(result) == pytest.approx([3.153, 3.451], abs=5e-4)
    assert not result.passed and not result.warnings


def test_a_range_replaces_the_tolerance_of_a_class_and_assign_leaves_it():
    keys = tolerance.load_problem(REGULATOR).to_dict()
    keys["parameters"] = {"R2": {"range": ["9.9k", "10.2k"]}}
    result = tolerance.assign(Problem.from_dict(keys, REGULATOR.parent), backend="serial")
    assert list(result.details["assigned"]) == ["R1"] and result.basis["default"] == []
    assert (result.parameters["R2"], result.tolerances["R2"], result.biases["R2"]) == (1e4, 150, 50)


@pytest.mark.parametrize("tolerance_of_class", ["1%", "10 ohm"])
@pytest.mark.parametrize("value", ["1k", "{2*half}"])
def test_a_class_gives_its_terms_to_a_part_however_its_value_is_written(value, tolerance_of_class):
    Path("load.cir").write_text(f"A load\n.param half=500\nI1 0 a 1\nR1 a 0 {value}\n.end\n")
    drift = {"life": "2%", "solder": "3 ohm"}
    resistors = {"tolerance": tolerance_of_class, "tempco": "0.1 ohm/K", "drift": drift}
    listed = {"R1": {"drift": {"life": "4%"}}} if value == "1k" else {"half": {"fixed": True}}
    problem = {
        "parameters": listed,
        "conditions": {"temperature": TEMPERATURES},
        "circuit": {"kind": "spice", "file": "load.cir", "tolerances": {"resistors": resistors}},
        "specs": [{"response": "voltage", "of": "a", "upper": 2e3}],
    }
    life = 1.04 if value == "1k" else 1.02
    assert extremes(check(problem)) == pytest.approx([1010 * life + 6.5 + 3])


def test_an_offset_of_zero_drifts_by_an_amount():
    Path("offset.cir").write_text("An amplifier\nVOS a 0 0\nE1 out 0 a 0 100\nR1 out 0 1k\n.end\n")
    problem = {
        "parameters": {"VOS": {"tempco": "2 uV/K"}},
        "conditions": {"temperature": TEMPERATURES},
        "circuit": {"kind": "spice", "file": "offset.cir"},
        "specs": [{"response": "voltage", "of": "out", "upper": "10 mV"}],
    }
    result = check(problem)
    assert extremes(result) == pytest.approx([100 * 2e-6 * 65]) and not result.passed
    assert result.basis["scattering"] == ["VOS"]

    problem["parameters"]["VOS"]["tempco"] = "100 ppm"
    assert "is a share, but VOS is 0" in Problem.from_dict(problem).basis.warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"range": "5%"}, "range: must be the least and the most value"),
        ({"range": ["-5%", "+5%"]}, "range: must be values, not shares"),
        ({"range": [107, 96]}, r"range: is reversed; write \[96, 107\]"),
        ({"range": ["96 V", "107 V"]}, "range: .* must be in ohm"),
        ({"range": [0, 107]}, "range: takes the part through zero"),
        ({"value": 110}, "value: lies outside the range"),
        ({"tolerance": "1%"}, "tolerance: is not for a part with a range"),
        ({"fixed": False}, "fixed: cannot be false"),
        ({"drift": "1%"}, "drift: must be a table"),
        ({"drift": {"life": 0.01}}, "drift.life: must be a share .* or an amount with its unit"),
        ({"drift": {"life": "5 ppm/K"}}, "drift.life: is given per kelvin"),
        ({"drift": {"life": ["1%", "2 ohm"]}}, "drift.life: has a share and an absolute amount"),
        ({"drift": {"aging": "1%"}}, "drift.aging: is given as parameters.R.aging too"),
        ({"tempco": "2 uV/K"}, "tempco: .* must be in ohm"),
        ({"tempco": "2 ohm/K"}, "tempco: takes the part through zero"),
    ],
)
def test_a_wrong_range_or_term_is_refused_by_its_key(keys, message):
    with pytest.raises(InputError, match=f"parameters.R.{message}"):
        attenuator("cascade", RESISTOR | keys)


@pytest.mark.parametrize(
    ("other", "warned"),
    [
        ({"response": "group_delay", "upper": "2 ns"}, True),
        ({"response": "group_delay", "upper": "2 ns", "weight": 1e9}, False),
        ({"response": "return_loss", "lower": "3 dB"}, False),
        ({"response": "ripple", "upper": "1 dB"}, False),
        ({"response": "bandwidth", "lower": "1 kHz"}, False),
    ],
)
def test_limits_that_compete_in_different_units_are_warned_of(other, warned):
    keys = attenuator("cascade", {"value": 100, "tempco": "1 ppm"}).to_dict()
    keys["specs"].append({"band": [1, 1e6]} | other)
    warnings = " ".join(Problem.from_dict(keys).basis.warnings)
    assert ("a miss of 1 dB in the one counts as much as 1 s in the other" in warnings) == warned
    assert ("compete" in warnings) == warned
