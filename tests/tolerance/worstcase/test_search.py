"""The reported worst case against brute force."""

import numpy as np
import pytest

import tolerance
from tests.cascades import corners, outcomes, random_cascade, response, text_of
from tests.examples import example, written

# Past these the response is at a zero, and the brute force's own rounding decides its value.
SATURATED = {"reflection": 1 - 1e-6, "vswr": 1e6, "return_loss": 100, "insertion_loss": 100}


def brute_force(content, problem, rng):
    spec = content["specs"][0]
    size = len(problem.names)
    inside = rng.uniform(-1, 1, (150, size))
    faces = np.where(rng.random(inside.shape) < 0.3, inside, np.sign(inside))
    points = outcomes(problem, np.concatenate([corners(size), inside, faces]))
    values = response(content, spec["response"], points, np.linspace(*spec["band"], 1201))
    if "upper" in spec:
        return min(values.max(), SATURATED[spec["response"]]) - 1
    return 1 - max(values.min(), 1e-5 * (spec["response"] == "reflection"))


@pytest.mark.parametrize("seed", range(60))
def test_no_vertex_outcome_or_frequency_is_worse_than_reported(seed):
    rng = np.random.default_rng(seed)
    content = random_cascade(rng, int(rng.integers(1, 8)))
    problem = written(text_of(content))
    result = tolerance.check(problem, backend="serial")
    assert result.guarantee == "all-vertices"
    truth = brute_force(content, problem, rng)
    assert result.worst_error >= truth - 1e-7 * (1 + abs(truth))

    # Nor is it worse than any outcome can be: the limiting case really has that error.
    case, spec = result.active[0], content["specs"][0]
    point = outcomes(problem, np.array([list(case.offsets.values())]))
    value = response(content, spec["response"], point, [case.frequency]).item()
    if value < SATURATED[spec["response"]]:
        assert case.error == pytest.approx(value - 1 if "upper" in spec else 1 - value, 1e-6, 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_stored_gradients_are_by_the_nominal_values(seed):
    content = random_cascade(np.random.default_rng(seed), 5, q=(3, 30))
    content["specs"] = [{"response": "reflection", "frequencies": [0.7, 1.1], "upper": 0}]
    problem = written(text_of(content))
    run = tolerance.load_run(tolerance.check(problem).run)
    for case in run.worst_cases.itertuples():
        rows = run.gradients[run.gradients.case == case.case]
        steps = 1e-6 * np.diag(problem.start)
        above, below = (
            response(
                content, "reflection", outcomes(problem, rows.offset.to_numpy(), nominal),
                [case.frequency],
            )[:, 0]
            for nominal in (problem.start + steps, problem.start - steps)
        )  # fmt: skip
        relative = rows.gradient.to_numpy() * problem.start
        assert relative == pytest.approx((above - below) / 2e-6, 1e-5, 1e-8)


def test_the_published_design_is_worse_than_published():
    result = tolerance.check(example("transformer3-paper"))
    assert result.worst_error == pytest.approx(0.338706, abs=1e-6)
    assert result.active[0].frequency == pytest.approx(0.7911e9, rel=1e-4)
    assert list(result.active[0].offsets.values()) == [-1, 1, 1, 1, -1, -1]


NOTCH = """
[parameters]
fr = {{ value = 1.2345678e9, tolerance = "0.5%" }}
slope = {{ value = 1e8, tolerance = "10%" }}
[circuit]
kind = "cascade"
source = 50
load = 50
elements = [
  {{ type = "line", z0 = 70, length = "4 cm" }},
  {{ type = "resonator", connect = "shunt", frequency = "fr", q = 1e7, slope = "slope" }},
]
[[specs]]
response = "insertion_loss"
{where}
upper = 1
"""


@pytest.mark.parametrize("where", ["band = [0, 3e9]", "frequencies = [1.236e9]"])
def test_a_notch_a_millionth_wide_is_found_between_grid_points_and_inside_the_box(where):
    result = tolerance.check(written(NOTCH.format(where=where)))
    assert result.worst_error > 20 * np.log10(1 + 25 / 4.5) - 1
    assert result.active[0].offsets["slope"] == -1


def test_too_many_vertices_are_searched_and_said_to_be():
    content = random_cascade(np.random.default_rng(3), 14, widest=0.03, q=(3, 30))
    content["specs"] = [{"response": "reflection", "band": [0.8, 1.2], "upper": 0}]
    problem = written(text_of(content))
    searched, exact = (tolerance.check(problem, vertices=v) for v in ("search", "all"))
    assert (searched.guarantee, exact.guarantee) == ("searched", "all-vertices")
    assert searched.worst_error == pytest.approx(exact.worst_error, rel=1e-9)
