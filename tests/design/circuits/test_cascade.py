import numpy as np
import pytest

from design.circuits.cascade.model import Cascade, Element
from design.model import Response
from design.symbolic.expressions import ParameterReference
from tests.cascades import outcomes, random_cascade, response, text_of
from tests.examples import written

NAMES = ("reflection", "vswr", "return_loss", "insertion_loss")


@pytest.mark.parametrize("seed", range(12))
def test_responses_equal_a_direct_calculation(seed):
    rng = np.random.default_rng(seed)
    content = random_cascade(rng, 6, q=(3, 30))
    problem = written(text_of(content))
    points, f = outcomes(problem, rng.uniform(-1, 1, (5, 6))), rng.uniform(0.3, 1.7, 70)
    for name in NAMES:
        ours = problem.model.evaluate(Response(name), points, f).value
        theirs = response(content, name, points, f)
        assert ours[theirs < 1e6] == pytest.approx(theirs[theirs < 1e6], rel=1e-8, abs=1e-12)


def twice(kind, connect, **fields):
    return (Element(kind, fields, connect),) * 2


@pytest.mark.parametrize(
    ("elements", "frequency", "reflection"),
    [
        (twice("capacitor", "series", value=ParameterReference(0)) * 15, 0.0, 1),
        (twice("inductor", "shunt", value=ParameterReference(0)), 0.0, 1),
        (twice("inductor", "series", value=ParameterReference(0)), 0.0, 0),
        (twice("resonator", "series", frequency=ParameterReference(0), q=5, slope=1), 0.0, 1),
        (twice("open_stub", "shunt", z0=1, quarter_waves=ParameterReference(0)) * 15, 1.0, 1),
        (twice("short_stub", "shunt", z0=1, quarter_waves=ParameterReference(0)), 1.0, 0),
        (twice("line", None, z0=ParameterReference(0), quarter_waves=1), 0.7, 0),
    ],
)
def test_poles_zeros_and_perfect_matches_are_finite(elements, frequency, reflection):
    model, at = Cascade(1, elements, 1, 1, 1.0), (np.ones((1, 1)), np.array([frequency]))
    for response_ in map(Response, NAMES):
        assert all(np.isfinite(part).all() for part in model.evaluate(response_, *at, "all"))
    assert model.evaluate(Response("reflection"), *at).value == pytest.approx(reflection, abs=1e-12)
