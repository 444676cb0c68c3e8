"""Levels that share one circuit and one search agree with those that each have their own.

`make soak` tries more meshes.
"""

import os
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import written
from tests.rated_circuits import MESH_PROBLEM, mesh
from tolerance.spice import linear
from tolerance.worstcase import level_search
from tolerance.yields import evaluation

EVERY_KIND = """Every kind of linear part
V1 in 0 5 Rser=2
I1 0 a 2m
R1 in a 1k
L1 a b 1m Rser=30 Rpar=500
C1 b 0 1u Rpar=10k
R2 0 b 2k
R0 b c 0
E1 d 0 c 0 2
R3 d e 300
G1 e 0 a b 1m
F1 0 e V1 0.5
H1 f 0 V1 100
R4 f e 700
B1 g 0 V=V(a)+0.5*V(e)+1
R5 g c 5k
.end
"""


@pytest.mark.parametrize("response", ["voltage", "current", "power"])
def test_every_part_has_the_level_and_the_slopes_that_its_own_ammeter_gives(response, monkeypatch):
    Path("kinds.cir").write_text(EVERY_KIND)
    parts = [line.split()[0] for line in EVERY_KIND.splitlines()[1:-1]]
    keys = {
        "parameters": {name: {"tolerance": "5%"} for name in ("V1", "I1", "L1.rser", "G1", "F1")},
        "circuit": {"kind": "spice", "file": "kinds.cir", "tolerances": {"resistors": "5%"}},
        "specs": [{"response": response, "of": part, "upper": 9, "lower": -9} for part in parts],
    }
    shared = tolerance.Problem.from_dict(keys)
    monkeypatch.setattr(linear, "_MOST_VIEWS_AT_DC", len(parts))
    alone = tolerance.Problem.from_dict(keys)
    points = shared.start * np.random.default_rng(0).uniform(0.8, 1.2, (3, len(shared.start)))
    for spec in shared.specs:
        expected = alone.model.evaluate(spec.response, points, np.zeros(1), "all")
        values = shared.model.evaluate(spec.response, points, np.zeros(1), "all")
        assert values.value == pytest.approx(expected.value, abs=1e-13)
        assert values.by_parameter == pytest.approx(expected.by_parameter, abs=1e-11)
        plain = shared.model.evaluate(spec.response, points, np.zeros(1))
        assert plain.value == pytest.approx(expected.value, abs=1e-13)


def rated_mesh(seed, extra=""):
    Path("rated.cir").write_text(mesh(12, seed))
    return written(MESH_PROBLEM.replace('"5%"', '"20%"') + extra)


@pytest.fixture
def sharing(monkeypatch):
    """Make even a small circuit share its search, and leave no limit to the full one."""

    def share():
        for name in ("_ALL_IN_FULL", "_TIGHTEST_IN_FULL", "_FEWEST_IN_FULL"):
            monkeypatch.setattr(level_search, name, 0)

    return share


@pytest.mark.parametrize("seed", range(int(os.environ.get("RATED_MESHES", "1"))))
def test_the_shared_search_finds_the_worst_of_all_vertices_and_of_the_inside(seed, sharing):
    heat = "[parameters]\nR1 = { ratings = { temperature = 155, thermal_resistance = 100 } }\n"
    problem = rated_mesh(seed, heat)
    in_full = tolerance.check(problem, backend="serial")
    sharing()
    shared = tolerance.check(problem, backend="serial")
    assert (in_full.guarantee, shared.guarantee) == ("all-vertices", "searched")
    expected = [margin.worst for margin in in_full.margins]
    assert [margin.worst for margin in shared.margins] == pytest.approx(expected, 1e-4, 1e-9)


def test_center_reaches_the_same_design_with_the_shared_search(sharing):
    problem = rated_mesh(1, '[parameters]\nR0 = { min = 100, max = "3k" }\nR1 = { max = "3k" }\n')
    in_full = tolerance.center(problem, starts=1, backend="serial")
    sharing()
    shared = tolerance.center(problem, starts=1, backend="serial")
    assert shared.worst_error == pytest.approx(in_full.worst_error, abs=1e-4)
    assert shared.worst_error < shared.start_error


def test_a_yield_is_the_same_without_the_limits_that_no_board_comes_near(monkeypatch, sharing):
    sharing()
    rows = tolerance.check(rated_mesh(1), backend="serial").details["stress"]
    hottest = next(row for row in rows if row["quantity"] == "power")
    share = 0.8 * hottest["worst"] / hottest["rating"]
    problem = written(Path("problem.toml").read_text().replace('"70%"', str(share)))
    options = {"samples": 100, "sampler": "random", "backend": "serial"}
    in_full = tolerance.estimate_yield(problem, **options)
    monkeypatch.setattr(evaluation, "_MOST_PART_LIMITS", 0)
    monkeypatch.setattr(evaluation, "_FEWEST_JUDGED", 0)
    spared = tolerance.estimate_yield(problem, **options)
    assert 0 < spared.details["yield"] == in_full.details["yield"] < 1
    tables = [tolerance.load_run(result.run).outcomes for result in (spared, in_full)]
    assert len(tables[0]) < len(tables[1]) and tables[0].fails.sum() == tables[1].fails.sum()
