"""Running the job that a run's settings name, and storing its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cluster import ClusterError, open_backend
from design.model import ModelError
from tolerance.api.arguments import ExecutionOptions, passed_functions
from tolerance.api.corners import corner_files
from tolerance.api.proving import proved
from tolerance.api.session import Session
from tolerance.assignment.search import assign_tolerances
from tolerance.centering.driver import Termination, check_start
from tolerance.centering.reach import at_edge, far, within_reach
from tolerance.centering.restarts import best_design
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock
from tolerance.errors import RunError
from tolerance.files.saving import text_of
from tolerance.formats.paths import CENTERED, ENVELOPES, OUTCOMES, WAVEFORMS
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports.envelopes import called_envelopes, called_waveforms
from tolerance.results.margins import limiting_cases, margins
from tolerance.results.phase_wraps import wrap_warnings
from tolerance.results.result import LimitingCase, Margin, Result
from tolerance.results.stability import is_stable, least_stable, with_unbounded
from tolerance.results.tuning import tuning_details
from tolerance.runs.outcomes import outcome_table
from tolerance.runs.writer import RunWriter
from tolerance.worstcase.blackbox.stability import fitted_stability
from tolerance.yields.estimation import sample_yield


def new_run(problem: ToleranceProblem, settings: Settings, options: ExecutionOptions) -> Result:
    """Do the job as a new stored run."""
    described = vars(settings) | {"backend": options.backend}
    with RunWriter.create(options.out, problem, described) as writer:
        return run_job(problem, settings, options, writer)


def run_job(
    problem: ToleranceProblem,
    settings: Settings,
    options: ExecutionOptions,
    writer: RunWriter,
    stored: Sequence[Step] = (),
) -> Result:
    """Start the workers and do the job. The `stored` steps answer its first searches."""
    if problem.function:
        passed_functions[writer.location] = problem.function
    try:
        with open_backend(options.backend, problem, options.workers, options.address) as backend:
            session = Session(problem, settings, writer, backend, options.progress)
            session.replay(list(stored))
            ended, searched = _JOBS[settings.command](session)
            return _finish(session, *proved(session, ended, searched, options.progress))
    except (ClusterError, ModelError) as error:
        raise RunError(f"{problem.name}: {error}") from error.__cause__


# Each job returns how it ended, and the problem with the tolerances that it searched.


def _check(session: Session) -> tuple[Termination, ToleranceProblem]:
    return check_start(session.problem, session.worst_case), session.problem


def _center(session: Session) -> tuple[Termination, ToleranceProblem]:
    problem, worst_case, settings = session.problem, session.worst_case, session.settings
    if settings.command == "optimize":
        problem = problem.without_tolerances()
    start = check_start(problem, worst_case).start
    centered, problem = best_design(problem, worst_case, start, settings, session.backend)
    return choose_stock(problem, worst_case, centered), problem


def _assign(session: Session) -> tuple[Termination, ToleranceProblem]:
    return assign_tolerances(within_reach(session.problem), session.worst_case, session.settings)


def _yield(session: Session) -> tuple[Termination, ToleranceProblem]:
    problem = within_reach(session.problem)
    ended, tally = sample_yield(problem, session.worst_case, session.settings, session.backend)
    session.writer.write_table(OUTCOMES, outcome_table(tally, problem, ended.final.nominal))
    return ended, problem


_JOBS = {
    "check": _check,
    "center": _center,
    "optimize": _center,
    "assign": _assign,
    "yield": _yield,
}


def _finish(session: Session, ended: Termination, searched: ToleranceProblem) -> Result:
    session.end_replay()
    problem, settings = session.problem, session.settings
    details = ended.details | least_stable(searched, ended.final)
    final, unbounded = with_unbounded(searched, ended.final)
    # These may call the model, so they come before its calls are counted.
    found, wraps = margins(searched, final, ended.sampled), wrap_warnings(searched, final)
    details |= tuning_details(searched, final, session.searches)
    stable, doubts = is_stable(searched, final), list[str]()
    worst = final.cases.offsets[np.argsort(-final.cases.error, kind="stable")]
    if fitted := fitted_stability(searched, final.nominal, worst):
        stable, details, doubts = fitted.stable, details | fitted.details, fitted.warnings
    active = limiting_cases(searched, final)
    details |= _store_extras(session, ended, searched, [*active, *found])
    # A share of nothing is nothing.
    scattering = [
        p
        for p, value in zip(searched.parameters, final.nominal, strict=True)
        if (p.tolerance or p.drifts)
        and not p.condition
        and (value or (p.tolerance and not p.relative))
    ]
    result = Result(
        command=settings.command,
        name=problem.name,
        method=settings.method,
        backend=session.backend.name,
        status=ended.status,
        message=ended.message,
        parameters=problem.named(final.nominal),
        start=problem.named(problem.start),
        units={p.name: p.unit for p in problem.parameters},
        tolerances={p.name: p.tolerance for p in scattering if p.tolerance},
        relative=[p.name for p in scattering if p.relative and p.tolerance],
        worst_error=final.worst_error,
        start_error=with_unbounded(searched, ended.start)[0].worst_error,
        passed=final.passes and stable is not False,
        guarantee=final.guarantee,
        active=active,
        margins=found,
        evaluations=session.worst_case.evaluations,
        seconds=session.seconds,
        run=session.writer.location,
        bound=details.pop("bound", None),
        proven=details.pop("proven", False),
        details=details,
        far=far(problem, final.nominal),
        stable=stable,
        warnings=[*problem.basis.warnings, *unbounded, *wraps, *doubts],
        basis=_basis(problem, [p.name for p in scattering], details.get("assigned", ())),
        biases={p.name: p.bias for p in searched.parameters if p.bias and not p.condition},
        conditions={p.name: list(p.condition) for p in searched.parameters if p.condition},
        drifts={
            p.name: {"tempco": list(p.tempco), "aging": list(p.aging)}
            for p in scattering
            if p.drifts
        },
    )
    parts = problem.parameters if settings.command == "optimize" else searched.parameters
    designed = tuple(replace(p, value=result.parameters[p.name]) for p in parts)
    session.writer.finish(result, text_of(replace(problem, parameters=designed), problem))
    return result


def _basis(
    problem: ToleranceProblem, scattering: list[str], assigned: Sequence[str]
) -> dict[str, list[str]]:
    constant = [p.name for p in problem.parameters if p.name not in scattering and not p.condition]
    defaults = set(problem.basis.default_tolerances) - set(assigned)
    return {
        "scattering": scattering,
        "constant": [*constant, *problem.basis.constant_parts],
        "default": [name for name in scattering if name in defaults],
    }


def _store_extras(
    session: Session,
    ended: Termination,
    searched: ToleranceProblem,
    cases: Sequence[LimitingCase | Margin],
) -> dict[str, Any]:
    """Store what only some circuits have, and return the result's keys for it."""
    problem, settings, writer = session.problem, session.settings, session.writer
    details: dict[str, Any] = {}
    values = problem.named(ended.final.nominal)
    moves_values = settings.command not in ("check", "yield") or settings.job.get("optimize")
    if problem.rewriter and moves_values:
        files = {f"{CENTERED}/{name}": data for name, data in problem.rewriter(values).items()}
        for name, data in files.items():
            writer.write(name, data)
        details["netlist"] = next(iter(files))
    if corners := corner_files(problem, cases):
        for name, data in corners.items():
            writer.write(name, data)
        details["corners"] = list(corners)
    if gone := [p.name for p in problem.parameters if p.vanished(values[p.name])]:
        details["vanished"] = gone
    if edge := at_edge(searched, ended.final.nominal):
        details["at_edge"] = edge
    if problem.model.capabilities.costly:
        if columns := called_envelopes(searched, ended.start, ended.final):
            writer.write_table(ENVELOPES, columns)
        if columns := called_waveforms(searched, ended.final):
            writer.write_table(WAVEFORMS, columns)
        session.calls.gather()
        details |= {"calls": problem.model.log.calls, "failed_calls": problem.model.log.failures}
    return details
