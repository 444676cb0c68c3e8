"""Nominal responses and sensitivities as DataFrames."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from cluster import Backend
from design.arrays import Floats
from design.model import ModelError
from design.specs.limits import frequency_responses_to_plot, specified_frequency_range
from design.specs.measurements import Measurement
from tolerance.api.arguments import ProblemLike, as_problem
from tolerance.assessment.budget import (
    error_budget,
    nominal_parts_at_case_conditions,
    response_gradient_at,
)
from tolerance.errors import InputError, RunError
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import box_for_limit
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.methods import WorstCaseSearcher
from tolerance.worstcase.search import Depth

MOST_POINTS = 100_000


def evenly_spaced_sweep_frequencies(
    problem: ToleranceProblem, band: Sequence[object] | None, points: int
) -> Floats:
    """Return `points` evenly spaced frequencies over `band`, or else the specified range."""
    source = ProblemReadingContext(problem.name, problem.files.__getitem__)
    given = band or specified_frequency_range(problem.specs)
    if len(given) != 2 or not 1 <= points <= MOST_POINTS:
        raise InputError(f"a sweep needs a band of two frequencies and 1 to {MOST_POINTS} points")
    low, high = (source.parse_si_value("band", entry, "Hz") for entry in given)
    if not 0 <= low <= high:
        raise source.error("band", "must rise, from 0 Hz or above")
    for label, known in problem.model.measured_data_frequencies().items():
        source.require_band_within_data(
            "band", (low, high), label, (float(known[0]), float(known[-1]))
        )
    return np.unique(np.linspace(low, high, points))


@contextmanager
def _model_failures_as_run_errors() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise RunError(str(error)) from error.__cause__


@_model_failures_as_run_errors()
def sweep(
    problem: ProblemLike,
    responses: Sequence[str] = (),
    band: Sequence[object] | None = None,
    points: int = 201,
) -> pd.DataFrame:
    """Tabulate the nominal responses over frequency. No run is stored.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        responses: The responses' names; by default those of the specifications. A channel's
            response is named like `insertion_loss_3`.
        band: The lowest and the highest frequency; by default the span of the specifications.
        points: The number of evenly spaced frequencies.

    Returns:
        A DataFrame with a `frequency` column, and one for each response. A measurement that is
        one number, such as a cutoff, repeats it in every row. Waveforms go by `time` instead.

    Example:
        >>> table = tolerance.sweep("configs/transformer3.toml", ["vswr"], ["1 GHz", "2 GHz"], 3)
        >>> list(table), list(table.frequency / 1e9)
        (['frequency', 'vswr'], [1.0, 1.5, 2.0])
    """
    problem = as_problem(problem)
    source = ProblemReadingContext(problem.name, problem.files.__getitem__)
    chosen = _measurements_to_sweep(problem, responses, source)
    windows = [m.response.window for m in chosen.values() if m.response.window and not m.single]
    if windows and (band or any(m.curve for m in chosen.values())):
        raise source.error("response", "a waveform has no frequencies; sweep it by itself")
    at = evenly_spaced_sweep_frequencies(problem, band, points)
    model = problem.model
    if windows:
        at = np.linspace(np.min(windows), np.max(windows), points)
    elif band and model.capabilities.costly:  # a simulator sweeps only the span it is prepared for
        low, high = problem.usage.span
        span = min(low, at[0]) if high else at[0], max(high, at[-1])
        usage = problem.usage._replace(span=(float(span[0]), float(span[1])), bench_spans=())
        model = model.prepare_for(usage)
    columns = {"time" if windows else "frequency": at}
    for name, measurement in chosen.items():
        columns[name] = measurement.evaluate(model, problem.start[None], at).value[0]
        window = measurement.response.window
        if window and not measurement.single:
            columns[name][(at < window[0]) | (at > window[1])] = np.nan
    return pd.DataFrame(columns)


def _measurements_to_sweep(
    problem: ToleranceProblem, names: Sequence[str], source: ProblemReadingContext
) -> dict[str, Measurement]:
    """Return the measurements of these names, or by default those of the specifications."""
    curves = frequency_responses_to_plot(problem.specs)
    specified = [*curves, *(spec.measurement for spec in problem.specs)]
    known = {response.label: Measurement(response, "") for response in problem.model.responses}
    known |= {measurement.label: measurement for measurement in specified}
    if not names:
        # A table has one axis, so waveforms are left out if anything goes by frequency.
        names = [m.label for m in specified if not (curves and m.response.window and not m.single)]
    return {
        name: known[source.validate_choice("response", name, known, "response")] for name in names
    }


@_model_failures_as_run_errors()
def sensitivities(problem: ProblemLike) -> pd.DataFrame:
    """Rank the parameters by their effect on each specification. No run is stored.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.

    Returns:
        A DataFrame with a row for each `spec` and `parameter`, about the worst case of the side
        that has the least margin. `derivative` is that of the response, with the parts at their
        nominal values and at that case's `frequency` and conditions. `effect` is the size of the
        change as the parameter goes to its worst end, or over 1% if it has no tolerance.
        `contribution` is the sum of its rows in the error budget. Those two are in `unit`.

    Example:
        >>> list(tolerance.sensitivities("configs/transformer3.toml"))[:6]
        ['spec', 'frequency', 'parameter', 'derivative', 'effect', 'contribution']
    """
    return _ranked_sensitivities(as_problem(problem).without_tuning())


def _ranked_sensitivities(problem: ToleranceProblem) -> pd.DataFrame:
    """Search for each specification's worst case, and rank the parameters by their effect on it."""
    none = WorstCaseTable.empty(len(problem.parameters))
    depth: Depth = (
        "thorough" if search_method_and_budgets_for(problem).spare_evaluations else "quick"
    )
    searches = WorstCaseSearcher(Backend(problem), steers=False)
    cases = searches.search_spec_limits(problem, problem.start, none, none.key, depth).cases
    frames = []
    for index in range(len(problem.specs)):
        sides = cases.worst_case_per_limit(
            i for i, limit in enumerate(problem.limits) if limit.index == index
        )
        frame = _sensitivity_table(problem, sides[np.array([sides.error.argmax()])])
        frames.append(frame.sort_values("effect", ascending=False, kind="stable"))
    return pd.concat(frames, ignore_index=True)


def _sensitivity_table(problem: ToleranceProblem, case: WorstCaseTable) -> pd.DataFrame:
    """Tabulate the effect of each parameter on one worst case."""
    box = box_for_limit(problem, int(case.limit[0]), problem.start)
    spec = box.limit.spec
    at = case.frequency
    nominal = spec.measurement.evaluate(problem.model, box.nominal[None], at).value.item()
    contributions = dict.fromkeys(problem.names, 0.0)
    for row in error_budget(problem, box, case, at, nominal)[:-1]:
        contributions[row.parameter] += row.contribution
    contribution = np.array(list(contributions.values()))
    derivative = response_gradient_at(box, nominal_parts_at_case_conditions(box, case), at)
    is_at_end = box.varying_parameter_mask & (np.abs(case.offsets[0]) == 1)
    reach = np.where(
        is_at_end, box.values_at_offsets(case.offsets)[0] - box.nominal, box.sensitivity_step_sizes
    )
    # A condition may span decades, over which its slope says little.
    effect = np.where(box.tolerances.conditions, contribution, derivative * reach)
    return pd.DataFrame(
        {
            "spec": spec.name,
            "frequency": np.nan,
            **({spec.domain.axis: at.item()} if spec.domain.axis else {}),
            "parameter": list(problem.names),
            "derivative": derivative,
            "effect": np.abs(effect),
            "contribution": contribution,
            "unit": spec.measurement.unit,
            "parameter_unit": [parameter.unit for parameter in problem.parameters],
        }
    )
