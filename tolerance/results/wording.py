"""Numbers, names and outcomes as text, for the terminal and the report alike."""

from __future__ import annotations

import math
from collections.abc import Sequence

from tolerance.problem.quantities import format_quantity
from tolerance.results.result import LimitingCase, Margin

MOST_LISTED = 16  # A list names this many items, which fill about a line, and counts the rest.
# A rate is written in the unit that needs the fewest zeros.
_LEAST_PERCENTAGE = 0.000999
_LEAST_PPM = 1e-9


def format_with_unit(value: float, unit: str = "", digits: int = 6) -> str:
    """Format a number with its unit and an SI prefix, or as "unbounded" if it is infinite."""
    return "unbounded" if math.isinf(value) else format_quantity(value, unit, digits)


def format_percentage(share: float) -> str:
    """Format a fraction as a percentage, so that rounding never makes it 100% or 0%."""
    rare = min(share, 1 - share)
    decimals = max(2, -math.floor(math.log10(rare)) - 1) if rare else 0
    return f"{share:.{decimals}%}"


def format_failure_rate(rate: float) -> str:
    """Format a failure rate to three digits, as a percentage or in parts per million."""
    if not rate:
        return "0"
    if rate >= _LEAST_PERCENTAGE:
        return format_percentage(rate)
    return f"{1e6 * rate:.3g} ppm" if rate >= _LEAST_PPM else f"{rate:.2e}"


def format_count_with_noun(count: int, noun: str) -> str:
    """Format a count with its noun, as "1 cell" or "2,000 cells"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def format_name_list(names: Sequence[str]) -> str:
    """Join names with commas. A long list is cut short and ends like "and 5 more"."""
    text = ", ".join(names[:MOST_LISTED])
    if len(names) > MOST_LISTED:
        text += f" and {len(names) - MOST_LISTED} more"
    return text


def format_frequency_or_time(case: LimitingCase | Margin) -> str:
    """Format the frequency or the time of a worst case, or return "" if it has neither."""
    if case.time is not None:
        return format_quantity(case.time, "s", 5)
    return "" if case.frequency is None else format_quantity(case.frequency, "Hz", 5)


def goal_or_no_limit_text(margin: Margin) -> str:
    """Return the text for a table's limit column, for a goal or a range that has no limit."""
    return margin.goal or ("none (max)" if margin.side == "upper" else "none (min)")


def limit_text(margin: Margin) -> str:
    """Format a margin's limit with its side, as "<= 3.4 V"."""
    if margin.limit is None:
        return goal_or_no_limit_text(margin)
    return (
        f"{'<=' if margin.side == 'upper' else '>='} {format_with_unit(margin.limit, margin.unit)}"
    )


def describe_corner(offsets: dict[str, float]) -> str:
    """Describe a corner from its `offsets` in -1..1, like "high R1, C2; low R2"."""
    groups = {
        "high": [name for name, offset in offsets.items() if offset == 1],
        "low": [name for name, offset in offsets.items() if offset == -1],
        "inside": [
            f"{name} ({offset:+.2f})" for name, offset in offsets.items() if abs(offset) < 1
        ],
    }
    parts = [f"{end} {format_name_list(names)}" for end, names in groups.items() if names]
    return "; ".join(parts) or "nominal values"
