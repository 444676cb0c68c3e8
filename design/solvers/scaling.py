"""The size of each variable, which is the unit that the methods step in.

A variable's size is its starting value, unless it starts at or near zero. A start of 1e-9 may be
nanofarads, or an ordinary variable that happens to be small, and a start of 0 may be in any unit.
The slopes tell what size would give it a usual effect. But a slope is also small at the floor of a
narrow trough, so a size grows only as far as one trial shows the slopes to last.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.solvers.feasibility import typical_variable_magnitudes
from design.solvers.interface import FeasibleRegion, FunctionValuesAndJacobian

_UNLIKE = 1e3  # effects one SI prefix apart point to different units
_FAINT = 1e-2  # a variable with less than this share of the usual effect would crawl
# Over an ordinary variable's size, its slope changes by up to this many times itself. One that
# changes faster belongs to a smaller variable.
_RECOGNISABLE = 10
_MOVE = 0.25  # the trial moves a variable by this share of its size, as a solver's first step would
_LEAST_MOVE = 1e-4  # over less, slopes from finite differences change by no more than their noise


def cautious_and_suggested_scales(
    x0: Floats, first_evaluation: FunctionValuesAndJacobian, region: FeasibleRegion
) -> tuple[Floats, Floats]:
    """Return a cautious and a suggested estimate of each variable's scale.

    The cautious estimate is mostly |x0|. The suggested one is larger where a step of the cautious
    size would have almost no effect. That is read from the Jacobian in `first_evaluation`, the
    evaluation at `x0`.
    """
    sizes = typical_variable_magnitudes(x0, region)
    if first_evaluation.jacobian is None:
        return sizes, sizes
    steepness = np.abs(first_evaluation.jacobian).max(axis=0)
    effect = steepness * sizes
    usual = np.append(effect[x0 != 0], np.abs(first_evaluation.values)).max()
    if not (0 < usual < np.inf and np.isfinite(effect).all()):
        return sizes, sizes
    fitting = np.divide(usual, steepness, out=sizes.copy(), where=steepness > 0)
    sizes = np.where((x0 == 0) & (effect > _UNLIKE * usual), fitting, sizes)
    faint = (effect < _FAINT * usual) & (region.lower <= 0) & (region.lower < region.upper)
    ordinary = (steepness > usual / _UNLIKE) & (steepness < _UNLIKE * usual)
    suggested = np.where(ordinary, 1.0, np.where(x0 == 0, fitting, sizes))
    return sizes, np.where(faint, np.maximum(sizes, suggested), sizes)


def trial_steps_for_variable_scales(
    x0: Floats, current_scales: Floats, suggested_scales: Floats, region: FeasibleRegion
) -> Floats:
    """Return a step for each variable, to test whether its entry in `suggested_scales` suits it.

    The step is 0 unless the suggested scale exceeds the present scale in `current_scales`. Each
    step goes towards the more distant of the variable's two bounds.
    """
    above = region.upper - x0
    below = x0 - region.lower
    moves = np.where(
        suggested_scales > current_scales, np.maximum(_MOVE * current_scales, _LEAST_MOVE), 0.0
    )
    return np.where(above >= below, np.minimum(moves, above), -np.minimum(moves, below))


def variable_scales_after_trial_step(
    current_scales: Floats,
    suggested_scales: Floats,
    moves: Floats,
    jacobian_before: Floats,
    jacobian_after: Floats,
) -> Floats:
    """Return each variable's final scale, after a test step of the size `moves`.

    `jacobian_before` and `jacobian_after` are the Jacobians before and after that step. The scale
    in `suggested_scales` is accepted, unless the derivatives changed too fast for it. The scale is
    then reduced, but not below the cautious scale in `current_scales`.
    """
    change = np.abs(jacobian_after - jacobian_before).max(axis=0, initial=0.0)
    reach = np.abs(moves) * np.abs(jacobian_before).max(axis=0, initial=0.0)
    lasting = np.divide(reach, change, out=suggested_scales.copy(), where=change > 0)
    return np.where(
        _RECOGNISABLE * lasting >= suggested_scales,
        suggested_scales,
        np.maximum(lasting, current_scales),
    )
