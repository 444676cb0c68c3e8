"""The quick test of stability and the poles of long chains, against poles found otherwise."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.circuits.mna.small_gain import _MOST_GAIN, _spectral_radii_below_gain_limit
from tests.active_filters import KINDS, active_filter, poles, problem_of
from tolerance.worstcase.box import boxes_for_stability_limits


def test_no_box_with_an_unstable_vertex_is_called_stable():
    verdicts = set()
    for seed in range(36):
        rng = np.random.default_rng(seed)
        parts, amplifiers = active_filter(rng, KINDS[seed % 3], swapped=seed % 7 == 0)
        share = 10 ** rng.uniform(-3, -0.7)
        names = [name for name, *_ in parts]
        problem = problem_of(parts, amplifiers).with_tolerances(
            dict.fromkeys(names, f"{100 * share}%")
        )
        boxes = boxes_for_stability_limits(problem, problem.start)
        signs = np.array(list(itertools.product([-1, 1], repeat=len(parts))))
        values = np.array([value for *_, value in parts]) * (1 + share * signs)
        stable = all(poles(parts, amplifiers, vertex).real.max() < 0 for vertex in values)
        verdicts.add((all(box.is_surely_stable() for box in boxes), stable))
    assert verdicts == {(True, True), (False, True), (False, False)}


def chain(last_gain, stages=5, growth=1.3, output=0.01):
    """Sallen-Key stages of equal parts, which their amplifiers' output resistances join.

    Each has a damping ratio of (3 - gain) / 2.
    """
    lines = ["chain", "V1 n0 0 AC 1"]
    for i, gain in enumerate([1.5] * (stages - 1) + [last_gain], 1):
        r = 1e4 * growth**i
        lines += [f"RA{i} n{i - 1} a{i} {r}", f"RB{i} a{i} b{i} {r}"]
        lines += [f"CA{i} a{i} n{i} 1n", f"CB{i} b{i} 0 1n"]
        lines += [f"E{i} d{i} 0 b{i} 0 {gain}", f"RO{i} d{i} n{i} {output}"]
    Path("chain.cir").write_text("\n".join(lines))
    tolerances = {"resistors": "1%", "capacitors": "2%"}
    circuit = {"kind": "spice", "file": "chain.cir", "output": f"n{stages}"}
    specs = [{"response": "gain", "frequencies": [10], "upper": 60}]
    return {"circuit": circuit | {"tolerances": tolerances}, "specs": specs}


@pytest.mark.parametrize("gain, quick", [(2.0, True), (2.85, False), (2.95, False)])
def test_the_least_damped_pole_of_a_long_chain_is_that_of_its_worst_stage(gain, quick):
    problem = tolerance.Problem.from_dict(chain(gain))
    [box] = boxes_for_stability_limits(problem, problem.start)
    assert box.is_surely_stable() == quick
    result = tolerance.check(problem, backend="serial").to_dict()
    ra, rb, ca, cb = np.array(list(itertools.product(*2 * [(0.99, 1.01)], *2 * [(0.98, 1.02)]))).T
    least = np.min((cb * (ra + rb) + ra * ca * (1 - gain)) / (2 * np.sqrt(ra * rb * ca * cb)))
    pole = complex(result["poles"]["real"], result["poles"]["imaginary"])
    assert -pole.real / abs(pole) == pytest.approx(least, abs=1e-4)
    assert result["stable"] == (least > 0)


@pytest.mark.parametrize("gain, sigma", [(2.0, None), (2.0, "20%"), (2.95, None)])
def test_a_yield_is_the_same_when_stable_poles_are_spared(gain, sigma, monkeypatch):
    keys = chain(gain, stages=1)
    if sigma:  # the box is stable, but some boards lie far outside it
        law = {"distribution": "normal", "sigma": sigma, "truncate": False}
        keys["parameters"] = {"CB1": {"tolerance": "2%", **law}}
    problem = tolerance.Problem.from_dict(keys)
    shares = []
    for in_full in (np.inf, 0):
        monkeypatch.setattr("tolerance.yields.survey.MOST_STORED", in_full)
        result = tolerance.estimate_yield(problem, samples=2000, sampler="random", backend="serial")
        shares.append(result.to_dict()["yield"])
    assert shares[0] == shares[1]
    assert (shares[0] == 1) == (gain == 2 and not sigma)


@pytest.mark.parametrize("stages", [20, 30])  # the equations of the longer one are solved sparsely
@pytest.mark.parametrize("last_gain", [2.0, 3.05])
def test_a_chain_of_nearly_equal_stages_has_the_poles_of_its_stages(last_gain, stages):
    """Rounding scatters the eigenvalues of such a chain over a ring."""
    problem = tolerance.Problem.from_dict(chain(last_gain, stages, growth=1.01, output=1e-9))
    [group] = problem.stability.groups
    damping = (3 - np.append(np.full(stages - 1, 1.5), last_gain)) / 2
    expected = (-damping + 1j * np.sqrt(1 - damping**2)) * 1e5 / 1.01 ** np.arange(1, stages + 1)
    [located] = group.poles(problem.start[None])
    assert len(located) == 2 * stages
    assert np.abs(1 - located / expected[:, None]).min(axis=1).max() < 1e-8


@pytest.mark.parametrize("factor", [1.2, 12.0, 0.1])  # the last two make a complex pair real
def test_a_long_chain_follows_a_stage_that_changes_much(factor):
    problem = tolerance.Problem.from_dict(chain(2.9, 30, growth=1.01, output=1e-9))
    [group] = problem.stability.groups
    changed = problem.names.index("CA30")
    point = problem.start.copy()
    point[changed] *= factor
    damping = (2 - 1.9 * factor) / (2 * factor**0.5)
    expected = np.roots([1, 2 * damping, 1]) * 1e5 / 1.01**30 / factor**0.5
    [located] = group.poles(point[None])
    assert np.abs(1 - located / expected[:, None]).min(axis=1).max() < 1e-8

    step = 1e-6 * point * (np.arange(len(point)) == changed)
    points = np.array([point, point + step, point - step])
    value, gradient = group.instability_measure(points, np.zeros((3, 1), int), True)
    assert (value[0, 0] > 0) == (damping < 0)
    assert gradient[0, 0] @ step == pytest.approx((value[1, 0] - value[2, 0]) / 2, 1e-3, 1e-11)


@pytest.mark.parametrize("size", [5, 64, 65, 150])
def test_the_small_gain_test_tells_the_spectral_radius(size):
    rng = np.random.default_rng(size)
    matrix = rng.random((size, size)) ** 20
    matrix *= _MOST_GAIN / np.abs(np.linalg.eigvals(matrix)).max()
    scales = 10 ** rng.uniform(-6, 6, size)  # as of volts and amperes, which keep the radius
    matrix *= scales[:, None] / scales
    assert _spectral_radii_below_gain_limit(np.array([0.999 * matrix, 0.5 * matrix]))
    assert not _spectral_radii_below_gain_limit(np.array([0.5 * matrix, 1.001 * matrix]))
