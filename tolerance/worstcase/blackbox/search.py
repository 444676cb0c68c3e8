"""The worst cases of limits whose model is called outcome by outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.arrays import Floats
from design.model import ModelError
from tolerance.errors import InputError
from tolerance.worstcase.blackbox.basins import climb_basins
from tolerance.worstcase.blackbox.budgets import LINEAR, LINEAR_REFINEMENT, budget_for
from tolerance.worstcase.blackbox.curves import free_parameters
from tolerance.worstcase.blackbox.exploration import Explorer
from tolerance.worstcase.blackbox.following import (
    changes_over_scatter,
    inherited_keys,
    reevaluate_cases,
)
from tolerance.worstcase.blackbox.gradient_search import GradientSearch
from tolerance.worstcase.blackbox.outcomes import SweptOutcome, SweptOutcomes
from tolerance.worstcase.blackbox.pole_survey import survey_poles
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.search import Findings, SearchRequest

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

    def run(self) -> Findings:
        """Return the worst cases of the requested limits.

        If a simulation gives no value for a limit, that is the limit's worst case, as nothing can
        be worse. A thorough search then starts again with the other limits.
        """
        request = self._request
        settled: list[Cases] = []
        while True:
            findings = _search_by_stages(request)
            cases = findings.cases
            valueless = np.unique(cases.limit[cases.error == np.inf])
            others = tuple(np.setdiff1d(request.limits, valueless).tolist())
            if request.depth != "thorough" or not len(valueless) or not others:
                return findings._replace(cases=Cases.join([*settled, cases]))
            settled.append(cases[np.isin(cases.limit, valueless)])
            request = request.for_limits(others)


def _search_by_stages(request: SearchRequest) -> Findings:
    """Search by linearisation first, and then in full for the limits that it predicts badly.

    In the first stage, limits that need different simulations are searched separately. Each outcome
    then runs only the analysis that it was chosen for.
    """
    whole = _JointSearch(request)
    if not whole.starts_from_gradients:
        return whole.run()
    parts = []
    linear: list[int] = []
    hints = []
    for limits in _group_limits_by_simulation(request):
        search = _LinearSearch(request.for_limits(limits))
        cases = search.run().cases
        linear += search.linear_limits
        parts.append(cases[np.isin(cases.limit, search.linear_limits)])
        hints.append(search.hints)
    doubted = [limit for limit in request.limits if limit not in linear]
    if doubted:
        parts.append(_JointSearch(request.for_limits(doubted), np.vstack(hints)).run().cases)
    return Findings(Cases.join(parts), "searched", {i: i in linear for i in request.limits})


def _group_limits_by_simulation(request: SearchRequest) -> list[list[int]]:
    """Return the requested limits' indices, grouped by the simulations that they need."""
    sets: dict[frozenset[int], list[int]] = {}
    for index in request.limits:
        limit = request.problem.all_limits[index]
        model = limit.member_of(request.problem.model)
        simulations = frozenset(map(model.simulation_of, limit.spec.measurement.responses))
        sets.setdefault(simulations, []).append(index)
    return list(sets.values())


class _JointSearch:
    """A black-box search of several limits that share their simulated outcomes.

    It stops at an outcome that has no value. Here and in the modules that it uses, a limit is known
    by its index among the requested ones. The `hints` are the offsets of outcomes that are known to
    be bad.
    """

    def __init__(self, request: SearchRequest, hints: Floats | None = None) -> None:
        self._request = request
        self._hints = np.empty((0, len(request.nominal))) if hints is None else hints
        self._model = request.problem.all_limits[request.limits[0]].member_of(request.problem.model)
        self._thorough = request.depth == "thorough"
        self._of_poles = request.limits[0] >= len(request.problem.limits)
        derivatives = request.depth not in ("ripple", "values")
        self._indices = np.array(request.limits)
        places = self._indices.searchsorted(request.followed.limit)
        self._followed = replace(request.followed, limit=places)
        self._outcomes = SweptOutcomes(
            request.problem, request.nominal, derivatives, request.limits
        )
        self._budget = budget_for(self._thorough, self._of_poles, len(self._outcomes.box.varied))
        self._rng = np.random.default_rng(request.entropy)
        self._explorer = Explorer(self._outcomes, self._budget, self._rng)

    @property
    def _needs_only_free_slopes(self) -> bool:
        """Whether rough slopes by the fixed parameters will do, as they only suggest flips."""
        request = self._request
        is_step = request.depth == "quick" and not request.assigns
        return is_step and not self._of_poles and not self._model.capabilities.derivatives

    @property
    def starts_from_gradients(self) -> bool:
        """Whether to try the search by linearisation before the full search.

        That is so in a thorough search under `--vertices auto`, if there are too many vertices to
        simulate them all. It is never so for stability.
        """
        is_free = self._thorough and self._request.vertices == "auto" and not self._of_poles
        return is_free and not self._tries_every_vertex()

    def run(self) -> Findings:
        """Search, and return the worst cases with their limits numbered as in the whole problem."""
        enumerated = False
        if self._request.depth in ("follow", "ripple"):
            cases = reevaluate_cases(self._outcomes, self._followed)
        else:
            enumerated = self._tries_every_vertex()
            cases = self._search(enumerated)
        cases = replace(cases, limit=self._indices[cases.limit])
        return Findings(cases, "all-vertices" if enumerated else "searched")

    def _search(self, enumerated: bool) -> Cases:
        outcomes = self._outcomes
        self._model.log.last_failure = ""
        followed = replace(self._followed, offsets=self._followed.offsets * outcomes.box.scatters)
        known = self._sweep_first(followed, enumerated)
        needed = followed.among(self._request.needed)
        in_use = [outcome for outcome, used in zip(known, needed, strict=True) if used]

        if self._budget.spares_damped:
            self._survey_poles()
        if self._can_skip_pole_gradients():
            outcomes.derivatives = False
            cases = Cases.join(
                [outcomes.cases_of(outcome) for outcome in self._outcomes_for_solver(in_use)]
            )
            cases = replace(cases, gradient=np.zeros(cases.gradient.shape))
        else:
            if len(outcomes.box.varied) and not outcomes.failed:
                if self._thorough:
                    self._explore_thoroughly(enumerated)
                else:
                    self._explore_quickly(enumerated, known, followed)
            self._measure(in_use)
            self._raise_for_failure()
            cases = Cases.join(
                [outcomes.cases_of(outcome) for outcome in self._outcomes_for_solver(in_use)]
            )
        return replace(cases, key=inherited_keys(cases, followed, outcomes.limits))

    def _tries_every_vertex(self) -> bool:
        """Say whether to simulate every vertex of the tolerance box."""
        policy = self._request.vertices
        ranges = len(self._outcomes.box.varied)
        if policy == "all" and ranges > _MOST_ENUMERATED:
            raise InputError(
                f"--vertices all: 2^{ranges} calls of the model at every step are too many. "
                "Use --vertices auto, or tolerance fewer parts."
            )
        most = self._budget.enumerated
        if self._model.capabilities.batched:
            most += self._budget.more_if_batched
        if self._of_poles and _ALWAYS_ENUMERATED < ranges <= most:
            sample = self._outcomes.sweep(self._explorer.covering_vertices())
            return max(outcome.worst for outcome in sample) > -_HEAVILY_DAMPED
        return not ranges or policy == "all" or (policy == "auto" and ranges <= most)

    def _sweep_first(self, followed: Cases, enumerated: bool) -> list[SweptOutcome]:
        """Simulate the starting outcomes in one batch. Return each `followed` case's outcome."""
        batch = [followed.offsets, self._hints]
        if self._thorough or not len(followed):
            batch.append(np.zeros((1, len(self._request.nominal))))
        if enumerated:
            batch.append(self._explorer.every_vertex())
        return self._outcomes.sweep(np.vstack(batch))[: len(followed)]

    def _survey_poles(self) -> None:
        outcomes = self._outcomes
        outcomes.derivatives = False
        survey_poles(outcomes, Explorer(outcomes, self._budget, self._rng), self._rng)
        outcomes.derivatives = True

    def _can_skip_pole_gradients(self) -> bool:
        """Say whether this is a stability search with poles too well damped to need gradients."""
        if not self._of_poles or (self._thorough and not self._budget.spares_damped):
            return False
        return max(outcome.worst for outcome in self._outcomes) < -_WELL_DAMPED

    def _explore_quickly(
        self, enumerated: bool, known: list[SweptOutcome], followed: Cases
    ) -> None:
        """Look near the `followed` cases, whose outcomes at this design are the `known` ones."""
        outcomes = self._outcomes
        self._explorer.follow_conditions()
        changes = changes_over_scatter(outcomes, known, followed)
        if self._needs_only_free_slopes and not outcomes.failed:
            stale = np.flatnonzero(changes > _STALE)
            leaders = {limit: outcomes.worst_of(limit) for limit in stale.tolist()}
            outcomes.measure(list(leaders.values()))
            fresh = [x.slopes[x.slopes.limit == limit] for limit, x in leaders.items() if x.slopes]
            outcomes.inherit_fixed_slopes(
                Cases.join([followed[~np.isin(followed.limit, stale)], *fresh])
            )
        self._explorer.refine([] if enumerated else np.flatnonzero(changes >= _SETTLED).tolist())

    def _explore_thoroughly(self, enumerated: bool) -> None:
        explorer = self._explorer
        if self._of_poles:
            # Most circuits are far from the edge of stability, or clearly beyond it.
            explorer.refine_with_conditions(flipping=not enumerated, other_boards=False)
            if -_WELL_DAMPED < self._outcomes.worst_of(0).worst <= 0:
                explorer.refine_with_conditions(flipping=not enumerated)
            if not self._has_lost_half_its_damping():
                return
        if not enumerated:
            explorer.guess_vertices()
            climb_basins(self._outcomes)
        explorer.probe_inside(enumerated)
        explorer.refine_with_conditions(flipping=not enumerated)

    def _has_lost_half_its_damping(self) -> bool:
        """Say whether the worst outcome is stable, but with under half the nominal damping."""
        worst = self._outcomes.worst_of(0)
        conditions = self._outcomes.box.tolerances.conditions
        [nominal_board] = self._outcomes.sweep((worst.offsets * conditions)[None])
        return nominal_board.worst / 2 < worst.worst <= 0

    def _measure(self, in_use: list[SweptOutcome]) -> None:
        """Compute gradients for the outcomes that are, or may soon become, the worst cases."""
        outcomes = self._outcomes
        explorer = self._explorer
        steers = self._request.steers
        shown = self._outcomes_for_solver(in_use)
        takes_one_call = not outcomes.derivatives or outcomes.capabilities.derivatives
        # A solver learns its curvature from its first gradients, so those may not be estimates.
        is_first = not len(self._followed) and not self._of_poles
        if takes_one_call or (is_first and steers):
            outcomes.measure(shown)
        explorer.measure_contenders()
        if steers and not (takes_one_call or outcomes.failed):
            active = [case.outcome for case in explorer.active_cases()]
            outcomes.measure([*active, *explorer.nearly_worst(in_use)])
            explorer.measure_contenders()

    def _raise_for_failure(self) -> None:
        """Raise ModelError if a call failed in a run's first search, and that is fatal.

        It is not fatal if failed calls may count as failing outcomes, and the centre of the box has
        a value.
        """
        failure = self._model.log.last_failure
        if not failure or len(self._followed):
            return
        [centre] = self._outcomes.sweep(np.zeros((1, len(self._request.nominal))))
        tolerant = self._request.tolerant or self._outcomes.capabilities.outcomes_fail
        if not (tolerant and min(curve.height for curve in centre.curves) < np.inf):
            raise ModelError(failure)  # nothing is stored, so a resumed run tries again

    def _outcomes_for_solver(self, in_use: list[SweptOutcome]) -> list[SweptOutcome]:
        """Choose the outcomes whose cases go to the solver."""
        outcomes = self._outcomes
        ranked = sorted(outcomes, key=lambda outcome: -outcome.worst)
        if outcomes.failed:
            outcomes.derivatives = False
            return ranked[:1]
        shown = dict.fromkeys([*(case.outcome for case in self._explorer.active_cases()), *in_use])
        # What a measurement found counts, also where the samples had promised less.
        measured = [outcome for outcome in ranked if outcome.slopes]
        if measured:
            shown[max(measured, key=lambda outcome: outcomes.cases_of(outcome).worst)] = None
        size = len(self._request.nominal)
        if self._needs_only_free_slopes:
            size = int(free_parameters(self._request.problem).sum())
        room = min(2 * size, self._budget.shown) - len(shown)
        vertices = [outcome for outcome in ranked if outcome.is_vertex and outcome not in shown]
        return [*shown, *vertices[: max(room, 0)]]


class _LinearSearch(_JointSearch):
    """A thorough search that gives up on any limit whose gradients predict badly."""

    def __init__(self, request: SearchRequest) -> None:
        super().__init__(request)
        self._explorer = Explorer(self._outcomes, LINEAR, self._rng)
        self._gradients = GradientSearch(self._outcomes, self._rng)

    @property
    def linear_limits(self) -> list[int]:
        """The indices in the problem of the limits that the linear model predicts well."""
        return self._indices[self._explorer.pursued].tolist()

    @property
    def hints(self) -> Floats:
        """The offsets of the worst outcome so far, for each limit that needs the full search."""
        worst = [
            self._outcomes.worst_tried(limit).offsets for limit in sorted(self._gradients.doubted)
        ]
        return np.reshape(worst, (-1, len(self._request.nominal)))

    def _sweep_first(self, followed: Cases, enumerated: bool) -> list[SweptOutcome]:
        box = self._outcomes.box
        if not len(box.condition_ranges.parameters):  # so the first gradients are at the centre
            self._outcomes.try_out(np.zeros((1, len(box.nominal))), to_measure=True)
        return super()._sweep_first(followed, enumerated)

    def _explore_thoroughly(self, enumerated: bool) -> None:
        outcomes = self._outcomes
        gradients = self._gradients
        refiner = Explorer(outcomes, LINEAR_REFINEMENT, self._rng)
        gradients.run()
        for _ in range(_TURNS):
            refiner.pursued = [i for i in outcomes.places if i not in gradients.doubted]
            refiner.refine_with_conditions(flipping=False)
            if not gradients.climb():
                break
        if not outcomes.failed:
            self._explorer.pursued = [i for i in outcomes.places if i not in gradients.doubted]
