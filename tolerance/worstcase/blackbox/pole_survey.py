"""A first look for the least stable outcome of a large circuit, at about one call for each part.

Similar stages have poles that lie close together, and a fit places those only roughly. Differences
over a small step then show nothing but that noise. So each part goes across its whole range.
"""

from __future__ import annotations

import numpy as np

from tolerance.worstcase.blackbox.basins import vertices_moving_like_parts_together
from tolerance.worstcase.blackbox.exploration import BlackBoxExplorer
from tolerance.worstcase.blackbox.outcomes import OutcomeErrorCurves, SimulatedOutcomeStore
from tolerance.worstcase.flips import offsets_with_one_sign_flipped

_RANDOM_PAIRS = 4  # of opposite vertices, among which the survey chooses its start
_ROUNDS = 3
# A round that takes less than this share of the damping is the last, as the next takes far less.
_SETTLED = 0.1


def search_least_damped_vertices(
    outcome_store: SimulatedOutcomeStore, explorer: BlackBoxExplorer, rng: np.random.Generator
) -> None:
    """Add the least damped vertices to `outcome_store`, each under its worst conditions."""
    box = outcome_store.box
    drawn = box.corner_offsets_from_signs(rng.random((_RANDOM_PAIRS, len(box.nominal))) - 0.5)
    outcome_store.simulate_and_keep(
        np.vstack([drawn, -drawn, vertices_moving_like_parts_together(outcome_store)])
    )
    explorer.search_worst_conditions(try_other_part_values=False)
    for _ in range(_ROUNDS):
        start = max(outcome_store, key=lambda outcome: outcome.worst_error)
        if start.worst_error > 0:
            return
        _flip_parts_that_reduce_damping(outcome_store, start)
        explorer.search_worst_conditions(try_other_part_values=False)
        if (
            max(outcome.worst_error for outcome in outcome_store) - start.worst_error
            < _SETTLED * -start.worst_error
        ):
            return


def _flip_parts_that_reduce_damping(
    outcome_store: SimulatedOutcomeStore, start: OutcomeErrorCurves
) -> None:
    """Simulate each part at its other tolerance end, then combine the changes that cut damping.

    One combined vertex is simulated for each pole.
    """
    box = outcome_store.box
    conditions = box.tolerances.conditions
    parts = np.flatnonzero(box.varying_parameter_mask & ~conditions)
    corner = np.where(conditions, start.offsets, box.corner_offsets_from_signs(start.offsets))
    at_corner, *alone = outcome_store.simulate_and_keep(
        np.vstack([corner, offsets_with_one_sign_flipped(corner[None], parts[None])[0]])
    )
    grids = [curve.frequency for curve in at_corner.curves]
    before = at_corner.errors_at(grids)
    gains = np.reshape([flipped.errors_at(grids) - before for flipped in alone], (-1, len(before)))
    together = np.tile(corner, (len(before), 1))
    together[:, parts] *= np.where(gains.T > 0, -1, 1)
    outcome_store.simulate_and_keep(together)
