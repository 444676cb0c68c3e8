"""Starting a private Ray or joining a cluster. Ray's failures become one-line errors."""

from __future__ import annotations

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

from cluster.addresses import is_ray_node, require_listener, split_address
from cluster.backend import ClusterError
from cluster.ray_environment import (
    private_folder,
    ray_variables,
    ray_within,
    without_automatic_start,
)

CLIENT_SCHEME = "ray://"
_OBJECT_STORE_BYTES = 256 << 20  # tasks and answers are small; Ray would reserve a third of memory
# Ray's own retries would keep a user waiting for minutes on a wrong token or port.
_SHORT_RETRIES = {"RAY_py_gcs_connect_timeout_s": "5", "RAY_NUM_REDIS_GET_RETRIES": "1"}
_CLIENT_TRIES = 3  # a head node sometimes fails to start the process that serves a client


@contextmanager
def ray_session(address: str | None, cpus: int | None) -> Iterator[None]:
    """Connect to Ray for the length of a `with` block.

    It joins the cluster at `address`. If that is None, it starts a local Ray with `cpus` processors
    for this process alone.
    """
    loopback = address is None or (address != "auto" and _check_head(address))
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(private_folder())
        variables = ray_variables(folder, starting=address is None, loopback=loopback)
        settings: dict[str, Any] = {"address": address}
        if address is None:
            settings = {
                "address": "local",
                "num_cpus": cpus,
                "include_dashboard": False,
                "object_store_memory": _OBJECT_STORE_BYTES,
                "_temp_dir": str(folder),
            }
        with _shield_from_ray(), ray_within(variables | (_SHORT_RETRIES if address else {})) as ray:
            cleanup.enter_context(without_automatic_start())
            cleanup.callback(ray.shutdown)
            _initialise(ray, settings, address or "this machine")
        yield


def _initialise(ray: Any, settings: dict[str, Any], where: str) -> None:
    """Call `ray.init`, and retry if the head node fails to start a server for this client."""
    for tries_left in reversed(range(_CLIENT_TRIES)):
        try:
            ray.init(logging_level=logging.CRITICAL, log_to_driver=False, **settings)
        except Exception as error:
            if not (tries_left and "Starting Ray client server failed" in str(error)):
                raise ClusterError(describe_failure(error, where)) from None
            ray.shutdown()
        else:
            return


def _check_head(address: str) -> bool:
    """Raise ClusterError unless this machine can join the Ray cluster at `address`.

    Returns whether the address is on loopback.
    """
    if address.startswith(("http://", "https://")):
        raise ClusterError(
            f"{address} is a dashboard's address, which is for submitting jobs. To run from here, "
            f"give {_client_address(address)}, or HOST:6379 on one of the cluster's own machines."
        )
    loopback = require_listener(address)
    if not address.startswith(CLIENT_SCHEME) and not is_ray_node():
        raise ClusterError(
            f"{address} can be used only on a machine that is a node of the cluster, and this one "
            f"is not. Give --address {_client_address(address)}, or use `tolerance submit`."
        )
    return loopback


def _client_address(address: str) -> str:
    """Return the usual address of Ray's client server on the same host."""
    host = split_address(address)[0]
    if ":" in host:  # an IPv6 address
        host = f"[{host}]"
    return f"{CLIENT_SCHEME}{host}:10001"


def describe_failure(error: Exception, where: str) -> str:
    """Describe in one line a failure to use the cluster at `where`."""
    text = " ".join(str(error).split())
    if "auth" in type(error).__name__.lower() or "token" in text.lower():
        return (
            f"the Ray cluster at {where} did not accept the token, or this machine has none. Copy "
            "~/.ray/auth_token here from the head node, or set RAY_AUTH_TOKEN to its content."
        )
    return f"cannot use Ray at {where}: {text[:500]}"


def is_lost_contact(error: BaseException) -> bool:
    """Say whether Ray raised `error` because the cluster or an actor on it cannot be reached."""
    from ray import exceptions

    kinds = (
        ConnectionError, exceptions.GetTimeoutError, exceptions.LocalRayletDiedError,
        exceptions.ObjectLostError, exceptions.RayActorError, exceptions.RaySystemError,
        exceptions.RpcError,
    )  # fmt: skip
    # Ray's client has no class for this error.
    is_disconnected = type(error) is Exception and "Ray Client is not connected" in str(error)
    return is_disconnected or isinstance(error, kinds)


@contextmanager
def ignore_lost_contact() -> Iterator[None]:
    """Leave the block quietly if the cluster cannot be reached. Any other error is raised."""
    try:
        yield
    except Exception as error:
        if not is_lost_contact(error):
            raise


@contextmanager
def _shield_from_ray() -> Iterator[None]:
    """Keep Ray's messages off standard output, and afterwards restore our handler of SIGTERM."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
