"""A first look for the least stable outcome of a large circuit, at about one call for each part.

Similar stages have poles that lie close together, and a fit places those only roughly. Differences
over a small step then show nothing but that noise. So each part goes across its whole range.
"""

from __future__ import annotations

import numpy as np

from tolerance.worstcase.blackbox.basins import class_vertices
from tolerance.worstcase.blackbox.exploration import Explorer
from tolerance.worstcase.blackbox.outcomes import SweptOutcome, SweptOutcomes
from tolerance.worstcase.flips import single_flips

_RANDOM_PAIRS = 4  # of opposite vertices, among which the survey chooses its start
_ROUNDS = 3
# A round that takes less than this share of the damping is the last, as the next takes far less.
_SETTLED = 0.1


def survey_poles(outcomes: SweptOutcomes, explorer: Explorer, rng: np.random.Generator) -> None:
    """Add the least damped vertices to `outcomes`, each under its worst conditions."""
    box = outcomes.box
    drawn = box.vertex(rng.random((_RANDOM_PAIRS, len(box.nominal))) - 0.5)
    outcomes.sweep(np.vstack([drawn, -drawn, class_vertices(outcomes)]))
    explorer.search_conditions(other_boards=False)
    for _ in range(_ROUNDS):
        start = max(outcomes, key=lambda outcome: outcome.worst)
        if start.worst > 0:
            return
        _flip_together(outcomes, start)
        explorer.search_conditions(other_boards=False)
        if max(outcome.worst for outcome in outcomes) - start.worst < _SETTLED * -start.worst:
            return


def _flip_together(outcomes: SweptOutcomes, start: SweptOutcome) -> None:
    """Simulate each part at its other tolerance end, then combine the changes that cut damping.

    One combined vertex is simulated for each pole.
    """
    box = outcomes.box
    conditions = box.tolerances.conditions
    parts = np.flatnonzero(box.scatters & ~conditions)
    corner = np.where(conditions, start.offsets, box.vertex(start.offsets))
    at_corner, *alone = outcomes.sweep(
        np.vstack([corner, single_flips(corner[None], parts[None])[0]])
    )
    grids = [curve.frequency for curve in at_corner.curves]
    before = at_corner.errors_at(grids)
    gains = np.reshape([flipped.errors_at(grids) - before for flipped in alone], (-1, len(before)))
    together = np.tile(corner, (len(before), 1))
    together[:, parts] *= np.where(gains.T > 0, -1, 1)
    outcomes.sweep(together)
