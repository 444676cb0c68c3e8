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
from tolerance.external.ngspice.runner import NgspiceRunner, SimulatedResponsesAndErrors
from tolerance.external.ngspice.sharing import simulate_on_workers
from tolerance.external.ngspice.time_steps import (
    TimeStepDependentResponses,
    estimate_time_steps_times_parts,
)
from tolerance.spice.setup import STEP_RATIO, TransientRefinement

_SLOW_WORK = 3e5  # time steps times parts, which take about a third of a second
_FEWEST_STEPS = 2000  # twice as many as a transient gets whose netlist gives no step
_LEAST_SAVING = 2  # divisions by STEP_RATIO; less would not repay the trials
_WAVEFORM_PRECISION = 0.002  # of its size, by which a waveform with limits may differ at any time


def lengthen_time_step_if_accurate(
    backend: Backend, runner: NgspiceRunner, nominal: Floats, responses: tuple[Response, ...]
) -> NgspiceRunner:
    """Return an ngspice runner with a longer transient time step, if results stay the same.

    Candidate step sizes are tried at the `nominal` parameter values, the longest first. Two
    successive candidates must give the same results as the netlist's own step, since one may do so
    by chance. The shorter of the two is taken. If none qualify, `runner` is returned.
    """
    work = estimate_time_steps_times_parts(runner, responses)
    if work < _SLOW_WORK:
        return runner
    most = math.floor(math.log(work / len(runner.bench.parts) / _FEWEST_STEPS, STEP_RATIO))
    if most <= _LEAST_SAVING:
        return runner
    results = TimeStepDependentResponses.select_from_responses(runner, responses)
    [reference] = simulate_on_workers(
        backend, runner, nominal[None], results.responses_and_waveforms
    )
    has_longer_agreed = False
    for level in range(most, _LEAST_SAVING - 1, -1):
        longer = runner.with_changed_simulation_settings(refinement=TransientRefinement(-level, 0))
        [outcome] = simulate_on_workers(
            backend, longer, nominal[None], results.responses_and_waveforms
        )
        agrees = _simulations_agree(results, outcome, reference, tolerance_factor=1)
        if agrees and has_longer_agreed:
            return longer
        has_longer_agreed = agrees
    return runner


def restore_time_step_if_inaccurate(
    backend: Backend, runner: NgspiceRunner, points: Floats, responses: tuple[Response, ...]
) -> NgspiceRunner:
    """Return an ngspice runner with the netlist's time step, if a longer one is inaccurate.

    It is inaccurate if it changes the results at any of the parameter vectors `points`.
    """
    steps, tolerances = runner.bench.setup.refinement
    if steps >= 0:
        return runner
    results = TimeStepDependentResponses.select_from_responses(runner, responses)
    as_written = runner.with_changed_simulation_settings(
        refinement=TransientRefinement(0, tolerances)
    )
    outcomes = simulate_on_workers(backend, runner, points, results.responses_and_waveforms)
    references = simulate_on_workers(backend, as_written, points, results.responses_and_waveforms)
    pairs = zip(outcomes, references, strict=True)
    return (
        runner
        if all(_simulations_agree(results, *pair, tolerance_factor=2) for pair in pairs)
        else as_written
    )


def _simulations_agree(
    compared_responses: TimeStepDependentResponses,
    simulated: SimulatedResponsesAndErrors,
    reference: SimulatedResponsesAndErrors,
    tolerance_factor: float,
) -> bool:
    """Say whether two transients of one circuit, with different time steps, agree.

    Both the measured numbers and the waveforms are compared. `tolerance_factor` multiplies the
    difference that is tolerated.
    """
    if (
        simulated.errors
        or reference.errors
        or compared_responses.describe_first_changed_result(simulated, reference, tolerance_factor)
    ):
        return False
    for response, waveforms in compared_responses.waveforms.items():
        if response.window and not waveforms:
            exact = reference.traces[response]
            rough = simulated.traces[response]
            difference = np.interp(exact.axis, rough.axis, rough.values) - exact.values
            if (
                np.abs(difference).max()
                > tolerance_factor * _WAVEFORM_PRECISION * np.abs(exact.values).max()
            ):
                return False
    return True
