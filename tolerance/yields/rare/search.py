"""The search for every region in which boards fail.

A region is known by its *design point*: the failing board that is nearest to the centre of the
standard space, and so the likeliest. A descent finds one. It alternates two steps:

1. Follow a ray from the centre to where boards begin to fail.
2. Linearise the error there, and aim the next ray at the design point of that plane.

Descents start from the planes of the central board, which has one for each limit, ripple and
condition. Those show nothing of a null, a latch or a trimmer that runs out. So more start from any
failing board that no known region covers: a worst case, a mirror image or a widely drawn board.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats
from design.scheduler import run_generators_in_lockstep
from tolerance.worstcase.boards import offsets_to_board_range_positions
from tolerance.yields.distributions import BoardDistribution
from tolerance.yields.evaluation import EvaluatedSampleBatch
from tolerance.yields.rare.limit_state import LimitStateFunctions, LimitStateSample
from tolerance.yields.rare.planes import (
    REACH,
    ExponentialTiltFamily,
    TiltedDistribution,
    most_probable_failure_points,
)

# These are distances in the standard space, in sigma.
_ON_BOUNDARY = 0.01  # This far from the boundary, a rate at five sigma is off by 5%.
_NEAR_BOUNDARY = 0.1  # is enough for the first ray from a board that was merely drawn
_CONVERGED = 0.15  # A point this far to the side of the design point is only 0.003 farther out.
_SAME_REGION = 1.0  # The draws around one point cover another this near.
_COVER = 0.5  # A region covers the boards up to this far before its plane.

_MOST_RAY_STEPS = 14  # Bisection alone takes a ray of 50 sigma to a hundredth in as many.
_MOST_PLANES = 6  # of one descent. Two are usual
_MOST_SEEDS = 40  # of one limit: the ripples of a long filter, under two conditions
_MOST_STARTS = 6  # in one round, after which their regions may cover the other failing boards
_MOST_ROUNDS = 8
_MOST_BOARDS = 150  # on one limit's boundary. A curved region has no end of them, and gets a shell
_RELEVANT = np.log(1e-3)  # A region with a smaller share of its limit's rate gets no descent.
_WIDTHS = 2.0, 4.0  # of the wide draws. At three, one in twenty lies beyond a plane at five sigma
_BEYOND = 1.3  # times a design point, where its mirror image is tried

_Descent = Generator[tuple[int, Floats], LimitStateSample, None]
_Ray = Generator[tuple[int, Floats], LimitStateSample, LimitStateSample | None]


class FailureRegion(NamedTuple):
    """A region of failing boards: a point on its boundary, and a distribution to sample it."""

    board: LimitStateSample
    tilt: TiltedDistribution


class FailureRegionSearch:
    """Finds one design's failure regions, evaluating at most `budget` outcomes."""

    def __init__(self, state: LimitStateFunctions, budget: float) -> None:
        self.state = state
        self.budget = budget
        self.tilts = ExponentialTiltFamily(state.distribution)
        self.is_cut_short = False  # the budget left a descent undone
        origin = np.zeros(state.distribution.size)
        judged = state.evaluate_normal_points(origin[None])
        self.centres = {
            limit: LimitStateSample.from_batch_row(judged, 0, limit, origin)
            for limit in state.limits
        }
        self.centre_fails = bool(judged.failure_mask(state.problem).any())
        # For a limit that the central board fails, the boards here are the nearest that pass.
        self._regions: dict[int, list[FailureRegion]] = {limit: [] for limit in state.limits}
        self._distinct: dict[int, list[FailureRegion]] = {}  # of those, once it has been asked for

    @property
    def regions(self) -> list[FailureRegion]:
        """The distinct failure regions, most probable first.

        Limits that the typical board already fails are left out.
        """
        met = [limit for limit, centre in self.centres.items() if centre.error <= 0]
        regions = [region for limit in met for region in self._distinct_regions(limit)]
        return sorted(regions, key=lambda region: -region.tilt.log_rate)

    def nearest_boundary_point(self, limit_index: int) -> LimitStateSample | None:
        """Return the known board on one limit's failure boundary nearest the centre, or None."""
        boards = [region.board for region in self._regions[limit_index]]
        return min(boards, key=lambda board: board.distance_in_sigma, default=None)

    def search_from_centre(self) -> None:
        """Search for failure regions where the gradients at the central board predict them."""
        if self._has_budget_for_evaluations(2 * self.state.gradient_cost):
            self._run_searches_in_lockstep(
                [
                    self._search_most_probable_point(limit, point)
                    for limit, point in start_points_from_linearization(self.state)
                ]
            )

    def search_from_worst_cases(self) -> None:
        """Search for failure regions from the failing worst cases that lie in no known region."""
        state = self.state
        cases = state.evaluator.suspects
        cases = cases[cases.error > 0]
        cases = cases[np.argsort(-cases.error, kind="stable")[:_MOST_SEEDS]]
        cases = cases.concatenate(
            [cases, state.evaluator.suspects.worst_case_per_limit(state.limits)]
        )
        places = offsets_to_board_range_positions(state.problem, state.nominal, cases.offsets)
        points = state.distribution.range_positions_to_normal(places[:, state.distribution.ranges])
        self._evaluate_and_search_from(np.unique(points.clip(-REACH, REACH), axis=0))

    def search_from_widened_scatter(self, count: int, rng: np.random.Generator) -> None:
        """Search for failure regions from random boards with exaggerated scatter.

        The mirror images of the known regions are tried as well.
        """
        points = rng.standard_normal((count, self.state.distribution.size))
        points *= np.linspace(*_WIDTHS, count)[:, None]
        self._evaluate_and_search_from(points.clip(-REACH, REACH))
        mirrored = [-_BEYOND * region.board.point for region in self.regions[:_MOST_SEEDS]]
        if mirrored:
            self._evaluate_and_search_from(np.clip(mirrored, -REACH, REACH))

    def search_from_failing_points(
        self, normal_points: Floats, evaluated_batch: EvaluatedSampleBatch, failed: Bools
    ) -> None:
        """Search for new failure regions from the failing boards that lie in no known region.

        `failed` has a row for each of the `normal_points` and a column for each limit.
        """
        waiting = {
            limit: np.flatnonzero(failed[:, limit])
            for limit, centre in self.centres.items()
            if centre.error <= 0
        }
        for _ in range(_MOST_ROUNDS):
            descents = []
            for limit, rows in waiting.items():
                if len(self._regions[limit]) >= _MOST_BOARDS:
                    continue
                rows = rows[~self._in_known_region_mask(limit, normal_points[rows])]
                chosen = rows[_indices_of_distinct_directions(normal_points[rows])]
                waiting[limit] = np.setdiff1d(rows, chosen)
                for row in chosen:
                    board = LimitStateSample.from_batch_row(
                        evaluated_batch, row, limit, normal_points[row]
                    )
                    descents.append(self._search_most_probable_point(limit, board.point, board))
            before = len(self.regions)
            self._run_searches_in_lockstep(descents)
            if len(self.regions) <= before:
                return

    def search_from_mean_of_failing_points(
        self, normal_points: Floats, weights: Floats, failed: Bools
    ) -> None:
        """Search for a failure region from the weighted mean of each limit's failing points.

        That is done only if the points lie on one side of the centre. It finds the likeliest
        failure where gradients cannot: at a discontinuity, or at a corner of the region.
        """
        descents = []
        for limit, centre in self.centres.items():
            shares = weights * failed[:, limit]
            nearest = self.nearest_boundary_point(limit)
            if centre.error <= 0 and nearest and shares.any():
                mean = shares @ normal_points / shares.sum()
                if np.linalg.norm(mean) > nearest.distance_in_sigma / 2:
                    descents.append(self._search_most_probable_point(limit, mean))
        self._run_searches_in_lockstep(descents)

    def _evaluate_and_search_from(self, normal_points: Floats) -> None:
        if len(normal_points) and self._has_budget_for_evaluations(len(normal_points)):
            judged = self.state.evaluate_normal_points(normal_points)
            self.search_from_failing_points(normal_points, judged, judged.error > 0)

    def _search_most_probable_point(
        self, limit_index: int, start: Floats, failing: LimitStateSample | None = None
    ) -> _Descent:
        """Move along one limit's failure boundary towards its likeliest point, from `start`.

        Each boundary point on the way is recorded. `failing` is the board at `start`, if that is
        known to fail.
        """
        board = yield from self._find_failure_boundary_on_ray(limit_index, start, failing)
        if board is None or (
            failing and self._in_known_region_mask(limit_index, board.point[None])[0]
        ):
            return
        is_aimed = failing is None
        passed: list[FailureRegion] = []
        for _ in range(_MOST_PLANES):
            others = [
                r for r in self._regions[limit_index] if not any(r is mine for mine in passed)
            ]
            passed.append(self._record_failure_region(board))
            if is_aimed and not self._has_significant_failure_rate(passed[-1]):
                return
            aim = self._predict_most_probable_point(board)
            if aim is None or (is_aimed and _is_near_any_point(aim, [board.point], _CONVERGED)):
                return
            nearer = [
                r.board.point
                for r in others
                if r.board.distance_in_sigma <= board.distance_in_sigma
            ]
            if _is_near_any_point(aim, nearer, _SAME_REGION / 2):
                return
            reached = yield from self._find_failure_boundary_on_ray(limit_index, aim)
            if (
                reached is None
                or reached.distance_in_sigma > board.distance_in_sigma + _ON_BOUNDARY
            ):
                # The boundary curves away from the centre, so the plane has overshot.
                reached = yield from self._find_failure_boundary_on_ray(
                    limit_index, (aim + board.point) / 2
                )
            if (
                reached is None
                or reached.distance_in_sigma > board.distance_in_sigma + _ON_BOUNDARY
            ):
                return
            board = reached
            is_aimed = True
        self._record_failure_region(board)

    def _predict_most_probable_point(self, sample: LimitStateSample) -> Floats | None:
        """Predict the likeliest failing point by linearising at `sample`, or return None."""
        if not (
            np.isfinite(sample.error) and self._has_budget_for_evaluations(self.state.gradient_cost)
        ):
            return None
        slopes = self.state.gradients_by_position_and_nominal(sample)[0]
        if not (np.isfinite(slopes).all() and slopes.any()):
            return None
        distribution = self.state.distribution
        # The board's own error is left out. It is next to nothing, unless the response jumps.
        at_centre = -distribution.normal_to_range_positions(sample.point[None]) @ slopes
        return np.asarray(most_probable_failure_points(distribution, at_centre, slopes[None])[0])

    def _find_failure_boundary_on_ray(
        self,
        limit_index: int,
        normal_point: Floats,
        known_failing_sample: LimitStateSample | None = None,
    ) -> _Ray:
        """Find where pass turns to fail, on the ray from the centre through `normal_point`.

        Return the board just beyond that boundary, or None if none is found.
        """
        radius = float(np.linalg.norm(normal_point))
        if not radius:
            return None
        direction = normal_point / radius
        farthest = REACH / np.abs(direction).max()
        precision = _NEAR_BOUNDARY if known_failing_sample else _ON_BOUNDARY
        inner = self.centres[limit_index]
        outer = known_failing_sample
        latest = [inner, known_failing_sample] if known_failing_sample else [inner]
        for _ in range(_MOST_RAY_STEPS):
            if len(latest) > 1:
                radius = _next_distance_along_ray(latest, inner, outer, precision)
            radius = min(radius, farthest)
            if not self._has_budget_for_evaluations(1):
                break
            board = yield limit_index, radius * direction
            latest.append(board)
            if (board.error > 0) == (inner.error > 0):
                inner = board
            else:
                outer = board
            if outer is None and radius == farthest:
                break
            if outer is not None and _has_located_failure_boundary(latest, inner, outer, precision):
                break
        return outer

    def _run_searches_in_lockstep(self, search_generators: Sequence[_Descent]) -> None:
        run_generators_in_lockstep(search_generators, self.state.evaluate_limit_point_pairs)

    def _record_failure_region(self, sample: LimitStateSample) -> FailureRegion:
        region = FailureRegion(sample, self.tilts.tilt_towards_point(sample.point))
        self._regions[sample.limit].append(region)
        self._distinct.pop(sample.limit, None)
        return region

    def _distinct_regions(self, limit_index: int) -> list[FailureRegion]:
        """Return one limit's failure regions, without negligible ones and near duplicates.

        Of two regions that lie close together, the one nearer to the centre is kept.
        """
        if limit_index not in self._distinct:
            distinct = self._distinct[limit_index] = []
            for region in sorted(
                self._regions[limit_index], key=lambda region: region.board.distance_in_sigma
            ):
                points = [other.board.point for other in distinct]
                is_new = not _is_near_any_point(region.board.point, points, _SAME_REGION)
                if is_new and self._has_significant_failure_rate(region):
                    distinct.append(region)
        return self._distinct[limit_index]

    def _has_significant_failure_rate(self, region: FailureRegion) -> bool:
        likeliest = max(other.tilt.log_rate for other in self._regions[region.board.limit])
        return bool(region.tilt.log_rate - likeliest > _RELEVANT)

    def _in_known_region_mask(self, limit_index: int, normal_points: Floats) -> Bools:
        """Return a mask of the points in, or close to, a known failure region of `limit_index`."""
        known = [region.board.point for region in self._distinct_regions(limit_index)]
        if not known:
            return np.zeros(len(normal_points), dtype=bool)
        return np.asarray(
            self.tilts.depths_in_failure_regions(normal_points, np.array(known)).max(axis=1)
            > -_COVER
        )

    def _has_budget_for_evaluations(self, evaluation_count: int) -> bool:
        is_affordable = self.state.outcomes + evaluation_count <= self.budget
        self.is_cut_short |= not is_affordable
        return is_affordable


def start_points_from_linearization(limit_states: LimitStateFunctions) -> list[tuple[int, Floats]]:
    """Return starts for the search of failure regions, by linearising at the centre.

    Each is a limit's index with a predicted likeliest failing point, in standard normal space.
    """
    curves = limit_states.linearized_errors_at_centre()
    seeds = []
    for limit in limit_states.limits:
        planes = [(error, slopes) for index, error, slopes in curves if index == limit]
        seeds += [
            (limit, point)
            for point in _predict_most_probable_points(limit_states.distribution, planes)
        ]
    return seeds


def _predict_most_probable_points(
    distribution: BoardDistribution, curves: Sequence[tuple[Floats, Floats]]
) -> list[Floats]:
    """Return the likeliest failing points that one limit's linearised error curves predict."""
    origin = np.zeros((1, distribution.size))
    scale = distribution.position_derivatives_by_normal(origin, origin)[0]
    is_met = all((errors <= 0).all() for errors, _ in curves)
    planes = []
    for errors, slopes in curves:
        spreads = np.linalg.norm(distribution.apply_correlation(slopes * scale), axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.nan_to_num(-errors / spreads, nan=np.inf, posinf=np.inf)
        around = np.pad(distances, 1, constant_values=np.inf)
        is_minimum = (distances < around[:-2]) & (distances <= around[2:]) & (spreads > 0)
        planes += [(distances[i], errors[i], slopes[i]) for i in np.flatnonzero(is_minimum)]
    planes = sorted(planes, key=lambda plane: plane[0])[: _MOST_SEEDS if is_met else 1]
    if not planes:
        return []
    _, errors, slopes = map(np.array, zip(*planes, strict=True))
    points = most_probable_failure_points(distribution, errors, slopes)
    squares = (points**2).sum(axis=1)
    seeds: list[Floats] = []
    for row in np.argsort(squares, kind="stable"):
        is_relevant = (squares.min() - squares[row]) / 2 > _RELEVANT
        if is_relevant and not _is_near_any_point(points[row], seeds, _SAME_REGION):
            seeds.append(points[row])
    return seeds


def _secant_root(ray_samples: Sequence[LimitStateSample]) -> float:
    """Return the distance along a ray at which the secant method puts zero error, or NaN."""
    one, other = ray_samples[-2:]
    rise = other.error - one.error
    if not (np.isfinite(rise) and rise):
        return np.nan
    return (
        other.distance_in_sigma
        - other.error * (other.distance_in_sigma - one.distance_in_sigma) / rise
    )


def _next_distance_along_ray(
    ray_samples: Sequence[LimitStateSample],
    inner_sample: LimitStateSample,
    outer_sample: LimitStateSample | None,
    precision: float,
) -> float:
    """Return the next distance to try along a ray, in the search for the failure boundary.

    It lies just beyond the root that the secant method predicts. If that root is unusable, the step
    bisects the bracket, or moves outwards while there is no bracket.
    """
    radius = _secant_root(ray_samples) + precision / 2
    if outer_sample is None:
        # Where parts saturate, each secant falls short, so the steps have to grow.
        least = inner_sample.distance_in_sigma + precision * 2 ** (len(ray_samples) - 2)
        return (
            float(np.clip(radius, least, 2 * least))
            if radius > inner_sample.distance_in_sigma
            else 2 * least
        )
    if outer_sample.distance_in_sigma <= radius < outer_sample.distance_in_sigma + precision:
        radius -= precision  # The outer board seems close, which one just before it can show.
    # Every third step after the first few halves the bracket, in case the secants crawl.
    is_due = len(ray_samples) > 4 and len(ray_samples) % 3 == 0
    if inner_sample.distance_in_sigma < radius < outer_sample.distance_in_sigma and not is_due:
        return radius
    return (inner_sample.distance_in_sigma + outer_sample.distance_in_sigma) / 2


def _has_located_failure_boundary(
    ray_samples: Sequence[LimitStateSample],
    inner_sample: LimitStateSample,
    outer_sample: LimitStateSample,
    precision: float,
) -> bool:
    """Say whether a bracket's outer end is within `precision` of the failure boundary."""
    if outer_sample.distance_in_sigma - inner_sample.distance_in_sigma <= precision:
        return True
    # A secant over a long way, or from a null that is minus hundreds of decibels, proves nothing.
    one, other = ray_samples[-2:]
    is_local = abs(one.distance_in_sigma - other.distance_in_sigma) < _SAME_REGION
    return is_local and 0 <= outer_sample.distance_in_sigma - _secant_root(ray_samples) <= precision


def _is_near_any_point(normal_point: Floats, others: Sequence[Floats], distance: float) -> bool:
    return bool(others) and bool(
        np.linalg.norm(np.array(others) - normal_point, axis=1).min() < distance
    )


def _indices_of_distinct_directions(normal_points: Floats) -> list[int]:
    """Return the indices of a few points whose directions from the origin differ by over 45°.

    Points nearer to the origin are preferred.
    """
    radii = np.linalg.norm(normal_points, axis=1)
    chosen: list[int] = []
    for row in np.argsort(radii, kind="stable").tolist():
        cosines = normal_points[chosen] @ normal_points[row] / (radii[chosen] * radii[row])
        if len(chosen) < _MOST_STARTS and (cosines < np.sqrt(0.5)).all():
            chosen.append(row)
    return chosen
