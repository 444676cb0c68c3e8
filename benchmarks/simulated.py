"""`check` of large circuits through ngspice: outcomes, time, memory and the driver's share.

Arguments choose among the circuits' names, `center` and `workers`. By default all but `center` run.
"""

import csv
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import tolerance
from tests.examples import ROOT
from tolerance.external.ngspice.model import Ngspice

CASES = ROOT / "tests/cases/speed"
CIRCUITS = ("regulator15", "opamps40", "powers100", "macromodels100")


def processor_seconds() -> float:
    """Return the time that this process and its children have used."""
    return sum(os.times()[:4])


def measure(name: str, command: str = "check") -> str:
    """Run one job serially. Whatever it spends outside the model's calls is the driver's."""
    in_calls = 0.0
    call = Ngspice.call

    def timed_call(model, request):
        nonlocal in_calls
        began = processor_seconds()
        outputs = call(model, request)
        in_calls += processor_seconds() - began
        return outputs

    Ngspice.call = timed_call
    began = processor_seconds()
    with tempfile.TemporaryDirectory() as folder:
        result = getattr(tolerance, command)(CASES / f"{name}.toml", backend="serial", out=folder)
    seconds = processor_seconds() - began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    worst = [row.worst for row in result.margins]
    values = ", ".join(f"{value:.7g}" for value in worst)
    if name == "powers100":
        rows = csv.reader((CASES / "powers100.csv").read_text().splitlines())
        shortfalls = [1 - ours / float(row[1]) for ours, row in zip(worst, rows, strict=True)]
        values = f"at most {max(shortfalls):.1e} short of the vertices' powers"
    return (
        f"{command} {name}: {result.details['calls']} outcomes, {seconds:.1f} s, "
        f"{megabytes:.0f} MB, driver {1 - in_calls / seconds:.0%}, "
        f"full search of {result.details['full_search']}; {values}"
    )


def compare_workers() -> None:
    """Compare wall times, so this needs a quiet machine. The workers' start is left out."""
    problem = tolerance.load_problem(CASES / "opamps40.toml")
    seconds = {}
    for backend in ("serial", "process", "ray"):
        workers = {} if backend == "serial" else {"workers": 2}
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            seconds[backend] = tolerance.check(
                problem, backend=backend, out=folder, **workers
            ).seconds
        print(
            f"opamps40 on {backend}: {seconds['serial'] / seconds[backend]:.2f} times as fast as "
            f"serial, and {time.perf_counter() - began:.1f} s with its start"
        )


def main(chosen: list[str]) -> None:
    jobs = [(name, "check") for name in CIRCUITS if name in chosen]
    if "center" in chosen:
        jobs.append(("regulator15", "center"))
    for job in jobs:
        # A process of its own shows the job's peak of memory.
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            print(pool.submit(measure, *job).result(), flush=True)
    if "workers" in chosen:
        compare_workers()


if __name__ == "__main__":
    main(sys.argv[1:] or [*CIRCUITS, "workers"])
