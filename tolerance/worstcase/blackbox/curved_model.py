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
from tolerance.worstcase.blackbox.outcomes import SweptOutcome, SweptOutcomes, interpolate_rows
from tolerance.worstcase.blackbox.prediction import Tangent

_WEAK = 0.02  # of the strongest effect: no board is aimed at a weaker one, which hardly bends
_PAIRS = 32  # of opposite vertices to fit, which are about twice the terms of a cubic in 4 effects
_INNER_BOARDS = 16  # to fit too, as vertices that are aimed at an effect leave the middle empty
_LENGTH = 1.5  # over which the departure keeps its trend, in distances to the furthest board
_UNEXPLAINED = 1e-6  # of the variance, which is left to noise and to effects that were not seen
_STARTS = 1024  # vertices on which the model is evaluated, to start its climbs from the best


def boards_to_fit(tangent: Tangent, rng: np.random.Generator) -> Floats:
    """Return the offsets of boards that span the effects which the gradients show."""
    vertices = _aim_at_effects(tangent, rng, _PAIRS + _INNER_BOARDS)
    shares = rng.uniform(0.2, 0.8, (_INNER_BOARDS, 1))
    moves = np.vstack([vertices[:_PAIRS], -vertices[:_PAIRS], shares * vertices[_PAIRS:]])
    return tangent.outcome.offsets + moves


def _effects(tangent: Tangent) -> tuple[Floats, Floats]:
    """Return the sizes (R,) of the parts' independent effects, and their directions (R, n)."""
    scale = np.maximum(tangent.spread, tangent.spread[tangent.ceiling.argmax()])
    _, sizes, directions = np.linalg.svd(tangent.pull / scale[:, None], full_matrices=False)
    return sizes, directions


def _aim_at_effects(tangent: Tangent, rng: np.random.Generator, count: int) -> Floats:
    """Return moves from the centre to the vertices that go furthest in random mixes of effects.

    A vertex that is drawn part by part would not do, since the effects of many parts cancel.
    """
    sizes, directions = _effects(tangent)
    strong = directions[sizes > _WEAK * sizes[0]]
    signs = np.where(rng.normal(size=(count, len(strong))) @ strong > 0, 1.0, -1.0)
    return signs * tangent.parts


class CurvedModel(Tangent):
    """The linear model at the centre of the parts, plus its departure as fitted to the `trials`."""

    def __init__(
        self,
        outcomes: SweptOutcomes,
        tangent: Tangent,
        limit: int,
        trials: Sequence[SweptOutcome],
        rng: np.random.Generator,
    ) -> None:
        centre = tangent.outcome
        super().__init__(outcomes, centre, limit)
        # A part with a wide tolerance bends the response by itself, and not through an effect.
        self._bends = tangent._bends
        self.is_bent = tangent.is_bent
        trials = list(dict.fromkeys([centre, *trials]))
        boards = np.array([trial.offsets for trial in trials])
        sizes, directions = _effects(self)
        to_effects = directions.T * sizes
        sites = (boards - centre.offsets) @ to_effects
        length = _LENGTH * np.linalg.norm(sites, axis=1).max()
        self._to_effects = to_effects / length  # (n, R)
        self._sites = sites / length  # (K, R)

        departures = self.on_grid([trial.curves[limit] for trial in trials])
        departures -= super().errors(boards)
        inverse = np.linalg.inv(self._likeness(boards) + _UNEXPLAINED * np.eye(len(boards)))
        self._weights = inverse @ departures  # (K, F)
        # By how much a board is missed at each frequency, when it is left out of the fit.
        self.misfit = np.abs(self._weights / np.diag(inverse)[:, None]).max(axis=0)

        starts = centre.offsets + _aim_at_effects(self, rng, _STARTS)
        self._worst_boards, self.ceiling = self._climb(starts[self.errors(starts).argmax(axis=0)])

    def errors(self, offsets: Floats) -> Floats:
        return super().errors(offsets) + self._likeness(offsets) @ self._weights

    def pull_of_board(self, offsets: Floats, frequency: Floats) -> Floats:
        pulls = self._pulls(np.tile(offsets, (len(self.frequency), 1)))
        return interpolate_rows(frequency, self.frequency, pulls)

    def _worst_directions(self, rows: Ints) -> Floats:
        return self._worst_boards[rows]

    def _likeness(self, offsets: Floats) -> Floats:
        """Return the covariance of each of these boards with each one that was fitted."""
        sites = (offsets - self.outcome.offsets) @ self._to_effects
        squares = (sites**2).sum(axis=1)[:, None] + (self._sites**2).sum(axis=1)
        return np.asarray(np.exp(sites @ self._sites.T - squares / 2))

    def _pulls(self, boards: Floats) -> Floats:
        """Return the gradient (F, n) at each frequency, for the board in that frequency's row."""
        weighted = self._likeness(boards) * self._weights.T
        sites = (boards - self.outcome.offsets) @ self._to_effects
        by_site = weighted @ self._sites - weighted.sum(axis=1)[:, None] * sites
        return np.asarray(self.pull + by_site @ self._to_effects.T)

    def _climb(self, boards: Floats) -> tuple[Floats, Floats]:
        """Flip each frequency's most promising part while that gains. Return boards and errors."""
        rows = np.arange(len(boards))
        heights = np.diag(self.errors(boards))
        for _ in range(2 * boards.shape[1]):
            gains = np.where(self.parts, -boards * self._pulls(boards), -np.inf)
            flipped = boards.copy()
            flipped[rows, gains.argmax(axis=1)] *= -1
            errors = np.diag(self.errors(flipped))
            if not np.any(errors > heights):
                break
            boards = np.where((errors > heights)[:, None], flipped, boards)
            heights = np.maximum(errors, heights)
        return boards, heights
