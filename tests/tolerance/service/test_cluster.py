"""A real cluster of two nodes and a laptop. `make soak` adds the tests that take minutes."""

import os
import re
import shlex
import shutil
from contextlib import suppress
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import pytest

import tolerance
from tests.boards import figures, same_boards, write_simulated_board
from tests.examples import CONFIGS, example
from tests.netlists import needs_ngspice
from tests.tolerance.runs.test_store import same_tables
from tests.tolerance.service.site import DASHBOARD, HEAD, Site, manual, ray_start
from tests.waiting import wait_for
from tolerance.external.ngspice.installation import ngspice_version_if_runnable
from tolerance.results.margins import tightest_margin
from tolerance.results.wording import format_with_unit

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
CLIENT = "ray://10.0.0.1:10001"
CLAMP = "board/simulated/clamp.toml"
HEAD_LEFT_OUT = "No simulation was sent to head (10.0.0.1), where ngspice cannot be run."
pytestmark = needs_ngspice
soak = pytest.mark.skipif(not os.environ.get("CLUSTER_JOBS"), reason="`make soak` runs this")


def test_a_cluster_of_several_nodes():
    """One story, since the cluster is slow to start. Only the further node begins with ngspice."""
    with Site() as site:
        site.head.set_ngspice(None)
        site.laptop.set_ngspice(None)
        write_simulated_board(site.laptop.home / "board")
        start_head, start_node, submit_jobs, run_from_laptop = (block for _, block in manual())
        start_the_cluster(site, start_head, start_node)
        run_jobs(site, submit_jobs)
        site.head.set_ngspice("99")
        drive_from_the_laptop(site, run_from_laptop)
        slow = SlowProblem(site)
        share_the_cpus(site, slow)
        lose_the_head(site, slow)


def start_the_cluster(site, start_head, start_node):
    site.head.shell(ray_start(start_head, cpus=1))
    refused = site.laptop.tolerance("jobs", "--address", DASHBOARD)
    assert (refused.returncode, "Copy ~/.ray/auth_token" in refused.stderr) == (1, True)
    site.copy_token()
    joining = site.node.start(ray_start(start_node, cpus=1))
    refused = site.laptop.tolerance("check", "configs/lowpass3.toml", "--address", HEAD)
    assert (refused.returncode, f"--address {CLIENT}" in refused.stderr) == (1, True)
    assert joining.finish().returncode == 0


def run_jobs(site, commands):
    """Run the manual's jobs. The board gets an analysis for ngspice."""
    running = site.laptop.start(commands.replace("configs/board", "board"))
    serial = tolerance.center(example("lowpass5"), backend="serial")
    serial_board = tolerance.check_board(site.laptop.home / "board", backend="serial", seed=3)
    done = running.finish()
    assert done.returncode == 0, done.stderr

    [fetched] = (site.laptop.home / "runs").glob("lowpass5-????????")
    same_tables(fetched, serial.run)
    margin = format_with_unit(tightest_margin(serial).margin, "dB", 4)
    assert re.search(rf"finished +\d+ evaluations +PASS +{margin}", done.stdout), done.stdout
    token = (site.head.home / ".ray" / "auth_token").read_bytes().strip()
    assert not any(token in file.read_bytes() for file in fetched.rglob("*") if file.is_file())
    logs = site.head.home / "ray" / "session_latest" / "logs"
    assert [file.stat().st_size < 1000 for file in logs.glob("*fetch*")] == [True]

    job = done.stdout.split()[0]
    row = site.jobs("--follow", job)[job]
    assert (row["command"], row["passed"]) == ("board", False)
    assert row["progress"] == "13 of 13 analyses, 12 passing"
    assert tolerance.load_run(site.kept(job) / "filter").manifest["seed"] == 3
    same_boards(tolerance.resume(site.kept(job)), serial_board, [HEAD_LEFT_OUT])


def versions_differ():
    return (
        "The versions of ngspice differ: 99 on head (10.0.0.1); "
        f"{ngspice_version_if_runnable()} on node "
        "(10.0.0.2). A result may depend on the machine that computed it, so install the same "
        "version on all of them."
    )


def drive_from_the_laptop(site, command):
    running = site.laptop.start(command)
    serial = tolerance.check(example("amplifier"), backend="serial")
    done = running.finish()
    assert (done.returncode, "(ray)" in done.stdout) == (0, True), done.stderr
    [run] = (site.laptop.home / "runs").glob("amplifier-*")
    assert figures(tolerance.load_run(run).result) == figures(serial, [versions_differ()])


class SlowProblem:
    """A Python model on the laptop, whose calls take as long as the test wishes."""

    def __init__(self, site):
        self._pause = Path("pause").absolute()
        self.pause(0.01)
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
        stored = count_iterations(run)
        self.pause(0.01)
        wait_for(lambda: count_iterations(run) > stored)
        self.pause(0.8)

    def resumes(self, run):
        self.pause(0)
        return tolerance.resume(run, backend="serial").parameters == self.whole.parameters


def count_iterations(run):
    return sum(pq.read_metadata(file).num_rows for file in run.glob("iterations/*.parquet"))


def cpus(site):
    """Return the CPUs in use and those asked for besides, as Ray's autoscaler reports them."""
    report = site.autoscaler_report()
    waiting = re.findall(r"\{'CPU': 1\.0\}: (\d+)\+ pending", report)
    return sum(map(float, re.findall(r"([\d.]+)/[\d.]+ CPU", report))), sum(map(int, waiting))


def share_the_cpus(site, slow):
    shared = Path("shared").absolute()
    [long] = site.submit("slow.toml", "--workers", 5, "--out", shared.as_uri())
    follower = site.laptop.start(f"tolerance jobs --address {DASHBOARD} --follow {long}")
    slow.advance(shared / long)
    wait_for(lambda: site.head.workers() and site.node.workers(), pause=0.25)
    wait_for(lambda: cpus(site) == (2, 3), pause=0.25)
    # Without a working folder, a job would fail as soon as it has to compile a kernel.
    drivers = [p for p in site.head.processes("tolerance.cli.remote") if "python" in p.name()]
    assert drivers and not any(
        "(deleted)" in str(Path(f"/proc/{p.pid}/cwd").readlink()) for p in drivers
    )

    # A short job, here a study, gets its turns though the long one wants every CPU.
    [short] = site.submit(CLAMP, "--command=study", "--scales=0,1")
    serial = tolerance.study(site.laptop.home / CLAMP, scales=[0, 1], backend="serial")
    row = site.jobs("--follow", short)[short]
    assert (row["progress"], row["passed"]) == ("2 of 2 runs, 2 passing", True)
    for runs in zip(tolerance.load_runs(site.kept(short)).run, serial.run, strict=True):
        there, here = (tolerance.load_run(run).result for run in runs)
        assert figures(there) == figures(here, [versions_differ()])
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
    wait_for(lambda: cpus(site) == (0, 0), pause=0.25)
    assert slow.resumes(shared / long)


def lose_the_head(site, slow):
    slow.pause(0.01)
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
        wait_for(lambda: cpus(site) == (0, len(jobs)), seconds=600, pause=1)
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
        site.replace_node(ngspice="")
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
def test_nodes_without_ngspice_that_come_and_go():
    with Site() as site:
        for machine in (site.head, site.node, site.laptop):
            machine.set_ngspice(None)
        write_simulated_board(site.laptop.home / "board")
        site.start_cluster(head_cpus=1, node_cpus=None)
        refused = site.laptop.tolerance("check", CLAMP, "--address", CLIENT)
        assert refused.returncode == 1 and "cannot be run on head (10.0.0.1)." in refused.stderr

        # A job that may use only one node gets its turns beside one that wants all of them.
        site.node.set_ngspice("")
        site.join_node(cpus=1)
        slow = SlowProblem(site)
        [long] = site.submit("slow.toml", "--workers", 5)
        slow.advance(site.kept(long))
        [job] = site.submit(CLAMP, "--command=check")
        assert site.jobs("--follow", job)[job]["passed"]
        serial = tolerance.check(site.laptop.home / CLAMP, backend="serial")
        assert figures(tolerance.load_run(site.kept(job)).result) == figures(
            serial, [HEAD_LEFT_OUT]
        )
        assert site.jobs("--stop", long)[long]["status"] == "stopped"

        # The only node with ngspice is replaced by one without it, and then by a newer one.
        [job] = site.submit(CLAMP, "--command=yield", "--samples=5000", "--sampler=random")
        follower = site.laptop.start(f"tolerance jobs --address {DASHBOARD} --follow {job}")
        wait_for(lambda: len(list(site.kept(job).glob("calls/*"))) > 10)
        [relay] = site.head.processes("Relay")
        relay.kill()  # Ray restarts it, with the run's first context
        site.replace_node(ngspice=None)
        named = "and node (10.0.0.2), where ngspice cannot"
        wait_for(lambda: named in follower.stderr or follower.process.poll() is not None)
        assert named in follower.stderr, follower.stderr
        site.replace_node(ngspice="99")
        assert follower.finish().returncode == 0, follower.stderr
        result = tolerance.load_run(site.kept(job)).result
        assert (result.details["samples"], result.details["yield"]) == (5000, 1)
        assert "head (10.0.0.1) and node (10.0.0.2), where" in result.warnings[-2]
        assert "99 on node (10.0.0.2)" in result.warnings[-1]


@soak
def test_a_board_that_is_cut_short_and_a_laptop_that_loses_its_head():
    with Site() as site:
        site.start_cluster(head_cpus=1, node_cpus=1)
        board = write_simulated_board(site.laptop.home / "board")
        [job] = site.submit("board", "--command=board", "--prove")
        wait_for(lambda: len(list(site.kept(job).glob("*/design.toml"))) > 3, pause=0.01)
        for driver in site.head.processes("tolerance.cli.remote"):
            with suppress(psutil.NoSuchProcess):
                driver.kill()
        site.laptop.tolerance("jobs", "--address", DASHBOARD, "--follow", job)
        row = site.jobs("--fetch", job)[job]
        assert (row["status"], row["passed"]) == ("failed", None)
        site.laptop.shell(f"tolerance resume {row['run']} --address {CLIENT}")
        serial = tolerance.check_board(board, backend="serial", prove=True)
        same_boards(tolerance.resume(site.laptop.home / row["run"]), serial)

        slow = SlowProblem(site)
        driver = site.laptop.start(f"tolerance center slow.toml --address {CLIENT} --out run")
        slow.advance(site.laptop.home / "run")
        for process in site.head.processes():
            process.kill()
        done = driver.finish()
        assert (done.returncode, "has stopped answering" in done.stderr) == (1, True), done.stderr
        assert not site.laptop.processes("raylet") and not site.laptop.processes("gcs_server")
        assert slow.resumes(site.laptop.home / "run")
