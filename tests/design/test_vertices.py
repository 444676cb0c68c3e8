"""The exact vertex methods against a visit to every vertex."""

import numpy as np
import pytest

from design.model import Response
from design.vertices import split
from design.vertices.split import Split
from tests.cascades import corners, outcomes, random_cascade, response, text_of
from tests.examples import written


def extremes(oracle, content, problem, name, sign, frequencies):
    """The oracle's extreme and brute force's, at each frequency."""
    low, high = outcomes(problem, -1.0), outcomes(problem, 1.0)
    pieces = [
        np.where(oracle.worst(low, high, frequencies, piece), high, low)
        for piece in range(oracle.slices)
    ]
    found = [sign * response(content, name, at, frequencies[:, None])[:, 0] for at in pieces]
    every = sign * response(content, name, outcomes(problem, corners(len(low))), frequencies)
    return np.max(found, axis=0), every.max(axis=0)


@pytest.mark.parametrize("table_bits", [2, 12])
@pytest.mark.parametrize("seed", range(15))
def test_split_enumeration_equals_brute_force(seed, table_bits, monkeypatch):
    monkeypatch.setattr(split, "_TABLE_BITS", table_bits)
    rng = np.random.default_rng(seed)
    content = random_cascade(rng, int(rng.integers(1, 11)), share=0.3)
    problem = written(text_of(content))
    varied, frequencies = np.ones(len(problem.names), bool), rng.uniform(0.3, 1.7, 6)
    for name, direction in (("reflection", 1), ("insertion_loss", -1)):
        for sign in (1, -1):
            oracle = Split(problem.model, name == "reflection", sign * direction, varied)
            found, truth = extremes(oracle, content, problem, name, sign, frequencies)
            assert found == pytest.approx(truth, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_the_chosen_oracle_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    content = random_cascade(rng, 13)
    problem = written(text_of(content))
    for name in ("return_loss", "insertion_loss"):
        for sign in (1, -1):
            oracle = problem.model.vertex_oracle(Response(name), sign, np.ones(13, bool))
            found, truth = extremes(oracle, content, problem, name, sign, rng.uniform(0.3, 1.7, 4))
            assert found == pytest.approx(truth, rel=1e-10, abs=1e-12)
