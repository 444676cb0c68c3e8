"""Envelopes: a response's nominal curve, with its extremes over the tolerance box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from design.arrays import Floats, distinct_row_indices
from design.model import ModelError
from design.specs.limits import (
    Specification,
    frequency_responses_to_plot,
    specified_frequency_range,
)
from design.specs.measurements import Measurement
from design.specs.measurements.crossings import LoopGainMeasurement, UnwrappedLoopPhase
from design.specs.measurements.thresholds import DcSweepThreshold
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ParameterTolerances, ToleranceBox
from tolerance.runs.parquet import CategoricalTextColumn, Columns
from tolerance.worstcase.box import LimitToleranceBox
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.flips import QUICK, VertexSearchBudget, search_worst_vertices
from tolerance.worstcase.tasks import cached_exact_corner_searcher, worst_vertices_by_exact_method

WIDE = 30.0  # A span whose ends differ by more than this factor is drawn on a logarithmic axis.
_SURROUNDINGS = 0.12  # A plot shows this share of the specified span to each side of it.

# These counts make a smooth curve at the width of a printed page.
_SPAN_POINTS = 500
_BAND_POINTS = 120
_WINDOW_POINTS = 2000
# These keep the grid to some thousands of frequencies, however large the problem is.
_MOST_BANDS = 40
_MOST_MARKS = 400  # listed frequencies of one specification, or worst cases of one design

# One side of one envelope may take this long, by the model's estimate. A report then takes seconds.
_SECONDS = 0.3
_BY_GRADIENT = VertexSearchBudget(restarts=0, climbers=1, singles=0, pairs=0)
_INNER_OUTCOMES = 24  # drawn from inside the box, since the extremes need not lie at its vertices
_LOOP_CORNERS = 128  # drawn at random, which join the worst cases in the envelope of a loop
_MOST_CASES = 64  # of the search's worst outcomes, where evaluations are cheap
_MOST_CALLED_CASES = 16  # and where each may be a simulation

# Returns the curves (outcomes, frequencies) of one measurement around a step, the nominal first.
CurveSource = Callable[[Step, Measurement, Floats], Floats]


def search_response_envelopes(
    problem: ToleranceProblem, start_step: Step, final_step: Step
) -> Columns | None:
    """Tabulate each response's nominal, lowest and highest value over frequency.

    The tolerance box is searched at each frequency, so this is only for built-in models.
    """
    if not search_method_and_budgets_for(problem).any_outcome_known:
        return envelopes_from_worst_cases(problem, start_step, final_step, _SURROUNDINGS)

    def curves(step: Step, curve: Measurement, at: Floats) -> Floats:
        if curve.response.loop or isinstance(
            curve, UnwrappedLoopPhase
        ):  # no quick search serves these
            points = parameter_points_to_plot(problem, step, _LOOP_CORNERS)
            return curve.evaluate(problem.model, points, at).value
        two_sided = replace(problem, specs=(Specification("", curve, upper=0.0, lower=0.0),))
        boxes = [
            LimitToleranceBox(two_sided, side, step.nominal, _tolerances_at_step(problem, step))
            for side in (0, 1)
        ]
        rng = np.random.default_rng(0)
        inner = rng.uniform(-1, 1, (_INNER_OUTCOMES, len(step.nominal)))
        offsets = np.vstack([_cases_to_plot(step, _MOST_CASES).offsets, inner])
        points = np.vstack([step.nominal, boxes[0].values_at_offsets(offsets)])
        rows = [curve.evaluate(problem.model, points, at).value]
        if len(boxes[0].varying_parameter_indices):
            for box in boxes:
                extremes = box.values_at_offsets(_worst_vertex_at_each_frequency(box, at, rng))
                rows.append(curve.evaluate(problem.model, extremes, at[:, None]).value.T)
        return np.vstack(rows)

    return _envelope_table(problem, start_step, final_step, _SURROUNDINGS, curves)


def _worst_vertex_at_each_frequency(
    box: LimitToleranceBox, frequencies: Floats, rng: np.random.Generator
) -> Floats:
    """Return the worst corner of the tolerance box at each of the `frequencies`, as offsets.

    The search is exact if that is quick enough, and else heuristic.
    """
    oracle = cached_exact_corner_searcher(box, must_not_give_up=True)
    if oracle.cost * len(frequencies) < _SECONDS:
        return worst_vertices_by_exact_method(
            box, frequencies, range(oracle.slices), must_not_give_up=True
        ).offsets
    size = len(box.nominal)
    affordable = (
        box.seconds_per_evaluation * QUICK.evaluations_per_frequency(size) * len(frequencies)
        < _SECONDS
    )
    no_hints = np.empty((len(frequencies), 0, size))
    return search_worst_vertices(
        box, frequencies, no_hints, QUICK if affordable else _BY_GRADIENT, rng
    )


def envelopes_from_worst_cases(
    problem: ToleranceProblem, start_step: Step, final_step: Step, span_extension: float = 0.0
) -> Columns | None:
    """Tabulate each response's range over frequency, from the worst cases already found.

    A run stores this for an external model, so that its report runs none of the user's code. The
    result is None if the model does not work between the bands.
    """

    def curves(step: Step, curve: Measurement, at: Floats) -> Floats:
        return curve.evaluate(problem.model, parameter_points_to_plot(problem, step, 0), at).value

    try:
        return _envelope_table(problem, start_step, final_step, span_extension, curves)
    except ModelError:
        return None


def waveform_envelope_table(problem: ToleranceProblem, final_step: Step) -> Columns | None:
    """Tabulate each waveform's nominal, lowest and highest value among the worst cases.

    Return None if no specification has a window of time.
    """
    specs = [spec for spec in problem.specs if spec.response.window]
    if not specs:
        return None
    points = parameter_points_to_plot(problem, final_step, 0)
    blocks = []
    for spec in specs:
        limits = [index for index, limit in enumerate(problem.limits) if limit.spec is spec]
        worst_times = final_step.spec_cases.worst_case_per_limit(limits).frequency
        if spec.measurement.single:
            worst_times = np.empty(0)
        assert spec.response.window is not None
        start, stop = spec.response.window
        even_times = np.linspace(start, stop, _WINDOW_POINTS - len(worst_times))
        at = np.sort(np.append(even_times, worst_times))
        blocks.append(
            [
                at,
                *_nominal_min_max_curves(
                    problem.model.evaluate(spec.response.underlying_waveform, points, at).value
                ),
            ]
        )
    time, nominal, low, high = np.concatenate(blocks, axis=1)
    names = CategoricalTextColumn(
        [spec.name for spec in specs], np.arange(len(specs)).repeat(_WINDOW_POINTS)
    )
    return {"spec": names, "time": time, "nominal": nominal, "low": low, "high": high}


def transfer_curve_envelope_table(problem: ToleranceProblem, final_step: Step) -> Columns | None:
    """Tabulate the rising and falling DC transfer curves of each threshold specification.

    The columns hold the nominal curve, and the lowest and highest among the worst cases. Return
    None if there is no such specification.
    """
    specs = [spec for spec in problem.specs if isinstance(spec.measurement, DcSweepThreshold)]
    if not specs:
        return None
    points = parameter_points_to_plot(problem, final_step, 0)
    blocks = []
    for number, spec in enumerate(specs):
        assert isinstance(spec.measurement, DcSweepThreshold)
        for threshold in spec.measurement.forward_and_backward_thresholds:
            # Each outcome's own samples lie close on both sides of its jump.
            grids = problem.model.simulated_frequency_grids(points, threshold.response) or []
            at = np.unique(np.concatenate(grids))
            curves = problem.model.evaluate(threshold.response, points, at).value
            falls = threshold.source_sweep.stop < threshold.source_sweep.start
            blocks.append(
                [
                    np.full(len(at), number),
                    np.full(len(at), falls),
                    at,
                    *_nominal_min_max_curves(curves),
                ]
            )
    numbers, falling, swept, nominal, low, high = np.concatenate(blocks, axis=1)
    return {
        "spec": CategoricalTextColumn([spec.name for spec in specs], numbers.astype(int)),
        "direction": CategoricalTextColumn(["rising", "falling"], falling.astype(int)),
        "swept": swept,
        "nominal": nominal,
        "low": low,
        "high": high,
    }


def parameter_points_to_plot(
    problem: ToleranceProblem, step: Step, max_random_corners: int
) -> Floats:
    """Return rows of parameter values: nominal, the worst cases, then random corners.

    `max_random_corners` is the most random corners to add. A tuned circuit gets none, because their
    trimmers have not been set.
    """
    box = ToleranceBox(_tolerances_at_step(problem, step), step.nominal)
    cases = _cases_to_plot(step, _MOST_CALLED_CASES)
    if not search_method_and_budgets_for(problem).any_outcome_known:
        max_random_corners = 0
    drawn = np.unique(
        box.corner_offsets_from_signs(
            box.random_offsets(np.random.default_rng(0), max_random_corners)
        ),
        axis=0,
    )
    return np.vstack(
        [
            step.nominal,
            box.values_at_offsets(cases.offsets, cases.settings),
            box.values_at_offsets(drawn),
        ]
    )


def _tolerances_at_step(problem: ToleranceProblem, step: Step) -> ParameterTolerances:
    """Return the tolerances in force at an iteration, which vary during an `assign` run."""
    if step.tolerances is None:
        return problem.tolerances
    return problem.tolerances.with_tolerance_values(step.tolerances)


def _cases_to_plot(step: Step, max_count: int) -> WorstCaseTable:
    """Choose up to `max_count` distinct corners to plot from the step's worst cases.

    Each limit's worst comes first, and then the others by falling error.
    """
    by_error = step.cases[np.argsort(-step.cases.error, kind="stable")]
    worst_of_each = by_error[np.unique(by_error.limit, return_index=True)[1]]
    cases = WorstCaseTable.concatenate([worst_of_each, by_error])
    return cases[distinct_row_indices(cases.offsets)[:max_count]]


def _nominal_min_max_curves(curves: Floats) -> list[Floats]:
    """Return [nominal, minimum, maximum] at each sample of `curves`, whose row 0 is nominal."""
    return [curves[0], np.fmin.reduce(curves), np.fmax.reduce(curves)]


def _phase_measurements_for_bode_plots(problem: ToleranceProblem) -> list[Measurement]:
    """Return a phase measurement for each feedback loop that gets a Bode plot."""
    measurements = [spec.measurement for spec in reversed(problem.specs)]
    phases = [
        each.loop_phase_measurement
        for each in measurements
        if isinstance(each, LoopGainMeasurement)
    ]
    return list({phase.label: phase for phase in phases}.values())


def _envelope_table(
    problem: ToleranceProblem,
    start_step: Step,
    final_step: Step,
    span_extension: float,
    evaluate_curves: CurveSource,
) -> Columns | None:
    responses = frequency_responses_to_plot(problem.specs) + _phase_measurements_for_bode_plots(
        problem
    )
    if not responses:
        return None
    designs = (
        {"final": final_step}
        if start_step.cases is final_step.cases
        else {"start": start_step, "final": final_step}
    )
    at = _frequencies_to_plot(problem, list(designs.values()), span_extension)
    blocks = [
        _nominal_min_max_curves(evaluate_curves(step, response, at))
        for step in designs.values()
        for response in responses
    ]
    nominal, low, high = np.concatenate(blocks, axis=1)
    block = np.arange(len(blocks)).repeat(len(at))
    return {
        "design": CategoricalTextColumn(list(designs), block // len(responses)),
        "response": CategoricalTextColumn(
            [response.label for response in responses], block % len(responses)
        ),
        "frequency": np.tile(at, len(blocks)),
        "nominal": nominal,
        "low": low,
        "high": high,
    }


def _frequencies_to_plot(
    problem: ToleranceProblem, steps: list[Step], span_extension: float
) -> Floats:
    """Return the frequency grid for plots. It is denser in bands and includes the worst cases."""
    low, high = specified_frequency_range(problem.specs)
    spread: Callable[..., Floats]
    if 0 < low < high / WIDE:
        spread = np.geomspace
        factor = (high / low) ** span_extension
        ends = low / factor, high * factor
    else:
        spread = np.linspace
        room = span_extension * (high - low or 2 * high)
        ends = max(low - room, low / 4), high + room
    grids = [spread(*ends, _SPAN_POINTS)]
    for spec in [spec for spec in problem.specs if spec.measurement.curve][:_MOST_BANDS]:
        if spec.band:
            grids.append(spread(*spec.band, _BAND_POINTS))
        else:
            grids.append(np.array(spec.frequencies[:_MOST_MARKS]))
    grids += [step.cases.frequency[np.argsort(-step.cases.error)[:_MOST_MARKS]] for step in steps]
    at = np.unique(np.concatenate(grids))
    at = at[(at >= ends[0]) & (at <= ends[1])]  # this drops the cases that have no frequency
    for measured in (
        problem.model.measured_data_frequencies().values()
    ):  # the model holds only where it has data
        at = at[(at >= measured[0] * (1 - 1e-12)) & (at <= measured[-1] * (1 + 1e-12))]
    return at
