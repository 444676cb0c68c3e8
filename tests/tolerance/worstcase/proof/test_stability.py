"""The proof of stability, against eigenvalues that are computed without the package."""

import os
from fractions import Fraction

import numpy as np
import pytest

import tolerance
from cluster import Backend
from design.circuits.mna.characteristic import (
    characteristic_polynomial,
    is_hurwitz,
    root_magnitude_bound,
)
from tests.active_filters import KINDS, active_filter, poles, problem_of, vertices
from tests.tolerance.worstcase.proof.test_proving import netlist_problem
from tests.tolerance.worstcase.proof.test_soundness import nominal_cases
from tolerance.worstcase.proof.prover import Prover

FILTERS = int(os.environ.get("PROOF_CIRCUITS", "30")) // 2
LOOSE = [{"response": "gain", "frequencies": [10], "upper": 200}]


def stability_of(problem, most=4000):
    prover = Prover(problem, problem.start, nominal_cases(problem), None, most)
    for _ in prover.run_rounds(Backend(problem)):
        pass
    return prover.stability


def test_only_filters_whose_outcomes_are_all_stable_are_proven_so():
    verdicts = []
    for seed in range(FILTERS):
        rng = np.random.default_rng(seed)
        parts, amplifiers = active_filter(rng, KINDS[seed % 3], swapped=seed % 7 == 6)
        proven = stability_of(problem_of(parts, amplifiers, LOOSE)).proven_error_bound < 0
        corners = vertices(parts, {name: value for name, _, _, value in parts})
        inside = rng.uniform(corners[0], corners[-1], (20, len(parts)))
        outcomes = [*corners[rng.permutation(len(corners))[:64]], *inside]
        stable = all(poles(parts, amplifiers, own).real.max() < 0 for own in outcomes)
        assert stable or not proven, seed
        verdicts.append((stable, proven))
    stable, proven = np.sum(verdicts, axis=0)
    assert 0.8 * stable <= proven and stable < FILTERS


def sallen_key(gain):
    """With equal parts it oscillates from a gain of 3."""
    cards = ".param k=1\nV1 in 0 AC 1\nR1 in a 10k\nR2 a b 10k\nC1 a out 1n\nC2 b 0 1n\n"
    cards += f"E1 out 0 b 0 {{{gain}}}\n"
    return netlist_problem(cards, LOOSE, parameters={"k": {"tolerance": "5%"}})


@pytest.mark.parametrize(("peak", "stable"), [(0.999, True), (1.001, False)])
def test_an_island_of_instability_inside_the_box_is_not_missed(peak, stable):
    problem = sallen_key(f"2 + {peak} * exp(-1e15 * (k - 1.0317)**2)")
    assert tolerance.check(problem).stable  # the search cannot see the island
    result = tolerance.check(problem, prove=True)
    assert (result.stable, result.passed, result.proven) == (stable, stable, stable)
    assert (result.bound is not None) == stable


def test_an_integrator_and_a_loop_of_capacitors_do_not_stop_the_proof():
    cards = "V1 in 0 AC 1\nC0 in m 1n\nC1 m out 10n\nC2 m 0 20p\nC3 out 0 1n\nRO o out 50\n"
    cards += "G1 0 x 0 m 1\nRX x 0 1e5\nCX x 0 100n\nE1 o 0 x 0 1\n"
    parameters = {name: {"tolerance": "10%"} for name in ("C0", "C1", "C2", "C3", "RO")}
    assert stability_of(netlist_problem(cards, LOOSE, parameters=parameters)).proven_error_bound < 0


def test_a_pole_that_comes_from_infinity_is_not_missed():
    """The follower cancels C2 at a gain of 2, where the one pole changes sides."""
    cards = ".param k=1.9\nV1 in 0 AC 1\nR1 in a 1k\nC1 a out 1n\nC2 a 0 1n\nE1 out 0 a 0 {k}\n"
    for share, stable in (("5%", True), ("5.5%", False)):
        problem = netlist_problem(cards, LOOSE, parameters={"k": {"tolerance": share}})
        assert (stability_of(problem, 30_000).proven_error_bound < 0) == stable


def test_feedback_through_a_line_is_left_unproven():
    cards = "V1 in 0 AC 1\nR1 in a 50\nT1 a 0 b 0 Z0=50 TD=1n\nR2 b 0 50\nE1 out 0 b 0 0.5\n"
    result = tolerance.check(netlist_problem(cards + "R3 out a 100\n", LOOSE), prove=True)
    assert result.bound is None and "stability: a feedback loop holds a trans" in str(result)


@pytest.mark.parametrize("seed", range(10))
def test_the_exact_polynomial_is_the_determinant(seed):
    rng = np.random.default_rng(seed)
    places = np.array([[*rng.choice(6, 2, False), *rng.choice(6, 2, False)] for _ in range(14)])
    constant, reactive = rng.normal(size=14), rng.normal(size=14) * (np.arange(14) < 4)
    U, V = (np.eye(6)[1:, places[:, k]] - np.eye(6)[1:, places[:, k + 1]] for k in (0, 2))
    found = np.array(characteristic_polynomial(5, places, constant, reactive), float)
    for s in (0.3, -2 + 1j):
        determinant = np.linalg.det(U * (constant + s * reactive) @ V.T)
        assert np.polyval(found[::-1], s) == pytest.approx(determinant)


def test_rouths_test_and_the_bound_on_roots():
    rng = np.random.default_rng(0)
    for _ in range(200):
        pairs = rng.normal(-1, 0.8, 2) + 1j * rng.normal(size=2)
        roots = [*pairs, *pairs.conj(), *rng.normal(-1, 0.8, rng.integers(3))]
        polynomial = [Fraction(x) for x in rng.normal() * np.poly(roots).real[::-1]]
        assert is_hurwitz(polynomial) == (np.real(roots).max() < 0)
        assert not is_hurwitz(polynomial) or np.abs(roots).max() <= root_magnitude_bound(polynomial)
    assert not is_hurwitz([Fraction(x) for x in (1, 1, 1, 1)])  # (s² + 1)(s + 1)
