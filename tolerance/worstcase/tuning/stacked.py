"""One limit's errors on many boards at once, as functions for the solver that tunes them together.

A peak of the error moves as the trimmers do, so a fixed sample misses its top, and adding samples
one by one converges slowly. Each peak is therefore followed as a function of its own. It is sampled
at two close frequencies, which give a parabola, and the next evaluation is made at that vertex.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from design.arrays import Floats, Ints
from tolerance.worstcase.cells import grid_interval_widths_at
from tolerance.worstcase.tuning.probes import BoardErrorTable, TunedLimitEvaluator, TuningSamplePlan

# Both are shares of the grid's cell. The second sample of a peak lies this far from the first,
# which leaves the curvature some six digits.
_TWIN = 1e-6
_LONGEST_MOVE = 0.5  # of a peak in one evaluation, beyond which it is no parabola


class MultiBoardLimitErrors:
    """One limit's errors on many boards, as functions of the trimmer settings for a solver.

    `places` holds each board's part offsets. `tables` holds each board's errors so far, which give
    the frequencies, conditions and drifts to evaluate. If `follows_peaks` is set, each peak of the
    error over frequency is one more function, whose frequency follows the peak as the trimmers
    move. Peaks are followed only under each board's worst conditions and drift.
    """

    def __init__(
        self,
        probe: TunedLimitEvaluator,
        places: Floats,
        tables: Sequence[BoardErrorTable],
        follows_peaks: bool,
    ) -> None:
        self._probe = probe
        self._places = places
        self._samples = probe.stack(places, [table.plan for table in tables])
        count = len(places)
        planned = self._samples.is_planned
        errors = np.full(planned.shape, -np.inf)
        errors[planned] = np.concatenate([table.error.ravel() for table in tables])
        self._situations = errors.max(axis=2).argmax(axis=1)
        curves = errors[np.arange(count), self._situations]

        # A kink has no parabola.
        is_smooth = probe.limit.spec.domain.continuous_range and not len(probe.box.kink_frequencies)
        is_peak = np.zeros(curves.shape, bool)
        if follows_peaks and is_smooth:
            before, middle, after = curves[:, :-2], curves[:, 1:-1], curves[:, 2:]
            is_peak[:, 1:-1] = (middle > before) & (middle >= after) & (after > -np.inf)
        columns = np.argsort(~is_peak, axis=1, kind="stable")[:, : is_peak.sum(axis=1).max()]
        self._has_peak = np.take_along_axis(is_peak, columns, 1)
        self._peaks = np.take_along_axis(self._samples.frequencies, columns, 1)
        self.is_used = np.hstack([planned.reshape(count, -1), self._has_peak])  # not padding

    def at(
        self, board_indices: Ints, trimmer_settings: Floats, trimmer_indices: Ints
    ) -> tuple[Floats, Floats]:
        """Return the errors (P, m) of the chosen boards, and their derivatives by the trimmers."""
        samples = self._samples
        frequencies = samples.frequencies[board_indices]
        fixed = frequencies.shape[1]
        peaks = self._peaks[board_indices]
        if peaks.size:
            grid = samples.plans[0].grid
            cells = grid_interval_widths_at(grid, peaks.ravel()).reshape(peaks.shape)
            twin = _TWIN * cells
            frequencies = np.hstack([frequencies, peaks, peaks + twin])
        errors, slopes, gradients = self._probe.batched_errors_and_derivatives(
            samples.offsets[board_indices], trimmer_settings, frequencies
        )
        gradients = gradients[..., trimmer_indices]
        values = errors[:, :, :fixed].reshape(len(board_indices), -1)
        jacobian = gradients[:, :, :fixed].reshape(len(board_indices), -1, len(trimmer_indices))
        if not peaks.size:
            return values, jacobian

        rows = np.arange(len(board_indices)), self._situations[board_indices]
        here = *rows, slice(fixed, fixed + peaks.shape[1])
        beside = *rows, slice(fixed + peaks.shape[1], None)
        slope = slopes[here]
        bend = (slopes[beside] - slope) / twin
        # Where the curve is not concave, the peak has gone, and the sample stays where it is.
        move = np.where(bend < 0, -slope / bend, 0.0)
        move = move.clip(-_LONGEST_MOVE * cells, _LONGEST_MOVE * cells)
        self._peaks[board_indices] = (peaks + move).clip(grid[0], grid[-1] - twin)
        move = self._peaks[board_indices] - peaks
        tops = errors[here] + move * (slope + bend * move / 2)
        shift = (gradients[beside] - gradients[here]) * (move / twin)[:, :, None]
        return np.hstack([values, tops]), np.hstack([jacobian, gradients[here] + shift])

    def tables(self, trimmer_settings: Floats) -> list[BoardErrorTable]:
        """Return each board's table at its `trimmer_settings`, with a column for each peak."""
        if not self._peaks.size:
            return self._probe.error_tables_at_samples(self._samples, trimmer_settings)
        plans = [
            plan._replace(frequencies=np.union1d(plan.frequencies, peaks[has_peak]))
            for plan, peaks, has_peak in zip(
                self._samples.plans, self._peaks, self._has_peak, strict=True
            )
        ]
        return self._probe.tables(self._places, trimmer_settings, plans)

    def multipliers_per_table_entry(
        self, board_index: int, multipliers: Floats, sample_plan: TuningSamplePlan
    ) -> Floats:
        """Rearrange one board's Lagrange multipliers to match its flattened table of errors.

        `multipliers` has a multiplier for each of the solver's functions: the fixed samples, and
        then the error peaks. `sample_plan` lists the table's frequencies, which include those of
        the
        peaks.
        """
        planned = self._samples.is_planned[board_index]
        if not self._peaks.size:
            return multipliers[planned.ravel()]
        table = np.zeros((len(sample_plan.situations), len(sample_plan.frequencies)))
        columns = sample_plan.frequencies.searchsorted(self._samples.plans[board_index].frequencies)
        table[:, columns] = multipliers[: planned.size][planned.ravel()].reshape(len(table), -1)
        has_peak = self._has_peak[board_index]
        columns = sample_plan.frequencies.searchsorted(self._peaks[board_index, has_peak])
        np.add.at(
            table[self._situations[board_index]], columns, multipliers[planned.size :][has_peak]
        )
        return table.ravel()
