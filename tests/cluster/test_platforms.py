"""What Windows and Intel Macs need, as far as it can be tested on Linux."""

import ntpath
import os
import sys
import tomllib
from unittest.mock import patch

import pytest
from packaging.requirements import Requirement

from cluster import ClusterError, open_backend
from cluster.jobs import job_client
from cluster.ray_environment import ray_environment_variables, temporary_ray_home
from tests.examples import ROOT


def test_windows_finds_the_private_home_too():
    with (
        temporary_ray_home() as home,
        patch.dict(os.environ, ray_environment_variables(home, starts_new_cluster=True)),
    ):
        assert ntpath.expanduser("~") == str(home)


@pytest.mark.parametrize(
    ("system", "machine", "installed"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_ray_is_left_out_only_on_intel_macs(system, machine, installed):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [ray] = [one for one in map(Requirement, listed) if one.name == "ray"]
    assert ray.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == installed


def test_asking_for_ray_where_there_is_none(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ClusterError, match=r"Intel.*--backend process"):
        open_backend("ray", None)
    with pytest.raises(ClusterError, match="not installed"), job_client("http://127.0.0.1:1"):
        pass
