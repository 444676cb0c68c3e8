"""Monte Carlo estimation of the yield."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cluster import Backend
from design.arrays import Floats
from tolerance.centering.driver import Termination, center_design
from tolerance.centering.objective import WorstCase
from tolerance.centering.settings import Settings
from tolerance.discrete.stock import choose_stock, is_stock
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.sections.yields import YieldEstimate
from tolerance.yields.choice import evaluator_for
from tolerance.yields.evaluators import Evaluator
from tolerance.yields.intervals import CONFIDENCE
from tolerance.yields.optimization import YieldOptimizer
from tolerance.yields.sampling import Draw, draws
from tolerance.yields.tally import Tally

_JUDGING, _TRAINING = 1, 2  # two streams of outcomes that share nothing
_TRAINING_OUTCOMES, _TRAINING_CALLS = (2048, 8192), (128, 512)


def sample_yield(
    problem: ToleranceProblem, worst_case: WorstCase, settings: Settings, backend: Backend
) -> tuple[Termination, Tally]:
    """Estimate the yield, after raising it if the settings say so. Return the outcomes too."""
    job = settings.job
    evaluator = evaluator_for(problem, backend, job["points"])

    def tally(nominal: Floats) -> Tally:
        cases = termination.final.cases
        evaluator.suspects = cases.offsets[np.argsort(-cases.error)]
        some = draws(job["sampler"], (settings.seed, _JUDGING), job["samples"], evaluator.piece)
        return Tally.total(evaluator.evaluate(nominal, some, Tally.of))

    start = worst_case.verify(problem, problem.start, stage="start")
    termination = Termination(start, start, "converged", "The outcomes were sampled.")
    found = tally(problem.start)
    before = found if job["optimize"] else None
    if job["optimize"]:
        termination = _optimised(settings, worst_case, evaluator, termination)
        after = tally(termination.final.nominal)
        as_good = after.share == found.share and termination.final.rank <= start.rank
        allowed = problem.region().contains(problem.start) and is_stock(problem, problem.start)
        if after.share > found.share or as_good or not allowed:
            found = after
        else:
            message = "No design did better on fresh samples, so the start is kept."
            termination = replace(
                termination, final=worst_case.verify(problem, problem.start), message=message
            )

    # A sampled outcome may be one that the search has missed.
    cases = termination.final.all_cases
    known = [cases.error[cases.limit == i].max() for i in range(len(problem.all_limits))]
    if (missed := found.worst.error > known).any():
        final = worst_case.verify(problem, termination.final.nominal, known=found.worst[missed])
        termination = replace(
            termination, start=final if termination.final is start else start, final=final
        )

    estimate = YieldEstimate(
        share=found.share,
        interval=found.interval,
        confidence=CONFIDENCE,
        samples=job["samples"],
        sampler=job["sampler"],
        failures=found.by_specification(problem),
        start_yield=before.share if before else None,
        start_interval=before.interval if before else None,
    )
    return replace(termination, details=estimate.to_keys(), sampled=found.worst), found


def _optimised(
    settings: Settings, worst_case: WorstCase, evaluator: Evaluator, given: Termination
) -> Termination:
    """Return the centered design if it passes everywhere, or else the one of the highest yield."""
    problem, costly = evaluator.problem, evaluator.problem.model.capabilities.costly
    starts, budget = [problem.start], settings.max_evaluations
    if np.isfinite(given.start.worst_error):
        centered = center_design(problem, worst_case, given.start, settings)
        starts.append(centered.final.nominal)
        if centered.final.passes:
            centered = choose_stock(problem, worst_case, centered)
        if centered.final.passes:
            return replace(centered, status="converged", message="Every outcome passes.")
    count = int(
        np.clip(settings.job["samples"], *(_TRAINING_CALLS if costly else _TRAINING_OUTCOMES))
    )
    count = 1 << count.bit_length() - 1
    piece = min(evaluator.piece, count)
    training = [
        Draw("sobol", (settings.seed, _TRAINING), 0, i, piece) for i in range(0, count, piece)
    ]
    optimizer = YieldOptimizer(
        evaluator, training, budget and max(1, budget - worst_case.evaluations)
    )
    final = worst_case.verify(problem, optimizer.best_from(starts))
    worst_case.evaluations += optimizer.evaluations
    if optimizer.exhausted:
        return Termination(
            given.start, final, "max-evaluations", "The limit on evaluations was reached."
        )
    return Termination(given.start, final, "converged", "The sampled yield rises no further.")
