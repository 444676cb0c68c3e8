"""Runs on a Ray that the caller has started. They share one, since it is slow to start."""

import os
import subprocess
import sys

import tolerance
from cluster import open_backend
from cluster.ray_connection import ray_session
from cluster.ray_environment import ray_environment_variables, temporary_ray_home
from tests.examples import example
from tests.tolerance.external.test_functions import problem_whose_files_are_gone

JOINING = """
import cluster, sys
with cluster.open_backend("auto", 3, address=sys.argv[1]) as backend:
    print(backend.name, backend.map(pow, [1, 2]))
"""


def test_runs_on_the_callers_ray_are_as_in_one_process_and_leave_it_running():
    with ray_session(None, cpus=2):
        ray = sys.modules["ray"]
        with open_backend("ray", 2) as backend:
            assert (backend.map(pow, [1, 2]), backend.workers) == ([2, 4], 2)
        for problem in (example("transformer3"), problem_whose_files_are_gone()):
            serial = tolerance.center(problem, backend="serial")
            on_ray = tolerance.center(problem, backend="ray", workers=2)
            assert on_ray.backend == "ray"
            assert (on_ray.parameters, on_ray.active) == (serial.parameters, serial.active)
        assert ray.is_initialized()

        joining = [sys.executable, "-c", JOINING, ray.get_runtime_context().gcs_address]
        with temporary_ray_home() as home:
            environment = os.environ | ray_environment_variables(
                home, starts_new_cluster=True
            )  # with this Ray's token
            assert subprocess.check_output(joining, env=environment, text=True) == "ray [3, 9]\n"
        assert ray.cluster_resources()["CPU"] == 2
