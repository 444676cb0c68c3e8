"""The worst board after tuning: the problem of Bandler, Liu and Tromp (1976).

    max over the boards of { min over the settings of { max over limits, frequencies, conditions } }

One setting serves the whole board, so the limits are searched together.

1. Tune the boards of the last iteration, and a few vertices.
2. Go to the vertices that the worst boards' gradients point at, while those are new.
3. Climb from each leading board whose gradient points into the box.

A thorough search also starts inside the box, and accounts for every vertex. Any setting bounds a
board's tuned error from above. So the settings of all vertices are predicted from those tuned so
far, and only a vertex that the prediction leaves above the worst case is tuned itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cluster import Backend
from design.arrays import Floats, Ints, first_rows
from design.vertices import all_vertices
from tolerance.worstcase.boards import condition_grid, places_near, scattering
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.search import Findings, SearchRequest
from tolerance.worstcase.tuning.pieces import TunedBoard
from tolerance.worstcase.tuning.prediction import Prediction
from tolerance.worstcase.tuning.tasks import Job, climbed, errors_at, run_job, tuned
from tolerance.worstcase.tuning.tuner import grids_of

_FEW_RANGES = 3  # up to this many, every search tunes every vertex
_COSTLY_RANGES = 6  # and up to this many, a thorough search of a costly model does
_SWEEP_SECONDS, _MOST_RANGES = 2.0, 20  # estimated, for one look at all vertices
_SAMPLED = 2048  # vertices that are looked at where there are too many
_MOST_TUNED, _WAVE = 1500, 48  # vertices that the predictions leave in doubt, and at a time
_EXACT = 96  # vertices just below the worst case, whose peaks between the samples are located
_BOARDS_IN_TASK, _LOOKS_IN_TASK = 6, 1024
_JUMPS = 12  # rounds of going where the gradients point
_RETUNED = 24  # boards at most, each of which was the worst until it was tuned again
_INSIDE_STARTS, _COSTLY_STARTS = 6, 2
_CLIMBS, _QUICK_STEPS, _THOROUGH_STEPS = 6, 5, 30
_INWARD = 1e-6  # of the response: a gradient that gains less than this over the box is level
_SAME_FUNCTION = 0.5  # a case takes an earlier one's key if their gradients are this close


class TunedSearch:
    """A `WorstCaseSearch` in which every board is tuned before it is judged."""

    def __init__(self, request: SearchRequest) -> None:
        problem, limits, nominal = request.problem, request.limits, request.nominal
        self._request = request
        self._problem, self._nominal, self._vertices = problem, nominal, request.vertices
        self._costly = problem.model.capabilities.costly
        # A costly model shares its calls among the workers, so its boards are tuned here.
        self._backend = Backend(problem) if self._costly else request.backend
        self._job = Job(problem.parameters, nominal, grids_of(problem, nominal, limits))
        self._rng = np.random.default_rng(request.entropy)
        self._ranges = scattering(problem)
        self._count = int(self._ranges.sum())
        self._size = max(problem.all_limits[i].size for i in limits)
        self._boards: dict[bytes, TunedBoard] = {}
        self._prediction = run_job(problem, (self._job, Prediction.from_the_centre, ()))

    def run(self) -> Findings:
        """Search, carrying the boards of the `followed` cases over."""
        thorough = self._request.depth == "thorough"
        followed = self._request.followed
        followed = followed[np.argsort(-followed.error, kind="stable")]
        settings = 0 * followed.offsets if followed.settings is None else followed.settings
        self._tune(places_near(self._problem, self._nominal, followed.offsets), settings)
        every = self._count <= (_COSTLY_RANGES if thorough and self._costly else _FEW_RANGES)
        if every:
            self._tune(self._every_vertex())
        elif thorough or not self._boards:
            drawn = np.sign(self._inside(self._count + 2))
            self._tune(np.concatenate([0 * drawn[:1], drawn, -drawn]))
        self._jump(thorough)
        if thorough:
            every = every or (not self._costly and self._account_for_vertices())
            self._tune(self._inside(_COSTLY_STARTS if self._costly else _INSIDE_STARTS))
        self._climb(thorough)
        if thorough:
            self._jump(thorough)
            self._retune()
        cases = _keyed(self._cases(), followed, self._nominal)
        return Findings(cases, "all-vertices" if every else "searched")

    def _leaders(self, count: int | None = None) -> list[TunedBoard]:
        count = count or 8 + 2 * len(self._nominal)
        return sorted(self._boards.values(), key=lambda board: -board.error)[:count]

    def _inside(self, count: int) -> Floats:
        return self._rng.uniform(-1, 1, (count, *self._ranges.shape)) * self._ranges

    def _every_vertex(self) -> Floats:
        high = all_vertices(np.flatnonzero(self._ranges).tolist(), self._ranges.size)
        return np.where(high.reshape(-1, *self._ranges.shape), 1.0, -1.0) * self._ranges

    def _map(
        self, function: Callable[..., Any], each: int, places: Floats, settings: Floats, *more: Any
    ) -> list[Any]:
        pieces = (slice(i, i + each) for i in range(0, len(places), each))
        tasks = [(self._job, function, (places[rows], settings[rows], *more)) for rows in pieces]
        return [found for part in self._backend.map(run_job, tasks) for found in part]

    def _tune(self, places: Floats, settings: Floats | None = None) -> int:
        """Tune the boards that are new, by default from predicted settings, and count them."""
        places = places + 0.0  # no negative zero
        rows = first_rows(places.reshape(len(places), self._ranges.size))
        rows = (
            rows[[places[row].tobytes() not in self._boards for row in rows]] if len(rows) else rows
        )
        settings = self._predicted(places[rows]) if settings is None else settings[rows]
        self._keep(self._map(tuned, _BOARDS_IN_TASK, places[rows], settings))
        return len(rows)

    def _keep(self, boards: list[TunedBoard]) -> None:
        """Keep each board, unless it is known with a better tuning."""
        for board in boards:
            known = self._boards.setdefault(key := (board.place + 0.0).tobytes(), board)
            self._boards[key] = board if board.error < known.error else known

    def _predicted(self, places: Floats) -> Floats:
        if not len(places):
            return np.zeros((0, len(self._nominal)))
        boards = [board for board in self._boards.values() if board.error < np.inf]
        known = np.array([board.place for board in boards])
        settings = np.reshape(
            [board.settings for board in boards], (len(boards), len(self._nominal))
        )
        return self._prediction.fitted(known, settings).at(places)

    def _jump(self, thorough: bool) -> None:
        for _ in range(_JUMPS):
            leaders = self._leaders(None if thorough else 2 + len(self._nominal) // 2)
            pulls = [
                (board, pull) for board in leaders for pull in board.pulls[: len(board.pieces)]
            ]
            # Each limit's own worst board too, so that the margins of the others mean something.
            for i in range(len(self._job.grids) if thorough else 0):
                board = max(self._boards.values(), key=lambda board: board.limits.error[i])
                pulls.append((board, board.pulls[len(board.pieces) + i]))
            pointed = np.array([np.where(pull == 0, board.place, pull) for board, pull in pulls])
            if not self._tune(np.where(pointed < 0, -1.0, 1.0) * self._ranges):
                return

    def _account_for_vertices(self) -> bool:
        """Tune the vertices that could be the worst, and say whether those were all there are."""
        limits, model = self._problem.all_limits, self._problem.model
        each = sum(
            len(at) * limits[i].spec.measurement.cost(model) for i, at in self._job.grids.items()
        )
        seconds = each * len(condition_grid(self._problem)) * 2.0 ** min(self._count, 100)
        every = self._count <= _MOST_RANGES and self._vertices != "search"
        every = every and (seconds < _SWEEP_SECONDS or self._vertices == "all")
        places = (
            self._every_vertex()
            if every
            else np.sign(self._inside(int(min(_SAMPLED, 1 + _SWEEP_SECONDS / each))))
        )
        places = np.array([place for place in places + 0.0 if place.tobytes() not in self._boards])
        bounds, settings = np.full(len(places), np.inf), np.zeros((len(places), len(self._nominal)))
        located, most = (
            np.zeros(len(places), bool),
            np.inf if self._vertices == "all" else _MOST_TUNED,
        )
        if len(places):  # the boards that need the most of each trimmer's range
            guessed = self._predicted(places)
            self._tune(places[np.concatenate([guessed.argmin(axis=0), guessed.argmax(axis=0)])])
        while (
            len(places)
            and len(self._boards) < most
            and (worst := self._leaders(1)[0].error) < np.inf
        ):
            doubtful = np.flatnonzero(bounds > worst)
            if len(doubtful):
                guessed = self._predicted(places[doubtful])
                found = np.array(
                    self._map(errors_at, _LOOKS_IN_TASK, places[doubtful], guessed, False)
                )
                better = (found < bounds[doubtful]) & ~located[doubtful]
                bounds[doubtful[better]], settings[doubtful[better]] = (
                    found[better],
                    guessed[better],
                )
            top = np.argsort(-bounds, kind="stable")
            if len(rows := top[:_WAVE][bounds[top[:_WAVE]] > worst]):
                self._tune(places[rows], settings[rows])
                bounds[rows] = -np.inf
            elif located.any():
                return every
            else:
                located[rows := top[:_EXACT]] = True
                exact = self._map(errors_at, _EXACT // 4, places[rows], settings[rows], True)
                bounds[rows] = np.where(bounds[rows] > -np.inf, exact, -np.inf)
        return every and not len(places)

    def _climb(self, thorough: bool) -> None:
        def gain(board: TunedBoard) -> float:
            pull = board.pulls[0]
            return float(np.sum(np.abs(pull) - pull * board.place))

        def is_inside(board: TunedBoard) -> bool:
            return bool((np.abs(board.place[self._ranges]) < 1).any())

        leaders, worst = self._leaders(), self._leaders(1)[0].error
        least = max(_INWARD, self._problem.noise) * (abs(worst) + self._size)
        # A vertex whose gradient points at a worse vertex has a maximum between the two.
        hopeful = [b for b in leaders if least < gain(b) and b.error + gain(b) / 2 > worst - least]
        inside = [b for b in self._leaders(len(self._boards)) if is_inside(b) and gain(b) > least]
        boards = list(
            {id(b): b for b in [*hopeful[:_CLIMBS], *inside[: _CLIMBS if thorough else 2]]}.values()
        )
        if not boards or worst == np.inf:
            return
        places, settings = (
            np.array([b.place for b in boards]),
            np.array([b.settings for b in boards]),
        )
        found = self._map(
            climbed, 1, places, settings, _THOROUGH_STEPS if thorough else _QUICK_STEPS
        )
        for board in filter(is_inside, boards):  # the end of its climb takes its place
            del self._boards[(board.place + 0.0).tobytes()]
        self._keep(found)

    def _retune(self) -> None:
        """Tune the worst board from other settings too, in case its own are only locally best."""
        tried: set[bytes] = set()
        while len(tried) < _RETUNED and (board := self._leaders(1)[0]).place.tobytes() not in tried:
            tried.add(board.place.tobytes())
            starts = [
                self._prediction.at(board.place[None])[0],
                0 * board.settings,
                -board.settings,
            ]
            self._keep(self._map(tuned, 1, np.repeat([board.place], 3, axis=0), np.array(starts)))

    def _cases(self) -> Cases:
        """Return the leaders' pieces, each limit's worst, and the boards of extreme settings."""
        boards = list(self._boards.values())
        settings = np.array([board.settings for board in boards])
        extreme = [
            boards[i]
            for i in np.concatenate([settings.argmin(axis=0), settings.argmax(axis=0)])[
                np.tile(settings.any(axis=0), 2)
            ]
        ]
        chosen = {id(board): board for board in [*self._leaders(), *extreme]}
        cases = Cases.join([board.pieces for board in chosen.values()])
        limits = Cases.join([board.limits for board in boards])
        rows = np.array([limits.worst_of(i) for i in self._job.grids])
        return Cases.join([cases, limits[rows]])


def _keyed(cases: Cases, followed: Cases, nominal: Floats) -> Cases:
    """Give each case the key of the followed one that it continues, if there is one."""
    if not len(followed):
        return cases
    new, old = (np.nan_to_num(own.gradient * nominal) for own in (cases, followed))
    sizes = np.abs(new).sum(axis=1)[:, None] + np.finfo(float).tiny
    apart = np.abs(new[:, None] - old).sum(axis=2) / sizes
    apart += np.abs(cases.offsets[:, None] - followed.offsets).max(axis=2, initial=0)
    keys: Ints = np.full(len(cases), NO_KEY)
    taken = {NO_KEY}
    for flat in np.argsort(apart, axis=None, kind="stable")[: (apart < _SAME_FUNCTION).sum()]:
        row, column = divmod(int(flat), len(followed))
        if keys[row] == NO_KEY and (key := int(followed.key[column])) not in taken:
            keys[row] = key
            taken.add(key)
    return replace(cases, key=keys)
