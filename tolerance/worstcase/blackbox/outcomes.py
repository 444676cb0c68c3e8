"""The outcomes that have been swept around one nominal point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from design.arrays import Bools, Floats
from design.model import Values
from design.peaks.ripple import SampledCurve
from design.specs.domains import Band
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import CurveSampler
from tolerance.worstcase.blackbox.local_model import slope_weights
from tolerance.worstcase.box import Box, never_nan
from tolerance.worstcase.cases import NO_KEY, Cases

_GUARDS = 8  # even cells between the fixed frequencies that the solver sees, as for any model
_FITTED_VALUES, _FITTED_GRADIENTS = 64, 4  # the nearest, from which a gradient is estimated
_SLOPE_CELLS = 48  # of a band, over which a measured outcome's gradients are kept
_MOST_CANDIDATES = 64  # of one curve, that become cases


@dataclass(eq=False)
class Outcome:
    """One point of the box, with its error curves."""

    offsets: Floats
    curves: list[SampledCurve]  # one for each limit
    slopes: Cases | None = None  # at rising frequencies over each limit, once it is measured

    @property
    def worst(self) -> float:
        return max(curve.height for curve in self.curves)

    def height(self, limit: int) -> float:
        """Return the largest error of one limit."""
        return self.curves[limit].height

    @property
    def inside(self) -> bool:
        return bool(np.any((np.abs(self.offsets) < 1) & (self.offsets != 0)))

    def errors_at(self, grids: list[Floats]) -> Floats:
        """Interpolate the errors on a grid for each limit."""
        pairs = zip(grids, self.curves, strict=True)
        return np.concatenate([np.interp(at, curve.frequency, curve.error) for at, curve in pairs])

    def whole_curve(self, limit: int) -> SampledCurve:
        """Return a limit's curve with its peaks, as they were measured or else as estimated."""
        curve = self.curves[limit]
        peaks = curve.candidates[:2]
        if self.slopes is not None:
            own = self.slopes.limit == limit
            curve = curve.joined(self.slopes.frequency[own], self.slopes.error[own])
        return curve.joined(*peaks)

    def gradients_at(self, grids: list[Floats]) -> Floats:
        """Interpolate the measured gradients on a grid for each limit."""
        assert self.slopes is not None
        parts = [self.slopes[self.slopes.limit == limit] for limit in range(len(grids))]
        columns = np.hstack([
            [np.interp(at, own.frequency, column) for column in own.gradient.T]
            for at, own in zip(grids, parts, strict=True)
        ])  # fmt: skip
        return columns.reshape(len(self.offsets), sum(map(len, grids))).T


class Outcomes:
    """The outcomes that have been swept. Without `derivatives`, their gradients are NaN."""

    def __init__(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        derivatives: bool,
        limits: Sequence[int] | None = None,
    ) -> None:
        self.problem, self.derivatives = problem, derivatives
        self.indices = range(len(problem.limits)) if limits is None else limits
        self.limits = [problem.all_limits[index] for index in self.indices]
        self.capabilities = problem.model.capabilities
        self.box = Box(problem, 0, nominal, problem.tolerances)
        self.found: dict[bytes, Outcome] = {}
        self._sampler = CurveSampler(problem, self.box, self.indices)

    @property
    def failed(self) -> bool:
        """Whether some outcome has no finite error, so that none can be worse."""
        return any(outcome.worst == np.inf for outcome in self.found.values())

    def sweep(self, offsets: Floats, to_measure: bool = False) -> list[Outcome]:
        """Return the outcomes at `offsets` (K, n). Each new one costs a call.

        If they are to be measured next, a simulator gets their differences in the same batch.
        """
        offsets = offsets + 0.0  # no negative zero
        new = {row.tobytes(): row for row in offsets if row.tobytes() not in self.found}
        if new:
            curves = self._sampler.curves(self.box.points(np.array(list(new.values()))), to_measure)
            self.found.update(zip(new, map(Outcome, new.values(), curves), strict=True))
        return [self.found[row.tobytes()] for row in offsets]

    def resolve(self, outcomes: Sequence[Outcome], precision: float) -> None:
        """Sample until the height of each peak is known to this share of the response."""
        if outcomes:
            curves = [outcome.curves for outcome in outcomes]
            curves = self._sampler.resolve(self._points(outcomes), curves, precision)
            for outcome, resolved in zip(outcomes, curves, strict=True):
                outcome.curves = resolved

    def measure(self, outcomes: Sequence[Outcome]) -> None:
        """Give each outcome its `slopes`, at a call for each parameter if they are differences."""
        outcomes = [outcome for outcome in dict.fromkeys(outcomes) if outcome.slopes is None]
        self.resolve(outcomes, self.capabilities.noise)
        grids = [[_slope_grid(curve) for curve in o.curves] for o in outcomes]
        for outcome, slopes in zip(outcomes, self.cases(outcomes, grids), strict=True):
            outcome.slopes = slopes

    def cases_of(self, outcome: Outcome) -> Cases:
        """Return an outcome's cases: its candidates, and a few fixed frequencies in each band.

        This takes no call. Unless the outcome has been measured, their gradients are estimates.
        """
        grids, peaks = map(list, zip(*map(_places, outcome.curves), strict=True))
        whole = [outcome.whole_curve(limit) for limit in range(len(grids))]
        error = never_nan(replace(outcome, curves=whole).errors_at(grids))
        if not self.derivatives:
            gradient = np.full((len(error), len(outcome.offsets)), np.nan)
        elif outcome.slopes is None:
            gradient = self._estimated_gradients(outcome, grids)
        else:
            gradient = outcome.gradients_at(grids)
            error[~np.isfinite(gradient).all(axis=1)] = np.inf
        return replace(_cases(outcome.offsets, grids, error, gradient), peak=np.concatenate(peaks))

    @np.errstate(invalid="ignore")
    def _estimated_gradients(self, outcome: Outcome, grids: list[Floats]) -> Floats:
        """Fit the nearest values and gradients. Without a tolerance, the nearest gradient holds."""
        box, varied, known = self.box, self.box.varied, list(self.found.values())
        apart = np.array([other.offsets - outcome.offsets for other in known])[:, varied]
        order = np.argsort(np.linalg.norm(apart, axis=1), kind="stable")
        swept, measured = (
            order[:_FITTED_VALUES],
            [i for i in order if known[i].slopes][:_FITTED_GRADIENTS],
        )
        values = np.array([known[i].errors_at(grids) for i in swept])
        slopes = [
            box.by_parameter(known[i].offsets, known[i].gradients_at(grids)) for i in measured
        ]
        data = np.vstack([values - values[0], *(box.by_offset(own)[:, varied].T for own in slopes)])
        fitted = slope_weights(apart[swept], apart[measured]) @ data
        slopes[0][:, varied] = fitted.T / box.half_widths[varied]
        return np.nan_to_num(box.by_nominal(outcome.offsets, slopes[0]), posinf=0, neginf=0)

    def case_near(self, outcome: Outcome, limit: int, frequency: float) -> Cases:
        """Return the outcome's one case of a limit that is nearest in frequency."""
        cases = self.cases_of(outcome)
        away = np.where(cases.limit == limit, np.abs(cases.frequency - frequency), np.inf)
        return cases[np.array([away.argmin()])]

    def cases(self, outcomes: Sequence[Outcome], grids: Sequence[list[Floats]]) -> list[Cases]:
        """Evaluate each outcome at exactly its own frequencies for each limit."""
        if not outcomes:
            return []
        found = self._sampler.errors(self._points(outcomes), grids, self.derivatives)
        return list(map(self._as_cases, [o.offsets for o in outcomes], grids, found))

    def _as_cases(self, offsets: Floats, grids: list[Floats], errors: list[Values]) -> Cases:
        error = np.concatenate([own.value for own in errors])
        tiled = np.tile(offsets, (len(error), 1))
        gradient = np.full(tiled.shape, np.nan)
        if self.derivatives:
            gradient = np.concatenate([np.asarray(own.by_parameter) for own in errors])
            error[~np.isfinite(gradient).all(axis=1)] = np.inf  # a call beside it failed
            gradient = self.box.by_nominal(tiled, self.box.with_drift(tiled, gradient))
        return _cases(offsets, grids, error, gradient)

    def _points(self, outcomes: Sequence[Outcome]) -> Floats:
        return self.box.points(np.array([outcome.offsets for outcome in outcomes]))


def _places(curve: SampledCurve) -> tuple[Floats, Bools]:
    """Return the frequencies of a curve's cases, and which of them are peaks."""
    frequency, error, peak = curve.candidates
    rows = np.sort(np.argsort(-error, kind="stable")[:_MOST_CANDIDATES])
    guards = np.linspace(curve.frequency[0], curve.frequency[-1], _GUARDS + 1)[1:-1]
    if not curve.continuous:
        guards = np.empty(0)
    if not np.isfinite(curve.error).all():
        guards = curve.frequency[[curve.error.argmax()]]
    return np.concatenate([frequency[rows], guards]), np.pad(peak[rows], (0, len(guards)))


def _slope_grid(curve: SampledCurve) -> Floats:
    """Return the frequencies of a curve's cases, and enough others to interpolate between."""
    if not curve.continuous:
        return curve.frequency
    return np.union1d(_places(curve)[0], Band(*curve.frequency[[0, -1]]).even_grid(_SLOPE_CELLS))


def _cases(offsets: Floats, grids: list[Floats], error: Floats, gradient: Floats) -> Cases:
    """Return one outcome's cases on a grid for each limit. None is marked as a peak."""
    count, limit = len(error), np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
    return Cases(
        np.full(count, NO_KEY), limit, np.concatenate(grids), np.zeros(count, bool),
        np.tile(offsets, (count, 1)), error, gradient,
    )  # fmt: skip
