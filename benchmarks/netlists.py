"""`check` on netlists: against one ngspice call for each vertex, against a search, and by size."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import tolerance
from benchmarks.commands import measured
from tests.cascades import corners, outcomes
from tests.examples import CASES
from tests.netlists import ladder, problem_text, random_netlist
from tolerance.formats.raw import read_raw_ac_vectors

BAND, LOWER = (1e4, 1.5e6), -3


def problem_of(folder: Path, netlist: str, circuit: str = "") -> tolerance.Problem:
    (folder / "net.cir").write_text(netlist)
    text = problem_text(f'output = "out"\n{circuit}', band=BAND, spec=f"lower = {LOWER}")
    (folder / "p.toml").write_text(text)
    return tolerance.load_problem(folder / "p.toml")


def checked(folder: Path, problem: tolerance.Problem, vertices: str = "auto") -> tolerance.Result:
    out = tempfile.mkdtemp(dir=folder)
    return tolerance.check(problem, vertices=vertices, backend="serial", out=out)


def against_ngspice(folder: Path) -> None:
    problem = problem_of(folder, ladder(3, 5))
    ours = min((checked(folder, problem) for _ in range(3)), key=lambda result: result.seconds)
    began, least = time.perf_counter(), np.inf
    for values in outcomes(problem, corners(12)):
        sweep = ".save v(out)\n.ac lin 201 {} {}\n.end\n".format(*BAND)
        (folder / "a.cir").write_text(ladder(3, values=values) + sweep)
        words = ["ngspice", "-b", "-r", "a.raw", "a.cir"]
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
        out = read_raw_ac_vectors((folder / "a.raw").read_bytes())[1]["v(out)"]
        least = min(least, 20 * np.log10(np.abs(out) / 2).min())
    took = time.perf_counter() - began
    print(f"12 parts: {ours.seconds:.2f} s, {ours.worst_error:.9f}, {ours.guarantee}")
    print(f"ngspice: {took:.1f} s, {LOWER - least:.9f}, {took / ours.seconds:.0f} times as long")


def against_a_search(folder: Path) -> None:
    crystals = tolerance.load_problem(CASES / "centering" / "crystal-ladder.toml")
    for name, problem in (("crystals", crystals), ("ladder", problem_of(folder, ladder(8, 1)))):
        runs = [[checked(folder, problem, own) for own in ("auto", "search")] for _ in range(3)]
        exact, searched = np.min([[result.seconds for result in pair] for pair in runs], axis=0)
        print(
            f"{name}, {len(problem.names)} parts: {runs[0][0].guarantee} in {exact:.1f} s, "
            f"{exact / searched:.2f} times as long as a search"
        )


def by_size(folder: Path) -> None:
    mesh = random_netlist(np.random.default_rng(0), 50, 75, "RCL")
    classes = 'tolerances = { resistors = "1%", capacitors = "5%", inductors = "5%" }'
    reactive = 'tolerances = { capacitors = "2%", inductors = "2%" }'
    ladders = [
        (f"ladder of {4 * sections}", ladder(sections).replace(" tol=2", ""), reactive)
        for sections in (50, 125, 250, 500)
    ]
    for name, netlist, circuit in (("mesh", mesh, classes), *ladders):
        parts, out = len(problem_of(folder, netlist, circuit).names), tempfile.mkdtemp(dir=folder)
        _, seconds, megabytes = measured(
            "check", folder / "p.toml", "--backend=serial", "--out", out
        )
        print(f"{name}, {parts} scatter: {seconds:.1f} s for the command, {megabytes:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for part in (against_ngspice, against_a_search, by_size):
            part(Path(name))
