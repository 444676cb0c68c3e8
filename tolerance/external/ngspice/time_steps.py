"""Refining the steps of a transient until its results no longer change."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.model import Response
from tolerance.external.ngspice.runner import NgspiceRunner, SimulatedResponsesAndErrors
from tolerance.external.ngspice.sharing import simulate_on_workers
from tolerance.spice.analyses.transient import TransientAnalysis
from tolerance.spice.setup import TransientRefinement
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


class TimeStepRefinementResult(NamedTuple):
    """The result of refining a transient's time step: a runner that uses the chosen step.

    `warning` is not empty if the results may still depend on the time step.
    """

    runner: NgspiceRunner
    work: float = 0.0  # time steps times parts, in one outcome; 0 if there is no transient
    warning: str = ""


class TimeStepDependentResponses(NamedTuple):
    """The responses that depend on a transient's time step."""

    # For each of them, the waveforms that it is read off. A plain waveform has none.
    waveforms: Mapping[Response, list[Response]]

    @staticmethod
    def select_from_responses(
        runner: NgspiceRunner, responses: tuple[Response, ...]
    ) -> TimeStepDependentResponses:
        """Pick those of the `responses` that need a transient."""
        plan = runner.simulation_plan_for(responses)
        waveforms = {
            response: _underlying_waveforms(runner, response)
            for response in responses
            if any(
                isinstance(kind, TransientAnalysis)
                for kind, _ in plan.required_analyses_and_signals(response)
            )
        }
        return TimeStepDependentResponses(waveforms)

    @property
    def responses_and_waveforms(self) -> tuple[Response, ...]:
        """The responses and their waveforms: all that is compared between two time steps."""
        behind = (waveform for waveforms in self.waveforms.values() for waveform in waveforms)
        return tuple(dict.fromkeys([*self.waveforms, *behind]))

    def describe_first_changed_result(
        self,
        coarse: SimulatedResponsesAndErrors,
        fine: SimulatedResponsesAndErrors,
        tolerance_factor: float,
    ) -> str:
        """Describe the first result that differs between a `coarse` and a `fine` time step.

        The text is empty if all results agree within their tolerance.
        """
        return _describe_first_changed_result(
            coarse.traces, fine.traces, self.waveforms, tolerance_factor
        )


def refine_time_steps(
    backend: Backend,
    runner: NgspiceRunner,
    points: Floats,
    responses: tuple[Response, ...],
    max_refinements: int = _MOST_ROUNDS,
    tolerance_factor: float = 1.0,
) -> TimeStepRefinementResult:
    """Shorten the transient time step until the results at all `points` stop changing.

    The result holds a runner with the longest such step, or a warning if `max_refinements`
    refinements do not find one. `tolerance_factor` multiplies the change that is tolerated.
    """
    results = TimeStepDependentResponses.select_from_responses(runner, responses)
    wanted = results.responses_and_waveforms
    if not wanted:
        return TimeStepRefinementResult(runner)
    outcomes = simulate_on_workers(backend, runner, points, wanted)
    coarse = {row: outcome for row, outcome in enumerate(outcomes) if not outcome.errors}
    work = estimate_time_steps_times_parts(runner, wanted, coarse.values())
    change = ""
    for _ in range(max_refinements):
        if not coarse:
            return TimeStepRefinementResult(runner, work)
        if change and 2 * work > _MOST_WORK:
            break
        finer, fine = _run_with_finer_time_steps(
            backend, runner, points[list(coarse)], wanted, work
        )
        errors = [error for outcome in fine for error in outcome.errors]
        if errors:
            change = f"with finer ones, ngspice {errors[0]}"
            break
        pairs = dict(zip(coarse, fine, strict=True))
        changes = {
            row: results.describe_first_changed_result(coarse[row], pairs[row], tolerance_factor)
            for row in pairs
        }
        if not any(changes.values()):
            return TimeStepRefinementResult(runner, work)
        change = next(filter(None, changes.values()))
        coarse = {row: pairs[row] for row in pairs if changes[row]}
        runner = finer
        work = estimate_time_steps_times_parts(runner, wanted, fine)
    return TimeStepRefinementResult(
        runner,
        work,
        f"The transient may depend on its time steps: {change}. Shorten the transient, or give "
        "its .tran line a smaller largest step.",
    )


def estimate_time_steps_times_parts(
    runner: NgspiceRunner,
    responses: tuple[Response, ...],
    outcomes: Iterable[SimulatedResponsesAndErrors] = (),
) -> float:
    """Estimate the cost of one transient simulation, as time steps times the number of parts.

    The number of time steps is a lower bound, from the netlists and from the simulated `outcomes`.
    """
    decks = runner.simulation_plan_for(responses).decks.items()
    least = sum(
        a.least_time_step_count(probed) for a, probed in decks if isinstance(a, TransientAnalysis)
    )
    sampled = [len(trace.axis) for outcome in outcomes for trace in outcome.traces.values()]
    return max([least, *sampled]) * len(runner.bench.parts)


def _run_with_finer_time_steps(
    backend: Backend,
    runner: NgspiceRunner,
    points: Floats,
    responses: tuple[Response, ...],
    time_steps_times_parts: float,
) -> tuple[NgspiceRunner, list[SimulatedResponsesAndErrors]]:
    """Simulate with the next finer time step, and return that runner and its results.

    `time_steps_times_parts` is the previous run's cost, in time steps times parts. The solver's
    tolerances are tightened along with the step. Once that has stalled the solver, only the step is
    shortened.
    """
    steps, tolerances = runner.bench.setup.refinement
    if tolerances >= steps:
        finer = runner.with_changed_simulation_settings(
            refinement=TransientRefinement(steps + 1, tolerances + 1)
        )
        most_steps = int(
            max(_STALLED * time_steps_times_parts, _LEAST_PATIENCE) / len(runner.bench.parts)
        )
        outcomes = simulate_on_workers(
            backend,
            finer.with_changed_simulation_settings(most_steps=most_steps),
            points,
            responses,
        )
        if not any(outcome.errors for outcome in outcomes):
            return finer, outcomes
    finer = runner.with_changed_simulation_settings(
        refinement=TransientRefinement(steps + 1, tolerances)
    )
    return finer, simulate_on_workers(backend, finer, points, responses)


def _underlying_waveforms(runner: NgspiceRunner, response: Response) -> list[Response]:
    """Return the waveforms from which the single-number `response` is computed.

    Their amplitudes set how large a change in the number is negligible. The list is empty for a
    .meas result that is not a voltage or a current.
    """
    if response.reading:
        return [response.underlying_waveform]
    line = None if response.window else runner.measures[response.of]
    if line is None or line.unit not in ("V", "A"):
        return []
    return [line.analysis.response_for_meas_signal(level) for level in line.voltages_and_currents]


def _describe_first_changed_result(
    coarse: Mapping[Response, Trace],
    fine: Mapping[Response, Trace],
    waveforms: Mapping[Response, list[Response]],
    tolerance_factor: float,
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
            allowed = max(
                allowed, response.reading.negligible_change(fine[key.underlying_waveform].values)
            )
        else:
            if response.window:
                allowed = max(min(allowed, _OF_SWING * np.ptp(values)), _FLOOR * size, _ROUNDING)
            for waveform in waveforms[response]:
                allowed = max(allowed, _FLOOR * np.abs(fine[waveform].values).max(), _ROUNDING)
        allowed = tolerance_factor * np.nan_to_num(allowed)
        for extreme in (np.max, np.min):
            before = extreme(coarse[key].values)
            after = extreme(values)
            if not np.isclose(before, after, rtol=0, atol=allowed, equal_nan=True):
                quantity = (response.reading or response).name
                name = f"the {quantity} of {response.of}" if response.window else response.of
                return f"finer ones moved {name} from {before:.5g} to {after:.5g}"
    return ""
