"""The poles of a circuit that is known only by its responses along the frequency axis.

The responses share a denominator, which in barycentric form is the sum of w / (s - z) over a few
of the samples z. Its weights w are the null vector of the Loewner matrix of the other samples
(Antoulas and Anderson, 1986). A fit of too high a degree has further poles anywhere, so a pole
counts only if it has a residue, and an unstable one only if a fit on other samples has it too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from design.arrays import Floats, Ints
from design.blas import one_blas_thread
from design.differences import finite_differences
from design.model import Values
from design.poles import MARGINAL, UNLOCATED, PoleGroup

PER_DECADE = 24  # of the samples
# The least damped pole may be a sharp but harmless resonance, which would hide the one that is on
# its way to the axis. So this many are followed.
RANKS = 3
UNFITTED = np.full(RANKS, complex(math.nan))  # the poles of an outcome that no fit serves
_ABSENT = complex(-math.inf)  # fills the ranks for which a circuit shows no pole
_SUPPORTS = (6, 12, 20)  # of a window's 49 samples, each with its conjugate; tried in turn
_CENTRAL = 4.0  # a window spans two decades, and answers for the poles this near its middle
_MIXTURES = 6  # of the responses, which are fitted together
_SILENT = 1e-10  # of the largest response: a source holds such a node, and the rest is rounding
# Misfits, as shares of the responses. A good fit is near the simulator's rounding, so no higher
# degree is tried. A worse one than the usable may have missed a pole, so stability is not claimed.
_GOOD_FIT = 1e-9
_USABLE_FIT = 1e-5
# These powers fit a window that is some three decades from any pole. A pole near its middle leaves
# about 1% of its residue unfitted, which is this much for the weakest pole that would count.
_POWERS = np.arange(-4, 5)
_SMOOTH = 1e-11
_SAME_POLE = 1e-3  # of its magnitude: two fits place a true pole far closer, and a stray one not
_LEAST_RESIDUE = 100  # times the misfit: a weaker pole may only be fitting the rounding
_FAINT = 1e-5  # of the residue of the pole that it mirrors
_ON_AXIS = 1e-7  # a real part under this share of a pole counts as zero
_SECONDS = 0.015  # estimated, for the simulation and the fit of one outcome


class FittedPoles(PoleGroup):
    """All the poles of a simulated circuit, as one group.

    A fit cannot tell which pole is which from one outcome to the next. So a pole has no usual
    magnitude, and its instability is minus its damping ratio.
    """

    ranks = RANKS
    cost = _SECONDS

    def __init__(
        self, size: int, fit: Callable[[Floats], Any], steps: Callable[[Floats], Floats]
    ) -> None:
        """For P points, `fit` gives their `least_stable_poles` and `steps` those of differences."""
        self.parameters = list(range(size))
        self._fit = fit
        self._steps = steps

    def instability(
        self, points: Floats, ranks: Ints, slopes: bool
    ) -> tuple[Floats, Floats | None]:
        columns = ranks.clip(0, RANKS - 1).astype(float)
        if not slopes:
            return np.nan_to_num(self._values(points, columns).value, nan=UNLOCATED), None
        value, _, gradient = finite_differences(self._values, points, columns, self._steps(points))
        assert gradient is not None
        return np.nan_to_num(value, nan=UNLOCATED), np.nan_to_num(gradient)

    def least_stable_pole(self, point: Floats) -> complex:
        pole = complex(self._fit(point[None])[0, 0])
        return pole if np.isfinite(pole) else complex(math.nan, math.nan)

    def _values(self, points: Floats, ranks: Floats) -> Values:
        poles = np.take_along_axis(self._fit(points), ranks.astype(int), axis=1)
        with np.errstate(invalid="ignore"):
            return Values(np.where(poles == _ABSENT, MARGINAL, poles.real / np.abs(poles)))


def least_stable_poles(frequencies: Floats, responses: Any) -> Any:
    """Return the `RANKS` least damped poles in rad/s, or NaN if no fit is good enough to tell.

    The `responses` (K, F) are sampled at `PER_DECADE` frequencies in each decade. Of a conjugate
    pair, the upper pole is returned.
    """
    poles: list[complex] = []
    every_window_fits = True
    for first in range(0, len(frequencies) - 2 * PER_DECADE, PER_DECADE):
        window = slice(first, first + 2 * PER_DECADE + 1)
        middle = frequencies[first + PER_DECADE]
        scaled_poles = _poles_in_window(1j * frequencies[window] / middle, responses[:, window])
        every_window_fits &= scaled_poles is not None
        for scaled in scaled_poles or ():
            pole = 2 * math.pi * middle * complex(scaled.real, abs(scaled.imag))
            if not any(_is_same(pole, known) for known in poles):  # the windows overlap
                poles.append(pole)
    if not every_window_fits and not any(pole.real > 0 for pole in poles):
        return UNFITTED
    return _by_damping(poles)


def least_stable_among(states: Sequence[Any]) -> Any:
    """Merge the `least_stable_poles` of several operating points of one outcome."""
    poles = np.concatenate(states or [UNFITTED])
    if np.isnan(poles).any() and not np.any(poles.real > 0):
        return UNFITTED
    return _by_damping(poles[np.isfinite(poles)].tolist())


def _by_damping(poles: list[complex]) -> Any:
    """Return the `RANKS` least damped of the poles, the least first."""
    ranked = sorted(poles, key=lambda pole: -pole.real / abs(pole))
    return np.array([*ranked, *[_ABSENT] * RANKS][:RANKS])


def _is_same(pole: complex, other: complex) -> bool:
    same_side = (pole.real > 0) == (other.real > 0)
    return same_side and abs(pole - other) < _SAME_POLE * abs(pole)


def _poles_in_window(s: Any, responses: Any) -> list[complex] | None:
    """Return the poles near the middle of the samples `s`, or None if no fit is usable."""
    sizes = np.abs(responses).max(axis=1)
    if not np.isfinite(sizes).all():
        return None
    heard = sizes > _SILENT * sizes.max(initial=0.0)
    if not heard.any():
        return []
    mixing = np.random.default_rng(0).normal(size=(_MIXTURES, len(sizes)))[:, heard]
    data = mixing @ (responses[heard] / sizes[heard, None])
    if _is_smooth(s, data):
        return []
    for count in _SUPPORTS:
        places = np.linspace(0, len(s) - 2, count).round().astype(int)
        misfit, poles, residues = _fit(s, data, places)
        if misfit < _GOOD_FIT:
            break
    if misfit > _USABLE_FIT:
        return None
    central = (np.abs(poles) < _CENTRAL) & (np.abs(poles) > 1 / _CENTRAL)
    # Rounding in the simulator can leave a faint mirror image of a stable pole.
    mirrored = np.abs(poles[:, None] + poles.conj()) < _SAME_POLE * np.abs(poles.real)
    central &= ~(mirrored & (_FAINT * residues > residues[:, None])).any(axis=1)
    poles = poles[central & (residues > _LEAST_RESIDUE * max(misfit, _GOOD_FIT / 100))]
    # A stable pole decides nothing, so it is spared the second fit.
    others = _fit(s, data, places + 1)[1] if np.any(poles.real > 0) else poles
    confirmed = []
    for pole in poles:
        doubt = np.abs(others - pole).min()
        # A pole on the axis is that of a lossless resonator, which needs no watching.
        if doubt >= _SAME_POLE * abs(pole) or abs(pole.real) < _ON_AXIS * abs(pole):
            continue
        sign_is_sure = abs(pole.real) >= 10 * doubt
        real = pole.real if sign_is_sure else -_ON_AXIS * abs(pole)
        imaginary = pole.imag if abs(pole.imag) >= _SAME_POLE * abs(pole) else 0.0
        confirmed.append(complex(real, imaginary))
    return confirmed


def _is_smooth(s: Any, data: Any) -> bool:
    """Say whether a few powers of `s` fit the data. That is far quicker to tell than its poles."""
    basis = np.linalg.qr(s[:, None] ** _POWERS)[0]
    misfit = data - data @ basis.conj() @ basis.T
    return bool(np.abs(misfit).max() < _SMOOTH * np.abs(data).max())


@one_blas_thread()  # SciPy's BLAS may have been loaded since the job began
@np.errstate(all="ignore")
def _fit(s: Any, data: Any, places: Any) -> tuple[float, Any, Floats]:
    """Return the misfit of the fit through `places`, its poles, and their residues' sizes."""
    from scipy.linalg import eigvals

    z = np.r_[s[places], s[places].conj()]
    known = np.c_[data[:, places], data[:, places].conj()]
    at = np.delete(s, places)
    rest = np.delete(data, places, axis=1)
    cauchy = 1 / (at[:, None] - z)
    loewner = ((rest[:, :, None] - known[:, None, :]) * cauchy).reshape(-1, len(z))
    # The weights come in conjugate pairs, which makes the problem real.
    upper, lower = np.hsplit(loewner, 2)
    paired = np.c_[upper + lower, 1j * (upper - lower)]
    matrix = np.r_[paired.real, paired.imag]
    scale = np.linalg.norm(matrix, axis=0) + 1e-300
    null = np.linalg.svd(np.linalg.qr(matrix / scale, mode="r"))[2][-1] / scale
    w = null[: len(places)] + 1j * null[len(places) :]
    w = np.r_[w, w.conj()] / np.abs(w).max()
    misfit = np.abs((known * w) @ cauchy.T / (cauchy @ w) - rest).max() / np.abs(data).max()
    arrow = np.diag(np.r_[0, z])
    arrow[0, 1:] = w
    arrow[1:, 0] = 1
    poles = eigvals(arrow, np.diag(np.r_[0.0, np.ones(len(z))]))
    poles = poles[np.isfinite(poles)]
    near = 1 / (poles[:, None] - z)
    residues = np.abs((known * w) @ near.T / (near**2 @ w)).max(axis=0, initial=0.0)
    return float(np.fmin(misfit, np.inf)), poles, residues / np.abs(data).max()
