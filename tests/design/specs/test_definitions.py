"""What holds for every measurement, and for one that is registered from outside the package."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.model import NoProvableBounds
from design.responses import RESPONSE_TYPES, Response
from design.specs.measurements import MEASUREMENTS, base
from design.specs.measurements.keys import declare_quantity_spec_key
from design.specs.measurements.single import SingleNumber, ValuesWithGradientTerms
from design.specs.measurements.traces import TraceMeasurement
from tests.examples import ROOT
from tests.netlists import needs_ngspice
from tests.tolerance.spice.test_corners import printed_number
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.proof.obligations import proof_obligations_for_limit

# A high-pass and three low-pass sections around a gain of 20, so that every crossing exists.
NETLIST = """An amplifier
V1 in 0 dc 2 ac 1
RA in bias 1k
RB bias 0 3k
C1 in a 1u
R1 a 0 10k
E1 b 0 a 0 20
R2 b c 1k
C2 c 0 100n
R3 c d 10k
C3 d 0 1n
R4 d out 100k
C4 out 0 47p
G5 0 e d f 1m
VLOOP e f 0
R5 f 0 1k
R6 f a 100meg
.op
.meas op level find v(bias)
.end
"""
EXAMPLES = {"Hz": "300 Hz", "dB": "2 dB"}
KEYS = {"window": [0, "5 ms"], "sweep": "V1", "span": [0, 4], "level": "1 V"}


def problem_with(**spec):
    Path("amplifier.cir").write_text(NETLIST)
    parts = ("RA", "RB", "R1", "C2", "R3")
    return tolerance.Problem.from_dict(
        {
            "parameters": {name: {"tolerance": "5%"} for name in parts},
            "circuit": {"kind": "spice", "file": "amplifier.cir", "output": "out"},
            "specs": [{"upper": 1e9} | spec],
        }
    )


def spec_of(name):
    """Write a specification of a measurement from nothing but its definition."""
    kind = MEASUREMENTS[name]
    response = Response(kind.reads[0])
    spec = {"response": name}
    if kind.needs_loop:
        spec["loop"] = "VLOOP"
    if response.analysis in ("ac", "noise"):
        spec["band"] = ["0.1 Hz", "1 MHz"]
    elif issubclass(kind, TraceMeasurement) and not shutil.which("ngspice"):
        pytest.skip("needs ngspice")
    elif response.type.is_voltage_current_or_power:
        spec["of"] = "RB" if response.type.reads_current else "bias"
    elif shutil.which("ngspice"):
        spec["of"] = "level"
    else:
        pytest.skip("needs ngspice")
    required = {name: key for name, key in kind.extra_spec_keys().items() if key.required}
    return spec | {name: KEYS.get(name) or EXAMPLES[key.unit] for name, key in required.items()}


# The gradient of a number that is read off a trace is a finite difference itself.
@pytest.mark.parametrize(
    "name", [name for name, kind in MEASUREMENTS.items() if not issubclass(kind, TraceMeasurement)]
)
def test_a_measurement_is_read_and_has_the_gradient_of_its_values(name):
    problem = problem_with(**spec_of(name))
    [spec] = problem.specs
    measurement = spec.measurement
    assert type(measurement) is MEASUREMENTS[name] and measurement.name == name and measurement.unit
    assert len({response.analysis for response in measurement.required_responses}) == 1
    assert (measurement.curve is not None) == (spec.response.analysis in ("ac", "noise"))

    at = spec.domain.sample_frequencies(3)
    exact = measurement.evaluate(problem.model, problem.start[None], at, "all")
    steps = 1e-4 * np.diag(problem.start)
    above, below = (
        measurement.evaluate(problem.model, problem.start + side * steps, at).value
        for side in (1, -1)
    )
    by_logarithm = (above - below).T / 2e-4
    assert np.isfinite(exact.value).all() and by_logarithm.any()
    assert exact.by_parameter[0] * problem.start == pytest.approx(
        by_logarithm, abs=2e-3 * np.abs(by_logarithm).max()
    )

    if measurement.follows_response:
        response = problem.model.evaluate(spec.response, problem.start[None], at).value
        assert np.ptp(exact.value - response) < 1e-9


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_a_measurement_says_how_it_is_proven_and_how_ngspice_prints_it(name):
    """tests/tolerance/spice/test_corners.py runs each measurement's netlist."""
    kind = MEASUREMENTS[name]
    if issubclass(kind, SingleNumber | TraceMeasurement):
        assert kind.write_ngspice_measurement is not base.Measurement.write_ngspice_measurement
    if issubclass(kind, TraceMeasurement):
        assert not kind.provable  # only a simulator gives a trace
        return
    problem = problem_with(**spec_of(name))
    arguments = problem.model, ToleranceBox(problem.tolerances, problem.start), problem.limits[0]
    if kind.provable:
        assert proof_obligations_for_limit(*arguments)
    else:
        with pytest.raises(NoProvableBounds, match=f"does not cover the measurement {name}"):
            proof_obligations_for_limit(*arguments)


def test_a_subclass_inherits_no_proof():
    class Doubled(MEASUREMENTS["gain"]):
        pass

    assert MEASUREMENTS["gain"].provable and not (Doubled.provable or Doubled.follows_response)


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_a_measurement_checks_its_keys_and_refuses_those_of_others(name):
    keys = MEASUREMENTS[name].extra_spec_keys()
    others = {key for kind in MEASUREMENTS.values() for key in kind.extra_spec_keys()} - keys.keys()
    for key in keys:
        with pytest.raises(tolerance.InputError, match=rf"specs\[1\]\.{key}: "):
            problem_with(**spec_of(name) | {key: "much"})
    for key in others:
        with pytest.raises(tolerance.InputError, match=rf"specs\[1\]\.{key}: is not for {name}"):
            problem_with(**spec_of(name) | {key: 1})


def test_the_manual_lists_every_response_measurement_and_key():
    pages = (ROOT / "docs" / name for name in ("measurements.md", "problem-file.md"))
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    keys = [key for kind in MEASUREMENTS.values() for key in kind.extra_spec_keys()]
    assert [
        name for name in (*RESPONSE_TYPES, *MEASUREMENTS, *keys) if f"`{name}" not in manual
    ] == []


@pytest.fixture
def tilt():
    @base.measurement("tilt", "dB", source_responses=("gain",))
    @dataclass(frozen=True)
    class Tilt(SingleNumber):
        """The gain at `probe`, less that at the low end of the band."""

        probe: float = declare_quantity_spec_key("Hz", sign="positive")

        def read(self, model, points, sweeper, slack=0.0):
            at = np.array([self.probe, self.band[0]])
            gain = model.evaluate(self.response, points, at).value
            ones = np.ones(len(points))
            terms = [(self.response, at[0] * ones, ones), (self.response, at[1] * ones, -ones)]
            return ValuesWithGradientTerms(gain[:, 0] - gain[:, 1], terms)

        def write_ngspice_measurement(self, script):
            at_probe = script.add_reference_gain_commands(self.probe)
            script.add_gain_sweep(*self.band)
            return f"{at_probe} - gain[0]"

    yield
    del MEASUREMENTS["tilt"]


@needs_ngspice
def test_a_measurement_from_outside_is_printed_by_its_corner_netlist(tilt):
    problem = problem_with(**spec_of("tilt"))
    [spec] = problem.specs
    [[value]] = spec.measurement.evaluate(problem.model, problem.start[None], np.ones(1)).value
    assert printed_number(tolerance.corner_netlist(problem)) == pytest.approx(value, rel=1e-5)


def test_a_measurement_from_outside_serves_in_a_problem_file(tilt):
    Path("rc.cir").write_text("A low-pass\nV1 in 0 ac 1\nR1 in out 1k\nC1 out 0 100n\n.end\n")
    text = """
        parameters.C1 = { tolerance = "10%" }
        circuit = { kind = "spice", file = "rc.cir", output = "out" }
        [[specs]]
        response = "tilt"
        band = ["10 Hz", "10 kHz"]
        lower = "-3 dB"
        probe = "2 kHz"
    """
    Path("rc.toml").write_text(text)
    result = tolerance.check("rc.toml", backend="serial")

    def gain(frequency):
        return -10 * math.log10(1 + (2 * math.pi * frequency * 1e3 * 110e-9) ** 2)

    [margin] = result.margins
    assert (margin.response, margin.unit, result.passed) == ("tilt", "dB", False)
    assert margin.worst == pytest.approx(gain(2e3) - gain(10))

    for wrong, message in [
        ("", "probe: is missing"),
        ('probe = "2 V"', "probe: .*must be in Hz"),
        ('prove = "2 kHz"', "prove: unknown key; .*probe"),
    ]:
        Path("rc.toml").write_text(text.replace('probe = "2 kHz"', wrong))
        with pytest.raises(tolerance.InputError, match=message):
            tolerance.load_problem("rc.toml")


def test_the_name_of_a_models_own_response_means_nothing():
    problem = tolerance.Problem.from_dict(
        {
            "parameters": {"x": {"value": 2, "tolerance": "5%"}},
            "circuit": {"kind": "python", "responses": {"power": "dB"}},
            "specs": [{"response": "power", "band": [1, 2], "upper": 5}],
        },
        function=lambda p, f: -p["x"] * f,
    )
    [spec] = problem.specs
    assert not spec.response.type.is_voltage_current_or_power and spec.measurement.unit == "dB"
    assert not any("checks nothing" in warning for warning in problem.basis.warnings)
