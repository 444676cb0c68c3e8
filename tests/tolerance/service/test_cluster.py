"""A real cluster of two nodes and a laptop. `make soak` adds the test with many jobs."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import tolerance
from tests.examples import CONFIGS, example
from tests.tolerance.service.site import DASHBOARD, HEAD, Site, manual
from tests.waiting import wait_for

AS_OLDER_RELEASE = (
    "import importlib.metadata as m; own = m.version\n"
    "m.version = lambda name: '0.0' if name == 'tolerance-design' else own(name)\n"
    "from tolerance.cli import main; main()"
)
KILLED_ON_TWO_CPUS = f"""
import cluster, os, time
with cluster.open_backend("ray", None, 2, "{HEAD}") as backend:
    def work(context, task):
        time.sleep(0.2)
        return os.getpid()
    while len(set(backend.map(work, range(4)))) < 2:
        pass
    os.kill(os.getpid(), 9)
"""
soak = pytest.mark.skipif(not os.environ.get("CLUSTER_JOBS"), reason="`make soak` runs this")


def test_a_cluster_of_several_nodes():
    """One story, since the cluster is slow to start."""
    with Site() as site:
        follow_the_manual(site)
        slow = SlowProblem(site)
        share_the_cpus(site, slow)
        lose_the_head(site, slow)


def follow_the_manual(site):
    printed = []
    for number, (machine, commands) in enumerate(manual()):
        if "ray start" in commands:
            commands = f"{commands.strip()} --num-cpus 1"
        printed.append(getattr(site, machine).shell(commands))
        if number == 0:
            refused = site.laptop.tolerance("jobs", "--address", DASHBOARD)
            assert (refused.returncode, "Copy ~/.ray/auth_token" in refused.stderr) == (1, True)
            site.copy_token()

    serial = tolerance.center(example("lowpass5"), backend="serial")
    [fetched] = (site.laptop.home / "runs").glob("lowpass5-????????")
    pd.testing.assert_frame_equal(
        *(pd.read_parquet(f"{run}/gradients") for run in (fetched, serial.run))
    )
    assert re.search(rf"finished +\d+ evaluations +{serial.worst_error:.6g} +PASS", printed[2])
    assert all(f"{serial.start_error:.6g}" in text and "(ray)" in text for text in printed[3:])
    [sampled] = [job for job, row in site.jobs().items() if row["command"] == "yield"]
    assert site.jobs("--follow", sampled)[sampled]["passed"] is False
    assert tolerance.load_run(site.kept(sampled)).result.details["samples"] == 10_000

    token = (site.head.home / ".ray" / "auth_token").read_bytes().strip()
    assert not any(token in file.read_bytes() for file in fetched.rglob("*") if file.is_file())
    logs = site.head.home / "ray" / "session_latest" / "logs"
    assert [file.stat().st_size < 1000 for file in logs.glob("*fetch*")] == [True]

    refused = site.laptop.tolerance("check", "configs/lowpass3.toml", "--address", HEAD)
    assert (refused.returncode, "--address ray://10.0.0.1:10001" in refused.stderr) == (1, True)


class SlowProblem:
    """A Python model on the laptop, whose calls take as long as the test wishes."""

    def __init__(self, site):
        self._pause = Path("pause").absolute()
        self.pause(0.02)
        code = (CONFIGS / "transformer3.py").read_text()
        code = code.replace("    z = np", "    pause()\n    z = np", 1) + (
            "import pathlib, time\n"
            "def pause():\n"
            f"    time.sleep(float(pathlib.Path({str(self._pause)!r}).read_text()))\n"
        )
        for home in (site.laptop.home, site.node.home):
            (home / "transformer3.py").write_text(code)
            shutil.copy(CONFIGS / "transformer3-python.toml", home / "slow.toml")
        self.whole = tolerance.center(example("transformer3-python"), backend="serial")

    def pause(self, seconds):
        Path("next-pause").write_text(str(seconds))
        Path("next-pause").replace(self._pause)

    def advance(self, run):
        """Let the run store a further iteration, and then slow it down to last for minutes."""
        wait_for((run / "manifest.json").exists)
        stored = len(pd.read_parquet(run / "iterations"))
        self.pause(0.02)
        wait_for(lambda: len(pd.read_parquet(run / "iterations")) > stored)
        self.pause(0.8)

    def resumes(self, run):
        self.pause(0)
        return tolerance.resume(run, backend="serial").parameters == self.whole.parameters


def cpus(site):
    """Return the CPUs in use and those asked for besides, as Ray's autoscaler reports them."""
    report = site.head.shell("RAY_AUTH_MODE=token ray status")
    waiting = re.findall(r"\{'CPU': 1\.0\}: (\d+)\+ pending", report)
    return sum(map(float, re.findall(r"([\d.]+)/[\d.]+ CPU", report))), sum(map(int, waiting))


def share_the_cpus(site, slow):
    shared = Path("shared").absolute()
    [long] = site.submit("slow.toml", "--workers", 5, "--out", shared.as_uri())
    follower = site.laptop.start(f"tolerance jobs --address {DASHBOARD} --follow {long}")
    slow.advance(shared / long)
    wait_for(lambda: site.head.workers() and site.node.workers())
    wait_for(lambda: cpus(site) == (2, 3))
    # Without a working folder, a job would fail as soon as it has to compile a kernel.
    drivers = [p for p in site.head.processes("tolerance.cli.remote") if "python" in p.name()]
    assert drivers and not any(
        "(deleted)" in str(Path(f"/proc/{p.pid}/cwd").readlink()) for p in drivers
    )

    # A short job, here a study, gets its turns though the long one wants every CPU.
    [short] = site.submit("configs/transformer3.toml", "--command=study", "--scales=0,1")
    row = site.jobs("--follow", short)[short]
    assert (row["progress"], row["passed"]) == ("2 of 2 runs, 2 passing", True)
    errors = tolerance.load_runs(site.kept(short)).worst_error
    assert list(errors) == pytest.approx([0.19729, 0.335961], abs=1e-5)
    row = site.jobs()[long]
    assert (row["status"], row["passed"], row["worst_error"] > 0) == ("running", None, True)

    # The laptop's connection drops, and a worker is killed meanwhile.
    site.laptop.shell("ip link set eth0 down")
    wait_for(lambda: "trying again" in follower.stderr)
    wait_for(site.node.workers)[0].kill()
    site.laptop.shell("ip link set eth0 up")
    slow.advance(shared / long)

    assert site.jobs("--stop", long, "--fetch", long)[long]["status"] == "stopped"
    followed = follower.finish()
    assert (followed.returncode, followed.stderr.count("Running entrypoint")) == (0, 1)
    wait_for(lambda: cpus(site) == (0, 0))
    assert slow.resumes(shared / long)


def lose_the_head(site, slow):
    slow.pause(0.02)
    driver = site.node.start(f"tolerance center slow.toml --address {HEAD} --out run")
    slow.advance(site.node.home / "run")
    for process in site.head.processes():
        process.kill()
    done = driver.finish()
    assert done.returncode == 1 and "`tolerance resume` continues" in done.stderr, done.stderr
    assert "GCS" not in done.stderr
    assert slow.resumes(site.node.home / "run")


@soak
def test_many_jobs_on_two_cpus_and_what_else_befalls_a_cluster():
    names = ["transformer2", "transformer3", "lowpass3", "lowpass5", "lc-lowpass", "equalizer"]
    names = (names * 100)[: int(os.environ["CLUSTER_JOBS"])]
    with Site() as site:
        # The jobs wait in the queue of a cluster that has no CPU, until a node joins.
        site.start_cluster(head_cpus=0, node_cpus=None)
        jobs = site.submit(*(f"configs/{name}.toml" for name in names))
        wait_for(lambda: cpus(site) == (0, len(jobs)), seconds=600)
        site.join_node(cpus=2)
        for name, job in zip(names, jobs, strict=True):
            assert site.jobs("--follow", job)[job]["status"] == "finished"
            there = tolerance.load_run(site.kept(job)).result
            here = tolerance.center(example(name), backend="serial")
            assert (there.parameters, there.active) == (here.parameters, here.active)

        # However many runs have ended, Ray does not hold back the turns of the next.
        for _ in range(3):
            site.head.shell(shlex.join(["python", "-c", KILLED_ON_TWO_CPUS]) + " || test $? = 137")
        logs = site.head.home / "ray" / "session_latest" / "logs"
        assert not any("too many worker" in log.read_text() for log in logs.glob("raylet*.out"))

        # Another release is refused, as a job and as a driver.
        older = shlex.join(["python", "-c", AS_OLDER_RELEASE])
        job = site.laptop.shell(f"{older} submit configs/lowpass3.toml --address {DASHBOARD}")
        followed = site.laptop.tolerance("jobs", "--address", DASHBOARD, "--follow", job.strip())
        assert (followed.returncode, "Install the same on both" in followed.stderr) == (1, True)
        refused = site.head.start(f"{older} check configs/lowpass3.toml --address {HEAD}").finish()
        assert (refused.returncode, "same version" in refused.stderr) == (1, True), refused.stderr

        # The only node with CPUs is lost, and another joins.
        slow = SlowProblem(site)
        [job] = site.submit("slow.toml")
        slow.advance(site.kept(job))
        site.node.power_off()
        site.node.boot()
        site.join_node(cpus=1)
        slow.advance(site.kept(job))

        # The head is lost too. Started anew, it has forgotten the job, but still has its run.
        for machine in (site.head, site.node):
            machine.power_off()
        site.head.boot()
        site.start_cluster(head_cpus=0, node_cpus=None)
        assert slow.resumes(site.laptop.home / site.jobs("--fetch", job)[job]["run"])
        missing = site.laptop.tolerance("jobs", "--address", DASHBOARD, "--fetch", "no-such-job")
        assert (missing.returncode, "has no run in" in missing.stderr) == (1, True)


@soak
def test_a_board_as_a_job_and_a_laptop_that_loses_its_head():
    with Site() as site:
        site.start_cluster(head_cpus=1, node_cpus=1)
        [job] = site.submit("configs/board", "--command", "board", "--seed", "3")
        row = site.jobs("--follow", job, "--fetch", job)[job]
        assert (row["status"], row["progress"]) == ("finished", "12 of 12 analyses, 11 passing")
        serial = tolerance.check_board(CONFIGS / "board", backend="serial", seed=3)
        difference = tolerance.diff(serial, site.laptop.home / row["run"])
        assert difference.changes == difference.inputs == []

        slow = SlowProblem(site)
        address = "ray://10.0.0.1:10001"
        driver = site.laptop.start(f"tolerance center slow.toml --address {address} --out run")
        slow.advance(site.laptop.home / "run")
        for process in site.head.processes():
            process.kill()
        done = driver.finish()
        assert (done.returncode, "has stopped answering" in done.stderr) == (1, True), done.stderr
        assert not site.laptop.processes("raylet") and not site.laptop.processes("gcs_server")
        assert slow.resumes(site.laptop.home / "run")
