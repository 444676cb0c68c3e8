"""Running a study, which centers several variants of one problem, each on one worker."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from cluster import ClusterError, open_backend
from tolerance.api.arguments import ExecutionOptions
from tolerance.api.centering import center
from tolerance.api.programs import add_version_warnings_to_run_zip
from tolerance.centering.settings import RunSettings
from tolerance.errors import RunError, user_facing_error_message
from tolerance.external.children import scratch_folder
from tolerance.files.problem import reload_problem_from_text
from tolerance.problem.problem import ToleranceProblem
from tolerance.runs.archive import finish_unpacking, unzip_into_folder, zip_local_run_or_study
from tolerance.runs.folder import Folder
from tolerance.runs.lease import lock_run_folder
from tolerance.runs.manifest import (
    read_manifest,
    read_manifest_or_none,
    run_passed_or_none,
    write_manifest,
)
from tolerance.runs.reader import load_runs
from tolerance.runs.study import StudyPlan, StudyVariant, variant_folder
from tolerance.runs.writer import RunWriter, os_errors_as_run_errors

if TYPE_CHECKING:
    from pandas import DataFrame


def center_remaining_variants(
    folder: Folder, plan: StudyPlan, options: ExecutionOptions
) -> DataFrame:
    """Center each variant of the problem that has no result yet, and tabulate all variants.

    The caller must have locked the folder against other writers, with `lock_run_folder`.
    """
    runs = [variant_folder(folder, number) for number in range(len(plan.variants))]
    try:
        with os_errors_as_run_errors(folder):
            for run in runs:
                finish_unpacking(run)
        unfinished = [
            (run, variant)
            for run, variant in zip(runs, plan.variants, strict=True)
            if run_passed_or_none(read_manifest_or_none(run)) is None
        ]
        if unfinished:
            _center_variants(folder, plan.problem, unfinished, options)
    except BaseException as error:
        error.run = folder.location  # type: ignore[attr-defined]
        raise
    return _study_table(runs)


def _center_variants(
    folder: Folder,
    problem: ToleranceProblem,
    unfinished: list[tuple[Folder, StudyVariant]],
    options: ExecutionOptions,
) -> None:
    def store(index: int, archive: bytes) -> None:
        run = unfinished[index][0]
        with os_errors_as_run_errors(folder), lock_run_folder(run):
            run.delete_contents()  # of an earlier attempt that failed
            unzip_into_folder(archive, run)

    def store_failure(index: int, error: ClusterError) -> None:
        store(index, _center_variant_to_zip(problem, unfinished[index][1], error))

    try:
        with open_backend(options.backend, problem, options.workers, options.address) as backend:
            backend.use_only_hosts_with_programs(problem.model.required_external_programs)
            backend.run_with_result_callback(
                _center_variant_to_zip,
                [variant for _, variant in unfinished],
                lambda index, archive: store(
                    index, add_version_warnings_to_run_zip(archive, backend)
                ),
                store_failure,
            )
    except ClusterError as error:
        raise RunError(f"{problem.name}: {error}") from None


def _center_variant_to_zip(
    problem: ToleranceProblem, variant: StudyVariant, earlier_failure: Exception | None = None
) -> bytes:
    """Center one variant. Return its run as an archive, since a worker may share no disk with us.

    If centering fails, the run is marked as failed, with the reason. If an `earlier_failure` is
    given, nothing is centered and the run only records that.
    """
    with scratch_folder() as place:
        folder = Folder.from_path_or_uri(place)
        if earlier_failure is None:
            try:
                varied = reload_problem_from_text(problem, variant.text)
                center(varied, backend="serial", out=place, **variant.options)
            except Exception as error:
                earlier_failure = error
        if read_manifest_or_none(folder) is None:
            _store_stepless_run_for_variant(folder, problem, variant)
        changes = (
            {"status": "failed", "message": user_facing_error_message(earlier_failure)}
            if earlier_failure
            else {}
        )
        write_manifest(folder, read_manifest(folder) | {"study": variant.labels} | changes)
        return zip_local_run_or_study(place)


def _store_stepless_run_for_variant(
    folder: Folder, problem: ToleranceProblem, variant: StudyVariant
) -> None:
    """Store a run without any step, for a variant that failed before it had stored a run."""
    folder.delete_contents()
    settings = vars(RunSettings("center", **variant.options)) | {"backend": "serial"}
    with RunWriter.create(folder.location, replace(problem, text=variant.text), settings):
        pass


def _study_table(runs: list[Folder]) -> DataFrame:
    """Return a DataFrame with a row for each variant's run: its summary and final values.

    It is that of `load_runs`, with the added columns `passed` and `message`.
    """
    table = load_runs([run.location for run in runs])
    manifests = list(map(read_manifest, runs))
    further = {
        "passed": list(map(run_passed_or_none, manifests)),
        "message": [manifest["message"] for manifest in manifests],
    }
    return table.rename(columns={name: f"parameter_{name}" for name in further}).assign(**further)
