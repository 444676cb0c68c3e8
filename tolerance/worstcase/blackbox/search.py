"""The worst cases of limits whose model is called outcome by outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.model import ModelError
from tolerance.errors import InputError
from tolerance.worstcase.blackbox.basins import flip_search_from_local_maxima
from tolerance.worstcase.blackbox.budgets import LINEAR, LINEAR_REFINEMENT, choose_call_budget
from tolerance.worstcase.blackbox.curves import adjustable_parameter_mask
from tolerance.worstcase.blackbox.exploration import BlackBoxExplorer
from tolerance.worstcase.blackbox.following import (
    error_change_over_tolerance_spread,
    ids_of_matching_previous_cases,
    reevaluate_cases,
)
from tolerance.worstcase.blackbox.gradient_search import GradientSearch
from tolerance.worstcase.blackbox.outcomes import OutcomeErrorCurves, SimulatedOutcomeStore
from tolerance.worstcase.blackbox.pole_survey import search_least_damped_vertices
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.search import SearchRequest, WorstCaseSearchResult

_MOST_ENUMERATED = 16  # ranges under --vertices all, which is 65,536 calls at every step
# A damping ratio of this is a phase margin of over 20°, which usual tolerances do not use up. Such
# poles get a shorter search, and between a solver's steps they get no call for a gradient.
_WELL_DAMPED = 0.2
# Beyond this many ranges, the poles are first found at 16 vertices. If all of those have the second
# figure's damping ratio, which is a phase margin of 65°, the other vertices are not all tried.
_ALWAYS_ENUMERATED = 4
_HEAVILY_DAMPED = 0.7
_TURNS = 3  # between the search of conditions and that of the parts; the second is rarely needed
# These two are for the change that a solver's step makes in a limit's errors, as a share of what
# the tolerances add to them. Below the first, the vertices keep their order. Above the second, the
# design has moved further than its outcomes do, so the slopes by the fixed parts are measured anew.
_SETTLED = 0.1
_STALE = 1.0


class BlackBoxSearch:
    """The worst-case search for costly models, such as simulators, which minimises their calls."""

    def __init__(self, request: SearchRequest) -> None:
        self._request = request

    def run(self) -> WorstCaseSearchResult:
        """Return the worst cases of the requested limits.

        If a simulation gives no value for a limit, that is the limit's worst case, as nothing can
        be worse. A thorough search then starts again with the other limits.
        """
        request = self._request
        settled: list[WorstCaseTable] = []
        while True:
            findings = _search_by_gradients_then_in_full(request)
            cases = findings.cases
            valueless = np.unique(cases.limit[cases.error == np.inf])
            others = tuple(np.setdiff1d(request.limits, valueless).tolist())
            if request.depth != "thorough" or not len(valueless) or not others:
                return findings._replace(cases=WorstCaseTable.concatenate([*settled, cases]))
            settled.append(cases[np.isin(cases.limit, valueless)])
            request = request.restricted_to_limits(others)


def _search_by_gradients_then_in_full(request: SearchRequest) -> WorstCaseSearchResult:
    """Search by linearisation first, and then in full for the limits that it predicts badly.

    In the first stage, limits that need different simulations are searched separately. Each outcome
    then runs only the analysis that it was chosen for.
    """
    whole = _SharedSimulationSearch(request)
    if not whole.should_try_linear_search_first:
        return whole.run()
    parts = []
    linear: list[int] = []
    hints = []
    for limits in _group_limits_by_simulation(request):
        search = _LinearizationSearch(request.restricted_to_limits(limits))
        cases = search.run().cases
        linear += search.well_predicted_limits
        parts.append(cases[np.isin(cases.limit, search.well_predicted_limits)])
        hints.append(search.start_offsets_for_full_search)
    doubted = [limit for limit in request.limits if limit not in linear]
    if doubted:
        parts.append(
            _SharedSimulationSearch(request.restricted_to_limits(doubted), np.vstack(hints))
            .run()
            .cases
        )
    return WorstCaseSearchResult(
        WorstCaseTable.concatenate(parts), "searched", {i: i in linear for i in request.limits}
    )


def _group_limits_by_simulation(request: SearchRequest) -> list[list[int]]:
    """Return the requested limits' indices, grouped by the simulations that they need."""
    sets: dict[frozenset[int], list[int]] = {}
    for index in request.limits:
        limit = request.problem.all_limits[index]
        model = limit.select_test_bench_model(request.problem.model)
        simulations = frozenset(
            map(model.simulation_index_for_response, limit.spec.measurement.required_responses)
        )
        sets.setdefault(simulations, []).append(index)
    return list(sets.values())


class _SharedSimulationSearch:
    """A black-box worst-case search of several limits that share their simulations.

    It stops at an outcome that has no value. `hints` holds the offsets of outcomes that are known
    to be bad. Here and in the modules that it uses, a limit is known by its index among the
    requested ones.
    """

    def __init__(self, request: SearchRequest, hints: Floats | None = None) -> None:
        self._request = request
        self._hints = np.empty((0, len(request.nominal))) if hints is None else hints
        self._model = request.problem.all_limits[request.limits[0]].select_test_bench_model(
            request.problem.model
        )
        self._thorough = request.depth == "thorough"
        self._of_poles = request.limits[0] >= len(request.problem.limits)
        derivatives = request.depth not in ("ripple", "values")
        self._indices = np.array(request.limits)
        places = self._indices.searchsorted(request.followed.limit)
        self._followed = replace(request.followed, limit=places)
        self._outcomes = SimulatedOutcomeStore(
            request.problem, request.nominal, derivatives, request.limits
        )
        self._budget = choose_call_budget(
            self._thorough, self._of_poles, len(self._outcomes.box.varying_parameter_indices)
        )
        self._rng = np.random.default_rng(request.random_seed)
        self._explorer = BlackBoxExplorer(self._outcomes, self._budget, self._rng)

    @property
    def _may_reuse_fixed_part_gradients(self) -> bool:
        """Whether derivatives by the fixed parameters may be copied from an earlier search.

        That is so if they only serve to suggest which part to try at its other tolerance end.
        """
        request = self._request
        is_step = request.depth == "quick" and not request.assigns
        return is_step and not self._of_poles and not self._model.capabilities.derivatives

    @property
    def should_try_linear_search_first(self) -> bool:
        """Whether to try the search by linearisation before the full search.

        That is so in a thorough search under `--vertices auto`, if there are too many vertices to
        simulate them all. It is never so for stability.
        """
        is_free = self._thorough and self._request.vertices == "auto" and not self._of_poles
        return is_free and not self._should_enumerate_vertices()

    def run(self) -> WorstCaseSearchResult:
        """Search, and return the worst cases with their limits numbered as in the whole problem."""
        enumerated = False
        if self._request.depth in ("follow", "ripple"):
            cases = reevaluate_cases(self._outcomes, self._followed)
        else:
            enumerated = self._should_enumerate_vertices()
            cases = self._find_worst_cases(enumerated)
        cases = replace(cases, limit=self._indices[cases.limit])
        return WorstCaseSearchResult(cases, "all-vertices" if enumerated else "searched")

    def _find_worst_cases(self, all_vertices_simulated: bool) -> WorstCaseTable:
        outcomes = self._outcomes
        self._model.external_call_counts.last_failure = ""
        followed = replace(
            self._followed, offsets=self._followed.offsets * outcomes.box.varying_parameter_mask
        )
        known = self._simulate_starting_outcomes(followed, all_vertices_simulated)
        needed = followed.mask_of_case_ids(self._request.needed)
        in_use = [outcome for outcome, used in zip(known, needed, strict=True) if used]

        if self._budget.spares_damped:
            self._search_least_damped_vertices()
        if self._can_skip_pole_gradients():
            outcomes.derivatives = False
            cases = WorstCaseTable.concatenate(
                [
                    outcomes.worst_case_candidates_of(outcome)
                    for outcome in self._outcomes_for_solver(in_use)
                ]
            )
            cases = replace(cases, gradient=np.zeros(cases.gradient.shape))
        else:
            if len(outcomes.box.varying_parameter_indices) and not outcomes.has_infinite_error:
                if self._thorough:
                    self._explore_thoroughly(all_vertices_simulated)
                else:
                    self._search_near_previous_cases(all_vertices_simulated, known, followed)
            self._compute_needed_gradients(in_use)
            self._raise_if_call_failure_is_fatal()
            cases = WorstCaseTable.concatenate(
                [
                    outcomes.worst_case_candidates_of(outcome)
                    for outcome in self._outcomes_for_solver(in_use)
                ]
            )
        return replace(cases, key=ids_of_matching_previous_cases(cases, followed, outcomes.limits))

    def _should_enumerate_vertices(self) -> bool:
        """Say whether to simulate every vertex of the tolerance box."""
        policy = self._request.vertices
        ranges = len(self._outcomes.box.varying_parameter_indices)
        if policy == "all" and ranges > _MOST_ENUMERATED:
            raise InputError(
                f"--vertices all: 2^{ranges} calls of the model at every step are too many. "
                "Use --vertices auto, or tolerance fewer parts."
            )
        most = self._budget.enumerated
        if self._model.capabilities.batched:
            most += self._budget.more_if_batched
        if self._of_poles and _ALWAYS_ENUMERATED < ranges <= most:
            sample = self._outcomes.simulate_and_keep(self._explorer.orthogonal_array_vertices())
            return max(outcome.worst_error for outcome in sample) > -_HEAVILY_DAMPED
        return not ranges or policy == "all" or (policy == "auto" and ranges <= most)

    def _simulate_starting_outcomes(
        self, previous_cases: WorstCaseTable, all_vertices_simulated: bool
    ) -> list[OutcomeErrorCurves]:
        """Simulate the starting outcomes in one batch. Return the outcome of each previous case."""
        batch = [previous_cases.offsets, self._hints]
        if self._thorough or not len(previous_cases):
            batch.append(np.zeros((1, len(self._request.nominal))))
        if all_vertices_simulated:
            batch.append(self._explorer.all_vertex_offsets())
        return self._outcomes.simulate_and_keep(np.vstack(batch))[: len(previous_cases)]

    def _search_least_damped_vertices(self) -> None:
        outcomes = self._outcomes
        outcomes.derivatives = False
        search_least_damped_vertices(
            outcomes, BlackBoxExplorer(outcomes, self._budget, self._rng), self._rng
        )
        outcomes.derivatives = True

    def _can_skip_pole_gradients(self) -> bool:
        """Say whether this is a stability search with poles too well damped to need gradients."""
        if not self._of_poles or (self._thorough and not self._budget.spares_damped):
            return False
        return max(outcome.worst_error for outcome in self._outcomes) < -_WELL_DAMPED

    def _search_near_previous_cases(
        self,
        all_vertices_simulated: bool,
        resimulated_outcomes: list[OutcomeErrorCurves],
        previous_cases: WorstCaseTable,
    ) -> None:
        """Search for worse outcomes only near the previous iteration's worst cases.

        `previous_cases` holds those cases, and `resimulated_outcomes` their simulations at the
        present design.
        """
        outcomes = self._outcomes
        self._explorer.redo_search_of_mid_range_conditions()
        changes = error_change_over_tolerance_spread(outcomes, resimulated_outcomes, previous_cases)
        if self._may_reuse_fixed_part_gradients and not outcomes.has_infinite_error:
            stale = np.flatnonzero(changes > _STALE)
            leaders = {limit: outcomes.worst_outcome_for_limit(limit) for limit in stale.tolist()}
            outcomes.compute_gradients(list(leaders.values()))
            fresh = [x.slopes[x.slopes.limit == limit] for limit, x in leaders.items() if x.slopes]
            outcomes.reuse_fixed_part_gradients_from(
                WorstCaseTable.concatenate(
                    [previous_cases[~np.isin(previous_cases.limit, stale)], *fresh]
                )
            )
        self._explorer.climb_from_worst_cases(
            [] if all_vertices_simulated else np.flatnonzero(changes >= _SETTLED).tolist()
        )

    def _explore_thoroughly(self, all_vertices_simulated: bool) -> None:
        explorer = self._explorer
        if self._of_poles:
            # Most circuits are far from the edge of stability, or clearly beyond it.
            explorer.alternate_part_and_condition_search(
                try_neighbouring_vertices=not all_vertices_simulated, try_other_part_values=False
            )
            if -_WELL_DAMPED < self._outcomes.worst_outcome_for_limit(0).worst_error <= 0:
                explorer.alternate_part_and_condition_search(
                    try_neighbouring_vertices=not all_vertices_simulated
                )
            if not self._is_stable_under_half_damping():
                return
        if not all_vertices_simulated:
            explorer.simulate_predicted_worst_vertices()
            flip_search_from_local_maxima(self._outcomes)
        explorer.search_box_interior(all_vertices_simulated)
        explorer.alternate_part_and_condition_search(
            try_neighbouring_vertices=not all_vertices_simulated
        )

    def _is_stable_under_half_damping(self) -> bool:
        """Say whether the worst outcome is stable, but with under half the nominal damping."""
        worst = self._outcomes.worst_outcome_for_limit(0)
        conditions = self._outcomes.box.tolerances.conditions
        [nominal_board] = self._outcomes.simulate_and_keep((worst.offsets * conditions)[None])
        return nominal_board.worst_error / 2 < worst.worst_error <= 0

    def _compute_needed_gradients(self, outcomes_used_by_solver: list[OutcomeErrorCurves]) -> None:
        """Compute gradients for the outcomes that are, or may soon become, the worst cases."""
        outcomes = self._outcomes
        explorer = self._explorer
        steers = self._request.steers
        shown = self._outcomes_for_solver(outcomes_used_by_solver)
        takes_one_call = not outcomes.derivatives or outcomes.capabilities.derivatives
        # A solver learns its curvature from its first gradients, so those may not be estimates.
        is_first = not len(self._followed) and not self._of_poles
        if takes_one_call or (is_first and steers):
            outcomes.compute_gradients(shown)
        explorer.compute_gradients_of_near_worst()
        if steers and not (takes_one_call or outcomes.has_infinite_error):
            active = [case.outcome for case in explorer.cases_worth_refining()]
            outcomes.compute_gradients(
                [*active, *explorer.select_nearly_worst_outcomes(outcomes_used_by_solver)]
            )
            explorer.compute_gradients_of_near_worst()

    def _raise_if_call_failure_is_fatal(self) -> None:
        """Raise ModelError if a call failed in a run's first search, and that is fatal.

        It is not fatal if failed calls may count as failing outcomes, and the centre of the box has
        a value.
        """
        failure = self._model.external_call_counts.last_failure
        if not failure or len(self._followed):
            return
        [centre] = self._outcomes.simulate_and_keep(np.zeros((1, len(self._request.nominal))))
        tolerant = self._request.tolerant or self._outcomes.capabilities.outcomes_fail
        if not (tolerant and min(curve.largest_error for curve in centre.curves) < np.inf):
            raise ModelError(failure)  # nothing is stored, so a resumed run tries again

    def _outcomes_for_solver(
        self, outcomes_used_by_solver: list[OutcomeErrorCurves]
    ) -> list[OutcomeErrorCurves]:
        """Choose which simulated outcomes to pass to the optimiser, as its worst cases."""
        outcomes = self._outcomes
        ranked = sorted(outcomes, key=lambda outcome: -outcome.worst_error)
        if outcomes.has_infinite_error:
            outcomes.derivatives = False
            return ranked[:1]
        shown = dict.fromkeys(
            [
                *(case.outcome for case in self._explorer.cases_worth_refining()),
                *outcomes_used_by_solver,
            ]
        )
        # What a measurement found counts, also where the samples had promised less.
        measured = [outcome for outcome in ranked if outcome.slopes]
        if measured:
            shown[
                max(
                    measured,
                    key=lambda outcome: outcomes.worst_case_candidates_of(outcome).worst_error,
                )
            ] = None
        size = len(self._request.nominal)
        if self._may_reuse_fixed_part_gradients:
            size = int(adjustable_parameter_mask(self._request.problem).sum())
        room = min(2 * size, self._budget.shown) - len(shown)
        vertices = [outcome for outcome in ranked if outcome.is_vertex and outcome not in shown]
        return [*shown, *vertices[: max(room, 0)]]


class _LinearizationSearch(_SharedSimulationSearch):
    """A thorough search that gives up on any limit whose gradients predict badly."""

    def __init__(self, request: SearchRequest) -> None:
        super().__init__(request)
        self._explorer = BlackBoxExplorer(self._outcomes, LINEAR, self._rng)
        self._gradients = GradientSearch(self._outcomes, self._rng)

    @property
    def well_predicted_limits(self) -> list[int]:
        """The indices in the problem of the limits that the linear model predicts well."""
        return self._indices[self._explorer.pursued].tolist()

    @property
    def start_offsets_for_full_search(self) -> Floats:
        """The offsets of the worst outcome so far, for each limit that needs the full search."""
        worst = [
            self._outcomes.worst_outcome_including_trials(limit).offsets
            for limit in sorted(self._gradients.doubted)
        ]
        return np.reshape(worst, (-1, len(self._request.nominal)))

    def _simulate_starting_outcomes(
        self, previous_cases: WorstCaseTable, all_vertices_simulated: bool
    ) -> list[OutcomeErrorCurves]:
        box = self._outcomes.box
        if not len(box.condition_ranges.parameters):  # so the first gradients are at the centre
            self._outcomes.simulate_as_cached_trials(
                np.zeros((1, len(box.nominal))), with_gradients=True
            )
        return super()._simulate_starting_outcomes(previous_cases, all_vertices_simulated)

    def _explore_thoroughly(self, all_vertices_simulated: bool) -> None:
        outcomes = self._outcomes
        gradients = self._gradients
        refiner = BlackBoxExplorer(outcomes, LINEAR_REFINEMENT, self._rng)
        gradients.run()
        for _ in range(_TURNS):
            refiner.pursued = [i for i in outcomes.places if i not in gradients.doubted]
            refiner.alternate_part_and_condition_search(try_neighbouring_vertices=False)
            if not gradients.climb_to_worst_vertices():
                break
        if not outcomes.has_infinite_error:
            self._explorer.pursued = [i for i in outcomes.places if i not in gradients.doubted]
