"""Checks of a cluster's address, made before Ray spends minutes retrying it."""

from __future__ import annotations

import ipaddress
import socket
import time
from contextlib import suppress
from urllib.parse import urlsplit

import psutil

from cluster.backend import ClusterError

_CONNECT_SECONDS = 8.0  # enough for a few lost packets
# A head node that refuses connections has stopped, so it gets only a moment to come back.
_REFUSING_SECONDS = 3.0
# One that is out of reach gets longer, as a link may return. But after a minute Ray ends the driver
# without a word of advice, so this and one last try must be over by then.
_SILENT_SECONDS = 35.0
_RETRY_SECONDS = 0.5  # short beside both


def parse_host_and_port(address: str) -> tuple[str, int]:
    """Return the host and the port of an address or a URL."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host = parts.hostname
        port = parts.port or {"http": 80, "https": 443}.get(parts.scheme)
    except ValueError:
        host = port = None
    if not host or not port:
        raise ClusterError(f"{address!r} is not an address; write it as HOST:PORT")
    return host, port


def require_address_reachable(address: str, hint_if_refused: str = "") -> bool:
    """Raise ClusterError unless `address` accepts a TCP connection.

    Returns whether the address is a loopback address. `hint_if_refused` is added to the message
    when the machine answers but the port is closed.
    """
    host, port = parse_host_and_port(address)
    try:
        with socket.create_connection((host, port), _CONNECT_SECONDS) as connection:
            return ipaddress.ip_address(connection.getpeername()[0]).is_loopback
    except OSError as error:
        advice = hint_if_refused if isinstance(error, ConnectionRefusedError) else ""
        raise ClusterError(
            f"cannot reach a Ray cluster at {host}:{port} ({error.strerror or error}). "
            f"Check the address, and that the cluster is running. {advice}".rstrip()
        ) from None


def head_node_answers_in_time(address: str) -> bool:
    """Say whether the Ray head node at `address` accepts a connection, retrying for a while."""
    began = time.monotonic()
    while True:
        try:
            socket.create_connection(parse_host_and_port(address), _CONNECT_SECONDS).close()
        except OSError as error:
            refused = isinstance(error, ConnectionRefusedError)
            if time.monotonic() - began > (_REFUSING_SECONDS if refused else _SILENT_SECONDS):
                return False
            time.sleep(_RETRY_SECONDS)
        else:
            return True


def is_this_machine_a_ray_node() -> bool:
    """Say whether a Ray node runs on this machine. A driver that joins a cluster needs one."""
    for process in psutil.process_iter(["name"]):
        if process.info["name"] in ("raylet", "raylet.exe"):
            with suppress(psutil.Error):
                flags = dict(word.partition("=")[::2] for word in process.cmdline())
                if _is_local_address(flags.get("--node_ip_address", "127.0.0.1")):
                    return True
    return False


def _is_local_address(host: str) -> bool:
    """Say whether `host` is an address of this machine, which it is if a socket can bind to it."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.socket(family) as probe:
            probe.bind((host, 0))
    except OSError:
        return False
    return True
