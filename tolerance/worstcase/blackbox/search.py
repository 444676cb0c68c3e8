"""The worst cases of a problem whose model is called outcome by outcome."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from design.arrays import Ints
from design.model import ModelError
from design.specs.limits import Limit
from tolerance.errors import InputError
from tolerance.worstcase.blackbox.basins import climb_basins
from tolerance.worstcase.blackbox.exploration import QUICK, THOROUGH, Explorer
from tolerance.worstcase.blackbox.outcomes import Outcome, Outcomes
from tolerance.worstcase.cases import NO_KEY, Cases
from tolerance.worstcase.search import Findings, SearchRequest

# Under "auto", every vertex is swept up to this many toleranced parameters: that takes about as
# many calls as a search. A batched model takes them in a few calls.
_ENUMERATED, _ENUMERATED_THOROUGHLY, _MORE_IF_BATCHED = 4, 8, 3
_MOST_ENUMERATED = 16
# Each outcome that the solver is shown costs a call for each parameter. About as many as there are
# parameters can tie, and it must see the next ones coming.
_MOST_OUTCOMES = 24
_SETTLED = 0.1  # of what the tolerances add to the worst case: less leaves the vertices' order
_SAME_PEAK = 1 / 8  # of the band: a peak that seems to have moved further is another


class BlackBoxSearch:
    """A `WorstCaseSearch` that spends few calls of the model."""

    def __init__(self, request: SearchRequest) -> None:
        self._request = request
        self.problem = request.problem

    def run(self) -> Findings:
        """Return the worst cases of the requested limits."""
        # Within this package, a limit is known by its place among the requested ones.
        indices = np.array(self._request.limits)
        followed = self._request.followed
        findings = self._search(replace(followed, limit=indices.searchsorted(followed.limit)))
        cases = replace(findings.cases, limit=indices[findings.cases.limit])
        return Findings(cases, findings.guarantee)

    def _search(self, followed: Cases) -> Findings:
        request = self._request
        nominal, needed, depth = request.nominal, request.needed, request.depth
        outcomes = Outcomes(
            self.problem, nominal, depth not in ("ripple", "values"), request.limits
        )
        if depth in ("follow", "ripple"):
            return Findings(_followed(outcomes, followed), "searched")
        thorough, varied = depth == "thorough", len(outcomes.box.varied)
        exact = self._enumerates(varied, thorough)
        rng = np.random.default_rng(request.entropy)
        explorer = Explorer(outcomes, THOROUGH if thorough else QUICK, rng)
        log = self.problem.model.log
        log.last_failure = ""

        offsets = followed.offsets * outcomes.box.scatters
        first = [offsets, np.zeros((int(thorough or not len(offsets)), len(nominal)))]
        first += [explorer.every_vertex()] if exact else []
        known = outcomes.sweep(np.vstack(first))[: len(offsets)]  # in one batch, for many workers
        in_use = [o for o, used in zip(known, followed.among(needed), strict=True) if used]
        if varied and not outcomes.failed:
            if thorough and not exact:
                explorer.guess_vertices()
                climb_basins(outcomes)
            if thorough and not outcomes.failed:
                explorer.probe_inside(exact)
            if not outcomes.failed:
                explorer.refine(
                    flipping=not exact and (thorough or _moved(outcomes, known, followed))
                )

        self._measure(explorer, in_use, first=not len(followed))
        chosen = self._chosen(explorer, in_use)
        centre = outcomes.found.get(np.zeros(len(nominal)).tobytes())
        tolerant = request.tolerant or outcomes.capabilities.outcomes_fail
        excused = tolerant and centre and centre.worst < np.inf
        if log.last_failure and not len(followed) and not excused:
            raise ModelError(log.last_failure)  # nothing is stored, so a resumed run tries again
        cases = Cases.join([outcomes.cases_of(outcome) for outcome in chosen])
        keys = _keys(cases, replace(followed, offsets=offsets), outcomes.limits)
        return Findings(replace(cases, key=keys), "all-vertices" if exact else "searched")

    def _enumerates(self, varied: int, thorough: bool) -> bool:
        if self._request.vertices == "all" and varied > _MOST_ENUMERATED:
            raise InputError(
                f"--vertices all: 2^{varied} calls of the model at every step are too many. "
                "Use --vertices auto, or tolerance fewer parts."
            )
        most = _ENUMERATED_THOROUGHLY if thorough else _ENUMERATED
        most += _MORE_IF_BATCHED * self.problem.model.capabilities.batched
        return (
            not varied
            or self._request.vertices == "all"
            or (self._request.vertices == "auto" and varied <= most)
        )

    def _measure(self, explorer: Explorer, in_use: list[Outcome], first: bool) -> None:
        """Measure the chosen outcomes whose gradients are worth their calls.

        A solver learns its curvature from the `first` ones, so none of those may be an estimate.
        """
        outcomes, chosen = explorer.outcomes, self._chosen(explorer, in_use)
        one_call = not outcomes.derivatives or outcomes.capabilities.derivatives
        if one_call or (first and self._request.steers):
            outcomes.measure(chosen)
        explorer.measure_contenders()
        if self._request.steers and not (one_call or outcomes.failed):
            active = [found.outcome for found in explorer.active()]
            outcomes.measure([*active, *explorer.nearly_worst(in_use)])
            explorer.measure_contenders()

    def _chosen(self, explorer: Explorer, in_use: list[Outcome]) -> list[Outcome]:
        """Return the outcomes to hand to the solver."""
        swept = sorted(explorer.outcomes.found.values(), key=lambda outcome: -outcome.worst)
        if explorer.outcomes.failed:
            explorer.outcomes.derivatives = False
            return swept[:1]
        chosen = dict.fromkeys([*(found.outcome for found in explorer.active()), *in_use])
        # What a measurement found counts, also where the samples had promised less.
        measured = [outcome for outcome in swept if outcome.slopes]
        if measured:
            chosen[max(measured, key=lambda o: explorer.outcomes.cases_of(o).worst)] = None
        room = min(2 * len(self.problem.names), _MOST_OUTCOMES) - len(chosen)
        others = [o for o in swept if o not in chosen and not o.inside and o.offsets.any()]
        return [*chosen, *others[: max(room, 0)]]


def _moved(outcomes: Outcomes, owners: list[Outcome], followed: Cases) -> bool:
    """Say whether the followed cases have changed enough for other vertices to be worth a try."""
    if not len(followed):
        return True
    curves = [owner.curves[limit] for owner, limit in zip(owners, followed.limit, strict=True)]
    now = [
        np.interp(f, c.frequency, c.error) for f, c in zip(followed.frequency, curves, strict=True)
    ]
    scatter = np.abs(outcomes.box.by_offset(followed.gradient[followed.error.argmax()])).sum()
    return not np.abs(now - followed.error).max() < _SETTLED * scatter


def _followed(outcomes: Outcomes, followed: Cases) -> Cases:
    """Return the same cases in the same order, with each peak where it now is."""
    owners = outcomes.sweep(followed.offsets)
    distinct = list(dict.fromkeys(owners))
    outcomes.resolve(distinct, outcomes.capabilities.noise)
    frequency = followed.frequency.copy()
    for row in np.flatnonzero(followed.peak):
        frequency[row] = owners[row].curves[followed.limit[row]].nearest(frequency[row])
    limits = range(len(outcomes.limits))
    rows = [
        [np.flatnonzero((followed.limit == i) & [o is outcome for o in owners]) for i in limits]
        for outcome in distinct
    ]
    cases = Cases.join(outcomes.cases(distinct, [[frequency[r] for r in own] for own in rows]))
    order = np.argsort(np.concatenate([r for own in rows for r in own]))
    return replace(cases[order], key=followed.key, peak=followed.peak)


def _keys(cases: Cases, followed: Cases, limits: list[Limit]) -> Ints:
    """Return the key of the followed case that each case continues, if any."""
    keys, matches, alike = np.full(len(cases), NO_KEY), [], defaultdict(list)
    for row, kind in enumerate(_kinds(cases)):
        alike[kind].append(row)
    for old, kind in enumerate(_kinds(followed)):
        low, high = limits[followed.limit[old]].spec.domain.interval or (0.0, 0.0)
        away = np.abs(cases.frequency[alike[kind]] - followed.frequency[old])
        if len(away) and away.min() <= followed.peak[old] * _SAME_PEAK * (high - low):
            matches.append((away.min(), alike[kind][away.argmin()], followed.key[old]))
    for _, row, key in sorted(matches, reverse=True):  # the closest is written last
        keys[row] = key
    return keys


def _kinds(cases: Cases) -> list[bytes]:
    """Return what a case shares with the one that it continues: all but its frequency."""
    table = np.column_stack([cases.limit, cases.peak, cases.offsets]) + 0.0  # no negative zero
    return [row.tobytes() for row in table]
