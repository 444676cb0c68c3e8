"""The ways in which ngspice is asked to converge, from the strictest to the loosest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from tolerance.external.ngspice.batches import (
    SETTLING,
    USUAL,
    NgspiceSimulationJob,
    SimulationResult,
)
from tolerance.formats.raw import RawAnalysisResults
from tolerance.spice.analyses.base import AnalysisCommand, Procedure
from tolerance.spice.analyses.operating_point import OP
from tolerance.spice.analyses.probes import SimulationError

_SHUNT_OHMS = 1e12  # which is the leakage that ngspice gives every junction anyway
_MOST_SHUNT_FARADS = 1e-15  # far less than any track on a board has
# A fast circuit gets less: behind 1 Gohm, the shunt is charged in a thousandth of the transient.
_SHUNT_FARADS_A_SECOND = 1e-12


class ConvergenceStrategy(NamedTuple):
    """How ngspice is asked to find an operating point."""

    tight: bool  # the solver's tolerance is tightened
    # The solver starts from the end of a short transient. That end is only a first guess: ngspice
    # would offer it as the operating point, however far from rest the circuit still is.
    warm_start: bool = False


TIGHT = ConvergenceStrategy(tight=True)
PLAIN = ConvergenceStrategy(tight=False)
WARM_STARTED = ConvergenceStrategy(tight=False, warm_start=True)


class SimulationAttempt(NamedTuple):
    """One attempt at an ngspice simulation: the convergence strategy used, and how it ended.

    The simulated data are not kept.
    """

    strategy: ConvergenceStrategy
    result: SimulationResult


def simulate_with_fallback_strategies(
    deck: str | None,
    tight_options_line: str,
    strategies: Sequence[ConvergenceStrategy],
    attempt_log: list[SimulationAttempt],
    *commands: AnalysisCommand,
    extra_netlist_lines: str = "",
    dc_solver_methods: str = USUAL,
) -> Procedure[Sequence[RawAnalysisResults]]:
    """Run analyses on the netlist `deck`, trying each convergence strategy until one works.

    This generator yields each `NgspiceSimulationJob` and is sent its result. It returns the data of
    each analysis, or raises SimulationError. `tight_options_line` is the netlist line that tightens
    the solver's tolerances, for strategies that ask for that. Each attempt is appended to
    `attempt_log`.
    """
    if deck is None:
        raise SimulationError("was not run, as a part has no finite value")
    for strategy in strategies:
        text = deck + extra_netlist_lines + (tight_options_line if strategy.tight else "")
        if strategy.warm_start:
            text += yield from _nodesets_from_short_transient(text)
        result: SimulationResult = yield NgspiceSimulationJob(text, commands, dc_solver_methods)
        attempt_log.append(SimulationAttempt(strategy, result._replace(plots=())))
        if not result.failure:
            return result.plots
        if result.timed_out:
            raise SimulationError(result.failure, result.error_message_lines)
    for option in _fallback_shunt_option_lines(deck, commands):
        shunted: SimulationResult = yield NgspiceSimulationJob(
            text + option, commands, dc_solver_methods
        )
        if not shunted.failure:
            return shunted.plots
        if shunted.timed_out:
            break
    raise SimulationError(result.failure, result.error_message_lines)


def _fallback_shunt_option_lines(deck: str, commands: Sequence[AnalysisCommand]) -> list[str]:
    """Return .option lines that add a negligible shunt from each node to the ground.

    They are for retrying a transient that has not converged. While all diodes of a bridge are off,
    for example, nothing holds its load's voltage against the ground, and ngspice's steps shrink to
    nothing. The shunts cure that.
    """
    seconds = max(command.stop_time for command in commands)
    is_step_limited = any(command.text.startswith("stop") for command in commands)
    if not seconds or is_step_limited:
        return []
    farads = min(_MOST_SHUNT_FARADS, _SHUNT_FARADS_A_SECOND * seconds)
    options = {"cshunt": farads, "rshunt": _SHUNT_OHMS}
    return [f".option {key}={value!r}\n" for key, value in options.items() if key not in deck]


def _nodesets_from_short_transient(deck: str) -> Procedure[str]:
    """Return .nodeset lines that help ngspice converge, from a short transient of `deck`.

    They hold the node voltages at the end of that transient. The text is empty if the transient
    fails.
    """
    result: SimulationResult = yield NgspiceSimulationJob(f"{deck}.save all\n", (OP,), SETTLING)
    vectors = result.plots[0].vectors if result.plots else {}
    return "".join(
        f".nodeset {name}={float(values[0])!r}\n"
        for name, values in vectors.items()
        if name.startswith("v(") and "#" not in name  # with a #, it lies inside a device
    )
