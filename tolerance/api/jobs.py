"""Running the job that a run's settings name, and storing its result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from cluster import Backend, ClusterError, open_backend
from design.blas import limit_blas_to_one_thread, restore_user_blas_threads
from design.model import ModelError
from tolerance.api.arguments import ExecutionOptions, passed_functions
from tolerance.api.finishing import build_and_store_result
from tolerance.api.recalibration import stricter_model_if_rerun_needed
from tolerance.api.session import RunSession
from tolerance.centering.driver import OptimizationRunResult, analyse_starting_design
from tolerance.centering.reach import with_bounds_near_start_values
from tolerance.centering.restarts import center_with_restarts
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.discrete.stock import choose_stock_values
from tolerance.errors import InputError, RunError
from tolerance.external.ngspice.remote import fall_back_to_cluster_ngspice
from tolerance.files.calibration import calibrate_problem_simulator
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import Result
from tolerance.runs.writer import RunWriter
from tolerance.worstcase.hazards import undefined_formula_message


def run_job_in_new_folder(
    problem: ToleranceProblem, settings: RunSettings, options: ExecutionOptions
) -> Result:
    """Create a run's folder, do the command that `settings` names, and store the result."""
    recorded_settings = vars(settings) | {"backend": options.backend}
    with RunWriter.create(options.out, problem, recorded_settings) as writer:
        return run_job(problem, settings, options, writer)


@limit_blas_to_one_thread()
def run_job(
    problem: ToleranceProblem,
    settings: RunSettings,
    options: ExecutionOptions,
    writer: RunWriter,
    stored_steps: Sequence[Step] = (),
    open_workers: Backend | None = None,
) -> Result:
    """Do the command that `settings` names, and store its result through `writer`.

    It runs on the `open_workers` if they are given, and else on the backend that `options` asks
    for. `stored_steps` holds the iterations of an interrupted run, which are replayed and not
    computed again.
    """
    if problem.function:
        passed_functions[writer.location] = problem.function
    progress = restore_user_blas_threads()(options.progress) if options.progress else None
    try:
        with _calibrate_model_and_open_backend(problem, options, open_workers) as backend:
            session = RunSession(backend.context, settings, writer, backend, progress)
            session.start_replay(list(stored_steps))
            _require_formulas_defined_at_start(session)
            ended, searched = _run_and_repeat_if_inaccurate(session)
            if settings.prove:
                from tolerance.api.proving import prove_and_reoptimise_if_worse

                ended, searched = prove_and_reoptimise_if_worse(session, ended, searched, progress)
            _require_formulas_defined_at_end(session, searched, ended.final)
            return build_and_store_result(session, ended, searched)
    except (ClusterError, ModelError) as error:
        raise RunError(f"{problem.name}: {error}") from error.__cause__


@contextmanager
def _calibrate_model_and_open_backend(
    problem: ToleranceProblem, options: ExecutionOptions, workers: Backend | None
) -> Iterator[Backend]:
    """Yield a backend whose workers hold the problem, with its simulator settings calibrated.

    It is `workers` if that is given, and else a new backend.
    """
    with ExitStack() as cleanup:
        backend = workers or cleanup.enter_context(
            open_backend(options.backend, problem, options.workers, options.address)
        )
        backend.use_only_hosts_with_programs(problem.model.required_external_programs)
        cleanup.enter_context(fall_back_to_cluster_ngspice(backend))
        calibrated = calibrate_problem_simulator(problem)
        if backend.context is not calibrated:
            backend.set_shared_task_data(calibrated)
        yield backend


def _run_and_repeat_if_inaccurate(
    session: RunSession,
) -> tuple[OptimizationRunResult, ToleranceProblem]:
    """Run the command, and repeat it while its worst cases need a more accurate simulation.

    That ends, since each repetition adds a starting guess for the DC operating point or shortens
    the time step, and both have a limit.
    """
    while True:
        ended, searched = _JOBS[session.settings.command](session)
        model = stricter_model_if_rerun_needed(searched, ended.final)
        if model is None:
            return ended, searched
        session.prepare_rerun_with_model(model)


def _require_formulas_defined_at_start(session: RunSession) -> None:
    """Raise InputError if a formula is undefined anywhere within the start's tolerances."""
    problem = session.problem
    if session.settings.command == "optimize":
        problem = problem.without_tolerances()
    fault = undefined_formula_message(problem, problem.start)
    if fault:
        raise InputError(f"{problem.name}: {fault}")


def _require_formulas_defined_at_end(
    session: RunSession, solved_problem: ToleranceProblem, final_step: Step
) -> None:
    """Raise RunError if a formula is undefined anywhere within the new design's tolerances."""
    if solved_problem is session.problem and np.array_equal(
        final_step.nominal, solved_problem.start
    ):
        return
    fault = undefined_formula_message(solved_problem, final_step.nominal)
    if fault:
        raise RunError(
            f"{solved_problem.name}: in the design that was found, {fault}. "
            "Keep the parameters away "
            "from there with min and max."
        )


# Each job returns how it ended, and the problem with the tolerances that it searched. Code
# that only one of them needs is imported there, so that a check does not wait for it.


def _run_check_job(session: RunSession) -> tuple[OptimizationRunResult, ToleranceProblem]:
    return analyse_starting_design(session.problem, session.worst_case), session.problem


def _run_center_job(session: RunSession) -> tuple[OptimizationRunResult, ToleranceProblem]:
    problem = session.problem
    worst_case = session.worst_case
    settings = session.settings
    if settings.command == "optimize":
        problem = problem.without_tolerances()
    start = analyse_starting_design(problem, worst_case).start
    centered, problem = center_with_restarts(problem, worst_case, start, settings, session.backend)
    return choose_stock_values(problem, worst_case, centered), problem


def _run_assign_job(session: RunSession) -> tuple[OptimizationRunResult, ToleranceProblem]:
    from tolerance.assignment.rate_limited import assign_tolerances_for_max_ppm
    from tolerance.assignment.search import assign_tolerances

    problem = with_bounds_near_start_values(session.problem)
    if "max_ppm" in session.settings.job:
        return assign_tolerances_for_max_ppm(
            problem, session.worst_case, session.settings, session.backend
        )
    return assign_tolerances(problem, session.worst_case, session.settings)


def _run_yield_job(session: RunSession) -> tuple[OptimizationRunResult, ToleranceProblem]:
    from tolerance.runs.outcomes import monte_carlo_sample_tables
    from tolerance.yields.estimation import run_yield_analysis

    problem = with_bounds_near_start_values(session.problem)
    ended, survey = run_yield_analysis(
        problem, session.worst_case, session.settings, session.backend
    )
    for name, columns in monte_carlo_sample_tables(survey, problem, ended.final.nominal).items():
        session.writer.write_table(name, columns)
    return ended, problem


_JOBS = {
    "check": _run_check_job,
    "center": _run_center_job,
    "optimize": _run_center_job,
    "assign": _run_assign_job,
    "yield": _run_yield_job,
}
