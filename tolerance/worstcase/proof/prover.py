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
from design.circuits.enclosures.errors import ProvableResponseKind
from design.model import NoProvableBounds
from design.specs.limits import Limit
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.worstcase.box import (
    LimitToleranceBox,
    boxes_for_spec_limits,
    boxes_for_stability_limits,
)
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.worstcase.proof.frontier import BoundingTask, BranchAndBoundState, run_bounding_task
from tolerance.worstcase.proof.obligations import (
    ProofObligation,
    proof_obligations_for_limit,
    proof_obligations_for_stability,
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
class LimitProofState:
    """The state of the proof for one limit, or for the circuit's stability."""

    limit: Limit | None  # None for stability, whose error is -1 or infinite
    worst: float  # the largest error that is known
    gap: float = 0.0  # in the error's unit
    obligations: list[ProofObligation] = field(default_factory=list)
    frontiers: list[BranchAndBoundState] = field(default_factory=list)  # one for each obligation
    reason: str = ""  # why it cannot be bounded, if that is known from the start
    worse_case: WorstCaseTable | None = (
        None  # a case from the proof that is worse than those of the search
    )

    @property
    def largest_subbox_bound(self) -> float:
        """The largest error bound of any sub-box. But for rounding, no outcome exceeds it."""
        return max((frontier.error_upper_bound for frontier in self.frontiers), default=self.worst)

    @property
    def proven_error_bound(self) -> float:
        """The proven upper bound on the error, or infinity if there can be none.

        It is never below an error that has actually been evaluated.
        """
        return math.inf if self.why_unprovable else max(self.worst, self.largest_subbox_bound)

    @property
    def why_unprovable(self) -> str:
        """Text that says why no bound can be proven, however long the proof runs, or else ""."""
        if self.reason:
            return self.reason
        if self.worst > self.largest_subbox_bound + _DISAGREEMENT * self.gap:
            return (
                "rounding spoils the circuit's equations, so that two ways of solving them differ"
            )
        for frontier in self.frontiers:
            if frontier.stuck is not None and not self.limit:
                return "a pole may reach the imaginary axis, the origin or infinity"
            if frontier.stuck is not None and self.limit:
                at = self.limit.spec.domain.as_frequency_or_time_dict(frontier.stuck[-1])[
                    "frequency"
                ]
                near = "" if at is None else f" near {format_quantity(at, 'Hz', 5)}"
                return f"the response has no smooth, finite value for some outcome{near}"
        return ""

    @property
    def bounded_box_count(self) -> int:
        return sum(frontier.spent for frontier in self.frontiers)

    @property
    def is_goal(self) -> bool:
        return bool(self.limit and not self.limit.spec.has_limit)

    def target_bound_for_stopping(self, worst_error: float) -> float:
        """Return the upper bound at which the proof may stop, given the known `worst_error`.

        The bound must be within the allowed gap of that error. If the limit is met, it must also be
        negative, so that it proves a margin.
        """
        close = worst_error + _AIM * self.gap
        if (
            self.limit
            and not self.is_goal
            and worst_error < -_LEAST_MARGIN * self.limit.largest_weighted_level
        ):
            return min(close, (1 - _AIM) * worst_error)
        return close


class _BoundingRoundWork(NamedTuple):
    """One round's worker tasks for one branch and bound, and the sub-boxes left for later."""

    subject: LimitProofState
    obligation: int  # its index in the subject
    kept: BranchAndBoundState
    tasks: list[BoundingTask]


class Prover:
    """Proves upper bounds on one design's worst-case errors, by branch and bound.

    The bounds are valid whenever it is stopped, and do not depend on the backend.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        cases: WorstCaseTable,
        gap: float | None,
        most: int | None,
    ) -> None:
        """Prepare the proof, starting from the `cases` that a search found.

        `gap` is how far a bound may lie above the worst known case, and `most` limits the number of
        cells that are bounded. None gives the default for either.
        """
        self._boxes = boxes = boxes_for_spec_limits(problem, nominal)
        self._pole_boxes = boxes_for_stability_limits(problem, nominal)
        self.limits = []
        for box in boxes:
            row = cases.worst_case_index_of_limit(box.index)
            worst = float(cases.error[row])
            subject = LimitProofState(
                box.limit, worst, _allowed_bound_gap_as_error(box.limit, gap, worst)
            )
            _set_up_proof_obligations(
                subject, partial(proof_obligations_for_limit, problem.model, box, box.limit)
            )
            self.limits.append(subject)
        self.stability = LimitProofState(None, -1.0)
        self.covers_stability = not problem.ignores_stability
        obligations = partial(proof_obligations_for_stability, problem.model, boxes[0])
        _set_up_proof_obligations(self.stability, obligations if self.covers_stability else list)
        self.subjects = [*self.limits, self.stability]
        self._cost = max(
            (c.enclosure.cost for s in self.subjects for c in s.obligations), default=1.0
        )
        self.most = most or math.ceil(_WHOLE_SECONDS / self._cost)

    @property
    def bounded_box_count(self) -> int:
        """The number of sub-boxes that branch and bound has processed so far."""
        return sum(subject.bounded_box_count for subject in self.subjects)

    @property
    def limits_deciding_verdict(self) -> list[LimitProofState]:
        """The proof states of the limits that decide the verdict, or else those of the goals."""
        return [subject for subject in self.limits if not subject.is_goal] or self.limits

    @property
    def worst_known_error(self) -> float:
        """The largest error that any outcome is known to have, over the limits that decide PASS."""
        return max(subject.worst for subject in self.limits_deciding_verdict)

    @property
    def proven_error_bound(self) -> float:
        """A bound on the error of every outcome, provided that the circuit is stable."""
        return max(subject.proven_error_bound for subject in self.limits_deciding_verdict)

    @property
    def are_bounds_tight_enough(self) -> bool:
        """Whether every proven bound is close enough to the known worst case to end the proof.

        A limit's bound must be within the allowed gap of the largest error of all limits. A goal's
        bound must be within the gap of that goal's worst value.
        """
        return all(
            s.proven_error_bound <= self._reference_error_for_gap(s) + s.gap for s in self.subjects
        )

    @property
    def is_subbox_budget_spent(self) -> bool:
        """Whether branch and bound has processed as many sub-boxes as it is allowed."""
        return self.bounded_box_count >= self._max_subboxes_to_bound

    def update_worst_errors(self, cases: WorstCaseTable, stable: bool) -> None:
        """Set each limit's known worst error from `cases`, the result of a search after the proof.

        An infinite error, or a circuit that is not `stable`, makes the limit unprovable.
        """
        for index, subject in enumerate(self.limits):
            subject.worst = float(cases.error[cases.worst_case_index_of_limit(index)])
            if subject.worst == math.inf:
                subject.reason = _NO_VALUE
        if not stable:
            for subject in self.subjects:
                subject.reason = "an outcome is unstable"

    def cases_without_finite_bound(self) -> list[WorstCaseTable]:
        """Return the cases near which no finite bound was found, as starts for a search."""
        return [
            evaluate_single_case(
                box,
                obligation.patch.variables_to_box_offsets(frontier.stuck[:-1]),
                _frequency_to_report(box, obligation, frontier.stuck),
            )
            for subject in self.subjects
            for obligation, frontier in zip(subject.obligations, subject.frontiers, strict=True)
            if frontier.stuck is not None
            for box in ([self._tolerance_box_of(subject)] if subject.limit else self._pole_boxes)
        ]

    def run_rounds(self, backend: Backend) -> Iterator[None]:
        """Run the proof, and yield after each round.

        First, each limit's bound is lowered to within the allowed gap of the whole problem's worst
        error, which decides the verdict. Then a little more work lowers it towards that limit's own
        worst error, which proves the limit's margin.
        """
        while self._run_bounding_round(
            backend, self._max_subboxes_to_bound, self._bound_needed_for_verdict
        ):
            yield
        most = min(
            self._max_subboxes_to_bound,
            self.bounded_box_count
            + max(self.bounded_box_count, math.ceil(_SPARE_SECONDS / self._cost)),
        )
        while self._run_bounding_round(
            backend, most, lambda subject: subject.target_bound_for_stopping(subject.worst)
        ):
            yield

    @property
    def _max_subboxes_to_bound(self) -> int:
        """The most sub-boxes to process. It is lower if any limit, or stability, is unprovable."""
        if any(subject.why_unprovable for subject in self.subjects):
            return min(self.most, math.ceil(_PARTIAL_SECONDS / self._cost))
        return self.most

    def _bound_needed_for_verdict(self, limit_proof: LimitProofState) -> float:
        """Return the upper bound that one limit's proof must reach to settle PASS or FAIL.

        The overall bound cannot fall below that of any sub-box already pruned, for any limit that
        counts. So this one need not either.
        """
        peers = self.limits_deciding_verdict if limit_proof in self.limits_deciding_verdict else []
        final = [f.settled for other in peers for f in other.frontiers if f.settled < math.inf]
        return max(
            [
                limit_proof.target_bound_for_stopping(self._reference_error_for_gap(limit_proof)),
                *final,
            ]
        )

    def _reference_error_for_gap(self, limit_proof: LimitProofState) -> float:
        """Return the known worst error that one limit's proven bound has to come close to."""
        return (
            self.worst_known_error
            if limit_proof in self.limits_deciding_verdict
            else limit_proof.worst
        )

    def _tolerance_box_of(self, limit_proof: LimitProofState) -> LimitToleranceBox:
        return self._boxes[self.limits.index(limit_proof)]

    def _run_bounding_round(
        self,
        backend: Backend,
        max_subboxes: int,
        target_bound_of: Callable[[LimitProofState], float],
    ) -> bool:
        """Bound and bisect the sub-boxes with bounds above their target. Say if there were any."""
        waiting = [
            (subject, index)
            for subject in self.subjects
            for index, frontier in enumerate(subject.frontiers)
            if all(other.stuck is None for other in subject.frontiers)
            and (frontier.bounds > max(target_bound_of(subject), frontier.settled)).any()
        ][:_MOST_TASKS]
        room = max_subboxes - self.bounded_box_count
        if not waiting or room <= 0:
            return False
        waiting = waiting[:room]
        shares = [
            _distribute_subboxes_to_tasks(
                subject,
                index,
                target_bound_of(subject),
                _MOST_TASKS // len(waiting),
                room // len(waiting),
            )
            for subject, index in waiting
        ]
        answers = iter(
            backend.map(run_bounding_task, [task for share in shares for task in share.tasks])
        )
        for subject, index, kept, tasks in shares:
            frontier = BranchAndBoundState.join([kept, *(next(answers) for _ in tasks)])
            if subject.limit and frontier.reached > kept.reached:
                self._evaluate_and_record_worst_point(subject, subject.obligations[index], frontier)
            subject.frontiers[index] = frontier.prune_subboxes_below(
                subject.target_bound_for_stopping(subject.worst)
            )
        return True

    def _evaluate_and_record_worst_point(
        self,
        limit_proof: LimitProofState,
        obligation: ProofObligation,
        branch_and_bound_state: BranchAndBoundState,
    ) -> None:
        """Evaluate the circuit at a branch and bound's worst point, and record any new worst."""
        assert branch_and_bound_state.point is not None
        box = self._tolerance_box_of(limit_proof)
        point = branch_and_bound_state.point
        case = evaluate_single_case(
            box,
            obligation.patch.variables_to_box_offsets(point[:-1]),
            _frequency_to_report(box, obligation, point),
        )
        if case.worst_error > limit_proof.worst:
            limit_proof.worse_case = case
            limit_proof.worst = case.worst_error


def _frequency_to_report(
    box: LimitToleranceBox, obligation: ProofObligation, point: Floats
) -> float:
    """Return the frequency at which to report a point that the branch and bound found.

    The very low frequency that replaced 0 Hz is turned back into 0 Hz. A stability limit numbers
    its poles in place of frequencies, and gets the number of the first pole.
    """
    function = obligation.enclosure.function
    if function.readout == ProvableResponseKind.REGULARITY or point[-1] == function.edges[0]:
        return float(box.limit.spec.domain.sample_frequencies(2)[0])
    return float(point[-1])


def evaluate_single_case(
    box: LimitToleranceBox, offsets: Floats, frequency: float
) -> WorstCaseTable:
    """Evaluate the error and gradient at these offsets and frequency, as a table with one row."""
    at = np.array([frequency])
    outcome = offsets[None] * box.varying_parameter_mask
    error, _, by_parameter = box.errors_and_derivatives(outcome, at)
    interval = box.limit.spec.domain.continuous_range
    peak = np.array([bool(interval and interval[0] < frequency < interval[1])])
    gradient = box.gradient_by_nominal(outcome, by_parameter)
    return WorstCaseTable(
        np.array([NO_KEY]), np.array([box.index]), at, peak, outcome, error, gradient
    )


def _set_up_proof_obligations(
    limit_proof: LimitProofState, build_obligations: Callable[[], list[ProofObligation]]
) -> None:
    """Set up one limit's branch-and-bound problems, or record why it cannot be proven."""
    try:
        if not limit_proof.worst < math.inf:
            raise NoProvableBounds(_NO_VALUE)
        limit_proof.obligations = build_obligations()
    except NoProvableBounds as error:
        limit_proof.reason = str(error)
    limit_proof.frontiers = [
        BranchAndBoundState.from_root_boxes(c.roots)._replace(reached=limit_proof.worst)
        for c in limit_proof.obligations
    ]


def _allowed_bound_gap_as_error(
    limit: Limit, requested_gap: float | None, worst_error: float
) -> float:
    """Convert the proof's allowed gap from the response's unit to the unit of the weighted error.

    For a unit such as volts, the gap is given as a fraction of the limit's magnitude.
    """
    spec = limit.spec
    unit = limit.spec.measurement.unit
    gap = requested_gap or _GAPS.get(unit, _PLAIN_GAP)
    if not unit or unit in _GAPS:
        return gap * abs(limit.signed_error_weight)
    if not limit.largest_weighted_level:
        return gap * (abs(worst_error) or spec.weight)
    return gap * spec.weight


def _distribute_subboxes_to_tasks(
    limit_proof: LimitProofState,
    obligation_index: int,
    target_bound: float,
    max_tasks: int,
    max_subboxes: int,
) -> _BoundingRoundWork:
    """Divide the next open sub-boxes among worker tasks, which do at most `max_subboxes` in all."""
    enclosure = limit_proof.obligations[obligation_index].enclosure
    enough = limit_proof.target_bound_for_stopping(limit_proof.worst)
    frontier = limit_proof.frontiers[obligation_index]
    depth_first = frontier.cells.size > _MOST_NUMBERS
    if depth_first:
        enough = max(enough, target_bound)
        frontier = frontier.prune_subboxes_below(enough)
    budget = min(max_subboxes, max(4 * _FEWEST_CELLS, round(_TASK_SECONDS / enclosure.cost)))
    count = min(max_tasks, max_subboxes // budget)
    rows, others = frontier.choose_subboxes_to_bound(
        count * max(1, budget // 4), target_bound, depth_first
    )
    count = min(count, math.ceil(len(rows) / _FEWEST_CELLS))
    tasks = [
        BoundingTask(
            enclosure,
            frontier.with_selected_subboxes(rows[k::count]),
            budget,
            enough,
            target_bound,
            _AIM * limit_proof.gap,
            depth_first,
        )
        for k in range(count)
    ]
    return _BoundingRoundWork(
        limit_proof, obligation_index, frontier.with_selected_subboxes(others), tasks
    )
