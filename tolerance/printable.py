"""Users' text, made safe to show and laid out in columns."""

from collections.abc import Sequence


def without_control_characters(text: str) -> str:
    """Return `text` without control characters that a terminal, font or comment would act on."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def format_aligned_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay rows out as aligned lines.

    No cell is wrapped or cut, so they can be searched and pasted.
    """
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
