"""The outcomes that a yield run drew, as a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from design.arrays import Floats
from tolerance.formats.paths import OUTCOMES, PLAIN_OUTCOMES
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.runs.parquet import CategoricalTextColumn, Columns
from tolerance.runs.tables import frequency_time_columns
from tolerance.yields.evaluation import EvaluatedSampleBatch
from tolerance.yields.survey import FailureRateEstimate
from tolerance.yields.tally import spec_and_stability_names


def monte_carlo_sample_tables(
    rate_estimate: FailureRateEstimate, problem: ToleranceProblem, nominal: Floats
) -> dict[str, Columns]:
    """Return a yield run's tables of sampled circuits, by the table's name.

    One table has the samples from which the failure rate was estimated. With importance sampling, a
    second one has the unweighted Monte Carlo samples.
    """
    plain = monte_carlo_sample_table(rate_estimate.tally.stored, problem, nominal)
    if not rate_estimate.weighted:
        return {OUTCOMES: plain}
    sample = rate_estimate.weighted.sample
    weighted = monte_carlo_sample_table(
        sample.stored, problem, nominal, np.concatenate(sample.weights)
    )
    return {OUTCOMES: weighted, PLAIN_OUTCOMES: plain}


def monte_carlo_sample_table(
    stored_batches: Sequence[EvaluatedSampleBatch],
    problem: ToleranceProblem,
    nominal: Floats,
    weights: Floats | float = 1.0,
) -> Columns:
    """Tabulate Monte Carlo samples, with a row for each sampled circuit and each limit.

    `weights` are the samples' importance weights, which average about 1.
    """
    kept = EvaluatedSampleBatch.concatenate(stored_batches)
    limits = problem.all_limits
    count = len(kept.error)
    # The limits of parts that no board was judged by get no rows.
    added = {limit.spec for limit in problem.part_limits.limits}
    is_spared = (kept.error == -np.inf).all(axis=0) & [x.spec.name in added for x in limits]
    judged = np.flatnonzero(~is_spared)
    limit_of_row = np.tile(judged, count)
    offsets = np.broadcast_to(kept.offsets, (count, len(limits), len(nominal)))[:, judged]
    settings = None if kept.settings is None else kept.settings.repeat(len(judged), axis=0)
    box = ToleranceBox(problem.tolerances, nominal)
    values = box.values_at_offsets(offsets.reshape(len(limit_of_row), len(nominal)), settings)
    spec_of_limit = np.array([limit.index for limit in limits])
    is_upper = np.array([limit.sign > 0 for limit in limits])
    columns = {
        "outcome": np.arange(count).repeat(len(judged)),
        "spec": CategoricalTextColumn(
            spec_and_stability_names(problem), spec_of_limit[limit_of_row]
        ),
        "side": CategoricalTextColumn(["lower", "upper"], is_upper[limit_of_row]),
        **frequency_time_columns(problem, limit_of_row, kept.frequency[:, judged].ravel()),
        "error": kept.error[:, judged].ravel(),
        "fails": kept.failure_mask(problem)[:, judged].ravel(),
        "weight": np.broadcast_to(weights / count, count).repeat(len(judged)),
    }
    parameters = list(enumerate(problem.parameters))
    columns |= {f"value_{p.name}": values[:, i] for i, p in parameters if p.varies}
    if settings is not None:
        columns |= {f"setting_{p.name}": settings[:, i] for i, p in parameters if any(p.tuning)}
    return columns
