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
from design.circuits.enclosures.errors import Readout
from design.model import NoEnclosure
from design.specs.limits import Limit
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.worstcase.box import Box, boxes_of, stability_boxes
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.proof.frontier import BoundingTask, Frontier, run_bounding_task
from tolerance.worstcase.proof.obligations import (
    Obligation,
    limit_obligations,
    stability_obligations,
)

# The default gaps, by the response's unit. Each is finer than a bench could measure.
_GAPS = {"dB": 0.01, "deg": 0.01}
_PLAIN_GAP = 1e-4
# If the circuit's evaluation exceeds a bound by this share of the gap, one of the two has lost too
# many digits to be trusted. Ordinary rounding stays far below it.
_DISAGREEMENT = 0.1
_AIM = 0.99  # of the gap, so that rounding cannot leave a finished proof just outside it
_LEAST_MARGIN = 1e-8  # of a limit's size: a smaller margin is lost in the allowance for rounding
_NO_VALUE = "an outcome has no finite value"

# These seconds are estimates, which turn into counts of cells before any work is done.
_WHOLE_SECONDS = 300.0  # the default limit on the work
_PARTIAL_SECONDS = 10.0  # if only some limits can be bounded
_SPARE_SECONDS = 1.0  # for limits that no longer decide the bound, unless the others took more
_TASK_SECONDS = 0.08  # long against a round trip, and short enough for Ctrl-C and for balance
_MOST_TASKS = 192  # in one round: enough to keep a cluster busy between two round trips
_FEWEST_CELLS = 16  # that a task starts from, so that it has work for its whole budget
_MOST_NUMBERS = 1 << 22  # in one frontier. Past these 32 MB, the smallest cells come first


@dataclass(eq=False)
class ProofSubject:
    """The state of the proof for one limit, or for the circuit's stability."""

    limit: Limit | None  # None for stability, whose error is -1 or infinite
    worst: float  # the largest error that is known
    gap: float = 0.0  # in the error's unit
    obligations: list[Obligation] = field(default_factory=list)
    frontiers: list[Frontier] = field(default_factory=list)  # one for each obligation
    reason: str = ""  # why it cannot be bounded, if that is known from the start
    worse_case: Cases | None = None  # a case from the proof that is worse than those of the search

    @property
    def cell_bound(self) -> float:
        """The largest error bound of any sub-box. But for rounding, no outcome exceeds it."""
        return max((frontier.bound for frontier in self.frontiers), default=self.worst)

    @property
    def bound(self) -> float:
        """The proven upper bound on the error, or infinity if there can be none.

        It is never below an error that has actually been evaluated.
        """
        return math.inf if self.obstacle else max(self.worst, self.cell_bound)

    @property
    def obstacle(self) -> str:
        """Text that says why no bound can be proven, however long the proof runs, or else ""."""
        if self.reason:
            return self.reason
        if self.worst > self.cell_bound + _DISAGREEMENT * self.gap:
            return (
                "rounding spoils the circuit's equations, so that two ways of solving them differ"
            )
        for frontier in self.frontiers:
            if frontier.stuck is not None and not self.limit:
                return "a pole may reach the imaginary axis, the origin or infinity"
            if frontier.stuck is not None and self.limit:
                at = self.limit.spec.domain.place_fields(frontier.stuck[-1])["frequency"]
                near = "" if at is None else f" near {format_quantity(at, 'Hz', 5)}"
                return f"the response has no smooth, finite value for some outcome{near}"
        return ""

    @property
    def spent(self) -> int:
        return sum(frontier.spent for frontier in self.frontiers)

    @property
    def is_goal(self) -> bool:
        return bool(self.limit and not self.limit.spec.has_limit)

    def sufficient_bound(self, worst: float) -> float:
        """Return the upper bound at which the proof may stop, given a known error `worst`.

        The bound must be within the allowed gap of that error. If the limit is met, it must also be
        negative, so that it proves a margin.
        """
        close = worst + _AIM * self.gap
        if self.limit and not self.is_goal and worst < -_LEAST_MARGIN * self.limit.size:
            return min(close, (1 - _AIM) * worst)
        return close


class _RoundShare(NamedTuple):
    """One round's worker tasks for one branch and bound, and the sub-boxes left for later."""

    subject: ProofSubject
    obligation: int  # its index in the subject
    kept: Frontier
    tasks: list[BoundingTask]


class Prover:
    """Proves upper bounds on one design's worst-case errors, by branch and bound.

    The bounds are valid whenever it is stopped, and do not depend on the backend.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        cases: Cases,
        gap: float | None,
        most: int | None,
    ) -> None:
        """Prepare the proof, starting from the `cases` that a search found.

        `gap` is how far a bound may lie above the worst known case, and `most` limits the number of
        cells that are bounded. None gives the default for either.
        """
        self._boxes = boxes = boxes_of(problem, nominal)
        self._pole_boxes = stability_boxes(problem, nominal)
        self.limits = []
        for box in boxes:
            row = cases.worst_of(box.index)
            worst = float(cases.error[row])
            subject = ProofSubject(box.limit, worst, _gap_as_error(box.limit, gap, worst))
            _set_obligations(subject, partial(limit_obligations, problem.model, box, box.limit))
            self.limits.append(subject)
        self.stability = ProofSubject(None, -1.0)
        self.covers_stability = not problem.ignores_stability
        obligations = partial(stability_obligations, problem.model, boxes[0])
        _set_obligations(self.stability, obligations if self.covers_stability else list)
        self.subjects = [*self.limits, self.stability]
        self._cost = max(
            (c.enclosure.cost for s in self.subjects for c in s.obligations), default=1.0
        )
        self.most = most or math.ceil(_WHOLE_SECONDS / self._cost)

    @property
    def spent(self) -> int:
        """The number of sub-boxes that branch and bound has processed so far."""
        return sum(subject.spent for subject in self.subjects)

    @property
    def deciding(self) -> list[ProofSubject]:
        """The proof states of the limits that decide the verdict, or else those of the goals."""
        return [subject for subject in self.limits if not subject.is_goal] or self.limits

    @property
    def worst(self) -> float:
        """The largest error that any outcome is known to have, over the limits that decide PASS."""
        return max(subject.worst for subject in self.deciding)

    @property
    def bound(self) -> float:
        """A bound on the error of every outcome, provided that the circuit is stable."""
        return max(subject.bound for subject in self.deciding)

    @property
    def closed(self) -> bool:
        """Whether every proven bound is close enough to the known worst case to end the proof.

        A limit's bound must be within the allowed gap of the largest error of all limits. A goal's
        bound must be within the gap of that goal's worst value.
        """
        return all(s.bound <= self._error_to_match(s) + s.gap for s in self.subjects)

    @property
    def exhausted(self) -> bool:
        """Whether branch and bound has processed as many sub-boxes as it is allowed."""
        return self.spent >= self._cell_limit

    def confirm(self, cases: Cases, stable: bool) -> None:
        """Set each limit's known worst error from `cases`, the result of a search after the proof.

        An infinite error, or a circuit that is not `stable`, makes the limit unprovable.
        """
        for index, subject in enumerate(self.limits):
            subject.worst = float(cases.error[cases.worst_of(index)])
            if subject.worst == math.inf:
                subject.reason = _NO_VALUE
        if not stable:
            for subject in self.subjects:
                subject.reason = "an outcome is unstable"

    def suspects(self) -> list[Cases]:
        """Return the cases near which no finite bound was found, as starts for a search."""
        return [
            case_at(
                box,
                obligation.patch.offsets(frontier.stuck[:-1]),
                _domain_frequency(box, obligation, frontier.stuck),
            )
            for subject in self.subjects
            for obligation, frontier in zip(subject.obligations, subject.frontiers, strict=True)
            if frontier.stuck is not None
            for box in ([self._box(subject)] if subject.limit else self._pole_boxes)
        ]

    def rounds(self, backend: Backend) -> Iterator[None]:
        """Run the proof, and yield after each round.

        First, each limit's bound is lowered to within the allowed gap of the whole problem's worst
        error, which decides the verdict. Then a little more work lowers it towards that limit's own
        worst error, which proves the limit's margin.
        """
        while self._run_round(backend, self._cell_limit, self._needed_bound):
            yield
        most = min(
            self._cell_limit, self.spent + max(self.spent, math.ceil(_SPARE_SECONDS / self._cost))
        )
        while self._run_round(
            backend, most, lambda subject: subject.sufficient_bound(subject.worst)
        ):
            yield

    @property
    def _cell_limit(self) -> int:
        """The most sub-boxes to process. It is lower if any limit, or stability, is unprovable."""
        if any(subject.obstacle for subject in self.subjects):
            return min(self.most, math.ceil(_PARTIAL_SECONDS / self._cost))
        return self.most

    def _needed_bound(self, subject: ProofSubject) -> float:
        """Return the upper bound that one limit's proof must reach to settle the overall verdict.

        It need not be lower than the bound of a sub-box already pruned for any limit that decides
        the verdict.
        """
        peers = self.deciding if subject in self.deciding else []
        final = [f.settled for other in peers for f in other.frontiers if f.settled < math.inf]
        return max([subject.sufficient_bound(self._error_to_match(subject)), *final])

    def _error_to_match(self, subject: ProofSubject) -> float:
        """Return the known error against which the gap of one limit's proven bound is measured."""
        return self.worst if subject in self.deciding else subject.worst

    def _box(self, subject: ProofSubject) -> Box:
        return self._boxes[self.limits.index(subject)]

    def _run_round(
        self, backend: Backend, most: int, target: Callable[[ProofSubject], float]
    ) -> bool:
        """Bound and bisect the sub-boxes with bounds above `target`. Say if there were any."""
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
            _deal_cells(
                subject, index, target(subject), _MOST_TASKS // len(waiting), room // len(waiting)
            )
            for subject, index in waiting
        ]
        answers = iter(
            backend.map(run_bounding_task, [task for share in shares for task in share.tasks])
        )
        for subject, index, kept, tasks in shares:
            frontier = Frontier.join([kept, *(next(answers) for _ in tasks)])
            if subject.limit and frontier.reached > kept.reached:
                self._evaluate_worst_point(subject, subject.obligations[index], frontier)
            subject.frontiers[index] = frontier.settle(subject.sufficient_bound(subject.worst))
        return True

    def _evaluate_worst_point(
        self, subject: ProofSubject, obligation: Obligation, frontier: Frontier
    ) -> None:
        """Evaluate the circuit at a branch and bound's worst point, and record any new worst."""
        assert frontier.point is not None
        box = self._box(subject)
        point = frontier.point
        case = case_at(
            box, obligation.patch.offsets(point[:-1]), _domain_frequency(box, obligation, point)
        )
        if case.worst > subject.worst:
            subject.worse_case = case
            subject.worst = case.worst


def _domain_frequency(box: Box, obligation: Obligation, point: Floats) -> float:
    """Return the frequency at which to report a point that the branch and bound found.

    The very low frequency that replaced 0 Hz is turned back into 0 Hz. A stability limit numbers
    its poles in place of frequencies, and gets the number of the first pole.
    """
    function = obligation.enclosure.function
    if function.readout == Readout.REGULARITY or point[-1] == function.edges[0]:
        return float(box.limit.spec.domain.grid(2)[0])
    return float(point[-1])


def case_at(box: Box, offsets: Floats, frequency: float) -> Cases:
    """Evaluate the error and gradient at these offsets and frequency, as `Cases` with one row."""
    at = np.array([frequency])
    outcome = offsets[None] * box.scatters
    error, _, by_parameter = box.slopes(outcome, at)
    interval = box.limit.spec.domain.interval
    peak = np.array([bool(interval and interval[0] < frequency < interval[1])])
    gradient = box.by_nominal(outcome, by_parameter)
    return Cases(np.array([NO_KEY]), np.array([box.index]), at, peak, outcome, error, gradient)


def _set_obligations(subject: ProofSubject, obligations: Callable[[], list[Obligation]]) -> None:
    """Set up one limit's branch-and-bound problems, or record why it cannot be proven."""
    try:
        if not subject.worst < math.inf:
            raise NoEnclosure(_NO_VALUE)
        subject.obligations = obligations()
    except NoEnclosure as error:
        subject.reason = str(error)
    subject.frontiers = [
        Frontier.of(c.roots)._replace(reached=subject.worst) for c in subject.obligations
    ]


def _gap_as_error(limit: Limit, given: float | None, worst: float) -> float:
    """Convert the proof's allowed gap from the response's unit to the unit of the weighted error.

    For a unit such as volts, the gap is given as a fraction of the limit's magnitude.
    """
    spec = limit.spec
    unit = limit.spec.measurement.unit
    gap = given or _GAPS.get(unit, _PLAIN_GAP)
    if not unit or unit in _GAPS:
        return gap * abs(limit.factor)
    if not limit.size:
        return gap * (abs(worst) or spec.weight)
    return gap * spec.weight


def _deal_cells(
    subject: ProofSubject, index: int, target: float, most_tasks: int, room: int
) -> _RoundShare:
    """Divide the next open sub-boxes among worker tasks, which process at most `room` in all."""
    enclosure = subject.obligations[index].enclosure
    enough = subject.sufficient_bound(subject.worst)
    frontier = subject.frontiers[index]
    depth_first = frontier.cells.size > _MOST_NUMBERS
    if depth_first:
        enough = max(enough, target)
        frontier = frontier.settle(enough)
    budget = min(room, max(4 * _FEWEST_CELLS, round(_TASK_SECONDS / enclosure.cost)))
    count = min(most_tasks, room // budget)
    rows, others = frontier.next_cells(count * max(1, budget // 4), target, depth_first)
    count = min(count, math.ceil(len(rows) / _FEWEST_CELLS))
    tasks = [
        BoundingTask(
            enclosure,
            frontier.subset(rows[k::count]),
            budget,
            enough,
            target,
            _AIM * subject.gap,
            depth_first,
        )
        for k in range(count)
    ]
    return _RoundShare(subject, index, frontier.subset(others), tasks)
