"""Taylor models enclose a formula and its derivatives, as the tape evaluates them."""

import numpy as np
import pytest

from design.symbolic.adjoint import gradient
from design.symbolic.functions import (
    cos,
    exp,
    floor,
    log,
    maximum,
    sin,
    sqrt,
    value_if_positive_else_zero,
)
from design.symbolic.graph import Graph
from design.symbolic.tape import FormulaEvaluator
from design.symbolic.taylor import (
    allocate_taylor_models,
    compile_taylor_program,
    compute_taylor_models,
)

FORMULAS = {
    "rational": lambda x, y, f: (x * y - f) / (x + y * f) - x,
    "waves": lambda x, y, f: sin(3 * x * f) * cos(y - 2 * f),
    "powers": lambda x, y, f: exp(y * log(x + f)) / sqrt(x * y),
    "positive": lambda x, y, f: -(sqrt(x - y) * sqrt(x - y)),
    "corners": lambda x, y, f: abs(x - y) * maximum(f * f, x),
    "jumps": lambda x, y, f: value_if_positive_else_zero(x - y, log(f)) + floor(2 * f) * y,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_model_encloses_its_formula_and_its_slopes(name):
    rng, graph = np.random.default_rng(1), Graph(2)
    inputs = [*graph.parameters, graph.frequency]
    formula = FORMULAS[name](*inputs)
    tape = FormulaEvaluator(graph, [formula, *gradient(formula, inputs)])
    program = compile_taylor_program(graph, [[formula, sum(inputs)][::-1]])
    models, tight = allocate_taylor_models(program), 0
    for _ in range(150):
        centre, radius = rng.uniform(0.6, 2, 3), 10 ** rng.uniform(-3, -0.3, 3)
        compute_taylor_models(program, centre - radius, centre + radius, models)
        x = np.vstack([rng.uniform(-1, 1, (30, 3)), rng.choice([-1, 1], (10, 3))])
        points = centre + radius * x
        value, *slopes = tape(points[:, :2], points[:, 2:])[:, :, 0]
        if models.rest[-1] == np.inf:
            continue
        slope, bend = models.slope[-1, :3], models.bend[-1, :3, :3]
        missed = np.abs(value - models.centre[-1] - x @ slope - (x @ bend * x).sum(axis=1) / 2)
        assert missed.max() <= models.rest[-1] + 1e-13
        turned = np.abs(np.transpose(slopes) * radius - slope - x @ bend)
        assert (turned <= models.slope_rest[-1, :3] + 1e-13).all()
        tight += models.rest[-1] < 30 * missed.max() + 1e-9
    assert tight > 40
