"""The nodal analysis against ngspice, the cascade model and finite differences."""

import numpy as np
import pytest

import tolerance
from design.circuits.mna.lu import BatchedSparseSolver
from design.model import Response
from tests.cascades import corners, outcomes
from tests.examples import CONFIGS, example, written
from tests.netlists import ladder, needs_ngspice, ngspice, random_netlist

CIRCUITS = {
    "band-pass": """LC band-pass
V1 in 0 AC 1\nRs in a 50\nL1 a b 1m\nC1 b c 25n\nL2 c 0 62u\nC2 c 0 400n\nL3 c d 1m
C3 d out 25n\nRL out 0 50\n""",
    "sallen-key": (CONFIGS / "sallen-key.cir").read_text(),
    "coupled": """coupled inductors
V1 in 0 AC 1\nR1 in a 20\nL1 a 0 2m\nL2 out 0 8m\nK1 L1 L2 0.93\nC1 out 0 2n\nR2 out 0 5k\n""",
    "line": """a line and a stub
V1 in 0 AC 1\nR1 in a 30\nT1 a 0 out 0 Z0=75 F=250k NL=0.25\nT2 out 0 b 0 Z0=40 TD=0.7u
R3 b 0 1meg\nR2 out 0 200\n""",
    "current": "a current\nI1 0 out AC 1m\nR1 out 0 1k m=2\nC1 out 0 1n m=3\nR2 out 0 1 ac=2k\n",
}
AMPLITUDES = {"current": 1e-3}


def ratio(problem, frequencies):
    gain, phase = (
        problem.model.evaluate(Response(name), problem.start[None], frequencies).value[0]
        for name in ("gain", "phase")
    )
    return 10 ** (gain / 20) * np.exp(1j * np.radians(phase))


@needs_ngspice
@pytest.mark.parametrize("name", CIRCUITS)
def test_circuits_agree_with_ngspice(load, name):
    frequencies, theirs = ngspice(CIRCUITS[name], "ac dec 40 10 1meg")
    ours = ratio(load(CIRCUITS[name]), frequencies) * AMPLITUDES.get(name, 1)
    assert np.abs(ours / theirs - 1).max() < 1e-6


@needs_ngspice
@pytest.mark.parametrize("seed", range(30))
def test_random_networks_agree_with_ngspice(load, seed):
    rng = np.random.default_rng(seed)
    netlist = random_netlist(rng, int(rng.integers(2, 25)), int(rng.integers(1, 40)))
    frequencies, theirs = ngspice(netlist, "ac dec 10 100 10meg")
    ours = ratio(load(netlist), frequencies) * 2 * np.exp(1j * np.radians(30))
    assert np.abs(ours / theirs - 1).max() < 1e-6


@pytest.mark.parametrize("response", ["gain", "phase", "group_delay"])
@pytest.mark.parametrize("seed", range(4))
def test_derivatives_equal_differences(load, seed, response):
    netlist = random_netlist(np.random.default_rng(seed), 5, 14)
    names = [line.split()[0] for line in netlist.splitlines()[4:]]
    listed = [f'"{n}.z0" = {{}}\n"{n}.td" = {{}}' if n[0] == "T" else f"{n} = {{}}" for n in names]
    problem, at = load(netlist, parameters="\n".join(listed)), np.array([7e3, 4e4, 2e5])
    x, response = problem.start, Response(response)

    def value(points, frequencies=at):
        return problem.model.evaluate(response, np.atleast_2d(points), frequencies).value

    found = problem.model.evaluate(response, x[None], at, "all")
    steps, size = 1e-5 * np.diag(x), np.abs(found.by_parameter[0] * x).max()
    assert (found.by_parameter[0] * x).T == pytest.approx(
        (value(x + steps) - value(x - steps)) / 2e-5, abs=1e-6 * size
    )
    assert found.by_frequency * at == pytest.approx(
        (value(x, at * (1 + 1e-5)) - value(x, at * (1 - 1e-5))) / 2e-5, abs=1e-6 * size
    )


LOWPASS = "lowpass\nL1 in a 10n\nC1 a 0 4p\nT1 a 0 out 0 Z0=60 TD=0.1n\nR1 out 0 900\n"
CASCADE = """[circuit]\nkind = "cascade"\nsource = 50\nload = 75\nf0 = 2.5e9\nelements = [
{ type = "inductor", connect = "series", value = 10e-9 },
{ type = "capacitor", connect = "shunt", value = 4e-12 },
{ type = "line", z0 = 60, degrees = 90 },
{ type = "resistor", connect = "shunt", value = 900 }]
[[specs]]\nresponse = "vswr"\nband = [0, 3e9]\nupper = 2\n"""


@pytest.mark.parametrize(
    ("more", "circuit"),
    [
        ("", 'ports = ["in", { node = "out", z0 = 75 }]'),
        ("V1 s 0 AC 1\nRs s in 50\nRL 0 out 75\n", 'ports = ["Rs", "RL"]'),
        ("V2 out 0 dc 0 ac 0 portnum 2 z0 75\nV1 in 0 dc 0 ac 1 portnum 1 z0 50\n", ""),
    ],
)
def test_ports_give_the_responses_of_the_same_cascade(load, more, circuit):
    netlist, cascade = load(LOWPASS + more, circuit, band=(0, 3e9)), written(CASCADE, "c.toml")
    at = np.linspace(0, 5e9, 11)  # with the line at a quarter and at half a wave
    for response in cascade.model.responses:
        ours, theirs = (
            p.model.evaluate(response, np.empty((1, 0)), at) for p in (netlist, cascade)
        )
        assert ours.value == pytest.approx(
            theirs.value, rel=1e-7, abs=1e-9 * abs(theirs.value).max()
        )
    s, z0 = netlist.model.s_parameters(np.empty(0), at)
    assert s[:, 0, 1] == pytest.approx(s[:, 1, 0]) and list(z0[0]) == [50, 75]


def test_a_vanishing_pivot_is_noticed_and_solved_again(load, monkeypatch):
    netlist = "t\n.param g=1\nI1 0 a AC 1\nR1 a out 2\nG1 a 0 a 0 {g}\nG2 out 0 out 0 {g}\n"
    problem, alone, solve = (
        load(netlist, parameters="g = {}"),
        [],
        BatchedSparseSolver._solve_with_pivoting,
    )
    monkeypatch.setattr(
        BatchedSparseSolver, "_solve_with_pivoting", lambda *a: alone.append(1) or solve(*a)
    )
    g = np.array([1, -0.5, -0.5 + 1e-15, -0.5 + 1e-9])  # at -0.5, the diagonal is zero
    found = problem.model.evaluate(Response("gain"), g[:, None], np.array([1e3]), "all")
    assert 10 ** (found.value[:, 0] / 20) == pytest.approx(abs(0.5 / (g * (g + 1))), rel=1e-12)
    slopes = -20 / np.log(10) * (2 * g + 1) / (g * (g + 1))
    assert found.by_parameter[:, 0, 0] == pytest.approx(slopes, abs=1e-12) and alone


def test_the_worst_case_is_that_of_brute_force_on_every_backend(load):
    problem = load(ladder(3, 5), band=(1e4, 1.5e6), spec="lower = -3")
    result = tolerance.check(problem, backend="serial")
    at = np.linspace(1e4, 1.5e6, 300)
    gains = problem.model.evaluate(Response("gain"), outcomes(problem, corners(12)), at).value
    assert result.guarantee == "all-vertices"
    assert 0 <= result.worst_error - (-3 - gains.min()) < 1e-4
    assert tolerance.check(problem, backend="process", workers=2).active == result.active


def test_a_narrow_resonance_between_the_samples_is_found(load):
    trap = "t\nV1 in 0 AC 1\nR1 in out 1k\nR2 out 0 1k\nL1 out a 100 tol=1\nC1 a b 1f\nR3 b 0 20\n"
    result = tolerance.check(load(trap, spec="lower = -7"))
    assert result.worst_error == pytest.approx(-7 - 20 * np.log10(1 / (2 + 1000 / 20)), abs=1e-6)


def test_the_example_is_centered():
    result = tolerance.center(example("sallen-key"))
    assert (result.status, result.passed) == ("converged", True) and result.start_error > 0
