import numpy as np
import pytest

from design.symbolic.adjoint import forward_mode_derivatives, gradient
from design.symbolic.functions import cos, sin, sqrt
from design.symbolic.graph import Graph
from design.symbolic.tape import FormulaEvaluator


def test_sines_and_cosines_are_those_of_the_library_to_rounding():
    rng, graph = np.random.default_rng(0), Graph(0)
    angles = np.concatenate(
        [rng.normal(size=5000) * 10 ** rng.uniform(-9, 9, 5000), np.arange(-999, 999) * np.pi / 4]
    )
    found = FormulaEvaluator(graph, [sin(graph.frequency), cos(graph.frequency)])(
        np.empty((1, 0)), angles
    )
    truth = np.array([np.sin(angles), np.cos(angles)])
    assert np.all(np.abs(found[:, 0] - truth) <= 5e-16 * np.abs(truth))


SMOOTH = [
    (lambda a, b: a + b, None),
    (lambda a, b: a - b, None),
    (lambda a, b: a * b, None),
    (lambda a, b: -a, None),
    (lambda a, b: a / (2.0 + b * b), None),
    (lambda a, b: sin(a), lambda a, b: np.sin(a)),
    (lambda a, b: cos(a), lambda a, b: np.cos(a)),
    (lambda a, b: cos(a) * b - sin(a), lambda a, b: np.cos(a) * b - np.sin(a)),
    (lambda a, b: sqrt(1.0 + a * a), lambda a, b: np.sqrt(1.0 + a * a)),
]


@pytest.mark.parametrize("seed", range(40))
def test_random_formulas_and_both_sweeps_agree_with_numpy_and_a_complex_step(seed):
    rng, graph = np.random.default_rng(seed), Graph(2)
    points, frequencies = rng.uniform(-1, 1, (7, 2)), rng.uniform(-1, 1, 45)
    formulas = [*graph.parameters, graph.frequency, 1.0, -1.0, 0.0]
    numbers = [points[:, :1], points[:, 1:], frequencies + 1e-40j, 1.0, -1.0, 0.0]
    for _ in range(60):
        formula, direct = SMOOTH[rng.integers(len(SMOOTH))]
        a, b = rng.integers(len(formulas), size=2)
        formulas.append(formula(formulas[a], formulas[b]))
        numbers.append((direct or formula)(numbers[a], numbers[b]))
    chosen = rng.integers(len(formulas), size=12)
    outputs = [formulas[i] for i in chosen]
    truth = np.array([numbers[i] + np.zeros((7, 45), complex) for i in chosen])
    backward = [gradient(output, [graph.frequency])[0] for output in outputs]
    assert FormulaEvaluator(graph, outputs)(points, frequencies) == pytest.approx(
        truth.real, abs=1e-12
    )
    for slopes in (forward_mode_derivatives(outputs, graph.frequency), backward):
        found = FormulaEvaluator(graph, slopes)(points, frequencies)
        assert found == pytest.approx(truth.imag * 1e40, abs=1e-11)
