"""Choosing a band in which a circuit does well as it is, and proposing limits on its edges."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.files.netlists.spec_drafts import ROOM, WIDE_ROOM, SpecDraft
from tolerance.problem.quantities import format_quantity

FLAT_DB = 1.0  # the ripple within a band
SLACK_DB = 2.0  # the limits' room beyond the band's ripple
LEAKING_DB = -60.0  # A device that is switched off lets about this much through.
_CUTOFF_DB = 3.0103  # half the power
_CUTOFF_MARGIN = 2.0  # times a cutoff, up to which it is sought in the outcomes
_NOTCH_DB = 20.0  # A dip that is less deep shapes the response, and does not reject a frequency.
_NOTCH_SHOULDER_DB = 6.0  # below the highest gain, where a wide notch's sides may still lie
_POINTS = 4000  # of a sweep
_RESOLVED = 20  # a band that holds fewer of the points is swept again, more closely
_ZOOMS = 4  # sweeps at most; each is some hundred times closer than the last
_NARROWEST = 1e-7  # relative width; only a resonance without loss has less, as a crystal has 1e-6
# A peak that is narrower than an octave is a low-pass or high-pass filter's ringing, not its
# passband, if the response is flat over a decade elsewhere and passes most of the signal there.
_PEAK_RATIO = 2.0
_PLATEAU_RATIO = 10.0
_PLATEAU_DB = -20.0


class Passband(NamedTuple):
    """A band in hertz over which the response is flat."""

    low: float
    high: float
    top: float  # the highest level within it, in dB


def find_passband(
    gain_db_at: Callable[[Floats], Floats], frequency_range: tuple[float, float]
) -> Passband:
    """Find a passband within `frequency_range`: a band of nonzero width with flat gain.

    `gain_db_at` is a function that returns the gain in dB at an array of frequencies.
    """
    at = np.geomspace(*frequency_range, _POINTS)
    levels = gain_db_at(at)
    peak = _band_around_peak(gain_db_at, at, levels)
    if peak.high > _PEAK_RATIO * peak.low:
        return peak
    passing = _widest_flat_band(at, np.where(levels > _PLATEAU_DB, levels, np.nan))
    if passing.high > _PLATEAU_RATIO * passing.low:
        return passing
    return peak if peak.high > (1 + _NARROWEST) * peak.low else _widest_flat_band(at, levels)


def propose_cutoff_frequency_specs(
    gain_db_at: Callable[[Floats], Floats], band: Passband, frequency_range: tuple[float, float]
) -> list[SpecDraft]:
    """Propose limits on those -3 dB frequencies of a passband that lie within `frequency_range`.

    A band that is narrower than an octave gets them on its center and its width instead.
    """
    at = np.geomspace(*frequency_range, _POINTS)
    levels = gain_db_at(at)
    is_stopped = levels < band.top - _CUTOFF_DB
    is_narrow = np.sum((at > band.low) & (at < band.high)) < _RESOLVED
    if is_narrow or levels.max() > band.top + FLAT_DB:  # A cutoff would count from that peak.
        return []
    below = at[is_stopped & (at < band.low)]
    above = at[is_stopped & (at > band.high)]
    cutoffs = {"lower": below[-1]} if len(below) else {}
    cutoffs |= {"upper": above[0]} if len(above) else {}
    low = cutoffs["lower"] / _CUTOFF_MARGIN if len(below) else band.low
    high = cutoffs["upper"] * _CUTOFF_MARGIN if len(above) else band.high
    edges = [format_quantity(edge, "Hz", 2) for edge in (low, high)]
    if len(cutoffs) == 2 and cutoffs["upper"] < _PEAK_RATIO * cutoffs["lower"]:
        center = SpecDraft("center frequency", {"response": "center_frequency", "band": edges})
        width = SpecDraft("bandwidth", {"response": "bandwidth", "band": edges})
        return [
            center.with_limits_around(math.sqrt(cutoffs["lower"] * cutoffs["upper"]), "Hz", ROOM),
            width.with_limits_around(float(cutoffs["upper"] - cutoffs["lower"]), "Hz", WIDE_ROOM),
        ]
    return [
        SpecDraft(
            f"{side} cutoff", {"response": f"{side}_cutoff", "band": edges}
        ).with_limits_around(float(cutoff), "Hz", WIDE_ROOM)
        for side, cutoff in cutoffs.items()
    ]


def propose_notch_gain_specs(
    gain_db_at: Callable[[Floats], Floats], frequency_range: tuple[float, float]
) -> list[SpecDraft]:
    """Propose a limit on the gain at a notch, if the gain is alike at both ends of the sweep."""
    at = np.geomspace(*frequency_range, _POINTS)
    levels = gain_db_at(at)
    passed = min(levels[0], levels[-1])
    if passed < levels.max() - _NOTCH_SHOULDER_DB or levels.min() > passed - _NOTCH_DB:
        return []
    # The bottom of a notch is too sensitive for a limit that lies close to it.
    upper = max(levels.min() + SLACK_DB, levels.max() - _NOTCH_DB)
    text = format_quantity(float(at[levels.argmin()]), "Hz", 4)
    keys = {"response": "gain", "frequencies": [text]}
    return [SpecDraft("notch", keys, {"upper": f"{upper:.1f} dB"})]


def propose_single_frequency_gain_specs(
    gain_db_at: Callable[[Floats], Floats], frequency_range: tuple[float, float]
) -> list[SpecDraft]:
    """Propose limits on the gain at one frequency, in the middle of `frequency_range`.

    That suits a circuit without a passband, such as an integrator.
    """
    frequency = float(f"{math.sqrt(frequency_range[0] * frequency_range[1]):.2g}")
    [level] = gain_db_at(np.array([frequency]))
    if level < LEAKING_DB:
        return []
    text = format_quantity(frequency, "Hz")
    limits = {"lower": f"{level - SLACK_DB:.1f} dB", "upper": f"{level + SLACK_DB:.1f} dB"}
    return [SpecDraft(f"gain at {text}", {"response": "gain", "frequencies": [text]}, limits)]


def _band_around_peak(
    gain_db_at: Callable[[Floats], Floats], frequencies: Floats, gains_db: Floats
) -> Passband:
    """Return the band around the highest gain in which the gain stays within `FLAT_DB` of it."""
    for _ in range(_ZOOMS):
        outside = np.flatnonzero(gains_db < gains_db.max() - FLAT_DB)
        best = gains_db.argmax()
        first = outside[outside < best].max(initial=-1) + 1
        last = outside[outside > best].min(initial=len(frequencies)) - 1
        band = Passband(float(frequencies[first]), float(frequencies[last]), float(gains_db.max()))
        if last - first > _RESOLVED:
            break
        frequencies = np.geomspace(
            frequencies[max(first - 1, 0)],
            frequencies[min(last + 1, len(frequencies) - 1)],
            _POINTS,
        )
        gains_db = gain_db_at(frequencies)
    return band


def _widest_flat_band(frequencies: Floats, gains_db: Floats) -> Passband:
    """Return the widest band in which the gain varies by no more than `FLAT_DB`.

    `gains_db` holds the gain at each of the `frequencies`. The band has two points at least, and no
    gain that is NaN.
    """
    start = 0
    length = 2
    for first in range(len(frequencies)):
        while (
            first + length < len(frequencies)
            and np.ptp(gains_db[first : first + length + 1]) <= FLAT_DB
        ):
            start = first
            length += 1
    top = float(gains_db[start : start + length].max())
    return Passband(float(frequencies[start]), float(frequencies[start + length - 1]), top)
