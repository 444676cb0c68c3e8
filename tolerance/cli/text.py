"""Plain text for terminals and pipes."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import click


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would act on."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Aligned lines. No cell is wrapped or cut, so the output can be searched and pasted."""
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def echo_lines(lines: Sequence[str]) -> None:
    click.echo("\n".join(map(printable, lines)))


def echo_json(content: Any) -> None:
    click.echo(json.dumps(content, indent=2, allow_nan=False))


def echo_rows(rows: Sequence[dict[str, Any]], keys: Sequence[str]) -> None:
    def cell(value: Any) -> str:
        return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

    header = [key.replace("_", " ") for key in keys]
    echo_lines(columns(header, [[cell(row.get(key)) for key in keys] for row in rows]))
