"""Checking that a .meas does not depend on the step of its DC sweep.

A crossing at a comparator's jump is known only to one step, and a peak may lie between two.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.model import Response
from tolerance.external.ngspice.runner import NgspiceRunner
from tolerance.spice.analyses.dc import DcSweep

_FINER = 8  # times, which leaves too little of a step's error to hide it
_MOST_POINTS = 200_000  # in all the finer sweeps together, which take about a second
_AGREEMENT = 1e-3  # of a result's size; all paths to a verdict are to agree that well
_NEGLIGIBLE = 1e-9  # a change this small is the solver's noise about a result of zero


def coarse_sweep_warnings(
    runner: NgspiceRunner, points: Floats, responses: tuple[Response, ...]
) -> list[str]:
    """Return a warning for each .meas result that changes when its DC sweep gets a finer step.

    The results are compared at the parameter values `points`.
    """
    plan = runner.simulation_plan_for(responses)
    swept = tuple(
        response
        for response in responses
        if any(
            isinstance(analysis, DcSweep)
            for analysis, _ in plan.required_analyses_and_signals(response)
        )
    )
    sweeps = {
        analysis: analysis.with_finer_steps(_FINER)
        for analysis in plan.decks
        if isinstance(analysis, DcSweep)
    }
    affordable = _MOST_POINTS // max(1, sum(sweep.point_count for sweep in sweeps.values()))
    points = points[:affordable]
    if not swept or not len(points):
        return []
    finer_lines = {
        name: replace(line, analysis=sweeps[line.analysis])
        if isinstance(line.analysis, DcSweep) and line.analysis in sweeps
        else line
        for name, line in runner.measures.items()
    }
    as_written = _simulate_scalar_responses(runner, points, swept)
    changes = np.abs(
        _simulate_scalar_responses(replace(runner, measures=finer_lines), points, swept)
        - as_written
    )
    warnings = []
    for response, values, change in zip(swept, as_written.T, np.nan_to_num(changes).T, strict=True):
        if change.max() > _AGREEMENT * np.abs(np.nan_to_num(values)).max() + _NEGLIGIBLE:
            amount = f"{change.max():.2g} {runner.measures[response.of].unit}".strip()
            warnings.append(
                f"The .meas {response.of} changes by {amount} at a finer step of its DC sweep, so "
                "its worst case may be off by that much. Shorten the step on the .dc line."
            )
    return warnings


def _simulate_scalar_responses(
    runner: NgspiceRunner, points: Floats, responses: tuple[Response, ...]
) -> Floats:
    """Simulate single-number responses, and return them as an array (points, responses).

    An entry is NaN where the simulation gave no value.
    """
    return np.array(
        [
            [traces[response].values[0] if response in traces else np.nan for response in responses]
            for traces, _ in runner.run(points, responses)
        ]
    )
