"""A large batch of a netlist's outcomes has the very values that each has in a small one."""

import numpy as np
import pytest

import tolerance
from design.circuits.mna.unrolled import UnrolledLuSolver
from design.model import Response

OUTCOMES = 5000
GAIN = {"response": "gain", "band": [1e3, 1e6], "upper": 0}
LEVEL = {"response": "voltage", "of": "out", "upper": 1}
BAND_PASS = ["Rs in a 50", "L1 a b 1m", "C1 b out 25n", "L2 out 0 62u", "C2 out 0 400n"]
CIRCUITS = {
    "band-pass": ([*BAND_PASS, "RL out 0 50"], GAIN),
    "amplifier": (["R1 in m 1k", "R2 m out 9k", "C1 m out 1n", "E1 out 0 0 m 1e6"], GAIN),
    "line": (["R1 in a 30", "T1 a 0 out 0 Z0=75 TD=1u", "R2 out 0 200", "C1 out 0 1n"], GAIN),
    "bridge": (["R1 in a 1k", "R2 a 0 2k", "R3 in out 1k", "R4 out 0 2k", "R5 a out 5k"], LEVEL),
}


@pytest.fixture
def exact_masks(monkeypatch):
    """The masks of exact solutions that unrolled solvers have returned."""
    masks = []
    solve = UnrolledLuSolver.solve

    def recording_solve(*arguments):
        output, is_exact = solve(*arguments)
        masks.append(is_exact)
        return output, is_exact

    monkeypatch.setattr(UnrolledLuSolver, "solve", recording_solve)
    return masks


def problem_of(lines, spec, folder):
    (folder / "c.cir").write_text("\n".join(["title", "V1 in 0 DC 5 AC 1", *lines]))
    tolerances = dict.fromkeys(("resistors", "capacitors", "inductors"), "5%")
    circuit = {"kind": "spice", "file": "c.cir", "output": "out", "tolerances": tolerances}
    return tolerance.Problem.from_dict({"circuit": circuit, "specs": [spec]}, folder)


def assert_same_in_small_batches(model, response, points, frequencies):
    together = model.evaluate(response, points, frequencies).value
    pieces = zip(np.split(points, 5), np.split(frequencies, 5), strict=True)
    apart = np.vstack([model.evaluate(response, *piece).value for piece in pieces])
    np.testing.assert_array_equal(together, apart)
    return together


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_values_agree_to_the_last_bit(name, tmp_path, exact_masks):
    problem = problem_of(*CIRCUITS[name], tmp_path)
    rng = np.random.default_rng(0)
    points = problem.start * rng.uniform(0.5, 2, (OUTCOMES, len(problem.start)))
    frequencies = 10 ** rng.uniform(3, 6, (OUTCOMES, 1))
    response = problem.specs[0].response
    for each in [response, Response("phase")] if response.name == "gain" else [response]:
        assert_same_in_small_batches(problem.model, each, points, frequencies)
    assert exact_masks[0].mean() > 0.9


def test_inexact_solutions_are_solved_again(tmp_path, exact_masks):
    """The pivots suit the band and the starting values, and these outcomes are far from both."""
    problem = problem_of(*CIRCUITS["band-pass"], tmp_path)
    rng = np.random.default_rng(0)
    points = problem.start * 10 ** rng.uniform(-3, 3, (OUTCOMES, len(problem.start)))
    frequencies = 10 ** rng.uniform(0, 9, (OUTCOMES, 1))
    frequencies[0] = 0
    assert_same_in_small_batches(problem.model, Response("gain"), points, frequencies)
    assert not exact_masks[0].all()


def test_an_undefined_part_leaves_no_response_even_where_no_signal_reaches(tmp_path, exact_masks):
    problem = problem_of(["R1 in out 1k", "C1 out 0 1n", "R2 a 0 1k", "C2 a 0 1n"], GAIN, tmp_path)
    points = np.tile(problem.start, (OUTCOMES, 1))
    points[7, problem.names.index("C2")] = np.nan
    frequencies = np.full((OUTCOMES, 1), 1e4)
    gains = assert_same_in_small_batches(problem.model, Response("gain"), points, frequencies)
    assert np.isnan(gains).nonzero()[0].tolist() == [7]
    assert len(exact_masks) == 1
