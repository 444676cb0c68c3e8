"""Machines for a real Ray cluster, each with its own network, processes and home.

They are Linux namespaces, joined to one switch and to nothing else. None has a default route.
"""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest

from cluster.ray_environment import ray_environment_variables, temporary_ray_home
from tests.examples import CONFIGS, ROOT
from tests.waiting import alive, wait_for

HEAD, DASHBOARD = "10.0.0.1:6379", "http://10.0.0.1:8265"
ADDRESSES = {"head": "10.0.0.1", "node": "10.0.0.2", "laptop": "10.0.0.3"}
_PLACES = {"the head node": "head", "each further node": "node", "your laptop": "laptop"}
_SEPARATE = ["--net", "--pid", "--uts", "--fork", "--kill-child", "--mount-proc"]
# A namespace's first process. It reaps orphans, and all the others end with it.
_INIT = [
    sys.executable, "-c",
    "import signal, sys; signal.signal(signal.SIGCHLD, signal.SIG_IGN); print(flush=True); "
    "sys.stdin.read()",
]  # fmt: skip


# Ray's reports come sooner, and it spends no processor time on metrics or on spare workers.
_ECONOMIES = {
    "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    "REPORTER_UPDATE_INTERVAL_MS": "600000",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
}
# Prints what `ray status` would, without taking a second to import Ray.
_ASK_AUTOSCALER = f"""
import json, urllib.request
token = open(".ray/auth_token").read().strip()
url = "{DASHBOARD}/api/cluster_status?format=1"
request = urllib.request.Request(url, headers={{"Authorization": "Bearer " + token}})
print(json.load(urllib.request.urlopen(request))["data"]["clusterStatus"])
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def require_namespaces():
    for tool in ("unshare", "nsenter", "ip"):
        if not shutil.which(tool):
            pytest.skip(f"needs Linux's {tool}, from util-linux or iproute2")
    trial = "ip link add name a type bridge && ip link add name b type veth peer name c"
    done = subprocess.run(
        ["unshare", "--map-root-user", *_SEPARATE, "sh", "-c", trial],
        capture_output=True,
        text=True,
    )
    if done.returncode:
        pytest.skip(f"cannot make network namespaces here: {done.stderr.strip()}")


def manual():
    """Return the manual's blocks of commands for a cluster, each with the machine that runs it."""
    page = (ROOT / "docs" / "clusters.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```sh\n# On (.*?):\n(.*?)```", page, re.DOTALL)
    return [(_PLACES[place], commands) for place, commands in blocks]


def ray_start(commands, cpus):
    """Give the manual's `ray start` so many CPUs, and leave out a process that no run uses."""
    return f"{commands.strip()} --num-cpus {cpus} --include-log-monitor false"


def _entering(process, *kinds):
    return ["nsenter", f"--target={process.pid}", "--user", "--preserve-credentials", *kinds]


def _namespaces(launcher):
    """Start a set of namespaces, and return the launcher and their first process."""
    outer = psutil.Popen([*launcher, *_INIT], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert outer.stdout.readline()
    return outer, outer.children(recursive=True)[-1]


class Site(ExitStack):
    """A head node, a further node and a laptop, on none of which Ray has been started."""

    def __enter__(self):
        require_namespaces()
        outer, self.switch = _namespaces(["unshare", "--map-root-user", "--net", "--fork"])
        self.callback(outer.communicate)
        self.wire("link add name switch type bridge", "link set switch up")
        self.head, self.node, self.laptop = (Machine(self, name) for name in ADDRESSES)
        return self

    def wire(self, *orders):
        for order in orders:
            subprocess.run([*_entering(self.switch, "--net"), "ip", *order.split()], check=True)

    def copy_token(self):
        for machine in (self.node, self.laptop):
            shutil.copytree(self.head.home / ".ray", machine.home / ".ray", dirs_exist_ok=True)

    def start_cluster(self, head_cpus, node_cpus):
        """Run the manual's commands that start Ray, with so many CPUs. None leaves a node out."""
        self.head.shell(ray_start(manual()[0][1], head_cpus))
        self.copy_token()
        if node_cpus is not None:
            self.join_node(node_cpus)

    def join_node(self, cpus):
        self.node.shell(ray_start(manual()[1][1], cpus))

    def replace_node(self, ngspice):
        """Cut the further node's power, and start it with one CPU and that version of `ngspice`."""
        self.node.power_off()
        self.node.set_ngspice(ngspice)
        self.node.boot()
        self.join_node(cpus=1)

    def autoscaler_report(self):
        return self.head.shell(shlex.join(["python", "-S", "-c", _ASK_AUTOSCALER]))

    def submit(self, *arguments):
        done = self.laptop.tolerance("submit", *arguments, "--address", DASHBOARD)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    def jobs(self, *arguments):
        """Return the rows of `tolerance jobs`, by the job's name."""
        done = self.laptop.tolerance("jobs", *arguments, "--address", DASHBOARD, "--json")
        assert done.returncode == 0, done.stderr
        return {row["job"]: row for row in json.loads(done.stdout)["jobs"]}

    def kept(self, job):
        return self.head.home / "tolerance-runs" / job


class Machine:
    def __init__(self, site, name):
        self.site, self.name = site, name
        self.home = site.enter_context(temporary_ray_home())
        (self.home / "configs").symlink_to(CONFIGS)
        (self.home / "hosts").write_text(
            "127.0.0.1 localhost\n" + "".join(f"{ip} {n}\n" for n, ip in ADDRESSES.items())
        )
        own = {"HOME": str(self.home), "LANG": "C.UTF-8"}
        own["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        own["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        # These choose the processor's kernels, and results are compared bit for bit.
        own |= {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}
        # These find the kernels that are compiled already.
        own |= {name: value for name, value in os.environ.items() if name.startswith("NUMBA_")}
        with patch.dict(os.environ, own, clear=True):  # so that no token of the tester's is found
            self.environment = own | ray_environment_variables(
                self.home, starts_new_cluster=False, loopback_only=False
            )
        self.environment |= {"RAY_TMPDIR": str(self.home), "TMPDIR": str(self.home)}
        # Ray would reserve a third of the memory for each machine.
        self.environment["RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES"] = str(200 << 20)
        self.environment["RAY_worker_niceness"] = "0"  # or other tests would starve the workers
        self.environment |= _ECONOMIES
        (self.home / "real-ngspice").touch()
        self.set_ngspice("")
        self.boot()
        site.callback(self.power_off)

    def boot(self):
        name, site = self.name, self.site
        launcher = [*_entering(site.switch, "--net"), "unshare", *_SEPARATE]
        self._outer, self._init = _namespaces(launcher)
        card = f"address 02:00:00:00:00:0{ADDRESSES[name][-1]}"  # the same after a restart
        site.wire(
            f"link add name {name} type veth peer name eth0 {card} netns {self._init.pid}",
            f"link set {name} master switch up",
        )
        self.shell(
            f"ip link set lo up; ip address add {ADDRESSES[name]}/24 dev eth0\n"
            "ip link set eth0 up\n"
            f"mount --bind hosts /etc/hosts; echo {name} > /proc/sys/kernel/hostname\n"
            "if real=$(type -P ngspice); then\n"
            '  mount --bind "$real" real-ngspice; mount --bind ngspice "$real"\n'
            "fi"
        )

    def set_ngspice(self, version):
        """Make this machine's ngspice claim a `version`. "" is the true one; None removes it."""
        script = self.home / "ngspice"
        claim = f'[ "$1" = -v ] && exec echo ngspice-{version}' if version else ""
        script.write_text(f'#!/bin/sh\n{claim}\nexec {self.home}/real-ngspice "$@"\n')
        script.chmod(0o600 if version is None else 0o700)

    def power_off(self):
        """End every process of this machine at once."""
        if self._outer.returncode is None:
            self.site.wire(f"link delete {self.name}")
            self._outer.communicate()  # its first process ends as its input does

    def start(self, commands, **variables):
        """Start shell commands in the home folder. What they print goes to files."""
        inside = _entering(self._init, "--net", "--pid", "--uts", "--mount")
        return Running(
            [*inside, "bash", "-ec", f"cd ~\n{commands}"], self.environment | variables, self.home
        )

    def shell(self, commands):
        done = self.start(commands).finish()
        assert done.returncode == 0, f"{commands}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def tolerance(self, *arguments, **variables):
        return self.start(shlex.join(["tolerance", *map(str, arguments)]), **variables).finish()

    def processes(self, title=""):
        """Return this machine's processes whose command line holds `title`."""
        found = []
        for process in self._init.children(recursive=True):
            with suppress(psutil.Error):
                found += [process] * (title in " ".join(process.cmdline()) and alive(process))
        return found

    def workers(self):
        return self.processes("ray::run_batches_for_time_slice")


class Running:
    def __init__(self, words, environment, folder):
        self._files = [
            Path(folder, f"{kind}-{os.urandom(4).hex()}.txt") for kind in ("stdout", "stderr")
        ]
        with self._files[0].open("w") as stdout, self._files[1].open("w") as stderr:
            self.process = subprocess.Popen(
                words, env=environment, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
            )

    @property
    def stderr(self):
        return self._files[1].read_text()

    def finish(self):
        wait_for(lambda: self.process.poll() is not None, seconds=600)
        printed = (file.read_text() for file in self._files)
        return subprocess.CompletedProcess(self.process.args, self.process.returncode, *printed)
