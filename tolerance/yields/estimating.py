"""The job of `tolerance yield`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from design.arrays import Floats
from tolerance.centering.driver import Ending, improve
from tolerance.centering.objective import WorstCase
from tolerance.centering.session import Session
from tolerance.discrete.stock import choose_stock, is_stock
from tolerance.results import Result
from tolerance.runs.manifest import OUTCOMES
from tolerance.yields.improving import YieldClimber
from tolerance.yields.intervals import CONFIDENCE
from tolerance.yields.judges import GridJudge, Judge, SweptJudge
from tolerance.yields.sampling import Draw, draws
from tolerance.yields.tally import Tally

_JUDGING, _TRAINING = 1, 2  # two streams of outcomes that share nothing
_TRAINING_OUTCOMES, _TRAINING_CALLS = (2048, 8192), (128, 512)


def run_yield(opened: Session) -> Result:
    problem, settings, job = opened.problem, opened.settings, opened.settings.job
    worst_case = opened.worst_case(problem, tolerant=True)
    judge = (
        SweptJudge(problem, opened.calls)
        if opened.calls
        else GridJudge(problem, opened.backend, job["points"])
    )

    def tally(nominal: Floats) -> Tally:
        if isinstance(judge, GridJudge):
            judge.suspects = ending.final.cases.offsets[np.argsort(-ending.final.cases.error)]
        some = draws(job["sampler"], (settings.seed, _JUDGING), job["samples"], judge.piece)
        return Tally.total(judge.judge(nominal, some, Tally.of))

    start = worst_case.verify(problem.start, stage="start")
    ending = Ending(start, start, "converged", "The outcomes were sampled.")
    found = tally(problem.start)
    details: dict[str, Any] = {}
    if job["optimize"]:
        details = {"start_yield": found.share, "start_interval": found.interval}
        ending = _optimised(opened, worst_case, judge, ending)
        after = tally(ending.final.nominal)
        as_good = after.share == found.share and ending.final.cases.worst <= start.cases.worst
        allowed = problem.region().contains(problem.start) and is_stock(problem, problem.start)
        if after.share > found.share or as_good or not allowed:
            found = after
        else:
            message = "No design did better on fresh samples, so the start is kept."
            ending = replace(ending, final=worst_case.verify(problem.start), message=message)

    # A sampled outcome may be one that the search has missed.
    cases = ending.final.cases
    known = [cases.error[cases.limit == i].max() for i in range(len(problem.limits))]
    if (missed := found.worst.error > known).any():
        final = worst_case.verify(ending.final.nominal, known=found.worst[missed])
        ending = replace(ending, start=final if ending.final is start else start, final=final)

    opened.writer.write_table(OUTCOMES, found.table(problem, ending.final.nominal))
    details = {
        "yield": found.share,
        "interval": found.interval,
        "confidence": CONFIDENCE,
        "samples": job["samples"],
        "sampler": job["sampler"],
        "failures": found.by_specification(problem),
        **details,
    }
    return opened.finish(replace(ending, details=details), worst_case.evaluations, problem)


def _optimised(opened: Session, worst_case: WorstCase, judge: Judge, given: Ending) -> Ending:
    """The centered design if it passes everywhere, and otherwise the one of the highest yield."""
    problem, settings = opened.problem, opened.settings
    starts, budget = [problem.start], settings.max_evaluations
    if np.isfinite(given.start.cases.worst):
        centered = improve(problem, worst_case, given.start, settings)
        starts.append(centered.final.nominal)
        if centered.final.cases.worst <= 0:
            centered = choose_stock(problem, worst_case, centered)
        if centered.final.cases.worst <= 0:
            return replace(centered, status="converged", message="Every outcome passes.")
    count = int(
        np.clip(settings.job["samples"], *(_TRAINING_CALLS if opened.calls else _TRAINING_OUTCOMES))
    )
    count = 1 << count.bit_length() - 1
    piece = min(judge.piece, count)
    training = [
        Draw("sobol", (settings.seed, _TRAINING), 0, i, piece) for i in range(0, count, piece)
    ]
    climber = YieldClimber(judge, training, budget and max(1, budget - worst_case.evaluations))
    final = worst_case.verify(climber.best_from(starts))
    worst_case.evaluations += climber.evaluations
    if climber.exhausted:
        return Ending(
            given.start, final, "max-evaluations", "The limit on evaluations was reached."
        )
    return Ending(given.start, final, "converged", "The sampled yield rises no further.")
