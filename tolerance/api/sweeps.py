"""Nominal responses and sensitivities as DataFrames."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from design.arrays import Floats
from design.model import ModelError
from design.specs.limits import curves_of, span_of
from design.specs.measurements import Measurement
from tolerance.api.arguments import ProblemLike, as_problem
from tolerance.errors import InputError, RunError
from tolerance.files.source import ProblemSource
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox

MOST_POINTS = 100_000
_SENSITIVITY_POINTS = 401  # In each band, these find the largest nominal error closely enough.


def sweep_frequencies(
    problem: ToleranceProblem, band: Sequence[object] | None, points: int
) -> Floats:
    """Return even steps over `band`, which is by default the span of the specifications."""
    source = ProblemSource(problem.name, problem.files.__getitem__)
    given = band or span_of(problem.specs)
    if len(given) != 2 or not 1 <= points <= MOST_POINTS:
        raise InputError(f"a sweep needs a band of two frequencies and 1 to {MOST_POINTS} points")
    low, high = (source.quantity("band", entry, "Hz") for entry in given)
    if not 0 <= low <= high:
        raise source.error("band", "must rise, from 0 Hz or above")
    for label, known in problem.model.tables().items():
        source.require_covered("band", (low, high), label, (float(known[0]), float(known[-1])))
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
    source = ProblemSource(problem.name, problem.files.__getitem__)
    chosen = _measurements_to_sweep(problem, responses, source)
    windows = [m.response.window for m in chosen.values() if m.response.window]
    if windows and (band or any(m.curve for m in chosen.values())):
        raise source.error("response", "a waveform has no frequencies; sweep it by itself")
    at = sweep_frequencies(problem, band, points)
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
        if window:
            columns[name][(at < window[0]) | (at > window[1])] = np.nan
    return pd.DataFrame(columns)


def _measurements_to_sweep(
    problem: ToleranceProblem, names: Sequence[str], source: ProblemSource
) -> dict[str, Measurement]:
    """Return the measurements of these names, or by default those of the specifications."""
    curves = curves_of(problem.specs)
    specified = [*curves, *(spec.measurement for spec in problem.specs)]
    known = {response.label: Measurement(response, "") for response in problem.model.responses}
    known |= {measurement.label: measurement for measurement in specified}
    if not names:
        # A table has one axis, so waveforms are left out if anything goes by frequency.
        names = [m.label for m in specified if not (curves and m.response.window)]
    return {name: known[source.choice("response", name, known, "response")] for name in names}


@_model_failures_as_run_errors()
def sensitivities(problem: ProblemLike) -> pd.DataFrame:
    """Rank the parameters by their effect on each specification. No run is stored.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.

    Returns:
        A DataFrame with a row for each `spec` and `parameter`, at the `frequency` where the nominal
        error is largest. `derivative` is that of the response, and `effect` is its change over the
        part's tolerance, or over 1% if it has none.

    Example:
        >>> list(tolerance.sensitivities("configs/transformer3.toml"))
        ['spec', 'frequency', 'parameter', 'derivative', 'effect']
    """
    problem = as_problem(problem)
    start = problem.start
    frames = []
    widths = ToleranceBox(problem.tolerances, start).typical_changes
    for index, spec in enumerate(problem.specs):
        band = spec.domain.interval
        at = np.linspace(*band, _SENSITIVITY_POINTS) if band else spec.domain.grid(1)
        limits = [limit for limit in problem.limits if limit.index == index]
        errors = [limit.errors(problem.model, start[None], at).value[0] for limit in limits]
        worst = at[[np.max(errors, axis=0).argmax()]]
        slopes = spec.measurement.evaluate(problem.model, start[None], worst, "all").by_parameter
        derivative = np.ravel(np.asarray(slopes))
        frame = pd.DataFrame(
            {
                "spec": spec.name,
                "frequency": np.nan,
                **({spec.domain.axis: worst.item()} if spec.domain.axis else {}),
                "parameter": list(problem.names),
                "derivative": derivative,
                "effect": np.abs(derivative) * widths,
            }
        )
        frames.append(frame.sort_values("effect", ascending=False, kind="stable"))
    return pd.concat(frames, ignore_index=True)
