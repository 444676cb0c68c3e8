"""SIGKILL at seeded moments. `make soak` tries twenty."""

import os
import random
import subprocess
import time
from pathlib import Path

import pandas as pd

import tolerance
from tests.examples import COMMAND, written
from tests.tolerance.runs.test_store import same_tables
from tests.tolerance.service.site import wait_for
from tests.transformers import transformer
from tolerance.runs.tables import TABLES


def test_a_killed_driver_is_resumed_to_the_same_run():
    problem = written(transformer(9, loss=True))
    whole = tolerance.center(problem, backend="serial", max_evaluations=120)
    for seed in range(int(os.environ.get("KILLS", "2"))):
        run = Path(f"killed-{seed}")
        options = ["--backend=serial", "--max-evaluations=120", "--out", str(run)]
        driver = subprocess.Popen([*COMMAND, "center", "problem.toml", *options, "--quiet"])
        wait_for((run / "manifest.json").exists)
        time.sleep(random.Random(seed).uniform(0, whole.seconds))
        driver.kill()
        driver.wait()
        assert tolerance.load_run(run).status != "running"
        assert all("iteration" in pd.read_parquet(run / name) for name in TABLES)
        assert tolerance.resume(run).parameters == whole.parameters
        same_tables(run, whole.run)
