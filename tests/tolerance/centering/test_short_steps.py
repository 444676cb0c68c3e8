"""A solver's short steps follow the known worst cases, and search for no new ones."""

from dataclasses import replace

import pytest

import tolerance
from tests.examples import written
from tests.transformers import transformer


def test_short_steps_miss_nothing_and_the_result_is_verified():
    problem = written(transformer(4))
    steps = []
    result = tolerance.center(problem, starts=1, progress=steps.append)
    short_steps = [step for step in steps if step.guarantee == "searched"]
    assert 2 <= len(short_steps) < result.evaluations - 2
    assert (steps[-1].stage, result.guarantee) == ("verify", "all-vertices")
    for step in short_steps:
        values = zip(problem.parameters, step.nominal.tolist(), strict=True)
        moved = tuple(replace(parameter, value=value) for parameter, value in values)
        checked = tolerance.check(replace(problem, parameters=moved))
        assert step.worst_error == pytest.approx(checked.worst_error, abs=1e-10)
