"""Evaluations to the papers' accuracy on the transformers."""

import design
from tests.design.solvers.problems import PROBLEMS

TRANSFORMERS = PROBLEMS[:6]  # transformer3 from two starts, then transformer2 from four

# From the papers of 1985 and 1975, in the order of TRANSFORMERS.
PAPERS = {
    "sqp": (None,) * 6,
    "hald-madsen": (18, 21, None, None, None, None),
    "least-pth": (95, 155, 22, 30, 15, 14),
    "xi": (88, 89, None, None, None, None),
    "p-extrapolation": (72, 83, None, None, None, None),
    "broyden": (540, 824, 28, 23, 25, 29),
    "razor": (1250, 1300, None, None, None, None),
}


class _Reached(Exception):
    pass


def count_until_reached(problem, solve, goal=0.197295):
    """Five digits for transformer3 and 0.01% for transformer2; None if `solve` stops short."""
    goal, calls = goal if len(problem.start) == 6 else 1.0001 * problem.optimum, []

    def fun(x):
        calls.append(x)
        f, J = problem.fun(x)
        if f.max() <= goal:
            raise _Reached
        return f, J

    try:
        solve(fun)
    except _Reached:
        return len(calls)
    return None


def evaluations_to_reach(problem, method):
    return count_until_reached(
        problem,
        lambda fun: design.minimax(fun, problem.start, True, method),
        0.19735 if method == "razor" else 0.197295,
    )
