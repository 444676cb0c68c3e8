"""The best design from several starts.

Centering finds a local optimum. Where that looks poor, it is run again: first from the optimum of
the nominal problem, which has slopes where the worst case is flat or unbounded, and then from
seeded starts nearby. Each further start is one task for a worker.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.solvers.feasibility import feasible_point
from design.solvers.interface import NotFiniteError
from tolerance.centering.driver import Termination, center_design
from tolerance.centering.objective import WorstCase
from tolerance.centering.reach import at_edge, within_reach
from tolerance.centering.settings import Settings
from tolerance.centering.signs import is_far_off, is_saddle
from tolerance.centering.step import Step
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.methods import Searches

_RESTARTS, _COSTLY_RESTARTS = 7, 1  # at most, unless the user names a number
_WAVE = 2  # starts at a time. It does not depend on the workers, so the result does not either
_SPREADS = (0.3, 0.3, 0.6, 0.15)  # of the values' logarithms, for the seeded starts in turn
_CONFIRMATIONS = 3  # an optimum that this many starts reach is taken for the best, however it looks
_SAME = 1e-4  # of the response: two optima this close are one
_WIDER = (30.0, 100.0, 1e3, 1e6)  # factors from the start, for a design that fails within ten
_FADED = 0.05  # of the error: a part's effect fades as it goes, so after less the rest is no use
_NOMINAL_EVALUATIONS = 80  # a start needs no more than the neighbourhood of the nominal optimum
_LEVEL, _PROBE, _UNCHANGED = 1e-4, 2e-3, 1e-9  # for `_is_flat`, as shares of responses and values

_FLAT = "The worst case is flat here: small changes of the values leave it as it is."


class Start(NamedTuple):
    """One further start, as a worker's task."""

    number: int  # from 1
    parameters: tuple[Parameter, ...]  # with the bounds and the tolerances to use
    settings: Settings


class Attempt(NamedTuple):
    """What came of one start."""

    ended: Termination
    flat: bool
    steps: tuple[Step, ...] = ()  # that are yet to be recorded
    evaluations: int = 0


def best_design(
    problem: ToleranceProblem,
    worst_case: WorstCase,
    start: Step,
    settings: Settings,
    backend: Backend,
) -> tuple[Termination, ToleranceProblem]:
    """Return the best buildable design that is found, and the problem with the bounds it keeps."""
    bounded = within_reach(problem)
    ended = center_design(bounded, worst_case, start, settings)
    attempts = [Attempt(ended, _is_flat(bounded, ended.final, settings))]
    costly = problem.model.capabilities.costly
    most = settings.starts or 1 + (_COSTLY_RESTARTS if costly or problem.tuned else _RESTARTS)
    while len(attempts) < most and (settings.starts or _looks_poor(bounded, attempts)):
        count = min(most - len(attempts), settings.starts or _WAVE)
        if not (tasks := _starts(bounded, settings, len(attempts), count, worst_case.evaluations)):
            break
        # A costly model shares its calls among the workers, so its starts run here.
        for attempt in (Backend(bounded) if costly else backend).map(_attempt, tasks):
            worst_case.adopt(attempt.steps, attempt.evaluations)
            attempts.append(attempt)

    best = _best(bounded, attempts)
    ended = _described(bounded, best, attempts)
    if not ended.final.passes and at_edge(bounded, ended.final.nominal):
        if found := _beyond_reach(problem, worst_case, ended.final, settings):
            details = ended.details | {"buildable_error": ended.final.worst_error}
            return replace(found[0], start=start, details=details), found[1]
    elif len(attempts) == 1:
        return ended, bounded
    return replace(ended, start=start, final=_revisit(bounded, worst_case, ended.final)), bounded


def _beyond_reach(
    problem: ToleranceProblem, worst_case: WorstCase, failing: Step, settings: Settings
) -> tuple[Termination, ToleranceProblem] | None:
    """Widen the ranges step by step. Return the result if it passes, or halves the error."""
    step, found = failing, None
    for factor in _WIDER:
        if worst_case.evaluations >= (settings.max_evaluations or np.inf):
            break
        wider = within_reach(problem, factor)
        ended = center_design(wider, worst_case, _revisit(wider, worst_case, step), settings)
        gain, step = step.worst_error - ended.final.worst_error, ended.final
        if step.passes or (step.stable and step.worst_error <= failing.worst_error / 2):
            found = ended, wider
        if step.passes or not at_edge(wider, step.nominal) or gain < _FADED * failing.worst_error:
            break
    return found


def _revisit(problem: ToleranceProblem, worst_case: WorstCase, step: Step) -> Step:
    """Make `step` the run's latest, after searches elsewhere."""
    worst_case.forget()
    return worst_case.verify(problem, step.nominal, known=step.all_cases)


def _starts(
    problem: ToleranceProblem, settings: Settings, first: int, count: int, spent: int
) -> list[Start]:
    """Return the next starts, which share what is left of any limit on evaluations."""
    if all(p.fixed for p in problem.parameters):
        return []
    if settings.max_evaluations is not None:
        if (share := (settings.max_evaluations - spent) // count) < 4:
            return []
        settings = replace(settings, max_evaluations=share)
    return [Start(number, problem.parameters, settings) for number in range(first, first + count)]


def _attempt(problem: ToleranceProblem, task: Start) -> Attempt:
    """Center from one further start. Every other one goes by way of the nominal optimum."""
    problem, settings, steps = (
        replace(problem, parameters=task.parameters),
        task.settings,
        list[Step](),
    )
    x, worst_case = (
        _seeded(problem, settings.seed, task.number),
        _worst_case(problem, settings, steps.append),
    )
    if task.number % 2:
        nominal, exact = _worst_case(problem, settings), problem.without_tolerances()
        most = min(_NOMINAL_EVALUATIONS, (settings.max_evaluations or np.inf) / 2)
        rough = replace(settings, max_evaluations=int(most))
        x = _centered(exact, nominal, x, rough).final.nominal
        worst_case.evaluations = nominal.evaluations
    ended = _centered(problem, worst_case, x, settings)
    flat = _is_flat(problem, ended.final, settings)
    return Attempt(ended, flat, tuple(steps), worst_case.evaluations)


def _centered(
    problem: ToleranceProblem, worst_case: WorstCase, x: Floats, settings: Settings
) -> Termination:
    start = worst_case.verify(problem, x, stage="restart")
    try:
        return center_design(problem, worst_case, start, settings)
    except NotFiniteError:
        return Termination(start, start, "stalled", "An outcome of this start has no response.")


def _seeded(problem: ToleranceProblem, seed: int, number: int) -> Floats:
    """Return the values of a further start. The first are the problem's own."""
    region, spread = problem.region(), _SPREADS[number % len(_SPREADS)] * (number > 1)
    shares = np.random.default_rng([seed, number]).uniform(-spread, spread, len(problem.start))
    x = np.clip(problem.start, region.lower, region.upper) * np.exp(shares)
    return feasible_point(np.clip(x, region.lower, region.upper), region)


def _worst_case(
    problem: ToleranceProblem,
    settings: Settings,
    record: Callable[[Step], None] = lambda step: None,
) -> WorstCase:
    """Return an objective that searches in this process, apart from the run's own."""
    searches = Searches(Backend(problem), settings.seed, settings.vertices, tolerant=True)
    return WorstCase(len(problem.parameters), searches.cases, searches.poles, record)


def _size(problem: ToleranceProblem, step: Step) -> float:
    return abs(step.cases.worst) + problem.limits[step.cases.limit[step.cases.error.argmax()]].size


def _is_flat(problem: ToleranceProblem, step: Step, settings: Settings) -> bool:
    """Say whether the worst case stays the same around a design, as opposed to rising from it."""
    region, size = problem.region(), _size(problem, step)
    free = region.lower < region.upper
    slopes = np.abs(step.cases.gradient[step.active] * step.nominal * free).sum(axis=1)
    if not free.any() or not 0 < size < np.inf or not (slopes < _LEVEL * size).any():
        return False
    shares = np.random.default_rng(settings.seed).uniform(-_PROBE, _PROBE, len(free))
    moved = _worst_case(problem, settings).verify(
        problem, step.nominal * (1 + shares * free), known=step.all_cases
    )
    noise = max(_UNCHANGED, problem.noise)
    return abs(moved.worst_error - step.worst_error) < noise * size


def _has_poor_signs(problem: ToleranceProblem, attempt: Attempt) -> bool:
    final = attempt.ended.final
    stuck = attempt.flat or np.array_equal(final.nominal, attempt.ended.start.nominal)
    lost = any(map(Parameter.vanished, problem.parameters, final.nominal))
    unusable = not np.isfinite(final.merit) or attempt.ended.status == "stalled"
    failing = not final.passes and (stuck or is_far_off(problem, final))
    held_back = bool(at_edge(problem, final.nominal))
    return failing or lost or unusable or held_back or is_saddle(problem, final)


def _looks_poor(problem: ToleranceProblem, attempts: list[Attempt]) -> bool:
    best = _best(problem, attempts)
    same = sum(_same(problem, attempt.ended.final, best.ended.final) for attempt in attempts)
    return _has_poor_signs(problem, best) and (best.flat or same < _CONFIRMATIONS)


def _same(problem: ToleranceProblem, one: Step, other: Step) -> bool:
    return (
        abs(one.merit - other.merit)
        <= _SAME * min(_size(problem, one), _size(problem, other))
        < np.inf
    )


def _best(problem: ToleranceProblem, attempts: list[Attempt]) -> Attempt:
    """Return the best attempt. Of those at one optimum, the first that ended well is taken."""
    best = min(attempts, key=lambda attempt: attempt.ended.final.rank)
    ties = [
        attempt
        for attempt in attempts
        if _same(problem, attempt.ended.final, best.ended.final)
        and attempt.ended.final.passes == best.ended.final.passes
    ]
    return min(
        ties or [best],
        key=lambda tie: (tie.ended.status != "converged", _has_poor_signs(problem, tie)),
    )


def _described(problem: ToleranceProblem, best: Attempt, attempts: list[Attempt]) -> Termination:
    """Return how the best attempt ended, with the distinct optima of all."""
    ended, optima = best.ended, list[tuple[Step, dict[str, Any]]]()
    if best.flat and ended.status == "converged":
        advice = "" if ended.final.passes else " Start from other values, or relax that limit."
        status = "converged" if ended.final.passes else "stalled"
        ended = replace(ended, status=status, message=_FLAT + advice)
    if len(attempts) == 1:
        return ended
    for attempt in [best, *sorted(attempts, key=lambda attempt: attempt.ended.final.rank)]:
        step = attempt.ended.final
        entry = next((e for s, e in optima if s is step or _same(problem, s, step)), None)
        if entry:
            entry["starts"] += 1
            continue
        entry = {
            "worst_error": step.worst_error,
            "passed": step.passes,
            "status": attempt.ended.status,
            "parameters": problem.named(step.nominal),
            "starts": int(bool(optima)),  # the best comes round again
        }
        optima.append((step, entry))
    details = {"starts": len(attempts), "optima": [entry for _, entry in optima]}
    return replace(ended, details=ended.details | details)
