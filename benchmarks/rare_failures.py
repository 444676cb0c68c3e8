"""Rare failure rates by us, by plain Monte Carlo, and by FORM with importance sampling.

The peer finds one design point for each limit with SciPy's SLSQP, from the centre and on
differences. It then draws from unit normals at those points until its standard error is 10%.
All three evaluate boards with the same code.
"""

import contextlib
import sys
import tempfile
import time

import numpy as np
from scipy import optimize, special

import tolerance
from cluster import Backend
from tests.tolerance.yields.rare.problems import PROBLEMS
from tolerance.yields.evaluation import USUAL_POINTS, YieldEvaluator
from tolerance.yields.rare.limit_state import LimitStateFunctions

ACCURACY = 0.1
MOST_OUTCOMES = 20_000
BATCH = 100


def design_point(state: LimitStateFunctions, limit: int, rng: np.random.Generator) -> np.ndarray:
    """Find one limit's design point. The start is off the centre, where a null has no slope."""

    def errors(points: np.ndarray) -> np.ndarray:
        return state.evaluate_normal_points(np.atleast_2d(points).clip(-12, 12)).error[:, limit]

    def slopes(point: np.ndarray) -> np.ndarray:
        values = errors(np.vstack([point, point + 0.01 * np.eye(len(point))]))
        return (values[1:] - values[0]) / 0.01

    start = 0.3 * rng.standard_normal(state.distribution.size)
    scale = np.linalg.norm(slopes(start)) or 1.0
    fails = {"type": "ineq", "fun": lambda u: errors(u) / scale, "jac": lambda u: slopes(u) / scale}
    options = {"maxiter": 30, "ftol": 1e-3}
    return optimize.minimize(
        lambda u: (u @ u / 2, u), start, jac=True, constraints=fails, options=options
    ).x


def form_with_sampling(problem: tolerance.Problem, seed: int) -> tuple[float, int]:
    """Return the peer's estimate, and the outcomes that it took."""
    rng = np.random.default_rng(seed)
    state = LimitStateFunctions(
        YieldEvaluator(problem, Backend(problem), USUAL_POINTS), problem.start
    )
    state.outcomes = 0
    points = np.nan_to_num([design_point(state, limit, rng) for limit in state.limits])
    squares = (points**2).sum(axis=1)
    points = points[(squares > 1) & (squares < 100)]
    if not len(points):
        return 0.0, state.outcomes
    squares = (points**2).sum(axis=1)
    shares = special.softmax(-squares / 2)
    terms = np.empty(0)
    while state.outcomes < MOST_OUTCOMES:
        drawn = points[rng.choice(len(points), BATCH, p=shares)]
        drawn += rng.standard_normal(drawn.shape)
        weights = 1 / (np.exp(drawn @ points.T - squares / 2) @ shares)
        terms = np.append(
            terms, weights * state.evaluate_normal_points(drawn).failure_mask(problem).any(axis=1)
        )
        if terms.any() and terms.std() <= ACCURACY * terms.mean() * np.sqrt(len(terms)):
            break
    return float(terms.mean()), state.outcomes


def main(seeds: int) -> None:
    print("| problem | true rate | Monte Carlo | FORM and sampling | ours | within 30% | covered |")
    print("|---|---|---|---|---|---|---|")
    began = time.process_time()
    for name, make in PROBLEMS.items():
        problem, truth = make()
        options = {"sampler": "importance", "backend": "serial"}
        runs = [tolerance.estimate_yield(problem, seed=s, **options).details for s in range(seeds)]
        ours = np.array([(run["failure_rate"], run["outcomes"]) for run in runs])
        peer = np.array([form_with_sampling(problem, seed) for seed in range(seeds)])
        low, high = np.transpose([run["failure_interval"] for run in runs])
        cells = [
            name,
            f"{truth:.2e}",
            f"{1 / (ACCURACY**2 * truth):.0e}",
            *(f"{np.median(x[:, 1]):,.0f}, {np.median(x[:, 0]) / truth:.2f}" for x in (peer, ours)),
            str((np.abs(ours[:, 0] / truth - 1) <= 0.3).sum()),
            str(((low <= truth) & (truth <= high)).sum()),
        ]
        print("|", " | ".join(cells), "|", flush=True)
    print(f"{seeds} seeds in {time.process_time() - began:.0f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.seterr(invalid="ignore")  # The peer's search may run off to where errors are infinite.
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
