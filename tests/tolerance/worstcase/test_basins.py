"""The black-box search on filters whose worst vertex no gradient points at."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.cascades import text_of
from tests.examples import ROOT
from tests.filters import random_filter

CASE = ROOT / "tests/cases/blackbox/coupled-resonators.toml"
ALL_LOW = 7.39184  # dB, from the built-in cascade's search of all vertices


@pytest.mark.parametrize("seed", range(4))
def test_resonators_that_all_move_together_are_found(seed):
    result = tolerance.check(CASE, seed=seed, backend="serial")
    assert not result.passed
    assert result.margins[0].worst == pytest.approx(ALL_LOW, abs=1e-5)
    assert set(result.active[0].offsets.values()) == {-1}


@pytest.mark.parametrize("seed", range(4))
def test_the_shift_is_found_whatever_the_parts_are_called_and_whichever_way_they_act(seed):
    content = tomllib.loads(CASE.read_text())
    parts, model = (
        content["parameters"],
        runpy.run_path(CASE.with_name("coupled_resonators.py"))["model"],
    )
    ways = np.random.default_rng(seed).choice([-1, 1], len(parts))

    def disguised(p, f):
        pairs = zip(parts.items(), ways, p.values(), strict=True)
        return model({name: c["value"] * (1 + way * (x - 1)) for (name, c), way, x in pairs}, f)

    content["parameters"] = {f"x{k}": {"value": 1, "tolerance": "2%"} for k in range(len(parts))}
    Path("p.toml").write_text(text_of(content | {"circuit": {"kind": "python"}}))
    result = tolerance.check(tolerance.load_problem("p.toml", function=disguised), backend="serial")
    assert result.margins[0].worst == pytest.approx(ALL_LOW, abs=1e-5)
    assert list(result.active[0].offsets.values()) == list(-ways)


# Climbing from the best vertex alone ends at a lower maximum of each of these.
@pytest.mark.parametrize("seed", [5, 22, 84, 114, 137])
def test_the_highest_of_several_maxima_is_found_in_a_share_of_the_vertices(seed):
    cascade, function = random_filter(seed)
    exact = tolerance.check(cascade, vertices="all", backend="serial")
    found = tolerance.check(function, backend="serial")
    assert [m.worst for m in found.margins] == pytest.approx(
        [m.worst for m in exact.margins], abs=1e-4
    )
    assert found.details["calls"] < 2 ** len(function.names) / 4
