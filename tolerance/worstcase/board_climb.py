"""Climbing to the worst board and its worst conditions, by turns.

The worst vertex at a condition's ends says little about a peak between them. Nor can a flip at the
peak's own conditions show it, since the peak moves with the parts. So each climb alternates:

1. Search the conditions of one board, with `find_worst_conditions`.
2. Go to the vertex that the gradient points at there. At a peak over the conditions, the gradient
   by the parts is also that of the peak's height (Danskin, 1967).
3. If that vertex is lower, the top of the ridge lies between the two boards, so shorten the move.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np

from design.arrays import Floats, Ints
from design.specs.limits import Limit
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.conditions import ConditionSweepSettings, find_worst_conditions

# Takes the numbers of K climbs and an outcome's offsets (K, n) for each.
ClimbFunction = Callable[[Ints, Floats], Floats]

# The second board is nearly always the last. The others allow for a gradient that turns, and for a
# shortened move.
_MOST_BOARDS = 5
# A parabola that peaks at this share of a move gains under a hundredth of what the move lost.
_LEAST_SHARE = 0.08
_ROUNDING = 1e-14  # a move to a vertex may miss it by this much
# Each of a few fixed frequencies can peak at conditions of its own. More than this lie so close
# together that they act as a band.
_MOST_SEPARATE = 4
# A part whose effect is below this share of the strongest part's stays where it is, as that is the
# noise of a finite difference.
_NO_EFFECT = 1e-6
# A resonance grows faster than its gradient says. So a move may gain this many times the promise.
_OPTIMISM = 3.0
_MOST_FOR_EDGES = 3  # wide conditions, whose box has twelve edges. Four would have 32


def frequencies_to_search_separately(limit: Limit) -> Floats:
    """Return the frequencies at which the worst operating conditions are sought separately.

    A band, or a long list of frequencies, is searched as a whole. The result is then a single NaN.
    """
    domain = limit.spec.domain
    if domain.continuous_range or len(domain.sample_frequencies(1)) > _MOST_SEPARATE:
        return np.array([np.nan])
    return domain.sample_frequencies(1)


def start_offsets_for_condition_search(box: LimitToleranceBox, worst_offsets: Floats) -> Floats:
    """Return the starting outcomes for a search of the operating conditions, as offsets.

    `worst_offsets` is the worst outcome so far. If a condition spans decades, the parts also start
    at the centre and at the opposite vertex: such a range can hold several peaks, and the parts
    that raise one often lower another.
    """
    if not box.log_scale_condition_mask.any():
        return worst_offsets[None]
    conditions = box.tolerances.conditions
    return np.array(
        [np.where(conditions, worst_offsets, sign * worst_offsets) for sign in (1, 0, -1)]
    )


def maximise_over_parts_and_conditions(
    box: LimitToleranceBox,
    starts: Floats,
    error_function: ClimbFunction,
    gradient_function: ClimbFunction,
    sweep_settings: ConditionSweepSettings,
    noise: Floats,
    limit_indices: Ints,
) -> tuple[Floats, Floats]:
    """Maximise the error over conditions and part values in turn, from each row of `starts`.

    Return the offsets and the error that each ascent reaches. The functions `error_function` and
    `gradient_function` take the indices of some ascents and a row of offsets for each. They return
    the errors, and the derivatives by the offsets. `noise` and `limit_indices` have an entry for
    each ascent: the change in error that counts as none, and the index of its limit. An ascent is
    dropped once it cannot catch up with the highest one for the same limit.
    """
    reached = starts.copy()
    heights = np.full(len(starts), -np.inf)
    climbs = np.arange(len(starts))
    moves = np.zeros(starts.shape)  # from each climb's best outcome to the board that it tries next
    promises = np.zeros(len(starts))  # what the gradient says that each move gains
    for _ in range(_MOST_BOARDS):
        boards = reached[climbs] + moves[climbs]
        boards = np.where(np.abs(boards) > 1 - _ROUNDING, np.sign(boards), boards)
        outcomes, error = _move_to_worst_conditions(
            box, climbs, boards, error_function, sweep_settings, noise
        )
        rose = error > heights[climbs]
        risen = climbs[rose]
        overshot = climbs[~rose]
        shares = _parabolic_backtrack_fraction(promises[overshot], heights[overshot] - error[~rose])
        moves[overshot] *= shares[:, None]
        promises[overshot] *= shares
        reached[risen] = outcomes[rose]
        heights[risen] = error[rose]
        if np.any(heights == np.inf):
            break
        if len(risen):
            gradient = np.nan_to_num(gradient_function(risen, reached[risen]))
            vertices = _move_parts_to_worse_tolerance_end(box, reached[risen], gradient)
            moves[risen] = vertices - reached[risen]
            promises[risen] = (gradient * moves[risen]).sum(axis=1)
        hope = heights[climbs] + _OPTIMISM * promises[climbs]
        lead = np.array([heights[limit_indices == limit_indices[climb]].max() for climb in climbs])
        is_worthwhile = rose | (promises[climbs] > noise[climbs])
        climbs = climbs[moves[climbs].any(axis=1) & is_worthwhile & (hope >= lead)]
        if not len(climbs):
            break
    return reached, heights


def _parabolic_backtrack_fraction(promised_gain: Floats, loss: Floats) -> Floats:
    """Return the fraction of each failed step to retry, by parabolic interpolation.

    The fraction is 0 where the parabola peaks so near the start of the step that nothing is to be
    gained.
    """
    with np.errstate(invalid="ignore"):
        shares = promised_gain / (2 * (promised_gain + loss))
        return np.where(shares > _LEAST_SHARE, shares, 0.0)


def _move_to_worst_conditions(
    box: LimitToleranceBox,
    search_indices: Ints,
    board_offsets: Floats,
    error_function: ClimbFunction,
    sweep_settings: ConditionSweepSettings,
    noise: Floats,
) -> tuple[Floats, Floats]:
    """Move each set of part offsets to its worst operating conditions.

    Return the resulting offsets, and the error at each.
    """
    ranges = box.condition_ranges

    def under(rows: Ints, conditions: Floats) -> Floats:
        offsets = board_offsets[rows]
        offsets[:, ranges.parameters] = conditions
        return offsets

    worst = find_worst_conditions(
        lambda rows, conditions: error_function(search_indices[rows], under(rows, conditions))[
            :, None
        ],
        ranges,
        len(board_offsets),
        starts=_condition_search_starts_per_board(box, board_offsets, sweep_settings),
        sweep_settings=sweep_settings,
        noise=noise[search_indices, None],
    )
    return under(np.arange(len(board_offsets)), worst.conditions[:, 0]), worst.error[:, 0]


def _condition_search_starts_per_board(
    box: LimitToleranceBox, board_offsets: Floats, sweep_settings: ConditionSweepSettings
) -> Floats:
    """Return starting points for the search of conditions, as (boards, starts, conditions).

    Each board starts at its present conditions. If several conditions span decades, the worst value
    of one depends on the others. So points along every edge of their box are tried as well.
    """
    ranges = box.condition_ranges
    given = board_offsets[:, None, ranges.parameters]
    wide = np.flatnonzero(ranges.growth)
    if not 1 < len(wide) <= _MOST_FOR_EDGES:
        return given
    edges: list[tuple[float, ...]] = []
    for along in wide:
        levels = np.linspace(-1, 1, ranges.sweep_point_counts(sweep_settings)[along])
        edges += product(*(levels if axis == along else (-1.0, 1.0) for axis in wide))
    edges = list(dict.fromkeys(edges))  # they share their corners
    positions = np.zeros((len(edges), len(ranges.parameters)))
    positions[:, wide] = edges
    on_edges = np.where(ranges.growth != 0, ranges.log_scale_to_linear_offsets(positions), given)
    return np.concatenate([given, on_edges], axis=1)


def _move_parts_to_worse_tolerance_end(
    box: LimitToleranceBox, offsets: Floats, gradient: Floats
) -> Floats:
    """Move each part to the tolerance end that raises the error, and keep the conditions."""
    conditions = box.tolerances.conditions
    pull = np.where(conditions, 0.0, gradient)
    pulled = np.abs(pull) > _NO_EFFECT * np.abs(pull).max(axis=1, keepdims=True)
    ends = box.corner_offsets_from_signs(np.where(pulled, pull, offsets))
    return np.where(conditions, offsets, ends)
