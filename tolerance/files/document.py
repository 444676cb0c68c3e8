"""The table [document], which heads a report."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tolerance.files.includes import tables_of
from tolerance.files.schema import DocumentTable
from tolerance.files.source import ProblemSource
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.board import DocumentHead


def read_head(source: ProblemSource, given: object) -> DocumentHead:
    """Read the [document] table: the title, revision, author and assumptions of a report.

    The revision may be written as a number, and a single assumption needs no list.
    """
    if isinstance(given, dict):
        keys = with_numbers_as_text(given, "revision")
        if isinstance(keys.get("assumptions"), str):
            keys["assumptions"] = [keys["assumptions"]]
        given = keys
    table = source.table("document", DocumentTable, given)
    return DocumentHead(table.title, table.revision, table.author, table.assumptions)


def head_of(problem: ToleranceProblem) -> DocumentHead:
    """Return the title, revision, author and assumptions in a loaded problem's [document]."""
    source = ProblemSource(problem.name, problem.files.__getitem__)
    return read_head(source, tables_of(problem).get("document", {}))


def with_numbers_as_text(table: dict[str, Any], key: str) -> dict[str, Any]:
    """Return a copy of a TOML table, with the value at `key` as a string if it was an integer."""
    return {name: str(v) if name == key and type(v) is int else v for name, v in table.items()}


def join_heads(heads: Iterable[DocumentHead]) -> tuple[DocumentHead, list[str]]:
    """Merge the [document] tables of several files. Return the result and a list of warnings.

    All assumptions are kept. If the files differ in title, revision or author, the first is used,
    with a warning.
    """
    heads = list(heads)
    chosen = {}
    warnings = []
    for key in ("title", "revision", "author"):
        texts = list(dict.fromkeys(getattr(head, key) for head in heads if getattr(head, key)))
        chosen[key] = texts[0] if texts else ""
        if len(texts) > 1:
            listed = ", ".join(map(repr, texts))
            warnings.append(f"The files differ in document.{key}: {listed}. The first is used.")
    assumptions = list(dict.fromkeys(text for head in heads for text in head.assumptions))
    return DocumentHead(**chosen, assumptions=assumptions), warnings
