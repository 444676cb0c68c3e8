"""Jacobians by one-sided differences that stay within the bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import typical_variable_magnitudes
from design.solvers.interface import FeasibleRegion

_STEP = 1.5e-8  # the root of the rounding unit balances rounding against truncation
# A step of the right size changes the functions by about _STEP of themselves. Under the first of
# these shares rounding spoils the fourth digit of the slope, and over the second curvature does.
_FAINT = 1e-12
_COARSE = 1e-4
# A size that is wrong changes by one SI prefix at a time, and six of those span from atto to one.
_RESIZE = 1e3
_MOST_RESIZES = 6
_AGREEMENT = 1e-4  # a checked entry may be off by this share, as a difference has four good digits
_ROUNDING = 1e-6  # and by this share of its function, which is a hundred roundings over _STEP


class FiniteDifferenceJacobian:
    """Finite-difference Jacobians, with steps scaled to each variable's starting magnitude."""

    def __init__(self, fun: Callable[[Floats], Floats], region: FeasibleRegion) -> None:
        self._fun = fun
        self._region = region
        self._sizes: Floats | None = None

    def jacobian(self, x: Floats, f: Floats) -> Floats:
        """Return the Jacobian (m, n), with zeros for variables that their bounds fix."""
        if self._sizes is None:
            self._sizes = typical_variable_magnitudes(x, self._region)
        J = np.zeros((len(f), len(x)))
        for i in np.flatnonzero(self._region.lower < self._region.upper).tolist():
            J[:, i], size = self._jacobian_column_and_scale(x, f, i, self._sizes[i])
            # A variable may have no effect at this point only, so a larger size is not kept.
            self._sizes[i] = min(self._sizes[i], size)
        return J

    def require_matching_jacobian(self, x: Floats, f: Floats, given: Floats) -> None:
        """Raise ValueError if the Jacobian `given` disagrees with finite differences at `x`.

        The message names the wrong entries.
        """
        slopes = self.jacobian(x, f)
        assert self._sizes is not None
        sizes = np.maximum(self._sizes, np.abs(x))
        # The change from a step 100 times as long bounds what curvature does to the difference.
        longer = np.zeros_like(slopes)
        for i in np.flatnonzero(self._region.lower < self._region.upper).tolist():
            longer[:, i] = self._jacobian_column(x, f, i, 100 * sizes[i])
        allowed = _AGREEMENT * np.abs(slopes) + np.abs(longer - slopes)
        allowed += _ROUNDING * (np.abs(f) + np.abs(slopes) @ sizes)[:, None] / sizes
        wrong = (np.abs(given - slopes) > allowed) & (self._region.lower < self._region.upper)
        if wrong.any():
            entries = [
                f"jac[{i}, {j}] is {given[i, j]:.6g}, but differences give {slopes[i, j]:.6g}"
                for i, j in np.argwhere(wrong)[:5]
            ]
            raise ValueError(f"the Jacobian has {wrong.sum()} wrong entries: {'; '.join(entries)}")

    def _jacobian_column_and_scale(
        self, x: Floats, f: Floats, i: int, variable_scale: float
    ) -> tuple[Floats, float]:
        """Return the derivatives by variable `i`, and a corrected scale for that variable.

        `variable_scale` sets the finite-difference step, and is changed if the step
        proves far too small or too large. A first guess can be far off: a value of 1e-9 may be an
        ordinary variable near zero, and a value of 0 may be a capacitance in farads.
        """
        slope = self._jacobian_column(x, f, i, variable_scale)
        level = np.abs(f).max()
        for _ in range(_MOST_RESIZES):
            change = _STEP * variable_scale * np.abs(slope).max()
            if change < _FAINT * level and variable_scale < 1:
                variable_scale = min(variable_scale * _RESIZE, 1.0)
            elif x[i] == 0 and level > 0 and not change < _COARSE * level:
                variable_scale /= _RESIZE
            else:
                break
            slope = self._jacobian_column(x, f, i, variable_scale)
        return slope, variable_scale

    def _jacobian_column(self, x: Floats, f: Floats, i: int, variable_scale: float) -> Floats:
        """Return the functions' derivatives by variable `i`, from a one-sided difference.

        The step is forward, unless the upper bound leaves too little room or the functions are not
        finite there.
        """
        step = _STEP * max(variable_scale, abs(x[i]))
        ends = [min(x[i] + step, self._region.upper[i]), max(x[i] - step, self._region.lower[i])]
        if ends[0] - x[i] < (x[i] - ends[1]) / 2:
            ends.reverse()
        for end in ends:
            if end != x[i]:
                moved = x.copy()
                moved[i] = end
                values = self._fun(moved)
                if np.isfinite(values).all():
                    return (values - f) / (end - x[i])
        return np.full(len(f), np.nan)
