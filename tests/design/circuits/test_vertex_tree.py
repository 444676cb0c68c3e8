"""The pruned search of a netlist's vertices, against a visit to each of them."""

from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.circuits.mna import rank_one
from design.model import Response, TooManyVertices
from tests.cascades import corners, outcomes
from tests.examples import CASES, written
from tests.netlists import ladder, problem_text, random_netlist

AT = np.geomspace(1e3, 1e6, 9)
KINDS = [("gain", 'output = "out"'), ("group_delay", 'output = "out"')]
KINDS += [(name, 'ports = ["n1", "out"]') for name in ("return_loss", "vswr", "group_delay")]


def extremes(problem, response, sign, floor=None):
    low, high, model = outcomes(problem, -1.0), outcomes(problem, 1.0), problem.model
    oracle = model.make_worst_corner_searcher(response, sign, high > low)
    pieces = [
        np.where(oracle.find_worst_corners(low, high, AT, i, floor), high, low)
        for i in range(oracle.slices)
    ]
    found = [sign * model.evaluate(response, p, AT[:, None]).value[:, 0] for p in pieces]
    return np.max(found, axis=0)


@pytest.mark.parametrize("seed", range(40))
def test_no_vertex_is_missed_with_or_without_a_floor(seed):
    rng, (name, circuit) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    lines = random_netlist(rng, 5, 12, "RLCEFGHTK" if seed % 3 else "RLC").splitlines()
    widest, listed = rng.choice([2, 10, 30]), []
    for row in 4 + rng.permutation(len(lines) - 4):
        part, *words = lines[row].split()
        if part[0] in "RLC" and not listed:  # one term that follows two parameters
            lines[row] = " ".join([part, *words[:2], f"{{{words[2]}*p/q}}"])
            listed += ["p", "q"]
        else:
            listed.append(f"{part}.z0" if part[0] == "T" else part)
    listed = sorted(listed, key=lambda part: part not in "pq")[:12]
    Path("net.cir").write_text("\n".join([*lines, ".param p=1 q=1", ""]))
    keys = "\n".join(f'"{p}" = {{ tolerance = "{rng.uniform(0.1, widest):.2f}%" }}' for p in listed)
    problem, response = written(problem_text(circuit, keys)), Response(name)
    every = problem.model.evaluate(response, outcomes(problem, corners(12)), AT).value
    for sign in (1, -1):
        ranked = np.sort(sign * every, axis=0)
        right = pytest.approx(ranked[-1], rel=1e-7, abs=1e-8 * np.abs(ranked[-1]).max())
        assert extremes(problem, response, sign) == right
        assert extremes(problem, response, sign, sign * ranked[-3]) == right


def test_a_ladder_of_32_parts_has_every_vertex_accounted_for(monkeypatch):
    Path("net.cir").write_text(ladder(8, 1))
    problem = written(problem_text(band=(1e4, 1e6), spec="lower = -3"))
    result = tolerance.check(problem, backend="serial")
    assert result.guarantee == "all-vertices"

    monkeypatch.setattr(rank_one, "_OVERRUN", 1e-6)
    with pytest.raises(TooManyVertices):
        extremes(problem, Response("gain"), -1)
    searched = tolerance.check(problem, backend="serial")
    assert searched.guarantee == "searched"
    assert searched.worst_error == pytest.approx(result.worst_error, abs=1e-8)


def test_the_crystal_filter_has_every_vertex_accounted_for():
    result = tolerance.check(CASES / "centering" / "crystal-ladder.toml", backend="serial")
    assert (result.guarantee, round(result.worst_error, 5)) == ("all-vertices", 3.40304)
