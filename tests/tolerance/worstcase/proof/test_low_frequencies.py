"""A low frequency is taken as it is given, however high another specification reaches."""

import math

import pytest

import tolerance
from tests.examples import CASES
from tests.tolerance.worstcase.proof.test_proving import netlist_problem

RADIO = {"name": "radio", "response": "gain", "band": ["100 MHz", "1 GHz"], "upper": "200 dB"}
SOURCE = "V1 in 0 AC 1\n"
INTEGRATOR = SOURCE + "R1 in m 1meg\nC1 m out 1u\nE1 out 0 0 m 1e6\n"
# Each circuit with its largest gain from 0 Hz to 1 Hz, where R1 is within 1%.
FROM_DC = {
    "leaky integrator": (INTEGRATOR + "R2 m out 10g\n", 1e6 / (1 + 0.99e-4 * (1 + 1e6))),
    "integrator": (INTEGRATOR, 1e6),
    "floating divider": (SOURCE + "C1 in a 1p\nR1 a out 50\nC2 out 0 3p\n", 0.25),
    "slow floating divider": (SOURCE + "C1 in a 1m\nR1 a out 10meg\nC2 out 0 3m\n", 0.25),
}


def test_a_band_from_microhertz_beside_one_to_a_gigahertz():
    result = tolerance.check(CASES / "verdicts" / "low-frequency.toml", prove=True)
    feedback = 1e-10 + 2j * math.pi * 10e-6 * 1e-6
    gain = 20 * math.log10(abs(1e6 / (1 + 0.99e6 * feedback * (1 + 1e6))))
    assert round(gain, 2) == 78.58
    assert (result.margins[0].worst, result.margins[0].frequency) == pytest.approx((gain, 10e-6))
    assert result.proven and not result.passed


@pytest.mark.parametrize("name", FROM_DC)
def test_a_band_from_dc_reaches_the_limit_at_dc(name):
    cards, gain = FROM_DC[name]
    specs = [{"response": "gain", "band": [0, 1], "upper": "-20 dB"}, RADIO]
    problem = netlist_problem(cards, specs, parameters={"R1": {"tolerance": "1%"}})
    result = tolerance.check(problem, prove="floating" not in name)
    assert result.margins[0].worst == pytest.approx(20 * math.log10(gain), abs=0.01)
    assert result.proven or "floating" in name


@pytest.mark.parametrize("low", [0, 1e-6])
def test_a_slow_resonance_is_found_in_a_band_to_a_gigahertz(low):
    specs = [{"response": "gain", "band": [low, 1e9], "upper": "20 dB"}]
    cards = SOURCE + "R1 in a 0.01\nL1 a out 1k\nC1 out 0 1k\n"
    problem = netlist_problem(cards, specs, parameters={"R1": {"tolerance": "1%"}})
    q = 1 / 0.0099
    peak = 10 * math.log10(q**2 / (1 - 0.25 / q**2))
    assert tolerance.check(problem).margins[0].worst == pytest.approx(peak, abs=1e-4)
