"""The stability of a design whose poles are found outcome by outcome, too slowly for a search."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, first_rows
from design.circuits.fitted_poles import NO_POLE
from design.vertices import all_vertices
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.results.sections.stability import LeastStablePole

_ENUMERATED = 6  # parts, up to which every corner is tried
_LIMITING = 8  # of the specifications' worst outcomes, which are tried too
_CLIMBS = 2  # towards the corner that the slopes of the least damping point to


class FittedStability(NamedTuple):
    """Whether the outcomes that were tried are stable, judged by their fitted poles."""

    stable: bool | None
    pole: LeastStablePole | None
    warnings: list[str]


_UNKNOWN = FittedStability(
    None, None, ["Stability was not checked, because no poles fit the simulated responses."]
)


def fitted_stability(
    problem: ToleranceProblem, nominal: Floats, worst: Floats
) -> FittedStability | None:
    """Try the corners and the first `worst` offsets, if the model can tell their poles."""
    if problem.ignores_stability:
        return None
    box, size = ToleranceBox(problem.tolerances, nominal), len(nominal)
    varied = box.varied
    offsets = np.vstack([np.zeros(size), worst[first_rows(worst)[:_LIMITING]]])
    poles = problem.model.least_stable_poles(box.points(offsets))
    if poles is None:
        return None

    def tried(more: Any) -> Any:
        nonlocal offsets, poles
        found = problem.model.least_stable_poles(box.points(more))
        offsets, poles = np.vstack([offsets, more]), np.append(poles, found)
        return found.real / np.abs(found)

    every = len(varied) <= _ENUMERATED
    if np.isnan(poles[0]):
        return _UNKNOWN
    if every:
        tried(box.vertex(all_vertices(varied.tolist(), size)))
    else:
        corner = np.zeros(size)
        for _ in range(_CLIMBS):
            moved = np.tile(corner, (1 + len(varied), 1))
            moved[1 + np.arange(len(varied)), varied] = np.where(corner[varied] > 0, -1, 1)
            growth, corner = tried(moved), np.zeros(size)
            better = growth[1:] > growth[0]
            own = moved[1 + np.arange(len(varied)), varied]
            corner[varied] = np.where(better, own, -own)
        tried(corner[None])
    growth = poles.real / np.abs(poles)
    if np.isnan(growth).any() and not np.any(growth > 0):
        return _UNKNOWN
    row = int(np.nanargmax(growth))
    pole = complex(math.nan, math.nan) if poles[row] == NO_POLE else complex(poles[row])
    named = {problem.names[i]: float(offsets[row, i]) + 0.0 for i in varied}
    least_stable = LeastStablePole.at(pole, named, "all-vertices" if every else "searched")
    doubt = "The poles were found only at the end, so centering does not steer away from them."
    stable = bool(growth[row] <= 0)
    return FittedStability(stable, least_stable, [doubt] * (not stable))
