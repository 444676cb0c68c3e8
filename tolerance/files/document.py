"""The table [document], which heads a report."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tolerance.files.includes import merged_toml_tables_of
from tolerance.files.schema import DocumentTable
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.board import DocumentMetadata


def read_document_table(
    problem_file: ProblemReadingContext, toml_value: object
) -> DocumentMetadata:
    """Read the [document] table: the title, revision, author and assumptions of a report.

    The revision may be written as a number, and a single assumption needs no list.
    """
    if isinstance(toml_value, dict):
        keys = with_integer_entry_as_text(toml_value, "revision")
        if isinstance(keys.get("assumptions"), str):
            keys["assumptions"] = [keys["assumptions"]]
        toml_value = keys
    table = problem_file.validate_table("document", DocumentTable, toml_value)
    return DocumentMetadata(table.title, table.revision, table.author, table.assumptions)


def document_table_of(problem: ToleranceProblem) -> DocumentMetadata:
    """Return the title, revision, author and assumptions in a loaded problem's [document]."""
    source = ProblemReadingContext(problem.name, problem.files.__getitem__)
    return read_document_table(source, merged_toml_tables_of(problem).get("document", {}))


def with_integer_entry_as_text(table: dict[str, Any], key: str) -> dict[str, Any]:
    """Return a copy of a TOML table, with the value at `key` as a string if it was an integer."""
    return {name: str(v) if name == key and type(v) is int else v for name, v in table.items()}


def merge_document_tables(
    document_tables: Iterable[DocumentMetadata],
) -> tuple[DocumentMetadata, list[str]]:
    """Merge the [document] tables of several files. Return the result and a list of warnings.

    All assumptions are kept. If the files differ in title, revision or author, the first is used,
    with a warning.
    """
    document_tables = list(document_tables)
    chosen = {}
    warnings = []
    for key in ("title", "revision", "author"):
        texts = list(
            dict.fromkeys(getattr(head, key) for head in document_tables if getattr(head, key))
        )
        chosen[key] = texts[0] if texts else ""
        if len(texts) > 1:
            listed = ", ".join(map(repr, texts))
            warnings.append(f"The files differ in document.{key}: {listed}. The first is used.")
    assumptions = list(dict.fromkeys(text for head in document_tables for text in head.assumptions))
    return DocumentMetadata(**chosen, assumptions=assumptions), warnings
