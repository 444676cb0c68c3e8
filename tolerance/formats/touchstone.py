"""Touchstone files. scikit-rf reads the numbers, and they are turned into S-parameters here."""

from __future__ import annotations

import io
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats

_NOISE_COLUMNS = 5
_REPEATABLE = 0.05  # Two measurements at one frequency agree this well, if they are of one part.
# After these words, HFSS writes numbers that scikit-rf reads. Other programs write a remark.
_PROSE_FOR_DATA = re.compile(
    r"(?im)^[ \t]*![ \t]*(?:port impedance|gamma)"
    r"(?![ \t!]*(?:[-+]?[\d.]+(?:e[-+]?\d+)?(?:[ \t]+|$)){2,}$).*"
)
_OPTION_LINE = re.compile(r"(?m)^[ \t]*#([^!\n]*)")
_VERSION_2 = re.compile(r"(?im)^\s*\[version\]")
# The choices for the unit, the kind of parameter and the format. The first of each is its default.
_CHOICES = (("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))
_RESISTANCES = re.compile(r"(?<!\S)(?:r(?![a-z])[\s=]*|(?=[\d.]+\s*$))((?:[(+.\d]\S*\s*)*)")
# For each port: 1 where a matrix of this kind gives its voltage, and -1 where it gives its current.
_PORT_SIGNS = {"z": (1,), "y": (-1,), "h": (1, -1), "g": (-1, 1)}


class _OptionLine(NamedTuple):
    """The settings on a Touchstone file's option line, such as "# MHz S MA R 50".

    They are in lower case.
    """

    unit: str
    parameter: str  # such as "s" or "y"
    number_format: str
    resistances: str


def parse_touchstone(
    text: str, path: str, ports: int | None = None
) -> tuple[Floats, Any, tuple[float, ...]]:
    """Parse a Touchstone file into its frequencies, S-parameters and reference impedances.

    There is one real reference impedance for each port. Raises ValueError if the text cannot be
    used.
    """
    from skrf.io.touchstone import Touchstone
    from skrf.network import renormalize_s

    suffix = re.search(r"(?i)\.(?:s(\d+)p|ts)$", path)
    expected = ports or int((suffix and suffix[1]) or 2)
    is_version_1 = not _VERSION_2.search(text)
    if expected <= 2 and is_version_1:
        text = _validate_and_deduplicate_rows(text, expected)
    text = _PROSE_FOR_DATA.sub("!", text)
    options = _parse_option_line(text)
    # scikit-rf 2.3 scales Y, H and G wrongly, so it is told that every file holds S-parameters.
    option_line = f"# {options.unit} s {options.number_format} r {options.resistances} "
    stream = io.StringIO(_OPTION_LINE.sub(lambda _: option_line, text, count=1))
    stream.name = path if suffix else f"data.s{expected}p"
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Touchstone(stream)  # not skrf.Network, which tries to unpickle what it is given
            frequencies, s = file.get_sparameter_arrays()
            z0 = np.broadcast_to(file.z0, s.shape[:2])
    except Exception as error:  # its parser raises whatever it runs into
        raise ValueError(f"not a Touchstone file that can be read: {error}") from None
    if ports and s.shape[1] != ports:
        raise ValueError(f"has {s.shape[1]} ports, but a {ports}-port is needed here")
    if not len(s):
        raise ValueError("has no rows of data")
    differs = np.abs(np.diff(s, axis=0)).max(axis=(1, 2), initial=0) > _REPEATABLE
    is_new = np.append(True, (np.diff(frequencies) != 0) | differs)
    frequencies, s, z0 = frequencies[is_new], s[is_new], z0[is_new]
    if not (np.isfinite(s).all() and np.all(np.diff(frequencies) > 0)):
        raise ValueError("needs finite data at rising frequencies; sort its rows")
    if options.parameter != "s":
        z0 = np.abs(z0)
        # Version 1 holds values that are normalised to the reference; version 2 holds SI values.
        s = _convert_to_s_parameters(s, options.parameter, np.ones_like(z0) if is_version_1 else z0)
    if np.any(z0 != z0[0].real):
        s = renormalize_s(s, z0, 50, "power", file.s_def or "power")
        z0 = np.full(z0.shape, 50.0)
    return frequencies, s, tuple(z0[0].real.tolist())


def _convert_to_s_parameters(matrices: Any, matrix_kind: str, z0: Floats) -> Any:
    """Convert Z, Y, H or G matrices to S-parameters, for the real reference impedances `z0`.

    `matrices` is shaped (frequencies, ports, ports), and `z0` is (frequencies, ports).
    """
    ports = matrices.shape[1]
    if matrix_kind in "hg" and ports != 2:
        raise ValueError(f"has {matrix_kind.upper()}-parameters, which only a two-port can have")
    signs = np.resize(_PORT_SIGNS[matrix_kind], ports)
    scale = z0 ** (-signs / 2)
    normalised = scale[:, :, None] * matrices * scale[:, None, :]
    identity = np.eye(ports)
    try:
        return signs[:, None] * np.linalg.solve(normalised + identity, normalised - identity)
    except np.linalg.LinAlgError:
        raise ValueError("has no S-parameters at its reference impedance") from None


def _parse_option_line(text: str) -> _OptionLine:
    """Read a file's option line, whose words may come in any order or be left out."""
    line = _OPTION_LINE.search(text)
    rest, *resistances = _RESISTANCES.split(line[1].lower() if line else "", maxsplit=1)
    words = " ".join([rest, *resistances[1:]]).split()
    unit, parameter, number_format = (
        next((word for word in words if word in choices), choices[0]) for choices in _CHOICES
    )
    stray = [word for word in words if word not in (unit, parameter, number_format)]
    if line and stray:
        number = text.count("\n", 0, line.start()) + 1
        raise ValueError(
            f"line {number}: {stray[0]!r} does not belong in the option line; write it like "
            "'# MHz S MA R 50', and start a comment with !"
        )
    return _OptionLine(unit, parameter, number_format, "".join(resistances[:1]) or "50")


def _validate_and_deduplicate_rows(text: str, ports: int) -> str:
    """Check the data rows of a Touchstone 1 file, and return its text without repeated rows.

    Rows that scikit-rf would silently regroup, or take for noise data, are refused. A frequency may
    be repeated where two sweeps meet.
    """
    lines = text.splitlines()
    last_row: list[float] = []
    columns = 1 + 2 * ports**2
    previous = -np.inf
    in_noise_data = False
    for number, line in enumerate(lines, 1):
        words = line.partition("!")[0].split()
        if not words or words[0].startswith("#"):
            continue
        try:
            frequency, *row = map(float, words)
        except ValueError:
            raise ValueError(f"line {number} is not numbers with decimal points") from None
        if frequency <= previous and ports == 2 and len(words) == _NOISE_COLUMNS:
            in_noise_data = True
        elif len(words) != (_NOISE_COLUMNS if in_noise_data else columns):
            raise ValueError(
                f"line {number} has {len(words)} numbers; a {ports}-port has {columns}"
            )
        elif frequency == previous:
            if not np.allclose(row, last_row, rtol=_REPEATABLE, atol=_REPEATABLE / 10):
                raise ValueError(f"line {number} repeats a frequency with other data; remove one")
            lines[number - 1] = ""
        elif frequency < previous:
            raise ValueError(f"line {number} is out of order; sort the rows by rising frequency")
        previous = frequency
        last_row = row
    return "\n".join(lines) + "\n"
