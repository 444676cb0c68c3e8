"""Converting the prover's final state into the proof section of a result."""

from __future__ import annotations

import math
from dataclasses import replace

from tolerance.results.sections.proof import (
    STOP_REASONS,
    ProofSummary,
    ProvenBound,
    ProvenLimitBound,
    UnprovenSpecReason,
)
from tolerance.worstcase.proof.prover import LimitProofState, Prover


def build_proof_section(prover: Prover, interrupted: bool) -> ProvenBound:
    """Return the result's proof section: the bounds proven, and why any are missing."""
    stop = "cell-limit" if prover.is_subbox_budget_spent else "precision"
    if interrupted:
        stop = "interrupted"
    unproven = {
        subject.limit.spec.name if subject.limit else None: subject.why_unprovable
        or f"{STOP_REASONS[stop].lower()} before it had a bound"
        for subject in prover.subjects
        if subject.proven_error_bound == math.inf
    }
    proven = not unproven and prover.are_bounds_tight_enough
    record = ProofSummary(
        cells=prover.bounded_box_count,
        stopped=None if proven or (unproven and stop == "precision") else stop,
        stable=prover.covers_stability and prover.stability.proven_error_bound < 0,
        limits=[
            _proven_bound_for_limit(subject, subject.proven_error_bound)
            for subject in prover.limits
        ],
        unproven=[UnprovenSpecReason(spec, reason) for spec, reason in unproven.items()],
    )
    return ProvenBound(None if unproven else prover.proven_error_bound, proven, record)


def build_tuned_proof_section(untuned: Prover, interrupted: bool) -> ProvenBound:
    """Return the proof section for a tuned design, from a proof of the untuned circuit.

    Tuning lowers a board's worst error, but may trade one limit's margin for another's. So every
    limit gets the same bound: that on the largest error of all limits.
    """
    before = build_proof_section(untuned, interrupted)
    limits = [
        _proven_bound_for_limit(subject, untuned.proven_error_bound) for subject in untuned.limits
    ]
    return ProvenBound(before.bound, False, replace(before.proof, limits=limits, stopped="tuning"))


def _proven_bound_for_limit(limit_proof: LimitProofState, bound: float) -> ProvenLimitBound:
    limit = limit_proof.limit
    assert limit is not None
    if not bound < math.inf:
        return ProvenLimitBound(
            limit.spec.name, limit.upper_or_lower, None, None, None, limit_proof.bounded_box_count
        )
    margin = None if limit_proof.is_goal else -bound / abs(limit.signed_error_weight)
    worst = bound / limit.signed_error_weight if limit_proof.is_goal else None
    return ProvenLimitBound(
        limit.spec.name, limit.upper_or_lower, bound, margin, worst, limit_proof.bounded_box_count
    )
