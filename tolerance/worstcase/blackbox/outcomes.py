"""The outcomes that have been simulated over frequency, around one nominal design."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from design.arrays import Bools, Floats
from design.model import ValuesAndDerivatives
from design.peaks.ripple import SampledErrorCurve
from design.specs.domains import Band
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.blackbox.curves import ErrorCurveSampler, adjustable_parameter_mask
from tolerance.worstcase.blackbox.local_model import gradient_estimation_weights
from tolerance.worstcase.box import LimitToleranceBox, nan_to_infinity
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable

_GUARDS = 8  # even cells between the fixed frequencies that the solver sees, as for any model
# A gradient is estimated from this many of the nearest values and measured gradients. The fit's
# time grows as the cube of their number, and further ones hardly count.
_FITTED_VALUES = 64
_FITTED_GRADIENTS = 4
_SLOPE_CELLS = 48  # of a band, over which a measured outcome's gradients are kept
_MOST_CANDIDATES = 64  # of one curve, that become cases


@dataclass(eq=False)
class OutcomeErrorCurves:
    """One simulated point of the tolerance box, with each limit's error against frequency."""

    offsets: Floats
    curves: list[SampledErrorCurve]  # one for each limit
    slopes: WorstCaseTable | None = (
        None  # at rising frequencies over each limit, once it is measured
    )

    @property
    def worst_error(self) -> float:
        """The largest error of any limit."""
        return max(curve.largest_error for curve in self.curves)

    def worst_error_of_limit(self, limit_index: int) -> float:
        """Return the largest error of one limit."""
        return self.curves[limit_index].largest_error

    @property
    def neither_end_nor_middle_mask(self) -> Bools:
        """A mask of the parameters that are neither at an end of their range nor at its middle."""
        return (np.abs(self.offsets) < 1) & (self.offsets != 0)

    @property
    def is_vertex(self) -> bool:
        """Whether this is a vertex of the box, rather than its centre or an interior point.

        A parameter with an offset of exactly 0 does not prevent that, as it may have no tolerance.
        """
        return bool(self.offsets.any() and not self.neither_end_nor_middle_mask.any())

    def errors_at(self, frequency_grids: list[Floats]) -> Floats:
        """Return the errors, interpolated on each limit's frequency grid, as one array."""
        pairs = zip(frequency_grids, self.curves, strict=True)
        return np.concatenate([np.interp(at, curve.frequency, curve.error) for at, curve in pairs])

    def error_curve_with_peaks(self, limit_index: int) -> SampledErrorCurve:
        """Return one limit's error curve, with its peaks inserted as extra samples."""
        curve = self.curves[limit_index]
        peaks = curve.peak_candidates
        if self.slopes is not None:
            rows = self.slopes.limit == limit_index
            curve = curve.with_added_samples(self.slopes.frequency[rows], self.slopes.error[rows])
        return curve.with_added_samples(peaks.frequency, peaks.error)

    def gradients_at(self, frequency_grids: list[Floats]) -> Floats:
        """Return the computed gradients, interpolated on each limit's frequency grid."""
        assert self.slopes is not None
        blocks = []
        for limit, grid in enumerate(frequency_grids):
            measured = self.slopes[self.slopes.limit == limit]
            blocks.append(
                interpolate_table_by_frequency(grid, measured.frequency, measured.gradient)
            )
        return np.vstack(blocks)


class SimulatedOutcomeStore:
    """The points of the tolerance box that one black-box search has simulated.

    Each is kept with its error curves, in the order of simulation. Gradients are computed on
    request, and are NaN unless `derivatives` is true. `limits` are indices into
    `problem.all_limits`. In the code, to *sweep* an outcome is to simulate it over frequency, and
    to *measure* it is to get its gradients.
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
        self.capabilities = (
            problem.all_limits[limits[0]].select_test_bench_model(problem.model).capabilities
        )
        self.indices = limits
        self.places = range(len(self.indices))
        self.box = LimitToleranceBox(problem, self.indices[0], nominal, problem.tolerances)
        self.sampler = ErrorCurveSampler(problem, self.box, self.indices)
        self.limits = self.sampler.limits
        self._inherited: WorstCaseTable | None = None
        self._free = adjustable_parameter_mask(problem)
        self._by_offsets: dict[bytes, OutcomeErrorCurves] = {}
        self._tried: dict[
            bytes, OutcomeErrorCurves
        ] = {}  # these too, and the trials that were not kept
        self._measured_cases: dict[OutcomeErrorCurves, WorstCaseTable] = {}

    def __iter__(self) -> Iterator[OutcomeErrorCurves]:
        return iter(self._by_offsets.values())

    @property
    def has_infinite_error(self) -> bool:
        """Whether some simulated outcome has an infinite error, so that none can be worse."""
        return any(outcome.worst_error == np.inf for outcome in self)

    def worst_outcome_for_limit(self, limit_index: int) -> OutcomeErrorCurves:
        """Return the outcome with the largest error of one limit."""
        return max(self, key=lambda outcome: outcome.worst_error_of_limit(limit_index))

    def worst_outcome_including_trials(self, limit_index: int) -> OutcomeErrorCurves:
        """Return the outcome with one limit's largest error, counting trials that were not kept."""
        return max(
            self._tried.values(), key=lambda outcome: outcome.worst_error_of_limit(limit_index)
        )

    def scale_gradient_by_half_ranges(self, gradient: Floats) -> Floats:
        """Convert a gradient to the change in error as each parameter moves over half its range.

        The result is zero for a condition that spans decades, as a slope says nothing about such a
        range.
        """
        return np.where(
            self.box.log_scale_condition_mask, 0.0, self.box.gradient_by_offset(gradient)
        )

    def simulate_and_keep(
        self, offsets: Floats, with_gradients: bool = False
    ) -> list[OutcomeErrorCurves]:
        """Simulate the outcome in each row of `offsets`, add them to this store, and return them.

        Each new outcome costs one call of the model. If `with_gradients` is true, the points for
        their finite differences are simulated in the same batch.
        """
        outcomes = self.simulate_as_cached_trials(offsets, with_gradients)
        self._by_offsets.update((outcome.offsets.tobytes(), outcome) for outcome in outcomes)
        return outcomes

    def simulate_as_cached_trials(
        self, offsets: Floats, with_gradients: bool = False
    ) -> list[OutcomeErrorCurves]:
        """Simulate and cache outcomes as trials, without adding them to the kept outcomes."""
        offsets = offsets + 0.0  # no negative zero
        new = {row.tobytes(): row for row in offsets if row.tobytes() not in self._tried}
        if new:
            curves = self.sampler.sample_error_curves(
                self.box.values_at_offsets(np.array(list(new.values()))), with_gradients
            )
            self._tried.update(zip(new, map(OutcomeErrorCurves, new.values(), curves), strict=True))
        return [self._tried[row.tobytes()] for row in offsets]

    def refine_peaks(self, outcomes: Sequence[OutcomeErrorCurves], precision: float) -> None:
        """Add frequency samples until each peak's height is known to the relative `precision`."""
        if not outcomes:
            return
        curves = [outcome.curves for outcome in outcomes]
        curves = self.sampler.refine_peaks(self._parameter_values_of(outcomes), curves, precision)
        for outcome, resolved in zip(outcomes, curves, strict=True):
            outcome.curves = resolved

    def compute_gradients(self, outcomes: Sequence[OutcomeErrorCurves]) -> None:
        """Compute each outcome's gradients, and store them in its `slopes`.

        With finite differences, that costs a call for each parameter.
        """
        outcomes = [outcome for outcome in dict.fromkeys(outcomes) if outcome.slopes is None]
        self.refine_peaks(outcomes, self.capabilities.noise)
        grids = [list(map(_frequencies_for_gradients, outcome.curves)) for outcome in outcomes]
        for outcome, slopes in zip(
            outcomes, self.evaluate_cases_on_grids(outcomes, grids), strict=True
        ):
            outcome.slopes = slopes

    def worst_case_candidates_of(self, outcome: OutcomeErrorCurves) -> WorstCaseTable:
        """Return an outcome's errors and gradients at the frequencies that may be its worst.

        Those are its peaks, the band edges and a few fixed frequencies. The model is not called.
        Unless the outcome's gradients have been computed, they are estimates.
        """
        if outcome.slopes is None or not self.derivatives:
            return self._build_cases_of_outcome(outcome)
        # With many limits this is asked for each, and a measured outcome's answer stays the same.
        if outcome not in self._measured_cases:
            self._measured_cases[outcome] = self._build_cases_of_outcome(outcome)
        return self._measured_cases[outcome]

    def _build_cases_of_outcome(self, outcome: OutcomeErrorCurves) -> WorstCaseTable:
        grids, peaks = map(
            list, zip(*map(_peak_and_fixed_frequencies, outcome.curves), strict=True)
        )
        curves = [outcome.error_curve_with_peaks(limit) for limit in self.places]
        error = nan_to_infinity(replace(outcome, curves=curves).errors_at(grids))
        if not self.derivatives:
            gradient = np.full((len(error), len(outcome.offsets)), np.nan)
        elif outcome.slopes is None:
            gradient = self._estimate_gradients(outcome, grids)
        else:
            gradient = outcome.gradients_at(grids)
            error[~np.isfinite(gradient).all(axis=1)] = np.inf
        return replace(
            _build_case_table(outcome.offsets, grids, error, gradient), peak=np.concatenate(peaks)
        )

    def case_nearest_frequency(
        self, outcome: OutcomeErrorCurves, limit_index: int, frequency: float
    ) -> WorstCaseTable:
        """Return the outcome's case for one limit at the frequency nearest to `frequency`.

        If `frequency` is NaN, return its worst case for that limit.
        """
        cases = self.worst_case_candidates_of(outcome)
        if np.isnan(frequency):
            return cases[np.array([cases.worst_case_index_of_limit(limit_index)])]
        distance = np.where(cases.limit == limit_index, np.abs(cases.frequency - frequency), np.inf)
        return cases[np.array([distance.argmin()])]

    def evaluate_cases_on_grids(
        self, outcomes: Sequence[OutcomeErrorCurves], frequency_grids: Sequence[list[Floats]]
    ) -> list[WorstCaseTable]:
        """Return a table of each outcome's errors and gradients at the given frequencies.

        `frequency_grids[k][i]` holds the frequencies for outcome k and limit i.
        """
        cases: dict[int, WorstCaseTable] = {}
        for inherits in (False, True):
            rows = [
                row
                for row, x in enumerate(outcomes)
                if self.reuses_fixed_part_gradients(x) == inherits
            ]
            if not rows:
                continue
            sampler = self._adjustable_parameter_sampler if inherits else self.sampler
            points = self._parameter_values_of([outcomes[row] for row in rows])
            errors = sampler.errors_on_grids(
                points, [frequency_grids[row] for row in rows], self.derivatives
            )
            for row, values in zip(rows, errors, strict=True):
                new = self._cases_from_errors(outcomes[row].offsets, frequency_grids[row], values)
                cases[row] = self._with_reused_fixed_part_gradients(new) if inherits else new
        return [cases[row] for row in range(len(outcomes))]

    @cached_property
    def _adjustable_parameter_sampler(self) -> ErrorCurveSampler:
        return ErrorCurveSampler(self.problem, self.box, self.indices, self._free)

    def reuse_fixed_part_gradients_from(self, cases: WorstCaseTable) -> None:
        """Reuse earlier gradients by the fixed parameters, to save simulator calls.

        From now on, each vertex copies those derivatives from the nearest of `cases`. Only the
        parameters that the optimiser may move then need finite differences, and it reads no other
        derivatives.
        """
        cases = cases[np.flatnonzero(np.isfinite(cases.gradient).all(axis=1))]
        has_fixed_parts = np.any(self.box.varying_parameter_mask & ~self._free)
        if has_fixed_parts and np.isin(self.places, cases.limit).all():
            self._inherited = cases

    def reuses_fixed_part_gradients(self, outcome: OutcomeErrorCurves) -> bool:
        """Say whether an outcome's derivatives by fixed parameters are copied, not simulated."""
        return self._inherited is not None and outcome.is_vertex

    def _with_reused_fixed_part_gradients(self, cases: WorstCaseTable) -> WorstCaseTable:
        """Return `cases` with derivatives by fixed parameters copied from earlier cases.

        Each takes them from the earlier case with the nearest offsets and frequency.
        """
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
    def _estimate_gradients(self, outcome: OutcomeErrorCurves, grids: list[Floats]) -> Floats:
        """Estimate an outcome's gradients from the errors and gradients of nearby simulations.

        A parameter without a tolerance takes its slope from the nearest computed gradient, and so
        does a condition that spans decades. The fit uses only outcomes in which such conditions
        have the same values.
        """
        box = self.box
        wide = box.log_scale_condition_mask
        fitted = np.flatnonzero(box.varying_parameter_mask & ~wide)
        others = list(self)
        apart = np.array([other.offsets - outcome.offsets for other in others])
        alike = np.count_nonzero(apart[:, wide], axis=1) == 0
        apart = apart[:, fitted]
        order = np.lexsort((np.linalg.norm(apart, axis=1), ~alike))
        swept = order[alike[order]][:_FITTED_VALUES]
        measured = [row for row in order if others[row].slopes][:_FITTED_GRADIENTS]
        slopes = [
            box.nominal_to_value_gradient(others[i].offsets, others[i].gradients_at(grids))
            for i in measured
        ]
        estimate = slopes[0]
        if len(fitted) and (alike[measured[0]] or len(swept) > len(fitted)):
            measured = [row for row in measured if alike[row]]
            values = np.array([others[row].errors_at(grids) for row in swept])
            by_offset = [
                box.gradient_by_offset(each)[:, fitted].T for each in slopes[: len(measured)]
            ]
            data = np.vstack([values - values[0], *by_offset])
            fit = gradient_estimation_weights(apart[swept], apart[measured]) @ data
            estimate[:, fitted] = fit.T / box.half_widths[fitted]
        return np.nan_to_num(box.gradient_by_nominal(outcome.offsets, estimate), posinf=0, neginf=0)

    def _cases_from_errors(
        self, offsets: Floats, grids: list[Floats], errors: list[ValuesAndDerivatives]
    ) -> WorstCaseTable:
        error = np.concatenate([values.value for values in errors])
        tiled = np.tile(offsets, (len(error), 1))
        gradient = np.full(tiled.shape, np.nan)
        if self.derivatives:
            gradient = np.concatenate([np.asarray(values.by_parameter) for values in errors])
            error[~np.isfinite(gradient).all(axis=1)] = np.inf  # a call beside it failed
            gradient = self.box.gradient_by_nominal(
                tiled, self.box.add_thermal_drift_to_gradient(tiled, gradient)
            )
        return _build_case_table(offsets, grids, error, gradient)

    def _parameter_values_of(self, outcomes: Sequence[OutcomeErrorCurves]) -> Floats:
        return self.box.values_at_offsets(np.array([outcome.offsets for outcome in outcomes]))


@np.errstate(invalid="ignore")
def interpolate_table_by_frequency(
    wanted_frequencies: Floats, frequencies: Floats, table: Floats
) -> Floats:
    """Interpolate `table`, which has a row for each of `frequencies`, at `wanted_frequencies`."""
    place = np.interp(wanted_frequencies, frequencies, np.arange(len(frequencies)))
    left = place.astype(int)
    right = np.ceil(place).astype(int)
    share = (place - left)[:, None]
    return np.where(share == 0, table[left], table[left] + share * (table[right] - table[left]))


def _peak_and_fixed_frequencies(curve: SampledErrorCurve) -> tuple[Floats, Bools]:
    """Return the frequencies of a curve's peaks, edges and fixed points, and which are peaks."""
    frequency, error, peak = curve.peak_candidates
    rows = np.sort(np.argsort(-error, kind="stable")[:_MOST_CANDIDATES])
    if not np.isfinite(curve.error).all():
        guards = curve.frequency[[curve.error.argmax()]]
    elif curve.continuous:
        guards = np.linspace(curve.frequency[0], curve.frequency[-1], _GUARDS + 1)[1:-1]
    else:
        guards = np.empty(0)
    return np.concatenate([frequency[rows], guards]), np.pad(peak[rows], (0, len(guards)))


def _frequencies_for_gradients(curve: SampledErrorCurve) -> Floats:
    """Return the frequencies at which to compute gradients, densely enough to interpolate."""
    if not curve.continuous:
        return curve.frequency
    even = Band(*curve.frequency[[0, -1]]).linear_and_log_grid(_SLOPE_CELLS)
    return np.union1d(_peak_and_fixed_frequencies(curve)[0], even)


def _build_case_table(
    offsets: Floats, grids: list[Floats], error: Floats, gradient: Floats
) -> WorstCaseTable:
    """Pack one outcome's errors and gradients into a table, given each limit's frequency grid."""
    count = len(error)
    return WorstCaseTable(
        key=np.full(count, NO_KEY),
        limit=np.repeat(np.arange(len(grids)), [len(grid) for grid in grids]),
        frequency=np.concatenate(grids),
        peak=np.zeros(count, bool),
        offsets=np.tile(offsets, (count, 1)),
        error=error,
        gradient=gradient,
    )
