"""Running many decks in one ngspice process, which is some ten times faster than one for each.

The script that steers the process is made of our own words and of numbers.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from design.model import ModelError
from tolerance.external.children import run_child, scratch_folder
from tolerance.external.faults import MachineError, catch_resource_shortages
from tolerance.external.ngspice.installation import HOW_TO_INSTALL, find_ngspice_executable
from tolerance.external.ngspice.remote import remote_backend_for_ngspice
from tolerance.formats.raw import RawAnalysisResults, parse_raw_file
from tolerance.spice.analyses.base import AnalysisCommand
from tolerance.spice.analyses.probes import SimulationError

_SCRIPT = "script.cir"
_TALLY = "ended"  # a file to which the script adds a full stop after each simulation
_ROUNDING = 1e-9  # of a transient's length: one that ends this early has only rounded its end
_MOST_BYTES = 1 << 28  # of one analysis's results
_COMPLAINT = re.compile(r"(?im)^.*(?:error|singular|too small|abort|fail|unknown|limit).*$")
_MOST_LINES = 4  # of what ngspice printed, in a message

# The methods by which an operating point is sought, as the arguments of ngspice's `optran`: plain
# iteration, stepping gmin, stepping the sources, and the step and the end of a transient.
USUAL = "1 1 1 0 0 0"
SUPPLY_RAMP = "0 0 1 0 0 0"
SETTLING = "1 1 1 100n 10u 0"


class NgspiceSimulationJob(NamedTuple):
    """One job for ngspice: a netlist without its title and .end lines, and analyses to run."""

    deck: str
    commands: tuple[AnalysisCommand, ...]
    methods: str = USUAL


class SimulationResult(NamedTuple):
    """The data from each analysis of one ngspice simulation, or the reason why it failed."""

    plots: Sequence[RawAnalysisResults] = ()
    failure: str = ""  # continues a sentence that starts with "ngspice"
    printed: str = ""  # only if the simulation had a process to itself
    timed_out: bool = False

    @property
    def error_message_lines(self) -> str:
        """The error messages in ngspice's printed output, as one text of indented lines."""
        lines = dict.fromkeys(line.strip()[:200] for line in _COMPLAINT.findall(self.printed))
        kept = [line for line in lines if "gmin" not in line][:_MOST_LINES]
        return "".join(f"\n  {line}" for line in kept)


def run_simulations(
    simulations: Sequence[NgspiceSimulationJob], timeout_seconds: float
) -> list[SimulationResult]:
    """Run the `simulations` in as few ngspice processes as possible, and return the results.

    Each process may run for `timeout_seconds`. If one hangs or crashes, the unfinished simulations
    are run again in a new process. A hang or a crash is blamed on a simulation only if that was the
    first in its process.
    """
    backend = remote_backend_for_ngspice()
    if backend:
        return backend.map(partial(_run_simulations_on_worker, timeout_seconds), [simulations])[0]
    results: list[SimulationResult] = []
    while len(results) < len(simulations):
        with catch_resource_shortages(), scratch_folder() as folder:
            results += _run_in_one_process(simulations[len(results) :], folder, timeout_seconds)
    return results


def _run_simulations_on_worker(
    timeout_seconds: float, shared_task_data: object, simulations: Sequence[NgspiceSimulationJob]
) -> list[SimulationResult]:
    return run_simulations(simulations, timeout_seconds)


def _run_in_one_process(
    simulations: Sequence[NgspiceSimulationJob], folder: Path, timeout_seconds: float
) -> list[SimulationResult]:
    """Run the `simulations` in one ngspice process, and return the results of those that finish.

    If not even the first one finishes, the list holds only its failure.
    """
    _write_decks_and_control_script(simulations, folder)
    try:
        code, printed = run_child(
            [find_ngspice_executable() or "ngspice", "-n", "-b", _SCRIPT], folder, timeout_seconds
        )
    except OSError as error:
        raise ModelError(
            f"ngspice is needed, but cannot be run: {error.strerror}. {HOW_TO_INSTALL}"
        ) from None
    tally = folder / _TALLY
    ended = tally.read_text().count(".") if tally.exists() else 0
    if not ended and code == 0:
        raise MachineError.from_cause("ngspice could write no file")
    if not ended:
        late = f"passed its time limit of {timeout_seconds:g} s (circuit.timeout)"
        failure = late if code is None else f"ended early with exit code {code}"
        return [SimulationResult((), failure, printed, timed_out=code is None)]
    if len(simulations) > 1:
        printed = ""  # it cannot be told which simulation each line is about
    if "circuit not parsed" in printed:
        return [SimulationResult((), "could not read the circuit", printed)]
    return [
        _read_result(folder, number, simulation)._replace(printed=printed)
        for number, simulation in enumerate(simulations[:ended])
    ]


def _write_decks_and_control_script(
    simulations: Sequence[NgspiceSimulationJob], folder: Path
) -> None:
    """Write each simulation's netlist into `folder`, with an ngspice script that runs them all."""
    script = ["outcomes", ".control", "set num_threads=1", "set filetype=binary"]
    for number, simulation in enumerate(simulations):
        (folder / f"{number}.cir").write_text(f"outcome\n{simulation.deck}.end\n", "ascii")
        script += ["setseed 1", f"source {number}.cir", f"optran {simulation.methods}"]
        for step, command in enumerate(simulation.commands):
            script += [command.text, f"write {number}_{step}.raw", "destroy all"]
        script += [f"echo . >> {_TALLY}", "remcirc"]
    (folder / _SCRIPT).write_text("\n".join([*script, "quit", ".endc", ".end\n"]), "ascii")


def _read_result(
    folder: Path, simulation_index: int, simulation: NgspiceSimulationJob
) -> SimulationResult:
    plots = []
    for step, command in enumerate(simulation.commands):
        try:
            plots.append(_read_analysis_results(folder / f"{simulation_index}_{step}.raw", command))
        except SimulationError as error:
            return SimulationResult(failure=str(error))
    return SimulationResult(plots)


def _read_analysis_results(file: Path, command: AnalysisCommand) -> RawAnalysisResults:
    """Read the results of one ngspice analysis from its raw `file`, or raise SimulationError.

    A failed analysis is recognised by a missing file, by results of another kind of analysis, or by
    results that end early.
    """
    failure = f"did not converge in the {command.name}"
    if not file.exists():
        raise SimulationError(failure)
    if file.stat().st_size > _MOST_BYTES:
        raise SimulationError(f"gave more than {_MOST_BYTES >> 20} MB; lengthen the step")
    try:
        [plot] = parse_raw_file(file.read_bytes())
    except ValueError:
        raise MachineError.from_cause("ngspice could write only a part of its results") from None
    if not plot.title.startswith(command.plot) or not len(plot.sweep_variable_values):
        raise SimulationError(failure)
    if command.stop_time and plot.sweep_variable_values[-1] < command.stop_time * (1 - _ROUNDING):
        raise SimulationError(f"{failure} after {plot.sweep_variable_values[-1]:g} s")
    if len(plot.sweep_variable_values) < command.points:
        raise SimulationError(f"{failure} after {plot.sweep_variable_values[-1]:g}")
    return plot
