"""The vertex of greatest loss in a lossless cascade, without visiting most vertices.

Carry the set of impedances R + jX from the load towards the source. A lossless two-port maps the
half-plane R > 0 onto itself and keeps its hyperbolic distances, and the mismatch at the source
rises with the distance from the matched impedance. The farthest point of a set is a corner of its
hyperbolic convex hull, so after each element all other points can be dropped.

Hyperbolic lines are straight in the coordinates (X, X² + R²), where the hull is an ordinary one. It
is found here by a monotone chain rather than by Qhull: hulls that collapse to a line are usual, and
each turn is judged from differences to its own corner, which keeps the digits that stopbands need.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats, Ints
from design.circuits.cascade.staged import StagewiseVertexSearch
from design.compiled import kernel
from design.symbolic.graph import Real

_POINT_SECONDS = 100e-9  # to map, sort and test one impedance
# Impedances are held within these magnitudes, whose fourth powers are still floats. Beyond them the
# circuit blocks, and its loss is past the 300 dB that responses can show.
_LEAST = 1e-70
_MOST = 1e70


class ConvexHullVertexSearch(StagewiseVertexSearch):
    """Finds the tolerance corner at which a lossless cascade reflects the most.

    It works from the load to the source, and keeps only the convex hull of the impedances that can
    occur.
    """

    def _seconds_per_stage_corner(self, toleranced_counts: Floats) -> Floats:
        # Measured on transformers, a hull after b parameters has some 3 b + b² / 10 corners.
        return _POINT_SECONDS * np.minimum(
            2 ** np.minimum(toleranced_counts, 60),
            1 + 3 * toleranced_counts + toleranced_counts**2 / 10,
        )

    def _stage_formulas(self) -> list[Real]:
        """Return five formulas each for the load, every element and the source, in one list.

        The load and the source each give their resistance, their reactance and three zeros. An
        element with the chain matrix [[a, jb], [jc, d]] gives the real numbers a, b, c and d, and
        the determinant.
        """
        source, *chains, load = self._cascade.stage_chain_matrices
        outputs: list[Real] = [load.a.re, load.a.im, 0.0, 0.0, 0.0]
        for a, b, c, d, scale in reversed(chains):
            real = scale.im == 0
            outputs += [a.re, b.im, c.im, d.re] if real else [a.im, -b.re, -c.re, d.im]
            outputs.append(scale.abs2())
        return [*outputs, source.b.re, source.b.im, 0.0, 0.0, 0.0]

    def _find_worst_corner_per_stage(self, stage_values: Floats, worst_corners_out: Ints) -> None:
        _find_worst_mismatch_corners(stage_values, self._variants, worst_corners_out)


@kernel
def _find_worst_mismatch_corners(
    stage_values: Floats, corner_counts: Ints, worst_corners_out: Ints
) -> None:
    """For each frequency, find the tolerance corner with the largest mismatch at the source.

    A stage is the load, an element or the source. `corner_counts` gives the number of tolerance
    corners of each stage, and `stage_values` holds the stage's matrix entries at each corner. The
    index of each stage's worst corner is written to `worst_corners_out`, shaped (frequencies,
    stages).
    """
    last = len(corner_counts) - 1
    for f in range(len(worst_corners_out)):
        r, x = (
            stage_values[0, 0, : corner_counts[0], f].copy(),
            stage_values[0, 1, : corner_counts[0], f].copy(),
        )
        # By stage: variant * earlier corners + earlier corner.
        origins = [np.arange(corner_counts[0])]
        for stage in range(1, last):
            count = len(r)
            new_r = np.empty(count * corner_counts[stage])
            new_x = np.empty(count * corner_counts[stage])
            for v in range(corner_counts[stage]):
                a, b, c, d, determinant = stage_values[stage, :, v, f]
                for k in range(count):
                    re, im = d - c * x[k], c * r[k]
                    size = max(re * re + im * im, 1e-300)
                    reactance = ((a * x[k] + b) * re - a * r[k] * im) / size
                    new_r[v * count + k] = min(max(r[k] * determinant / size, _LEAST), _MOST)
                    new_x[v * count + k] = min(max(reactance, -_MOST), _MOST)
            kept = (
                _convex_hull_indices(new_r, new_x) if corner_counts[stage] > 1 else np.arange(count)
            )
            origins.append(kept)
            r, x = new_r[kept], new_x[kept]

        best = -1.0
        corner = 0
        for v in range(corner_counts[last]):
            rs, xs = stage_values[last, 0, v, f], stage_values[last, 1, v, f]
            for k in range(len(r)):
                mismatch = ((r[k] - rs) ** 2 + (x[k] + xs) ** 2) / (r[k] * rs)
                if mismatch > best:
                    best = mismatch
                    corner = k
                    worst_corners_out[f, last] = v
        for stage in range(last - 1, 0, -1):
            worst_corners_out[f, stage], corner = divmod(
                origins[stage][corner], len(origins[stage - 1])
            )
        worst_corners_out[f, 0] = corner


@kernel
def _convex_hull_indices(r: Floats, x: Floats) -> Ints:
    """Return the indices of the impedances r + jx that are vertices of their convex hull.

    The hull is taken in the hyperbolic geometry of the half-plane r > 0, because a lossless
    two-port preserves that geometry.
    """
    order = np.argsort(x, kind="mergesort")
    for k in range(1, len(order)):  # among equal reactances, by resistance
        j = k
        while j > 0 and x[order[j]] == x[order[j - 1]] and r[order[j]] < r[order[j - 1]]:
            order[j], order[j - 1] = order[j - 1], order[j]
            j -= 1
    stack = np.empty(2 * len(order), np.int64)
    top = 0
    for side in range(2):
        bottom = top
        for k in range(len(order)):
            c = order[len(order) - 1 - k] if side else order[k]
            while top - bottom >= 2:
                a, b = stack[top - 2], stack[top - 1]
                xa, xc = x[a] - x[b], x[c] - x[b]
                ua = xa * xa + (r[a] - r[b]) * (r[a] + r[b])
                uc = xc * xc + (r[c] - r[b]) * (r[c] + r[b])
                if xc * ua > xa * uc:
                    break
                top -= 1
            stack[top] = c
            top += 1
        top -= 1  # the other side starts with this end
    return stack[:top]
