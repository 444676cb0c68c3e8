"""Lengthening the time steps of a slow transient, where that changes none of its results.

People often give .tran a far shorter step than their circuit needs. That costs them a second, but
a worst-case search simulates dozens of outcomes. The netlist's own step stays the reference: the
nominal outcome, and at the end each worst case, must give the same results with it.
"""

from __future__ import annotations

import math

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.model import Response
from tolerance.external.ngspice.runner import OutcomeRunner, SimulatedOutcome
from tolerance.external.ngspice.sharing import run_outcomes
from tolerance.external.ngspice.time_steps import TransientResults, transient_work
from tolerance.spice.setup import STEP_RATIO, Refinement

_SLOW_WORK = 3e5  # time steps times parts, which take about a third of a second
_FEWEST_STEPS = 2000  # twice as many as a transient gets whose netlist gives no step
_LEAST_SAVING = 2  # divisions by STEP_RATIO; less would not repay the trials
_WAVEFORM_PRECISION = 0.002  # of its size, by which a waveform with limits may differ at any time


def with_longer_steps(
    backend: Backend, runner: OutcomeRunner, nominal: Floats, responses: tuple[Response, ...]
) -> OutcomeRunner:
    """Return a runner with the longest time step that gives the same results at `nominal`.

    Two steps in a row must give them, since one may do so by chance. The shorter is taken.
    """
    work = transient_work(runner, responses)
    if work < _SLOW_WORK:
        return runner
    most = math.floor(math.log(work / len(runner.bench.parts) / _FEWEST_STEPS, STEP_RATIO))
    if most <= _LEAST_SAVING:
        return runner
    results = TransientResults.of(runner, responses)
    [reference] = run_outcomes(backend, runner, nominal[None], results.responses)
    has_longer_agreed = False
    for level in range(most, _LEAST_SAVING - 1, -1):
        longer = runner.with_setup(refinement=Refinement(-level, 0))
        [outcome] = run_outcomes(backend, longer, nominal[None], results.responses)
        agrees = _agree(results, outcome, reference, slack=1)
        if agrees and has_longer_agreed:
            return longer
        has_longer_agreed = agrees
    return runner


def with_netlist_steps_if_needed(
    backend: Backend, runner: OutcomeRunner, points: Floats, responses: tuple[Response, ...]
) -> OutcomeRunner:
    """Return a runner with the netlist's own step, if a longer one changes results at `points`."""
    steps, tolerances = runner.bench.setup.refinement
    if steps >= 0:
        return runner
    results = TransientResults.of(runner, responses)
    as_written = runner.with_setup(refinement=Refinement(0, tolerances))
    outcomes = run_outcomes(backend, runner, points, results.responses)
    references = run_outcomes(backend, as_written, points, results.responses)
    pairs = zip(outcomes, references, strict=True)
    return runner if all(_agree(results, *pair, slack=2) for pair in pairs) else as_written


def _agree(
    results: TransientResults, outcome: SimulatedOutcome, reference: SimulatedOutcome, slack: float
) -> bool:
    """Say whether two simulations of one outcome give the same numbers and the same waveforms."""
    if outcome.errors or reference.errors or results.change(outcome, reference, slack):
        return False
    for response, waveforms in results.waveforms.items():
        if response.window and not waveforms:
            exact = reference.traces[response]
            rough = outcome.traces[response]
            difference = np.interp(exact.axis, rough.axis, rough.values) - exact.values
            if np.abs(difference).max() > slack * _WAVEFORM_PRECISION * np.abs(exact.values).max():
                return False
    return True
