"""The joint distribution of a design's boards.

Boards differ in d ranges: the initial values of some parts, and then terms of drift. The standard
space has one independent standard normal coordinate for each. A point u there is correlated to
z = u @ root, which is a Gaussian copula, and each z becomes the same quantile of its own range.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import ManufacturedBoardBatch, manufacturing_variation_mask

_LEAST_SHARE = 1e-16  # keeps a normal quantile finite
# A part that must be positive is held at this share of its middle, where its tail would pass zero.
_LEAST_VALUE = 1e-6
_FAR_TAIL = 6.0  # sigma, beyond which lies one part in a billion
_AT_END = 1e-10  # A place at the very end of a range is moved in by this share, to be finite.


class BoardDistribution:
    """The joint distribution of the part values of manufactured boards.

    It converts standard normal or uniform random numbers to each value's position in its range,
    from -1 to 1. Only a part whose normal distribution is not cut off can lie beyond that.
    """

    def __init__(self, problem: ToleranceProblem, nominal: Floats) -> None:
        from scipy.special import ndtr

        self.problem = problem
        self.nominal = nominal
        self.ranges = manufacturing_variation_mask(problem)
        terms, self.parts = self.ranges.nonzero()  # `parts` has each range's parameter
        self.size = len(self.parts)
        self._sigma = np.zeros(self.size)  # in half-widths; 0 for an even distribution
        self._tail = np.zeros(self.size)  # the share of the normal that is cut off at each end
        self._least = np.full(self.size, -1.0)
        self._most = np.ones(self.size)
        middles, half_widths = problem.tolerances.undrifted_centres_and_half_widths(nominal)
        for axis, index in enumerate(self.parts[terms == 0]):
            part = problem.parameters[index]
            if part.distribution != "normal":
                continue
            self._sigma[axis] = part.sigma_share(nominal[index])
            if part.truncate:
                self._tail[axis] = ndtr(-1 / self._sigma[axis])
                continue
            self._most[axis] = np.inf
            self._least[axis] = -np.inf
            if part.positive:
                room = (1 - _LEAST_VALUE) * middles[index] - part.drift_floor
                self._least[axis] = min(-1.0, -room / half_widths[index])
        self._normal = np.flatnonzero(self._sigma)
        self.correlated, self._root = _correlated_axes_and_matrix_root(
            problem, self.parts[terms == 0]
        )

    @property
    def is_bounded(self) -> bool:
        """Whether every board lies in the tolerance box."""
        return bool(np.isfinite(self._most).all())

    def build_board_batch(self, range_positions: Floats) -> ManufacturedBoardBatch:
        """Build a batch of boards from each one's position in each random range, from -1 to 1."""
        every = np.zeros((len(range_positions), *self.ranges.shape))
        every[:, self.ranges] = range_positions
        return ManufacturedBoardBatch(self.problem, self.nominal, every)

    def with_far_tail_copies(self, range_positions: Floats) -> Floats:
        """Return the given samples, and copies with the unbounded parts far in their tails.

        The samples are positions in the parts' ranges. A part is unbounded if its normal
        distribution is not cut off.
        """
        if self.is_bounded:
            return range_positions
        stretch = np.where(np.isinf(self._most), np.maximum(_FAR_TAIL * self._sigma, 1), 1.0)
        stretched = self.build_board_batch(
            np.maximum(range_positions[:, self.ranges] * stretch, self._least)
        )
        return np.concatenate([range_positions, stretched.places])

    def uniform_to_range_positions(self, uniform_numbers: Floats) -> Floats:
        """Convert independent uniform numbers in 0..1 to positions in the parts' ranges."""
        from scipy.special import ndtr, ndtri

        joined = self.correlated
        if len(joined):
            normals = ndtri(np.clip(uniform_numbers[:, joined], _LEAST_SHARE, 1 - _LEAST_SHARE))
            uniform_numbers = uniform_numbers.copy()
            uniform_numbers[:, joined] = ndtr(np.einsum("pi,ij->pj", normals, self._root))
        places = 2 * uniform_numbers - 1
        if len(self._normal):
            places[:, self._normal] = self._truncated_normal_quantiles(
                uniform_numbers[:, self._normal]
            )
            places = np.clip(places, self._least, self._most)
        return places

    def normal_to_range_positions(self, normal_points: Floats) -> Floats:
        """Convert independent standard normal points to positions in the parts' ranges."""
        return self.correlated_normal_to_positions(self.apply_correlation(normal_points))

    def apply_correlation(self, normal_points: Floats) -> Floats:
        """Convert independent standard normal points to correlated ones.

        The conversion matrix is symmetric. So the same method converts a gradient by the correlated
        variables to one by the independent variables.
        """
        if not len(self.correlated):
            return normal_points
        normals = normal_points.copy()
        normals[:, self.correlated] = np.einsum(
            "pi,ij->pj", normal_points[:, self.correlated], self._root
        )
        return normals

    def correlated_normal_to_positions(self, normals: Floats) -> Floats:
        """Map correlated standard normal values to the positions (-1..1) of equal probability.

        Each position is that of a part's value within its range. Both tails are computed as lower
        tails, for precision.
        """
        from scipy.special import ndtr

        tails = ndtr(-np.abs(normals))
        sizes = 1 - 2 * tails
        sizes[:, self._normal] = -self._truncated_normal_quantiles(tails[:, self._normal])
        return np.clip(np.sign(normals) * sizes, self._least, self._most)

    def position_derivatives_by_normal(
        self, normals: Floats, range_positions: Floats
    ) -> tuple[Floats, Floats]:
        """Return the first and second derivatives of range positions by their normal variables.

        `range_positions` must be the positions that the correlated values `normals` map to.
        """
        is_normal = self._sigma > 0
        sigma = np.where(is_normal, self._sigma, np.inf)
        scale = np.where(is_normal, self._sigma * (1 - 2 * self._tail), np.sqrt(2 / np.pi))
        first = scale * np.exp(((range_positions / sigma) ** 2 - normals**2) / 2)
        return first, first * (range_positions * first / sigma**2 - normals)

    def range_positions_to_normal(self, range_positions: Floats) -> Floats:
        """Convert positions in the parts' ranges back to independent standard normal points."""
        from scipy.special import ndtr, ndtri

        sizes = np.abs(range_positions) * (1 - _AT_END)
        tails = (1 - sizes) / 2
        normal = self._normal
        beyond = ndtr(-sizes[:, normal] / self._sigma[normal]) - self._tail[normal]
        tails[:, normal] = beyond / (1 - 2 * self._tail[normal])
        points = np.asarray(
            -np.sign(range_positions) * ndtri(np.maximum(tails, np.finfo(float).tiny))
        )
        if len(self.correlated):
            inverse = np.linalg.pinv(self._root, rcond=1e-6)
            points[:, self.correlated] = points[:, self.correlated] @ inverse
        return points

    def hessian_bound_in_independent_axes(self, curvatures: Floats) -> Floats:
        """Convert a diagonal Hessian from correlated normal variables to independent ones.

        The result is diagonal too, and bounds the exact Hessian from above.
        """
        if not len(self.correlated):
            return curvatures
        sizes = np.abs(self._root)
        spread = curvatures.copy()
        spread[:, self.correlated] = (curvatures[:, self.correlated] * sizes.sum(axis=0)) @ sizes
        return spread

    def _truncated_normal_quantiles(self, shares: Floats) -> Floats:
        from scipy.special import ndtri

        tail = self._tail[self._normal]
        shares = np.clip(tail + shares * (1 - 2 * tail), np.finfo(float).tiny, 1 - _LEAST_SHARE)
        return np.asarray(self._sigma[self._normal] * ndtri(shares))


def _correlated_axes_and_matrix_root(
    problem: ToleranceProblem, varied: Ints
) -> tuple[Ints, Floats]:
    """Return the indices of the correlated parts, and their correlation matrix's square root."""
    axis_of = {index: axis for axis, index in enumerate(varied.tolist())}
    pairs = [p for p in problem.correlations if p.one in axis_of and p.other in axis_of]
    if not pairs:
        return np.empty(0, np.int64), np.empty((0, 0))
    joined = sorted({index for pair in pairs for index in (pair.one, pair.other)})
    matrix = np.eye(len(joined))
    for one, other, rank in pairs:
        row, column = joined.index(one), joined.index(other)
        matrix[row, column] = matrix[column, row] = 2 * np.sin(np.pi * rank / 6)
    variances, axes = np.linalg.eigh(matrix)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T  # the symmetric one, which is unique
    root /= np.linalg.norm(root, axis=0)
    return np.array([axis_of[index] for index in joined], dtype=np.int64), root
