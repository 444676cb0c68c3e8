"""Limits that vary with frequency."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from design.arrays import Floats

# A step becomes a ramp this wide, as a share of its frequency. That is finer than a specification
# is stated, and ten times the distance at which a band's grid takes two samples for one.
_RAMP = 1e-6


@dataclass(frozen=True)
class PiecewiseLinearLimit:
    """A limit that varies with frequency, in straight lines between given points."""

    frequencies: tuple[float, ...]  # rising; at least two
    levels: tuple[float, ...]

    @classmethod
    def from_breakpoints(
        cls, points: Sequence[tuple[float, float]], sign: int
    ) -> PiecewiseLinearLimit:
        """Return the piecewise-linear limit through (frequency, level) points.

        `sign` is +1 for an upper limit, -1 for a lower limit, and 0 for a target. Two levels at one
        frequency form a step. The step becomes a steep ramp on the more lenient side, so that the
        stricter level holds at the step's frequency. A target has no stricter level, and so cannot
        have a step. Raises ValueError for invalid points.
        """
        given = list(points if points[0][0] <= points[-1][0] else reversed(points))
        rising = sorted(given, key=lambda point: point[0])
        knots = [
            (frequency, [level for (_, level), _ in groupby(same)])
            for frequency, same in groupby(rising, key=lambda point: point[0])
        ]
        if len(knots) < 2:
            raise ValueError("a mask needs points at two frequencies or more")
        corners = []
        for k, (frequency, levels) in enumerate(knots):
            strict = min(levels, key=lambda level: sign * level)
            corners.append((frequency, strict))
            if len(levels) == 1:
                continue
            problem = f"has {len(levels)} levels at {frequency:g} Hz; for a step"
            if not sign:
                raise ValueError(f"{problem}, write the target as two specs")
            if len(levels) > 2 or given != rising:
                raise ValueError(
                    f"{problem}, give two levels there, with all points in order of frequency"
                )
            side, lenient = (1, levels[1]) if strict == levels[0] else (-1, levels[0])
            if 0 <= k + side < len(knots):
                beyond, others = knots[k + side]
                share = min(_RAMP * abs(frequency / (beyond - frequency)) or _RAMP, 1 / 4)
                level = lenient + share * (others[0 if side > 0 else -1] - lenient)
                corners.append((frequency + share * (beyond - frequency), level))
        return cls(*zip(*sorted(corners), strict=True))

    def level_and_slope_at(self, frequencies: Floats) -> tuple[Floats, Floats]:
        """Return the limit's value and its slope at each of the `frequencies`.

        At a breakpoint, the slope is that of the segment to the right.
        """
        knots = np.array(self.frequencies)
        levels = np.array(self.levels)
        piece = np.searchsorted(knots[1:-1], frequencies, side="right")
        slope = (np.diff(levels) / np.diff(knots))[piece]
        return levels[piece] + slope * (frequencies - knots[piece]), slope
