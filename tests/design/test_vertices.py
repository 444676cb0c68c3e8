"""The exact vertex methods against a visit to every vertex."""

from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.circuits.cascade import split
from design.circuits.cascade.elements import ELEMENTS
from design.circuits.cascade.hull import ConvexHullVertexSearch
from design.circuits.cascade.lossy_pruning import (
    LEAST_LOSS,
    MOST_LOSS,
    MOST_REFLECTION,
    PruningVertexSearch,
)
from design.circuits.cascade.measured import MeasuredNetwork
from design.circuits.cascade.model import Cascade, Element
from design.circuits.cascade.split import MeetInTheMiddleVertexSearch
from design.model import Response, TooManyVertices
from design.symbolic.expressions import ParameterReference
from tests.cascades import EVERY, LOSSLESS, corners, outcomes, random_cascade, response, text_of
from tests.design.circuits.test_elements import F, values_for
from tests.examples import written
from tests.netlists import problem_text, random_netlist
from tests.transformers import transformer

GOALS = [
    (MOST_REFLECTION, "reflection", 1),
    (MOST_LOSS, "insertion_loss", 1),
    (LEAST_LOSS, "insertion_loss", -1),
]


def extremes(oracle, content, problem, name, sign, frequencies):
    """The oracle's extreme and brute force's, at each frequency."""
    low, high = outcomes(problem, -1.0), outcomes(problem, 1.0)
    pieces = [
        np.where(oracle.find_worst_corners(low, high, frequencies, piece), high, low)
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
            oracle = MeetInTheMiddleVertexSearch(
                problem.model, name == "reflection", sign * direction, varied
            )
            found, truth = extremes(oracle, content, problem, name, sign, frequencies)
            assert found == pytest.approx(truth, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_the_chosen_oracle_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    content = random_cascade(rng, 13)
    problem = written(text_of(content))
    for name in ("return_loss", "insertion_loss"):
        for sign in (1, -1):
            oracle = problem.model.make_worst_corner_searcher(
                Response(name), sign, np.ones(13, bool)
            )
            found, truth = extremes(oracle, content, problem, name, sign, rng.uniform(0.3, 1.7, 4))
            assert found == pytest.approx(truth, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("types", [LOSSLESS, ("line",), ("inductor",), ("open_stub", "short_stub")])
@pytest.mark.parametrize("seed", range(20))
def test_the_hull_equals_brute_force(seed, types):
    rng = np.random.default_rng(seed)
    content = random_cascade(rng, int(rng.integers(1, 13)), types, widest=0.4)
    problem = written(text_of(content))
    oracle = ConvexHullVertexSearch(problem.model, np.ones(len(problem.names), bool))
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
    for oracle in (
        ConvexHullVertexSearch(problem.model, high > low),
        MeetInTheMiddleVertexSearch(problem.model, True, 1, high > low),
    ):
        found = np.concatenate(
            [oracle.find_worst_corners(low, high, at, i) for i in range(oracle.slices)]
        )
        values = problem.model.evaluate(Response("reflection"), np.where(found, high, low), at)
        worst.append(values.value.max())
    assert worst[0] == pytest.approx(worst[1], rel=1e-10)


@pytest.mark.parametrize("types", [EVERY, LOSSLESS, ("line", "resistor"), ("resistor",)])
@pytest.mark.parametrize("seed", range(15))
def test_the_envelope_equals_brute_force(seed, types):
    rng = np.random.default_rng(seed)
    content = random_cascade(rng, int(rng.integers(8, 15)), types, widest=0.3, share=0.05)
    problem, at = written(text_of(content)), rng.uniform(0.05, 2, 5)
    for goal, name, sign in GOALS:
        oracle = PruningVertexSearch(problem.model, np.ones(len(problem.names), bool), goal)
        found, truth = extremes(oracle, content, problem, name, sign, at)
        assert found == pytest.approx(truth, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("frequency", [0.0, 0.8e9, 1e9, 2e9])
def test_the_envelope_equals_split_enumeration_at_24_parameters(frequency):
    problem = written(transformer(12, loss=True))
    low, high, at = outcomes(problem, -1.0), outcomes(problem, 1.0), np.array([frequency])
    for goal, name, sign in GOALS[:2]:
        worst = []
        split = MeetInTheMiddleVertexSearch(
            problem.model, name == "reflection", 1 if name == "reflection" else -1, high > low
        )
        for oracle in (PruningVertexSearch(problem.model, high > low, goal), split):
            found = np.concatenate(
                [oracle.find_worst_corners(low, high, at, i) for i in range(oracle.slices)]
            )
            values = problem.model.evaluate(Response(name), np.where(found, high, low), at).value
            worst.append((sign * values).max())
        assert worst[0] == pytest.approx(worst[1], rel=1e-10)


@pytest.mark.parametrize(
    ("spec", "guarantee"),
    [
        ('"reflection"\nband = [0.5e9, 1.5e9]\nupper', "all-vertices"),
        ('"insertion_loss"\nband = [0.9e9, 1.1e9]\nupper', "all-vertices"),
        ('"insertion_loss"\nband = [1.99e9, 2.01e9]\nlower', "all-vertices"),
        ('"insertion_loss"\nfrequencies = [0.9e9]\nlower', "searched"),  # at a perfect match
    ],
)
def test_the_guarantee_of_a_long_lossy_cascade_tells_the_truth(spec, guarantee):
    text = transformer(18, loss=True).replace('"reflection"\nband = [0.5e9, 1.5e9]\nupper', spec)
    exact, searched = (tolerance.check(written(text), vertices=v) for v in ("auto", "search"))
    assert exact.guarantee == guarantee and exact.worst_error >= searched.worst_error - 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_a_netlist_s_updates_equal_a_visit_to_every_vertex(seed):
    rng = np.random.default_rng(seed)
    netlist = random_netlist(rng, 5, 10)
    Path("net.cir").write_text(netlist)
    names = [line.split()[0] for line in netlist.splitlines()[4:]]
    names = [f"{name}.z0" if name[0] == "T" else name for name in rng.permutation(names)[:10]]
    listed = "\n".join(f'"{name}" = {{ tolerance = "{rng.integers(1, 30)}%" }}' for name in names)
    circuit, name = [('output = "out"', "gain"), ('ports = ["n1", "out"]', "return_loss")][seed % 2]
    problem, at = written(problem_text(circuit, listed)), np.geomspace(1e3, 1e6, 7)
    low, high, model = outcomes(problem, -1.0), outcomes(problem, 1.0), problem.model
    every = model.evaluate(Response(name), outcomes(problem, corners(10)), at).value
    for sign in (1, -1):
        oracle = model.make_worst_corner_searcher(Response(name), sign, high > low)
        pieces = [
            np.where(oracle.find_worst_corners(low, high, at, i), high, low)
            for i in range(oracle.slices)
        ]
        found = [sign * model.evaluate(Response(name), p, at[:, None]).value[:, 0] for p in pieces]
        assert np.max(found, axis=0) == pytest.approx((sign * every).max(axis=0), rel=1e-10)


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("kind", ELEMENTS.values(), ids=ELEMENTS)
def test_every_method_on_every_element(kind, lossy):
    rng, elements, x = np.random.default_rng(0), [], []
    for connect in ("series", "shunt", "series", "shunt"):
        fields = values_for(kind, lossy)
        for name in rng.permutation(list(fields))[:2].tolist():
            x.append(fields[name] * rng.uniform(0.95, 1.05))
            fields[name] = ParameterReference(len(x) - 1)
        x.append(rng.uniform(20, 160))
        line = Element("line", {"z0": 35, "degrees": ParameterReference(len(x) - 1)})
        elements += [Element(kind.name, fields, connect), line]
    model, varied = Cascade(len(x), tuple(elements), 40.0, 70.0, 1e10), np.ones(len(x), bool)
    low, high = np.sort(np.outer([0.96, 1.04], x), axis=0)
    oracles = [(PruningVertexSearch(model, varied, goal), name, sign) for goal, name, sign in GOALS]
    oracles += [
        (MeetInTheMiddleVertexSearch(model, True, sign, varied), "reflection", sign)
        for sign in (1, -1)
    ]
    oracles += [
        (MeetInTheMiddleVertexSearch(model, False, -sign, varied), "insertion_loss", sign)
        for sign in (1, -1)
    ]
    if all(chain.is_lossless for chain in model.element_chain_matrices):
        oracles.append((ConvexHullVertexSearch(model, varied), "reflection", 1))
    for oracle, name, sign in oracles:
        every = model.evaluate(Response(name), np.where(corners(len(x)) > 0, high, low), F).value
        pieces = [
            np.where(oracle.find_worst_corners(low, high, F, i), high, low)
            for i in range(oracle.slices)
        ]
        found = [sign * model.evaluate(Response(name), p, F[:, None]).value[:, 0] for p in pieces]
        assert np.max(found, axis=0) == pytest.approx((sign * every).max(axis=0), rel=1e-10)


def test_an_active_element_is_not_taken_for_passive():
    amplifier = MeasuredNetwork(
        "amplifier", F, np.tile([[0.3, 0.4], [4j, 0.5]], (len(F), 1, 1)), (50, 50)
    )
    lines = [
        Element("line", {"z0": ParameterReference(2 * k), "degrees": ParameterReference(2 * k + 1)})
        for k in range(6)
    ]
    model = Cascade(12, (lines[0], amplifier, *lines[1:]), 50.0, 20.0, 1e10)
    low, high = np.outer([0.8, 1.2], [60, 70] * 6)
    with pytest.raises(TooManyVertices):
        PruningVertexSearch(model, high > low, MOST_REFLECTION).find_worst_corners(low, high, F, 0)
    every = model.evaluate(Response("gain"), np.where(corners(12) > 0, high, low), F).value
    for goal, extreme in ((MOST_LOSS, every.min(axis=0)), (LEAST_LOSS, every.max(axis=0))):
        found = np.where(
            PruningVertexSearch(model, high > low, goal).find_worst_corners(low, high, F, 0),
            high,
            low,
        )
        assert model.evaluate(Response("gain"), found, F[:, None]).value[:, 0] == pytest.approx(
            extreme, rel=1e-10
        )
