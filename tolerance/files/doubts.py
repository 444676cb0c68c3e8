"""Warnings about what is valid in a problem file, but cannot mean what its author intended."""

from __future__ import annotations

import numpy as np

from design.model import ModelError
from design.specs.limits import Limit
from design.specs.masks import Mask
from tolerance.files.source import Source
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity

_SAMPLES = 200  # of a window, to see which way a current flows


def warn_of_doubts(source: Source, problem: ToleranceProblem) -> None:
    """Add the warnings that need the whole problem, those about its stability among them."""
    for p in problem.parameters:
        if p.relative and p.tolerance and not p.value:
            source.warn(
                f"{p.name} is 0, so its relative tolerance is nothing. Write the tolerance as an "
                f"absolute amount, like {p.tolerance:g}."
            )
    stability = problem.stability
    for limit in problem.limits:
        if doubt := _doubt(limit, stability.passive):
            source.warn(f"{doubt} {limit.spec.response.type.hint}".strip())
        # Opening a stored run calls no simulator.
        quiet = source.stored and not effort_for(problem, [limit]).spare_evaluations
        if not quiet and (doubt := _wrong_way(problem, limit)):
            source.warn(doubt)
    goals = {(spec.goal, spec.measurement.unit) for spec in problem.specs if spec.goal}
    if len(goals) > 1:
        source.warn(
            "The goals differ in unit or direction, and only the one with the worst weighted value "
            "is improved. Keep one goal, and give the others limits."
        )
    if problem.tuned and any(any(p.aging) for p in problem.parameters):
        source.warn(
            "Each board is taken to be tuned with its aging known, as by recalibration. Aging "
            "after the last tuning is not covered."
        )
    if stability.unknown:
        source.warn(f"Stability was not checked, because {stability.unknown}.")
    for warning in (*stability.warnings, *problem.model.warnings):
        source.warn(warning)


def _wrong_way(problem: ToleranceProblem, limit: Limit) -> str:
    """Say so if a current or a power is limited only on the side that it does not flow to."""
    spec, level = limit.spec, limit.level
    if spec.lower is not None or not spec.response.type.reads_current:
        return ""
    if isinstance(level, Mask) or level <= 0:
        return ""
    try:
        at = spec.domain.grid(_SAMPLES)
        values = spec.measurement.evaluate(problem.model, problem.start[None], at).value
    except ModelError:
        return ""  # the run reports it
    if not np.max(values) <= 0 > np.min(values):
        return ""
    nominal, rated = (format_quantity(x, spec.measurement.unit) for x in (values.min(), -level))
    return (
        f"The upper limit in '{spec.name}' checks nothing, as the {spec.measurement.name} is "
        f"{nominal}. As in SPICE, current counts into a part's first node, and power that a source "
        f'delivers is negative. Add lower = "{rated}".'
    )


def _doubt(limit: Limit, passive: bool) -> str:
    """Say so if a limit lies outside the range of its response, where it decides nothing."""
    spec = limit.spec
    if spec.upper == spec.lower or not spec.measurement.is_plain:
        return ""
    levels = limit.level.levels if isinstance(limit.level, Mask) else [limit.level]
    strictest = min(levels) if limit.sign > 0 else max(levels)
    stated = f"The {limit.side} limit of {format_quantity(strictest, spec.measurement.unit)}"
    spans = {"": spec.response.type.span}
    if passive:
        spans["passive "] = spec.response.type.passive_span
    for circuit, (low, high) in spans.items():
        if strictest >= high if limit.sign > 0 else strictest <= low:
            return f"{stated} in '{spec.name}' checks nothing: every {circuit}circuit meets it."
        if strictest < low if limit.sign > 0 else strictest > high:
            return f"{stated} in '{spec.name}' cannot be met by any {circuit}circuit."
    return ""
