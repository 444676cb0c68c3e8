"""The size of each variable, which is the unit that the methods step in.

A variable's size is its starting value, unless it starts at or near zero. A start of 1e-9 may be
nanofarads, or an ordinary variable that happens to be small, and a start of 0 may be in any unit.
The slopes tell what size would give it a usual effect. But a slope is also small at the floor of a
narrow trough, so a size grows only as far as one trial shows the slopes to last.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import magnitudes
from design.solvers.interface import Evaluation, Region

_UNLIKE = 1e3  # effects one SI prefix apart point to different units
_FAINT = 1e-2  # a variable with less than this share of the usual effect would crawl
# Over an ordinary variable's size, its slope changes by up to this many times itself. One that
# changes faster belongs to a smaller variable.
_RECOGNISABLE = 10
_MOVE = 0.25  # the trial moves a variable by this share of its size, as a solver's first step would
_LEAST_MOVE = 1e-4  # over less, slopes from finite differences change by no more than their noise


def sizes_at(x0: Floats, first: Evaluation, region: Region) -> tuple[Floats, Floats]:
    """Return a cautious and a suggested estimate of each variable's scale.

    The cautious estimate is mostly |x0|. The suggested one is larger where a step of the cautious
    size would have almost no effect. That is read from the Jacobian in `first`, the evaluation at
    `x0`.
    """
    sizes = magnitudes(x0, region)
    if first.jacobian is None:
        return sizes, sizes
    steepness = np.abs(first.jacobian).max(axis=0)
    effect = steepness * sizes
    usual = np.append(effect[x0 != 0], np.abs(first.values)).max()
    if not (0 < usual < np.inf and np.isfinite(effect).all()):
        return sizes, sizes
    fitting = np.divide(usual, steepness, out=sizes.copy(), where=steepness > 0)
    sizes = np.where((x0 == 0) & (effect > _UNLIKE * usual), fitting, sizes)
    faint = (effect < _FAINT * usual) & (region.lower <= 0) & (region.lower < region.upper)
    ordinary = (steepness > usual / _UNLIKE) & (steepness < _UNLIKE * usual)
    suggested = np.where(ordinary, 1.0, np.where(x0 == 0, fitting, sizes))
    return sizes, np.where(faint, np.maximum(sizes, suggested), sizes)


def trial_moves(x0: Floats, sizes: Floats, suggested: Floats, region: Region) -> Floats:
    """Return a step for each variable, to test whether the `suggested` scale suits it.

    The step is 0 unless the suggested scale exceeds the present scale in `sizes`. Each step goes
    towards the more distant of the variable's two bounds.
    """
    above = region.upper - x0
    below = x0 - region.lower
    moves = np.where(suggested > sizes, np.maximum(_MOVE * sizes, _LEAST_MOVE), 0.0)
    return np.where(above >= below, np.minimum(moves, above), -np.minimum(moves, below))


def confirm_sizes(
    sizes: Floats, suggested: Floats, moves: Floats, before: Floats, after: Floats
) -> Floats:
    """Return each variable's final scale, after a test step of the size `moves`.

    `before` and `after` are the Jacobians before and after that step. The `suggested` scale is
    accepted, unless the derivatives changed too fast for it. The scale is then reduced, but not
    below the cautious scale in `sizes`.
    """
    change = np.abs(after - before).max(axis=0, initial=0.0)
    reach = np.abs(moves) * np.abs(before).max(axis=0, initial=0.0)
    lasting = np.divide(reach, change, out=suggested.copy(), where=change > 0)
    return np.where(_RECOGNISABLE * lasting >= suggested, suggested, np.maximum(lasting, sizes))
