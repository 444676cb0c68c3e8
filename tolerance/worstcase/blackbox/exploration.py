"""Choosing which outcomes to sweep, so that few calls find the worst.

1. A small box has all its vertices swept. In a large one, the gradients at the centre and at random
   vertices point at a vertex for each frequency. The most threatening are swept, and point onwards.
   `basins.py` adds the vertices that no gradient points at, and climbs from the best separate ones.
2. The active cases are those that reach the envelope of all the outcomes swept. Each is refined by
   the vertices that its own gradient points at, and by its neighbours, while that makes new ones.
3. An active case whose gradient points into the box climbs there.

A gradient costs a call for each parameter. `local_model.py` says which cases can do without one.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, first_rows
from design.peaks.ripple import SampledCurve
from design.vertices import all_vertices
from tolerance.worstcase.ascent import Starts, ascend
from tolerance.worstcase.blackbox.basins import common_modes
from tolerance.worstcase.blackbox.local_model import Bulge
from tolerance.worstcase.blackbox.outcomes import Outcome, Outcomes
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.flips import flipped, weakest

_GUESS_ROUNDS = 2
_GUESSES = 6  # vertices swept in one round, for each limit and toleranced parameter
_MOST_CLIMBED = 60  # inner points, after which no climb starts: one towards a null has no end
_FIRST_PROBES = 3  # the centre, and two more in case its curvatures cancel
_NEAR = 0.03  # of what the tolerances add to the worst case: closer ones need true gradients
_COMPARED = 64  # the highest outcomes of a limit, among which its active cases are sought


class Effort(NamedTuple):
    """How hard to search."""

    active: int  # cases that are refined
    each_limit: int  # and of each limit besides, however far it is from the worst
    rounds: int
    singles: int  # flips of a case, those that hold least firmly first
    paired: int
    steps: int  # of a climb
    doubts: bool  # whether a lower case is suspected of leading to a worse one inside the box


QUICK = Effort(active=8, each_limit=1, rounds=2, singles=2, paired=2, steps=4, doubts=False)
THOROUGH = Effort(active=12, each_limit=2, rounds=12, singles=64, paired=4, steps=25, doubts=True)


class ActiveCase(NamedTuple):
    """An outcome that is the worst of all at one frequency of one limit."""

    error: float
    limit: int
    frequency: float
    outcome: Outcome


class Explorer:
    """The moves of the search. Each adds to `outcomes`."""

    def __init__(self, outcomes: Outcomes, effort: Effort, rng: np.random.Generator) -> None:
        self.outcomes, self.box, self._effort, self._rng = outcomes, outcomes.box, effort, rng
        self._size, self._varied = len(self.box.nominal), len(self.box.varied)
        self._bulges: list[Bulge] = []  # of each limit, once all vertices have been compared
        self._compared: tuple[list[SampledCurve], list[list[ActiveCase]]] = [], []

    def every_vertex(self) -> Floats:
        return self.box.vertex(all_vertices(self.box.varied.tolist(), self._size))

    def guess_vertices(self) -> None:
        """Follow the gradients from many starts. One set of differences serves all frequencies."""
        drawn = self.box.vertex(self._rng.random((1 + self._varied // 3, self._size)) - 0.5)
        starts = self.outcomes.sweep(np.vstack([np.zeros(self._size), drawn, -drawn]))
        used = set(starts)
        for turn in range(_GUESS_ROUNDS):
            if self.outcomes.failed:
                return
            self.outcomes.measure(starts)
            own = [outcome.slopes for outcome in starts if outcome.slopes]
            cases = Cases.join(own)
            limits = range(len(self.outcomes.limits))
            pointed = [self._pointed(cases[cases.limit == limit]) for limit in limits]
            if not turn:
                pointed.append(common_modes(self.outcomes, starts, own))
            swept = self.outcomes.sweep(np.vstack(pointed))
            new = [outcome for outcome in dict.fromkeys(swept) if outcome not in used]
            starts = sorted(new, key=lambda outcome: -outcome.worst)[: 1 + self._varied // 2]
            used.update(starts)
            if not starts:
                return

    def _pointed(self, cases: Cases) -> Floats:
        """Return the distinct vertices that one limit's gradients promise most of, crests first."""
        pull = self.box.by_offset(np.nan_to_num(cases.gradient))
        threat = cases.error + (np.abs(pull) - pull * cases.offsets).sum(axis=1)
        height = np.pad(threat, 1, constant_values=-np.inf)
        crest = (threat >= height[:-2]) & (threat >= height[2:])
        signs = self.box.vertex(pull[np.lexsort((-threat, ~crest))])
        return signs[first_rows(signs)[: _GUESSES * self._varied]]

    def probe_inside(self, enumerated: bool) -> None:
        """Climb from each limit's worst of a few inner points, which finds a hump in the box.

        If the vertices are `enumerated`, the first few points may show that there can be none.
        """
        probes = np.vstack([np.zeros(self._size), self.box.inside(self._rng, 2 + self._varied)])
        limits = list(range(len(self.outcomes.limits)))
        if enumerated:
            self._compare_with_vertices(probes[:_FIRST_PROBES])
            worst = [max(o.height(i) for o in self.outcomes.found.values()) for i in limits]
            limits = [i for i in limits if self._bulges[i].may_reach(worst[i])]
        if limits and enumerated:
            self._compare_with_vertices(probes)
        for limit in limits:
            self._climb(limit, self._active_of(limit, self.outcomes.sweep(probes))[:1])

    def _compare_with_vertices(self, probes: Floats) -> None:
        vertices = self.every_vertex()
        outer, inner = self.outcomes.sweep(vertices), self.outcomes.sweep(probes)
        self._bulges = [
            Bulge.of(vertices, [o.curves[i] for o in outer], probes, [o.curves[i] for o in inner])
            for i in range(len(self.outcomes.limits))
        ]

    def refine(self, flipping: bool) -> None:
        """Refine the active cases. `flipping` says that some vertices have not been swept."""
        refined: set[tuple[Outcome, int, float]] = set()
        for _ in range(self._effort.rounds):
            self.measure_contenders()
            new = [x for x in self.active() if (x.outcome, x.limit, x.frequency) not in refined]
            if not new or self.outcomes.failed:
                return
            refined |= {(x.outcome, x.limit, x.frequency) for x in new}
            if flipping:
                self.outcomes.sweep(np.vstack([self._neighbours(found) for found in new]))
            held = {found.outcome for found in self.active() if found.outcome.slopes}
            climbers = [x for x in new if x.outcome in held and self._pulled_inwards(x)]
            for limit in sorted({found.limit for found in climbers}):
                self._climb(limit, [found for found in climbers if found.limit == limit])

    def measure_contenders(self) -> None:
        """Measure each limit's worst case, and any active case that could climb beyond it."""
        while not self.outcomes.failed:  # measuring refines the peaks, which may change their order
            active = self.active()
            worst = {found.limit: found for found in reversed(active)}
            rivals = [x for x in active if not x.error + self._rise(x) < worst[x.limit].error]
            if all(found.outcome.slopes for found in rivals):
                return
            self.outcomes.measure([found.outcome for found in rivals])

    def nearly_worst(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        """Return those of `outcomes` that a short step of a solver could make a limit's worst."""
        levels = {}
        for limit, worst in {found.limit: found for found in reversed(self.active())}.items():
            scatter = np.abs(self.box.by_offset(self._case(worst).gradient)).sum()
            levels[limit] = worst.error - _NEAR * scatter
        return [o for o in outcomes if any(o.height(i) >= level for i, level in levels.items())]

    def _rise(self, found: ActiveCase) -> float:
        """Return how much worse a case might become inside the box."""
        if not self._effort.doubts:
            return 0.0
        return self._bulges[found.limit].at(found.frequency) if self._bulges else np.inf

    def _case(self, found: ActiveCase) -> Cases:
        return self.outcomes.case_near(found.outcome, found.limit, found.frequency)

    def active(self) -> list[ActiveCase]:
        """Return the active cases to pursue, worst first."""
        swept, effort = list(self.outcomes.found.values()), self._effort
        curves = [curve for outcome in swept for curve in outcome.curves]
        if curves != self._compared[0]:  # a curve with more samples is a new object
            limits = range(len(self.outcomes.limits))
            self._compared = curves, [self._active_of(limit, swept) for limit in limits]
        groups = self._compared[1]
        rest = _ranked([found for group in groups for found in group[effort.each_limit :]])
        firsts = [found for group in groups for found in group[: effort.each_limit]]
        return _ranked(firsts + rest[: max(0, effort.active - effort.each_limit)])

    def _active_of(self, limit: int, swept: list[Outcome]) -> list[ActiveCase]:
        swept = sorted(swept, key=lambda o: -o.height(limit))[:_COMPARED]
        curves = [outcome.curves[limit] for outcome in swept]
        frequency = np.concatenate([curve.candidates.frequency for curve in curves])
        error = np.concatenate([curve.candidates.error for curve in curves])
        owner = np.repeat(np.arange(len(curves)), [len(curve.candidates.error) for curve in curves])
        beaten = np.zeros(len(error), dtype=bool)
        for index, curve in enumerate(curves):
            whole = curve.joined(*curve.candidates[:2])
            other = np.interp(frequency, whole.frequency, whole.error)
            beaten |= (owner != index) & ((other > error) | ((other == error) & (index < owner)))
        beaten[error.argmax()] = False
        rows = np.flatnonzero(~beaten)
        return _ranked([ActiveCase(error[i], limit, frequency[i], swept[owner[i]]) for i in rows])

    def _neighbours(self, found: ActiveCase) -> Floats:
        gradient, effort = self._case(found).gradient, self._effort
        corner = self.box.vertex(found.outcome.offsets[None])
        singles = effort.singles if self.outcomes.derivatives else self._varied
        alone = flipped(corner, weakest(self.box, corner, gradient, singles))[0]
        pairs = [a * b * corner[0] for a, b in combinations(alone[: effort.paired], 2)]
        return np.vstack([corner, alone, *pairs, self.box.vertex(gradient)])

    def _pulled_inwards(self, found: ActiveCase) -> bool:
        case = self._case(found)
        pull = self.box.by_offset(case.gradient[0])
        gain = np.abs(pull) - pull * case.offsets[0]  # of the best move, if the error were linear
        size = abs(found.error) + self.outcomes.limits[found.limit].size
        return bool(gain.sum() > np.sqrt(self.outcomes.capabilities.noise) * size / 10)

    def _climb(self, limit: int, active: list[ActiveCase]) -> None:
        inside = sum(outcome.inside for outcome in self.outcomes.found.values() if outcome.slopes)
        if self.outcomes.failed or not self.outcomes.derivatives or inside > _MOST_CLIMBED:
            return
        count = len(active)
        offsets = np.array([found.outcome.offsets for found in active])
        at = np.array([found.frequency for found in active])
        starts = Starts(np.full(count, NO_KEY), offsets, at, np.zeros(count), np.ones(count, bool))
        precision = self.outcomes.capabilities.noise
        ends = set(self.outcomes.sweep(self.every_vertex()) if self._bulges else ())
        ascend(_ClimbedBox(self.outcomes, limit, ends), starts, self._effort.steps, precision)


def _ranked(active: list[ActiveCase]) -> list[ActiveCase]:
    return sorted(active, key=lambda found: -found.error)


class _ClimbedBox(Box):
    """A box whose error is that of an outcome's candidate nearest to a frequency.

    An estimated gradient serves at the `ends`, which are refined in any case if they are active.
    """

    def __init__(self, outcomes: Outcomes, limit: int, ends: set[Outcome]) -> None:
        super().__init__(
            outcomes.problem, outcomes.indices[limit], outcomes.box.nominal, outcomes.box.tolerances
        )
        self._place = limit
        self._outcomes, self._ends = outcomes, ends

    def slopes(self, offsets: Floats, frequencies: Floats) -> tuple[Floats, Floats, Floats]:
        swept = self._outcomes.sweep(offsets, to_measure=True)
        self._outcomes.measure([outcome for outcome in swept if outcome not in self._ends])
        candidates = [
            o.curves[self._place].nearest(f) for o, f in zip(swept, frequencies, strict=True)
        ]
        found = Cases.join(
            [
                self._outcomes.case_near(o, self._place, f)
                for o, f in zip(swept, candidates, strict=True)
            ]
        )
        by_parameter = self.by_parameter(offsets, found.gradient)
        return found.error, np.zeros(len(found)), by_parameter
