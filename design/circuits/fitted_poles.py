"""The poles of a circuit that is known only by its responses along the frequency axis.

The responses share a denominator, which in barycentric form is the sum of w / (s - z) over a few
of the samples z. Its weights w are the null vector of the Loewner matrix of the other samples
(Antoulas and Anderson, 1986). A fit of too high a degree has further poles anywhere, so a pole
counts only if it has a residue, and an unstable one only if a fit on other samples has it too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.blas import limit_blas_to_one_thread
from design.differences import finite_differences
from design.model import ValuesAndDerivatives
from design.poles import MARGINAL, UNLOCATED, SubcircuitPoles

PER_DECADE = 24  # of the samples
# The least damped pole may be a sharp but harmless resonance, which would hide the one that is on
# its way to the axis. So this many are followed.
RANKS = 3
UNFITTED = np.full(RANKS, complex(math.nan))  # the poles of an outcome that no fit serves
_ABSENT = complex(-math.inf)  # fills the ranks for which a circuit shows no pole
_SUPPORTS = (6, 12, 20)  # of a window's 49 samples, each with its conjugate; tried in turn
_CENTRAL = 4.0  # a window spans two decades, and answers for the poles this near its middle
_MIXTURES = 6  # of the responses, which are fitted together
_SILENT = 1e-10  # of the largest response: a source holds such a node, and the rest is rounding
# Misfits, as shares of the responses. A good fit is near the simulator's rounding, so no higher
# degree is tried. A worse one than the usable may have missed a pole, so stability is not claimed.
_GOOD_FIT = 1e-9
_USABLE_FIT = 1e-5
# These powers fit a window that is some three decades from any pole. A pole near its middle leaves
# about 1% of its residue unfitted, which is this much for the weakest pole that would count.
_POWERS = np.arange(-4, 5)
_SMOOTH = 1e-11
_SAME_POLE = 1e-3  # of its magnitude: two fits place a true pole far closer, and a stray one not
_LEAST_RESIDUE = 100  # times the misfit: a weaker pole may only be fitting the rounding
_FAINT = 1e-5  # of the residue of the pole that it mirrors
_ON_AXIS = 1e-7  # a real part under this share of a pole counts as zero
_SECONDS = 0.015  # estimated, for the simulation and the fit of one outcome


class FittedPoles(SubcircuitPoles):
    """The poles of a simulated circuit, estimated by rational fits to its AC responses.

    The circuit is treated as a whole, and not split into subcircuits. Its measure of instability is
    simply minus the damping ratio. That is not normalised by each pole's typical magnitude, because
    a fit cannot match up poles between two sets of part values.
    """

    ranks = RANKS
    cost = _SECONDS

    def __init__(
        self, size: int, fit: Callable[[Floats], Any], steps: Callable[[Floats], Floats]
    ) -> None:
        """Watch the poles of a circuit with `size` parameters.

        Both functions take an array of parameter vectors. `fit` returns the
        `fit_least_stable_poles` of each vector, and `steps` returns the step sizes for finite
        differences.
        """
        self.parameters = list(range(size))
        self._fit = fit
        self._steps = steps

    def instability_measure(
        self, points: Floats, pole_ranks: Ints, with_gradients: bool
    ) -> tuple[Floats, Floats | None]:
        columns = pole_ranks.clip(0, RANKS - 1).astype(float)
        if not with_gradients:
            return np.nan_to_num(
                self._negated_damping_ratios(points, columns).value, nan=UNLOCATED
            ), None
        value, _, gradient = finite_differences(
            self._negated_damping_ratios, points, columns, self._steps(points)
        )
        assert gradient is not None
        return np.nan_to_num(value, nan=UNLOCATED), np.nan_to_num(gradient)

    def least_stable_pole(self, point: Floats) -> complex:
        pole = complex(self._fit(point[None])[0, 0])
        return pole if np.isfinite(pole) else complex(math.nan, math.nan)

    def _negated_damping_ratios(self, points: Floats, pole_ranks: Floats) -> ValuesAndDerivatives:
        poles = np.take_along_axis(self._fit(points), pole_ranks.astype(int), axis=1)
        with np.errstate(invalid="ignore"):
            return ValuesAndDerivatives(
                np.where(poles == _ABSENT, MARGINAL, poles.real / np.abs(poles))
            )


def fit_least_stable_poles(frequencies: Floats, responses: Any) -> Any:
    """Fit sampled AC responses, and return the `RANKS` least damped poles in rad/s.

    They are NaN if no fit is accurate enough. `responses` (signals, frequencies) has `PER_DECADE`
    samples in each decade. Of a conjugate pair, only the pole with a positive imaginary part is
    returned.
    """
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which must be limited too)

    with limit_blas_to_one_thread():
        return _fit_poles_in_all_subbands(frequencies, responses)


def _fit_poles_in_all_subbands(frequencies: Floats, responses: Any) -> Any:
    poles: list[complex] = []
    every_window_fits = True
    mixing = _random_weights_to_mix_responses(len(responses))
    # The samples are spaced alike in every window, so all share the first one's matrices.
    first_window = frequencies[: 2 * PER_DECADE + 1] / frequencies[PER_DECADE]
    samples = _cached_band_fitting_matrices(first_window.tobytes())
    for first in range(0, len(frequencies) - 2 * PER_DECADE, PER_DECADE):
        window = slice(first, first + 2 * PER_DECADE + 1)
        middle = frequencies[first + PER_DECADE]
        scaled_poles = _fit_poles_in_subband(samples, responses[:, window], mixing)
        every_window_fits &= scaled_poles is not None
        for scaled in scaled_poles or ():
            pole = 2 * math.pi * middle * complex(scaled.real, abs(scaled.imag))
            if not any(_is_same_pole(pole, known) for known in poles):  # the windows overlap
                poles.append(pole)
    if not every_window_fits and not any(pole.real > 0 for pole in poles):
        return UNFITTED
    return _least_damped_poles(poles)


def merge_least_stable_poles(poles_per_operating_point: Sequence[Any]) -> Any:
    """Return the least damped poles over several operating points of the same circuit.

    Each item of `poles_per_operating_point` is the result of `fit_least_stable_poles` at one
    operating point.
    """
    poles = np.concatenate(poles_per_operating_point or [UNFITTED])
    if np.isnan(poles).any() and not np.any(poles.real > 0):
        return UNFITTED
    return _least_damped_poles(poles[np.isfinite(poles)].tolist())


def _least_damped_poles(poles: list[complex]) -> Any:
    """Return the `RANKS` poles that have the smallest damping ratios, the smallest first."""
    ranked = sorted(poles, key=lambda pole: -pole.real / abs(pole))
    return np.array([*ranked, *[_ABSENT] * RANKS][:RANKS])


def _is_same_pole(pole: complex, other: complex) -> bool:
    same_side = (pole.real > 0) == (other.real > 0)
    return same_side and abs(pole - other) < _SAME_POLE * abs(pole)


@cache
def _random_weights_to_mix_responses(count: int) -> Floats:
    """Return fixed random weights that combine `count` responses into a few, for fitting."""
    return np.random.default_rng(0).normal(size=(_MIXTURES, count))


class _BandFittingMatrices:
    """The precomputed matrices for rational fits over two decades of frequency.

    They depend only on the sample frequencies, which are given as multiples of the middle
    frequency.
    """

    def __init__(self, frequencies: Floats) -> None:
        s = 1j * frequencies
        self._smooth_basis = np.linalg.qr(s[:, None] ** _POWERS)[0]
        places = [np.linspace(0, len(s) - 2, count).round().astype(int) for count in _SUPPORTS]
        self.supports = [
            (
                _BarycentricSupportPoints.from_sample_indices(s, at),
                _BarycentricSupportPoints.from_sample_indices(s, at + 1),
            )
            for at in places
        ]

    def can_fit_without_poles(self, data: Any) -> bool:
        """Say whether a short series in powers of s fits the data, so that no pole is near.

        This test is far quicker than a rational fit.
        """
        basis = self._smooth_basis
        misfit = data - data @ basis.conj() @ basis.T
        return bool(np.abs(misfit).max() < _SMOOTH * np.abs(data).max())


@lru_cache(maxsize=8)
def _cached_band_fitting_matrices(frequencies: bytes) -> _BandFittingMatrices:
    return _BandFittingMatrices(np.frombuffer(frequencies))


def _fit_poles_in_subband(
    fitting_matrices: _BandFittingMatrices, responses: Any, mixing_weights: Floats
) -> list[complex] | None:
    """Fit the responses over two decades, and return the poles near the middle frequency.

    The result is None if no fit is accurate enough.
    """
    sizes = np.abs(responses).max(axis=1)
    if not np.isfinite(sizes).all():
        return None
    heard = sizes > _SILENT * sizes.max(initial=0.0)
    if not heard.any():
        return []
    data = (mixing_weights[:, heard] / sizes[heard]) @ responses[heard]
    if fitting_matrices.can_fit_without_poles(data):
        return []
    for supports, other_supports in fitting_matrices.supports:  # noqa: B007 (the last pair is used below)
        fit = _RationalFit(supports, data)
        if fit.misfit < _GOOD_FIT:
            break
    misfit = fit.misfit
    if misfit > _USABLE_FIT:
        return None
    poles = fit.poles()
    residues = fit.relative_residue_magnitudes(poles)
    central = (np.abs(poles) < _CENTRAL) & (np.abs(poles) > 1 / _CENTRAL)
    # Rounding in the simulator can leave a faint mirror image of a stable pole.
    mirrored = np.abs(poles[:, None] + poles.conj()) < _SAME_POLE * np.abs(poles.real)
    central &= ~(mirrored & (_FAINT * residues > residues[:, None])).any(axis=1)
    poles = poles[central & (residues > _LEAST_RESIDUE * max(misfit, _GOOD_FIT / 100))]
    # A stable pole decides nothing, so it is spared the second fit.
    others = _RationalFit(other_supports, data).poles() if np.any(poles.real > 0) else poles
    confirmed = []
    for pole in poles:
        doubt = np.abs(others - pole).min()
        # A pole on the axis is that of a lossless resonator, which needs no watching.
        if doubt >= _SAME_POLE * abs(pole) or abs(pole.real) < _ON_AXIS * abs(pole):
            continue
        sign_is_sure = abs(pole.real) >= 10 * doubt
        real = pole.real if sign_is_sure else -_ON_AXIS * abs(pole)
        imaginary = pole.imag if abs(pole.imag) >= _SAME_POLE * abs(pole) else 0.0
        confirmed.append(complex(real, imaginary))
    return confirmed


class _BarycentricSupportPoints(NamedTuple):
    """The support points of a barycentric rational fit: the samples that it interpolates."""

    places: Ints
    others: Ints  # the places of the other samples
    z: Any  # the supports, and then their conjugates
    cauchy: Any  # 1 / (s - z), with a row for each of the other samples

    @staticmethod
    def from_sample_indices(s: Any, sample_indices: Ints) -> _BarycentricSupportPoints:
        """Take the complex frequencies `s[sample_indices]` as the support points."""
        others = np.delete(np.arange(len(s)), sample_indices)
        z = np.concatenate([s[sample_indices], s[sample_indices].conj()])
        return _BarycentricSupportPoints(sample_indices, others, z, 1 / (s[others, None] - z))


class _RationalFit:
    """A barycentric rational fit of several responses with a common denominator."""

    @np.errstate(all="ignore")
    def __init__(self, supports: _BarycentricSupportPoints, data: Any) -> None:
        from scipy.linalg.lapack import dgeqrf

        count = len(supports.places)
        cauchy = supports.cauchy
        at_supports = data[:, supports.places]
        known = np.concatenate([at_supports, at_supports.conj()], axis=1)
        rest = data[:, supports.others]
        # This is the Loewner matrix, transposed, so that LAPACK needs no copy of it.
        loewner = ((rest - known.T[:, :, None]) * cauchy.T[:, None]).reshape(2 * count, -1)
        # The weights come in conjugate pairs, which makes the problem real.
        upper, lower = loewner[:count], loewner[count:]
        paired = np.concatenate([upper + lower, 1j * (upper - lower)])
        matrix = np.ascontiguousarray(paired).view(float)
        scale = np.sqrt(np.einsum("ij,ij->i", matrix, matrix)) + 1e-300
        triangle = np.triu(dgeqrf((matrix / scale[:, None]).T, overwrite_a=True)[0][: 2 * count])
        null = np.linalg.svd(triangle)[2][-1] / scale
        weights = null[:count] + 1j * null[count:]
        self._z = supports.z
        self._weights = np.concatenate([weights, weights.conj()]) / np.abs(weights).max()
        self._numerators = known * self._weights
        self._size = np.abs(data).max()
        fitted = self._numerators @ cauchy.T / (cauchy @ self._weights)
        self.misfit = float(np.fmin(np.abs(fitted - rest).max() / self._size, np.inf))

    @np.errstate(all="ignore")
    def poles(self) -> Any:
        """Return the poles of the fit, computed as a generalised eigenvalue problem.

        They are the zeros of the fit's denominator. The matrix of the problem is a real arrowhead
        matrix.
        """
        from scipy.linalg.lapack import dggev

        count = len(self._z) // 2
        first = np.arange(1, 2 * count, 2)  # each conjugate pair of supports has two rows
        arrow = np.zeros((2 * count + 1, 2 * count + 1))
        arrow[first, first + 1] = self._z[:count].imag
        arrow[first + 1, first] = -self._z[:count].imag
        arrow[0, 1:] = self._weights[:count].view(float)
        arrow[first, 0] = 1
        identity = np.eye(len(arrow))
        identity[0, 0] = 0
        real, imaginary, divisor, *_ = dggev(arrow, identity, compute_vl=False, compute_vr=False)
        poles = (real + 1j * imaginary) / divisor
        return poles[np.isfinite(poles)]

    @np.errstate(all="ignore")
    def relative_residue_magnitudes(self, poles: Any) -> Floats:
        """Return the magnitude of each pole's largest residue, relative to the largest response."""
        near = 1 / (poles[:, None] - self._z)
        residues = np.abs(self._numerators @ near.T / (near**2 @ self._weights))
        return np.asarray(residues.max(axis=0, initial=0.0) / self._size)
