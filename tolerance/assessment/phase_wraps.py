"""The warning about a phase that meets its limit only because it has wrapped."""

from __future__ import annotations

import numpy as np

from design.arrays import first_rows
from design.specs.measurements import Measurement, UnwrappedPhase
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.worstcase.box import boxes_of

_POINTS, _OUTCOMES = 33, 4  # a wrap is a whole turn, so a coarse look finds it


def wrap_warnings(problem: ToleranceProblem, step: Step) -> list[str]:
    """Warn of each limit that the wrapped phase meets where the continuous one misses it."""
    warnings = []
    for box in boxes_of(problem, step.nominal):
        limit, spec = box.limit, box.limit.spec
        if type(spec.measurement) is not Measurement or spec.response.name != "phase" or spec.goal:
            continue
        # The outcome that looks best to a wrapped limit is the one that has wrapped furthest.
        own = step.cases[step.cases.limit == box.index]
        worst = own.offsets[np.argsort(-own.error, kind="stable")]
        worst = worst[first_rows(worst)[:_OUTCOMES]]
        points, at = (
            box.points(np.vstack([0 * worst[:1], worst, -worst])),
            spec.domain.grid(_POINTS),
        )
        continuous = UnwrappedPhase(spec.response, "deg").evaluate(box.model, points, at)
        excess = limit.errors_of(continuous, at).value
        hidden = np.where(
            (excess > 0) & (limit.errors(box.model, points, at).value <= 0), excess, 0
        )
        if hidden.any():
            row, column = np.unravel_index(hidden.argmax(), hidden.shape)
            warnings.append(
                f"The phase of '{spec.name}' has wrapped past its {limit.side} limit: it reaches "
                f"{continuous.value[row, column]:.4g}° at {format_quantity(at[column], 'Hz', 5)}. "
                'To limit the continuous phase, write response = "unwrapped_phase".'
            )
    return warnings
