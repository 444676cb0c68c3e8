"""Proposing limits on a node's voltage, at DC or from its waveform."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.files.netlists.spec_drafts import ROOM, WIDE_ROOM, SpecDraft
from tolerance.problem.quantities import format_quantity

LEAST_LEVEL = 1e-3  # volts: a smaller level is an offset or leakage, and not what a circuit is for
_LEAST_SWING = 1e-5  # volts, and the share of a level: ngspice's own error is not far below it
_AT_A_RAIL = 0.02  # of the supply: a saturated transistor drops about this much
_TAILS = (0.1, 0.25, 0.5)  # shares of a transient, at its end, in which it may have settled
_REPEATS = 0.02  # of the whole swing, by which a settled waveform's extremes may still move
_QUIET = 0.1  # of the whole swing: what stays within this in the last half has no further edge
_LASTING = 0.8  # Ringing dies away, but ripple keeps this share from one stretch to the next.
_OVERSHOOT_ROOM = 0.1  # of the step
_FLAT = 0.1  # of the swing: a square wave's top and bottom lie this close to its extremes
_SQUARE = 0.6  # of the time, for which a square wave is flat. For a sine, that is 0.41.
_FEWEST_PERIODS = 3  # in the window of a frequency, so that a slower outcome still has a whole one
_MOST_PERIODS = 10  # in that window, which then leaves out the oscillator's start
_FEWEST_DRIVEN_PERIODS = 2  # of the sources, so that the last can be compared with the one before
_JITTER = 0.02  # by which the periods of a steady oscillation may differ

UNSETTLED = "it has not settled by the end of the transient"


class StimulusShape(IntEnum):
    """The shape of the waveform that drives a transient: none, a step, pulses or a sine.

    If the sources have different shapes, the one that comes last in this list counts.
    """

    NONE = 0
    STEP = 1  # or a single pulse, as may start an oscillator
    PULSES = 2
    SINE = 3


class Stimulus(NamedTuple):
    """What drives a transient: the shape of the sources, and their longest period in seconds."""

    shape: StimulusShape
    period: float = 0.0  # 0 if it is not known, or if no source repeats


class SupplyRails(NamedTuple):
    """The lowest and the highest supply voltage of a circuit. The ground counts as a supply."""

    low: float = 0.0
    high: float = 0.0
    are_ignored: bool = False  # An op-amp's stand-in can go beyond them.

    def are_exceeded_by_ideal_opamp(self, low: float, high: float) -> bool:
        """Say whether an output from `low` to `high` volts goes beyond the supply rails.

        It is true only in a circuit with a built-in op-amp model, which may ignore its supplies.
        """
        near = _AT_A_RAIL * (self.high - self.low)
        return self.are_ignored and near > 0 and (low < self.low - near or high > self.high + near)

    def reason_to_propose_no_limits(self, low: float, high: float) -> str:
        """Return why no limits should be proposed for an output from `low` to `high` volts.

        One such reason is that the output swings from rail to rail. Return "" if there is no
        reason.
        """
        near = _AT_A_RAIL * (self.high - self.low)
        if not near:
            return ""
        if self.are_exceeded_by_ideal_opamp(low, high):
            return "it goes beyond the supplies, where the real op-amp would saturate"
        if abs(low - self.low) < near and abs(high - self.high) < near:
            return "it swings from rail to rail, which says little about the parts"
        for rail in filter(None, (self.low, self.high)):
            if abs(low - rail) < near / 2 and abs(high - rail) < near / 2:
                return f"it stays at the supply of {format_quantity(rail, 'V')}"
        return ""


def dc_voltage_spec_without_limits(node: str) -> SpecDraft:
    """Return a specification of a node's DC voltage, without limits."""
    return SpecDraft(f"V({node})", {"response": "voltage", "of": node})


def propose_dc_voltage_spec(node: str, nominal_volts: float, rails: SupplyRails) -> SpecDraft:
    """Propose a specification with limits a little above and below a node's nominal DC voltage."""
    doubt = (
        "it is at 0 V"
        if abs(nominal_volts) < LEAST_LEVEL
        else rails.reason_to_propose_no_limits(nominal_volts, nominal_volts)
    )
    draft = dc_voltage_spec_without_limits(node)
    return (
        draft.without_limits(doubt) if doubt else draft.with_limits_around(nominal_volts, "V", ROOM)
    )


def waveform_spec_without_limits(response: str, node: str, start: float, stop: float) -> SpecDraft:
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
    def peak_to_peak_volts(self) -> float:
        return float(np.ptp(self.volts))

    @property
    def smallest_resolvable_volts(self) -> float:
        """The smallest change of voltage that is more than the simulator's own error."""
        return _LEAST_SWING * max(1.0, float(np.abs(self.volts).max()))

    @property
    def is_constant(self) -> bool:
        return self.peak_to_peak_volts < self.smallest_resolvable_volts

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def mean(self) -> float:
        middles = (self.volts[1:] + self.volts[:-1]) / 2
        return float(np.average(middles, weights=np.diff(self.times)))

    def slice_by_time_fractions(self, first: float, last: float = 1.0) -> NominalWaveform:
        """Return the piece of the waveform between two fractions of its duration, from 0 to 1."""
        return self.slice_between_times(*np.interp([first, last], [0, 1], self.times[[0, -1]]))

    def slice_between_times(self, start: float, stop: float) -> NominalWaveform:
        """Return the part of the waveform from the time `start` to the time `stop`."""
        times = np.r_[start, self.times[(self.times > start) & (self.times < stop)], stop]
        return NominalWaveform(times, np.asarray(np.interp(times, self.times, self.volts)))

    def midlevel_crossing_times(self) -> Floats:
        """Return the times at which the waveform crosses the level midway between its extremes."""
        excess = self.volts - (self.volts.max() + self.volts.min()) / 2
        rows = np.flatnonzero((excess[:-1] < 0) != (excess[1:] < 0))
        shares = excess[rows] / (excess[rows] - excess[rows + 1])
        return np.asarray(self.times[rows] + shares * np.diff(self.times)[rows])

    def spec_without_limits(self, response: str, node: str) -> SpecDraft:
        return waveform_spec_without_limits(
            response, node, float(self.times[0]), float(self.times[-1])
        )


def propose_waveform_specs(
    node: str, wave: NominalWaveform, rails: SupplyRails, stimulus: Stimulus
) -> list[SpecDraft]:
    """Propose specifications of the voltages and the timing of a node's nominal waveform.

    An output that goes from rail to rail gets limits only on its frequency or on its edges.
    """
    shape = stimulus.shape
    is_periodic = 0 < _FEWEST_DRIVEN_PERIODS * stimulus.period <= wave.duration
    if is_periodic:
        levels = _propose_periodic_waveform_specs(node, wave, rails, stimulus.period)
    else:
        levels = _propose_aperiodic_voltage_specs(node, wave, rails)
    if wave.peak_to_peak_volts < LEAST_LEVEL or rails.are_exceeded_by_ideal_opamp(
        wave.volts.min(), wave.volts.max()
    ):
        return levels
    timing = _propose_oscillation_specs(node, wave) if shape <= StimulusShape.STEP else []
    has_limits = any(spec.limits for spec in levels)
    is_switching = shape == StimulusShape.PULSES or (shape == StimulusShape.STEP and not has_limits)
    if is_switching and not timing:
        names = {spec.name for spec in levels}
        timing = [
            spec for spec in _propose_rise_and_fall_time_specs(node, wave) if spec.name not in names
        ]
    return [*timing, *(spec for spec in levels if spec.limits)] if timing else levels


def _propose_periodic_waveform_specs(
    node: str, wave: NominalWaveform, rails: SupplyRails, period: float
) -> list[SpecDraft]:
    """Propose limits on a periodic waveform's mean and peak-to-peak voltage.

    They are measured over the last whole periods of the driving sources.
    """
    length = period * max(1, math.floor(_TAILS[0] * wave.duration / period))
    stop = wave.times[-1]
    tail = wave.slice_between_times(stop - length, stop)
    before = wave.slice_between_times(stop - 2 * length, stop - length)
    least_swing = wave.smallest_resolvable_volts
    moves = tail.volts.max() - before.volts.max(), tail.volts.min() - before.volts.min()
    doubt = rails.reason_to_propose_no_limits(tail.volts.min(), tail.volts.max())
    if max(map(abs, moves)) > max(_REPEATS * wave.peak_to_peak_volts, least_swing):
        doubt = UNSETTLED
    specs = [] if doubt else _propose_mean_voltage_specs(node, tail, wave)
    swing = tail.spec_without_limits("peak_to_peak", node)
    if not doubt and tail.peak_to_peak_volts > least_swing and _both_rises_and_falls(tail):
        specs.append(swing.with_limits_around(tail.peak_to_peak_volts, "V", WIDE_ROOM))
    drafts = [tail.spec_without_limits("average", node), swing]
    return specs or [draft.without_limits(doubt or "it stays at 0 V") for draft in drafts]


def _propose_mean_voltage_specs(
    node: str, settled_tail: NominalWaveform, whole_waveform: NominalWaveform
) -> list[SpecDraft]:
    """Propose limits on the mean of a waveform's settled tail, unless that is close to zero."""
    # A signal around zero has a mean only because the window holds no whole number of periods.
    center = (settled_tail.volts.max() + settled_tail.volts.min()) / 2
    least_mean = max(
        LEAST_LEVEL,
        _QUIET * settled_tail.peak_to_peak_volts,
        _REPEATS * whole_waveform.peak_to_peak_volts,
    )
    if min(abs(settled_tail.mean), abs(center)) <= least_mean:
        return []
    return [
        settled_tail.spec_without_limits("average", node).with_limits_around(
            settled_tail.mean, "V", ROOM
        )
    ]


def _propose_aperiodic_voltage_specs(
    node: str, wave: NominalWaveform, rails: SupplyRails
) -> list[SpecDraft]:
    """Propose specifications that suit the voltages that a waveform reaches.

    They limit the mean and the peak-to-peak voltage once it has settled, or the overshoot and the
    rise time of a step.
    """
    least_swing = wave.smallest_resolvable_volts
    share = _shortest_steady_tail_fraction(wave, least_swing)
    tail = wave.slice_by_time_fractions(1 - (share or _TAILS[0]))
    average = tail.spec_without_limits("average", node)
    swing = tail.spec_without_limits("peak_to_peak", node)
    doubt = rails.reason_to_propose_no_limits(tail.volts.min(), tail.volts.max())
    if wave.peak_to_peak_volts < least_swing and abs(wave.mean) < LEAST_LEVEL:
        doubt = "it stays at 0 V"
    elif not share:
        doubt = UNSETTLED
    if doubt or not share:
        return [average.without_limits(doubt), swing.without_limits(doubt)]

    specs = _propose_mean_voltage_specs(node, tail, wave)
    before = wave.slice_by_time_fractions(1 - 2 * share, 1 - share) if share < 1 else tail
    if tail.peak_to_peak_volts > max(
        least_swing, _LASTING * before.peak_to_peak_volts
    ) and _both_rises_and_falls(tail):
        return [*specs, swing.with_limits_around(tail.peak_to_peak_volts, "V", WIDE_ROOM)]
    if abs(wave.volts[-1] - wave.volts[0]) > max(least_swing, 2 * _QUIET * wave.peak_to_peak_volts):
        return [*specs, *_propose_step_response_specs(node, wave)]
    if wave.peak_to_peak_volts > least_swing:  # a pulse, after which the output comes back
        specs.append(
            wave.spec_without_limits("peak_to_peak", node).with_limits_around(
                wave.peak_to_peak_volts, "V", WIDE_ROOM
            )
        )
        specs += _propose_decay_time_specs(node, wave)
    return specs or [average.without_limits("it stays at 0 V")]


def _shortest_steady_tail_fraction(wave: NominalWaveform, least_swing: float) -> float | None:
    """Return the fraction of the duration, at the end, in which a waveform is in steady state.

    It is the shortest of a few fractions that shows the whole steady behaviour, such as a period of
    the ripple. Return None if the waveform has not settled.
    """
    slack = max(_REPEATS * wave.peak_to_peak_volts, least_swing)
    late_swing = wave.slice_by_time_fractions(0.5).peak_to_peak_volts
    for share in _TAILS:
        tail = wave.slice_by_time_fractions(1 - share)
        before = wave.slice_by_time_fractions(1 - 2 * share, 1 - share)
        moves = tail.volts.max() - before.volts.max(), tail.volts.min() - before.volts.min()
        has_a_period = tail.peak_to_peak_volts >= _LASTING * late_swing and _both_rises_and_falls(
            tail
        )
        is_whole = late_swing < _QUIET * wave.peak_to_peak_volts or has_a_period
        if max(map(abs, moves)) <= slack and (is_whole or wave.peak_to_peak_volts < least_swing):
            return share
    return 1.0 if abs(wave.volts[-1] - wave.volts[0]) <= slack else None


def _both_rises_and_falls(wave: NominalWaveform) -> bool:
    """Say whether a waveform both rises and falls, instead of drifting in one direction."""
    return bool(np.abs(np.diff(wave.volts)).sum() > (1 + _LASTING) * wave.peak_to_peak_volts)


def _propose_step_response_specs(node: str, wave: NominalWaveform) -> list[SpecDraft]:
    overshoot = wave.spec_without_limits("overshoot", node)
    most = f"{100 * (_normalised_step_response(wave).max() - 1 + _OVERSHOOT_ROOM):.0f}%"
    return [
        SpecDraft(overshoot.name, overshoot.keys, {"upper": most}),
        _propose_rise_time_spec(node, wave),
    ]


def _normalised_step_response(step_response: NominalWaveform) -> Floats:
    """Return the samples of a step response, scaled to start at 0 and end at 1."""
    return np.asarray(
        (step_response.volts - step_response.volts[0])
        / (step_response.volts[-1] - step_response.volts[0])
    )


def _propose_rise_time_spec(node: str, step_response: NominalWaveform) -> SpecDraft:
    progress = _normalised_step_response(step_response)

    def time_at(share: float) -> float:
        after = int(np.argmax(progress >= share))
        return float(
            np.interp(share, progress[after - 1 :][:2], step_response.times[after - 1 :][:2])
        )

    return step_response.spec_without_limits("rise_time", node).with_limits_around(
        time_at(0.9) - time_at(0.1), "s", WIDE_ROOM
    )


def _propose_decay_time_specs(node: str, pulse: NominalWaveform) -> list[SpecDraft]:
    """Propose limits on the time in which a pulse dies away, unless it rings as it does so."""
    excursion = np.abs(pulse.volts - pulse.volts[-1])
    last_high = np.flatnonzero(excursion > (1 - _FLAT) * excursion.max())[-1]
    decay = pulse.slice_between_times(pulse.times[last_high + 1], pulse.times[-1])
    if decay.peak_to_peak_volts < (1 - 2 * _FLAT) * excursion.max() or _both_rises_and_falls(decay):
        return []
    return [replace(_propose_rise_time_spec(node, decay), name=f"decay time of {node}")]


def _propose_rise_and_fall_time_specs(node: str, wave: NominalWaveform) -> list[SpecDraft]:
    """Propose limits on the last full rise time and fall time, if the waveform is square."""
    share = (wave.volts - wave.volts.min()) / wave.peak_to_peak_volts
    is_flat = np.abs(share - 0.5) > 0.5 - _FLAT
    if np.average(is_flat[1:], weights=np.diff(wave.times)) < _SQUARE:
        return []
    crossings = wave.midlevel_crossing_times()
    # Each edge has the window from the middle of the level before it to that of the level after it.
    bounds = np.r_[wave.times[0], (crossings[:-1] + crossings[1:]) / 2, wave.times[-1]]
    specs = {}
    for start, stop in list(pairwise(bounds))[-_MOST_PERIODS:]:
        edge = wave.slice_between_times(start, stop)
        change = edge.volts[-1] - edge.volts[0]
        if abs(change) > (1 - 2 * _FLAT) * wave.peak_to_peak_volts:
            name = f"{'rise' if change > 0 else 'fall'} time of {node}"
            specs[name] = replace(_propose_rise_time_spec(node, edge), name=name)
    return [specs[name] for name in sorted(specs, reverse=True)]


def _propose_oscillation_specs(node: str, wave: NominalWaveform) -> list[SpecDraft]:
    """Propose limits on the frequency of a waveform, if it ends in a steady oscillation."""
    late = wave.slice_by_time_fractions(1 - _TAILS[-1])
    # There may be few crossings, as when .tran keeps only its end.
    if len(late.midlevel_crossing_times()) <= 2 * _FEWEST_PERIODS:
        late = wave
    starts = late.midlevel_crossing_times()[::2][-_MOST_PERIODS - 1 :]
    if len(starts) <= _FEWEST_PERIODS or late.peak_to_peak_volts < _QUIET * wave.peak_to_peak_volts:
        return []
    periods = np.diff(starts)
    stop = float(wave.times[-1])
    window = wave.slice_between_times(starts[0], stop)
    is_lasting = (
        window.slice_by_time_fractions(0.5).peak_to_peak_volts
        > _LASTING * window.peak_to_peak_volts
    )
    if np.ptp(periods) > _JITTER * periods.mean() or not is_lasting:
        return []
    return [
        window.spec_without_limits("frequency", node).with_limits_around(
            1 / periods.mean(), "Hz", WIDE_ROOM
        )
    ]
