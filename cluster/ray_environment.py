"""The one way in which Ray is imported and started.

Left to its defaults, a local Ray listens on the machine's outward address, and its head process
asks the cloud metadata addresses unless `~/ray_bootstrap_config.yaml` exists. In the environment
made here, it stays on loopback and asks nothing.
"""

from __future__ import annotations

import os
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cluster.backend import ONE_THREAD, ClusterError

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0", **ONE_THREAD}
_LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_HOMES = ("HOME", "USERPROFILE")  # Windows heeds only the second
_LONGEST_PARENT = 20  # a socket's path has about 104 bytes, and Ray adds some 70 to its folder's


def require_ray_installed() -> None:
    """Raise ClusterError if Ray is not installed."""
    if find_spec("ray") is None:
        raise ClusterError(
            "Ray is not installed, and it has no release for Macs with Intel processors. Use "
            "--backend process, or on another machine `pip install 'ray[default]'`."
        )


def real_home_environment_variables() -> dict[str, str]:
    """Return HOME and USERPROFILE, set to the user's real home folder, as a dict.

    A Ray that this package starts has a temporary home folder. Its workers get these variables, so
    that the user's code still sees the real one.
    """
    return dict.fromkeys(_HOMES, os.path.expanduser("~"))  # noqa: PTH111


@contextmanager
def temporary_ray_home() -> Iterator[Path]:
    """Yield a temporary folder to serve as Ray's HOME, and delete it after the `with` block.

    Ray's sockets go there too, so the path is kept short.
    """
    too_long = len(tempfile.gettempdir()) > _LONGEST_PARENT
    parent = "/tmp" if too_long and Path("/tmp").is_dir() else None
    with tempfile.TemporaryDirectory(prefix="ray", dir=parent, ignore_cleanup_errors=True) as name:
        Path(name, "ray_bootstrap_config.yaml").write_text("{}")
        yield Path(name)


def ray_environment_variables(
    home: Path, starts_new_cluster: bool, loopback_only: bool = True
) -> dict[str, str]:
    """Return the environment variables with which to start or join a Ray cluster.

    `home` is Ray's private home folder, and `starts_new_cluster` is true for a new local cluster.
    `loopback_only` is false only to join a cluster on other machines, which must reach this one.
    """
    variables = (
        _QUIET | (_LOOPBACK_ONLY if loopback_only else {}) | dict.fromkeys(_HOMES, str(home))
    )
    saved = Path.home() / ".ray" / "auth_token"
    has_token = "RAY_AUTH_TOKEN" in os.environ or "RAY_AUTH_TOKEN_PATH" in os.environ
    if not has_token and saved.is_file():
        variables["RAY_AUTH_TOKEN_PATH"] = str(saved)
        has_token = True
    elif not has_token and starts_new_cluster:
        variables["RAY_AUTH_TOKEN"] = _auth_token_for_started_rays()
        has_token = True
    if has_token:
        variables["RAY_AUTH_MODE"] = os.environ.get("RAY_AUTH_MODE", "token")
    return variables


@cache
def _auth_token_for_started_rays() -> str:
    """Return the random authentication token for every Ray that this process starts.

    They share one because Ray reads it only once.
    """
    return secrets.token_hex(32)


@contextmanager
def import_ray_in_environment(variables: Mapping[str, str]) -> Iterator[Any]:
    """Set the environment `variables` for a `with` block, and yield the `ray` module.

    They take effect even if the caller has imported Ray before.
    """
    with _temporary_environment(variables):
        import ray
        from ray._private import ray_constants

        # Ray reads this one variable only as it is imported.
        ray_constants.ENABLE_RAY_CLUSTER = not _LOOPBACK_ONLY.items() <= variables.items()
        yield ray


@contextmanager
def disable_ray_auto_init() -> Iterator[None]:
    """Keep Ray's calls from starting a new Ray, as many do once their connection is gone.

    That Ray would have none of our settings. In this block, such a call raises an error instead.
    """
    from ray._private import auto_init_hook

    before = auto_init_hook.enable_auto_connect
    auto_init_hook.enable_auto_connect = False
    try:
        yield
    finally:
        auto_init_hook.enable_auto_connect = before


@contextmanager
def _temporary_environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set `variables`, and afterwards put the whole environment back as it was."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
