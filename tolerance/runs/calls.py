"""A simulator's calls as a table of the run, so that a resumed run repeats none."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from design.arrays import Floats
from design.model import Response
from design.responses import MOST_STATES
from tolerance.errors import InputError
from tolerance.external.calls import ExternalCallResult
from tolerance.runs.folder import Folder
from tolerance.runs.parquet import (
    arrow_array_of_float_lists,
    arrow_string_array,
    parquet_to_arrow_table,
)
from tolerance.spice.traces import Trace

CALLS = "calls"
_MOST_LOOSE_FILES = 200  # Many small files are slow to list and to read, so these are then joined.
_FEW_FILES = 32  # A finished run keeps this many, as joining them writes every number again.
_MOST_LOOSE_BYTES = 16 << 20  # They are held in memory until then.
_MOST_SAMPLED_TIMES = 500_000  # of the waveforms in a yield, which take 8 MB


class SimulationResultStore:
    """The simulator results that a run stores, so that a resumed run need not repeat them.

    Each batch of results is written at once, as a separate small file. If `samples` is true, as in
    a yield run, only the first waveforms are stored, and a resumed run simulates the others again.
    """

    def __init__(
        self,
        run: Folder,
        writing: Callable[[], AbstractContextManager[None]],
        samples: bool = False,
    ) -> None:
        self._room = _MOST_SAMPLED_TIMES if samples else math.inf  # for further times
        self._folder = run / CALLS
        self._writing = writing
        self._loose: dict[str, Any] = {}

    def iter_stored_simulator_calls(
        self, responses: Sequence[Response], bench: str = ""
    ) -> Iterator[tuple[Floats, ExternalCallResult]]:
        """Iterate over (parameter values, simulator output) for one bench's stored calls."""
        in_states = (r._replace(state=state) for r in responses for state in range(MOST_STATES))
        by_label = {response._replace(bench=bench).label: response for response in in_states}
        traces_by_point: dict[bytes, dict[Response, Trace]] = {}
        for name in self._folder.list_entry_names():
            try:
                table = parquet_to_arrow_table(self._folder.read(name))
            except (OSError, pa.ArrowException):
                raise InputError(f"{(self._folder / name).location}: damaged; delete it") from None
            if name.startswith("call-"):
                self._loose[name] = table
            for row in table.to_pylist():
                if row["response"] not in by_label:
                    continue  # it is another bench's
                column = np.array(row["real"])
                if row["imaginary"] is not None:
                    column = column + 1j * np.array(row["imaginary"])
                key = np.array(row["point"]).tobytes()
                frequencies = np.array(row.get("time") or row["frequency"] or [0.0])
                traces_by_point.setdefault(key, {})[by_label[row["response"]]] = Trace(
                    frequencies, column
                )
        return (
            (np.frombuffer(key), ExternalCallResult.from_traces(traces))
            for key, traces in traces_by_point.items()
        )

    def save_results(
        self, calls: Sequence[tuple[Floats, ExternalCallResult]], bench: str = ""
    ) -> None:
        """Store a batch of simulator calls, each given as (parameter values, output)."""
        times = sum(len(x) for _, output in calls for r, x in output.columns.items() if r.window)
        if times > self._room:
            return
        self._room -= times
        table = _simulator_calls_to_arrow_table(calls, bench)
        self._loose[self._write_parquet_file("call", table)] = table
        held = sum(table.nbytes for table in self._loose.values())
        if len(self._loose) >= _MOST_LOOSE_FILES or held > _MOST_LOOSE_BYTES:
            self._merge_batch_files()

    def finish(self) -> None:
        """Merge the files of single batches as the run ends, if there are enough to matter."""
        if len(self._loose) > _FEW_FILES:
            self._merge_batch_files()

    def _merge_batch_files(self) -> None:
        """Merge the small Parquet files of single batches into one file."""
        if self._loose:
            self._write_parquet_file(
                "part", pa.concat_tables(self._loose.values(), promote_options="default")
            )
        with self._writing():
            while self._loose:
                self._folder.delete(self._loose.popitem()[0])

    def _write_parquet_file(self, kind: str, table: Any) -> str:
        name = f"{kind}-{secrets.token_hex(8)}.parquet"
        sink = pa.BufferOutputStream()
        pq.write_table(
            table,
            sink,
            use_dictionary=["response"],  # trying one for the numbers would triple the time
            write_statistics=False,
            use_compliant_nested_type=False,
        )
        with self._writing():
            self._folder.write(name, bytes(sink.getvalue()))
        return name


def _simulator_calls_to_arrow_table(
    calls: Sequence[tuple[Floats, ExternalCallResult]], bench: str
) -> Any:
    """Tabulate simulator calls in Arrow, with a row for each response of each call."""
    rows = [
        (point, response, output.sample_frequencies_or_times(response), column)
        for point, output in calls
        for response, column in output.columns.items()
    ]
    labels = {r: r._replace(bench=bench).label for r in {response for _, response, *_ in rows}}
    columns = {
        "point": arrow_array_of_float_lists([point for point, *_ in rows]),
        "response": arrow_string_array([labels[response] for _, response, *_ in rows]),
        "frequency": arrow_array_of_float_lists(
            [None if r.window else axis for _, r, axis, _ in rows]
        ),
        "real": arrow_array_of_float_lists([x.real for *_, x in rows]),
        "imaginary": arrow_array_of_float_lists(
            [x.imag if np.iscomplexobj(x) else None for *_, x in rows]
        ),
        "time": arrow_array_of_float_lists([axis if r.window else None for _, r, axis, _ in rows]),
    }
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))
