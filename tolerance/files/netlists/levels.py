"""Proposing limits on a node's voltage, at DC or from its waveform."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.files.netlists.spec_drafts import ROOM, WIDE_ROOM, SpecDraft
from tolerance.problem.quantities import format_quantity

_LEAST_LEVEL = 1e-3  # volts: a smaller level is an offset or leakage, and not what a circuit is for
_LEAST_SWING = 1e-5  # volts, and the share of a level: ngspice's own error is not far below it
_AT_A_RAIL = 0.02  # of the supply: a saturated transistor drops about this much
_TAILS = (0.1, 0.25, 0.5)  # shares of a transient, at its end, in which it may have settled
_REPEATS = 0.02  # of the whole swing, by which a settled waveform's extremes may still move
_QUIET = 0.1  # of the whole swing: what stays within this in the last half has no further edge
_LASTING = 0.8  # Ringing dies away, but ripple keeps this share from one stretch to the next.
_OVERSHOOT_ROOM = 0.1  # of the step


class Rails(NamedTuple):
    """The lowest and the highest supply voltage of a circuit. The ground counts as a supply."""

    low: float = 0.0
    high: float = 0.0
    are_ignored: bool = False  # An op-amp's stand-in can go beyond them.

    def doubt(self, low: float, high: float) -> str:
        """Return why no limits should be proposed for an output from `low` to `high` volts.

        One such reason is that the output swings from rail to rail. Return "" if there is no
        reason.
        """
        near = _AT_A_RAIL * (self.high - self.low)
        if not near:
            return ""
        if self.are_ignored and (low < self.low - near or high > self.high + near):
            return "it goes beyond the supplies, where the real op-amp would saturate"
        if abs(low - self.low) < near and abs(high - self.high) < near:
            return "it swings from rail to rail, which says little about the parts"
        for rail in filter(None, (self.low, self.high)):
            if abs(low - rail) < near / 2 and abs(high - rail) < near / 2:
                return f"it stays at the supply of {format_quantity(rail, 'V')}"
        return ""


def level_draft(node: str) -> SpecDraft:
    """Return a specification of a node's DC voltage, without limits."""
    return SpecDraft(f"V({node})", {"response": "voltage", "of": node})


def level_spec(node: str, level: float, rails: Rails) -> SpecDraft:
    """Propose a specification with limits a little above and below a node's DC voltage `level`."""
    doubt = "it is at 0 V" if abs(level) < _LEAST_LEVEL else rails.doubt(level, level)
    draft = level_draft(node)
    return draft.without_limits(doubt) if doubt else draft.around(level, "V", ROOM)


def window_draft(response: str, node: str, start: float, stop: float) -> SpecDraft:
    """Return a specification of a node's waveform in a window, without limits."""
    # The end is written in full, as it must not lie beyond the transient's.
    digits = 4 + max(0, math.ceil(math.log10(stop / (stop - start))))
    window = [format_quantity(start, "s", digits), format_quantity(stop, "s", 12)]
    name = f"{response.replace('_', ' ')} of {node}"
    return SpecDraft(name, {"response": response, "of": node, "window": window})


class NominalWaveform(NamedTuple):
    """A node's simulated voltage over time, with all parts at their nominal values."""

    times: Floats
    volts: Floats

    @property
    def swing(self) -> float:
        return float(np.ptp(self.volts))

    @property
    def mean(self) -> float:
        middles = (self.volts[1:] + self.volts[:-1]) / 2
        return float(np.average(middles, weights=np.diff(self.times)))

    def part(self, first: float, last: float = 1.0) -> NominalWaveform:
        """Return the piece of the waveform between two fractions of its duration, from 0 to 1."""
        start, stop = np.interp([first, last], [0, 1], self.times[[0, -1]])
        times = np.r_[start, self.times[(self.times > start) & (self.times < stop)], stop]
        return NominalWaveform(times, np.asarray(np.interp(times, self.times, self.volts)))

    def draft(self, response: str, node: str) -> SpecDraft:
        return window_draft(response, node, float(self.times[0]), float(self.times[-1]))


def waveform_specs(node: str, wave: NominalWaveform, rails: Rails) -> list[SpecDraft]:
    """Propose specifications that suit a node's nominal waveform.

    They limit the mean and the peak-to-peak voltage once it has settled, or the overshoot and the
    rise time of a step.
    """
    least_swing = _LEAST_SWING * max(1.0, float(np.abs(wave.volts).max()))
    share = _settled_share(wave, least_swing)
    tail = wave.part(1 - (share or _TAILS[0]))
    average = tail.draft("average", node)
    swing = tail.draft("peak_to_peak", node)
    doubt = rails.doubt(tail.volts.min(), tail.volts.max())
    if wave.swing < least_swing and abs(wave.mean) < _LEAST_LEVEL:
        doubt = "it stays at 0 V"
    elif not share:
        doubt = "it has not settled by the end of the transient"
    if doubt or not share:
        return [average.without_limits(doubt), swing.without_limits(doubt)]

    specs = []
    # A signal around zero has a mean only because the window holds no whole number of periods.
    center = (tail.volts.max() + tail.volts.min()) / 2
    least_mean = max(_LEAST_LEVEL, _QUIET * tail.swing, _REPEATS * wave.swing)
    if min(abs(tail.mean), abs(center)) > least_mean:
        specs.append(average.around(tail.mean, "V", ROOM))
    before = wave.part(1 - 2 * share, 1 - share) if share < 1 else tail
    if tail.swing > max(least_swing, _LASTING * before.swing) and _turns_back(tail):
        return [*specs, swing.around(tail.swing, "V", WIDE_ROOM)]
    if abs(wave.volts[-1] - wave.volts[0]) > max(least_swing, 2 * _QUIET * wave.swing):
        return [*specs, *_step_specs(node, wave)]
    if wave.swing > least_swing:  # a pulse, after which the output comes back
        specs.append(wave.draft("peak_to_peak", node).around(wave.swing, "V", WIDE_ROOM))
    return specs or [average.without_limits("it stays at 0 V")]


def _settled_share(wave: NominalWaveform, least_swing: float) -> float | None:
    """Return the fraction of the duration, at the end, in which a waveform is in steady state.

    It is the shortest of a few fractions that shows the whole steady behaviour, such as a period of
    the ripple. Return None if the waveform has not settled.
    """
    slack = max(_REPEATS * wave.swing, least_swing)
    late_swing = wave.part(0.5).swing
    for share in _TAILS:
        tail = wave.part(1 - share)
        before = wave.part(1 - 2 * share, 1 - share)
        moves = tail.volts.max() - before.volts.max(), tail.volts.min() - before.volts.min()
        has_a_period = tail.swing >= _LASTING * late_swing and _turns_back(tail)
        is_whole = late_swing < _QUIET * wave.swing or has_a_period
        if max(map(abs, moves)) <= slack and (is_whole or wave.swing < least_swing):
            return share
    return 1.0 if abs(wave.volts[-1] - wave.volts[0]) <= slack else None


def _turns_back(wave: NominalWaveform) -> bool:
    """Say whether a waveform both rises and falls, instead of drifting in one direction."""
    return bool(np.abs(np.diff(wave.volts)).sum() > (1 + _LASTING) * wave.swing)


def _step_specs(node: str, wave: NominalWaveform) -> list[SpecDraft]:
    progress = (wave.volts - wave.volts[0]) / (wave.volts[-1] - wave.volts[0])

    def time_at(share: float) -> float:
        after = int(np.argmax(progress >= share))
        return float(np.interp(share, progress[after - 1 :][:2], wave.times[after - 1 :][:2]))

    overshoot = wave.draft("overshoot", node)
    most = f"{100 * (progress.max() - 1 + _OVERSHOOT_ROOM):.0f}%"
    rise = wave.draft("rise_time", node).around(time_at(0.9) - time_at(0.1), "s", WIDE_ROOM)
    return [SpecDraft(overshoot.name, overshoot.keys, {"upper": most}), rise]
