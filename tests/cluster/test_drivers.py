"""Users' scripts, none with a `__main__` guard, and the ways in which they end."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

WORKING = """
import pathlib, sys, time
import cluster

def work(context, task):
    pathlib.Path("working").touch()
    time.sleep(100)

try:
    with cluster.open_backend(sys.argv[1], None, 2) as backend:
        if backend.name == "ray":
            import ray
            pathlib.Path("session").write_text(ray.nodes()[0]["RayletSocketName"])
        backend.map(work, range(4))
except KeyboardInterrupt:
    sys.exit(130)
"""

# Stands in for a slow start: a worker stops here, before any of this package's code has run.
SLOW_START = """
import pathlib, sys, time
if any("popen_loky" in argument for argument in sys.orig_argv):
    pathlib.Path("starting").touch()
    time.sleep(100)
"""

OWN_RAY = """
import subprocess, sys
import cluster
from cluster.ray_environment import private_folder, ray_variables, ray_within

with private_folder() as home, ray_within(ray_variables(home, starting=True)) as ray:
    started = ray.init(
        "local", num_cpus=1, include_dashboard=False, object_store_memory=100 << 20,
        _temp_dir=str(home),
    )
    try:
        with cluster.open_backend("ray", 2) as backend:
            print(backend.workers, backend.map(pow, [1, 2]))
        print(ray.is_initialized(), flush=True)
        joining = (
            "import cluster, sys\\n"
            "with cluster.open_backend('auto', 3, address=sys.argv[1]) as backend:\\n"
            "    print(backend.name, backend.map(pow, [1, 2]))"
        )
        address = started.address_info["gcs_address"]
        subprocess.run([sys.executable, "-c", joining, address], check=True)
        print(ray.cluster_resources()["CPU"])
    finally:
        ray.shutdown()
"""


@contextmanager
def driver(backend, awaited):
    """The script and its descendants, once the file `awaited` has been made."""
    Path("script.py").write_text(WORKING)
    with Path("printed").open("w") as printed:
        process = psutil.Popen(
            [sys.executable, "script.py", backend],
            stdout=printed,
            stderr=printed,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    started = []
    try:
        deadline = time.monotonic() + 120
        while not Path(awaited).exists():
            assert process.poll() is None, Path("printed").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.02)
        started = process.children(recursive=True)
        yield process, started
    finally:
        for left in (process, *started):
            with suppress(psutil.NoSuchProcess):
                left.kill()


def survivors(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 30
    while any(map(alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return list(filter(alive, processes))


@pytest.mark.parametrize("backend", ["process", "ray"])
def test_ctrl_c_is_quiet_and_leaves_nothing(backend):
    with driver(backend, "working") as (process, started):
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
        assert survivors(started) == []
    assert Path("printed").read_text() == ""
    if backend == "ray":
        assert not Path(Path("session").read_text()).parents[2].exists()


def test_ctrl_c_while_workers_start_is_quiet(monkeypatch, tmp_path):
    Path("sitecustomize.py").write_text(SLOW_START)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with driver("process", "starting") as (process, started):
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
        assert survivors(started) == []
    assert Path("printed").read_text() == ""


def test_workers_end_with_a_killed_driver():
    with driver("process", "working") as (process, started):
        process.kill()
        assert process.wait(60) == -signal.SIGKILL
        assert survivors(started) == []


def test_the_callers_ray_and_a_joined_one_are_left_running():
    printed = subprocess.check_output([sys.executable, "-c", OWN_RAY], text=True, timeout=180)
    assert printed.splitlines() == ["1 [2, 4]", "True", "ray [3, 9]", "1.0"]


def test_ray_keeps_to_loopback_though_imported_before():
    code = (
        "import ray\n"
        "from cluster.ray_environment import private_folder, ray_variables, ray_within\n"
        "with private_folder() as home, ray_within(ray_variables(home, starting=True)):\n"
        "    print(ray._private.ray_constants.ENABLE_RAY_CLUSTER)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
