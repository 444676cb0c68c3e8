"""Writing a sweep as a CSV or a Touchstone file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from design.arrays import Floats
from design.model import ModelError
from tolerance.errors import InputError
from tolerance.problem.problem import ToleranceProblem

if TYPE_CHECKING:
    import pandas as pd


def csv_text(frame: pd.DataFrame) -> str:
    """Return the table as CSV.

    A name that a spreadsheet would take for a formula gets an apostrophe.
    """

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    return str(frame.map(as_text).to_csv(index=False, lineterminator="\n"))


def touchstone_text(problem: ToleranceProblem, frequencies: Floats, path: str) -> str:
    """Return the nominal S-parameters as the text of a Touchstone file called `path`."""
    import skrf

    try:
        s, z0 = problem.model.s_parameters(problem.start, frequencies)
    except ModelError as error:
        raise InputError(f"{path}: {error}; end the name in .csv") from None
    suffix = f".s{s.shape[1]}p"
    if Path(path).suffix.lower() != suffix:
        raise InputError(f"{path}: end the name in .csv, or in {suffix} for this circuit")
    network = skrf.Network(frequency=skrf.Frequency.from_f(frequencies, unit="Hz"), s=s, z0=z0)
    return str(network.write_touchstone("sweep", return_string=True, skrf_comment=False))


def write_without_overwriting(path: str, text: str) -> None:
    """Write `text` to a new file, or raise InputError if the file exists already.

    An existing file is never replaced, since it may hold a measurement.
    """
    try:
        with Path(path).open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give --out the name of a new file") from None
