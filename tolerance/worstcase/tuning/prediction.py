"""Predicting a board's settings, so that its tuning starts close to the end."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from tolerance.worstcase.tuning.tuner import BoardTuningState, TrimmerTuner

_WEAKEST = 0.02  # of the trimmers' strongest joint effect: weaker ones are left to the solver
_TRUST = 2.0  # the number of tuned boards that weigh as much as the prediction before them
_SLACK_SHARE = 0.3  # of the samples: those with the smallest errors are too slack to matter


class TrimmerSettingPredictor(NamedTuple):
    """Predicts trimmer settings from part offsets, linearly from the nearest tuned board."""

    slopes: Floats  # (n, n) of the settings by the place
    places: Floats  # (K, n) of the known boards
    settings: Floats  # (K, n)

    @staticmethod
    def from_tuned_board(tuner: TrimmerTuner, tuning: BoardTuningState) -> TrimmerSettingPredictor:
        """Build a predictor from the sensitivities of one tuned board.

        It moves the trimmers so as to cancel, by least squares, the effect of part changes on that
        board's larger errors.
        """
        size = len(tuning.place)
        slopes = np.zeros((size, size))
        for group in tuning.groups:
            tables = [table for index, table in group.tables.items() if index in tuner.aims]
            by_place = []
            for table in tables:
                moves = tuner.situations.value_slopes_by_part_offset(
                    tuning.place, table.plan.situations
                )
                by_place.append((table.by_parameter * moves[:, None]).reshape(-1, size))
            by_setting = [(table.by_parameter * tuner.reach).reshape(-1, size) for table in tables]
            errors = np.concatenate([table.error.ravel() for table in tables])
            matrix = np.hstack([np.vstack(by_place), np.vstack(by_setting)[:, group.trimmers]])
            matrix = matrix[errors >= np.quantile(errors, _SLACK_SHARE, method="higher")]
            # Each sample counts alike, however steep a nearby null makes it.
            matrix /= np.linalg.norm(matrix, axis=1, keepdims=True) + np.finfo(float).tiny
            response = np.linalg.lstsq(matrix[:, size:], matrix[:, :size], _WEAKEST)[0]
            slopes[:, group.trimmers] = -response.T
        return TrimmerSettingPredictor(slopes, tuning.place[None], tuning.settings[None])

    def updated_with_tuned_boards(
        self, part_offsets: Floats, trimmer_settings: Floats
    ) -> TrimmerSettingPredictor:
        """Return a predictor refitted to further tuned boards, given their offsets and settings."""
        part_offsets = np.vstack([self.places, part_offsets])
        trimmer_settings = np.vstack([self.settings, trimmer_settings])
        slopes = self.slopes.copy()
        deviations = part_offsets - part_offsets.mean(axis=0)
        for trimmer in np.flatnonzero(trimmer_settings.any(axis=0)):
            # A trimmer at the end of its range would have gone further, so it says too little.
            free = np.abs(trimmer_settings[:, trimmer]) < 1
            if free.sum() > 1:
                misses = (
                    trimmer_settings[free, trimmer] - part_offsets[free] @ self.slopes[:, trimmer]
                )
                normal = deviations[free].T @ deviations[free] + _TRUST * np.eye(len(slopes))
                moments = deviations[free].T @ (misses - misses.mean())
                slopes[:, trimmer] += np.linalg.solve(normal, moments)
        return TrimmerSettingPredictor(slopes, part_offsets, trimmer_settings)

    def predict(self, part_offsets: Floats) -> Floats:
        """Predict a row of trimmer settings for each row of `part_offsets`."""
        nearest = (2 * part_offsets @ self.places.T - (self.places**2).sum(axis=1)).argmax(axis=1)
        changes = (part_offsets - self.places[nearest]) @ self.slopes
        return np.clip(self.settings[nearest] + changes, -1, 1)
