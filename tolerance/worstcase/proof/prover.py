"""The branch and bound of a whole problem, in rounds of tasks that the workers share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.circuits.enclosures.errors import Reading
from design.model import NoEnclosure
from design.specs.limits import Limit
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.worstcase.box import Box, boxes_of, stability_boxes
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.proof.claims import Claim, limit_claims, stability_claims
from tolerance.worstcase.proof.frontier import Frontier, Task, explore

_GAPS, _PLAIN_GAP = {"dB": 0.01, "deg": 0.01}, 1e-4  # by the response's unit
_AIM = 0.99  # of the gap, so that rounding cannot leave a finished proof just outside it
_LEAST_MARGIN = 1e-8  # of a limit's size: a smaller margin is lost in the allowance for rounding
_NO_VALUE = "an outcome has no finite value"

# These seconds are estimates, which turn into counts of cells before any work is done.
_WHOLE_SECONDS = 300.0  # the default limit on the work
_PARTIAL_SECONDS = 10.0  # if only some limits can be bounded
_SPARE_SECONDS = 1.0  # for limits that no longer decide the bound, unless the others took more
_TASK_SECONDS = 0.08  # long against a round trip, and short enough for Ctrl-C and for balance
_MOST_TASKS, _FEWEST_CELLS = 192, 16  # in one round, and for one task to start from
_MOST_NUMBERS = 1 << 22  # in one claim's open cells. Past 32 MB, the smallest are settled first


@dataclass(eq=False)
class Subject:
    """A limit, or the circuit's stability, with the state of its proof."""

    limit: Limit | None  # None for stability, whose error is -1 or infinite
    worst: float  # the largest error that is known
    gap: float = 0.0  # in the error's unit
    claims: list[Claim] = field(default_factory=list)
    frontiers: list[Frontier] = field(default_factory=list)  # one for each claim
    reason: str = ""  # why it has no claims
    found: Cases | None = None  # a case that is worse than those of the search

    @property
    def enclosed(self) -> float:
        """No outcome has a larger error, in exact arithmetic."""
        return max((frontier.bound for frontier in self.frontiers), default=self.worst)

    @property
    def bound(self) -> float:
        """No outcome has a larger error, nor was a larger one computed."""
        return math.inf if self.obstacle else max(self.worst, self.enclosed)

    @property
    def obstacle(self) -> str:
        """Why no amount of work would give a bound, as a clause, if that is so."""
        if self.reason:
            return self.reason
        if self.worst > self.enclosed + self.gap / 10:
            return (
                "rounding spoils the circuit's equations, so that two ways of solving them differ"
            )
        for frontier in self.frontiers:
            if frontier.stuck is not None and not self.limit:
                return "a pole may reach the imaginary axis, the origin or infinity"
            if frontier.stuck is not None and self.limit:
                at = self.limit.spec.domain.reported(frontier.stuck[-1])["frequency"]
                near = "" if at is None else f" near {format_quantity(at, 'Hz', 5)}"
                return f"the response has no smooth, finite value for some outcome{near}"
        return ""

    @property
    def spent(self) -> int:
        return sum(frontier.spent for frontier in self.frontiers)

    @property
    def is_goal(self) -> bool:
        return bool(self.limit and self.limit.spec.goal)

    def enough(self, worst: float) -> float:
        """Return the bound that is within the gap of `worst`, and shows any margin that it has."""
        close = worst + _AIM * self.gap
        if self.limit and not self.is_goal and worst < -_LEAST_MARGIN * self.limit.size:
            return min(close, (1 - _AIM) * worst)
        return close


class _Share(NamedTuple):
    """One claim's part of a round."""

    subject: Subject
    claim: int
    kept: Frontier
    tasks: list[Task]


class Prover:
    """The proof of one design. Its bounds hold at any moment, and do not depend on the backend."""

    def __init__(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        cases: Cases,
        gap: float | None,
        most: int | None,
    ) -> None:
        """Start from the `cases` that a search found, to bound at `most` so many cells."""
        self._boxes = boxes = boxes_of(problem, nominal)
        self._pole_boxes = stability_boxes(problem, nominal)
        self.limits = []
        for box in boxes:
            row = cases.worst_of(box.index)
            worst = float(cases.error[row])
            subject = Subject(box.limit, worst, _gap(box.limit, gap, worst))
            _state(subject, partial(limit_claims, problem.model, box, box.limit))
            self.limits.append(subject)
        self.stability = Subject(None, -1.0)
        self.covers_stability = not problem.ignores_stability
        claims = partial(stability_claims, problem.model, boxes[0])
        _state(self.stability, claims if self.covers_stability else list)
        self.subjects = [*self.limits, self.stability]
        self._cost = max((c.enclosure.cost for s in self.subjects for c in s.claims), default=1.0)
        self.most = most or math.ceil(_WHOLE_SECONDS / self._cost)

    @property
    def spent(self) -> int:
        """The number of cells that have been bounded."""
        return sum(subject.spent for subject in self.subjects)

    @property
    def deciding(self) -> list[Subject]:
        """The limits that make up the worst error. Goals count only where there are no others."""
        return [subject for subject in self.limits if not subject.is_goal] or self.limits

    @property
    def worst(self) -> float:
        """The largest error that is known to be reached."""
        return max(subject.worst for subject in self.deciding)

    @property
    def bound(self) -> float:
        """No outcome has a larger error, if the circuit is stable."""
        return max(subject.bound for subject in self.deciding)

    @property
    def closed(self) -> bool:
        """Whether the bound is within the gap of the worst error, and each goal's is of its own."""
        return all(s.bound <= self._rival(s) + s.gap for s in self.subjects)

    @property
    def exhausted(self) -> bool:
        """Whether the limit on cells has been reached."""
        return self.spent >= self._affordable

    def confirm(self, cases: Cases, stable: bool) -> None:
        """Take in the cases of a search that started from those of the proof."""
        for index, subject in enumerate(self.limits):
            subject.worst = float(cases.error[cases.worst_of(index)])
            if subject.worst == math.inf:
                subject.reason = _NO_VALUE
        if not stable:
            for subject in self.subjects:
                subject.reason = "an outcome is unstable"

    def suspects(self) -> list[Cases]:
        """Return cases around which no bound was found, for a search to start from."""
        return [
            case_at(
                box,
                claim.chart.offsets(frontier.stuck[:-1]),
                _frequency(box, claim, frontier.stuck),
            )
            for subject in self.subjects
            for claim, frontier in zip(subject.claims, subject.frontiers, strict=True)
            if frontier.stuck is not None
            for box in ([self._box(subject)] if subject.limit else self._pole_boxes)
        ]

    def rounds(self, backend: Backend) -> Iterator[None]:
        """Do the work, and yield after each round.

        First every limit is brought within the gap of the whole problem's worst error. Then each is
        brought near its own, for its margin, as far as a little more work allows.
        """
        while self._round(backend, self._affordable, self._needed):
            yield
        most = min(
            self._affordable, self.spent + max(self.spent, math.ceil(_SPARE_SECONDS / self._cost))
        )
        while self._round(backend, most, lambda subject: subject.enough(subject.worst)):
            yield

    @property
    def _affordable(self) -> int:
        """The limit on cells, which is lower once there can be no bound on the whole."""
        if any(subject.obstacle for subject in self.subjects):
            return min(self.most, math.ceil(_PARTIAL_SECONDS / self._cost))
        return self.most

    def _needed(self, subject: Subject) -> float:
        """Return the bound that the verdict needs, unless a higher one is final already."""
        peers = self.deciding if subject in self.deciding else []
        final = [f.settled for other in peers for f in other.frontiers if f.settled < math.inf]
        return max([subject.enough(self._rival(subject)), *final])

    def _rival(self, subject: Subject) -> float:
        """Return the error that a subject's bound has to come close to."""
        return self.worst if subject in self.deciding else subject.worst

    def _box(self, subject: Subject) -> Box:
        return self._boxes[self.limits.index(subject)]

    def _round(self, backend: Backend, most: int, target: Callable[[Subject], float]) -> bool:
        """Work on the cells whose bounds exceed their `target`, and say whether there were any."""
        waiting = [
            (subject, index)
            for subject in self.subjects
            for index, frontier in enumerate(subject.frontiers)
            if all(other.stuck is None for other in subject.frontiers)
            and (frontier.bounds > max(target(subject), frontier.settled)).any()
        ][:_MOST_TASKS]
        room = most - self.spent
        if not waiting or room <= 0:
            return False
        waiting = waiting[:room]
        shares = [
            _share(
                subject, index, target(subject), _MOST_TASKS // len(waiting), room // len(waiting)
            )
            for subject, index in waiting
        ]
        answers = iter(backend.map(explore, [task for share in shares for task in share.tasks]))
        for subject, index, kept, tasks in shares:
            frontier = Frontier.join([kept, *(next(answers) for _ in tasks)])
            if subject.limit and frontier.reached > kept.reached:
                self._learn(subject, subject.claims[index], frontier)
            subject.frontiers[index] = frontier.above(subject.enough(subject.worst))
        return True

    def _learn(self, subject: Subject, claim: Claim, frontier: Frontier) -> None:
        """Evaluate the circuit at the frontier's worst point, and keep that case if it is worse."""
        assert frontier.point is not None
        box, point = self._box(subject), frontier.point
        case = case_at(box, claim.chart.offsets(point[:-1]), _frequency(box, claim, point))
        if case.worst > subject.worst:
            subject.found, subject.worst = case, case.worst


def _frequency(box: Box, claim: Claim, point: Floats) -> float:
    """Return the frequency of a point as the limit's domain has it.

    A claim's lowest frequency may stand in for a lower one, and poles have only their rank.
    """
    function = claim.enclosure.function
    if function.reading == Reading.REGULARITY or point[-1] == function.edges[0]:
        return float(box.limit.spec.domain.grid(2)[0])
    return float(point[-1])


def case_at(box: Box, offsets: Floats, frequency: float) -> Cases:
    """Return the case of one outcome at one frequency."""
    at, own = np.array([frequency]), offsets[None] * box.scatters
    error, _, by_parameter = box.slopes(own, at)
    interval = box.limit.spec.domain.interval
    peak = np.array([bool(interval and interval[0] < frequency < interval[1])])
    gradient = box.by_nominal(own, by_parameter)
    return Cases(np.array([NO_KEY]), np.array([box.index]), at, peak, own, error, gradient)


def _state(subject: Subject, claims: Callable[[], list[Claim]]) -> None:
    """Give a subject its claims, or the reason why it has none."""
    try:
        if not subject.worst < math.inf:
            raise NoEnclosure(_NO_VALUE)
        subject.claims = claims()
    except NoEnclosure as error:
        subject.reason = str(error)
    subject.frontiers = [
        Frontier.of(c.roots)._replace(reached=subject.worst) for c in subject.claims
    ]


def _gap(limit: Limit, given: float | None, worst: float) -> float:
    """Return the gap as an error. In a unit like volts, it is a share of the limit's own scale."""
    spec, unit = limit.spec, limit.spec.measurement.unit
    gap = given or _GAPS.get(unit, _PLAIN_GAP)
    if not unit or unit in _GAPS:
        return gap * abs(limit.factor)
    return gap * ((abs(worst) or spec.weight) if spec.goal or not limit.size else spec.weight)


def _share(subject: Subject, index: int, target: float, most_tasks: int, room: int) -> _Share:
    """Deal a claim's most pressing cells out to tasks, which bound at most `room` cells in all."""
    enclosure, enough = subject.claims[index].enclosure, subject.enough(subject.worst)
    frontier = subject.frontiers[index]
    if deep := frontier.cells.size > _MOST_NUMBERS:
        enough = max(enough, target)
        frontier = frontier.above(enough)
    budget = min(room, max(4 * _FEWEST_CELLS, round(_TASK_SECONDS / enclosure.cost)))
    count = min(most_tasks, room // budget)
    rows, others = frontier.next_up(count * max(1, budget // 4), target, deep)
    count = min(count, math.ceil(len(rows) / _FEWEST_CELLS))
    tasks = [
        Task(
            enclosure,
            frontier.only(rows[k::count]),
            budget,
            enough,
            target,
            _AIM * subject.gap,
            deep,
        )
        for k in range(count)
    ]
    return _Share(subject, index, frontier.only(others), tasks)
