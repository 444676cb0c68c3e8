"""Reading the plots in one of ngspice's raw files, which may be binary or text."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats

_DATA = re.compile(rb"^(Binary|Values):\r?\n", re.MULTILINE)
_NEXT_PLOT = re.compile(rb"^Title:", re.MULTILINE)
_FIELD = re.compile(r"^([\w. ]+): *(.*?)\s*$", re.MULTILINE)
_VARIABLE = re.compile(r"^\s*\d+\s+(\S+)", re.MULTILINE)


class RawAnalysisResults(NamedTuple):
    """The vectors of one analysis in a SPICE raw file, by their lower-case names."""

    title: str  # such as "operating point"
    vectors: dict[str, Any]  # the first is the scale, except at an operating point

    @property
    def sweep_variable_name(self) -> str:
        """The name of the first vector, such as "frequency" or "time"."""
        return next(iter(self.vectors))

    @property
    def sweep_variable_values(self) -> Floats:
        """The values of the first vector, such as the frequencies or the times."""
        return np.asarray(self.vectors[self.sweep_variable_name].real)


def parse_raw_file(data: bytes) -> Iterator[RawAnalysisResults]:
    """Parse a SPICE raw file, and yield the results of each analysis. Raises ValueError."""
    position = 0
    mark = _DATA.search(data)
    while mark:
        header, _, listed = (
            data[position : mark.start()].decode("latin-1").partition("\nVariables:")
        )
        fields = dict(_FIELD.findall(header))
        names = _VARIABLE.findall(listed.lower())
        if not names or not fields.get("No. Points", "").isdecimal():
            raise ValueError("its header is not that of a raw file")
        points = int(fields["No. Points"])
        width = 2 if "complex" in fields.get("Flags", "") else 1  # numbers in one value
        count = points * len(names) * width
        if mark[1] == b"Binary":
            position = mark.end() + 8 * count
            is_whole = position <= len(data)
            numbers = np.frombuffer(data[mark.end() : position] if is_whole else b"", "<f8")
        else:
            following = _NEXT_PLOT.search(data, mark.end())
            position = following.start() if following else len(data)
            words = np.array(data[mark.end() : position].replace(b",", b" ").split())
            numbers = np.empty(0)
            if len(words) == count + points and points:
                numbers = words.reshape(points, -1)[:, 1:].astype(float).ravel()
        if len(numbers) != count:
            raise ValueError("it ends before its last point")
        table = (numbers.view(complex) if width == 2 else numbers).reshape(points, len(names))
        yield RawAnalysisResults(
            fields.get("Plotname", "").lower(), dict(zip(names, table.T, strict=True))
        )
        mark = _DATA.search(data, position)


def read_raw_ac_vectors(data: bytes) -> tuple[Floats, dict[str, Any]]:
    """Return the frequencies and the named vectors of a raw file's last AC analysis.

    Raise ValueError if the file holds no sweep over frequency.
    """
    plots = [plot for plot in parse_raw_file(data) if plot.sweep_variable_name == "frequency"]
    if not plots:
        raise ValueError("it holds no sweep over frequency; run an .ac analysis")
    # A noise analysis is over frequency too, but is real.
    plot = next((p for p in plots[::-1] if np.iscomplexobj(p.vectors["frequency"])), plots[0])
    return plot.sweep_variable_values, {
        name: data for name, data in plot.vectors.items() if name != "frequency"
    }
