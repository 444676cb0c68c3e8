"""The poles of a long chain of stages, as the roots of its determinant.

Each stage of a chain feeds the next strongly and the one before it weakly. The eigenvalues of such
a matrix are so sensitive that rounding scatters them over a ring. The determinant is not, if it is
taken from the sparse equations themselves. So all its roots are found together by the iteration of
Ehrlich (1967) and Aberth (1973), in which each takes Newton's step while the others repel it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from design.arrays import Floats
from design.circuits.mna.blocks import EquationBlock
from design.circuits.mna.lu import BatchedSparseSolver
from design.circuits.mna.ordering import plan_sparse_lu

_DIFFERENCE = 1e-8  # of s, for the determinant's slope: midway between rounding and curvature
_SETTLED = 1e-8  # after a step below this share of it, a root is exact to some 1e-13
# A multiple root never settles, but goes on moving by about the difference. This much is accepted.
_MULTIPLE = 1e-6
_MOST_STEPS = 500  # a dozen are usual, and a start far from a tight cluster takes one for each root
# A pair of roots whose imaginary parts are this share of their size is expected to stay complex. It
# gets this many steps to show that.
_CLEARLY_COMPLEX = 0.2
_MOST_PAIRED_STEPS = 60
_SKEW = 1e-4  # of a start, off the symmetry that would keep a real root real for ever
_OUTSIDE = 1e8  # this factor from the middle of the poles, the determinant is a power of s
_WHOLE = 0.01  # that power must be this near to a whole number
_REMEMBERED = 64  # sets of roots. The stages of one search come back to the same few outcomes
_SAMPLES = 7  # values of s at which the pivots are chosen


class DeterminantRootFinder:
    """Finds a subcircuit's poles as the roots of its determinant, by Aberth's iteration.

    Every search starts from the roots of one reference circuit, whose stamp values are
    `coefficients` (2, stamps). `guesses` are rough eigenvalues of the reference circuit, sorted by
    magnitude, and `middle` is a magnitude in their midst. Raises ValueError if the reference
    circuit's roots cannot be found.
    """

    def __init__(
        self, block: EquationBlock, coefficients: Floats, guesses: Any, middle: float
    ) -> None:
        self._at_origin = _count_roots_below_magnitude(block, coefficients, middle / _OUTSIDE)
        guesses = guesses[
            self._at_origin : _count_roots_below_magnitude(block, coefficients, middle * _OUTSIDE)
        ]
        s = 1j * np.geomspace(abs(guesses[0]), abs(guesses[-1]), _SAMPLES)
        samples = coefficients[0, :, None] + s * coefficients[1, :, None]
        order = plan_sparse_lu(block.size + 1, block.stamp_rows_and_columns, samples)
        self._system = BatchedSparseSolver(block.size + 1, block.stamp_rows_and_columns, order)
        self.first = self._run_aberth_iteration(coefficients, guesses, 0, _MOST_STEPS)
        if not np.isfinite(self.first).all():
            raise ValueError("the roots do not settle")
        is_complex = np.abs(self.first.imag) > _CLEARLY_COMPLEX * np.abs(self.first)
        upper = self.first[is_complex & (self.first.imag > 0)]
        self._pairs = len(upper) if 2 * len(upper) == is_complex.sum() else 0
        self._paired_starts = np.concatenate([upper, self.first[~is_complex], upper.conj()])
        self._latest: dict[bytes, Any] = {}  # roots, by their stamp values

    def find_roots(self, stamp_coefficients: Floats) -> Any:
        """Return the roots for these stamp values by rising magnitude, or NaN if they diverge."""
        key = stamp_coefficients.tobytes()
        roots = self._latest.get(key)
        if roots is None:
            if len(self._latest) >= _REMEMBERED:
                self._latest.clear()
            roots = self._latest[key] = self._find_roots(stamp_coefficients)
        return roots

    def _find_roots(self, coefficients: Floats) -> Any:
        if self._pairs:
            roots = self._run_aberth_iteration(
                coefficients, self._paired_starts, self._pairs, _MOST_PAIRED_STEPS
            )
            if np.isfinite(roots).all():
                return roots
        return self._run_aberth_iteration(coefficients, self.first, 0, _MOST_STEPS)

    @np.errstate(all="ignore")
    def _run_aberth_iteration(
        self, coefficients: Floats, initial_roots: Any, conjugate_pair_count: int, most_steps: int
    ) -> Any:
        """Refine `initial_roots`, and return them by rising magnitude, or NaN if they diverge.

        The last `conjugate_pair_count` roots are held at the conjugates of the first, which saves
        their work. That fails if one of those pairs has become two real roots.
        """
        roots = initial_roots * (1 + _SKEW * np.exp(1j * np.arange(1, len(initial_roots) + 1)))
        free = len(roots) - conjugate_pair_count
        roots[free:] = roots[:conjugate_pair_count].conj()
        moving = np.arange(free)
        weights = np.zeros((2 * coefficients.shape[1], 3))
        weights[::2, 0] = coefficients[0]
        weights[::2, 1] = weights[1::2, 2] = coefficients[1]
        for _ in range(most_steps):
            s = roots[moving]
            gaps = s[:, None] - roots
            gaps[np.arange(len(s)), moving] = np.inf
            repulsion = (1 / gaps).sum(axis=1) + self._at_origin / s
            step = 1 / (self._determinant_log_derivative(weights, s) - repulsion)
            roots[moving] -= step
            roots[free:] = roots[:conjugate_pair_count].conj()
            shares = np.abs(step / s)
            moving = moving[shares > _SETTLED]
            if not len(moving):
                break
        has_merged = np.abs(roots[:conjugate_pair_count].imag) < _SKEW * np.abs(
            roots[:conjugate_pair_count]
        )
        is_unsettled = len(moving) if conjugate_pair_count else shares.max() > _MULTIPLE
        if is_unsettled or has_merged.any() or not np.isfinite(roots).all():
            return np.full(len(roots), complex(np.nan))
        return roots[np.argsort(np.abs(roots))]

    def _determinant_log_derivative(self, stamp_coefficient_matrix: Floats, s: Any) -> Any:
        """Return D'(s) / D(s), where D is the determinant. At a root it is huge but finite.

        The real and imaginary part of each stamp is a row of `stamp_coefficient_matrix` times (1,
        Re s, Im s).
        """
        at = np.concatenate([s, s * (1 + _DIFFERENCE)])
        factors = stamp_coefficient_matrix @ np.array([np.ones(len(at)), at.real, at.imag])
        here, beside = self._system.log_determinant(factors).reshape(2, -1)
        is_root = np.isfinite(beside) & ~np.isfinite(here)
        rise = np.where(is_root, 1 / np.finfo(float).eps, np.exp(beside - here) - 1)
        return rise / (s * _DIFFERENCE)


def _count_roots_below_magnitude(block: EquationBlock, stamp_coefficients: Floats, s: float) -> int:
    """Count the roots of a subcircuit's determinant that are smaller in magnitude than `s`.

    Raises ValueError if the magnitude of some root is too close to `s` to tell.
    """
    _, (low, high) = block.determinant_signs_and_logs(
        stamp_coefficients[0] + np.outer([s, np.e * s], stamp_coefficients[1])
    )
    if not abs(high - low - np.round(high - low)) < _WHOLE:
        raise ValueError("the roots cannot be counted")
    return round(high - low)
