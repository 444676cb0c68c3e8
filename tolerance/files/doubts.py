"""Warnings about what is valid in a problem file, but may not mean what its author intended."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import permutations

import numpy as np

from design.model import ModelError
from design.specs.limits import Limit, Specification
from design.specs.masks import PiecewiseLinearLimit
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity

_WINDOW_SAMPLES = 200  # enough to see which way a current flows
# A scaled error of 1 misses its limit by the limit's own size. An error that keeps its unit is
# comparable with that only if its limit is of about this size, as limits in dB and degrees are.
_COMPARABLE_SIZES = (0.01, 100.0)


def warn_of_likely_mistakes(problem_file: ProblemReadingContext, problem: ToleranceProblem) -> None:
    """Warn of likely mistakes that show only once the whole problem has been read.

    Examples are a limit that every circuit meets, and stability that could not be checked. The
    warnings are added to `problem_file`.
    """
    stability = problem.stability
    warnings = [doubt for p in problem.parameters for doubt in _ineffective_setting_warnings(p)]
    for limit in problem.limits:
        warnings.append(_trivial_or_impossible_limit_warning(limit, stability.passive))
        if search_method_and_budgets_for(problem, [limit]).spare_evaluations:
            warnings.append(_wrong_sign_warning(problem, limit))
    warnings += _unused_bench_warnings(problem)
    warnings += [_mixed_goals_warning(problem), _unscaled_limits_warning(problem)]
    if stability.unknown:
        warnings.append(f"Stability was not checked, because {stability.unknown}.")
    for warning in filter(None, (*warnings, *stability.warnings, *problem.model.warnings)):
        problem_file.warn(warning)


def warnings_needing_simulation(problem: ToleranceProblem) -> list[str]:
    """Return the warnings about a problem that can be found only by simulating it.

    That means calling its simulator or the user's function.
    """
    limits = [
        x
        for x in problem.limits
        if not search_method_and_budgets_for(problem, [x]).spare_evaluations
    ]
    signs = [_wrong_sign_warning(problem, limit) for limit in limits]
    return list(filter(None, (*signs, *problem.model.warnings)))


def _ineffective_setting_warnings(parameter: Parameter) -> Iterator[str]:
    if parameter.relative and parameter.tolerance and not parameter.value:
        yield (
            f"{parameter.name} is 0, so its relative tolerance is nothing. Write the tolerance as "
            f"an absolute amount, like {parameter.tolerance:g}."
        )
    bounds = {"min": parameter.minimum, "max": parameter.maximum}
    given = [f"`{key}`" for key, bound in bounds.items() if math.isfinite(bound)]
    if parameter.fixed and given:
        ends = (bound if math.isfinite(bound) else parameter.value for bound in bounds.values())
        low, high = (format_quantity(end, parameter.unit) for end in ends)
        yield (
            f"{parameter.name} is fixed, so its {' and '.join(given)} cannot act: they bound the "
            "nominal value, not the outcomes. For a datasheet's least and most value, write range "
            "= "
            f'["{low}", "{high}"].'
        )


def _unused_bench_warnings(problem: ToleranceProblem) -> Iterator[str]:
    used = {spec.response.bench for spec in problem.specs}
    for bench in problem.model.bench_names[1:]:
        if bench not in used:
            yield f'No specification has bench = "{bench}", so only its stability is checked.'


def _mixed_goals_warning(problem: ToleranceProblem) -> str:
    """Return a warning if the minimize and maximize goals differ in unit or direction, or ""."""
    goals = {(spec.goal, spec.measurement.unit) for spec in problem.specs if spec.goal}
    if len(goals) < 2:
        return ""
    return (
        "The goals differ in unit or direction, and only the one with the worst weighted value "
        "is improved. Keep one goal, and give the others limits."
    )


def _unscaled_limits_warning(problem: ToleranceProblem) -> str:
    """Return a warning if the optimiser would compare violations in different units, or "".

    An example is a limit missed by some volts against one missed by some dB. There is no warning if
    the user has given either specification a weight, since that says how the two compare.
    """
    if all(p.fixed for p in problem.parameters):
        return ""
    unweighted = [spec for spec in problem.specs if spec.has_limit and spec.weight == 1]
    # One specification stands for all that have the same unit and the same kind of error.
    kinds = {
        (s.measurement.unit, s.is_scaled, _has_violation_scale_near_one(s)): s
        for s in unweighted[::-1]
    }
    for spec, other in permutations(reversed(kinds.values()), 2):
        if spec.is_scaled or spec.measurement.unit == other.measurement.unit:
            continue
        if not (other.is_scaled and _has_violation_scale_near_one(spec)):
            return (
                f"The limits of '{spec.name}' and '{other.name}' compete unscaled: a miss of "
                f"{_violation_scale_text(spec)} in the one counts as much as "
                f"{_violation_scale_text(other)} in the other. "
                "Give one of them a weight, to say how they trade."
            )
    return ""


def _has_violation_scale_near_one(spec: Specification) -> bool:
    """Say whether a specification's limits are of the order of 1, and so need no scaling.

    A violation in the specification's own unit is then comparable to the relative violation of
    another specification.
    """
    least, most = _COMPARABLE_SIZES
    return not spec.span_of_limits or least <= spec.span_of_limits <= most


def _violation_scale_text(spec: Specification) -> str:
    """Return a specification's scale as text with a unit, such as "50 mV".

    The scale is the violation of a limit that the optimiser counts as an error of 1.
    """
    return format_quantity(spec.scale, spec.measurement.unit, 4)


def _wrong_sign_warning(problem: ToleranceProblem, limit: Limit) -> str:
    """Return a warning if a negative current or power has only a positive upper limit.

    Return "" otherwise.
    """
    spec = limit.spec
    if spec.lower is not None or not spec.response.type.reads_current:
        return ""
    if isinstance(limit.level, PiecewiseLinearLimit) or limit.level <= 0:
        return ""
    try:
        at = spec.domain.sample_frequencies(_WINDOW_SAMPLES)
        values = spec.measurement.evaluate(problem.model, problem.start[None], at).value
    except ModelError:
        return ""  # the run reports it
    if not (np.max(values) <= 0 and np.min(values) < 0):
        return ""
    nominal = format_quantity(values.min(), spec.measurement.unit)
    rating = format_quantity(-limit.level, spec.measurement.unit)
    return (
        f"The upper limit in '{spec.name}' checks nothing, as the {spec.measurement.name} is "
        f"{nominal}. As in SPICE, current counts into a part's first node, and power that a source "
        f'delivers is negative. Add lower = "{rating}".'
    )


def _trivial_or_impossible_limit_warning(limit: Limit, is_circuit_passive: bool) -> str:
    """Return a warning if every circuit meets a limit, or none can, and else ""."""
    spec = limit.spec
    if spec.upper == spec.lower or not spec.measurement.is_direct_model_response:
        return ""
    kind = spec.response.type
    levels = limit.level.levels if isinstance(limit.level, PiecewiseLinearLimit) else [limit.level]
    strictest = min(levels) if limit.sign > 0 else max(levels)
    level = format_quantity(strictest, spec.measurement.unit)
    subject = f"The {limit.upper_or_lower} limit of {level} in '{spec.name}'"
    spans = {"circuit": kind.span}
    if is_circuit_passive:
        spans["passive circuit"] = kind.passive_span
    for circuit, (low, high) in spans.items():
        best, worst = (low, high) if limit.sign > 0 else (high, low)
        if limit.sign * (worst - strictest) <= 0:
            return f"{subject} checks nothing: every {circuit} meets it. {kind.hint}".strip()
        if limit.sign * (best - strictest) > 0:
            return f"{subject} cannot be met by any {circuit}. {kind.hint}".strip()
    return ""
