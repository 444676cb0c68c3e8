"""What the outcomes that have been called say about others, at no further call.

Both models are made anew for each frequency, from the errors alone, so they serve any measurement.
Neither ever supplies a reported worst case. They only decide where calls are worth spending, and
give the solver rough gradients of the cases that do not yet limit the design.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats
from design.peaks.ripple import SampledCurve

# A few points show only some of the curvature, and that of two parameters may cancel. So an inner
# point is taken to rise up to this many times as far above the vertices as any was seen to.
_MARGIN = 4.0
_LENGTH = 1.5  # over which an error keeps its trend, in distances from the centre to a vertex
_PLANE = 1e3  # the variance of a plane beside that process, so that no slope is taken for a bend
_MISFIT = 1e-7  # of the variance: what interpolation in frequency leaves, and close points need


class Bulge(NamedTuple):
    """How far one limit's error may rise inside the box, above what the vertices lead to expect.

    The vertices define a function that is linear in each offset, and whose maximum is therefore at
    one of them. Any worse case inside the box owes its height to the departure from that function.
    """

    frequency: Floats
    mean: Floats  # of the vertices' errors
    height: Floats

    @staticmethod
    @np.errstate(invalid="ignore")
    def of(
        vertices: Floats,
        outer: Sequence[SampledCurve],
        probes: Floats,
        inner: Sequence[SampledCurve],
    ) -> Bulge:
        """Compare the curves at some inner `probes` with those at all the `vertices`."""
        frequency = inner[0].frequency
        known, found = (
            np.array([np.interp(frequency, curve.frequency, curve.error) for curve in curves])
            for curves in (outer, inner)
        )
        expected = (1 + probes[:, None] * vertices).prod(axis=2) @ known / len(vertices)
        height = _MARGIN * np.fmin(np.abs(found - expected), np.inf).max(axis=0)
        return Bulge(frequency, known.mean(axis=0), height)

    def may_reach(self, error: float) -> bool:
        """Say whether a hump in the middle of the box could be as high as `error`."""
        with np.errstate(invalid="ignore"):
            return not np.all(self.mean + self.height <= error)

    def at(self, frequency: float) -> float:
        """Return the height at one frequency."""
        return float(np.fmin(np.interp(frequency, self.frequency, self.height), np.inf))


def slope_weights(swept: Floats, measured: Floats) -> Floats:
    """Return the weights (n, K + M n) that estimate a function's gradient at the origin.

    They apply to its values at the points `swept` (K, n), less that at the origin, and then to its
    gradients at the points `measured` (M, n). The estimate is that of a Gaussian process so smooth
    that it acts as a polynomial of the lowest degree that fits.
    """
    size = swept.shape[1]
    length = _LENGTH * np.sqrt(size)
    values, slopes = swept / length, np.vstack([np.zeros(size), measured]) / length

    def between(a: Floats, b: Floats) -> tuple[Floats, Floats]:
        apart = a[:, None] - b
        return apart, np.exp(-(apart**2).sum(axis=2) / 2)

    apart, alike = between(values, slopes)
    mixed = (apart * alike[..., None]).reshape(len(values), -1)
    apart, alike = between(slopes, slopes)
    blocks = (np.eye(size) - apart[..., None] * apart[..., None, :]) * alike[..., None, None]
    both = blocks.swapaxes(1, 2).reshape(mixed.shape[1], -1)
    known = np.block([
        [between(values, values)[1], mixed[:, size:]],
        [mixed[:, size:].T, both[size:, size:]],
    ])  # fmt: skip
    wanted = np.vstack([mixed[:, :size], both[size:, :size]])
    plane = np.block([
        [np.ones((len(values), 1)), values],
        [np.zeros((measured.size, 1)), np.tile(np.eye(size), (len(measured), 1))],
    ])  # fmt: skip
    known, wanted = known + _PLANE * plane @ plane.T, wanted + _PLANE * plane[:, 1:]
    weights: Any = np.linalg.solve(known + _MISFIT * np.eye(len(known)), wanted).T
    weights[:, : len(values)] /= length
    return weights
