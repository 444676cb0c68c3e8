"""The choice of the evaluator that suits a problem."""

from __future__ import annotations

from cluster import Backend
from tolerance.problem.problem import ToleranceProblem
from tolerance.yields.evaluators import BlackBoxEvaluator, Evaluator, GridEvaluator
from tolerance.yields.tuned import TunedEvaluator


def evaluator_for(problem: ToleranceProblem, backend: Backend, points: int) -> Evaluator:
    """Return the evaluator that suits the model. A cheap one first samples a band at `points`."""
    if problem.tuned:
        return TunedEvaluator(problem, backend)
    if problem.model.capabilities.costly:
        return BlackBoxEvaluator(problem)
    return GridEvaluator(problem, backend, points)
