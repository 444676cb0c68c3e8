"""Results in words and rows of text, for the terminal and the report alike."""

from __future__ import annotations

from tolerance.problems.quantities import format_quantity
from tolerance.results import Result

Table = list[list[str]]  # the first row is the header

_NAMED_PARTS = 16  # in one list; more are counted
_FINAL = {"center": "centered", "optimize": "optimized"}


def verdict(result: Result) -> list[str]:
    scope = "in the worst case" if result.tolerances else "by the nominal design"
    met = (
        "PASS, every specification is met" if result.passed else "FAIL, a specification is not met"
    )
    change = f", from {result.start_error:.6g}" if result.parameters != result.start else ""
    lines = [f"{met} {scope}.", f"Worst error {result.worst_error:.6g}{change}."]
    if result.status != "converged":
        lines.append(f"Not converged ({result.status}). {result.message}")
    return lines


def parameter_table(result: Result) -> Table:
    moved = result.parameters != result.start
    header = [
        "parameter",
        *(["start", _FINAL.get(result.command, "final")] if moved else ["value"]),
    ]
    table = [[*header, "tolerance"]]
    for name, value in result.parameters.items():
        unit, tolerance = result.units[name], result.tolerances.get(name, 0.0)
        values = [result.start[name], value] if moved else [value]
        scatter = (
            f"{100 * tolerance:.4g}%"
            if name in result.relative
            else format_quantity(tolerance, unit, 4)
        )
        table.append(
            [name, *(format_quantity(v, unit) for v in values), f"±{scatter}" if tolerance else "-"]
        )
    return table if result.tolerances else [row[:-1] for row in table]


def margin_table(result: Result) -> Table:
    relation = {"upper": "<=", "lower": ">="}
    return [["specification", "limit", "worst", "margin", "at", ""]] + [
        [
            margin.spec,
            f"{relation[margin.side]} {format_quantity(margin.limit, margin.unit)}",
            format_quantity(margin.worst, margin.unit),
            format_quantity(margin.margin, margin.unit, 4),
            format_quantity(margin.frequency, "Hz", 5),
            "met" if margin.margin >= 0 else "NOT MET",
        ]
        for margin in result.margins
    ]


def outcome(offsets: dict[str, float]) -> str:
    """Which parts are high, low or in between."""
    groups = {
        "high": [name for name, offset in offsets.items() if offset == 1],
        "low": [name for name, offset in offsets.items() if offset == -1],
        "inside": [
            f"{name} ({offset:+.2f})" for name, offset in offsets.items() if abs(offset) < 1
        ],
    }
    parts = [
        f"{place} {', '.join(names[:_NAMED_PARTS])}"
        + (f" and {len(names) - _NAMED_PARTS} more" if len(names) > _NAMED_PARTS else "")
        for place, names in groups.items()
        if names
    ]
    return "; ".join(parts) or "nominal values"


def guarantee_note(result: Result) -> str:
    count = len(result.tolerances)
    if not count:
        return "No tolerances were applied."
    vertices = f"{2**count:,}" if count <= 20 else f"2^{count}"
    if result.guarantee == "all-vertices":
        return (
            f"all-vertices: all {vertices} corners are accounted for, and the inside was searched."
        )
    return f"searched: not all {vertices} corners were visited, so a worse outcome may exist."
