"""Refining the steps of a transient until its results no longer change."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.model import Response
from tolerance.external.ngspice.runner import OutcomeRunner, SimulatedOutcome
from tolerance.external.ngspice.sharing import run_outcomes
from tolerance.spice.analyses.transient import TransientAnalysis
from tolerance.spice.setup import Refinement
from tolerance.spice.traces import Trace

# A result holds if the next refinement changes it by less than this share. Each refinement removes
# about three quarters of the error, so the result is then good to 0.1%.
_PRECISION = 7e-4
_OF_SWING = 0.01  # a ripple on a large level must hold to this share of the ripple too
_FLOOR = 2e-5  # of the waveform's size: the least change that counts, for a result near zero
_ROUNDING = 1e-12  # volts, amperes or watts, which are what is left of a waveform that is zero
_MOST_ROUNDS = 8  # by which the steps are 400 times shorter
# Steps times parts. One run of this size takes about five seconds, and a search needs dozens.
_MOST_WORK = 1e7
# Tighter tolerances can stall the solver on an ideal edge. A refinement takes two to four times as
# many steps as the last, so one that takes this many times as many is given up.
_STALLED = 20
_LEAST_PATIENCE = 2e6  # steps times parts, since only the steps within the windows are known


class StepCheck(NamedTuple):
    """The result of refining a transient's time step: a runner that uses the chosen step.

    `warning` is not empty if the results may still depend on the time step.
    """

    runner: OutcomeRunner
    work: float = 0.0  # time steps times parts, in one outcome; 0 if there is no transient
    warning: str = ""


class TransientResults(NamedTuple):
    """The responses that depend on a transient's time step."""

    # For each of them, the waveforms that it is read off. A plain waveform has none.
    waveforms: Mapping[Response, list[Response]]

    @staticmethod
    def of(runner: OutcomeRunner, responses: tuple[Response, ...]) -> TransientResults:
        """Pick those of the `responses` that need a transient."""
        plan = runner.plan(responses)
        waveforms = {
            response: _waveforms_behind(runner, response)
            for response in responses
            if any(isinstance(kind, TransientAnalysis) for kind, _ in plan.requests(response))
        }
        return TransientResults(waveforms)

    @property
    def responses(self) -> tuple[Response, ...]:
        """The responses and their waveforms, all of which are simulated to compare two steps."""
        behind = (waveform for waveforms in self.waveforms.values() for waveform in waveforms)
        return tuple(dict.fromkeys([*self.waveforms, *behind]))

    def change(self, coarse: SimulatedOutcome, fine: SimulatedOutcome, slack: float) -> str:
        """Describe the first result that differs between a `coarse` and a `fine` time step.

        The text is empty if all results agree within their tolerance.
        """
        return _change(coarse.traces, fine.traces, self.waveforms, slack)


def refine_steps(
    backend: Backend,
    runner: OutcomeRunner,
    points: Floats,
    responses: tuple[Response, ...],
    rounds: int = _MOST_ROUNDS,
    slack: float = 1.0,
) -> StepCheck:
    """Shorten the transient time step until the results at all `points` stop changing.

    The result holds a runner with the longest such step, or a warning if `rounds` refinements do
    not find one. `slack` multiplies the change that is tolerated.
    """
    results = TransientResults.of(runner, responses)
    wanted = results.responses
    if not wanted:
        return StepCheck(runner)
    outcomes = run_outcomes(backend, runner, points, wanted)
    coarse = {row: outcome for row, outcome in enumerate(outcomes) if not outcome.errors}
    work = transient_work(runner, wanted, coarse.values())
    change = ""
    for _ in range(rounds):
        if not coarse:
            return StepCheck(runner, work)
        if change and 2 * work > _MOST_WORK:
            break
        finer, fine = _run_finer(backend, runner, points[list(coarse)], wanted, work)
        errors = [error for outcome in fine for error in outcome.errors]
        if errors:
            change = f"with finer ones, ngspice {errors[0]}"
            break
        pairs = dict(zip(coarse, fine, strict=True))
        changes = {row: results.change(coarse[row], pairs[row], slack) for row in pairs}
        if not any(changes.values()):
            return StepCheck(runner, work)
        change = next(filter(None, changes.values()))
        coarse = {row: pairs[row] for row in pairs if changes[row]}
        runner = finer
        work = transient_work(runner, wanted, fine)
    return StepCheck(
        runner,
        work,
        f"The transient may depend on its time steps: {change}. Shorten the transient, or give "
        "its .tran line a smaller largest step.",
    )


def transient_work(
    runner: OutcomeRunner,
    responses: tuple[Response, ...],
    outcomes: Iterable[SimulatedOutcome] = (),
) -> float:
    """Estimate the cost of one transient simulation, as time steps times the number of parts.

    The number of time steps is a lower bound, from the netlists and from the simulated `outcomes`.
    """
    decks = runner.plan(responses).decks.items()
    least = sum(a.steps(probed) for a, probed in decks if isinstance(a, TransientAnalysis))
    sampled = [len(trace.axis) for outcome in outcomes for trace in outcome.traces.values()]
    return max([least, *sampled]) * len(runner.bench.parts)


def _run_finer(
    backend: Backend,
    runner: OutcomeRunner,
    points: Floats,
    responses: tuple[Response, ...],
    work: float,
) -> tuple[OutcomeRunner, list[SimulatedOutcome]]:
    """Simulate with the next finer time step, and return that runner and its results.

    `work` is the previous run's cost, in time steps times parts. The solver's tolerances are
    tightened along with the step. Once that has stalled the solver, only the step is shortened.
    """
    steps, tolerances = runner.bench.setup.refinement
    if tolerances >= steps:
        finer = runner.with_setup(refinement=Refinement(steps + 1, tolerances + 1))
        most_steps = int(max(_STALLED * work, _LEAST_PATIENCE) / len(runner.bench.parts))
        outcomes = run_outcomes(backend, finer.with_setup(most_steps=most_steps), points, responses)
        if not any(outcome.errors for outcome in outcomes):
            return finer, outcomes
    finer = runner.with_setup(refinement=Refinement(steps + 1, tolerances))
    return finer, run_outcomes(backend, finer, points, responses)


def _waveforms_behind(runner: OutcomeRunner, response: Response) -> list[Response]:
    """Return the waveforms from which the single-number `response` is computed.

    Their amplitudes set how large a change in the number is negligible. The list is empty for a
    .meas result that is not a voltage or a current.
    """
    if response.reading:
        return [response.trace]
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
    """Describe the first result that differs between a `coarse` and a `fine` time step.

    The text is empty if all results agree within their tolerance.
    """
    for key in (key for key in fine if key in coarse):
        response = key._replace(state=0)
        if response not in waveforms:
            continue
        values = fine[key].values
        size = float(np.abs(values).max())
        allowed = _PRECISION * size
        if response.reading:
            allowed = max(allowed, response.reading.resolution(fine[key.trace].values))
        else:
            if response.window:
                allowed = max(min(allowed, _OF_SWING * np.ptp(values)), _FLOOR * size, _ROUNDING)
            for waveform in waveforms[response]:
                allowed = max(allowed, _FLOOR * np.abs(fine[waveform].values).max(), _ROUNDING)
        allowed = slack * np.nan_to_num(allowed)
        for extreme in (np.max, np.min):
            before = extreme(coarse[key].values)
            after = extreme(values)
            if not np.isclose(before, after, rtol=0, atol=allowed, equal_nan=True):
                quantity = (response.reading or response).name
                name = f"the {quantity} of {response.of}" if response.window else response.of
                return f"finer ones moved {name} from {before:.5g} to {after:.5g}"
    return ""
