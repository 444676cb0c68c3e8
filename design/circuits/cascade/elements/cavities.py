"""Coupled-cavity filters, by their coupling matrix."""

from __future__ import annotations

import math
import re
from functools import cache

from design.circuits.cascade.chain import ChainMatrix
from design.circuits.cascade.elements.allpass import CUTOFF, guide_wavelength_ratio
from design.circuits.cascade.elements.registry import (
    ElementFieldDefinition,
    Excitation,
    Fields,
    element,
)
from design.symbolic.complexes import ONE, ZERO, Complex
from design.symbolic.functions import replace_zero_by_tiny

MOST_CAVITIES = 12  # the determinants of a full matrix double in size with each
_COUPLING = re.compile(r"m(\d)(\d)|m(\d{1,2})_(\d{1,2})")


def parse_coupling_name(name: str) -> tuple[int, int] | None:
    """Parse a coupling's name, such as m12 or m9_10, into the numbers of its two cavities.

    The cavities count from 1. The result is None if the name is not that of a coupling.
    """
    match = _COUPLING.fullmatch(name)
    if not match:
        return None
    first, second = (int(group) for group in match.groups() if group)
    return (first, second) if 1 <= first <= second <= MOST_CAVITIES else None


@element(
    ElementFieldDefinition("frequency", "Hz"),
    ElementFieldDefinition("bandwidth", "Hz"),
    ElementFieldDefinition("n1", ""),
    ElementFieldDefinition("n2", ""),
    ElementFieldDefinition("z0", "ohm"),
    ElementFieldDefinition("q", "", default=math.inf),
    CUTOFF,
    couplings=True,
)
def cavity_filter(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """A filter of coupled cavities, given by the entries of its coupling matrix."""
    return cavity_filter_chain_matrix(fields, excitation)


def cavity_filter_chain_matrix(fields: Fields, excitation: Excitation) -> ChainMatrix:
    """Return the chain matrix of a coupled-cavity filter with a transformer at each end.

    The transformers have the ratios n1 and n2. The cavities' loop impedance matrix is j(sI + M) +
    rI, where s is the normalised frequency, M the coupling matrix and r the loss. The entries of
    the chain matrix are minors of that matrix. They are expanded without division, so a lossless
    filter is as exact at its centre frequency, where every pivot would vanish, as anywhere else.
    """
    centre = fields["frequency"]
    cutoff = fields["cutoff"]
    u = replace_zero_by_tiny(guide_wavelength_ratio(excitation.frequency, centre, cutoff))
    narrowness = centre / fields["bandwidth"]
    s = narrowness * (1.0 - cutoff * cutoff / (centre * centre)) * (u - 1.0 / u)
    pairs = {name: parse_coupling_name(name) for name in fields}
    M = {pair: fields[name] for name, pair in pairs.items() if pair}
    last = max(second for _, second in M)
    Z = {ij: Complex(0.0, value) for (i, j), value in M.items() for ij in ((i, j), (j, i))}
    for i in range(1, last + 1):
        Z[i, i] = Z.get((i, i), ZERO) + Complex(narrowness / fields["q"], s)

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Complex:
        total = ZERO if rows else ONE
        for place, column in enumerate(columns):
            if (rows[0], column) in Z:
                term = Z[rows[0], column] * minor(rows[1:], columns[:place] + columns[place + 1 :])
                total = total - term if place % 2 else total + term
        return total

    every = tuple(range(1, last + 1))
    n1 = fields["n1"]
    n2 = fields["n2"]
    z0 = fields["z0"]
    inner = minor(every[1:-1], every[1:-1]) if last > 1 else ZERO
    return ChainMatrix(
        minor(every[:-1], every[:-1]) * (n2 / n1),
        minor(every, every) * (z0 / (n1 * n2)),
        inner * (n1 * n2 / z0),
        minor(every[1:], every[1:]) * (n1 / n2),
        minor(every[1:], every[:-1]) * (1.0 if last % 2 else -1.0),
    )
