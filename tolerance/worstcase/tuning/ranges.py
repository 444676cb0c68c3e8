"""The range of a quantity that has no limit, over boards that are tuned for the other ones.

Such a quantity has no say in the settings. It is measured on the boards that the search has tuned
anyway, and on those that are worst without tuning. A thorough search then goes from the worst of
them to its neighbouring vertices, for as long as one of those is worse.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.conditions import sweeps_for
from tolerance.worstcase.tuning.population import Population, places_and_settings
from tolerance.worstcase.tuning.probes import LimitProbe, SamplingPlan
from tolerance.worstcase.tuning.setup import first_grid
from tolerance.worstcase.tuning.situations import Situations

_MOST_ROUNDS = 6  # of tuning a board's neighbours. A nearly linear quantity needs two


def extreme_case(population: Population, index: int, hints: Cases, is_thorough: bool) -> Cases:
    """Return the worst value over tuned boards of a quantity that is only reported, as a case.

    `index` selects the quantity and its side in `problem.all_limits`. `hints` holds outcomes to try
    first.
    """
    problem = population.problem
    nominal = population.setup.nominal
    situations = Situations(problem, nominal)
    probe = LimitProbe(problem, index, nominal, situations)
    hinted_places, hinted_situations = situations.of_outcomes(hints.offsets)
    grid = first_grid(problem, index, nominal)
    plan = SamplingPlan(grid, situations.first(), grid, sweeps_for(problem, [probe.limit]))
    plan = plan.including(hints.frequency, hinted_situations)
    population.tune(hinted_places)

    def worst_board() -> tuple[Floats, Floats, dict[bytes, float]]:
        """Return the worst board's place and settings, and the error at each board's place."""
        places, settings = places_and_settings(population.boards)
        errors = probe.sampled_errors(places, settings, plan).max(axis=1)
        by_place = dict(zip(map(np.ndarray.tobytes, places + 0.0), errors, strict=True))
        return places[errors.argmax()], settings[errors.argmax()], by_place

    place, settings, _ = worst_board()
    parts = np.flatnonzero(population.toleranced)
    for _ in range(_MOST_ROUNDS if is_thorough else 0):
        vertex = np.where(place < 0, -1.0, 1.0) * population.toleranced + 0.0
        neighbours = np.tile(vertex, (len(parts), 1))
        neighbours[np.arange(len(parts)), parts] *= -1
        if not population.tune(np.vstack([vertex, neighbours])):
            break
        errors = worst_board()[2]
        is_worse = [errors[row.tobytes()] > errors[vertex.tobytes()] for row in neighbours]
        vertex[parts[is_worse]] *= -1
        population.tune(vertex[None])
        place, settings, _ = worst_board()

    suspect = probe.most_harmful(place, probe.table(place, settings, plan))
    [sample] = probe.worst(place[None], settings[None], plan, suspect[None])
    return Cases(
        key=np.array([NO_KEY]),
        limit=np.array([index]),
        frequency=np.array([sample.frequency]),
        peak=np.zeros(1, bool),
        offsets=situations.offsets(place[None], sample.situation[None]),
        error=np.array([sample.error]),
        gradient=np.zeros((1, len(nominal))),
        settings=settings[None],
    )
