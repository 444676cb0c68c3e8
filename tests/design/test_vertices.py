"""The exact vertex methods against a visit to every vertex."""

import numpy as np
import pytest

from design.model import Response
from design.vertices import split
from design.vertices.hull import Hull
from design.vertices.split import Split
from tests.cascades import LOSSLESS, corners, outcomes, random_cascade, response, text_of
from tests.examples import written
from tests.transformers import transformer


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


@pytest.mark.parametrize("types", [LOSSLESS, ("line",), ("inductor",), ("open_stub", "short_stub")])
@pytest.mark.parametrize("seed", range(20))
def test_the_hull_equals_brute_force(seed, types):
    rng = np.random.default_rng(seed)
    content = random_cascade(rng, int(rng.integers(1, 13)), types, widest=0.4)
    problem = written(text_of(content))
    oracle = Hull(problem.model, np.ones(len(problem.names), bool))
    for name in ("reflection", "insertion_loss"):
        found, truth = extremes(oracle, content, problem, name, 1, rng.uniform(0.05, 2, 8))
        assert found == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("frequency", [0.0, 0.8e9, 1e9, 2e9])
def test_the_hull_equals_split_enumeration_at_26_parameters_and_where_it_collapses(frequency):
    text = (
        transformer(12).replace("load = 10", 'load = "RL"').replace("source = 1", 'source = "RS"')
    )
    ends = 'RL = { value = 10, tolerance = 1 }\nRS = { value = 1, tolerance = "3%" }\n[circuit]'
    problem = written(text.replace("[circuit]", ends))
    low, high, at = outcomes(problem, -1.0), outcomes(problem, 1.0), np.array([frequency])
    worst = []
    for oracle in (Hull(problem.model, high > low), Split(problem.model, True, 1, high > low)):
        found = np.concatenate([oracle.worst(low, high, at, i) for i in range(oracle.slices)])
        values = problem.model.evaluate(Response("reflection"), np.where(found, high, low), at)
        worst.append(values.value.max())
    assert worst[0] == pytest.approx(worst[1], rel=1e-10)
