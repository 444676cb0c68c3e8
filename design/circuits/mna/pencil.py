"""The poles of a block of lumped parts: the eigenvalues of its pencil G + s C.

C is a sum of r terms of rank one, U diag(c) V'. With a shift s0 at which the circuit is solvable,

    M = diag(c) V' (G + s0 C)^-1 U

is r by r, and each eigenvalue μ of M is a pole s0 - 1/μ. A loop of capacitors gives M an eigenvalue
of zero, and a node with no path for direct current gives a pole at the origin. Rounding scatters
both to either side of the axis. They are told from true poles once, by being the ones that change
altogether when the shift and the last digits of the terms change, and are left out from then on.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.mna.blocks import EquationBlock
from design.circuits.mna.roots import DeterminantRootFinder
from design.circuits.mna.small_gain import is_stable_by_small_gain
from design.poles import MARGINAL, SubcircuitPoles

_SHIFTS = 10.0 ** np.arange(-2, 15, 4)  # rad/s. Each shows the poles within 10 decades of it
_TRIALS = np.array([1.0, 0.37, 1.9, 0.71])  # factors on the shift
_LAST_DIGITS = 1e-14  # by which the trials change the terms
_AGREEMENT = 0.01  # a true pole's magnitude is the same in all trials, to this share
_ON_AXIS = 1e-9  # a real part under this share of a pole, or under its rounding, counts as zero
_AT_ORIGIN = 1e-11  # and so does one under this share of the pole's usual magnitude
_ROUNDING_MARGIN = 30  # on the scatter between the trials, since four of them understate rounding
_OFF_POLE = 1.3  # on the shift, which would otherwise fall on a lone unstable real pole
# With so many reactances or more, a block is tested for eigenvalues that rounding moves by this
# share, though they lie within this factor of the shift. A sound one moves by 1e-10 at most.
_LONG_CHAIN = 12
_SCATTERED = 1e-6
_NEAR_SHIFT = 1e3
_MOST_RANKS = 6  # how many of the least stable pairs of poles are searched
_BESIDE = 1 + 1e-10  # the matrix is solved this near to a pole, to give its null vectors
_MOST_NUMBERS = 1 << 21  # in one batch of matrices, which bounds the memory


class MatrixPencilPoles(SubcircuitPoles):
    """The poles of a lumped subcircuit, computed as the values of s that make G + s C singular.

    `probes` holds a few random parameter vectors, so that no two parts cancel by having equal
    values. They are used to count the poles and to find each pole's typical magnitude. Raises
    ValueError if rounding ruins the eigenvalues, and `DeterminantRootFinder` cannot find the poles
    either.
    """

    def __init__(self, block: EquationBlock, probes: Floats) -> None:
        self._block = block
        self.parameters = block.parameter_indices
        self._size = probes.shape[1]
        self._reactive = [i for i, term in enumerate(block.terms) if term.reactive != 0]
        self._driven = block.incidence_matrices[0][:, self._reactive]
        coefficients = block.stamp_coefficients(probes)
        # The shift that shows the most poles is moved to the middle of them.
        candidates = []
        for shift in _SHIFTS:
            candidates.append(self._true_pole_slice_values_and_error(coefficients[:, 0], shift))
            if len(candidates[-1][1]) == len(self._reactive):  # no other shift can show more
                break
        self._kept, poles, self._noise = max(candidates, key=lambda candidate: len(candidate[1]))
        self._shift = _SHIFTS[0]
        if len(poles):
            self._shift = _OFF_POLE * np.sqrt(np.abs(poles[0] * poles[-1]))
            self._kept, poles, self._noise = self._true_pole_slice_values_and_error(
                coefficients[:, 0], self._shift
            )
        self._roots = None
        if len(self._reactive) >= _LONG_CHAIN and self._are_eigenvalues_ill_conditioned(
            coefficients[:, 0]
        ):
            [guesses] = self._eigenvalues(coefficients[0, :1], coefficients[1, :1], self._shift)
            self._roots = DeterminantRootFinder(block, coefficients[:2, 0], guesses, self._shift)
            self._noise = _ON_AXIS
            poles = self._roots.first
        self.count = len(poles)
        self._usual_magnitudes = np.median(
            np.abs(self._poles_from_coefficients(coefficients)), axis=0
        )
        self.fastest = float(self._usual_magnitudes.max(initial=0.0))
        self.ranks = min(_MOST_RANKS, (self.count + 1) // 2)
        size = block.size
        order = len(self._reactive)
        self.cost = 3e-6 + 1e-10 * size**2 * (size + len(block.terms)) + 1e-7 * order**2.2

    @np.errstate(all="ignore")
    def instability_measure(
        self, points: Floats, pole_ranks: Ints, with_gradients: bool
    ) -> tuple[Floats, Floats | None]:
        step = max(
            1, _MOST_NUMBERS // (self._block.size * max(self._block.size, self._driven.shape[1]))
        )
        value = np.empty(pole_ranks.shape)
        gradient = np.zeros((*pole_ranks.shape, self._size if with_gradients else 0))
        for rows in (slice(i, i + step) for i in range(0, len(points), step)):
            coefficients = self._block.stamp_coefficients(points[rows])
            poles = self._poles_from_coefficients(coefficients)
            every = self._instability_of_poles(poles)
            # Of a conjugate pair, one will do.
            chosen = np.take_along_axis(np.argsort(-every, axis=1), 2 * pole_ranks[rows], 1)
            value[rows] = np.take_along_axis(every, chosen, 1)
            for column in range(pole_ranks.shape[1] if with_gradients else 0):
                pole = np.take_along_axis(poles, chosen[:, [column]], 1)[:, 0]
                moves = self._pole_gradients(points[rows], coefficients, pole)
                usual = self._usual_magnitudes[chosen[:, [column]]]
                z = pole[:, None] / usual
                dz = moves / usual
                scale = 1 + np.abs(z) ** 2
                change = (dz.real - z.real * (z.conj() * dz).real / scale) * np.sqrt(2 / scale)
                gradient[rows, column] = np.nan_to_num(change, posinf=0, neginf=0)
        gradient[value == MARGINAL] = 0
        return value, gradient if with_gradients else None

    @np.errstate(all="ignore")
    def least_stable_pole(self, point: Floats) -> complex:
        poles = self._poles_from_coefficients(self._block.stamp_coefficients(point[None]))
        pole = poles[0, self._instability_of_poles(poles)[0].argmax()]
        return complex(pole.real, abs(pole.imag))

    @np.errstate(all="ignore")
    def is_surely_stable(self, parameter_vectors: Floats) -> bool:
        coefficients = self._block.stamp_coefficients(parameter_vectors)[:2]
        low = coefficients.min(axis=1)
        high = coefficients.max(axis=1)
        centre = (low + high) / 2
        poles = self._poles_from_coefficients(centre[:, None])[0]
        return is_stable_by_small_gain(self._block, centre, high - centre, poles)

    def poles(self, points: Floats) -> Any:
        return self._poles_from_coefficients(self._block.stamp_coefficients(points))

    def _instability_of_poles(self, poles: Any) -> Floats:
        """Return a smooth, bounded measure of how far each pole lies in the right half-plane.

        It is negative for a stable pole.
        """
        z = poles / self._usual_magnitudes
        marginal = np.abs(z.real) <= np.maximum(self._noise * np.abs(z), _AT_ORIGIN)
        value = np.where(
            marginal | np.isinf(z), MARGINAL, z.real * np.sqrt(2 / (1 + np.abs(z) ** 2))
        )
        return np.fmin(value, np.inf)  # an outcome that has no equations does not pass

    def _poles_from_coefficients(self, stamp_coefficients: Floats) -> Any:
        """Return a row of poles for each set of MNA stamp values, sorted by rising magnitude.

        Spurious eigenvalues, which rounding has made, are left out.
        """
        if self._roots:
            return np.array(
                [self._roots.find_roots(each) for each in stamp_coefficients.transpose(1, 0, 2)]
            )
        return self._eigenvalues(stamp_coefficients[0], stamp_coefficients[1], self._shift)[
            :, self._kept
        ]

    @np.errstate(all="ignore")
    def _are_eigenvalues_ill_conditioned(self, stamp_coefficients: Floats) -> bool:
        """Say whether the eigenvalues are too sensitive to rounding to be used as poles.

        They are computed by the shift-and-invert method with two different shifts. Eigenvalues near
        the shift should be the most accurate, so the answer is true if even those disagree.
        """
        one, other = (
            self._eigenvalues(
                stamp_coefficients[[0]], stamp_coefficients[[1]], self._shift * factor
            )[0]
            for factor in _TRIALS[:2]
        )
        near = one[np.abs(np.log(np.abs(one) / self._shift)) < np.log(_NEAR_SHIFT)]
        return bool((np.abs(1 - other / near[:, None]).min(axis=1) > _SCATTERED).any())

    @np.errstate(all="ignore")
    def _eigenvalues(self, constant: Floats, reactive: Floats, shift: float) -> Any:
        """Return the pencil's eigenvalues for each row of stamp values, by rising magnitude.

        There is one for each reactive stamp, so spurious ones made by rounding are included.
        """
        reactive_terms = self._reactive
        solved = self._block.solve(constant + shift * reactive, self._driven)
        M = reactive[:, reactive_terms, None] * self._block.voltages_across_stamps(
            solved, reactive_terms
        )
        finite = np.isfinite(M).all(axis=(1, 2))
        mu = np.linalg.eigvals(np.where(finite[:, None, None], M, 0.0)).astype(complex)
        poles = np.where(mu == 0, np.inf, shift - 1 / mu)
        poles[~finite] = np.nan
        return np.take_along_axis(poles, np.argsort(np.abs(poles), axis=1), 1)

    @np.errstate(all="ignore")
    def _true_pole_slice_values_and_error(
        self, stamp_coefficients: Floats, shift: float
    ) -> tuple[slice, Any, float]:
        """Separate the true poles from spurious eigenvalues that rounding has made.

        A true pole stays put when the stamp values and the eigenvalue solver's `shift` are
        perturbed. Returns the slice that selects the true poles from the sorted eigenvalues, the
        poles themselves, and their relative rounding error.
        """
        rng = np.random.default_rng(0)
        perturbed = stamp_coefficients[:2, None] * (
            1 + _LAST_DIGITS * rng.normal(size=(2, len(_TRIALS), stamp_coefficients.shape[1]))
        )
        trials = np.vstack(
            [
                self._eigenvalues(perturbed[0, [i]], perturbed[1, [i]], shift * factor)
                for i, factor in enumerate(_TRIALS)
            ]
        )
        sizes = np.abs(trials)
        true = np.flatnonzero(np.ptp(sizes, axis=0) < _AGREEMENT * sizes.min(axis=0))
        kept = slice(true[0], true[-1] + 1) if len(true) else slice(0)
        # Only a pole near the axis can be taken to the wrong side of it by rounding.
        shares = trials[:, kept].real / sizes[:, kept]
        scatter = np.ptp(shares[:, np.abs(shares).max(axis=0) < _AGREEMENT**2], axis=0)
        return kept, trials[0, kept], max(_ON_AXIS, _ROUNDING_MARGIN * scatter.max(initial=0.0))

    def _pole_gradients(self, points: Floats, stamp_coefficients: Floats, pole: Any) -> Any:
        """Return the derivatives of one pole by the parameters, shaped (points, parameters).

        For a pole p of the matrix G + s C, they are dp = -y' (dG + p dC) x / y' C x. Here x and y
        are the right and left null vectors of G + p C.
        """
        factors = stamp_coefficients[0] + _BESIDE * pole[:, None] * stamp_coefficients[1]
        block = self._block
        anything = np.cos(1.0 + np.arange(block.size))[:, None]
        x = block.voltages_across_stamps(block.solve(factors, anything))[:, :, 0]
        y = block.voltages_across_stamps(
            block.solve(factors, anything, transposed=True), transposed=True
        )[:, :, 0]
        weights = x * y / (x * y * stamp_coefficients[1]).sum(axis=1, keepdims=True)
        terms, parameters, (constant, reactive) = self._block.stamp_coefficient_derivatives(points)
        slopes = np.zeros((self._size, len(points)), complex)
        np.add.at(
            slopes, parameters, (-weights[:, terms] * (constant + pole[:, None] * reactive)).T
        )
        return slopes.T
