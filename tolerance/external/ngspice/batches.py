"""Running many decks in one ngspice process, which is some ten times faster than one for each.

The script that steers the process is made of our own words and of numbers.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from design.model import ModelError
from tolerance.external.children import run_child, scratch_folder
from tolerance.formats.raw import Plot, raw_plots
from tolerance.spice.analyses.base import Command

HOW_TO_INSTALL = (
    "Install it with `sudo apt install ngspice` or `sudo dnf install ngspice` on Linux, or with "
    "`brew install ngspice` on macOS. On Windows, unpack the download from "
    "ngspice.sourceforge.io and add its Spice64\\bin folder to PATH."
)
_MOST_BYTES = 1 << 28  # of one analysis's results
_TELLING = re.compile(r"(?im)^.*(?:error|singular|too small|abort|fail|unknown|limit).*$")
_MOST_LINES = 4  # of what ngspice printed, in a message


class Simulation(NamedTuple):
    """One deck, without its title and its end, and the analyses to run on it."""

    deck: str
    commands: tuple[Command, ...]
    settles: bool = False  # where no operating point is found, a short transient may stand in


class SimulationResult(NamedTuple):
    """The plot of each of a job's commands, or why there are none."""

    plots: Sequence[Plot] = ()
    failure: str = ""  # a clause of which ngspice is the subject
    printed: str = ""  # only if the job had a process to itself
    timed_out: bool = False

    @property
    def complaints(self) -> str:
        """The lines in which ngspice says what went wrong, each indented on a line of its own."""
        lines = dict.fromkeys(line.strip()[:200] for line in _TELLING.findall(self.printed))
        kept = [line for line in lines if "gmin" not in line][:_MOST_LINES]
        return "".join(f"\n  {line}" for line in kept)


def program() -> str | None:
    """Return the path of ngspice, if it is installed. On Windows, the plain name opens a window."""
    return _found(os.environ.get("PATH", ""))


@cache
def _found(path: str) -> str | None:
    return shutil.which("ngspice_con", path=path) or shutil.which("ngspice", path=path)


def run_simulations(jobs: Sequence[Simulation], seconds: float) -> list[SimulationResult]:
    """Run the jobs, each for about `seconds` at most. One that hangs or crashes loses no other.

    A job is blamed for the end of its process only if it was that process's first.
    """
    found: list[SimulationResult] = []
    while len(found) < len(jobs):
        found += _in_one_process(jobs[len(found) :], seconds)
    return found


def _in_one_process(jobs: Sequence[Simulation], seconds: float) -> list[SimulationResult]:
    """Return the results of as many of the first jobs as ended, and at least one."""
    script = ["outcomes", ".control", "set num_threads=1", "set filetype=binary"]
    with scratch_folder() as folder:
        for i, job in enumerate(jobs):
            (folder / f"{i}.cir").write_text(f"outcome\n{job.deck}.end\n", "ascii")
            settling = "100n 10u" if job.settles else "0 0"
            script += ["setseed 1", f"source {i}.cir", f"optran 1 1 1 {settling} 0"]
            for k, command in enumerate(job.commands):
                script += [command.text, f"write {i}_{k}.raw", "destroy all"]
            script += ["echo . >> ended", "remcirc"]
        (folder / "script.cir").write_text("\n".join([*script, "quit", ".endc", ".end\n"]), "ascii")
        try:
            code, printed = run_child(
                [program() or "ngspice", "-n", "-b", "script.cir"], folder, seconds
            )
        except OSError as error:
            raise ModelError(
                f"ngspice is needed, but cannot be run: {error.strerror}. {HOW_TO_INSTALL}"
            ) from None
        ended = (folder / "ended").read_text().count(".") if (folder / "ended").exists() else 0
        if not ended:
            late = f"passed its time limit of {seconds:g} s (circuit.timeout)"
            failure = late if code is None else f"ended early with exit code {code}"
            return [SimulationResult((), failure, printed, code is None)]
        own = printed if len(jobs) == 1 else ""
        if "circuit not parsed" in own:
            return [SimulationResult((), "could not read the circuit", own)]
        return [
            _results(folder, i, job)._replace(printed=own) for i, job in enumerate(jobs[:ended])
        ]


def _results(folder: Path, number: int, job: Simulation) -> SimulationResult:
    """Read a job's plots. A failed analysis leaves none, another one, or one that ends early."""
    plots = []
    for k, command in enumerate(job.commands):
        failed = SimulationResult(failure=f"did not converge in the {command.name}")
        try:
            with (folder / f"{number}_{k}.raw").open("rb") as stream:
                data = stream.read(_MOST_BYTES + 1)
            if len(data) > _MOST_BYTES:
                return SimulationResult(
                    failure=f"gave more than {_MOST_BYTES >> 20} MB; lengthen the step"
                )
            [plot] = raw_plots(data)
        except (OSError, ValueError):
            return failed
        if not plot.title.startswith(command.plot) or not len(plot.axis):
            return failed
        if command.stop_time and plot.axis[-1] < command.stop_time * (1 - 1e-9):
            return SimulationResult(
                failure=f"did not converge in the transient after {plot.axis[-1]:g} s"
            )
        if len(plot.axis) < command.points:
            failure = f"did not converge in the {command.name} after {plot.axis[-1]:g}"
            return SimulationResult(failure=failure)
        plots.append(plot)
    return SimulationResult(plots)
