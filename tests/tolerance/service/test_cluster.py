import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import tolerance
from tests.examples import COMMAND, CONFIGS, ROOT, command, example
from tests.tolerance.service.site import Site, free_port, raise_loopback, wait_for
from tests.transformers import transformer


def test_a_cluster_of_several_nodes():
    """A Ray with a dashboard asks the machine's name server, so it gets a network of its own."""
    isolated = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"], check=False).returncode:
        pytest.skip("needs a network namespace (Linux's unshare)")
    code = f"from {__name__} import several_nodes; several_nodes()"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    assert subprocess.run([*isolated, sys.executable, "-c", code], env=environment).returncode == 0


def several_nodes():
    """One story, since the cluster is slow to start."""
    raise_loopback()
    with Site() as site:
        site.start()
        site.order("add")

        def ask(*arguments, **changes):
            return command(
                *arguments, "--address", site.url, "--json", env=site.environment | changes
            )

        # A job takes its files along, and its run comes back.
        [job] = json.loads(ask("submit", CONFIGS / "reflection-amplifier.toml").stdout)["jobs"]
        followed = ask("jobs", "--follow", job, "--fetch", job)
        assert followed.returncode == 0, followed.stderr
        fetched = json.loads(followed.stdout)["jobs"][-1]
        serial = tolerance.center(example("reflection-amplifier"), backend="serial")
        assert (fetched["status"], "Worst error" in followed.stderr) == ("finished", True)
        pd.testing.assert_frame_equal(
            *(pd.read_parquet(f"{run}/gradients") for run in (fetched["run"], serial.run))
        )
        token = site.environment["RAY_AUTH_TOKEN"].encode()
        assert not any(token in f.read_bytes() for f in Path("runs").rglob("*") if f.is_file())

        refused = ask("jobs", RAY_AUTH_TOKEN="wrong")
        assert (refused.returncode, "did not accept the token" in refused.stderr) == (1, True)

        # The only node is removed, another joins, and then a worker is killed.
        Path("long.toml").write_text(transformer(11, loss=True))
        long = ["center", "long.toml", "--vertices=all", "--max-evaluations=20", "--json"]
        driver = subprocess.Popen(
            [*COMMAND, *long, "--address", site.address, "--out", "long"],
            env=site.environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        )  # fmt: skip
        site.callback(driver.kill)
        wait_for(lambda: site.actors() and Path("long/manifest.json").exists())
        wait_for(lambda: len(pd.read_parquet("long/iterations")))
        site.order("remove")
        site.order("add")
        stored = len(pd.read_parquet("long/iterations"))
        wait_for(lambda: len(pd.read_parquet("long/iterations")) > stored)
        wait_for(site.actors)[-1].kill()
        output, errors = driver.communicate(timeout=200)
        assert errors.count("A worker was lost") >= 2

    there = json.loads(output)
    here = json.loads(command(*long, "--backend=serial").stdout)
    assert (there["parameters"], there["active"]) == (here["parameters"], here["active"])


def test_an_unreachable_dashboard():
    done = command("jobs", "--address", f"http://127.0.0.1:{free_port()}")
    assert (done.returncode, "cannot reach" in done.stderr) == (1, True)
