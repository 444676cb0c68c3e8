"""The outcomes that have been simulated over frequency, around one nominal design."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from design.arrays import Bools, Floats
from design.model import Values
from design.peaks.ripple import SampledCurve
from design.specs.domains import Band
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import CurveSampler, free_parameters
from tolerance.worstcase.blackbox.local_model import slope_weights
from tolerance.worstcase.box import Box, never_nan
from tolerance.worstcase.cases import NO_KEY, Cases

_GUARDS = 8  # even cells between the fixed frequencies that the solver sees, as for any model
# A gradient is estimated from this many of the nearest values and measured gradients. The fit's
# time grows as the cube of their number, and further ones hardly count.
_FITTED_VALUES = 64
_FITTED_GRADIENTS = 4
_SLOPE_CELLS = 48  # of a band, over which a measured outcome's gradients are kept
_MOST_CANDIDATES = 64  # of one curve, that become cases


@dataclass(eq=False)
class SweptOutcome:
    """One simulated point of the tolerance box, with each limit's error against frequency."""

    offsets: Floats
    curves: list[SampledCurve]  # one for each limit
    slopes: Cases | None = None  # at rising frequencies over each limit, once it is measured

    @property
    def worst(self) -> float:
        """The largest error of any limit."""
        return max(curve.height for curve in self.curves)

    def height(self, limit: int) -> float:
        """Return the largest error of one limit."""
        return self.curves[limit].height

    @property
    def inside(self) -> Bools:
        """A mask of the parameters that are neither at an end of their range nor at its middle."""
        return (np.abs(self.offsets) < 1) & (self.offsets != 0)

    @property
    def is_vertex(self) -> bool:
        """Whether this is a vertex of the box, rather than its centre or an interior point.

        A parameter with an offset of exactly 0 does not prevent that, as it may have no tolerance.
        """
        return bool(self.offsets.any() and not self.inside.any())

    def errors_at(self, grids: list[Floats]) -> Floats:
        """Return the errors at each limit's frequencies in `grids`, interpolated, as one array."""
        pairs = zip(grids, self.curves, strict=True)
        return np.concatenate([np.interp(at, curve.frequency, curve.error) for at, curve in pairs])

    def curve_with_peaks(self, limit: int) -> SampledCurve:
        """Return one limit's error curve, with its peaks inserted as extra samples."""
        curve = self.curves[limit]
        peaks = curve.candidates
        if self.slopes is not None:
            rows = self.slopes.limit == limit
            curve = curve.with_samples(self.slopes.frequency[rows], self.slopes.error[rows])
        return curve.with_samples(peaks.frequency, peaks.error)

    def gradients_at(self, grids: list[Floats]) -> Floats:
        """Return the computed gradients, interpolated at each limit's frequencies in `grids`."""
        assert self.slopes is not None
        blocks = []
        for limit, grid in enumerate(grids):
            measured = self.slopes[self.slopes.limit == limit]
            blocks.append(interpolate_rows(grid, measured.frequency, measured.gradient))
        return np.vstack(blocks)


class SweptOutcomes:
    """The simulated outcomes of one black-box search, with their error curves.

    To *sweep* an outcome is to simulate it over frequency, and to *measure* it is to get its
    gradients. Without `derivatives`, those are NaN. `limits` are indices into `all_limits`, and
    outcomes are kept in the order of their sweeps.

    """

    def __init__(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        derivatives: bool,
        limits: Sequence[int],
    ) -> None:
        self.problem = problem
        self.derivatives = derivatives
        self.capabilities = problem.all_limits[limits[0]].member_of(problem.model).capabilities
        self.indices = limits
        self.places = range(len(self.indices))
        self.box = Box(problem, self.indices[0], nominal, problem.tolerances)
        self.sampler = CurveSampler(problem, self.box, self.indices)
        self.limits = self.sampler.limits
        self._inherited: Cases | None = None
        self._free = free_parameters(problem)
        self._by_offsets: dict[bytes, SweptOutcome] = {}
        self._tried: dict[bytes, SweptOutcome] = {}  # these too, and the trials that were not kept
        self._measured_cases: dict[SweptOutcome, Cases] = {}

    def __iter__(self) -> Iterator[SweptOutcome]:
        return iter(self._by_offsets.values())

    @property
    def failed(self) -> bool:
        """Whether some simulated outcome has an infinite error, so that none can be worse."""
        return any(outcome.worst == np.inf for outcome in self)

    def worst_of(self, limit: int) -> SweptOutcome:
        """Return the outcome with the largest error of one limit."""
        return max(self, key=lambda outcome: outcome.height(limit))

    def worst_tried(self, limit: int) -> SweptOutcome:
        """Return the outcome with one limit's largest error, counting trials that were not kept."""
        return max(self._tried.values(), key=lambda outcome: outcome.height(limit))

    def pull(self, gradient: Floats) -> Floats:
        """Convert a gradient to the change in error as each parameter moves over half its range.

        The result is zero for a condition that spans decades, as a slope says nothing about such a
        range.
        """
        return np.where(self.box.wide_conditions, 0.0, self.box.by_offset(gradient))

    def sweep(self, offsets: Floats, to_measure: bool = False) -> list[SweptOutcome]:
        """Simulate the outcome in each row of `offsets`, add them to this store, and return them.

        Each new outcome costs one call of the model. If `to_measure` is true, the points for their
        finite differences are simulated in the same batch.
        """
        outcomes = self.try_out(offsets, to_measure)
        self._by_offsets.update((outcome.offsets.tobytes(), outcome) for outcome in outcomes)
        return outcomes

    def try_out(self, offsets: Floats, to_measure: bool = False) -> list[SweptOutcome]:
        """Simulate and cache outcomes as trials, without adding them to the kept outcomes."""
        offsets = offsets + 0.0  # no negative zero
        new = {row.tobytes(): row for row in offsets if row.tobytes() not in self._tried}
        if new:
            curves = self.sampler.curves(self.box.points(np.array(list(new.values()))), to_measure)
            self._tried.update(zip(new, map(SweptOutcome, new.values(), curves), strict=True))
        return [self._tried[row.tobytes()] for row in offsets]

    def resolve(self, outcomes: Sequence[SweptOutcome], precision: float) -> None:
        """Add frequency samples until each peak's height is known to the relative `precision`."""
        if not outcomes:
            return
        curves = [outcome.curves for outcome in outcomes]
        curves = self.sampler.resolve(self._points(outcomes), curves, precision)
        for outcome, resolved in zip(outcomes, curves, strict=True):
            outcome.curves = resolved

    def measure(self, outcomes: Sequence[SweptOutcome]) -> None:
        """Compute each outcome's gradients, and store them in its `slopes`.

        With finite differences, that costs a call for each parameter.
        """
        outcomes = [outcome for outcome in dict.fromkeys(outcomes) if outcome.slopes is None]
        self.resolve(outcomes, self.capabilities.noise)
        grids = [list(map(_slope_grid, outcome.curves)) for outcome in outcomes]
        for outcome, slopes in zip(outcomes, self.cases(outcomes, grids), strict=True):
            outcome.slopes = slopes

    def cases_of(self, outcome: SweptOutcome) -> Cases:
        """Return an outcome's errors and gradients at its peaks, band edges and a few fixed points.

        The model is not called. Unless the outcome's gradients have been computed, they are
        estimates.
        """
        if outcome.slopes is None or not self.derivatives:
            return self._cases_of(outcome)
        # With many limits this is asked for each, and a measured outcome's answer stays the same.
        if outcome not in self._measured_cases:
            self._measured_cases[outcome] = self._cases_of(outcome)
        return self._measured_cases[outcome]

    def _cases_of(self, outcome: SweptOutcome) -> Cases:
        grids, peaks = map(list, zip(*map(_case_frequencies, outcome.curves), strict=True))
        curves = [outcome.curve_with_peaks(limit) for limit in self.places]
        error = never_nan(replace(outcome, curves=curves).errors_at(grids))
        if not self.derivatives:
            gradient = np.full((len(error), len(outcome.offsets)), np.nan)
        elif outcome.slopes is None:
            gradient = self._estimate_gradients(outcome, grids)
        else:
            gradient = outcome.gradients_at(grids)
            error[~np.isfinite(gradient).all(axis=1)] = np.inf
        return replace(_cases(outcome.offsets, grids, error, gradient), peak=np.concatenate(peaks))

    def case_near(self, outcome: SweptOutcome, limit: int, frequency: float) -> Cases:
        """Return the outcome's case for one limit at the frequency nearest to `frequency`.

        If `frequency` is NaN, return its worst case for that limit.
        """
        cases = self.cases_of(outcome)
        if np.isnan(frequency):
            return cases[np.array([cases.worst_of(limit)])]
        distance = np.where(cases.limit == limit, np.abs(cases.frequency - frequency), np.inf)
        return cases[np.array([distance.argmin()])]

    def cases(self, outcomes: Sequence[SweptOutcome], grids: Sequence[list[Floats]]) -> list[Cases]:
        """Evaluate each outcome's errors and gradients at the given frequencies, as a `Cases` each.

        `grids[k][i]` holds the frequencies for outcome k and limit i.
        """
        cases: dict[int, Cases] = {}
        for inherits in (False, True):
            rows = [row for row, x in enumerate(outcomes) if self.inherits(x) == inherits]
            if not rows:
                continue
            sampler = self._free_sampler if inherits else self.sampler
            points = self._points([outcomes[row] for row in rows])
            errors = sampler.errors(points, [grids[row] for row in rows], self.derivatives)
            for row, values in zip(rows, errors, strict=True):
                new = self._as_cases(outcomes[row].offsets, grids[row], values)
                cases[row] = self._with_inherited_slopes(new) if inherits else new
        return [cases[row] for row in range(len(outcomes))]

    @cached_property
    def _free_sampler(self) -> CurveSampler:
        return CurveSampler(self.problem, self.box, self.indices, self._free)

    def inherit_fixed_slopes(self, cases: Cases) -> None:
        """From now on, take a vertex's slopes by the fixed parameters from the nearest of `cases`.

        Only the free parameters then cost a call. A solver reads no other slopes.
        """
        cases = cases[np.flatnonzero(np.isfinite(cases.gradient).all(axis=1))]
        has_fixed_parts = np.any(self.box.scatters & ~self._free)
        if has_fixed_parts and np.isin(self.places, cases.limit).all():
            self._inherited = cases

    def inherits(self, outcome: SweptOutcome) -> bool:
        """Say whether an outcome's slopes by the fixed parameters come from other cases."""
        return self._inherited is not None and outcome.is_vertex

    def _with_inherited_slopes(self, cases: Cases) -> Cases:
        """Take the slopes by fixed parameters from the nearest outcome and frequency."""
        earlier = self._inherited
        assert earlier is not None
        other_limit = cases.limit[:, None] != earlier.limit
        flips = np.abs(cases.offsets[:1] - earlier.offsets).sum(axis=1) + np.zeros(
            other_limit.shape
        )
        apart = np.abs(cases.frequency[:, None] - earlier.frequency)
        nearest = np.lexsort((apart, flips, other_limit))[:, 0]
        gradient = np.where(self._free, cases.gradient, earlier.gradient[nearest])
        return replace(cases, gradient=gradient)

    @np.errstate(invalid="ignore")
    def _estimate_gradients(self, outcome: SweptOutcome, grids: list[Floats]) -> Floats:
        """Estimate an outcome's gradients from the errors and gradients of nearby simulations.

        A parameter without a tolerance takes its slope from the nearest computed gradient, and so
        does a condition that spans decades. The fit uses only outcomes in which such conditions
        have the same values.
        """
        box = self.box
        wide = box.wide_conditions
        fitted = np.flatnonzero(box.scatters & ~wide)
        others = list(self)
        apart = np.array([other.offsets - outcome.offsets for other in others])
        alike = np.count_nonzero(apart[:, wide], axis=1) == 0
        apart = apart[:, fitted]
        order = np.lexsort((np.linalg.norm(apart, axis=1), ~alike))
        swept = order[alike[order]][:_FITTED_VALUES]
        measured = [row for row in order if others[row].slopes][:_FITTED_GRADIENTS]
        slopes = [
            box.by_parameter(others[i].offsets, others[i].gradients_at(grids)) for i in measured
        ]
        estimate = slopes[0]
        if len(fitted) and (alike[measured[0]] or len(swept) > len(fitted)):
            measured = [row for row in measured if alike[row]]
            values = np.array([others[row].errors_at(grids) for row in swept])
            by_offset = [box.by_offset(each)[:, fitted].T for each in slopes[: len(measured)]]
            data = np.vstack([values - values[0], *by_offset])
            fit = slope_weights(apart[swept], apart[measured]) @ data
            estimate[:, fitted] = fit.T / box.half_widths[fitted]
        return np.nan_to_num(box.by_nominal(outcome.offsets, estimate), posinf=0, neginf=0)

    def _as_cases(self, offsets: Floats, grids: list[Floats], errors: list[Values]) -> Cases:
        error = np.concatenate([values.value for values in errors])
        tiled = np.tile(offsets, (len(error), 1))
        gradient = np.full(tiled.shape, np.nan)
        if self.derivatives:
            gradient = np.concatenate([np.asarray(values.by_parameter) for values in errors])
            error[~np.isfinite(gradient).all(axis=1)] = np.inf  # a call beside it failed
            gradient = self.box.by_nominal(tiled, self.box.with_drift(tiled, gradient))
        return _cases(offsets, grids, error, gradient)

    def _points(self, outcomes: Sequence[SweptOutcome]) -> Floats:
        return self.box.points(np.array([outcome.offsets for outcome in outcomes]))


@np.errstate(invalid="ignore")
def interpolate_rows(wanted: Floats, frequencies: Floats, table: Floats) -> Floats:
    """Interpolate `table`, which has a row for each of `frequencies`, at the `wanted` ones."""
    place = np.interp(wanted, frequencies, np.arange(len(frequencies)))
    left = place.astype(int)
    right = np.ceil(place).astype(int)
    share = (place - left)[:, None]
    return np.where(share == 0, table[left], table[left] + share * (table[right] - table[left]))


def _case_frequencies(curve: SampledCurve) -> tuple[Floats, Bools]:
    """Return the frequencies of a curve's peaks, edges and fixed points, and which are peaks."""
    frequency, error, peak = curve.candidates
    rows = np.sort(np.argsort(-error, kind="stable")[:_MOST_CANDIDATES])
    if not np.isfinite(curve.error).all():
        guards = curve.frequency[[curve.error.argmax()]]
    elif curve.continuous:
        guards = np.linspace(curve.frequency[0], curve.frequency[-1], _GUARDS + 1)[1:-1]
    else:
        guards = np.empty(0)
    return np.concatenate([frequency[rows], guards]), np.pad(peak[rows], (0, len(guards)))


def _slope_grid(curve: SampledCurve) -> Floats:
    """Return the frequencies at which to compute gradients, densely enough to interpolate."""
    if not curve.continuous:
        return curve.frequency
    even = Band(*curve.frequency[[0, -1]]).even_grid(_SLOPE_CELLS)
    return np.union1d(_case_frequencies(curve)[0], even)


def _cases(offsets: Floats, grids: list[Floats], error: Floats, gradient: Floats) -> Cases:
    """Pack one outcome's errors and gradients into `Cases`, given each limit's frequency grid."""
    count = len(error)
    return Cases(
        key=np.full(count, NO_KEY),
        limit=np.repeat(np.arange(len(grids)), [len(grid) for grid in grids]),
        frequency=np.concatenate(grids),
        peak=np.zeros(count, bool),
        offsets=np.tile(offsets, (count, 1)),
        error=error,
        gradient=gradient,
    )
