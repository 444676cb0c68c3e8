"""Plain text for terminals and pipes. Commands print through this module only."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Sequence
from typing import Any, TextIO

from tolerance.printable import format_aligned_table, without_control_characters
from tolerance.results.result import with_nonfinite_as_none

_SPELT_IN_ASCII = str.maketrans({"µ": "u", "±": "+/-"})


def echo_lines(lines: Sequence[str]) -> None:
    _write_lines_to_stream(sys.stdout, lines)


def echo_notice(message: str) -> None:
    """Print a notice on standard error. A failure to print does not stop the run."""
    _write_lines_to_stream(sys.stderr, message.splitlines(), ignored_error=OSError)


def echo_json(content: Any) -> None:
    """Print strict JSON in ASCII. It has no infinity or NaN, so those become null."""
    echo_lines(json.dumps(with_nonfinite_as_none(content), indent=2).splitlines())


def echo_rows(rows: Sequence[dict[str, Any]], keys: Sequence[str]) -> None:
    def cell(key: str, value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.2f}" if key == "seconds" else f"{value:.6g}"
        return "-" if value is None else str(value)

    header = [key.replace("_", " ") for key in keys]
    echo_lines(
        format_aligned_table(header, [[cell(key, row.get(key)) for key in keys] for row in rows])
    )


def _write_lines_to_stream(
    stream: TextIO | None, lines: Sequence[str], ignored_error: type[OSError] = BrokenPipeError
) -> None:
    if stream is None:  # it was closed before the program started
        return
    text = "".join(f"{without_control_characters(line)}\n" for line in lines)
    encoding = stream.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.translate(_SPELT_IN_ASCII).encode(encoding, "replace").decode(encoding)
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # What is still buffered would fail again as Python exits, and change the exit code.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, stream.fileno())
        os.close(nowhere)
        if not isinstance(error, ignored_error):
            raise
