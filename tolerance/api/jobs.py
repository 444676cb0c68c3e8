"""Running the job that a run's settings name, and storing its result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from cluster import Backend, ClusterError, open_backend
from design.blas import callers_blas_threads, one_blas_thread
from design.model import ModelError
from tolerance.api.arguments import ExecutionOptions, passed_functions
from tolerance.api.finishing import finish_run
from tolerance.api.recalibration import model_for_repeating
from tolerance.api.session import Session
from tolerance.centering.driver import Termination, check_start
from tolerance.centering.reach import bound_near_start
from tolerance.centering.restarts import best_design
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock
from tolerance.errors import InputError, RunError
from tolerance.external.ngspice.remote import borrowing_ngspice_from
from tolerance.files.calibration import calibrate_problem
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import Result
from tolerance.runs.writer import RunWriter
from tolerance.worstcase.hazards import undefined_formula_message


def new_run(problem: ToleranceProblem, settings: Settings, options: ExecutionOptions) -> Result:
    """Create a run's folder, do the command that `settings` names, and store the result."""
    recorded_settings = vars(settings) | {"backend": options.backend}
    with RunWriter.create(options.out, problem, recorded_settings) as writer:
        return run_job(problem, settings, options, writer)


@one_blas_thread()
def run_job(
    problem: ToleranceProblem,
    settings: Settings,
    options: ExecutionOptions,
    writer: RunWriter,
    stored: Sequence[Step] = (),
    workers: Backend | None = None,
) -> Result:
    """Do the command that `settings` names, and store its result through `writer`.

    It runs on the `workers` if they are given, and else on the backend that `options` asks for.
    `stored` holds the iterations of an interrupted run, which are replayed and not computed again.
    """
    if problem.function:
        passed_functions[writer.location] = problem.function
    progress = callers_blas_threads()(options.progress) if options.progress else None
    try:
        with _backend_for(problem, options, workers) as backend:
            session = Session(backend.context, settings, writer, backend, progress)
            session.replay(list(stored))
            _require_formulas_defined_at_start(session)
            ended, searched = _run_until_calibration_holds(session)
            if settings.prove:
                from tolerance.api.proving import add_proof

                ended, searched = add_proof(session, ended, searched, progress)
            _require_formulas_defined_at_end(session, searched, ended.final)
            return finish_run(session, ended, searched)
    except (ClusterError, ModelError) as error:
        raise RunError(f"{problem.name}: {error}") from error.__cause__


@contextmanager
def _backend_for(
    problem: ToleranceProblem, options: ExecutionOptions, workers: Backend | None
) -> Iterator[Backend]:
    """Yield the `workers`, or else a new backend, with the calibrated problem as the context."""
    with ExitStack() as cleanup:
        backend = workers or cleanup.enter_context(
            open_backend(options.backend, problem, options.workers, options.address)
        )
        backend.require_programs(problem.model.programs)
        cleanup.enter_context(borrowing_ngspice_from(backend))
        calibrated = calibrate_problem(problem)
        if backend.context is not calibrated:
            backend.set_context(calibrated)
        yield backend


def _run_until_calibration_holds(session: Session) -> tuple[Termination, ToleranceProblem]:
    """Do the job, and repeat it for as long as its worst cases call for a stricter simulation.

    That ends, since each repetition adds a start for the operating point or shortens the time step,
    and both have a limit.
    """
    while True:
        ended, searched = _JOBS[session.settings.command](session)
        model = model_for_repeating(searched, ended.final)
        if model is None:
            return ended, searched
        session.start_again(model)


def _require_formulas_defined_at_start(session: Session) -> None:
    """Raise InputError if a formula is undefined anywhere within the start's tolerances."""
    problem = session.problem
    if session.settings.command == "optimize":
        problem = problem.without_tolerances()
    fault = undefined_formula_message(problem, problem.start)
    if fault:
        raise InputError(f"{problem.name}: {fault}")


def _require_formulas_defined_at_end(
    session: Session, searched: ToleranceProblem, final: Step
) -> None:
    """Raise RunError if a formula is undefined anywhere within the new design's tolerances."""
    if searched is session.problem and np.array_equal(final.nominal, searched.start):
        return
    fault = undefined_formula_message(searched, final.nominal)
    if fault:
        raise RunError(
            f"{searched.name}: in the design that was found, {fault}. Keep the parameters away "
            "from there with min and max."
        )


# Each job returns how it ended, and the problem with the tolerances that it searched. Code
# that only one of them needs is imported there, so that a check does not wait for it.


def _check(session: Session) -> tuple[Termination, ToleranceProblem]:
    return check_start(session.problem, session.worst_case), session.problem


def _center(session: Session) -> tuple[Termination, ToleranceProblem]:
    problem = session.problem
    worst_case = session.worst_case
    settings = session.settings
    if settings.command == "optimize":
        problem = problem.without_tolerances()
    start = check_start(problem, worst_case).start
    centered, problem = best_design(problem, worst_case, start, settings, session.backend)
    return choose_stock(problem, worst_case, centered), problem


def _assign(session: Session) -> tuple[Termination, ToleranceProblem]:
    from tolerance.assignment.rate_limited import assign_for_rate
    from tolerance.assignment.search import assign_tolerances

    problem = bound_near_start(session.problem)
    if "max_ppm" in session.settings.job:
        return assign_for_rate(problem, session.worst_case, session.settings, session.backend)
    return assign_tolerances(problem, session.worst_case, session.settings)


def _yield(session: Session) -> tuple[Termination, ToleranceProblem]:
    from tolerance.runs.outcomes import outcome_tables
    from tolerance.yields.estimation import sample_yield

    problem = bound_near_start(session.problem)
    ended, survey = sample_yield(problem, session.worst_case, session.settings, session.backend)
    for name, columns in outcome_tables(survey, problem, ended.final.nominal).items():
        session.writer.write_table(name, columns)
    return ended, problem


_JOBS = {
    "check": _check,
    "center": _center,
    "optimize": _center,
    "assign": _assign,
    "yield": _yield,
}
