"""Users' scripts, none with a `__main__` guard, and the ways in which they end."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

WORKING = """
import pathlib, sys, time
import cluster

def work(context, task):
    pathlib.Path("working").touch()
    time.sleep(100)

try:
    with cluster.open_backend("process", None, 2) as backend:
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


@contextmanager
def driver(awaited):
    """The script and its descendants, once the file `awaited` has been made."""
    Path("script.py").write_text(WORKING)
    with Path("printed").open("w") as printed:
        process = psutil.Popen(
            [sys.executable, "script.py"],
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


def test_ctrl_c_is_quiet_and_leaves_nothing():
    """The tests of the command line check the same on Ray."""
    with driver("working") as (process, started):
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
        assert survivors(started) == []
    assert Path("printed").read_text() == ""


def test_ctrl_c_while_workers_start_is_quiet(monkeypatch, tmp_path):
    Path("sitecustomize.py").write_text(SLOW_START)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with driver("starting") as (process, started):
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
        assert survivors(started) == []
    assert Path("printed").read_text() == ""


def test_workers_end_with_a_killed_driver():
    with driver("working") as (process, started):
        process.kill()
        assert process.wait(60) == -signal.SIGKILL
        assert survivors(started) == []


def test_ray_keeps_to_loopback_though_imported_before():
    code = (
        "import ray\n"
        "from cluster import ray_environment as environment\n"
        "with environment.temporary_ray_home() as home:\n"
        "    variables = environment.ray_environment_variables(home, True)\n"
        "    with environment.import_ray_in_environment(variables):\n"
        "        print(ray._private.ray_constants.ENABLE_RAY_CLUSTER)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
