"""Compiling every kernel ahead of its first use, by running a few small jobs.

An install does this, through `hatch_build.py`. `python -m tolerance.precompile` does it again,
which helps after numba has been upgraded or the install has moved to another kind of processor.
Given a folder, it also copies the compiled kernels there.

numba compiles on one core. So worker processes first compile separate groups of kernels into the
cache on disk, and the jobs then compile only the few that are left.
"""

from __future__ import annotations

import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from loky import cpu_count

from cluster import open_backend
from design.compiled import cache
from tolerance.api.centering import center, check
from tolerance.api.yields import estimate_yield
from tolerance.files.problem import Problem
from tolerance.spice.analyses.frequencies import interpolate_frequency_response
from tolerance.worstcase.box import LimitToleranceBox, box_for_limit
from tolerance.worstcase.proof.obligations import proof_obligations_for_limit
from tolerance.worstcase.tasks import worst_vertices_by_exact_method

_SPECS = [
    {"response": "insertion_loss", "band": [0, "5 MHz"], "upper": "3 dB"},
    {"response": "insertion_loss", "frequencies": ["30 MHz"], "lower": "3 dB"},
]
_FORMULA = {
    "parameters": {"R": {"value": 1.0, "tolerance": "1%"}},
    "formulas": {"root": "sqrt(1 / R)"},
    "specs": [{"response": "root", "upper": 2.0}],
}
# With this many sections, a ladder's vertices are pruned and not all visited.
_LONG_CASCADE = 14
_LONG_NETLIST = 8
_IN_BAND = 1e6  # hertz


def compile_kernels() -> None:
    """Fill numba's disk cache, by running small example jobs that use every compiled function.

    Between them, the jobs call each function with every type of argument that it gets.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def options() -> dict[str, Any]:
            return {"backend": "serial", "out": tempfile.mkdtemp(dir=folder)}

        center(_example_cascade_problem(1), starts=1, prove=True, **options())
        check(_example_cascade_problem(4, q=50), vertices="all", **options())
        check(_example_cascade_problem(_LONG_CASCADE), vertices="all", **options())
        check(_example_cascade_problem(_LONG_CASCADE, q=50), vertices="all", **options())
        check(Problem.from_dict(_FORMULA), prove=True, **options())
        check(_example_netlist_problem(1, folder), prove=True, **options())
        check(_example_netlist_problem(_LONG_NETLIST, folder), vertices="all", **options())
        estimate_yield(_example_netlist_problem(1, folder), samples=100, **options())
    frequencies = np.geomspace(1.0, 10.0, 10)
    # A job would need ngspice to reach this.
    interpolate_frequency_response(frequencies, frequencies, frequencies)


def compile_on_all_cores() -> None:
    """Compile the largest groups of kernels into the cache, each on one of this machine's cores."""
    # Nearly every group evaluates formulas, so those kernels are compiled first, and only once.
    _box_of_first_limit(_example_cascade_problem(1)).errors(np.zeros((1, 2)), np.array([_IN_BAND]))
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        # loky takes the compiler's memory for a leak, and replaces the worker, which does no harm.
        warnings.filterwarnings("ignore", "A worker was restarted")
        groups = kernel_compilation_jobs(Path(name))
        with open_backend("auto", None, min(cpu_count(), len(groups))) as backend:
            backend.run_with_result_callback(
                _run_compilation_job, groups, lambda index, files: cache.used_files.extend(files)
            )


def kernel_compilation_jobs(folder: Path) -> list[Callable[[], object]]:
    """Return functions that each make numba compile a separate set of kernels, slowest first.

    They do so by running small example problems, whose files they keep in `folder`.
    """
    return [
        partial(_compile_proof_kernels, _example_cascade_problem(1)),
        partial(_compile_vertex_search_kernels, _example_netlist_problem(_LONG_NETLIST, folder)),
        partial(_compile_vertex_search_kernels, _example_cascade_problem(_LONG_CASCADE, q=50)),
        partial(check, _example_cascade_problem(1), backend="serial", out=folder / "run"),
        partial(_compile_vertex_search_kernels, _example_cascade_problem(_LONG_CASCADE)),
    ]


def _run_compilation_job(shared_task_data: None, group: Callable[[], object]) -> list[Path]:
    """Compile one set of numba kernels on a worker. Return the cache files used or written.

    `group` is one of the functions that `kernel_compilation_jobs` returns.
    """
    group()
    return list(cache.used_files)


def _compile_proof_kernels(problem: Problem) -> None:
    """Make numba compile the code that proves bounds, by bounding one box of `problem`.

    The worst-case search that usually precedes a proof is left out.
    """
    box = _box_of_first_limit(problem)
    [obligation] = proof_obligations_for_limit(problem.model, box, box.limit)
    obligation.enclosure.bound_violations(obligation.roots)


def _compile_vertex_search_kernels(problem: Problem) -> None:
    """Make numba compile the exact worst-corner search that suits `problem`, and no other."""
    worst_vertices_by_exact_method(
        _box_of_first_limit(problem), np.array([_IN_BAND]), range(1), pruning_bound=0.0
    )


def _box_of_first_limit(problem: Problem) -> LimitToleranceBox:
    return box_for_limit(problem, 0, problem.start)


def _example_cascade_problem(sections: int, **losses: float) -> Problem:
    """Return an example problem: a low-pass ladder, described as a cascade of two-ports."""
    parameters = {}
    elements = []
    for i in range(sections):
        parameters[f"L{i}"] = {"value": "1 uH", "tolerance": "1%"}
        parameters[f"C{i}"] = {"value": "400 pF", "tolerance": "1%"}
        elements.append({"type": "inductor", "connect": "series", "value": f"L{i}", **losses})
        elements.append({"type": "capacitor", "connect": "shunt", "value": f"C{i}"})
    circuit = {"kind": "cascade", "source": 50, "load": 50, "elements": elements}
    return Problem.from_dict({"parameters": parameters, "circuit": circuit, "specs": _SPECS})


def _example_netlist_problem(sections: int, folder: Path) -> Problem:
    """Return an RC ladder with feedback as a netlist, which is written into `folder`."""
    lines = ["Ladder", "V1 in 0 AC 1", "RS in n0 50"]
    for i in range(sections):
        lines += [f"R{i} n{i} n{i + 1} 10", f"C{i} n{i + 1} 0 400p"]
    lines += [f"RL n{sections} 0 50", f"E1 out 0 n{sections} 0 2", "RF out n0 10k"]
    (folder / "ladder.cir").write_text("\n".join(lines))
    tolerances = {"resistors": "1%", "capacitors": "1%"}
    circuit = {"kind": "spice", "file": "ladder.cir", "output": "out", "tolerances": tolerances}
    specs = [{"response": "gain", "band": [0, "5 MHz"], "lower": "-3 dB"}]
    return Problem.from_dict({"circuit": circuit, "specs": specs}, folder)


if __name__ == "__main__":
    compile_on_all_cores()
    compile_kernels()
    for target in sys.argv[1:]:
        Path(target).mkdir(parents=True, exist_ok=True)
        for file in cache.used_files:
            shutil.copyfile(file, Path(target, file.name))
