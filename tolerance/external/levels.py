"""Voltages, currents and powers from the operating point or the transient in a raw file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from design.model import Response
from tolerance.errors import did_you_mean_hint
from tolerance.formats.raw import RawAnalysisResults
from tolerance.spice.traces import Trace, cut_to_window

_EDGE = 1e-6  # of the window's end: a transient that stops this short has only rounded it
# The names under which simulators write each level.
_VOLTAGE_VECTORS = ("v({})", "{}")
_CURRENT_VECTORS = ("i({})", "{}#branch", "@{}[i]", "i(@{}[i])")
_POWER_VECTORS = ("@{}[p]", "v(@{}[p])")


def node_or_part_name(given: str | int | None) -> str:
    """Return the node or part in a specification's `of` key, in lower case and without V(...).

    I(...) and P(...) are removed likewise.
    """
    if given is None:
        raise ValueError('is missing; name a node or a part, as in of = "out"')
    return re.sub(r"^[vip]\((.*)\)$", r"\1", "".join(str(given).lower().split()))


def read_voltage_current_or_power(
    raw_analyses: Sequence[RawAnalysisResults], response: Response
) -> Trace:
    """Read a voltage, current or power from a raw file's last transient or operating point.

    Raise ValueError if it is missing, not finite, or does not cover the response's time window.
    """
    title, directive = ("transient", ".tran") if response.window else ("operating", ".op")
    plot = next((plot for plot in raw_analyses[::-1] if plot.title.startswith(title)), None)
    if plot is None or not len(plot.sweep_variable_values):
        raise ValueError(f"it holds no results of a {directive} analysis; add one")

    forms: tuple[str, ...] = _VOLTAGE_VECTORS
    if response.type.reads_current:
        forms = _POWER_VECTORS if response.type.reads_voltage else _CURRENT_VECTORS

    def vector(name: str) -> Any:
        spellings = [form.format(name) for form in forms]
        for spelling in spellings:
            if spelling in plot.vectors:
                return plot.vectors[spelling].real
        if not response.type.reads_current and name in ("0", "gnd"):
            return np.zeros(len(plot.sweep_variable_values))
        hint = did_you_mean_hint(spellings[0], plot.vectors)
        raise ValueError(f"it has no vector {spellings[0]!r}, which .save can add; {hint}")

    plus, _, minus = response.of.partition(",")
    values = vector(plus) - vector(minus) if minus else vector(plus)
    if not np.isfinite(values).all():
        raise ValueError(f"{response.of} is not finite")
    if not response.window:
        return Trace.from_scalar(values[0])
    start, stop = response.window
    times = plot.sweep_variable_values
    if times[0] > start + _EDGE * stop or times[-1] < stop * (1 - _EDGE):
        raise ValueError(f"its transient covers only {times[0]:g} to {times[-1]:g} s")
    return cut_to_window(times, values, response.window)
