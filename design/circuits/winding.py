"""Stability by a winding count, for circuits whose poles are not the roots of a polynomial.

The poles are the zeros of a characteristic function D(s). Follow the phase of D around the upper
half of a region in the right half-plane: it falls by π for each zero within the region. That count
decides whether an outcome is stable. How stable or unstable it is comes from the zero nearest to
the imaginary axis, which Newton's method locates.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from design.arrays import Floats, Ints
from design.differences import finite_differences
from design.model import ValuesAndDerivatives
from design.poles import MARGINAL, SubcircuitPoles

ON_AXIS = 1e-8  # a zero whose real part is under this share of its magnitude is not counted
_LARGEST_CHANGE = 0.8  # of log D in one cell, so that no turn of its phase can be missed
_MOST_HALVINGS = 40  # enough to take any cell down to the narrowest
_NARROWEST_CELL = 0.1 * ON_AXIS  # of |s|, which resolves any zero that counts as off the axis
_STEP = 1e-7  # of the finite differences, as a share of s and of each parameter
_NEWTON_STEPS = 6  # each doubles the digits of a guess that the contour has already made close
_BESIDE = 1e-4  # differences are taken this share away from a zero, where D is not mere rounding
_CONVERGED = 1e-3  # of a zero's magnitude: the most that Newton's last step may be
_OUTCOMES = 32  # at a time, which bounds the memory


class WindingNumberStability(SubcircuitPoles):
    """Decides stability by the argument principle, from a characteristic function D(s).

    The unstable poles are counted by following the phase of D along a contour. A subclass gives D
    and the contour, which starts on the real axis and runs up the imaginary one.
    """

    ranks = 1
    contour: Any  # (K,) complex
    # The count is read from the mean phase beyond this magnitude of s. If it is infinite, the
    # contour ends on the real axis, and the count is read there.
    tail = np.inf
    analytic = True  # whether D is known off the imaginary axis too

    @abstractmethod
    def log_characteristic_function(self, points: Floats, s: Any) -> Any:
        """Return the log of the characteristic function at each pair `points[k]`, `s[k]`."""

    @np.errstate(all="ignore")
    def instability_measure(
        self, points: Floats, pole_ranks: Ints, with_gradients: bool
    ) -> tuple[Floats, Floats | None]:
        unstable, zero = self._unstable_mask_and_critical_poles(points)
        damping = np.nan_to_num(np.abs(zero.real) / np.abs(zero), nan=1.0)
        value = np.where(unstable, np.maximum(damping, ON_AXIS), -damping)
        located = np.isfinite(zero) & (damping < 1 - ON_AXIS) & (unstable | (damping > ON_AXIS))
        value[~unstable & ~located] = MARGINAL
        if not with_gradients:
            return value[:, None].repeat(pole_ranks.shape[1], 1), None

        def real_share(moved: Floats, rows: Floats) -> ValuesAndDerivatives:
            near = self._newton_step(moved, beside[rows[:, 0].astype(int)])
            return ValuesAndDerivatives((near.real / np.abs(near))[:, None])

        beside = self._project_to_jw_axis_if_needed(zero[located] * (1 + _BESIDE))
        gradient = np.zeros(points.shape)
        if located.any():
            steps = (
                _STEP * np.abs(points[located]) * np.isin(range(points.shape[1]), self.parameters)
            )
            rows = np.arange(len(beside), dtype=float)[:, None]
            slope = finite_differences(real_share, points[located], rows, steps).by_parameter
            gradient[located] = np.nan_to_num(np.asarray(slope)[:, 0], posinf=0, neginf=0)
        return value[:, None].repeat(pole_ranks.shape[1], 1), gradient[:, None].repeat(
            pole_ranks.shape[1], 1
        )

    @np.errstate(all="ignore")
    def least_stable_pole(self, point: Floats) -> complex:
        return complex(self._unstable_mask_and_critical_poles(point[None])[1][0])

    def _unstable_mask_and_critical_poles(self, points: Floats) -> tuple[Any, Any]:
        """For each parameter vector, return whether it is unstable, and its pole nearest the axis.

        The pole is a zero of the characteristic function. It lies to the right of the imaginary
        axis for an unstable circuit and to the left for a stable one. It is NaN where Newton's
        method finds none there.
        """
        parts = [
            self._count_windings_and_guess_poles(points[i : i + _OUTCOMES])
            for i in range(0, len(points), _OUTCOMES)
        ]
        unstable, zero = (np.concatenate(column) for column in zip(*parts, strict=True))
        before = zero
        for _ in range(_NEWTON_STEPS):
            before = zero
            start = np.where(np.isfinite(zero), zero, 1j)
            zero = self._newton_step(points, self._project_to_jw_axis_if_needed(start))
        converged = (np.abs(zero - before) < _CONVERGED * np.abs(zero)) & (
            unstable == (zero.real > 0)
        )
        return unstable, np.where(converged, zero, np.nan)

    def _count_windings_and_guess_poles(self, points: Floats) -> tuple[Any, Any]:
        """Count the unstable poles from the winding of the characteristic function's phase.

        The phase is followed along the contour, for each parameter vector in `points`. Returns a
        mask of the vectors that are unstable, and for each vector a first guess at the pole nearest
        the imaginary axis.
        """
        curve = np.arange(len(points)).repeat(len(self.contour))
        samples = self._sample_log_characteristic(points[curve], np.tile(self.contour, len(points)))
        for _ in range(_MOST_HALVINGS):
            s, log, pace = samples
            turn = _wrap_angle(np.diff(log.imag))
            reach = np.abs(np.diff(s)) * np.fmax(np.abs(pace[:-1]), np.abs(pace[1:]))
            rough = (np.fmax(np.abs(turn), reach) > _LARGEST_CHANGE) & (np.diff(curve) == 0)
            cells = np.flatnonzero(rough & (np.abs(np.diff(s)) > _NARROWEST_CELL * np.abs(s[1:])))
            if not len(cells):
                break
            added = self._sample_log_characteristic(
                points[curve[cells]], (s[cells] + s[cells + 1]) / 2
            )
            samples = np.insert(samples, cells + 1, added, axis=1)
            curve = np.insert(curve, cells + 1, curve[cells])

        unstable = np.empty(len(points), bool)
        guess = np.empty(len(points), complex)
        ends = np.searchsorted(curve, np.arange(1, len(points)))
        for row, (s, log, pace) in enumerate(np.split(samples, ends, axis=1)):
            phase = np.cumsum(_wrap_angle(np.diff(log.imag)))
            far = np.abs(s[1:]) > self.tail
            last = (
                np.average(phase[far], weights=np.abs(np.diff(s))[far]) if far.any() else phase[-1]
            )
            unstable[row] = not last > -np.pi / 2  # a phase that is NaN does not pass
            zeros = s - 1 / pace
            distance = np.nan_to_num(1 / np.abs(pace * s), nan=np.inf)
            on_that_side = (zeros.real > 0) == unstable[row]
            guess[row] = zeros[np.where(on_that_side, distance, np.inf).argmin()]
        return unstable, guess

    def _sample_log_characteristic(self, points: Floats, s: Any) -> Any:
        """Return three rows: s, log D(s) and D'(s) / D(s), for the characteristic function D."""
        step = 1j * _STEP * np.abs(s)
        both = self.log_characteristic_function(np.vstack([points, points]), np.append(s, s + step))
        here, above = both.reshape(2, -1)
        return np.array([s, here, np.expm1(above - here) / step])

    def _newton_step(self, points: Floats, s: Any) -> Any:
        return s - 1 / self._sample_log_characteristic(points, s)[2]

    def _project_to_jw_axis_if_needed(self, s: Any) -> Any:
        """Move `s` onto the imaginary axis, if the characteristic function is known only there."""
        return s if self.analytic else 1j * np.abs(s.imag)


def _wrap_angle(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi
