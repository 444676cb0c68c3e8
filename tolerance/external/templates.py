"""A simulator's input files, with {{name}} in place of each value. Nothing in them is run."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from tolerance.formats.encodings import replace_spans_keeping_encoding

PLACEHOLDER = re.compile(r"\{\{ *([^{}\n]*?) *\}\}")


def fill_in_placeholders(text: str, values: Mapping[str, float]) -> str:
    """Return the text with each parameter's value in the place of its {{name}}."""
    return PLACEHOLDER.sub(lambda match: repr(values[match[1]]), text)


@dataclass(frozen=True)
class InputFileTemplates:
    """Input files with {{name}} placeholders. Call it with values to get the filled-in files.

    Each file keeps its encoding and its line ends.
    """

    files: Mapping[str, tuple[bytes, str]]  # by path: as saved, and as text

    def __call__(self, values: Mapping[str, float]) -> dict[str, bytes]:
        return {
            path: replace_spans_keeping_encoding(
                data,
                [
                    (number, *match.span(), repr(values[match[1]]))
                    for number, line in enumerate(text.split("\n"), 1)
                    for match in PLACEHOLDER.finditer(line)
                ],
            )
            for path, (data, text) in self.files.items()
        }
