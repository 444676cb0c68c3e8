"""Large circuits through ngspice: outcomes, time, memory, the driver's share and two workers.

Arguments choose among the circuits' names, `center`, `yield` and `workers`. By default all run but
`macromodels100`, which takes five minutes. Only `workers` compares wall times, so only that needs a
quiet machine.
"""

import csv
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import tolerance
from cluster import Backend, open_backend
from tests.examples import CONFIGS, ROOT
from tolerance.api.arguments import ExecutionOptions
from tolerance.api.jobs import run_job
from tolerance.centering.settings import RunSettings
from tolerance.runs.writer import RunWriter

CASES = ROOT / "tests/cases/speed"
CIRCUITS = ("regulator15", "opamps40", "powers100", "macromodels100")
WARM_UP = CONFIGS / "amplifier.toml"  # a small job that loads the same code
RECTIFIER = """A rectifier, with 2,000 time steps
V1 in 0 SIN(0 5 1k)
D1 in out SIGNAL
C1 out 0 10u
R1 out 0 1k
.model SIGNAL D
.tran 1u 2m
"""
YIELD_SAMPLES = (768, 1536)  # The cache of results is full by the third draw of 256.
WINDOWS = 10  # Each keeps a waveform of its own, which fills the memory at little cost in time.


def processor_seconds() -> float:
    """Return the time that this process and its children have used."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name: str, command: str = "check") -> str:
    """Run one job serially. Whatever it spends outside the workers' tasks is the driver's."""
    in_tasks = 0.0

    def timed_each(backend, function, tasks, arrived, lost=None):
        nonlocal in_tasks
        for index, task in enumerate(tasks):
            began = processor_seconds()
            answer = function(backend.context, task)
            in_tasks += processor_seconds() - began
            arrived(index, answer)

    with tempfile.TemporaryDirectory() as folder:
        tolerance.check(WARM_UP, backend="serial", out=f"{folder}/warm-up")
        Backend.run_with_result_callback = timed_each
        began = processor_seconds()
        job = getattr(tolerance, command)
        result = job(CASES / f"{name}.toml", backend="serial", out=f"{folder}/run")
        seconds = processor_seconds() - began
    worst = [row.worst for row in result.margins]
    values = ", ".join(f"{value:.7g}" for value in worst)
    if name == "powers100":
        rows = csv.reader((CASES / "powers100.csv").read_text().splitlines())
        shortfalls = [1 - ours / float(row[1]) for ours, row in zip(worst, rows, strict=True)]
        values = f"at most {max(shortfalls):.1e} short of the vertices' powers"
    return (
        f"{command} {name}: {result.details['calls']} outcomes, {seconds:.1f} s, "
        f"{peak_megabytes():.0f} MB, driver {1 - in_tasks / seconds:.1%}, "
        f"full search of {result.details['full_search']}, "
        f"worst error {result.worst_error:.6g}; {values}"
    )


def measure_yield(samples: int) -> str:
    """Return the memory and the storage of a yield in which each outcome is a long transient."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "rectifier.cir").write_text(RECTIFIER)
        tolerances = {"resistors": "5%", "capacitors": "20%"}
        content = {
            "circuit": {"kind": "spice", "file": "rectifier.cir", "tolerances": tolerances},
            "specs": [
                {"response": "voltage", "of": "out", "window": [(300 + k) / 1e6, 2e-3], "lower": 3}
                for k in range(WINDOWS)
            ],
        }
        problem = tolerance.Problem.from_dict(content, folder=folder)
        result = tolerance.estimate_yield(
            problem, samples=samples, sampler="random", backend="serial", out=folder / "run"
        )
        stored = sum(file.stat().st_size for file in (folder / "run").rglob("*"))
    return (
        f"yield of a transient: {result.details['calls']} outcomes, {peak_megabytes():.0f} MB of "
        f"memory, {stored / 2**20:.1f} MB stored"
    )


def wall_seconds(path: Path, backend: Backend) -> float:
    """Return the time from reading a problem to storing its check, on workers that have started."""
    settings = RunSettings("check")
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        problem = tolerance.load_problem(path)
        with RunWriter.create(folder, problem, vars(settings)) as writer:
            run_job(problem, settings, ExecutionOptions(), writer, open_workers=backend)
        return time.perf_counter() - began


def compare_workers() -> None:
    seconds = {}
    for name, workers in (("serial", None), ("process", 2), ("ray", 2)):
        with open_backend(name, tolerance.load_problem(WARM_UP), workers) as backend:
            wall_seconds(WARM_UP, backend)
            seconds[name] = min(wall_seconds(CASES / "opamps40.toml", backend) for _ in range(2))
        ratio = seconds["serial"] / seconds[name]
        print(f"opamps40 on {name}: {seconds[name]:.2f} s, {ratio:.2f} times as fast as serial")


def main(chosen: list[str]) -> None:
    jobs = [partial(measure, name) for name in CIRCUITS if name in chosen]
    if "center" in chosen:
        jobs.append(partial(measure, "regulator15", "center"))
    if "yield" in chosen:
        jobs += [partial(measure_yield, samples) for samples in YIELD_SAMPLES]
    for job in jobs:
        # A process of its own shows the job's peak of memory.
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            print(pool.submit(job).result(), flush=True)
    if "workers" in chosen:
        compare_workers()


if __name__ == "__main__":
    main(sys.argv[1:] or [*CIRCUITS[:-1], "center", "yield", "workers"])
