"""A second start, without a part that may be worth less than its scatter costs.

More sections make a better nominal design, but each brings its own tolerances. A design can then be
a local optimum although the same circuit with one value at zero does better.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from tolerance.problems.problem import Problem
from tolerance.results import Step
from tolerance.worstcase.box import never_nan

# Leaving a part out is tried if it does less harm than this share of what all the scatter does.
_HARM = 0.25


def start_without_a_part(problem: Problem, optimum: Step) -> Floats | None:
    """`optimum` with its least needed value at the floor. A part with a `min` is left alone."""
    x, region = optimum.nominal, problem.region()
    rows = [i for i, p in enumerate(problem.parameters) if p.may_vanish and not p.vanished(x[i])]
    starts = np.tile(x, (len(rows), 1))
    starts[range(len(rows)), rows] = region.lower[rows]
    starts = starts[region.meets_rows(starts)]
    if not len(starts) or not problem.tolerances.half_widths(x).any():
        return None
    # The known cases bound each start's worst case from below.
    cases, bounds, nominal = optimum.cases, np.full(len(starts), -np.inf), -np.inf
    widths = problem.tolerances.half_widths(starts)
    for index, limit in enumerate(problem.limits):
        own = cases[cases.limit == index]
        points = (starts[:, None] + widths[:, None] * own.offsets).reshape(-1, len(x))
        errors = limit.errors(problem.model, points, np.tile(own.frequency, len(starts))[:, None])
        bounds = np.maximum(bounds, never_nan(errors.value).reshape(len(starts), -1).max(axis=1))
        nominal = max(nominal, limit.errors(problem.model, x[None], own.frequency).value.max())
    harmless = bounds.min() - cases.worst < _HARM * (cases.worst - nominal)
    return starts[bounds.argmin()] if harmless else None
