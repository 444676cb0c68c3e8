"""Submitting problems to a Ray cluster, and looking after the jobs."""

from __future__ import annotations

import json
import logging
import re
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from cluster import ClusterError
from cluster.installation import version_with_source_digest
from cluster.jobs import job_client
from tolerance.errors import InputError, RunError
from tolerance.files.saving import EditableProblemFile
from tolerance.formats.paths import BOARD, PROBLEM
from tolerance.problem.problem import ToleranceProblem
from tolerance.runs.archive import unzip_into_folder
from tolerance.runs.board import BoardPlan
from tolerance.runs.folder import Folder
from tolerance.runs.writer import folder_safe_name, require_empty_folder

_log = logging.getLogger(__name__)
T = TypeVar("T")

ORDERS = "orders.json"
PROBLEM_FOLDER = "problem"
KEPT_RUNS = "tolerance-runs"
# The files that a job offers through the dashboard, by the job's name.
PROGRESS_FILE = "tolerance-{}.json"
ARCHIVE_FILE = "tolerance-{}.zip"
_ENTRYPOINT = "python -m tolerance.cli.remote"
_POLL_SECONDS = 0.5
_RECONNECT_SECONDS = 300.0  # long enough to change networks, or to open a tunnel again
_REQUESTS_AT_ONCE = 8
_STATES = {
    "PENDING": "pending", "RUNNING": "running", "STOPPED": "stopped", "SUCCEEDED": "finished",
    "FAILED": "failed",
}  # fmt: skip
_WITH_RESULT = (3, 4)  # the exit codes of runs that have not converged, or have not passed
_NO_PROGRESS = dict.fromkeys(("progress", "worst_error", "passed"))


class ClusterJobs:
    """Submits, lists, stops and downloads this package's jobs on one Ray cluster.

    `connect_to_cluster` makes one.
    """

    def __init__(self, client: Any) -> None:
        self._client = client

    def submit(
        self, problem: ToleranceProblem, command: str, options: Sequence[str], out: str | None
    ) -> str:
        """Submit a job that runs `command` on `problem`, and return the job's name.

        The results are stored under the URI `out`, or on the head node if that is None.
        """
        job = f"{folder_safe_name(problem.name)}-{secrets.token_hex(4)}"
        out = out and (Folder.from_path_or_uri(out) / job).location
        given = {**problem.files, PROBLEM: EditableProblemFile(problem).text.encode()}
        files = {f"{PROBLEM_FOLDER}/{name}": content for name, content in given.items()}
        orders = {
            "command": command,
            "options": list(options),
            "out": out,
            "file": f"{PROBLEM_FOLDER}/{PROBLEM}",
        }
        labels = {"tolerance": command, "name": problem.name, "out": out or ""}
        self._upload_and_submit_job(job, orders | {"job": job}, files, labels)
        return job

    def submit_board(self, plan: BoardPlan, options: Sequence[str], out: str | None) -> str:
        """Submit one job that checks all problems of a circuit board, and return its name.

        `options` are arguments for the `resume` command, which the job runs. `out` is as for
        `submit`.
        """
        job = f"{folder_safe_name(plan.name)}-{secrets.token_hex(4)}"
        out = out and (Folder.from_path_or_uri(out) / job).location
        orders = {"command": "board", "options": list(options), "out": out, "job": job}
        labels = {"tolerance": "board", "name": plan.name, "out": out or ""}
        self._upload_and_submit_job(job, orders, {BOARD: plan.to_zip_bytes()}, labels)
        return job

    def _upload_and_submit_job(
        self,
        job: str,
        job_instructions: dict[str, Any],
        files: dict[str, bytes],
        job_metadata: dict[str, str],
    ) -> None:
        job_instructions = job_instructions | {"version": version_with_source_digest()}
        with tempfile.TemporaryDirectory() as name:
            for path, content in {**files, ORDERS: json.dumps(job_instructions).encode()}.items():
                Folder.from_path_or_uri(name).write(path, content)
            self._client.submit_job(
                entrypoint=_ENTRYPOINT,
                submission_id=job,
                runtime_env={"working_dir": name},
                metadata=job_metadata,
            )

    def list_jobs(self) -> list[dict[str, Any]]:
        """Return this package's jobs on the cluster, oldest first."""
        jobs = sorted(self._job_records().values(), key=lambda job: job.start_time or 0)
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
            return list(threads.map(self._listing_row_for_job, jobs))

    def _job_records(self) -> dict[str, Any]:
        """Return Ray's record of each of this package's jobs, by name."""
        return {
            job.submission_id: job
            for job in self._client.list_jobs()
            if job.submission_id and "tolerance" in (job.metadata or {})
        }

    def _ray_record_of_job(self, job: str) -> Any:
        record = self._job_records().get(job)
        if record is None:
            raise InputError(
                f"the cluster has no job {job!r}; `tolerance jobs` lists them. If the head node "
                "was started anew, --fetch still gets the job's run, which can then be resumed."
            )
        return record

    def _listing_row_for_job(self, ray_job_record: Any) -> dict[str, Any]:
        progress = self._client.offered_file(
            ray_job_record, PROGRESS_FILE.format(ray_job_record.submission_id)
        )
        return {
            "job": ray_job_record.submission_id,
            "name": ray_job_record.metadata["name"],
            "command": ray_job_record.metadata["tolerance"],
            "status": _job_status_text(ray_job_record),
            "out": ray_job_record.metadata["out"] or None,
            "exit_code": ray_job_record.driver_exit_code,
        } | (json.loads(progress) if progress else _NO_PROGRESS)

    def stream_output_until_done(
        self, job: str, print_line: Callable[[str], None]
    ) -> dict[str, Any]:
        """Call `print_line` with each line of the job's output, until the job ends."""
        shown = 0
        while True:
            record = _retry_while_offline(lambda: self._ray_record_of_job(job), job)
            ended = record.status.is_terminal()
            output = _retry_while_offline(lambda: self._client.get_job_logs(job), job)
            *lines, unfinished = output.split("\n")
            lines += [unfinished] if ended and unfinished else []
            for line in lines[shown:]:
                print_line(line)
            shown = max(shown, len(lines))
            if ended:
                break
            time.sleep(_POLL_SECONDS)
        if _job_status_text(record) == "failed" and record.driver_exit_code is None:
            print_line(record.message or "Ray ended the job.")  # its own output does not say why
        return _retry_while_offline(lambda: self._listing_row_for_job(record), job)

    def stop(self, job: str) -> dict[str, Any]:
        self._client.stop_job(self._ray_record_of_job(job).submission_id)
        return self.stream_output_until_done(job, lambda line: None)

    def download_run(self, job: str, out: str | None) -> dict[str, Any]:
        """Download a finished job's run into the folder `out`, if it is stored on the head node.

        Return the job's row as in `list_jobs`, with the run's location under the key "run". The
        download works even if Ray has forgotten the job.
        """
        record = (
            self._job_records().get(job)
            if re.fullmatch(r"[\w-]+", job)
            else self._ray_record_of_job(job)
        )
        row = self._listing_row_for_job(record) if record else {"job": job, "out": None}
        if record and not record.status.is_terminal():
            raise InputError(f"{job} is still {row['status']}; follow it, or stop it first")
        if row["out"]:
            return row | {"run": row["out"]}
        folder = Folder.from_path_or_uri(out or Path("runs", job))
        require_empty_folder(folder)
        archive = self._download_run_archive(job)
        try:
            unzip_into_folder(archive, folder)
        except OSError as error:
            raise RunError(
                f"{folder.location}: the run could not be copied here: {error}"
            ) from None
        return row | {"run": folder.location}

    def _download_run_archive(self, job: str) -> bytes:
        """Download a run as an archive, which a short second job packs on the head node."""
        courier = f"{job}-fetch-{secrets.token_hex(4)}"
        self._upload_and_submit_job(
            courier, {"command": "send", "job": job, "courier": courier}, {}, {}
        )
        try:
            while not (record := self._client.get_job_info(courier)).status.is_terminal():
                if archive := self._client.offered_file(record, ARCHIVE_FILE.format(courier)):
                    return archive
                time.sleep(_POLL_SECONDS)
            said = self._client.get_job_logs(courier).strip() or record.message
            raise RunError(f"{job} could not be fetched: {said.rpartition('Error: ')[2][-500:]}")
        finally:
            with suppress(OSError):  # left alone, it soon ends by itself
                self._client.stop_job(courier)
                while not self._client.get_job_status(courier).is_terminal():
                    time.sleep(_POLL_SECONDS)
                self._client.delete_job(courier)


def _job_status_text(ray_job_record: Any) -> str:
    return (
        "finished"
        if ray_job_record.driver_exit_code in _WITH_RESULT
        else _STATES[ray_job_record.status.name]
    )


def _retry_while_offline(request: Callable[[], T], job: str) -> T:
    """Call `request` and return its result, retrying for a while if the cluster cannot be reached.

    `job` is the name of the job, for the messages.
    """
    lost = None
    while True:
        try:
            return request()
        except OSError:
            advice = (
                "If the head node has died, the job's run is kept and can be resumed: start the "
                f"head again, get the run with `tolerance jobs --fetch {job}`, and continue it "
                "with `tolerance resume`."
            )
            if lost is None:
                lost = time.monotonic()
                _log.warning("The cluster does not answer; trying again. %s", advice)
            if time.monotonic() - lost > _RECONNECT_SECONDS:
                raise RunError(f"the cluster does not answer. {advice}") from None
            time.sleep(_POLL_SECONDS)


@contextmanager
def connect_to_cluster(address: str) -> Iterator[ClusterJobs]:
    """Connect to the Ray dashboard at `address`, through which jobs are managed."""
    try:
        with job_client(address) as client:
            yield ClusterJobs(client)
    except ClusterError as error:
        raise RunError(str(error)) from None
