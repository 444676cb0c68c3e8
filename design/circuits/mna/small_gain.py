"""Showing that a whole family of circuits is stable, from the poles of one of them.

Let the matrix be A(s) + U D V', where A is that of the central circuit, and the diagonal D holds
the change of each term, with |D| <= R. As the terms move away from the centre, a pole can reach the
right half-plane only across the axis, at a frequency where I + D V' A^-1 U is singular. That cannot
happen while the spectral radius of

    N = R |V' A^-1 U|

is below 1. This is the small-gain theorem, for many gains at once. It is sufficient but not
necessary: a family that fails it may be stable all the same.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from design.arrays import Floats
from design.circuits.mna.blocks import EquationBlock
from design.compiled import as_contiguous_floats, kernel

# The largest spectral radius that is accepted. The rest of the way to 1 covers what lies between
# the sampled frequencies, and leaves every circuit of the family some of the central one's damping.
_MOST_GAIN = 0.7
_LEAST_DAMPING = 0.01  # of the central circuit. What is left of it then exceeds a solver's barrier
# A step in frequency is this share of the distance to the nearest pole. A resonance then rises by
# about 1% between two samples.
_STEP = 0.25
_MOST_FREQUENCIES = 2000  # so many are needed only by hundreds of sharp resonances
# Beyond the outermost poles, the gain is tried at these multiples of them. It levels off there,
# unless a change can bring a pole out of the origin or in from infinity.
_OUTSIDE = np.array([2.0, 4.0, 16.0, 1e3, 1e6])
_MOST_NUMBERS = 1 << 19  # in one batch of matrices, which bounds the memory
_PANEL = 64  # pivots that are eliminated together, by one product of matrices


@np.errstate(all="ignore")
def is_stable_by_small_gain(
    block: EquationBlock, centre: Floats, radius: Floats, poles: Any
) -> bool:
    """Say whether the small-gain theorem proves a subcircuit stable over its tolerances.

    Each stamp's value may lie within `radius` of `centre`. Both arrays are shaped (2, stamps), for
    the constant parts and the coefficients of s. `poles` are the subcircuit's poles when the stamps
    have the values `centre`.
    """
    if not np.all(poles.real < -_LEAST_DAMPING * np.abs(poles)):
        return False
    frequencies = _frequency_grid_dense_near_poles(poles)
    if len(frequencies) > _MOST_FREQUENCIES:
        return False
    varying = np.flatnonzero(radius.any(axis=0))
    driven = block.incidence_matrices[0][:, varying]
    step = max(1, _MOST_NUMBERS // (block.size * max(block.size, len(varying))))
    for first in range(0, len(frequencies), step):
        omega = frequencies[first : first + step, None]
        solved = block.solve(centre[0] + 1j * omega * centre[1], driven)
        changes = np.hypot(radius[0, varying], omega * radius[1, varying])
        gains = changes[:, :, None] * np.abs(block.voltages_across_stamps(solved, varying))
        if not _spectral_radii_below_gain_limit(gains):
            return False
    return True


def _frequency_grid_dense_near_poles(poles: Any) -> Floats:
    """Return a grid of angular frequencies that covers all `poles`, and is densest near them."""
    slowest = np.abs(poles).min()
    fastest = np.abs(poles).max()
    among = [slowest / _OUTSIDE[0]]
    while among[-1] < _OUTSIDE[0] * fastest and len(among) <= _MOST_FREQUENCIES:
        among.append(among[-1] + _STEP * np.abs(1j * among[-1] - poles).min())
    return np.concatenate([among, slowest / _OUTSIDE[1:], fastest * _OUTSIDE[1:]])


def _spectral_radii_below_gain_limit(matrices: Floats) -> bool:
    """Say whether each of these nonnegative matrices has a spectral radius below `_MOST_GAIN`.

    A large matrix is tested block by block. It passes exactly if a leading block and that block's
    Schur complement both pass.
    """
    while matrices.shape[1] > _PANEL:
        top, bottom = np.split(matrices, [_PANEL], axis=1)
        if not _spectral_radii_are_below(top[:, :, :_PANEL].copy(), _MOST_GAIN):
            return False
        inverse = np.abs(np.linalg.inv(_MOST_GAIN * np.eye(_PANEL) - top[:, :, :_PANEL]))
        matrices = bottom[:, :, _PANEL:] + bottom[:, :, :_PANEL] @ (inverse @ top[:, :, _PANEL:])
    return _spectral_radii_are_below(as_contiguous_floats(matrices), _MOST_GAIN)


@kernel
def _spectral_radii_are_below(matrices: Floats, bound: float) -> bool:
    """Say whether each matrix N, which has no negative entry, has a spectral radius below `bound`.

    That is so exactly if all pivots of bound * I - N are positive. The matrices are overwritten.
    """
    for N in matrices:
        for k in range(len(N)):
            pivot = bound - N[k, k]
            if not 0 < pivot < np.inf:
                return False
            pivot_row = N[k, k + 1 :]
            for i in range(k + 1, len(N)):
                share = N[i, k] / pivot
                row = N[i, k + 1 :]
                for j in range(len(row)):
                    row[j] += share * pivot_row[j]
    return True
