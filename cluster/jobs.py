"""Ray's Jobs API, with its failures as messages."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cluster.addresses import reach
from cluster.backend import ClusterError
from cluster.ray_environment import private_folder, ray_variables, ray_within
from cluster.ray_pool import explain

_ANSWER_SECONDS = 20.0


@contextmanager
def job_client(address: str) -> Iterator[Any]:
    """A `JobSubmissionClient` for the dashboard at `address`."""
    if not address.startswith(("http://", "https://")):
        raise ClusterError(f"{address!r} is not a dashboard's URL; write it like http://HOST:8265")
    loopback = reach(address)
    with private_folder() as home:
        # Ray would let these override the address that it is given.
        chosen = {"RAY_ADDRESS": address, "RAY_API_SERVER_ADDRESS": address}
        with ray_within(ray_variables(home, starting=False, loopback=loopback) | chosen):
            from ray.exceptions import RayError
            from ray.job_submission import JobSubmissionClient

            class Client(JobSubmissionClient):
                def _do_request(self, *arguments: Any, **options: Any) -> Any:
                    return super()._do_request(
                        *arguments, **{"timeout": _ANSWER_SECONDS, **options}
                    )

            logging.disable(logging.INFO)
            try:
                yield Client(address)
            except ClusterError:
                raise
            except (RayError, RuntimeError, OSError) as error:
                raise ClusterError(explain(error, address)) from None
            finally:
                logging.disable(logging.NOTSET)
