"""Starting a private Ray or joining a cluster. Ray's failures become one-line errors."""

from __future__ import annotations

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

from cluster.addresses import (
    is_this_machine_a_ray_node,
    parse_host_and_port,
    require_address_reachable,
)
from cluster.backend import ClusterError
from cluster.ray_environment import (
    disable_ray_auto_init,
    import_ray_in_environment,
    ray_environment_variables,
    temporary_ray_home,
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
    loopback = address is None or (address != "auto" and _require_joinable_cluster(address))
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(temporary_ray_home())
        variables = ray_environment_variables(
            folder, starts_new_cluster=address is None, loopback_only=loopback
        )
        settings: dict[str, Any] = {"address": address}
        if address is None:
            settings = {
                "address": "local",
                "num_cpus": cpus,
                "include_dashboard": False,
                "object_store_memory": _OBJECT_STORE_BYTES,
                "_temp_dir": str(folder),
            }
        with (
            _divert_stdout_and_restore_sigterm(),
            import_ray_in_environment(variables | (_SHORT_RETRIES if address else {})) as ray,
        ):
            cleanup.enter_context(disable_ray_auto_init())
            cleanup.callback(ray.shutdown)
            _init_ray_with_retries(ray, settings, address or "this machine")
        yield


def _init_ray_with_retries(ray: Any, settings: dict[str, Any], cluster_description: str) -> None:
    """Call `ray.init`, and retry if the head node fails to start a server for this client."""
    for tries_left in reversed(range(_CLIENT_TRIES)):
        try:
            ray.init(logging_level=logging.CRITICAL, log_to_driver=False, **settings)
        except Exception as error:
            if not (tries_left and "Starting Ray client server failed" in str(error)):
                raise ClusterError(describe_cluster_failure(error, cluster_description)) from None
            ray.shutdown()
        else:
            return


def _require_joinable_cluster(address: str) -> bool:
    """Raise ClusterError unless this machine can join the Ray cluster at `address`.

    Returns whether the address is on loopback.
    """
    if address.startswith(("http://", "https://")):
        raise ClusterError(
            f"{address} is a dashboard's address, which is for submitting jobs. To run from here, "
            f"give {_ray_client_server_address(address)}, or HOST:6379 on one of the cluster's "
            "own machines."
        )
    loopback = require_address_reachable(address)
    if not address.startswith(CLIENT_SCHEME) and not is_this_machine_a_ray_node():
        raise ClusterError(
            f"{address} can be used only on a machine that is a node of the cluster, and this one "
            f"is not. Give --address {_ray_client_server_address(address)}, or use "
            "`tolerance submit`."
        )
    return loopback


def _ray_client_server_address(address: str) -> str:
    """Return the usual address of Ray's client server on the same host."""
    host = parse_host_and_port(address)[0]
    if ":" in host:  # an IPv6 address
        host = f"[{host}]"
    return f"{CLIENT_SCHEME}{host}:10001"


def describe_cluster_failure(error: Exception, cluster_description: str) -> str:
    """Describe in one line a failure to use the cluster at `cluster_description`."""
    text = " ".join(str(error).split())
    if "auth" in type(error).__name__.lower() or "token" in text.lower():
        return (
            f"the Ray cluster at {cluster_description} did not accept the token, or this machine "
            "has none. Copy ~/.ray/auth_token here from the head node, or set "
            "RAY_AUTH_TOKEN to its content."
        )
    return f"cannot use Ray at {cluster_description}: {text[:500]}"


def is_connection_lost_error(error: BaseException) -> bool:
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
def suppress_connection_lost_errors() -> Iterator[None]:
    """Leave the block quietly if the cluster cannot be reached. Any other error is raised."""
    try:
        yield
    except Exception as error:
        if not is_connection_lost_error(error):
            raise


@contextmanager
def _divert_stdout_and_restore_sigterm() -> Iterator[None]:
    """Keep Ray's messages off standard output, and afterwards restore our handler of SIGTERM."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
