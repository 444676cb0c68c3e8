"""A client for Ray's Jobs API, which gives plain errors and can fetch a job's files.

The dashboard serves the folder of Ray's logs, and nothing else of the head node's disk. So a job
offers a file by putting it there.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any

import psutil

from cluster.addresses import require_address_reachable
from cluster.backend import ClusterError
from cluster.ray_connection import describe_cluster_failure
from cluster.ray_environment import (
    import_ray_in_environment,
    ray_environment_variables,
    require_ray_installed,
    temporary_ray_home,
)

_ANSWER_SECONDS = 20.0  # Ray's client would wait for ever on a dashboard that has fallen silent
_DOWNLOAD_SECONDS = 3600  # Ray would cut a download off after 30 s
_NO_DASHBOARD = (
    "Its dashboard listens on 127.0.0.1 alone, unless `ray start --head` was given "
    "--dashboard-host with the head node's address."
)
_GATEWAY_ERRORS = (
    HTTPStatus.BAD_GATEWAY, HTTPStatus.SERVICE_UNAVAILABLE, HTTPStatus.GATEWAY_TIMEOUT,
)  # fmt: skip


@contextmanager
def job_client(address: str) -> Iterator[Any]:
    """Yield a Ray `JobSubmissionClient` for the dashboard at `address`, in a `with` block.

    The client has one added method, `offered_file`, which downloads a file that a job has left. A
    request raises OSError while the connection is down.
    """
    require_ray_installed()
    if not address.startswith(("http://", "https://")):
        raise ClusterError(f"{address!r} is not a dashboard's URL; write it like http://HOST:8265")
    loopback = require_address_reachable(address, hint_if_refused=_NO_DASHBOARD)
    with temporary_ray_home() as home:
        # Ray would let these override the address that it is given.
        chosen = {"RAY_ADDRESS": address, "RAY_API_SERVER_ADDRESS": address}
        with import_ray_in_environment(
            ray_environment_variables(home, starts_new_cluster=False, loopback_only=loopback)
            | chosen
        ):
            from ray.exceptions import RayError
            from ray.job_submission import JobSubmissionClient

            class JobClient(JobSubmissionClient):
                """Ray's client, with a time limit on each request."""

                def _do_request(self, *arguments: Any, **options: Any) -> Any:
                    answer = super()._do_request(
                        *arguments, **{"timeout": _ANSWER_SECONDS, **options}
                    )
                    if answer.status_code in _GATEWAY_ERRORS:
                        raise ConnectionError(f"{answer.status_code} {answer.reason}")
                    return answer

                def offered_file(self, job: Any, name: str) -> bytes | None:
                    """Return a file from the job's `job_download_folder`, if it is there."""
                    if not job.driver_node_id:
                        return None
                    asked = {"node_id": job.driver_node_id, "filename": name, "lines": -1}
                    answer = self._do_request(
                        "GET", "/api/v0/logs/file", params=asked | {"timeout": _DOWNLOAD_SECONDS}
                    )
                    return answer.content if answer.ok else None

            logging.disable(logging.INFO)
            try:
                yield JobClient(address)
            except ClusterError:
                raise
            except (RayError, RuntimeError, OSError) as error:
                raise ClusterError(describe_cluster_failure(error, address)) from None
            finally:
                logging.disable(logging.NOTSET)


def job_download_folder() -> Path:
    """Return Ray's log folder, where a running job can leave files for the client to fetch.

    It is found as the folder of the job's own output log.
    """
    for file in psutil.Process().open_files():
        if Path(file.path).name.startswith("job-driver-"):
            return Path(file.path).parent
    raise ClusterError("this process was not started as a Ray job")
