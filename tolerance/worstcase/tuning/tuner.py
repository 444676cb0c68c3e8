"""The tuning of one board, which is a minimax problem of its own:

    V(board) = min over the settings of { max over limits, frequencies and situations of f }

The minimax solver sees a table of samples. The worst frequencies and situations of its result join
the table, and it goes on until they add nothing. The errors that are returned are those of the last
setting at its very worst, so a tuning that is only locally best errs on the safe side.

Stability comes before the limits, and the limits before a goal. A tuner minimises its *aims*, while
the limits of the earlier stages are *guards*, which only have to stay met. Limits that share no
trimmer are tuned apart, so that the margin of one does not depend on another.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.solvers.interface import (
    FeasibleRegion,
    FunctionValuesAndJacobian,
    NotFiniteError,
    Objective,
)
from design.solvers.methods import Solver
from design.solvers.side_by_side import solve_minimax_batch
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.tuning.probes import (
    BoardErrorTable,
    TunedLimitEvaluator,
    TuningSamplePlan,
    WorstErrorSample,
    worst_sample_in_table,
)
from tolerance.worstcase.tuning.situations import ConditionAndDriftSpace
from tolerance.worstcase.tuning.stacked import MultiBoardLimitErrors

_EXCHANGES = 8  # a peak's place converges quadratically, so this only bounds the time
_EVALUATIONS = 40  # of one run of the solver, which usually needs under ten
_ROUGH = 3e-3  # of a response, which is finer than a histogram shows
_DAMPING = 1e-3  # that a setting keeps, as a design does in `tolerance.centering.barrier`
# A setting for a goal keeps this many times the noise away from a limit. That is more than the
# clearance of `tolerance.centering.goals`, so centering does not take such a board for a miss.
_NOISES_CLEAR = 100
# The solver may stop this far short of the end of a range. Such a setting is put at the end, or the
# trimmer would seem to have room left.
_AT_THE_END = 1e-8
_LEAST_CLEARANCE = 1e-12  # keeps a guard's slope finite where a board is on its very limit

Plans = dict[int, TuningSamplePlan]  # by the index of their limit in `all_limits`


class AffineErrorTransform(NamedTuple):
    """The affine map from a limit's error to a function of the minimax tuning problem.

    It is the identity for a limit that is minimised, and a steep penalty for one that only has to
    stay met.
    """

    level: float = 0.0
    slope: float = 1.0

    def apply(self, error: Floats | float) -> Floats:
        """Return `level + slope * error`, the value that the minimax solver sees for this error."""
        return np.asarray(self.level + self.slope * error)


class TrimmerGroupSolution(NamedTuple):
    """The minimax solution for one group of trimmers, with the errors of the limits they affect."""

    trimmers: Ints  # indices of parameters
    tables: dict[int, BoardErrorTable]
    lines: dict[int, AffineErrorTransform]
    multipliers: Floats  # of all the tables' samples, in order


@dataclass
class BoardTuningState:
    """The state of one board's tuning: its trimmer settings, sampled errors and worst cases.

    Its dictionaries are keyed by the index of a limit.
    """

    place: Floats  # (n,) of its initial values
    settings: Floats  # (n,), 0 for a part that is not tuned
    plans: Plans
    tables: dict[int, BoardErrorTable] = field(default_factory=dict)
    worst: dict[int, WorstErrorSample] = field(default_factory=dict)
    groups: list[TrimmerGroupSolution] = field(default_factory=list)
    moved_by: dict[int, Bools] = field(default_factory=dict)  # the trimmers that move each limit
    ceilings: dict[int, float] = field(default_factory=dict)  # of the guards that cannot meet 0
    fallback: Floats | None = None  # the settings that are best for the guards
    # The solver's last estimate of the curvature, by the indices of a group of trimmers as bytes.
    hessians: dict[bytes, Floats] = field(default_factory=dict)

    @property
    def has_adjusted_trimmers(self) -> bool:
        """Whether the trimmers have been optimised, or have left the middles of their ranges."""
        return bool(self.groups or self.settings.any() or self.fallback is not None)

    def violates_constraint(self, constraint_limit_index: int, error: float) -> bool:
        """Say whether `error` is more than is allowed for a limit that must stay met."""
        return error > self.ceilings.get(constraint_limit_index, 0.0)


class TrimmerTuner:
    """Finds each board's best trimmer settings, by minimising the errors of the limits `aims`.

    Every other limit in `plans` is a constraint, called a guard here, which only has to stay met.
    The solver stops at the relative accuracy `precision`.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        plans: Plans,
        aims: Sequence[int],
        precision: float,
    ) -> None:
        trimmers = problem.tolerances.trimmers
        assert trimmers is not None
        self.problem = problem
        self.plans = plans
        self.aims = list(aims)
        self.guards = [index for index in plans if index not in aims]
        self.situations = ConditionAndDriftSpace(problem, nominal)
        self.probes = {i: TunedLimitEvaluator(problem, i, nominal, self.situations) for i in plans}
        # (n,) what a setting of 1 adds.
        self.reach = trimmers.half_width * trimmers.si_factors_for_adjustments(nominal)
        self._precision = precision
        self._is_cheap = search_method_and_budgets_for(
            problem, [p.limit for p in self.probes.values()]
        ).spare_evaluations
        self._negligible = problem.noise / 10  # the share of a response that counts as no change
        self._guarded_specs = [index for index in self.guards if index < len(problem.limits)]
        self._earlier_stage = None
        if self.guards:
            earlier_plans = {index: plans[index] for index in self.guards}
            earlier_aims = self._guarded_specs or self.guards
            finesse = precision if self._guarded_specs else _DAMPING
            self._earlier_stage = TrimmerTuner(
                problem, nominal, earlier_plans, earlier_aims, finesse
            )

    def tune(
        self, part_offsets: Floats, trimmer_settings: Floats, stop_once_decided: bool = False
    ) -> list[BoardTuningState]:
        """Tune the board in each row of `part_offsets`, from its row of `trimmer_settings`.

        If `stop_once_decided` is true, tuning stops sooner for a board that clearly passes or
        clearly fails.
        """
        tunings = [
            BoardTuningState(place, start.copy(), dict(self.plans))
            for place, start in zip(part_offsets, trimmer_settings, strict=True)
        ]
        self._add_peak_frequencies_to_samples(tunings)
        self._tune_by_exchange_method(tunings, stop_once_decided)
        return tunings

    def find_and_add_worst_samples(
        self, tunings: Sequence[BoardTuningState], limit_indices: Iterable[int]
    ) -> None:
        """Find each board's worst frequency, conditions and drift, and add them to its samples."""
        if not tunings:
            return
        places = np.array([tuning.place for tuning in tunings])
        settings = np.array([tuning.settings for tuning in tunings])
        for index in limit_indices:
            probe = self.probes[index]
            tops = [worst_sample_in_table(tuning.tables[index]) for tuning in tunings]
            samples = tops
            if self.situations.can_vary_after_tuning or probe.limit.spec.domain.continuous_range:
                suspects = np.array(
                    [
                        probe.predict_worst_conditions_and_drift(t.place, t.tables[index])
                        for t in tunings
                    ]
                )
                samples = probe.search_worst_point_per_board(
                    places, settings, self.plans[index], suspects
                )
            for tuning, top, sample in zip(tunings, tops, samples, strict=True):
                tuning.worst[index] = sample if sample.error > top.error else top
                if sample.error > top.error:
                    frequencies = np.append(sample.ripples, sample.frequency)
                    plan = tuning.plans[index].with_extra_samples(frequencies, sample.situation)
                    tuning.plans[index] = plan

    def _add_peak_frequencies_to_samples(self, tunings: list[BoardTuningState]) -> None:
        """Add the frequencies of each board's error peaks, before tuning, to that board's samples.

        That saves one run of the solver.
        """
        places = np.array([tuning.place for tuning in tunings])
        settings = np.array([tuning.settings for tuning in tunings])
        for index in self.aims:
            if tunings and self.probes[index].limit.spec.domain.continuous_range:
                plan = self.plans[index]
                situations = np.tile(plan.situations[-1], (len(tunings), 1))
                peaks = self.probes[index].locate_error_peaks(places, settings, situations, plan)
                for row, tuning in enumerate(tunings):
                    ripples = peaks.frequency[peaks.inner & (peaks.outcome == row)]
                    tuning.plans[index] = plan.with_extra_samples(ripples, situations[row])

    def _tune_by_exchange_method(
        self, tunings: list[BoardTuningState], stop_once_decided: bool
    ) -> None:
        """Tune by the exchange method: optimise on samples, add the worst points, and repeat."""
        starts = {id(tuning): tuning.settings.copy() for tuning in tunings}
        for _ in range(_EXCHANGES):
            if not tunings:
                break
            self._update_error_tables(tunings, self.aims)
            for tuning in tunings:
                # If nothing is to be adjusted, the search for poles alone judges the stability.
                is_moved = tuning.has_adjusted_trimmers or any(
                    map(np.any, tuning.moved_by.values())
                )
                if is_moved or stop_once_decided or self._guarded_specs:
                    self._update_error_tables([tuning], self.guards)
                    self._restore_feasible_settings(tuning, starts[id(tuning)])
            self._optimise_trimmer_groups(tunings)
            self.find_and_add_worst_samples(tunings, self.aims)
            self.find_and_add_worst_samples(
                [tuning for tuning in tunings if tuning.has_adjusted_trimmers], self.guards
            )
            tunings = [
                tuning for tuning in tunings if not self._has_converged(tuning, stop_once_decided)
            ]
        for tuning in tunings:
            if self._violates_any_constraint(tuning):
                self._update_error_tables([tuning], self.plans)
                self._restore_feasible_settings(tuning, starts[id(tuning)])
                tuning.groups = []
                self.find_and_add_worst_samples([tuning], self.plans)

    def _violates_any_constraint(self, tuning: BoardTuningState) -> bool:
        """Say whether the settings violate a limit that must stay met, at its worst point."""
        searched = [index for index in self.guards if index in tuning.worst]
        return any(
            tuning.violates_constraint(index, tuning.worst[index].error) for index in searched
        )

    def _has_converged(self, tuning: BoardTuningState, stop_once_decided: bool) -> bool:
        """Say whether tuning has converged: the true worst errors match the sampled ones."""
        if self._violates_any_constraint(tuning):
            return False
        sets = [[i for i in group.tables if i in self.aims] for group in tuning.groups]
        # An aim stands alone if no trimmer moves it, or if new samples may show a worse drift.
        grouped = [] if self.situations.drifting.any() else [i for aims in sets for i in aims]
        sets += [[index] for index in self.aims if index not in grouped]
        for aims in sets:
            sampled = max(tuning.tables[index].error.max() for index in aims)
            exact = max(tuning.worst[index].error for index in aims)
            is_clear = stop_once_decided and (exact > 0) == (sampled > 0)
            allowed = (_ROUGH if is_clear else self._negligible) * self._response_magnitude(
                aims, sampled
            )
            if sampled + allowed < exact < np.inf:
                return False
        return True

    def _response_magnitude(self, limit_indices: Iterable[int], error: float) -> float:
        """Return the magnitude of a response with this error, as a scale for comparisons."""
        return (
            abs(error)
            + max(self.probes[index].limit.largest_weighted_level for index in limit_indices)
            or 1.0
        )

    def _update_error_tables(
        self, tunings: Sequence[BoardTuningState], limit_indices: Iterable[int]
    ) -> None:
        """Evaluate these limits at each board's present settings and planned samples."""
        places = np.array([tuning.place for tuning in tunings])
        settings = np.array([tuning.settings for tuning in tunings])
        for index in limit_indices:
            plans = [tuning.plans[index] for tuning in tunings]
            tables = self.probes[index].tables(places, settings, plans)
            for tuning, table in zip(tunings, tables, strict=True):
                tuning.tables[index] = table
        for tuning in tunings:
            self._record_trimmers_affecting_limits(tuning, limit_indices)

    def _restore_feasible_settings(self, tuning: BoardTuningState, start: Floats) -> None:
        """If tuning broke a limit that must stay met, reset the trimmers to best meet those."""
        missed = [
            i for i in self.guards if tuning.violates_constraint(i, tuning.tables[i].error.max())
        ]
        if tuning.groups:
            for index in missed:
                if not tuning.moved_by[index].any():  # they broke it, though it showed no slope
                    tuning.moved_by[index] = self.reach != 0
        # For a goal, a board is first tuned for its limits, as some trimmers may serve only those.
        is_due = tuning.fallback is None and self._guarded_specs
        if self._earlier_stage is None or not (missed or is_due):
            return
        if tuning.fallback is None:
            earlier = BoardTuningState(
                tuning.place, start.copy(), {i: tuning.plans[i] for i in self.guards}
            )
            self._earlier_stage._tune_by_exchange_method([earlier], stop_once_decided=False)
            tuning.fallback = earlier.settings
            tuning.plans.update(earlier.plans)
            for index, table in earlier.tables.items():
                least = earlier.worst.get(index, worst_sample_in_table(table)).error
                if least > 0 and index in self._guarded_specs:
                    tuning.ceilings[index] = least + min(
                        least, 2 * self._constraint_safety_margin(index)
                    )
                elif least > 0:  # no setting is stable, which the search for poles reports
                    tuning.ceilings[index] = np.inf
        tuning.settings = tuning.fallback.copy()
        self._update_error_tables([tuning], self.plans)

    def _constraint_safety_margin(self, constraint_limit_index: int) -> float:
        """Return the safety margin that tuning tries to keep on a limit that must stay met."""
        if constraint_limit_index not in self._guarded_specs:
            return _DAMPING
        return (
            _NOISES_CLEAR
            * self.problem.noise
            * self._response_magnitude([constraint_limit_index], 0.0)
        )

    def _optimise_trimmer_groups(self, tunings: list[BoardTuningState]) -> None:
        """Move each group of trimmers to the best setting for each board's sampled errors."""
        while tunings:
            boards_by_group = defaultdict(list)
            for tuning in tunings:
                tuning.groups = []
                for group in self._split_into_limit_trimmer_groups(tuning):
                    boards_by_group[group].append(tuning)
            for group, boards in boards_by_group.items():
                limits = list(group[0])
                trimmers = np.array(group[1])
                if self._is_cheap:
                    boards = self._optimise_trimmers_in_batch(boards, limits, trimmers)
                for tuning in boards:
                    tuning.groups.append(self._optimise_trimmer_group(tuning, limits, trimmers))
            # A limit that the trimmers did not move at first may depend on them now.
            tunings = [
                t
                for t in tunings
                if t.groups and self._record_trimmers_affecting_limits(t, t.tables)
            ]

    def _optimise_trimmers_in_batch(
        self, tunings: list[BoardTuningState], limit_indices: list[int], trimmers: Ints
    ) -> list[BoardTuningState]:
        """Optimise these `trimmers` for these `limit_indices` on many boards at once.

        Return the tunings that did not converge, which are left for `_optimise_trimmer_group`.
        """
        places = np.array([tuning.place for tuning in tunings])
        settings = np.array([tuning.settings for tuning in tunings])
        stacks = {
            i: MultiBoardLimitErrors(
                self.probes[i], places, [t.tables[i] for t in tunings], i in self.aims
            )
            for i in limit_indices
        }
        lines = [self._error_transforms_by_limit(tuning, limit_indices) for tuning in tunings]
        widths = [stack.is_used.shape[1] for stack in stacks.values()]
        maps = np.array([[line[index] for index in limit_indices] for line in lines])
        maps = maps.repeat(widths, axis=1)
        is_used = np.hstack([stack.is_used for stack in stacks.values()])
        levels = np.where(is_used, maps[:, :, 0], -np.inf)
        slopes = maps[:, :, 1]

        def objective(boards: Ints, x: Floats) -> tuple[Floats, Floats]:
            trial = settings[boards]
            trial[:, trimmers] = x
            parts = [stack.at(boards, trial, trimmers) for stack in stacks.values()]
            errors, gradients = map(np.hstack, zip(*parts, strict=True))
            slope = slopes[boards]
            jacobian = slope[:, :, None] * self.reach[trimmers] * gradients
            return levels[boards] + slope * errors, jacobian

        tolerances = _solver_tolerances(self._precision)
        unknown = np.zeros((len(trimmers), len(trimmers)))
        hessians = np.array([t.hessians.get(trimmers.tobytes(), unknown) for t in tunings])
        solutions = solve_minimax_batch(objective, settings[:, trimmers], hessians, **tolerances)
        settings[:, trimmers] = _snap_to_range_ends(solutions.x)
        tables = {index: stack.tables(settings) for index, stack in stacks.items()}
        by_limit = np.hsplit(solutions.multipliers, np.cumsum(widths)[:-1])
        weights = dict(zip(limit_indices, by_limit, strict=True))
        unfinished = []
        for row, tuning in enumerate(tunings):
            board_tables = {index: tables[index][row] for index in limit_indices}
            tuning.plans |= {index: table.plan for index, table in board_tables.items()}
            self._move_trimmers(tuning, trimmers, settings[row, trimmers], board_tables)
            tuning.hessians[trimmers.tobytes()] = solutions.hessians[row]
            # The solver saw the tops of parabolas, which the exact samples have to confirm.
            value = max(lines[row][i].apply(table.error.max()) for i, table in board_tables.items())
            allowed = self._precision * self._response_magnitude(limit_indices, float(value))
            if not (solutions.is_optimal[row] and abs(value - solutions.values[row]) <= allowed):
                unfinished.append(tuning)
                continue
            multipliers = np.concatenate(
                [
                    stacks[i].multipliers_per_table_entry(row, weights[i][row], tuning.plans[i])
                    for i in limit_indices
                ]
            )
            tuning.groups.append(
                TrimmerGroupSolution(trimmers, board_tables, lines[row], multipliers)
            )
        return unfinished

    def _record_trimmers_affecting_limits(
        self, tuning: BoardTuningState, limit_indices: Iterable[int]
    ) -> bool:
        """Record which trimmers affect each limit. Return whether a new dependence was found."""
        is_new = False
        for index in limit_indices:
            known = tuning.moved_by.setdefault(index, np.zeros(len(self.reach), dtype=bool))
            if np.count_nonzero(known) == np.count_nonzero(self.reach):
                continue
            table = tuning.tables[index]
            effects = np.abs(table.by_parameter).max(axis=(0, 1)) * np.abs(self.reach)
            moves = effects > self._negligible * self._response_magnitude(
                [index], table.error.max()
            )
            is_new |= bool((moves & ~known).any())
            tuning.moved_by[index] = known | moves
        return is_new

    def _split_into_limit_trimmer_groups(
        self, tuning: BoardTuningState
    ) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """Split the tuning into independent problems, each as (limit indices, trimmer indices)."""
        groups: list[tuple[set[int], set[int]]] = []
        for index, moved_by in tuning.moved_by.items():
            is_hopeless = np.inf in (tuning.tables[index].error.max(), tuning.ceilings.get(index))
            trimmers = set(moved_by.nonzero()[0].tolist())
            if is_hopeless or not trimmers:
                continue
            limits = {index}
            for linked in [group for group in groups if group[1] & trimmers]:
                groups.remove(linked)
                limits |= linked[0]
                trimmers |= linked[1]
            groups.append((limits, trimmers))
        return [
            (tuple(sorted(limits)), tuple(sorted(trimmers)))
            for limits, trimmers in groups
            if limits.intersection(self.aims)
        ]

    def _optimise_trimmer_group(
        self, tuning: BoardTuningState, limit_indices: list[int], trimmers: Ints
    ) -> TrimmerGroupSolution:
        """Optimise these trimmers for these limits, and update the board's tables of errors."""
        lines = self._error_transforms_by_limit(tuning, limit_indices)
        start = tuning.settings[trimmers]
        tables_at = {start.tobytes(): {index: tuning.tables[index] for index in limit_indices}}

        def objective(x: Floats) -> FunctionValuesAndJacobian:
            if x.tobytes() not in tables_at:
                settings = tuning.settings.copy()
                settings[trimmers] = x
                tables_at[x.tobytes()] = {
                    i: self.probes[i].retabulate_with_settings(tuning.tables[i], settings)
                    for i in limit_indices
                }
            values, slopes = minimax_values_and_jacobian(tables_at[x.tobytes()], lines, trimmers)
            return FunctionValuesAndJacobian(
                values, slopes * self.reach[trimmers], np.arange(len(values))
            )

        best = start
        multipliers = np.zeros(sum(tuning.tables[index].error.size for index in limit_indices))
        with suppress(NotFiniteError):
            solver = minimax_solver_on_unit_box(objective, start, _EVALUATIONS, self._precision)
            solution = solver.solve()
            assert solution.multipliers is not None
            best = _snap_to_range_ends(solution.x)
            objective(best)  # makes its tables, if that has moved it
            multipliers = solution.multipliers
        tables = tables_at[best.tobytes()]
        self._move_trimmers(tuning, trimmers, best, tables)
        return TrimmerGroupSolution(trimmers, tables, lines, multipliers)

    def _move_trimmers(
        self,
        tuning: BoardTuningState,
        trimmers: Ints,
        settings: Floats,
        new_error_tables: dict[int, BoardErrorTable],
    ) -> None:
        """Set some of one board's trimmers to new `settings`, and update its tables of errors.

        `new_error_tables` holds some limits' errors at the new settings. The other limits' tables
        are renewed.
        """
        has_moved = not np.array_equal(settings, tuning.settings[trimmers])
        tuning.settings[trimmers] = settings
        for index, table in tuning.tables.items():
            if has_moved and index not in new_error_tables:
                tuning.tables[index] = self.probes[index].retabulate_with_settings(
                    table, tuning.settings
                )
        tuning.tables.update(new_error_tables)

    def _error_transforms_by_limit(
        self, tuning: BoardTuningState, limit_indices: list[int]
    ) -> dict[int, AffineErrorTransform]:
        """Return the affine map from each limit's error to a function for the minimax solver.

        A limit that only has to stay met gets a steep penalty. Once that limit's margin falls below
        a small safety margin, the penalty exceeds the present error of the minimised limits.
        """
        aims = [index for index in limit_indices if index in self.aims]
        lines = dict.fromkeys(limit_indices, AffineErrorTransform())
        if aims == limit_indices:
            return lines
        present = max(tuning.tables[index].error.max() for index in aims)
        scale = self._response_magnitude(aims, present)
        for index in set(limit_indices) - set(aims):
            ceiling = tuning.ceilings.get(index, 0.0)
            room = ceiling - tuning.tables[index].error.max()
            slope = scale / max(
                min(self._constraint_safety_margin(index), room / 2), _LEAST_CLEARANCE
            )
            lines[index] = AffineErrorTransform(present + scale - slope * ceiling, slope)
        return lines


def minimax_values_and_jacobian(
    error_tables: dict[int, BoardErrorTable],
    error_transforms: dict[int, AffineErrorTransform],
    parameter_indices: Ints,
) -> tuple[Floats, Floats]:
    """Return the minimax solver's function values, and their Jacobian by the given parameters."""
    values = [
        error_transforms[index].apply(table.error.ravel()) for index, table in error_tables.items()
    ]
    slopes = [
        error_transforms[index].slope
        * table.by_parameter[:, :, parameter_indices].reshape(-1, len(parameter_indices))
        for index, table in error_tables.items()
    ]
    return np.concatenate(values), np.concatenate(slopes)


def minimax_solver_on_unit_box(
    objective: Objective, start: Floats, evaluations: int, precision: float
) -> Solver:
    """Return a minimax solver for variables that each run from -1 to 1."""
    ones = np.ones(len(start))
    region = FeasibleRegion(-ones, ones, np.empty((0, len(start))), np.empty(0), np.empty(0))
    options = {"maxfev": evaluations, "x_scale": 1.0, "initial_step": 1.0}
    return Solver(objective, start, region, "sqp", options | _solver_tolerances(precision))


def _solver_tolerances(precision: float) -> dict[str, float]:
    """Return a solver's tolerances on the value and on the gradient, for this relative accuracy."""
    return {"ftol": precision, "gtol": 10 * precision**0.5}


def _snap_to_range_ends(settings: Floats) -> Floats:
    """Round trimmer settings that are almost -1 or 1 to exactly that end of their range."""
    return np.where(np.abs(settings) > 1 - _AT_THE_END, np.sign(settings), settings)
