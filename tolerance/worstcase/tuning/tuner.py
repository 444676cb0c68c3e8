"""The tuning of one board, which is a minimax problem of its own:

    V(board) = min over the settings t of { max over limits, frequencies and conditions of f }

The minimax solver sees the errors on a grid. The peaks of its result join the grid, and it goes on
until they add nothing. The error that is returned is always that of the last setting over the whole
band, so a tuning that is only locally best errs on the safe side.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.peaks.cubic import find_peaks, scan
from design.peaks.ripple import resolved_curve
from design.solvers.interface import Evaluation, NotFiniteError, Region
from design.solvers.methods import Solver
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.boards import Boards, condition_grid
from tolerance.worstcase.box import Box, never_nan
from tolerance.worstcase.cases import NO_KEY, Cases

_CELLS = 8  # of a band's grid, before it is refined
_COSTLY_SAMPLES = 101
_EXCHANGES = 8  # a peak's place converges quadratically, so this only bounds the time
_ROUGH = 3e-3  # of a response, which is finer than a histogram shows
_EVALUATIONS = 40  # of one run of the solver
_CLEARANCE = 1e-3  # the damping that a setting keeps, as in `tolerance.centering.barrier`

Grids = dict[int, Floats]  # frequencies, by the index of their limit


class Table(NamedTuple):
    """One board's errors at one setting: a row for each limit, condition and frequency."""

    limit: Ints
    condition: Ints  # the row of the board's conditions
    frequency: Floats
    error: Floats
    by_parameter: Floats  # (rows, n)

    @staticmethod
    def join(parts: Sequence[tuple[Any, ...]]) -> Table:
        return Table._make(map(np.concatenate, zip(*parts, strict=True)))


@dataclass
class Tuning:
    """One board while it is being tuned, and afterwards."""

    place: Floats  # as in `Boards.places`
    settings: Floats  # (n,), 0 for a part that is not tuned
    conditions: Floats  # (C, c), at which it is tried
    offsets: Floats  # (C, n), where those put it in the tolerance box
    grids: Grids
    table: Table = field(init=False)
    multipliers: Floats = field(init=False)  # of the table's rows

    @property
    def error(self) -> float:
        """The largest error at the `settings`. Rows that only guard stability have the limit -1."""
        return float(self.table.error[self.table.limit >= 0].max())

    def extend(self, table: Table) -> None:
        """Add rows that the solver has not seen."""
        self.table = Table.join([self.table, table])
        self.multipliers = np.append(self.multipliers, np.zeros(len(table.error)))


def grids_of(problem: ToleranceProblem, nominal: Floats, limits: Sequence[int]) -> Grids:
    """Return frequencies that resolve each limit's error at the centre of the box."""
    grids, capabilities = {}, problem.model.capabilities
    for box in (Box(problem, i, nominal, problem.tolerances) for i in limits):
        domain = box.limit.spec.domain
        if capabilities.costly:
            grids[box.index] = domain.grid(capabilities.samples or _COSTLY_SAMPLES, box.kinks)
        else:
            grids[box.index] = domain.survey(box.curves, box.centre, _CELLS, box.kinks)[0]
    return grids


class Tuner:
    """Tunes boards for the limits that have `grids`, and keeps them stable.

    It stops within the share `precision` of a response.
    """

    def __init__(
        self, problem: ToleranceProblem, nominal: Floats, grids: Grids, precision: float
    ) -> None:
        assert problem.tolerances.trimmers is not None
        self.problem, self.nominal, self.grids, self._precision = problem, nominal, grids, precision
        self.boxes = {i: Box(problem, i, nominal, problem.tolerances) for i in grids}
        self.box, trimmers = next(iter(self.boxes.values())), problem.tolerances.trimmers
        self.tuned = trimmers.tuned
        # What a setting of 1 adds to each tuned part.
        self.reach = (trimmers.half_width * trimmers.units(nominal))[self.tuned]
        self.size = max(box.limit.size for box in self.boxes.values())
        ones, none = np.ones(len(self.tuned)), np.empty(0)
        self._region = Region(-ones, ones, np.empty((0, len(ones))), none, none)
        poles = set(range(len(problem.limits), len(problem.all_limits))) - set(grids)
        self._guard = (
            Tuner(problem, nominal, grids_of(problem, nominal, sorted(poles)), _CLEARANCE)
            if poles
            else None
        )

    def tune(self, places: Floats, settings: Floats, roughly: bool = False) -> list[Tuning]:
        """Tune the boards at `places`, starting from `settings` (P, n).

        `roughly` stops sooner for a board whose verdict is clear.
        """
        boards, grid = Boards(self.problem, self.nominal, places), condition_grid(self.problem)
        going = tunings = [
            Tuning(
                place,
                start.copy(),
                grid,
                boards.offsets_at(np.full(len(grid), row), grid),
                self.grids,
            )
            for row, (place, start) in enumerate(zip(places, settings, strict=True))
        ]
        for turn in range(_EXCHANGES):
            for tuning in going:
                self._solve(tuning)
            going, unfinished = [tuning for tuning in going if tuning.error < np.inf], []
            for tuning, error in zip(going, self._add_worst_places(going), strict=True):
                excess = (error - tuning.error) / (abs(tuning.error) + self.size or 1.0)
                if excess <= self._precision:
                    continue
                clear = roughly and excess < _ROUGH and (error > 0) == (tuning.error > 0)
                if clear or turn == _EXCHANGES - 1:
                    tuning.extend(self._table(tuning, tuning.settings, tuning.grids))
                else:
                    unfinished.append(tuning)
            if not (going := unfinished):
                break
        return tunings

    def errors(self, places: Floats, settings: Floats, exact: bool) -> Floats:
        """Return each board's largest error at its `settings`: on the grids, or `exact`.

        A setting that is not stable gives infinity.
        """
        boards, every = Boards(self.problem, self.nominal, places), np.arange(len(places))
        worst = np.full(len(places), -np.inf)
        for conditions in condition_grid(self.problem):
            points = self.box.points(boards.offsets_at(every, conditions), settings)
            found = self._largest(points)[0].max(axis=1) if exact else self._sampled(points)
            if self._guard:
                found[self._guard._sampled(points) > 0] = np.inf
            worst = np.maximum(worst, found)
        return worst

    def least_stable(self, tuning: Tuning) -> list[Cases]:
        """Return the least stable pole of each group at the board's settings, as a case."""
        if not (guard := self._guard):
            return []
        table = guard._table(tuning, tuning.settings, guard.grids)
        offsets, count = tuning.offsets[table.condition], len(table.error)
        cases = Cases(
            np.full(count, NO_KEY), table.limit, table.frequency, np.zeros(count, bool), offsets,
            table.error, 0 * offsets,
        )  # fmt: skip
        return [cases[np.array([cases.worst_of(index)])] for index in guard.grids]

    def _sampled(self, points: Floats) -> Floats:
        found = [
            box.limit.errors(box.model, points, self.grids[i]).value
            for i, box in self.boxes.items()
        ]
        return never_nan(np.hstack(found)).max(axis=1)

    def _table(self, tuning: Tuning, settings: Floats, grids: Grids) -> Table:
        points, parts = self.box.points(tuning.offsets, settings), []
        for index, at in grids.items():
            error, _, by_parameter = self.boxes[index].limit.errors(
                self.problem.model, points, at, "all"
            )
            parts.append((
                np.full(error.size, index), np.arange(len(points)).repeat(len(at)),
                np.tile(at, len(points)), never_nan(error.ravel()),
                np.reshape(np.asarray(by_parameter), (error.size, -1)),
            ))  # fmt: skip
        return Table.join(parts)

    def _solve(self, tuning: Tuning) -> None:
        """Move the board's settings to the best on its grids."""
        tables: dict[bytes, Table] = {}
        barrier = self._barrier(tuning)

        def objective(x: Floats) -> Evaluation:
            settings = np.zeros(len(self.nominal))
            settings[self.tuned] = x
            table = self._table(tuning, settings, tuning.grids)
            if barrier and self._guard:
                poles, (level, slope) = (
                    self._guard._table(tuning, settings, self._guard.grids),
                    barrier,
                )
                guards = poles._replace(
                    limit=np.full(len(poles.limit), -1), error=level + slope * poles.error,
                    by_parameter=slope * poles.by_parameter,
                )  # fmt: skip
                table = Table.join([table, guards])
            tables[x.tobytes()] = table
            slopes = table.by_parameter[:, self.tuned] * self.reach
            return Evaluation(table.error, slopes, np.arange(len(table.error)))

        options = {
            "maxfev": _EVALUATIONS, "x_scale": 1.0, "initial_step": 1.0, "ftol": self._precision,
            "gtol": 10 * self._precision**0.5,
        }  # fmt: skip
        with suppress(NotFiniteError):
            found = Solver(
                objective, tuning.settings[self.tuned], self._region, "sqp", options
            ).solve()
            assert found.multipliers is not None
            tuning.settings[self.tuned], tuning.multipliers = found.x, found.multipliers
            tuning.table = tables[found.x.tobytes()]
            return
        [tuning.table] = tables.values()
        tuning.multipliers = np.zeros(len(tuning.table.error))

    def _barrier(self, tuning: Tuning) -> tuple[float, float] | None:
        """Make the board's setting stable, and return the line that turns instability into error.

        That error is above the present one for any setting that has lost most of its damping. There
        is none for a board that no setting makes stable, which the search for poles reports.
        """
        if not (guard := self._guard):
            return None
        instability = guard._table(tuning, tuning.settings, guard.grids).error.max()
        if instability > 0:
            [stable] = guard.tune(tuning.place[None], tuning.settings[None])
            if (instability := stable.error) > 0:
                return None
            tuning.settings = stable.settings
        present = self._table(tuning, tuning.settings, tuning.grids).error.max()
        scale = abs(present) + self.size or 1.0
        return present + scale, scale / max(min(_CLEARANCE, -instability / 2), 1e-12)

    def _add_worst_places(self, tunings: list[Tuning]) -> Floats:
        """Add each board's worst frequencies and conditions to its grids, and return its error."""
        smooth = any(box.limit.spec.domain.interval for box in self.boxes.values())
        if not tunings or not (smooth or self.problem.tolerances.conditions.any()):
            return np.array([tuning.error for tuning in tunings])
        settings = np.array([tuning.settings for tuning in tunings])
        boards = Boards(self.problem, self.nominal, np.array([tuning.place for tuning in tunings]))
        peaks: list[
            tuple[int, Ints, Floats]
        ] = []  # each a limit, with boards and their frequencies

        def errors(rows: Ints, offsets: Floats) -> tuple[Floats, Floats]:
            error, frequency, found = self._largest(self.box.points(offsets, settings[rows]))
            if not peaks:  # those of the first call, which is at the grid of conditions
                peaks.extend((index, rows[curve], at) for index, curve, at in found)
            return error, frequency

        worst = boards.at_their_worst(errors, exactly=True)
        for row, tuning in enumerate(tunings):
            tuning.grids = {
                index: np.union1d(tuning.grids[index], [highest, *at[owner == row]])
                for (index, owner, at), highest in zip(peaks, worst.frequency[row], strict=True)
            }
            own = worst.error[row].argmax() % worst.offsets.shape[1]
            if not (tuning.conditions == worst.conditions[row, own]).all(axis=1).any():
                tuning.conditions = np.vstack([tuning.conditions, worst.conditions[row, own]])
                tuning.offsets = np.vstack([tuning.offsets, worst.offsets[row, own]])
        return worst.error.max(axis=1)

    def _largest(self, points: Floats) -> tuple[Floats, Floats, list[tuple[int, Ints, Floats]]]:
        """Return each point's largest error and its frequency for each limit, and all the peaks."""
        error, frequency = np.empty((2, len(points), len(self.boxes)))
        peaks = []
        for column, (index, box) in enumerate(self.boxes.items()):
            curve, at, height, inner = _candidates(box, points, self.grids[index])
            order = np.lexsort((height, curve))
            best = order[np.searchsorted(curve[order], range(len(points)), "right") - 1]
            error[:, column], frequency[:, column] = height[best], at[best]
            peaks.append((index, curve[len(curve) - inner :], at[len(curve) - inner :]))
        return error, frequency, peaks


def _candidates(box: Box, points: Floats, grid: Floats) -> tuple[Ints, Floats, Floats, int]:
    """Return the point, the frequency and the error of samples and then of peaks, and how many."""
    if not box.limit.spec.domain.interval:
        error = box.limit.errors(box.model, points, grid).value.ravel()
        return (
            np.arange(len(points)).repeat(len(grid)),
            np.tile(grid, len(points)),
            never_nan(error),
            0,
        )
    if box.model.capabilities.costly:
        found = [
            resolved_curve(
                box.curve_of(point), grid, box.limit.size, box.model.capabilities.noise
            ).candidates
            for point in points
        ]
        curve = np.arange(len(points)).repeat([len(own.error) for own in found])
        at, error, _ = map(np.concatenate, zip(*found, strict=True))
        return curve, at, never_nan(error), len(curve)
    samples = scan(box.curves, points, grid)
    peaks = find_peaks(box.curves, points, samples)
    curve, at, error = (np.concatenate(pair) for pair in zip(samples[:3], peaks[:3], strict=True))
    return curve, at, never_nan(error), len(peaks.curve)
