"""Columns of NumPy arrays as Parquet.

Arrays are built from buffers, because pyarrow's own conversions import pandas, which takes longer
than a small run does.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from design.arrays import Floats, Ints


class CategoricalTextColumn(NamedTuple):
    """A column of text, whose row i holds `names[codes[i]]`."""

    names: Sequence[str]
    codes: Ints


Columns = Mapping[
    str, Any
]  # each is a `CategoricalTextColumn` or an array, whose masked entries are nulls


def columns_to_parquet(columns: Columns) -> bytes:
    """Return the columns as the content of a Parquet file."""
    table = pa.Table.from_arrays(
        [_column_to_arrow_array(c) for c in columns.values()], names=list(columns)
    )
    sink = pa.BufferOutputStream()
    text = [name for name, column in columns.items() if isinstance(column, CategoricalTextColumn)]
    # Without Arrow's schema, text reads back as plain strings rather than as categories.
    pq.write_table(table, sink, store_schema=False, use_dictionary=text, write_statistics=False)
    return bytes(sink.getvalue())


def columns_to_data_frame(columns: Columns) -> Any:
    """Convert columns to the DataFrame that storing and reading them as Parquet would give."""
    return parquet_to_arrow_table(columns_to_parquet(columns)).to_pandas()


def parquet_to_arrow_table(content: bytes) -> Any:
    """Read the content of a Parquet file as an Arrow table."""
    return pq.ParquetFile(pa.BufferReader(content)).read()


def arrow_string_array(texts: Sequence[str]) -> Any:
    """Return an Arrow array of strings."""
    encoded = [text.encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def arrow_array_of_float_lists(float_lists: Sequence[Floats | None]) -> Any:
    """Return an Arrow array of which each entry is a list of numbers, or null for None."""
    ends = np.cumsum([0, *(0 if row is None else len(row) for row in float_lists)], dtype=np.int32)
    valid = np.packbits(np.array([row is not None for row in float_lists], bool), bitorder="little")
    numbers = np.concatenate([np.empty(0), *(row for row in float_lists if row is not None)])
    buffers = [pa.py_buffer(valid), pa.py_buffer(ends)]
    children = [_column_to_arrow_array(numbers)]
    return pa.Array.from_buffers(
        pa.list_(pa.float64()), len(float_lists), buffers, children=children
    )


def _column_to_arrow_array(column: Any) -> Any:
    if isinstance(column, CategoricalTextColumn):
        names = arrow_string_array(column.names)
        return pa.DictionaryArray.from_arrays(
            _column_to_arrow_array(column.codes.astype(np.int32)), names
        )
    data = np.packbits(column, bitorder="little") if column.dtype == bool else column
    mask = getattr(column, "mask", None)  # a masked array's, which marks the nulls
    valid = None if mask is None else pa.py_buffer(np.packbits(~mask, bitorder="little"))
    buffers = [valid, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(column.dtype), len(column), buffers)
