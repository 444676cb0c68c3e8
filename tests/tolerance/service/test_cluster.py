import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import tolerance
from tests.examples import COMMAND, CONFIGS, ROOT, command, example
from tests.tolerance.service.site import Site, free_port, raise_loopback, wait_for
from tests.transformers import enumerated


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

        # Another release is refused, as a job and as a driver.
        older = (
            "import importlib.metadata as m; own = m.version\n"
            "m.version = lambda name: '0.0' if name == 'tolerance-design' else own(name)\n"
            "from tolerance.cli import main; main()"
        )
        as_older = partial(
            subprocess.run, env=site.environment, capture_output=True, text=True, timeout=90
        )
        words = [sys.executable, "-c", older, "submit", CONFIGS / "lowpass3.toml", "--address"]
        followed = ask("jobs", "--follow", as_older([*words, site.url]).stdout.strip())
        assert (followed.returncode, "Install the same on both" in followed.stderr) == (1, True)
        refused = as_older([*words[:3], "check", *words[4:], site.address])
        assert (refused.returncode, "same version" in refused.stderr) == (1, True), refused.stderr

        # A Python model writes to shared storage, is stopped, and is resumed from here.
        shared = Path("shared").absolute()
        Path("transformer3.py").write_text(
            (CONFIGS / "transformer3.py")
            .read_text()
            .replace("    z = np", "    pause()\n    z = np", 1)
            + "import os, time\ndef pause(): time.sleep(0.02 * ('RAY_JOB_ID' in os.environ))\n"
        )
        shutil.copy(CONFIGS / "transformer3-python.toml", "slow.toml")
        [job] = json.loads(ask("submit", "slow.toml", "--out", shared.as_uri()).stdout)["jobs"]
        wait_for(lambda: (shared / job / "manifest.json").exists())
        wait_for(lambda: len(pd.read_parquet(shared / job / "iterations")))
        [stopped, fetched] = json.loads(ask("jobs", "--stop", job, "--fetch", job).stdout)["jobs"]
        assert stopped["status"] == "stopped"
        wait_for(lambda: tolerance.load_run(fetched["run"]).status == "interrupted")
        whole = tolerance.center(example("transformer3-python"), backend="serial")
        assert tolerance.resume(fetched["run"], backend="serial").parameters == whole.parameters
        wait_for(lambda: not site.actors())

        # The only node is removed, another joins, and then a worker is killed.
        Path("long.toml").write_text(enumerated(10))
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
