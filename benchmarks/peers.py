"""`center` against what a user would write with SciPy's SLSQP, on N-section transformers.

Each peer's design is given its true worst case by `check`, outside the peer's time.
"""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import tolerance
from design.arrays import Floats
from tests.design.solvers.problems import reflection
from tests.transformers import transformer

GRID = np.linspace(0.5, 1.5, 101)
SHARE, MOST_EXCHANGES = 0.05, 50


def slsqp(errors: Callable[[Floats], tuple[Floats, Floats]], x: Floats) -> tuple[Floats, float]:
    latest: dict[bytes, tuple[Floats, Floats]] = {}

    def at(y: Floats) -> tuple[Floats, Floats]:
        key = y[:-1].tobytes()
        if key not in latest:
            latest.clear()
            latest[key] = errors(y[:-1])
        return latest[key]

    found = minimize(
        lambda y: y[-1], np.append(x, errors(x)[0].max()), jac=lambda y: np.eye(len(y))[-1],
        method="SLSQP", options={"ftol": 1e-8, "maxiter": 300},
        constraints={
            "type": "ineq", "fun": lambda y: y[-1] - at(y)[0],
            "jac": lambda y: np.pad(-at(y)[1], ((0, 0), (0, 1)), constant_values=1),
        },
    )  # fmt: skip
    return found.x[:-1], found.x[-1]


def corners(size: int) -> Floats:
    return np.array(list(product([1 - SHARE, 1 + SHARE], repeat=size)))


def all_vertices(x: Floats) -> Floats:
    factors = corners(len(x))

    def errors(x: Floats) -> tuple[Floats, Floats]:
        f, J = reflection(x * factors, GRID)
        return f.ravel(), (J * factors[:, None]).reshape(-1, len(x))

    return slsqp(errors, x)[0]


def exchange(x: Floats) -> Floats:
    """Solve on a few cases, add the worst vertex at each frequency, and repeat."""
    factors, cases, claimed = corners(len(x)), set(), -np.inf
    for _ in range(MOST_EXCHANGES):
        z = np.full((len(factors), len(GRID)), 10 + 0j)
        for length, z0 in (x * factors).T.reshape(-1, 2, len(factors), 1)[::-1]:
            tan = 1j * np.tan(np.pi / 2 * length * GRID)
            z = z0 * (z + z0 * tan) / (z0 + z * tan)
        rho = np.abs((z - 1) / (z + 1))
        if rho.max() <= claimed + 1e-7:
            break
        cases |= set(enumerate(rho.argmax(axis=0)))
        column, row = np.array(sorted(cases)).T
        # A line's angle is its length times the frequency, so each case folds its own into that.
        scale = factors[row] * np.where(np.arange(len(x)) % 2, 1, GRID[column, None])

        def errors(x: Floats, scale: Floats = scale) -> tuple[Floats, Floats]:
            f, J = reflection(x * scale, [1.0])
            return f[:, 0], J[:, 0] * scale

        x, claimed = slsqp(errors, x)
    return x


def main(folder: Path) -> None:
    def problem_of(sections: int) -> tolerance.Problem:
        (folder / "p.toml").write_text(transformer(sections))
        return tolerance.load_problem(folder / "p.toml")

    def run(job: Callable[..., tolerance.Result], problem: tolerance.Problem) -> tolerance.Result:
        return job(problem, out=tempfile.mkdtemp(dir=folder))

    run(tolerance.center, problem_of(3))
    for sections in (3, 4, 5, 6):
        problem = problem_of(sections)
        ours = run(tolerance.center, problem)
        cells = [str(sections), f"{ours.seconds:.3f} s, {ours.worst_error:.6f}"]
        for peer in (all_vertices, exchange):
            began = time.perf_counter()
            x = peer(problem.start)
            took = time.perf_counter() - began
            values = tuple(
                replace(p, value=float(v)) for p, v in zip(problem.parameters, x, strict=True)
            )
            true = run(tolerance.check, replace(problem, parameters=values)).worst_error
            cells.append(f"{took / ours.seconds:.1f}×, {true:.6f}")
        print(f"| {' | '.join(cells)} |")
    for job, sections in ((tolerance.check, 50), (tolerance.center, 15)):
        result = run(job, problem_of(sections))
        outcome = f"{result.status}, {result.guarantee}, {result.worst_error:.6f}"
        print(f"{result.command} at {sections} sections: {result.seconds:.1f} s, {outcome}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
