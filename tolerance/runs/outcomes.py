"""The outcomes that a yield run drew, as a table."""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.runs.parquet import Columns, TextColumn
from tolerance.runs.tables import reported_places
from tolerance.yields.evaluators import Evaluated
from tolerance.yields.tally import Tally, spec_names


def outcome_table(tally: Tally, problem: ToleranceProblem, nominal: Floats) -> Columns:
    """Tabulate the kept outcomes: a row for each with each limit, and a column a part."""
    _, offsets, error, frequency, settings, _ = Evaluated.stacked(tally.kept)
    limits = len(problem.all_limits)
    which = np.tile(np.arange(limits), len(error))
    offsets = np.broadcast_to(offsets, (*error.shape, len(nominal)))
    settings = None if settings is None else settings.repeat(limits, axis=0)
    box = ToleranceBox(problem.tolerances, nominal)
    values = box.points(offsets.reshape(len(which), len(nominal)), settings)
    tuned = (
        [] if settings is None else [(p, settings[:, i]) for i, p in enumerate(problem.parameters)]
    )
    return {
        "outcome": np.arange(len(error)).repeat(limits),
        "spec": TextColumn(
            spec_names(problem),
            np.array([x.index for x in problem.all_limits])[which],
        ),
        "side": TextColumn(
            ["lower", "upper"], np.array([x.sign > 0 for x in problem.all_limits])[which]
        ),
        **reported_places(problem, which, frequency.ravel()),
        "error": error.ravel(),
        **{f"value_{p.name}": values[:, i] for i, p in enumerate(problem.parameters) if p.varies},
        **{f"setting_{p.name}": column for p, column in tuned if any(p.tuning)},
    }
