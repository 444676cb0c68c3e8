"""The summary of a result that the terminal shows."""

from __future__ import annotations

import textwrap
from typing import Any

from tolerance.formats.paths import DESIGN
from tolerance.printable import columns
from tolerance.results.result import LimitingCase, Result
from tolerance.results.section import StatementRole
from tolerance.results.sections.simulation import ModelCalls
from tolerance.results.sections.tuning import trimmer_settings
from tolerance.results.tables import all_tables
from tolerance.results.verdict import basis_notes, section_texts, verdict_of
from tolerance.results.wording import outcome, place

_WIDTH = 100
_WHOLE_WORDS: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
# The limiting cases get about half a screen: a dozen for a few parts, and two for 75 parts.
_MOST_CASES = 12
_MOST_OFFSETS = 160


def summary(result: Result) -> list[str]:
    """Return the lines that the command line prints for a result."""
    first, *lines = verdict_of(result).lines()
    lines.insert(0, f"{result.name}: {first}")
    for warning in result.warnings:
        lines += textwrap.wrap(
            f"Warning: {warning}", _WIDTH, subsequent_indent="  ", **_WHOLE_WORDS
        )
    for table in all_tables(result):
        lines += ["", *columns(table.header, table.rows)]
    if not result.only_reports:
        lines += ["", "Limited by:", *_limiting_lines(result)]
    lines.append("")
    for note in basis_notes(result):
        lines += textwrap.wrap(note, _WIDTH, **_WHOLE_WORDS)
    return lines + closing_lines(result)


def closing_lines(result: Result) -> list[str]:
    """Return a summary's last lines: the evaluations, the time, and where the run is saved."""
    how = ", ".join(filter(None, [result.method, result.backend]))
    counts = [] if result.evaluations == 1 else [f"{result.evaluations} evaluations"]
    calls = result.section(ModelCalls)
    if calls:
        failures = f" ({calls.failed_calls} failed)" if calls.failed_calls else ""
        counts.append(f"{calls.calls} model calls{failures}")
    if result.has_new_design:
        saved = f"The design is saved as {result.run}/{DESIGN}"
    else:
        saved = f"The run is saved in {result.run}"
    cost = f"{', '.join(counts) or 'Finished'} in {result.seconds:.2f} s ({how})."
    return [cost, saved, *section_texts(result, StatementRole.FILES)]


def _limiting_lines(result: Result) -> list[str]:
    """Return lines that list the worst cases: the frequency, and the high and low parts.

    Every frequency is listed, but the parts only for as many cases as stay readable.
    """
    if not result.varied:
        return _places_by_spec(result.active)
    room = max(1, min(_MOST_CASES, _MOST_OFFSETS // len(result.varied)))
    lines = []
    if len(result.active) > room:
        lines = _places_by_spec(result.active)
        lines += ["", f"The worst {room} of these {len(result.active)} cases (--json has all):"]
    for case in _sort_by_place(result.active[:room]):
        has_both_sides = any(c.spec == case.spec and c.side != case.side for c in result.active)
        name = f"{case.spec} ({case.side})" if has_both_sides else case.spec
        where = _spec_at(name, [_unbreakable_place(case)])
        corner = outcome(case.effective_offsets)
        lines += _wrap_item(f"{where}: {corner}{_tuning_clause(result, case)}")
    return lines


def _tuning_clause(result: Result, case: LimitingCase) -> str:
    settings = [f"{name} {size}" for name, size in trimmer_settings(result, case).items()]
    return f"; tuned {', '.join(settings)}" if settings else ""


def _places_by_spec(cases: list[LimitingCase]) -> list[str]:
    """Return lines that list the frequencies or times of each specification's worst cases."""
    by_spec: dict[str, list[str]] = {}
    for case in _sort_by_place(cases):
        by_spec.setdefault(case.spec, []).append(_unbreakable_place(case))
    return [line for spec, places in by_spec.items() for line in _wrap_item(_spec_at(spec, places))]


def _spec_at(spec: str, places: list[str]) -> str:
    return f"{spec} at {', '.join(dict.fromkeys(places))}" if any(places) else spec


def _sort_by_place(cases: list[LimitingCase]) -> list[LimitingCase]:
    return sorted(cases, key=lambda case: (case.spec, case.frequency or case.time or 0))


def _unbreakable_place(case: LimitingCase) -> str:
    return place(case).replace(" ", "\N{NO-BREAK SPACE}")


def _wrap_item(text: str) -> list[str]:
    lines = textwrap.wrap(
        text, _WIDTH, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False
    )
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in lines]
