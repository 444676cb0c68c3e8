import json
import os
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

import tolerance
from tests.examples import COMMAND, CONFIGS, command, edited
from tests.transformers import transformer

TRANSFORMER = CONFIGS / "transformer3.toml"


def test_center_then_list_show_and_check():
    done = command("center", TRANSFORMER, "--json", "--out", "runs/one")
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"], result["run"]) == (0, "converged", "runs/one")
    assert result["active"][0].keys() >= {"spec", "frequency", "error", "offsets"}
    assert json.loads(command("show", "runs/one", "--json").stdout) == result
    assert "runs/one" in command("runs").stdout

    checked = command("check", "runs/one/design.toml", "--require-pass")
    assert checked.returncode == 0
    assert "is at most 0.335961" in checked.stdout

    files = {file: file.read_bytes() for file in Path("runs/one").rglob("*") if file.is_file()}
    again = command("center", TRANSFORMER, "--out", "runs/one")
    assert (again.returncode, again.stdout) == (2, "")
    assert "already holds a run" in again.stderr
    assert files == {f: f.read_bytes() for f in Path("runs/one").rglob("*") if f.is_file()}


def test_stopping_early_exits_3_with_the_best_point():
    done = command("optimize", TRANSFORMER, "--max-evaluations", 2, "--json")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (3, "max-evaluations")


@pytest.mark.parametrize(
    "arguments",
    [
        ("center", "missing.toml"),
        ("center", TRANSFORMER, "--method", "newton"),
        ("center", TRANSFORMER, "--backend", "serial", "--address", "127.0.0.1:1"),
        ("show", "."),
    ],
)
def test_bad_input_exits_2_and_stores_nothing(arguments):
    done = command(*arguments)
    assert (done.returncode, done.stdout, done.stderr[:7]) == (2, "", "Error: ")
    assert not Path("runs").exists()


def test_names_cannot_drive_the_terminal():
    Path("p.toml").write_text(edited("lowpass5", '"passband"', '"[red]\\u001b[2J"'))
    assert "[red]?[2J" in command("check", "p.toml").stdout


def folders_of_ray(processes):
    """Return the temporary folder of each Ray node among the processes."""
    words = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            words += process.cmdline()
    sockets = [word.partition("=")[2] for word in words if word.startswith("--raylet_socket_name=")]
    return [Path(socket).parents[2] for socket in sockets]


@pytest.mark.parametrize("backend", ["process", "ray"])
def test_ctrl_c_leaves_a_readable_run_and_no_process(backend):
    Path("long.toml").write_text(transformer(12, loss=True))
    arguments = ["center", "long.toml", "--out", "run", "--vertices", "all", "--backend", backend]
    # Tests that run as a background job would pass on "ignore" for Ctrl-C.
    driver = subprocess.Popen(
        [*COMMAND, *arguments, "--quiet"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        text=True, start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip
    while not (Path("run/manifest.json").exists() and len(pd.read_parquet("run/iterations"))):
        assert driver.poll() is None
        time.sleep(0.2)
    assert tolerance.load_run("run").status == "running"
    with pytest.raises(tolerance.InputError, match="another driver"):
        tolerance.resume("run")
    started = psutil.Process(driver.pid).children(recursive=True)
    ray_folders = folders_of_ray(started)
    assert [folder.exists() for folder in ray_folders] == ([True] if backend == "ray" else [])
    os.killpg(driver.pid, signal.SIGINT)
    printed = driver.communicate(timeout=60)[0]
    assert printed == "Interrupted.\nThe run so far is in run; `tolerance resume` continues it.\n"
    assert driver.returncode == 130 and not any(folder.exists() for folder in ray_folders)
    run = tolerance.load_run("run")
    assert (run.status, len(run.gradients) > 0) == ("interrupted", True)
    left = psutil.wait_procs(started, timeout=10)[1]
    assert started and not [p for p in left if p.status() != psutil.STATUS_ZOMBIE]
