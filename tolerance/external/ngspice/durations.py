"""Telling the user, before the wait begins, that a circuit takes long to simulate."""

from __future__ import annotations

import logging

import numpy as np

from design.model import ModelEvaluationRanges
from tolerance.external.ngspice.runner import NgspiceRunner

_log = logging.getLogger(__name__)

_WORK_A_SECOND = 1e6  # time steps times parts that ngspice gets through, roughly
# A worst-case search simulates roughly this many outcomes, and this many more for each range.
_LEAST_OUTCOMES = 10
_OUTCOMES_A_RANGE = 10
_LONG_SECONDS = 30.0  # Somebody who waits longer for a check wonders whether it hangs.
_SECONDS_IN = {"h": 3600, "min": 60}


def warn_if_transients_are_slow(
    runner: NgspiceRunner, evaluation_ranges: ModelEvaluationRanges, time_steps_times_parts: float
) -> bool:
    """Tell the user if the transient simulations of a worst-case check will take long.

    Return whether a message was shown. It estimates the time. `time_steps_times_parts` is the cost
    of one transient simulation, as its number of time steps times the number of parts.
    """
    seconds = time_steps_times_parts / _WORK_A_SECOND
    ranges = int(np.sum(evaluation_ranges.high > evaluation_ranges.low))
    check_seconds = seconds * (_LEAST_OUTCOMES + _OUTCOMES_A_RANGE * ranges)
    if check_seconds < _LONG_SECONDS:
        return False
    _log.info(
        "Each simulation of the transient takes about %s, so a check may take some %s of processor "
        "time, and centering many times that. To save time, shorten the .tran line or lengthen "
        "its step, or let fewer parts scatter.",
        _duration_text(seconds),
        _duration_text(check_seconds),
        extra={"topic": tuple(part.name for part in runner.bench.parts)},
    )
    return True


def _duration_text(seconds: float) -> str:
    for unit, size in _SECONDS_IN.items():
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.1g} s"
