"""A nonlinear model of one limit's error, for many parts that act in only a few ways.

The parts of a long filter mostly change its delay, its damping and its gain. A ripple that these
move is far from linear in the parts, but it is a smooth function of those few effects. So boards
whose linear predictions are alike are taken to depart from them alike, and the departure is fitted
as a Gaussian process of the linear prediction. This is an active subspace (Constantine, 2015) that
needs no choice of a dimension. Each board is also predicted from the others, which tests the fit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from design.arrays import Floats, Ints
from tolerance.worstcase.blackbox.outcomes import (
    OutcomeErrorCurves,
    SimulatedOutcomeStore,
    interpolate_table_by_frequency,
)
from tolerance.worstcase.blackbox.prediction import LinearizedError

_WEAK = 0.02  # of the strongest effect: no board is aimed at a weaker one, which hardly bends
_PAIRS = 32  # of opposite vertices to fit, which are about twice the terms of a cubic in 4 effects
_INNER_BOARDS = 16  # to fit too, as vertices that are aimed at an effect leave the middle empty
_LENGTH = 1.5  # over which the departure keeps its trend, in distances to the furthest board
_UNEXPLAINED = 1e-6  # of the variance, which is left to noise and to effects that were not seen
_STARTS = 1024  # vertices on which the model is evaluated, to start its climbs from the best


def gaussian_process_training_offsets(
    linearization: LinearizedError, rng: np.random.Generator
) -> Floats:
    """Return the part offsets to simulate as training data for a nonlinear error model.

    They span the directions in which the error's gradients, over all frequencies, are largest.
    """
    vertices = _random_influential_corner_moves(linearization, rng, _PAIRS + _INNER_BOARDS)
    shares = rng.uniform(0.2, 0.8, (_INNER_BOARDS, 1))
    moves = np.vstack([vertices[:_PAIRS], -vertices[:_PAIRS], shares * vertices[_PAIRS:]])
    return linearization.outcome.offsets + moves


def _gradient_principal_components(linearization: LinearizedError) -> tuple[Floats, Floats]:
    """Return the combinations of parts that affect one limit's error most, by an SVD.

    The decomposed matrix holds the error's scaled gradient at each frequency. The results are its R
    singular values, and their directions (R, n) among the n parameters.
    """
    scale = np.maximum(linearization.spread, linearization.spread[linearization.ceiling.argmax()])
    _, sizes, directions = np.linalg.svd(linearization.pull / scale[:, None], full_matrices=False)
    return sizes, directions


def _random_influential_corner_moves(
    linearization: LinearizedError, rng: np.random.Generator, count: int
) -> Floats:
    """Return random moves from the box's centre to vertices that change the error much.

    Each goes as far as it can along a random mix of the gradients' main singular vectors. Choosing
    each part's end at random would not do, since the effects of many parts cancel.
    """
    sizes, directions = _gradient_principal_components(linearization)
    strong = directions[sizes > _WEAK * sizes[0]]
    signs = np.where(rng.normal(size=(count, len(strong))) @ strong > 0, 1.0, -1.0)
    return signs * linearization.parts


class GaussianProcessErrorModel(LinearizedError):
    """A model of one limit's error: linear in the parts, plus a Gaussian-process residual.

    It is linearised at the centre of the tolerances, and the residual is fitted to the simulated
    outcomes `trials`.
    """

    def __init__(
        self,
        outcomes: SimulatedOutcomeStore,
        tangent: LinearizedError,
        limit: int,
        trials: Sequence[OutcomeErrorCurves],
        rng: np.random.Generator,
    ) -> None:
        centre = tangent.outcome
        super().__init__(outcomes, centre, limit)
        # A part with a wide tolerance bends the response by itself, and not through an effect.
        self._bends = tangent._bends
        self.is_bent = tangent.is_bent
        trials = list(dict.fromkeys([centre, *trials]))
        boards = np.array([trial.offsets for trial in trials])
        sizes, directions = _gradient_principal_components(self)
        to_effects = directions.T * sizes
        sites = (boards - centre.offsets) @ to_effects
        length = _LENGTH * np.linalg.norm(sites, axis=1).max()
        self._to_effects = to_effects / length  # (n, R)
        self._sites = sites / length  # (K, R)

        departures = self.interpolate_curves_on_grid([trial.curves[limit] for trial in trials])
        departures -= super().predict_errors(boards)
        inverse = np.linalg.inv(
            self._covariance_with_training_points(boards) + _UNEXPLAINED * np.eye(len(boards))
        )
        self._weights = inverse @ departures  # (K, F)
        # By how much a board is missed at each frequency, when it is left out of the fit.
        self.misfit = np.abs(self._weights / np.diag(inverse)[:, None]).max(axis=0)

        starts = centre.offsets + _random_influential_corner_moves(self, rng, _STARTS)
        self._worst_boards, self.ceiling = self._maximise_by_flipping_parts(
            starts[self.predict_errors(starts).argmax(axis=0)]
        )

    def predict_errors(self, offsets: Floats) -> Floats:
        return (
            super().predict_errors(offsets)
            + self._covariance_with_training_points(offsets) @ self._weights
        )

    def predict_gradient_at_offsets(self, offsets: Floats, frequency: Floats) -> Floats:
        pulls = self._gradient_per_frequency(np.tile(offsets, (len(self.frequency), 1)))
        return interpolate_table_by_frequency(frequency, self.frequency, pulls)

    def _worst_vertex_directions(self, frequency_indices: Ints) -> Floats:
        return self._worst_boards[frequency_indices]

    def _covariance_with_training_points(self, offsets: Floats) -> Floats:
        """Return the kernel covariance of each row of `offsets` with each training point."""
        sites = (offsets - self.outcome.offsets) @ self._to_effects
        squares = (sites**2).sum(axis=1)[:, None] + (self._sites**2).sum(axis=1)
        return np.asarray(np.exp(sites @ self._sites.T - squares / 2))

    def _gradient_per_frequency(self, offsets_per_frequency: Floats) -> Floats:
        """Return the predicted error's gradient by the part offsets, a row per frequency.

        Each frequency has its own part offsets, in the matching row of `offsets_per_frequency`.
        """
        weighted = self._covariance_with_training_points(offsets_per_frequency) * self._weights.T
        sites = (offsets_per_frequency - self.outcome.offsets) @ self._to_effects
        by_site = weighted @ self._sites - weighted.sum(axis=1)[:, None] * sites
        return np.asarray(self.pull + by_site @ self._to_effects.T)

    def _maximise_by_flipping_parts(self, offsets_per_frequency: Floats) -> tuple[Floats, Floats]:
        """Maximise the predicted error at each frequency, by flipping one part at a time.

        A flip moves the most promising part to its other tolerance end. Return the offsets and the
        errors that are reached.
        """
        rows = np.arange(len(offsets_per_frequency))
        heights = np.diag(self.predict_errors(offsets_per_frequency))
        for _ in range(2 * offsets_per_frequency.shape[1]):
            gains = np.where(
                self.parts,
                -offsets_per_frequency * self._gradient_per_frequency(offsets_per_frequency),
                -np.inf,
            )
            flipped = offsets_per_frequency.copy()
            flipped[rows, gains.argmax(axis=1)] *= -1
            errors = np.diag(self.predict_errors(flipped))
            if not np.any(errors > heights):
                break
            offsets_per_frequency = np.where(
                (errors > heights)[:, None], flipped, offsets_per_frequency
            )
            heights = np.maximum(errors, heights)
        return offsets_per_frequency, heights
