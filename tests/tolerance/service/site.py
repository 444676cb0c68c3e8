"""A real Ray cluster of several nodes on loopback.

Run as a program, this module is the cluster: it takes "add" and "remove" on standard input.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from cluster.ray_environment import private_folder, ray_variables
from tests.examples import ROOT

_SET_FLAGS, _UP = 0x8914, 0x41


def raise_loopback():
    """In a new network namespace, which starts with it down and has no other interface."""
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    with socket.socket() as probe:
        fcntl.ioctl(probe, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


class Site(ExitStack):
    """A head without CPUs, whose home is not the user's."""

    def start(self):
        port, dashboard = free_port(), free_port()
        self.address, self.url = f"127.0.0.1:{port}", f"http://127.0.0.1:{dashboard}"
        home = self.enter_context(private_folder())
        self.environment = os.environ | ray_variables(home, starting=True)
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._process = psutil.Popen(
            [sys.executable, "-m", __name__, str(port), str(dashboard)],
            env=self.environment | {"PATH": path, "RAY_TMPDIR": str(home)}, cwd=ROOT, text=True,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE,
        )  # fmt: skip
        self.callback(self._end)

    def order(self, word):
        print(word, file=self._process.stdin, flush=True)
        assert any(line == "done\n" for line in iter(self._process.stdout.readline, ""))

    def actors(self):
        found = []
        for process in self._process.children(recursive=True):
            with suppress(psutil.Error):
                found += [process] * " ".join(process.cmdline()).startswith("ray::_Holder")
        return found

    def _end(self):
        for process in [self._process, *self._process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()


if __name__ == "__main__":
    from ray.cluster_utils import Cluster

    def common():
        return {"object_store_memory": 10**8, "dashboard_agent_listen_port": free_port()}

    head = {"gcs_server_port": int(sys.argv[1]), "dashboard_port": int(sys.argv[2]), "num_cpus": 0}
    head |= {"include_dashboard": True, "dashboard_host": "127.0.0.1"}
    cluster, nodes = Cluster(initialize_head=True, head_node_args=head | common()), []
    for word in sys.stdin:
        if word == "add\n":
            nodes.append(cluster.add_node(num_cpus=1, **common()))
        else:
            cluster.remove_node(nodes.pop(0), allow_graceful=False)
        print("done", flush=True)
