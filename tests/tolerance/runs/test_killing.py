"""SIGKILL at seeded moments, half of them as files are being written. `make soak` tries twenty."""

import errno
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

import tolerance
from tests.boards import same_boards, write_simulated_board
from tests.examples import COMMAND, CONFIGS, command, example, written
from tests.netlists import needs_ngspice
from tests.tolerance.runs.test_store import same_tables
from tests.transformers import transformer
from tests.waiting import wait_for
from tolerance.runs.tables import TABLES

MOMENTS = range(int(os.environ.get("KILLS", "2")))
BOARD_KILLS = int(os.environ.get("BOARD_KILLS", "0"))  # on each backend
# The command, which kills itself when so many files are whole and the next is not yet in place.
DYING = """
import itertools, os, pathlib, signal, sys
from tolerance.cli import main

def replace(new, target, whole=itertools.count()):
    if sys.argv[-1] in new.parts and next(whole) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    os.replace(new, target)

pathlib.Path.replace = replace
main(sys.argv[2:])
"""


def kill(words, out, moment, first_file, seconds):
    """Kill a command, and leave in `out` what `resume` must accept."""
    words = [*words, "--out", out]
    if moment % 2:
        files = (moment // 2 + 1) % 10
        done = subprocess.run([sys.executable, "-c", DYING, str(files), *words], check=False)
        assert done.returncode == -signal.SIGKILL
        if files == 0:  # nothing has been stored, so the folder counts as empty
            assert command(*words).returncode in (0, 3)
        return
    driver = subprocess.Popen([*COMMAND, *words])
    wait_for(Path(out, first_file).exists, pause=0.005)
    time.sleep(random.Random(moment).uniform(0, seconds))
    driver.kill()
    driver.wait()


def test_a_killed_driver_is_resumed_to_the_same_run():
    problem = written(transformer(9, loss=True))
    whole = tolerance.center(problem, backend="serial", max_evaluations=120)
    words = ["center", "problem.toml", "--backend=serial", "--max-evaluations=120", "--quiet"]
    for moment in MOMENTS:
        run = Path(f"killed-{moment}")
        kill(words, str(run), moment, "manifest.json", whole.seconds)
        if (run / "manifest.json").exists():
            assert tolerance.load_run(run).status != "running"
            assert all("iteration" in pd.read_parquet(run / name) for name in TABLES)
        assert tolerance.resume(run).parameters == whole.parameters
        same_tables(run, whole.run)


def test_a_killed_study_is_resumed_to_the_same_runs():
    began = time.perf_counter()
    whole = tolerance.study(example("lc-lowpass"), scales=[0.5, 1], starts=2, backend="serial")
    seconds = time.perf_counter() - began
    words = ["study", str(CONFIGS / "lc-lowpass.toml"), "--scales=0.5,1", "--starts=2"]
    varying = ["run", "seconds", "started"]
    for moment in MOMENTS:
        backend = "process" if moment % 4 == 2 else "serial"
        kill([*words, f"--backend={backend}"], f"s{moment}", moment, "study.zip", seconds + 2)
        table = tolerance.resume(f"s{moment}", backend="serial")
        pd.testing.assert_frame_equal(table.drop(columns=varying), whole.drop(columns=varying))
        for resumed, run in zip(table.run, whole.run, strict=True):
            same_tables(resumed, run)


def count_files(folder):
    return sum(len(files) for _, _, files in os.walk(folder))


def kill_board(words, out, files):
    """Kill a board's driver once it has stored its plan, and `out` holds so many `files`."""
    driver = psutil.Popen([*COMMAND, *words, "--workers=2", "--quiet"], stdout=subprocess.DEVNULL)

    def has_come_far_enough():
        assert driver.poll() is None
        return Path(out, "board.zip").exists() and count_files(out) >= files

    wait_for(has_come_far_enough, pause=0.01)
    with suppress(psutil.NoSuchProcess):
        started = driver.children(recursive=True)
        driver.kill()
        driver.wait()
        for process in started:  # the agents of a private Ray would stay for a minute
            with suppress(psutil.NoSuchProcess):
                process.kill()


@needs_ngspice
@pytest.mark.parametrize("backend", ["serial", "process", "ray"] if BOARD_KILLS else ["process"])
def test_a_killed_board_is_resumed_to_the_same_board(backend):
    """`make soak` kills it with proofs on every backend, and then kills `resume` too."""
    board = write_simulated_board("board")
    whole = tolerance.check_board(board, backend="serial", prove=bool(BOARD_KILLS))
    most_files = count_files(whole.run) * 3 // 4
    for moment in range(BOARD_KILLS or 1):
        rng = random.Random(f"{backend} {moment}")
        out = f"killed-{moment}"
        options = [f"--backend={backend}"]
        # The analysis for ngspice is stored first, and a third of the kills fall within it.
        first = rng.randrange(most_files // 10 if moment % 3 == 1 else most_files)
        shutil.copytree(board, "copy")
        words = ["board", "copy", "--out", out, *options, *(["--prove"] if BOARD_KILLS else [])]
        kill_board(words, out, first)
        shutil.rmtree("copy")
        assert "running" not in set(tolerance.load_runs(out).status)
        if BOARD_KILLS:
            kill_board(["resume", out, *options], out, rng.randint(first, most_files))
        resumed = tolerance.resume(out, backend=backend if BOARD_KILLS else "serial", workers=2)
        same_boards(resumed, whole)


def test_a_disk_that_fills_at_any_file_leaves_a_run_that_goes_on(monkeypatch):
    problem, write = example("reflection-amplifier"), Path.write_bytes
    whole = tolerance.check(problem)

    def until_full(path, content):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, content)

    for files in range(10):
        run, room = f"full-{files}", iter(range(files))
        with monkeypatch.context() as patch:
            patch.setattr(Path, "write_bytes", until_full)
            advice = "`tolerance resume` continues" if files else "Give --out another"
            with pytest.raises((tolerance.InputError, tolerance.RunError), match=advice):
                tolerance.check(problem, out=run)
        if files:
            with pytest.raises(tolerance.InputError, match="`tolerance resume` continues"):
                tolerance.check(problem, out=run)
        result = tolerance.resume(run) if files else tolerance.check(problem, out=run)
        assert result.worst_error == whole.worst_error
        assert {file.name for file in Path(run).glob(".*")} == {".lock"}
