"""Fitted poles are searched like any limit, and agree with the linear engine's eigenvalues."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.circuits import fitted_poles
from tests.examples import CASES, written
from tests.netlists import needs_ngspice

pytestmark = needs_ngspice
FOLLOWER = CASES / "verdicts/clamped-follower.toml"


def follower_with(cards):
    """Return the follower with other cards in place of its clamp."""
    netlist = FOLLOWER.with_suffix(".cir").read_text()
    Path("clamped-follower.cir").write_text(netlist.replace("D1 0 out DD\n.model DD D\n", cards))
    return written(FOLLOWER.read_text())


def damping(result):
    pole = complex(result.details["poles"]["real"], result.details["poles"]["imaginary"])
    return -pole.real / abs(pole)


def test_an_oscillation_inside_a_condition_is_found_with_and_without_a_diode():
    simulated = tolerance.check(FOLLOWER, backend="serial")
    linear = tolerance.check(follower_with(""), backend="serial")
    assert simulated.stable is False and linear.stable is False
    assert not simulated.passed
    assert damping(simulated) == pytest.approx(damping(linear), rel=1e-3)


def test_a_sharp_but_harmless_resonance_hides_no_oscillation():
    tank = "LT t 0 1u\nCT t 0 1n\nRT t 0 100k\nDT 0 t DD\n.model DD D\n"
    problem = follower_with(tank)
    exact = tuple(
        part if part.condition else part.without_variation() for part in problem.parameters
    )
    assert tolerance.check(replace(problem, parameters=exact), backend="serial").stable is False


def test_centering_stops_short_of_an_oscillator():
    result = tolerance.center(CASES / "verdicts/base-stopper.toml", backend="serial", starts=1)
    assert result.passed and result.stable
    assert result.worst_error < result.start_error
    assert 0 < damping(result) < 0.01


def test_stability_is_not_claimed_where_one_outcome_has_no_fit(monkeypatch):
    fits = []

    def fail_once(frequencies, responses):
        fits.append(fitted_poles.fit_least_stable_poles(frequencies, responses))
        return fitted_poles.UNFITTED if len(fits) == 3 else fits[-1]

    monkeypatch.setattr("tolerance.spice.analyses.poles.fit_least_stable_poles", fail_once)
    result = tolerance.check(CASES / "verdicts/base-stopper.toml", backend="serial")
    assert np.all(np.real(fits) < 0)
    assert result.stable is None
    assert any("no poles fit" in warning for warning in result.warnings)
