"""The peaks of many sampled functions of one variable, located together and without slopes.

A bracket is three places around a peak, of which the middle one is the highest. It is narrowed at
the top of the parabola through them, or by the golden section where that is slow (Brent, 1973).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints

_GOLDEN = (3 - 5**0.5) / 2
# The golden section alone narrows a bracket to about 1e-6 of its width in this many steps.
_MOST_STEPS = 30
# A peak at the end of a line is probed this share of a step inside. One that is nearer to the end
# than half of that rises above the end by 1e-4 of its fall over one step.
_END_PROBE = 0.02
# A peak's ceiling holds if the function is concave. It is trusted, with this factor to spare, once
# it has shrunk by the same factor. On the convex flanks of a narrow resonance, it grows instead.
_SAFETY = 4.0
# Two places closer than this are the same, but for rounding.
_SAME_PLACE = 1e-9


class PeakBrackets(NamedTuple):
    """A batch of three-point brackets, each around one peak of a function of one variable.

    If a peak is at an end of the function's interval, the middle point coincides with that outer
    point.
    """

    line: Ints  # (B,) the function that each belongs to
    places: Floats  # (B, 3) in rising order
    heights: Floats  # (B, 3)

    def select_brackets(self, mask: Bools) -> PeakBrackets:
        """Return the brackets that `mask` selects."""
        return PeakBrackets(self.line[mask], self.places[mask], self.heights[mask])

    def max_rise_above_middle_sample(self) -> Floats:
        """Return how far each peak can lie above its middle sample, if the function is concave.

        The result is infinite for a peak at an end of the interval.
        """
        left, right = np.diff(self.places, axis=1).T
        fall = self.heights[:, 1:2] - self.heights[:, ::2]
        rise = np.maximum(fall[:, 0] * right / left, fall[:, 1] * left / right)
        return np.fmin(rise, np.inf)

    def narrowed_with_sample(self, new_x: Floats, new_y: Floats) -> PeakBrackets:
        """Return narrower brackets, given one new sample in each: the value `new_y` at `new_x`."""
        to_the_right = new_x > self.places[:, 1]
        order = np.where(to_the_right[:, None], [0, 1, 3, 2], [0, 3, 1, 2])
        shifted = to_the_right == (new_y > self.heights[:, 1])
        kept = np.where(shifted[:, None], order[:, 1:], order[:, :3])
        places = np.take_along_axis(np.column_stack([self.places, new_x]), kept, axis=1)
        heights = np.take_along_axis(np.column_stack([self.heights, new_y]), kept, axis=1)
        return PeakBrackets(self.line, places, heights)


def bracket_highest_peaks(
    sample_xs: Floats,
    sample_ys: Floats,
    extra_x: Floats,
    extra_y: Floats,
    noise: Floats,
    max_peaks: int,
) -> PeakBrackets:
    """Return three-point brackets around the highest peaks of several sampled functions.

    Each row of `sample_ys` holds one function's values at the abscissas in that row of `sample_xs`.
    Each function has one more value, `extra_y`, at the abscissa `extra_x`. A function gives up to
    `max_peaks` peaks, and a peak must stand out by more than the `noise`.
    """
    repeated = (np.abs(sample_xs - extra_x[:, None]) < _SAME_PLACE).any(axis=1)
    last = sample_xs.shape[1] - repeated
    sample_xs = np.column_stack([sample_xs, np.where(repeated, np.inf, extra_x)])
    sample_ys = np.column_stack([sample_ys, extra_y])
    if not repeated.all():
        order = np.argsort(sample_xs, axis=1, kind="stable")
        sample_xs = np.take_along_axis(sample_xs, order, axis=1)
        sample_ys = np.take_along_axis(sample_ys, order, axis=1)
    sample_ys[repeated, -1] = sample_ys[repeated, -2]
    padded = np.column_stack([sample_ys[:, 0], sample_ys, sample_ys[:, -1]])
    left = padded[:, :-2]
    right = padded[:, 2:]
    is_peak = (sample_ys >= np.maximum(left, right)) & np.isfinite(sample_ys)
    is_peak &= sample_ys > np.minimum(left, right) + noise[:, None]
    crowded = np.flatnonzero(is_peak.sum(axis=1) > max_peaks)
    ranking = np.argsort(np.where(is_peak[crowded], -sample_ys[crowded], np.inf), axis=1)
    is_peak[crowded[:, None], ranking[:, max_peaks:]] = False
    line, middle = np.nonzero(is_peak)
    columns = np.clip(middle[:, None] + [-1, 0, 1], 0, last[line, None])
    return PeakBrackets(line, sample_xs[line[:, None], columns], sample_ys[line[:, None], columns])


def narrow_peak_brackets(
    evaluate: Callable[[Ints, Floats], Floats],
    brackets: PeakBrackets,
    precision: float,
    noise: Floats,
    is_worth_narrowing: Callable[[PeakBrackets, Floats], Bools],
) -> None:
    """Narrow the brackets by Brent's method, until the height of each peak is known.

    `precision` is relative to the peak's rise above its first neighbours. `evaluate` takes the
    indices of functions and a column of abscissas, and returns the values there. It must record the
    best values itself, as nothing is returned from here. `is_worth_narrowing` takes brackets and an
    upper bound on each peak, and returns a mask of the brackets that are still worth narrowing.
    """
    brackets = brackets.select_brackets(
        is_worth_narrowing(brackets, np.full(len(brackets.line), np.inf))
    )
    brackets = _drop_brackets_peaking_at_an_end(evaluate, brackets, noise)
    with np.errstate(all="ignore"):
        fall = brackets.heights[:, 1] - brackets.heights.min(axis=1)
        first_rise = np.minimum(brackets.max_rise_above_middle_sample(), fall)
    allowed = precision * np.where(np.isfinite(fall), fall, 0.0) + noise[brackets.line]
    widths = np.full((len(fall), 2), np.inf)  # two steps ago, and one step ago
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            rise = brackets.max_rise_above_middle_sample()
            trusted = _SAFETY * rise < first_rise
            ceiling = np.where(trusted, brackets.heights[:, 1] + _SAFETY * rise, np.inf)
            width = brackets.places[:, 2] - brackets.places[:, 0]
            place = _next_sample_position(
                brackets, allowed, is_converging_slowly=width > widths[:, 0] / 2
            )
        going = (rise > allowed) & (width > _SAME_PLACE) & is_worth_narrowing(brackets, ceiling)
        if not going.any():
            return
        brackets = brackets.select_brackets(going)
        first_rise = first_rise[going]
        allowed = allowed[going]
        widths = np.column_stack([widths[going, 1], width[going]])
        height = evaluate(brackets.line, place[going, None])[:, 0]
        brackets = brackets.narrowed_with_sample(place[going], height)


def _drop_brackets_peaking_at_an_end(
    evaluate: Callable[[Ints, Floats], Floats], brackets: PeakBrackets, noise: Floats
) -> PeakBrackets:
    """Drop each bracket at an end of its interval, unless the function is higher just inside."""
    left, right = np.diff(brackets.places, axis=1).T
    at_end = (left == 0) | (right == 0)
    if not at_end.any():
        return brackets
    ends = brackets.select_brackets(at_end)
    place = ends.places[:, 1] + _END_PROBE * (right - left)[at_end]
    height = evaluate(ends.line, place[:, None])[:, 0]
    inside = ends.narrowed_with_sample(place, height).select_brackets(
        height > ends.heights[:, 1] + noise[ends.line]
    )
    return PeakBrackets._make(
        map(np.concatenate, zip(brackets.select_brackets(~at_end), inside, strict=True))
    )


def _next_sample_position(
    brackets: PeakBrackets, height_tolerance: Floats, is_converging_slowly: Bools
) -> Floats:
    """Return where to sample each bracket next."""
    left, right = np.diff(brackets.places, axis=1).T
    fall = brackets.heights[:, 1:2] - brackets.heights[:, ::2]
    curvature = (fall[:, 0] / left + fall[:, 1] / right) / (left + right)
    step = (fall[:, 0] / left / curvature - left) / 2
    wider = np.where(right > left, right, -left)
    # Once the top is known, a sample close to it on each side shows that nothing higher is left.
    close = np.minimum(np.sqrt(height_tolerance / curvature) / 2, _GOLDEN * np.abs(wider))
    at_top = np.abs(step) < close
    step = np.where(at_top, np.sign(wider) * close, step)
    usable = (-left < step) & (step < right) & (step != 0) & (at_top | ~is_converging_slowly)
    return brackets.places[:, 1] + np.where(usable, step, _GOLDEN * wider)
