"""What a search says about stability, and about responses that a pole makes unbounded."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.poles import UNLOCATED
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox
from tolerance.results.sections.stability import LeastStablePole
from tolerance.worstcase.unbounded import infinite_error_reasons_by_case


def is_stable(problem: ToleranceProblem, step: Step) -> bool | None:
    """Say whether every outcome is stable, or return None where that cannot be known."""
    if not step.stable:
        return False
    return None if problem.stability.unknown or has_failed_pole_fit(step) else True


def has_failed_pole_fit(step: Step) -> bool:
    """Say whether stability is unknown because the poles of some outcome could not be located.

    The answer is no if another outcome was found to be unstable.
    """
    return step.stable and step.poles is not None and UNLOCATED in step.poles.error


def find_least_stable_pole(problem: ToleranceProblem, step: Step) -> LeastStablePole | None:
    """Return the least stable outcome that was found, and its pole."""
    if step.poles is None:
        return None
    row = int(step.poles.error.argmax())
    number = step.poles.limit[row] - len(problem.limits)
    group = problem.stability.groups[number]
    case = step.poles[row : row + 1]
    box = ToleranceBox(problem.tolerances, step.nominal)
    pole = group.least_stable_pole(box.values_at_offsets(case.offsets, case.settings)[0])
    scattering = np.flatnonzero(
        problem.tolerances.with_tolerances_only_on(group.parameters).half_widths(step.nominal)
    )
    named = {problem.names[i]: float(case.offsets[0, i]) + 0.0 for i in scattering}
    return LeastStablePole.from_complex_pole(
        pole, named, step.pole_guarantee, problem.stability.bench_name_of_subcircuit(number)
    )


def step_with_infinite_errors_and_reasons(
    problem: ToleranceProblem, step: Step
) -> tuple[Step, list[str]]:
    """Set the error to infinity in each case with an unbounded or missing response.

    Return the changed step, and sentences that give the reasons.
    """
    cases = step.spec_cases
    reasons = infinite_error_reasons_by_case(problem, step.nominal, cases, step.stable)
    if not reasons:
        return step, []
    unbounded = np.isin(np.arange(len(cases)), list(reasons))
    cases = replace(cases, error=np.where(unbounded, np.inf, cases.error))
    active = unbounded if unbounded[: len(step.cases)].any() else step.for_spec_cases(step.active)
    step = replace(step, cases=cases, active=active, reported=None).with_goals(problem)
    return step, list(dict.fromkeys(reasons.values()))
