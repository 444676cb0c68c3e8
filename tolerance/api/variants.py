"""Running a study, which centers several variants of one problem, each on one worker."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from cluster import ClusterError, open_backend
from tolerance.api.arguments import ExecutionOptions
from tolerance.api.centering import center
from tolerance.api.programs import with_host_warnings
from tolerance.centering.settings import Settings
from tolerance.errors import RunError, reason_for
from tolerance.external.children import scratch_folder
from tolerance.files.problem import with_text
from tolerance.problem.problem import ToleranceProblem
from tolerance.runs.archive import finish_unpacking, pack_folder, unpack
from tolerance.runs.folder import Folder
from tolerance.runs.lease import lease
from tolerance.runs.manifest import has_passed, read_manifest, stored_manifest, write_manifest
from tolerance.runs.reader import load_runs
from tolerance.runs.study import StudyPlan, Variant, variant_folder
from tolerance.runs.writer import RunWriter, explain_failure_to_write

if TYPE_CHECKING:
    from pandas import DataFrame


def finish_study(folder: Folder, plan: StudyPlan, options: ExecutionOptions) -> DataFrame:
    """Center each variant of the problem that has no result yet, and tabulate all variants.

    The caller must hold the folder's `lease`, the lock that keeps other processes from writing to
    it.
    """
    runs = [variant_folder(folder, number) for number in range(len(plan.variants))]
    try:
        with explain_failure_to_write(folder):
            for run in runs:
                finish_unpacking(run)
        unfinished = [
            (run, variant)
            for run, variant in zip(runs, plan.variants, strict=True)
            if has_passed(stored_manifest(run)) is None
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
    unfinished: list[tuple[Folder, Variant]],
    options: ExecutionOptions,
) -> None:
    def store(index: int, archive: bytes) -> None:
        run = unfinished[index][0]
        with explain_failure_to_write(folder), lease(run):
            run.clear()  # of an earlier attempt that failed
            unpack(archive, run)

    def store_failure(index: int, error: ClusterError) -> None:
        store(index, _center_variant(problem, unfinished[index][1], error))

    try:
        with open_backend(options.backend, problem, options.workers, options.address) as backend:
            backend.require_programs(problem.model.programs)
            backend.each(
                _center_variant,
                [variant for _, variant in unfinished],
                lambda index, archive: store(index, with_host_warnings(archive, backend)),
                store_failure,
            )
    except ClusterError as error:
        raise RunError(f"{problem.name}: {error}") from None


def _center_variant(
    problem: ToleranceProblem, variant: Variant, failure: Exception | None = None
) -> bytes:
    """Center one variant. Return its run as an archive, since a worker may share no disk with us.

    If centering fails, the run is marked as failed, with the reason. If an earlier `failure` is
    given, nothing is centered and the run only records that.
    """
    with scratch_folder() as place:
        folder = Folder.at(place)
        if failure is None:
            try:
                varied = with_text(problem, variant.text)
                center(varied, backend="serial", out=place, **variant.options)
            except Exception as error:
                failure = error
        if stored_manifest(folder) is None:
            _store_empty_run(folder, problem, variant)
        changes = {"status": "failed", "message": reason_for(failure)} if failure else {}
        write_manifest(folder, read_manifest(folder) | {"study": variant.labels} | changes)
        return pack_folder(place)


def _store_empty_run(folder: Folder, problem: ToleranceProblem, variant: Variant) -> None:
    """Store a run without any step, for a variant that failed before it had stored a run."""
    folder.clear()
    settings = vars(Settings("center", **variant.options)) | {"backend": "serial"}
    with RunWriter.create(folder.location, replace(problem, text=variant.text), settings):
        pass


def _study_table(runs: list[Folder]) -> DataFrame:
    """Return the `load_runs` table of these runs, with added columns `passed` and `message`."""
    table = load_runs([run.location for run in runs])
    manifests = list(map(read_manifest, runs))
    further = {
        "passed": list(map(has_passed, manifests)),
        "message": [manifest["message"] for manifest in manifests],
    }
    return table.rename(columns={name: f"parameter_{name}" for name in further}).assign(**further)
