"""The stress tables of a large mesh, of a long active filter, and of a circuit with transistors.

The peer of the mesh is the full search of each limit by itself, which is timed on a sample of the
limits. That of the filter is the same table without the check of stability. The argument `linear`,
`active` or `devices` runs only that part.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import tolerance
from benchmarks.commands import measured
from cluster import Backend
from tests.examples import CASES
from tests.rated_circuits import LED_BANK_PROBLEM, MESH_PROBLEM, led_bank, mesh
from tolerance.worstcase.analytic import AnalyticSearch
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.search import SearchRequest

SAMPLED_LIMITS = 12
FILTER_PROBLEM = """
[circuit]
kind = "spice"
file = "rated.cir"
subcircuits = []
tolerances.resistors = { tolerance = "1%", ratings = { power = "0.1 W", voltage = "50 V" } }
tolerances.capacitors = { tolerance = "2%", ratings = { voltage = "16 V" } }
[stress]
"""


def checked(folder: Path, netlist: str, problem: str) -> tuple[dict, float]:
    """The JSON of `check` in one process, and the processor seconds of the whole command."""
    (folder / "rated.cir").write_text(netlist)
    (folder / "rated.toml").write_text(problem)
    before = sum(os.times()[2:4])
    out = tempfile.mkdtemp(dir=folder)
    result = measured("check", folder / "rated.toml", "--backend=serial", "--out", out)[0]
    return result, sum(os.times()[2:4]) - before


def linear(folder: Path) -> None:
    result, seconds = checked(folder, mesh(500), MESH_PROBLEM)
    print(f"500 linear parts, {len(result['margins'])} limits: {seconds:.1f} s")
    problem = tolerance.load_problem(folder / "rated.toml")
    nothing = WorstCaseTable.empty(len(problem.start))
    sample = np.random.default_rng(0).choice(len(problem.limits), SAMPLED_LIMITS, replace=False)
    misses = []
    began = time.process_time()
    for index in sample.tolist():
        request = SearchRequest(
            problem, (index,), problem.start, nothing, nothing.key, "thorough", Backend(problem)
        )
        shared = -result["margins"][index]["margin"] * abs(
            problem.limits[index].signed_error_weight
        )
        misses.append(AnalyticSearch(request).run().cases.worst_error - shared)
    each = (time.process_time() - began) / SAMPLED_LIMITS
    print(
        f"The full search of each limit would take {each * len(problem.limits) / seconds:.0f} "
        f"times as long. It adds at most {max(misses):.1g} to a share used."
    )


def active(folder: Path) -> None:
    netlist = (CASES / "speed" / "filter498.cir").read_text("utf-8")
    result, seconds = checked(folder, netlist, FILTER_PROBLEM)
    unchecked = FILTER_PROBLEM.replace("[circuit]", '[circuit]\nstability = "ignore"')
    without = checked(folder, netlist, unchecked)[1]
    print(
        f"498 parts of an active filter, {len(result['margins'])} limits: {seconds:.1f} s, or "
        f"{seconds / without:.1f} times as long as without stability; stable: {result['stable']}"
    )


def devices(folder: Path) -> None:
    result, seconds = checked(folder, led_bank(20), LED_BANK_PROBLEM)
    print(f"100 powers through ngspice: {seconds:.1f} s, {result['calls']} outcomes")


if __name__ == "__main__":
    for part in (linear, active, devices):
        if sys.argv[1:] in ([], [part.__name__]):
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
