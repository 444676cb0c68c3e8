"""`design.minimax` as a user of SciPy would call it."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds

import design
from design.solvers.methods import TRAITS
from tests.design.solvers.problems import cb2, slsqp


def values(x):
    return cb2(x)[0]


@pytest.mark.parametrize(
    ("start", "unit"), [([2, 2], 1), ([2, 2], 1e-12), ([1e-9, 2], 1), ([0, 0], 1)]
)
def test_differences_are_counted_and_stay_within_bounds(start, unit):
    calls = []

    def fun(x):
        calls.append(x / unit)
        return values(x / unit)

    result = design.minimax(fun, np.multiply(start, unit), bounds=Bounds(0, [unit, 2 * unit]))
    assert result.success and result.nfev == len(calls)
    assert np.min(calls) >= 0 and np.all(np.max(calls, axis=0) <= [1, 2])
    assert result.fun == pytest.approx(slsqp(cb2, [0.5, 0.5], [(0, 1), (0, 2)])[0])


def test_callbacks_in_both_forms_can_stop_the_run():
    seen = []

    def plain(xk):
        seen.append(xk)
        raise StopIteration

    def rich(intermediate_result):
        plain(intermediate_result.x)

    for callback in plain, rich:
        result = design.minimax(cb2, [2, 2], True, callback=callback)
        assert not result.success and np.array_equal(result.x, seen.pop())
        assert result.fun == values(result.x).max() < 20


def test_the_limit_on_evaluations():
    result = design.minimax(cb2, [2, 2], True, options={"maxfev": 3})
    assert not result.success and result.nfev == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "newton"}, "hald-madsen"),
        ({"options": {"maxiter": 3}}, "maxfev"),
        ({"options": {"x_scale": [1, 2, 3]}}, "x_scale"),
        ({"bounds": [(0, 1)]}, "2 variables"),
        ({"bounds": [(0, 1), (2, 1)]}, "variable 1"),
        ({"constraints": {"type": "eq"}}, "LinearConstraint"),
        ({"x0": [np.nan, 1]}, "x0"),
        ({"fun": lambda x: [np.nan]}, "starting point"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        design.minimax(**{"fun": values, "x0": [2, 2], **arguments})


def test_importing_loads_no_heavy_library():
    code = "import sys, design; assert not {'scipy', 'highspy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_example_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs" / "solvers.md").read_text(encoding="utf-8")
    names = {}
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0], names)
    assert names["result"].x == pytest.approx([1])


def brown_badly_scaled(x):
    """The residuals of Moré, Garbow and Hillstrom (1981), which vanish at (1e6, 2e-6)."""
    return np.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


BROWN_FORMS = {
    "both signs": lambda x: np.append(brown_badly_scaled(x), -brown_badly_scaled(x)),
    "squares": lambda x: brown_badly_scaled(x) ** 2,
}


@pytest.mark.parametrize("form", BROWN_FORMS)
@pytest.mark.parametrize("method", TRAITS)
def test_a_badly_scaled_start_is_not_taken_for_an_optimum(method, form):
    result = design.minimax(BROWN_FORMS[form], [1, 1], method=method, options={"maxfev": 700})
    assert result.success or method == "razor"
    if result.success:
        assert result.x == pytest.approx([1e6, 2e-6], rel=1e-2)


@pytest.mark.parametrize("method", TRAITS)
def test_a_large_constant_does_not_hide_a_slope_down_to_a_bound(method):
    result = design.minimax(lambda x: [1e6 - x[0]], [1.0], method=method, bounds=[(0.5, 5e3)])
    assert result.success and result.x == pytest.approx([5e3])
