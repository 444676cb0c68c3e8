"""Running the job that a run's settings name, and storing its result."""

from __future__ import annotations

from collections.abc import Sequence

from cluster import ClusterError, open_backend
from design.blas import callers_blas_threads, one_blas_thread
from design.model import ModelError
from tolerance.api.arguments import ExecutionOptions, passed_functions
from tolerance.api.finishing import finish_run
from tolerance.api.proving import add_proof
from tolerance.api.session import Session
from tolerance.assignment.search import assign_tolerances
from tolerance.centering.driver import Termination, check_start
from tolerance.centering.reach import bound_near_start
from tolerance.centering.restarts import best_design
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock
from tolerance.errors import RunError
from tolerance.formats.paths import OUTCOMES
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import Result
from tolerance.runs.outcomes import outcome_table
from tolerance.runs.writer import RunWriter
from tolerance.yields.estimation import sample_yield


def new_run(problem: ToleranceProblem, settings: Settings, options: ExecutionOptions) -> Result:
    """Do the job as a new stored run."""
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
) -> Result:
    """Start the workers and do the job. The `stored` steps answer its first searches."""
    if problem.function:
        passed_functions[writer.location] = problem.function
    progress = callers_blas_threads()(options.progress) if options.progress else None
    try:
        with open_backend(options.backend, problem, options.workers, options.address) as backend:
            session = Session(problem, settings, writer, backend, progress)
            session.replay(list(stored))
            ended, searched = _JOBS[settings.command](session)
            if settings.prove:
                ended, searched = add_proof(session, ended, searched, progress)
            return finish_run(session, ended, searched)
    except (ClusterError, ModelError) as error:
        raise RunError(f"{problem.name}: {error}") from error.__cause__


# Each job returns how it ended, and the problem with the tolerances that it searched.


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
    return assign_tolerances(
        bound_near_start(session.problem), session.worst_case, session.settings
    )


def _yield(session: Session) -> tuple[Termination, ToleranceProblem]:
    problem = bound_near_start(session.problem)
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
