"""A low frequency is taken as it is given, however high another specification reaches."""

import math
import shutil

import numpy as np
import pytest

import tolerance
from design.responses import Response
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


def floating_divider(rng):
    """Return a chain of resistors, coils and lines between capacitors, and its gain at DC."""
    cards, to_ground, nodes = [SOURCE + "C0 in n0 1p", "R1 n0 n1 3.3"], 1.0, rng.integers(2, 7)
    for i in range(1, nodes):
        here, there, size = f"n{i}", f"n{i + 1}", 10 ** rng.uniform(-2, 2)
        kind = rng.choice(["R", "L", "T"])
        if kind == "T":
            cards.append(f"T{i} {here} 0 {there} 0 Z0=50 TD={50 * size}p")
            to_ground += size
        else:
            cards.append(f"{kind}s{i} {here} {there} {size}{'n' if kind == 'L' else ''}")
    cards += [f"Rout n{nodes} out 47.3", "C1 out 0 1p"]
    return "\n".join(cards) + "\n", to_ground


@pytest.mark.parametrize("seed", range(12))
def test_nodes_that_only_capacitors_reach_keep_their_digits(seed):
    cards, picofarads = floating_divider(np.random.default_rng(seed))
    band = [0 if seed % 2 else 1e-6, 1]
    specs = [{"response": "gain", "band": band, "lower": "-90 dB", "upper": "0 dB"}, RADIO]
    parameters = {name: {"tolerance": "5%"} for name in ("R1", "C1")}
    problem = netlist_problem(cards, specs, parameters=parameters)
    worst = sorted(m.worst for m in tolerance.check(problem).margins if m.spec != "radio")
    exact = [-20 * math.log10(1 + picofarads + change) for change in (0.05, -0.05)]
    assert worst == pytest.approx(exact, abs=1e-6)

    gain = problem.model.evaluate(Response("gain"), problem.start[None], np.array([1e-6]), "all")
    slopes = dict(zip(parameters, gain.by_parameter[0, 0] * problem.start, strict=True))
    assert slopes == pytest.approx({"R1": 0, "C1": -20 / math.log(10) / (1 + picofarads)}, abs=1e-6)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.parametrize(("low", "gain"), [(0, 80.0), (10e-6, 78.58)])
def test_ngspice_is_asked_at_the_same_frequencies(low, gain):
    cards = FROM_DC["leaky integrator"][0] + "D1 idle 0 plain\nR9 idle 0 1k\n.model plain D\n"
    specs = [{"response": "gain", "band": [low, 1], "upper": "60 dB"}, RADIO]
    result = tolerance.check(netlist_problem(cards, specs, parameters={"R1": {"tolerance": "1%"}}))
    assert result.margins[0].worst == pytest.approx(gain, abs=0.01)
