"""Proposing limits on voltages, around those that the circuit has as it is."""

from __future__ import annotations

import json
from collections.abc import Mapping

from tolerance.problem.quantities import format_quantity

_ROOM = 0.05  # the limits' share of a voltage, on each side
_LEAST_VOLTS = 1e-3  # a voltage near zero gets this much room


def level_specs(
    ranges: Mapping[str, tuple[float, float]], window: tuple[float, float] | None = None
) -> list[str]:
    """Return a specification for each node, given its least and its largest nominal voltage."""
    lines = []
    for node, (low, high) in ranges.items():
        room = max(_ROOM * max(abs(low), abs(high)), _LEAST_VOLTS)
        times = [format_quantity(time, "s") for time in window or ()]
        lines += [
            "[[specs]]",
            f"name = {toml_text(f'V({node})' + (' over time' if window else ''))}",
            'response = "voltage"',
            f"of = {toml_text(node)}",
            *([f"window = {toml_text(times)}"] if window else []),
            f"lower = {toml_text(format_quantity(low - room, 'V', 4))}",
            f"upper = {toml_text(format_quantity(high + room, 'V', 4))}",
            "",
        ]
    return lines


def toml_text(content: object) -> str:
    """Return text, or a list of it, as TOML."""
    return json.dumps(content, ensure_ascii=False).replace("\x7f", "\\u007f")
