"""A problem, and steps and results of the right shapes for it."""

from pathlib import Path

import numpy as np

from tolerance import Result, load_problem
from tolerance.centering.step import Step
from tolerance.results.result import LimitingCase, Margin
from tolerance.runs.writer import RunWriter
from tolerance.worstcase.cases import WorstCaseTable

FILE = Path(__file__).parents[3] / "configs" / "transformer3.toml"
PROBLEM = load_problem(FILE)
SETTINGS = {"command": "center", "method": "hald-madsen", "backend": "serial", "seed": 7}


def step(iteration, worst=1.0, stage="linear", problem=PROBLEM):
    random = np.random.default_rng(iteration)
    m, n = 6 + iteration % 3, len(problem.parameters)
    cases = WorstCaseTable(
        key=random.permutation(100)[:m],
        limit=random.integers(len(problem.limits), size=m),
        frequency=random.choice([0.0, 1e9, np.pi * 1e9], m),
        peak=random.random(m) < 0.5,
        offsets=random.uniform(-1, 1, (m, n)),
        error=worst - random.permutation(m) / 7,
        gradient=np.asfortranarray(random.normal(size=(m, n))),
    )
    radius = np.nan if stage == "verify" else random.random()
    return Step(
        iteration, stage, iteration % 3 != 1, radius, iteration / 3, "searched",
        random.random(n), cases, random.random(m) < 0.3,
    ).with_goals(problem)  # fmt: skip


def result(run, parameters):
    return Result(
        command="center", name=PROBLEM.name, method="hald-madsen", backend="serial",
        status="converged", message="Done.", parameters=parameters, start=parameters, units={},
        tolerances={}, relative=[], worst_error=0.25, start_error=1.0, passed=False,
        guarantee="searched", active=[LimitingCase("reflection", "upper", 1e9, 0.25, {"l1": -1.0})],
        margins=[Margin("reflection", "upper", "reflection", "", 0, 0.25, -0.25, 1e9, {"l1": -1})],
        evaluations=2, seconds=0.5, run=run,
    )  # fmt: skip


def finished(out, **parameters):
    """Store a run of two steps, and return its result."""
    with RunWriter.create(out, PROBLEM, SETTINGS) as writer:
        writer.append_iteration(step(0))
        writer.append_iteration(step(1))
        outcome = result(writer.location, parameters)
        writer.store_final_result(outcome, PROBLEM.text + "\n# centered\n")
    return outcome
