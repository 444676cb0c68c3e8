"""Refining the steps of a transient until its results no longer change."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.model import Response
from tolerance.external.ngspice.runner import OutcomeRunner, SimulatedOutcome
from tolerance.spice.analyses.transient import TransientAnalysis
from tolerance.spice.traces import Trace

# A result holds if the next refinement changes it by less than this share. Each refinement removes
# about three quarters of the error, so the result is then good to 0.1%.
_PRECISION = 7e-4
_OF_SWING = 0.01  # a ripple on a large level must hold to this share of the ripple too
_FLOOR = 2e-5  # of the waveform's size: the least change that counts, for a result near zero
_ROUNDING = 1e-12  # volts, amperes or watts, which are what is left of a waveform that is zero
_MOST_ROUNDS = 8  # by which the steps are 400 times shorter
# Steps times parts. One run of this size takes about ten seconds, and a search needs dozens.
_MOST_WORK = 2e7


class StepCheck(NamedTuple):
    """A runner whose transients hold at a finer step, or else a warning that says they do not."""

    runner: OutcomeRunner
    warning: str = ""


def transient_work(runner: OutcomeRunner, responses: tuple[Response, ...]) -> float:
    """Return the least number of time steps of one outcome, times the number of parts."""
    decks = runner.plan(responses).decks.items()
    steps = sum(a.steps(probed) for a, probed in decks if isinstance(a, TransientAnalysis))
    return steps * len(runner.bench.parts)


def refine_steps(
    runner: OutcomeRunner,
    points: Floats,
    responses: tuple[Response, ...],
    rounds: int = _MOST_ROUNDS,
    slack: float = 1.0,
) -> StepCheck:
    """Return the coarsest refinement at which the transients of all these outcomes hold.

    A result may change by `slack` times the usual amount.
    """
    plan = runner.plan(responses)
    timed = [
        response
        for response in responses
        if any(isinstance(analysis, TransientAnalysis) for analysis, _ in plan.requests(response))
    ]
    if not timed:
        return StepCheck(runner)
    waveforms = {response: _waveforms_behind(runner, response) for response in timed}
    wanted = tuple(dict.fromkeys([*timed, *(x for xs in waveforms.values() for x in xs)]))
    outcomes = runner.run(points, wanted)
    rows = [row for row, outcome in enumerate(outcomes) if not outcome.errors]
    coarse = {row: outcomes[row] for row in rows}
    change = ""
    for _ in range(rounds):
        if not coarse:
            return StepCheck(runner)
        if change and transient_work(runner, wanted) > _MOST_WORK / 2:
            break
        finer, fine = _run_finer(runner, points[list(coarse)], wanted)
        errors = [error for outcome in fine for error in outcome.errors]
        if errors:
            change = f"with finer ones, ngspice {errors[0]}"
            break
        pairs = dict(zip(coarse, fine, strict=True))
        changes = {
            row: _change(coarse[row].traces, pairs[row].traces, waveforms, slack) for row in pairs
        }
        if not any(changes.values()):
            return StepCheck(runner)
        change = next(filter(None, changes.values()))
        coarse = {row: pairs[row] for row in pairs if changes[row]}
        runner = finer
    return StepCheck(
        runner,
        f"The transient may depend on its time steps: {change}. Shorten the transient, or give "
        "its .tran line a smaller largest step.",
    )


def _run_finer(
    runner: OutcomeRunner, points: Floats, responses: tuple[Response, ...]
) -> tuple[OutcomeRunner, list[SimulatedOutcome]]:
    """Run the next refinement. If tighter tolerances stall the solver, only shorten the steps."""
    present = runner.bench.setup.refinement
    shorter = present._replace(steps=present.steps + 1)
    for refinement in (shorter._replace(tolerances=present.tolerances + 1), shorter):
        finer = runner.with_setup(refinement=refinement)
        outcomes = finer.run(points, responses)
        if not any(outcome.errors for outcome in outcomes):
            break
    return finer, outcomes


def _waveforms_behind(runner: OutcomeRunner, response: Response) -> list[Response]:
    """Return the waveforms that a .meas in volts or amperes is read off. They give it a scale."""
    line = None if response.window else runner.measures[response.of]
    if line is None or line.unit not in ("V", "A"):
        return []
    return [line.analysis.signal(level) for level in line.levels]


def _change(
    coarse: Mapping[Response, Trace],
    fine: Mapping[Response, Trace],
    waveforms: Mapping[Response, list[Response]],
    slack: float,
) -> str:
    """Describe the first result that a refinement has changed, or return "" if all hold."""
    for key in (key for key in fine if key in coarse):
        response = key._replace(state=0)
        if response not in waveforms:
            continue
        values = fine[key].values
        size = float(np.abs(values).max())
        allowed = _PRECISION * size
        if response.window:
            allowed = max(min(allowed, _OF_SWING * np.ptp(values)), _FLOOR * size, _ROUNDING)
        for waveform in waveforms[response]:
            allowed = max(allowed, _FLOOR * np.abs(fine[waveform].values).max(), _ROUNDING)
        allowed = slack * np.nan_to_num(allowed)
        for extreme in (np.max, np.min):
            before = extreme(coarse[key].values)
            after = extreme(values)
            if not np.isclose(before, after, rtol=0, atol=allowed, equal_nan=True):
                name = f"the {response.name} of {response.of}" if response.window else response.of
                return f"finer ones moved {name} from {before:.5g} to {after:.5g}"
    return ""
