"""Converting the prover's final state into the proof section of a result."""

from __future__ import annotations

import math
from dataclasses import replace

from tolerance.results.sections.proof import (
    STOP_REASONS,
    LimitBound,
    ProofObstacle,
    ProofRecord,
    ProvenBound,
)
from tolerance.worstcase.proof.prover import ProofSubject, Prover


def proven_bound(prover: Prover, interrupted: bool) -> ProvenBound:
    """Return the result's proof section: the bounds proven, and why any are missing."""
    stop = "cell-limit" if prover.exhausted else "precision"
    if interrupted:
        stop = "interrupted"
    unproven = {
        subject.limit.spec.name if subject.limit else None: subject.obstacle
        or f"{STOP_REASONS[stop].lower()} before it had a bound"
        for subject in prover.subjects
        if subject.bound == math.inf
    }
    proven = not unproven and prover.closed
    record = ProofRecord(
        cells=prover.spent,
        stopped=None if proven or (unproven and stop == "precision") else stop,
        stable=prover.covers_stability and prover.stability.bound < 0,
        limits=[_limit_bound(subject, subject.bound) for subject in prover.limits],
        unproven=[ProofObstacle(spec, reason) for spec, reason in unproven.items()],
    )
    return ProvenBound(None if unproven else prover.bound, proven, record)


def bound_after_tuning(untuned: Prover, interrupted: bool) -> ProvenBound:
    """Return the proof section for a tuned design, from a proof of the untuned circuit.

    Tuning lowers a board's worst error, but may trade one limit's margin for another's. So every
    limit gets the same bound: that on the largest error of all limits.
    """
    before = proven_bound(untuned, interrupted)
    limits = [_limit_bound(subject, untuned.bound) for subject in untuned.limits]
    return ProvenBound(before.bound, False, replace(before.proof, limits=limits, stopped="tuning"))


def _limit_bound(subject: ProofSubject, bound: float) -> LimitBound:
    limit = subject.limit
    assert limit is not None
    if not bound < math.inf:
        return LimitBound(limit.spec.name, limit.side, None, None, None, subject.spent)
    margin = None if subject.is_goal else -bound / abs(limit.factor)
    worst = bound / limit.factor if subject.is_goal else None
    return LimitBound(limit.spec.name, limit.side, bound, margin, worst, subject.spent)
