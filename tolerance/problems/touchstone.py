"""Touchstone files, through scikit-rf."""

from __future__ import annotations

import io
import re
import warnings

import numpy as np

from design.circuits.measured import Measured
from tolerance.problems.source import Source

_NOISE_COLUMNS = 5


def read_touchstone(source: Source, key: str, path: str, ports: int) -> Measured:
    from skrf.io.touchstone import Touchstone
    from skrf.network import renormalize_s

    text = source.text(key, path)
    with source.at(f"{key}: {path}"):
        if not re.search(r"(?im)^\s*\[version\]", text):
            _check_rows(text, ports)
        # Not skrf.Network, which tries to unpickle what it is given.
        stream = io.StringIO(text)
        stream.name = path if re.search(r"(?i)\.(s\d+p|ts)$", path) else f"data.s{ports}p"
        try:
            with warnings.catch_warnings(action="ignore"):
                file = Touchstone(stream)
                frequencies, s = file.get_sparameter_arrays()
                z0 = np.broadcast_to(file.z0, s.shape[:2])
        except Exception as error:  # its parser raises whatever it runs into
            raise ValueError(f"not a Touchstone file that can be read: {error}") from None
        if s.shape[1] != ports:
            raise ValueError(f"has {s.shape[1]} ports, but a {ports}-port is needed here")
        if not (len(s) and np.isfinite(s).all() and np.all(np.diff(frequencies) > 0)):
            raise ValueError("needs finite data at rising frequencies; sort its rows")
    if np.any(z0 != z0[0].real):
        s, z0 = renormalize_s(s, z0, 50, "power", file.s_def or "power"), np.full(z0.shape, 50.0)
    return Measured(path, frequencies, s, tuple(z0[0].real.tolist()))


def _check_rows(text: str, ports: int) -> None:
    """Version 1 marks nothing, so scikit-rf regroups short rows, or takes late ones for noise."""
    columns, last, noise = 1 + 2 * ports**2, -np.inf, False
    for number, line in enumerate(text.splitlines(), 1):
        words = line.partition("!")[0].split()
        if not words or words[0].startswith("#"):
            continue
        try:
            frequency, *_ = map(float, words)
        except ValueError:
            raise ValueError(f"line {number} is not numbers with decimal points") from None
        if frequency <= last and ports == 2 and len(words) == _NOISE_COLUMNS:
            noise = True
        elif len(words) != (_NOISE_COLUMNS if noise else columns):
            raise ValueError(
                f"line {number} has {len(words)} numbers; a {ports}-port has {columns}"
            )
        elif frequency <= last:
            raise ValueError(f"line {number} is out of order; sort the rows by rising frequency")
        last = frequency
