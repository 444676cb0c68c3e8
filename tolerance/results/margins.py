"""The margins that a summary leads with, and weighted errors restated as margins."""

from __future__ import annotations

import math

from tolerance.results.result import Margin, Result
from tolerance.results.wording import format_frequency_or_time, format_with_unit

# At an optimum several margins are equal but for the solver's accuracy. Of those that agree to this
# share, the first in the file is named, so that rounding does not choose.
_TIE = 1e-4


def tightest_margin(result: Result) -> Margin | None:
    """Return the `Margin` of the limit that has the worst weighted error.

    Without limits, return that of the goal. If the problem only reports ranges, return the end that
    lies furthest from nominal.
    """
    margins = {(margin.spec, margin.side): margin for margin in result.margins}
    sides = [(case.spec, case.side) for case in result.active]
    limiting = [margins[side] for side in sides if side in margins]
    limits = [margin for margin in limiting if margin.has_limit]
    if limits:
        least = weighted_margin(limits[0])
        ties = [m for m in limits if math.isclose(weighted_margin(m), least, rel_tol=_TIE)]
        return min(ties, key=result.margins.index, default=limits[0])
    if result.has_limits:  # Only a goal limits the design.
        return min((m for m in result.margins if m.has_limit), key=weighted_margin)
    if result.only_reports:
        return max(result.margins[:2], key=lambda m: abs(m.worst - (m.nominal or 0)), default=None)
    return limiting[0] if limiting else None


def weighted_margin(margin: Margin) -> float:
    """Return a margin on the scale of the weighted errors, on which all limits can be compared."""
    return (margin.margin or 0.0) * (margin.error_per_unit or 1.0)


def limit_label(result: Result, margin: Margin) -> str:
    """Return a specification's name in quotes, with the limit's side if it has two limits."""
    has_two_sides = sum(other.spec == margin.spec for other in result.margins) > 1
    return f"'{margin.spec} ({margin.side})'" if has_two_sides else f"'{margin.spec}'"


def describe_margin(result: Result, margin: Margin) -> str:
    """Return text that describes a limit's margin, like "0.3 dB on 'passband' at 70 MHz"."""
    size = format_with_unit(margin.margin or 0.0, margin.unit, 4)
    phrase = f"{size} on {limit_label(result, margin)}"
    frequency_or_time = format_frequency_or_time(margin)
    return f"{phrase} at {frequency_or_time}" if frequency_or_time else phrase


def describe_error_as_margin(result: Result, error: float) -> str:
    """Restate another design's worst weighted error in the unit of the response.

    An example is "a margin of 0.3 dB". Where the limits differ in unit or in weight, the error is
    put on the scale of the tightest one.
    """
    tightest = tightest_margin(result)
    if math.isinf(error):
        return "an outcome with no finite value"
    if tightest is None or not tightest.error_per_unit:
        return f"a weighted error of {format_with_unit(error, '', 4)}"
    rivals = [margin for margin in result.margins if margin.has_limit]
    if rivals:
        phrase = (
            f"a margin of {format_with_unit(-error / tightest.error_per_unit, tightest.unit, 4)}"
        )
    else:
        rivals = [margin for margin in result.margins if margin.goal]
        sign = 1 if tightest.side == "upper" else -1
        worst = sign * error / tightest.error_per_unit
        phrase = f"a worst case of {format_with_unit(worst, tightest.unit, 4)}"
    if len({(margin.unit, margin.error_per_unit) for margin in rivals}) > 1:
        return f"the equivalent of {phrase} on '{tightest.spec}'"
    return phrase
