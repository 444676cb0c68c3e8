"""Runs on machines that lack ngspice or differ in it. tests/tolerance/service/ has real Ray."""

import os
import shutil
from pathlib import Path
from unittest.mock import patch

import pytest

import tolerance
from cluster import Backend, ClusterError
from cluster.backend import MissingProgramError
from cluster.hosts import HostProgramVersions, describe_missing_programs
from tests.boards import figures, same_boards, write_simulated_board
from tests.netlists import needs_ngspice
from tolerance.api import board_schedule, jobs, variants
from tolerance.external.ngspice.installation import ngspice_version_if_runnable

pytestmark = needs_ngspice
PATH = os.environ["PATH"]
CLAMP = "board/simulated/clamp.toml"
FILES = [CLAMP, "board/rail-5v.toml", "board/lockout.toml"]
LEFT_OUT = "No simulation was sent to bare, where ngspice cannot be run."


@pytest.fixture
def nodes(monkeypatch):
    """Stand in for a cluster at any address. Return its nodes' versions of ngspice, by name."""
    versions = {"bare": None, "full": ngspice_version_if_runnable()}

    class Cluster(Backend):
        is_remote = True
        workers = 2
        required = ()

        def use_only_hosts_with_programs(self, programs):
            self.required = tuple(programs)
            if programs and not any(versions.values()):
                raise MissingProgramError(
                    describe_missing_programs(self.program_versions_per_host())
                )

        def program_versions_per_host(self):
            return [
                HostProgramVersions(n, {p: version})
                for n, version in versions.items()
                for p in self.required
            ]

        def map(self, function, tasks):
            with patch.dict(os.environ, PATH=PATH if self.required else ""):
                return super().map(function, tasks)

        def run_with_result_callback(self, function, tasks, arrived, lost=None):
            for index, answer in enumerate(self.map(function, tasks)):
                arrived(index, answer)

    for module in (jobs, board_schedule, variants):
        monkeypatch.setattr(
            module,
            "open_backend",
            lambda _, context, workers, address: (Cluster if address else Backend)(context),
        )
    write_simulated_board("board")
    return versions


def test_a_driver_without_ngspice_gets_the_same_run_from_a_cluster(nodes, monkeypatch):
    here = tolerance.check(CLAMP)
    assert sum("ignores" in text or "checks nothing" in text for text in here.warnings) == 2
    monkeypatch.setenv("PATH", "")
    there = tolerance.check(CLAMP, address="head:1")
    assert figures(there) == figures(here, [LEFT_OUT])
    assert tolerance.load_run(there.run).manifest["versions"]["ngspice"] == nodes["full"]
    [run] = tolerance.study(CLAMP, address="head:1", max_evaluations=1).run
    assert tolerance.load_run(run).result.warnings[-1] == LEFT_OUT


def test_other_versions_are_warned_of_and_recorded(nodes):
    nodes["bare"] = "99"
    result = tolerance.check(CLAMP, address="head:1")
    assert f"differ: 99 on bare; {nodes['full']} on full and the driver." in result.warnings[-1]
    assert tolerance.load_run(result.run).manifest["versions"]["ngspice"] == f"{nodes['full']}, 99"


def test_a_board_simulates_where_it_can_and_its_other_analyses_go_on(nodes, monkeypatch):
    here = tolerance.check_board(FILES, backend="serial")
    monkeypatch.setenv("PATH", "")
    same_boards(tolerance.check_board(FILES, address="head:1"), here, [LEFT_OUT])
    again = tolerance.check_board(FILES, reuse=here)
    assert again.passed and "clamp is reused without comparing" in again.warnings[-1]
    failed, *others = tolerance.check_board(FILES, backend="serial").analyses
    assert "ngspice is needed" in failed.message and all(row.passed for row in others)
    del nodes["full"]
    failed, *others = tolerance.check_board(FILES, address="head:1").analyses
    assert "cannot be run on bare." in failed.message and all(row.passed for row in others)
    with pytest.raises(tolerance.RunError, match=r"cannot be run on bare\."):
        tolerance.check(CLAMP, address="head:1")


def test_a_new_ngspice_is_noticed_by_reuse_and_by_resume(nodes, monkeypatch):
    board = tolerance.check_board(FILES, backend="serial")
    with (
        patch.object(jobs, "build_and_store_result", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        tolerance.check(CLAMP, out="cut")
    script = Path("ngspice").absolute()
    real = shutil.which("ngspice")
    script.write_text(f'#!/bin/sh\n[ "$1" = -v ] && echo ngspice-99 || exec "{real}" "$@"\n')
    script.chmod(0o700)
    monkeypatch.setenv("PATH", f"{script.parent}{os.pathsep}{PATH}")
    again = tolerance.check_board(FILES, backend="serial", reuse=board)
    [fresh] = [row.result for row in again.analyses if not row.reused]
    *usual, last = tolerance.resume("cut").warnings
    assert usual == fresh.warnings
    assert f"99 on the driver; {nodes['full']} on the machine that began the run" in last


def test_a_lost_cluster_ends_a_board_at_once(nodes, monkeypatch):
    def lost(backend):
        raise ClusterError("the head node has stopped answering")

    monkeypatch.setattr(Backend, "require_cluster_reachable", lost)
    with pytest.raises(tolerance.RunError, match="stopped answering"):
        tolerance.check_board(FILES, address="head:1", workers=1)
