"""Two cheap models of the errors, fitted to the outcomes that have been called so far.

One says how far an error may rise inside the box, and the other estimates gradients.
Both are made anew for each frequency, from the errors alone, so they serve any measurement.
Neither ever supplies a reported worst case. They only decide where calls are worth spending, and
give the solver rough gradients of the cases that do not yet limit the design.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats
from design.peaks.ripple import SampledErrorCurve

# A few points show only some of the curvature, and that of two parameters may cancel. So an inner
# point is taken to rise up to this many times as far above the vertices as any was seen to.
_MARGIN = 4.0
_LENGTH = 1.5  # over which an error keeps its trend, in distances from the centre to a vertex
_PLANE = 1e3  # the variance of a plane beside that process, so that no slope is taken for a bend
_MISFIT = 1e-7  # of the variance: what interpolation in frequency leaves, and close points need


class InteriorErrorRiseEstimate(NamedTuple):
    """An estimate of how far one limit's error may rise inside the box, by frequency.

    The errors at the vertices define a multilinear interpolant, whose maximum is at a vertex. So a
    point inside the box can be worse only by as much as the true error departs from that
    interpolant.
    """

    frequency: Floats
    mean: Floats  # of the vertices' errors
    height: Floats

    @staticmethod
    @np.errstate(invalid="ignore")
    def from_vertex_and_inner_curves(
        vertices: Floats,
        vertex_curves: Sequence[SampledErrorCurve],
        interior_offsets: Floats,
        interior_curves: Sequence[SampledErrorCurve],
    ) -> InteriorErrorRiseEstimate:
        """Estimate the rise from how far inner points depart from the vertices' interpolant.

        `vertex_curves` holds the error curves at the `vertices`, and `interior_curves` those at
        `interior_offsets`.
        """
        frequency = interior_curves[0].frequency
        at_vertices = _interpolate_errors(frequency, vertex_curves)
        at_probes = _interpolate_errors(frequency, interior_curves)
        expected = (
            (1 + interior_offsets[:, None] * vertices).prod(axis=2) @ at_vertices / len(vertices)
        )
        height = _MARGIN * np.fmin(np.abs(at_probes - expected), np.inf).max(axis=0)
        return InteriorErrorRiseEstimate(frequency, at_vertices.mean(axis=0), height)

    def interior_error_may_exceed(self, error: float) -> bool:
        """Say whether a maximum in the box's interior could be larger than `error`."""
        with np.errstate(invalid="ignore"):
            return not np.all(self.mean + self.height <= error)

    def rise_at_frequency(self, frequency: float) -> float:
        """Return how far the error may rise inside the box at one frequency."""
        return float(np.fmin(np.interp(frequency, self.frequency, self.height), np.inf))


def _interpolate_errors(frequency: Floats, curves: Sequence[SampledErrorCurve]) -> Floats:
    return np.array([np.interp(frequency, curve.frequency, curve.error) for curve in curves])


def gradient_estimation_weights(
    points_with_values: Floats, points_with_gradients: Floats
) -> Floats:
    """Return the weights that estimate a function's gradient at the origin from nearby data.

    With n variables, `points_with_values` holds K points and `points_with_gradients` holds M
    points. The data are the function's values at `points_with_values`, minus its value at the
    origin, followed by its gradients at `points_with_gradients`. So the weights have the shape (n,
    K + M n). The estimate comes from a Gaussian process so smooth that it acts as the polynomial of
    lowest degree that fits.
    """
    size = points_with_values.shape[1]
    length = _LENGTH * np.sqrt(size)
    value_sites = points_with_values / length
    slope_sites = (
        np.vstack([np.zeros(size), points_with_gradients]) / length
    )  # the first is the wanted one

    # The covariances of values with values, of values with slopes, and of slopes with slopes.
    of_values = _squared_exponential_kernel(value_sites, value_sites)[1]
    apart, alike = _squared_exponential_kernel(value_sites, slope_sites)
    mixed = (apart * alike[..., None]).reshape(len(points_with_values), -1)
    apart, alike = _squared_exponential_kernel(slope_sites, slope_sites)
    blocks = (np.eye(size) - apart[..., None] * apart[..., None, :]) * alike[..., None, None]
    of_slopes = blocks.swapaxes(1, 2).reshape(mixed.shape[1], -1)

    among_data = np.block([
        [of_values, mixed[:, size:]],
        [mixed[:, size:].T, of_slopes[size:, size:]],
    ])  # fmt: skip
    with_wanted = np.vstack([mixed[:, :size], of_slopes[size:, :size]])
    plane = np.block([
        [np.ones((len(points_with_values), 1)), value_sites],
        [
np.zeros((points_with_gradients.size, 1)),
np.tile(np.eye(size), (len(points_with_gradients), 1)),
],
    ])  # fmt: skip
    among_data = among_data + _PLANE * plane @ plane.T + _MISFIT * np.eye(len(plane))
    with_wanted = with_wanted + _PLANE * plane[:, 1:]
    weights: Any = np.linalg.solve(among_data, with_wanted).T
    weights[:, : len(points_with_values)] /= length
    return weights


def _squared_exponential_kernel(points: Floats, other_points: Floats) -> tuple[Floats, Floats]:
    """Return the differences between all pairs of points, and their Gaussian-kernel covariances."""
    apart = points[:, None] - other_points
    return apart, np.exp(-(apart**2).sum(axis=2) / 2)
