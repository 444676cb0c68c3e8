"""Warnings about the two usual ways to measure a loop that give a wrong margin or wrong poles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from design.specs.measurements import MEASUREMENTS
from design.symbolic.expressions import Value
from tolerance.files.source import ProblemReadingContext
from tolerance.spice.bench import Bench
from tolerance.spice.loops import lies_in_feedback_loop
from tolerance.spice.parts.passives import Capacitor, Inductor
from tolerance.spice.parts.sources import VoltageSource

# An inductor and a capacitor whose product is this large resonate below 0.16 Hz. No real filter in
# a loop does, so they are there to close the loop at DC alone.
_HUGE_PRODUCT = 1.0  # H * F
_HUGE_INDUCTANCE = 1.0  # H; beside a supercapacitor, an ordinary coil has that product too


def warn_of_closed_loop_margins(problem_file: ProblemReadingContext, bench: Bench) -> None:
    """Warn of a gain or phase margin that would be read from a closed-loop response.

    That happens if the specification has no `loop` key, but its source lies in a feedback loop.
    """
    for number, spec in enumerate(problem_file.specs, 1):
        kind = MEASUREMENTS.get(str(spec.get("response")))
        if not (kind and kind.takes_loop) or "loop" in spec or bench.ports:
            continue
        for part in _input_sources_of_spec(bench, spec):
            if lies_in_feedback_loop(bench.parts, part):
                name = part.name.upper()
                problem_file.warn(
                    f"'{spec.get('name') or kind.registered_as}' (specs[{number}]) is read off the "
                    f"response to {name}, which lies inside a closed loop. That response is "
                    "T / (1 + T) or 1 / (1 + T), so the number is not that of the loop gain T. "
                    f'Write loop = "{name}" in that specification.'
                )


def _input_sources_of_spec(bench: Bench, spec: dict[str, Any]) -> list[VoltageSource]:
    sources = [part for part in bench.parts if isinstance(part, VoltageSource)]
    if "input" in spec:
        return [part for part in sources if part.name == str(spec["input"]).strip().lower()]
    return [part for part in sources if part.drive]


def warn_of_loops_opened_by_huge_lc(
    problem_file: ProblemReadingContext, bench: Bench, nominal_value_of: Callable[[Value], float]
) -> None:
    """Warn of a feedback loop that is opened with a huge inductor and capacitor.

    `nominal_value_of` is a function that returns a part value's nominal number.
    """
    capacitors = [part for part in bench.parts if isinstance(part, Capacitor)]
    for inductor in (part for part in bench.parts if isinstance(part, Inductor)):
        henries = nominal_value_of(inductor.values[0])
        beside = [
            part
            for part in capacitors
            if henries >= _HUGE_INDUCTANCE
            and (set(part.first_two_nodes) - {0}) & set(inductor.first_two_nodes)
            and henries * nominal_value_of(part.values[0]) >= _HUGE_PRODUCT
        ]
        if beside and lies_in_feedback_loop(bench.parts, inductor):
            capacitor = max(beside, key=lambda part: nominal_value_of(part.values[0]))
            problem_file.warn(
                f"{inductor.name.upper()} and {capacitor.name.upper()} are so large that they open "
                "a loop. They add slow poles, which may seem to oscillate, and they hide those of "
                "the closed loop, so the verdict on stability is not that of the real circuit. Put "
                "a source of 0 V in the inductor's place, remove the capacitor, and name that "
                'source in each margin, as in loop = "VINJ".'
            )
