"""No simulator and no scratch folder outlives its driver or its time limit."""

import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import tolerance
from tests.examples import COMMAND
from tests.tolerance.external.test_simulators import PROBLEM, simulated
from tests.waiting import alive, wait_for
from tolerance.external import guard
from tolerance.external.children import run_child, scratch_folder

# A program whose child leaves its process group, as a simulator's launcher may.
LAUNCHER = """
import pathlib, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"],
                         start_new_session=True)
pathlib.Path("pid").write_text(str(child.pid))
time.sleep(600)
"""


def test_a_child_gives_its_code_and_output_and_its_folder_goes():
    code = "import os, sys; print(os.listdir(), os.environ['A'], flush=True); sys.exit('no')"
    with scratch_folder() as folder:
        (folder / "deck").touch()
        ended = run_child([sys.executable, "-c", code], folder, 60, {"A": "b"})
        with pytest.raises(FileNotFoundError):
            run_child(["no-such-program"], folder, 60)
    assert (ended, folder.exists()) == ((1, "['deck'] b\nno\n"), False)


def test_a_time_limit_ends_the_whole_tree_without_process_groups(monkeypatch):
    """Windows has none, so they are taken away here."""
    started = []

    def until_started(process, seconds):
        pid = wait_for(lambda: Path("pid").exists() and Path("pid").read_text())
        started.extend(map(psutil.Process, (process.pid, int(pid))))

    monkeypatch.setattr(guard, "kill_process_group", lambda pid: None)
    monkeypatch.setattr("tolerance.external.children._wait_for_exit_code", until_started)
    assert run_child([sys.executable, "-c", LAUNCHER], Path(), 1).code is None
    wait_for(lambda: not any(map(alive, started)), seconds=5)


@pytest.mark.parametrize(
    ("ending", "backend"),
    [("SIGKILL", "serial"), ("SIGKILL", "process"), ("SIGHUP", "process"), ("SIGKILL", "ray")],
)
def test_simulators_end_with_their_driver(ending, backend, monkeypatch):
    scratch, pids = Path("scratch").absolute(), Path("pids").absolute()
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    simulated(f"sleep 600 & echo $$ $! >> {pids}; wait", PROBLEM.replace("2 s", "600 s"))
    driver = psutil.Popen(
        [*COMMAND, "check", "problem.toml", "--out=run", f"--backend={backend}", "--workers=1"],
        stderr=subprocess.DEVNULL, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )  # fmt: skip
    started = []
    try:
        words = wait_for(lambda: pids.exists() and pids.read_text().split())
        simulators = [psutil.Process(int(word)) for word in words]
        started = driver.children(recursive=True)
        assert list(scratch.glob("tolerance-*"))
        driver.send_signal(signal.Signals[ending])
        driver.wait()
        wait_for(
            lambda: not any(map(alive, simulators)) and not list(scratch.glob("tolerance-*")),
            seconds=5,
        )
    finally:
        for process in (driver, *started):
            with suppress(psutil.NoSuchProcess):
                process.kill()
    assert tolerance.load_run("run").status == "interrupted"
