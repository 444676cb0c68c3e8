"""The summary of a result that the terminal shows."""

from __future__ import annotations

import textwrap
from typing import Any

from tolerance.formats.paths import DESIGN
from tolerance.printable import format_aligned_table
from tolerance.results.result import LimitingCase, Result
from tolerance.results.section import StatementTopic
from tolerance.results.sections.simulation import ModelCallCounts
from tolerance.results.sections.tuning import format_trimmer_settings
from tolerance.results.tables import all_tables
from tolerance.results.verdict import section_sentences_on_topic, verdict_of, verdict_scope_notes
from tolerance.results.wording import describe_corner, format_frequency_or_time

_WIDTH = 100
_WHOLE_WORDS: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
# The limiting cases get about half a screen: a dozen for a few parts, and two for 75 parts.
_MOST_CASES = 12
_MOST_OFFSETS = 160


def summary_lines(result: Result) -> list[str]:
    """Return the lines that the command line prints for a result."""
    first, *lines = verdict_of(result).summary_lines()
    lines.insert(0, f"{result.name}: {first}")
    for warning in result.warnings:
        lines += textwrap.wrap(
            f"Warning: {warning}", _WIDTH, subsequent_indent="  ", **_WHOLE_WORDS
        )
    for table in all_tables(result):
        lines += ["", *format_aligned_table(table.header, table.rows)]
    if not result.only_reports:
        lines += ["", "Limited by:", *_worst_case_lines(result)]
    lines.append("")
    for note in verdict_scope_notes(result):
        lines += textwrap.wrap(note, _WIDTH, **_WHOLE_WORDS)
    return lines + run_footer_lines(result)


def run_footer_lines(result: Result) -> list[str]:
    """Return a summary's last lines: the evaluations, the time, and where the run is saved."""
    how = ", ".join(filter(None, [result.method, result.backend]))
    counts = [] if result.evaluations == 1 else [f"{result.evaluations} evaluations"]
    calls = result.section(ModelCallCounts)
    if calls:
        failures = f" ({calls.failed_calls} failed)" if calls.failed_calls else ""
        counts.append(f"{calls.calls} model calls{failures}")
    if result.has_new_design:
        saved = f"The design is saved as {result.run}/{DESIGN}"
    else:
        saved = f"The run is saved in {result.run}"
    cost = f"{', '.join(counts) or 'Finished'} in {result.seconds:.2f} s ({how})."
    return [cost, saved, *section_sentences_on_topic(result, StatementTopic.FILES)]


def _worst_case_lines(result: Result) -> list[str]:
    """Return lines that list the worst cases: the frequency, and the high and low parts.

    Every frequency is listed, but the parts only for as many cases as stay readable.
    """
    if not result.varied:
        return _worst_frequency_lines(result.active)
    room = max(1, min(_MOST_CASES, _MOST_OFFSETS // len(result.varied)))
    lines = []
    if len(result.active) > room:
        lines = _worst_frequency_lines(result.active)
        lines += ["", f"The worst {room} of these {len(result.active)} cases (--json has all):"]
    for case in _sort_by_spec_and_frequency(result.active[:room]):
        has_both_sides = any(c.spec == case.spec and c.side != case.side for c in result.active)
        name = f"{case.spec} ({case.side})" if has_both_sides else case.spec
        where = _format_spec_and_frequencies(name, [_frequency_text_without_breaks(case)])
        corner = describe_corner(case.effective_offsets)
        lines += _wrap_indented_text(f"{where}: {corner}{_trimmer_settings_suffix(result, case)}")
    return lines


def _trimmer_settings_suffix(result: Result, case: LimitingCase) -> str:
    settings = [f"{name} {size}" for name, size in format_trimmer_settings(result, case).items()]
    return f"; tuned {', '.join(settings)}" if settings else ""


def _worst_frequency_lines(cases: list[LimitingCase]) -> list[str]:
    """Return lines that list the frequencies or times of each specification's worst cases."""
    by_spec: dict[str, list[str]] = {}
    for case in _sort_by_spec_and_frequency(cases):
        by_spec.setdefault(case.spec, []).append(_frequency_text_without_breaks(case))
    return [
        line
        for spec, places in by_spec.items()
        for line in _wrap_indented_text(_format_spec_and_frequencies(spec, places))
    ]


def _format_spec_and_frequencies(spec: str, frequency_texts: list[str]) -> str:
    return (
        f"{spec} at {', '.join(dict.fromkeys(frequency_texts))}" if any(frequency_texts) else spec
    )


def _sort_by_spec_and_frequency(cases: list[LimitingCase]) -> list[LimitingCase]:
    return sorted(cases, key=lambda case: (case.spec, case.frequency or case.time or 0))


def _frequency_text_without_breaks(case: LimitingCase) -> str:
    return format_frequency_or_time(case).replace(" ", "\N{NO-BREAK SPACE}")


def _wrap_indented_text(text: str) -> list[str]:
    lines = textwrap.wrap(
        text, _WIDTH, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False
    )
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in lines]
