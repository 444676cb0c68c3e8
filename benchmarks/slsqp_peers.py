"""What a user would write with SciPy's SLSQP to center an N-section transformer."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import minimize

from design.arrays import Floats
from tests.design.solvers.problems import reflection

GRID = np.linspace(0.5, 1.5, 101)
SHARE, MOST_EXCHANGES = 0.05, 50
ACCURACY = 1e-6  # to which the exchange peer's worst case holds over the continuous band
FLOOR = 1e-6  # no length or impedance may be negative

Errors = Callable[[Floats], tuple[Floats, Floats]]


def slsqp(errors: Errors, x: Floats, bounded: bool = False) -> tuple[Floats, float]:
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
        bounds=[(FLOOR, None)] * (len(x) + 1) if bounded else None,
        constraints={
            "type": "ineq", "fun": lambda y: y[-1] - at(y)[0],
            "jac": lambda y: np.pad(-at(y)[1], ((0, 0), (0, 1)), constant_values=1),
        },
    )  # fmt: skip
    return found.x[:-1], found.x[-1]


def corners(size: int) -> Floats:
    return np.array(list(product([1 - SHARE, 1 + SHARE], repeat=size)))


def all_vertices(x: Floats) -> Floats:
    """Batched NumPy, with exact gradients."""
    factors = corners(len(x))

    def errors(x: Floats) -> tuple[Floats, Floats]:
        f, J = reflection(x * factors, GRID)
        return f.ravel(), (J * factors[:, None]).reshape(-1, len(x))

    return slsqp(errors, x)[0]


def magnitudes(points: Floats) -> Floats:
    z = np.full((len(points), len(GRID)), 10 + 0j)
    for length, z0 in points.T.reshape(-1, 2, len(points), 1)[::-1]:
        tan = 1j * np.tan(np.pi / 2 * length * GRID)
        z = z0 * (z + z0 * tan) / (z0 + z * tan)
    return np.abs((z - 1) / (z + 1))


def scikit_rf_magnitudes(points: Floats) -> Floats:
    import skrf
    from skrf.media import DefinedGammaZ0

    band, found = skrf.Frequency.from_f(GRID, unit="GHz"), []
    medium = DefinedGammaZ0(band, z0_port=1, z0=1, gamma=0.5j * np.pi * GRID)
    load = medium.load(9 / 11)
    for point in points:
        lines = [medium.line(length, "m", z0=z0) for length, z0 in point.reshape(-1, 2)]
        found.append(np.abs(skrf.network.cascade_list([*lines, load]).s[:, 0, 0]))
    return np.array(found)


def exchange(
    x: Floats, sweep: Callable[[Floats], Floats] = magnitudes, peaks: bool = True
) -> Floats:
    """Solve on a few cases, add the worst vertex at each frequency and at each peak, and repeat."""
    factors, cases, claimed = corners(len(x)), set(), -np.inf
    for _ in range(MOST_EXCHANGES):
        rho = sweep(x * factors)
        left, middle, right = rho[:, :-2], rho[:, 1:-1], rho[:, 2:]
        row, cell = np.nonzero(
            peaks & (middle > left) & (middle >= right) & (middle > rho.max() - 1e-3)
        )
        a, b, c = left[row, cell], middle[row, cell], right[row, cell]
        shift = (c - a) / (2 * (2 * b - a - c))
        if max(rho.max(), (b + (c - a) * shift / 4).max(initial=0)) <= claimed + ACCURACY:
            break
        count = len(cases)
        cases |= set(zip(GRID, rho.argmax(axis=0), strict=True))
        cases |= set(zip((GRID[cell + 1] + 0.01 * shift).round(4), row, strict=True))
        if len(cases) == count:
            break
        frequency, vertex = map(np.array, zip(*sorted(cases), strict=True))
        # A line's angle is its length times the frequency, so each case folds its own into that.
        scale = factors[vertex] * np.where(np.arange(len(x)) % 2, 1, frequency[:, None])

        def errors(x: Floats, scale: Floats = scale) -> tuple[Floats, Floats]:
            f, J = reflection(x * scale, [1.0])
            return f[:, 0], J[:, 0] * scale

        free = slsqp(errors, x)  # bounds slow SLSQP down, so they are used only when needed
        x, claimed = free if free[0].min() > 0 else slsqp(errors, x, bounded=True)
    return x


def exchange_on_the_grid(x: Floats) -> Floats:
    """Quicker, and less accurate."""
    return exchange(x, peaks=False)


def scikit_rf(x: Floats) -> Floats:
    """The exchange, with scikit-rf sweeping the vertices. Its gradients stay those of NumPy."""
    return exchange(x, scikit_rf_magnitudes)
