"""How hard one limit is searched, and whether every vertex is accounted for."""

from __future__ import annotations

import math
from typing import NamedTuple

from design.model import WorstCornerSearch
from tolerance.errors import InputError
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.flips import BY_GRADIENT, QUICK, THOROUGH, VertexSearchBudget
from tolerance.worstcase.tasks import cached_exact_corner_searcher

VERTEX_POLICIES = ("auto", "all", "search")
QUICK_CELLS = 24
QUICK_STEPS = 30

# The times below decide the guarantee under "auto". They are compared with estimates from counts of
# operations, never with a clock, so that every machine gives the same result.
#
# Seconds for every vertex at one frequency. Between two steps of a solver, the vertices are all
# accounted for only if that is about as quick as searching them.
_AS_QUICK = 150e-6
# A verification runs a few times in a job, and a user will wait about a minute for its guarantee.
# A band has some 240 frequencies, which leaves this long for each.
_BAND_SECONDS = 60.0
_AFFORDABLE = 0.25
_HOPELESS = 3600.0  # for one frequency: "all" is refused, as the band would take ten days
# Seconds for a search of the vertices, beyond which it tries fewer starts. The first round covers
# the whole band, and up to twelve later ones follow, so that together they take about a minute too.
_FIRST_ROUND = 15.0
_LATER_ROUND = 4.0
_PARTS_OF_ESTIMATE = (
    100  # `VertexSearchBudget.evaluations_per_frequency` holds up to about this many
)
# Between a solver's steps, poles with more damping than this are only watched. They are far from
# its barrier, and a thorough search verifies wherever it ends.
_WELL_DAMPED = 0.2
# The least damped pole of a circuit that is surely stable is climbed to from this many outcomes
# inside the box, or from as many as take these seconds to evaluate once.
_POLE_STARTS = 8
_POLE_START_SECONDS = 5e-3
# Between a solver's steps, such a pole is tried only where the central circuit's gradient points.
_ONE_JUMP = BY_GRADIENT._replace(moves=1)


class LimitSearchPlan(NamedTuple):
    """The settings of one limit's search."""

    thorough: bool
    sure: bool  # pruning has failed for this limit, so the oracle is one that cannot fail
    oracle: WorstCornerSearch | None  # None: the vertices are searched
    effort: VertexSearchBudget
    cells: int  # of the grid before it is refined
    rounds: int  # of refining the active cases
    steps: int  # in one climb
    guards: int = 8  # even cells between fixed frequencies; a divisor of every `cells`
    optional: bool = False  # the oracle may be given up for a search
    first_only: bool = False  # of the fixed frequencies, only the first is searched

    def without_exact_search_if_too_slow(self, frequency_count: int) -> LimitSearchPlan:
        """Return the plan, without its exact vertex search if the grid makes that too slow."""
        long = self.oracle is not None and self.oracle.cost * frequency_count > _BAND_SECONDS
        return self._replace(oracle=None) if long and self.optional else self

    def affordable_vertex_budget(
        self, box: LimitToleranceBox, frequency_count: int, is_first_round: bool
    ) -> VertexSearchBudget:
        """Return the budget for the vertex search, reduced if so many frequencies would be slow."""
        if self.first_only:
            return self.effort
        # A gradient costs a few values, and the more parts there are, the more moves a start takes.
        each = box.seconds_per_evaluation * max(
            1, len(box.varying_parameter_indices) / _PARTS_OF_ESTIMATE
        )
        allowed = _FIRST_ROUND if is_first_round else _LATER_ROUND
        efforts = [THOROUGH, QUICK, BY_GRADIENT]
        for effort in efforts[efforts.index(self.effort) :]:
            if (
                frequency_count
                * each
                * effort.evaluations_per_frequency(len(box.varying_parameter_indices))
                < allowed
            ):
                return effort
        return BY_GRADIENT


def plan_limit_search(
    box: LimitToleranceBox,
    thorough: bool,
    vertex_policy: str,
    must_not_give_up: bool,
    previous_worst_error: float = math.inf,
) -> LimitSearchPlan:
    """Choose the settings of one limit's search, such as an exact or a heuristic method.

    `vertex_policy` is "auto", "all" or "search", like the option `--vertices`. `must_not_give_up`
    asks for an exact method that cannot give up. `previous_worst_error` is the largest error that
    the previous search found, if there was one.
    """
    oracle: WorstCornerSearch | None = cached_exact_corner_searcher(box, must_not_give_up)
    assert oracle is not None
    effort = THOROUGH if thorough else QUICK
    if vertex_policy == "all" and oracle.cost > _HOPELESS:
        raise InputError(
            "--vertices all: "
            f"the 2^{len(box.varying_parameter_indices)} vertices of '{box.limit.spec.name}' would "
            "take over an hour at each frequency. Use --vertices auto, or tolerance fewer parts."
        )
    searching = box.seconds_per_evaluation * effort.evaluations_per_frequency(
        len(box.varying_parameter_indices)
    )
    budget = max(2 * searching, _AFFORDABLE if thorough else _AS_QUICK)
    too_slow = vertex_policy == "auto" and oracle.cost > budget
    if len(box.varying_parameter_indices) and (vertex_policy == "search" or too_slow):
        oracle = None
    if oracle is None and box.is_stability_limit:
        is_only_watched = not thorough and previous_worst_error < -_WELL_DAMPED
        if is_only_watched or box.is_surely_stable():
            return _plan_for_stable_poles(box, thorough)
    if thorough:
        optional = vertex_policy == "auto"
        return LimitSearchPlan(
            True,
            must_not_give_up,
            oracle,
            effort,
            cells=64,
            rounds=12,
            steps=200,
            optional=optional,
        )
    return LimitSearchPlan(
        False, must_not_give_up, oracle, effort, cells=QUICK_CELLS, rounds=3, steps=QUICK_STEPS
    )


def _plan_for_stable_poles(box: LimitToleranceBox, thorough: bool) -> LimitSearchPlan:
    """Plan a cheap stability search for a well damped circuit, to find only the worst pole."""
    if not thorough:
        return LimitSearchPlan(False, False, None, _ONE_JUMP, 1, rounds=0, steps=1, first_only=True)
    starts = min(max(int(_POLE_START_SECONDS / box.seconds_per_evaluation), 1), _POLE_STARTS)
    rounds = 1 if starts == _POLE_STARTS else 0
    return LimitSearchPlan(
        True, False, None, BY_GRADIENT, starts, rounds, QUICK_STEPS, first_only=True
    )
