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
from design.specs.ratios import s_matrix_row_and_column
from tolerance.errors import did_you_mean_hint
from tolerance.external.levels import read_voltage_current_or_power
from tolerance.formats.encodings import MOST_BYTES, decode, require_size_within_limit
from tolerance.formats.raw import parse_raw_file, read_raw_ac_vectors
from tolerance.formats.tables import parse_frequency_csv
from tolerance.formats.touchstone import parse_touchstone
from tolerance.spice.traces import Trace

FORMATS = ("touchstone", "csv", "raw")


def file_format_from_suffix(path: str) -> str | None:
    """Return "touchstone", "csv" or "raw" for a result file's suffix, or None."""
    suffix = Path(path).suffix.lower()
    if re.fullmatch(r"\.(s\d+p|ts)", suffix):
        return "touchstone"
    return {".csv": "csv", ".tsv": "csv", ".txt": "csv", ".raw": "raw"}.get(suffix)


@dataclass(frozen=True)
class SimulatorResultFileReader:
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
            require_size_within_limit(data)
            levels = {
                r: read_voltage_current_or_power(list(parse_raw_file(data)), r)
                for r in responses
                if r.of
            }
            swept = [response for response in responses if response not in levels]
            return levels | (self._read_frequency_responses(data, swept) if swept else {})
        except ValueError as error:
            raise ValueError(f"wrote a {self.path} that cannot be used: {error}") from None

    def _read_frequency_responses(
        self, data: bytes, responses: Sequence[Response]
    ) -> dict[Response, Trace]:
        frequencies, table = self._parse_frequencies_and_columns(data)
        frequencies, rows = np.unique(frequencies, return_index=True)
        with np.errstate(all="ignore"):
            columns = {
                response: self._column_for_response(table, response)[rows] for response in responses
            }
        if not len(rows) or not all(np.isfinite(c).all() for c in (frequencies, *columns.values())):
            raise ValueError("a frequency or a response is missing, no number, or not finite")
        return {response: Trace(frequencies, column) for response, column in columns.items()}

    def _parse_frequencies_and_columns(self, data: bytes) -> tuple[Floats, Mapping[str, Any]]:
        if self.format == "raw":
            return read_raw_ac_vectors(data)
        if self.format == "csv":
            return parse_frequency_csv(decode(data, self.path))
        frequencies, s, _ = parse_touchstone(decode(data, self.path), self.path)
        ports = range(s.shape[1])
        return frequencies, {f"s_{i + 1}_{j + 1}": s[:, i, j] for i in ports for j in ports}

    def _column_for_response(self, table: Mapping[str, Any], response: Response) -> Any:
        """Return the column of `table` for a response: its real values, or its complex AC data."""

        def find(*names: str) -> Any:
            for name in names:
                for spelling in (name.lower(), f"v({name.lower()})"):
                    if spelling in table:
                        return table[spelling]
            raise ValueError(f"it has no column {names[0]!r}; {did_you_mean_hint(names[0], table)}")

        if not response.type.is_from_transfer_function:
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
        i, j = (port + 1 for port in s_matrix_row_and_column(response))
        return find(response.label, f"s_{i}_{j}", f"s{i}{j}").astype(complex)
