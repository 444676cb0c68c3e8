"""A result as an engineer's summary."""

from __future__ import annotations

import textwrap

from tolerance.cli.text import columns
from tolerance.problems.quantities import format_quantity
from tolerance.results import Result
from tolerance.wording import guarantee_note, margin_table, outcome, parameter_table, verdict

_MOST_CASES = 12
_WIDTH = 100


def summary(result: Result) -> list[str]:
    lines = [
        f"{result.name}: {sentence}" if not i else sentence
        for i, sentence in enumerate(verdict(result))
    ]
    for header, *rows in (parameter_table(result), margin_table(result)):
        lines += ["", *columns(header, rows)] if rows else []
    lines += ["", "Limited by:"]
    shown = sorted(result.active[:_MOST_CASES], key=lambda case: (case.spec, case.frequency))
    for case in shown:
        text = f"{case.spec} at {format_quantity(case.frequency, 'Hz', 5)}: {outcome(case.offsets)}"
        lines += textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="      ")
    if len(result.active) > _MOST_CASES:
        lines.append(f"  and {len(result.active) - _MOST_CASES} more cases; --json has them all")
    how = ", ".join(filter(None, [result.method, result.backend]))
    count = f"{result.evaluations} evaluation{'s' * (result.evaluations != 1)}"
    lines += ["", *textwrap.wrap(guarantee_note(result), _WIDTH)]
    lines.append(f"{count} in {result.seconds:.2f} s ({how}). Run: {result.run}")
    if result.parameters != result.start or result.command == "assign":
        lines.append("The design is saved there as design.toml.")
    return lines
