"""Reading a simulator's result file: Touchstone, CSV or SPICE raw."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from design.arrays import Floats
from design.model import Response
from design.specs.ratios import entry_of
from tolerance.errors import suggestion
from tolerance.external.levels import read_level
from tolerance.formats.encodings import MOST_BYTES, decode, require_size
from tolerance.formats.raw import raw_columns, raw_plots
from tolerance.formats.tables import csv_columns
from tolerance.formats.touchstone import parse_touchstone
from tolerance.spice.traces import Trace

FORMATS = ("touchstone", "csv", "raw")


def format_of(path: str) -> str | None:
    """Return "touchstone", "csv" or "raw" for a result file's suffix, or None."""
    suffix = Path(path).suffix.lower()
    if re.fullmatch(r"\.(s\d+p|ts)", suffix):
        return "touchstone"
    return {".csv": "csv", ".tsv": "csv", ".txt": "csv", ".raw": "raw"}.get(suffix)


@dataclass(frozen=True)
class ResultFile:
    """The file in which a simulator leaves its results, and how its columns are read."""

    path: str
    format: str
    output: str | None = None  # the column that transmissions come from
    input: str | None = None  # the column that it is divided by, if any

    def read(self, folder: Path, responses: Sequence[Response]) -> dict[Response, Trace]:
        """Read each response's sampled curve from the result file in `folder`.

        An AC response may still be a complex transfer function. Raises ValueError if the file
        cannot be used.
        """
        try:
            with (folder / self.path).open("rb") as stream:
                data = stream.read(MOST_BYTES + 1)
        except OSError:
            raise ValueError(f"wrote no {self.path} (circuit.result)") from None
        try:
            require_size(data)
            levels = {r: read_level(list(raw_plots(data)), r) for r in responses if r.of}
            swept = [response for response in responses if response not in levels]
            return levels | (self._read_sweeps(data, swept) if swept else {})
        except ValueError as error:
            raise ValueError(f"wrote a {self.path} that cannot be used: {error}") from None

    def _read_sweeps(self, data: bytes, responses: Sequence[Response]) -> dict[Response, Trace]:
        frequencies, table = self._parse(data)
        frequencies, rows = np.unique(frequencies, return_index=True)
        with np.errstate(all="ignore"):
            columns = {response: self._column(table, response)[rows] for response in responses}
        if not len(rows) or not all(np.isfinite(c).all() for c in (frequencies, *columns.values())):
            raise ValueError("a frequency or a response is missing, no number, or not finite")
        return {response: Trace(frequencies, column) for response, column in columns.items()}

    def _parse(self, data: bytes) -> tuple[Floats, Mapping[str, Any]]:
        if self.format == "raw":
            return raw_columns(data)
        if self.format == "csv":
            return csv_columns(decode(data, self.path))
        frequencies, s, _ = parse_touchstone(decode(data, self.path), self.path)
        ports = range(s.shape[1])
        return frequencies, {f"s_{i + 1}_{j + 1}": s[:, i, j] for i in ports for j in ports}

    def _column(self, table: Mapping[str, Any], response: Response) -> Any:
        """Return the column of `table` for a response: its real values, or its complex AC data."""

        def find(*names: str) -> Any:
            for name in names:
                for spelling in (name.lower(), f"v({name.lower()})"):
                    if spelling in table:
                        return table[spelling]
            raise ValueError(f"it has no column {names[0]!r}; {suggestion(names[0], table)}")

        if not response.type.is_ratio:
            column = find(response.label)
            if np.any(np.imag(column)):
                raise ValueError(f"{response.label} is complex; write a real column")
            return np.real(column)
        if response.label in table:  # as the simulator has worked it out
            column = table[response.label]
            return column if np.any(np.imag(column)) else np.real(column)
        if self.output and response.type.is_transmission:
            column = find(self.output) / (find(self.input) if self.input else 1)
            if not np.iscomplexobj(column):
                raise ValueError(
                    f"{self.output} is real. Write both of its parts, or name it {response.label}"
                )
            return column
        i, j = (port + 1 for port in entry_of(response))
        return find(response.label, f"s_{i}_{j}", f"s{i}{j}").astype(complex)
