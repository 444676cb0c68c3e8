"""`center` against what a user would write with SciPy's SLSQP, on N-section transformers.

All run from one start. Each peer's design is given its true worst case by `check`, outside the
peer's time. With a file's name as the argument, the scaling plot is drawn there.
"""

import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

import tolerance
from benchmarks import slsqp_peers
from benchmarks.commands import measured
from tests.examples import CONFIGS, command
from tests.transformers import transformer

# Each with the most sections at which it takes about a minute.
PEERS = {
    "every vertex": (slsqp_peers.all_vertices, 6),
    "exchange": (slsqp_peers.exchange, 8),
    "exchange on the grid": (slsqp_peers.exchange_on_the_grid, 8),
    "scikit-rf": (slsqp_peers.scikit_rf, 4),
}
REPEATS, REPEATED_SECONDS = 15, 3.0  # the least of so many runs counts, or of those that fit


Run = Callable[[], tuple[float, object]]


def quickest(rivals: dict[str, Run]) -> dict[str, tuple[float, object]]:
    """They run in turns, so that a slow spell of the machine falls on all alike."""
    runs = {name: [run()] for name, run in rivals.items()}
    for _ in range(REPEATS - 1):
        for name, run in rivals.items():
            if sum(seconds for seconds, _ in runs[name]) < REPEATED_SECONDS:
                runs[name].append(run())
    return {name: min(own, key=lambda found: found[0]) for name, own in runs.items()}


def main(folder: Path) -> dict[str, dict[int, float]]:
    file, times = folder / "p.toml", defaultdict[str, dict[int, float]](dict)

    def out() -> str:
        return tempfile.mkdtemp(dir=folder)

    def ours(starts: int | None) -> tuple[float, object]:
        result = tolerance.center(tolerance.load_problem(file), starts=starts, out=out())
        return result.seconds, f"{result.worst_error:.6f}, {result.status}, {result.guarantee}"

    def theirs(peer: Callable) -> tuple[float, object]:
        problem, began = tolerance.load_problem(file), time.perf_counter()
        x, took = peer(problem.start).tolist(), time.perf_counter() - began
        values = tuple(replace(p, value=v) for p, v in zip(problem.parameters, x, strict=True))
        return (
            took,
            f"{tolerance.check(replace(problem, parameters=values), out=out()).worst_error:.6f}",
        )

    # These come first, as a command's memory counts from that of the process that starts it.
    for sections, loss in ((50, False), (25, True), (35, True)):
        file.write_text(transformer(sections, loss))
        found, took, size = measured("check", file, "--backend=serial", "--out", out())
        print(f"check, {sections=}, {loss=}: {found['guarantee']}, {took:.1f} s, {size:.0f} MB")
    whole = min(
        measured("center", CONFIGS / "transformer3.toml", "--out", out())[1] for _ in range(3)
    )
    began = time.perf_counter()
    command("--help")
    print(f"--help: {time.perf_counter() - began:.2f} s; center transformer3: {whole:.2f} s")

    print("| sections | center |", " | ".join(PEERS), "| with restarts |")
    for sections in (2, 3, 4, 5, 6, 7, 8, 10, 12, 15):
        file.write_text(transformer(sections))
        peers = {name: partial(theirs, p) for name, (p, most) in PEERS.items() if sections <= most}
        found = quickest({"center": partial(ours, 1)} | peers)
        own, outcome = found["center"]
        cells = [f"{sections} | {own:.3f} s, {outcome}"]
        cells += [f"{found[n][0] / own:.2f}×, {found[n][1]}" if n in found else "" for n in PEERS]
        cells.append("{:.3f} s, {}".format(*ours(None)))
        for name, (seconds, _) in found.items():
            times[name][sections] = seconds
        print(f"| {' | '.join(cells)} |", flush=True)
    return times


def plot(times: dict[str, dict[int, float]], path: str) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    panel = figure.subplots()
    for name, seconds in times.items():
        panel.semilogy(list(seconds), list(seconds.values()), "o-", label=name, markersize=4)
    panel.set(xlabel="sections, with two tolerances each", ylabel="seconds")
    panel.grid(alpha=0.3)
    panel.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        measurements = main(Path(name))
    if len(sys.argv) > 1:
        plot(measurements, sys.argv[1])
