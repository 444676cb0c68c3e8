"""The settings with which ngspice is asked to converge, from the strictest to the loosest."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from tolerance.external.ngspice.batches import Simulation, SimulationResult
from tolerance.formats.raw import Plot
from tolerance.spice.analyses.base import Command, Procedure
from tolerance.spice.analyses.probes import SimulationError

_IGNORED_PARAMETER = re.compile(r"unrecognized parameter \((\w+)\)")


class Strategy(NamedTuple):
    """How ngspice is asked to find an operating point."""

    tight: bool  # the solver's tolerance is tightened
    settles: bool  # the end of a short transient may stand in for the operating point


_TIGHT = Strategy(tight=True, settles=False)
_PLAIN = Strategy(tight=False, settles=False)
_SETTLING = Strategy(tight=False, settles=True)
STRATEGIES = (_TIGHT, _PLAIN, _SETTLING)


class Attempt(NamedTuple):
    """One simulation that was run, without its plots."""

    strategy: Strategy
    result: SimulationResult


class NominalRun(NamedTuple):
    """What simulating the values as given has shown."""

    strategies: tuple[Strategy, ...]  # that each outcome is tried with, in this order
    warnings: tuple[str, ...] = ()
    failure: str = ""


def simulate(
    deck: str | None,
    tightening: str,
    strategies: Sequence[Strategy],
    attempts: list[Attempt],
    *commands: Command,
    lines: str = "",
) -> Procedure[Sequence[Plot]]:
    """Run commands on a deck with each strategy in turn, and return the first one's plots to work.

    `tightening` is the line that a tight strategy adds. Each try is added to `attempts`.
    """
    if deck is None:
        raise SimulationError("was not run, as a part has no finite value")
    for strategy in strategies:
        text = deck + lines + (tightening if strategy.tight else "")
        result: SimulationResult = yield Simulation(text, commands, strategy.settles)
        attempts.append(Attempt(strategy, result._replace(plots=())))
        if not result.failure:
            return result.plots
        if result.timed_out:
            break
    raise SimulationError(result.failure, result.complaints)


def review_nominal_run(attempts: Sequence[Attempt], failure: str) -> NominalRun:
    """Choose the strategies for all outcomes, from the attempts that the values as given took."""
    failed = {strategy for strategy, result in attempts if result.failure}
    printed = "\n".join(result.printed for _, result in attempts)
    ignored = dict.fromkeys(_IGNORED_PARAMETER.findall(printed))
    warnings = []
    if ignored:
        warnings.append(f"ngspice ignores these parameters of models: {', '.join(ignored)}.")
    if _PLAIN in failed:
        warnings.append(
            "ngspice finds no operating point, and takes the state after a transient of 10 µs "
            "in its place. Give each node a path for direct current, or add .nodeset."
        )
        return NominalRun((_PLAIN, _SETTLING), tuple(warnings), failure)
    return NominalRun((_PLAIN,) if failed else (_TIGHT, _PLAIN), tuple(warnings), failure)
