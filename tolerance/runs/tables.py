"""Converting a run's iterations into its five stored tables, and back again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from design.arrays import Bools, Floats, Ints
from tolerance.centering.step import Step
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.results.sections.stress import StressTable
from tolerance.runs.parquet import CategoricalTextColumn, Columns
from tolerance.worstcase.cases import WorstCaseTable

if TYPE_CHECKING:
    from tolerance.problem.problem import ToleranceProblem
    from tolerance.results.result import Result
    from tolerance.runs.reader import Run

# In the order of writing. A step is stored once it is in `iterations`, so that comes last.
TABLES = ("gradients", "worst_cases", "frequencies", "parameters", "iterations")
BUDGET = "budget"


def steps_to_tables(
    problem: ToleranceProblem,
    steps: Sequence[Step],
    multipliers: Sequence[Floats],
    with_tolerance_column: bool = False,
) -> dict[str, Columns]:
    """Convert some iterations into the columns of the run's five tables, by table name.

    `multipliers` holds the Lagrange multipliers of each iteration's cases. If
    `with_tolerance_column` is true, the table of parameters has a column of tolerances, which a run
    needs if it changes them.
    """
    cases = WorstCaseTable.concatenate(
        [WorstCaseTable.empty(len(problem.parameters)), *(s.spec_cases for s in steps)]
    )
    active = np.concatenate([np.empty(0, bool), *(s.for_spec_cases(s.active) for s in steps)])
    multipliers = list(map(Step.for_spec_cases, steps, multipliers))
    iterations = _iteration_columns(steps)
    iteration = iterations["iteration"].repeat(iterations["cases"])  # of each case
    return {
        "gradients": _gradient_columns(problem, cases, iteration),
        "worst_cases": {
            "iteration": iteration,
            "case": cases.key,
            **_spec_side_frequency_columns(problem, cases),
            "peak": cases.peak,
            "error": cases.error,
            "active": active,
            "multiplier": np.concatenate([np.empty(0), *multipliers]),
            **_search_method_columns(problem, steps),
        },
        "frequencies": _worst_error_by_frequency_columns(problem, cases, iteration, active),
        "parameters": _parameter_columns(problem, steps, with_tolerance_column),
        "iterations": iterations,
    }


def _iteration_columns(steps: Sequence[Step]) -> Columns:
    rows = np.arange(len(steps))
    return {
        "iteration": np.array([step.iteration for step in steps], dtype=np.int64),
        "stage": _text_column([step.stage for step in steps], rows),
        "accepted": np.array([step.accepted for step in steps], dtype=bool),
        "worst_error": np.array([step.worst_error for step in steps], dtype=float),
        "radius": np.array([step.radius for step in steps], dtype=float),
        "seconds": np.array([step.seconds for step in steps], dtype=float),
        "guarantee": _text_column([step.guarantee for step in steps], rows),
        "cases": np.array([len(step.spec_cases) for step in steps], dtype=np.int64),
    }


def _search_method_columns(problem: ToleranceProblem, steps: Sequence[Step]) -> Columns:
    """Return a column that says whether the gradient search found each worst case.

    The alternative is the full black-box search. Only a model that is costly to evaluate gets this
    column.
    """
    if search_method_and_budgets_for(problem).spare_evaluations:
        return {}
    flags: list[bool | None] = []
    for step in steps:
        flags += map(dict(step.by_gradients).get, step.spec_cases.limit.tolist())
    return {"by_gradients": np.ma.array(np.array(flags, bool), mask=[x is None for x in flags])}


def _parameter_columns(
    problem: ToleranceProblem, steps: Sequence[Step], tolerances: bool
) -> Columns:
    size = len(problem.parameters)
    columns = {
        "iteration": np.array([step.iteration for step in steps], dtype=np.int64).repeat(size),
        "parameter": CategoricalTextColumn(problem.names, np.tile(np.arange(size), len(steps))),
        "value": np.concatenate([np.empty(0), *(step.nominal for step in steps)]),
    }
    if tolerances:
        columns["tolerance"] = np.array([step.tolerances for step in steps], float).ravel()
    return columns


def _gradient_columns(problem: ToleranceProblem, cases: WorstCaseTable, iteration: Ints) -> Columns:
    size = len(problem.parameters)
    columns = {
        "iteration": iteration.repeat(size),
        "case": cases.key.repeat(size),
        "parameter": CategoricalTextColumn(problem.names, np.tile(np.arange(size), len(cases))),
        "offset": cases.offsets.ravel(),
        "gradient": cases.gradient.ravel(),
    }
    if problem.tuned:
        settings = np.zeros(cases.offsets.shape) if cases.settings is None else cases.settings
        columns["setting"] = settings.ravel()
    return columns


def _worst_error_by_frequency_columns(
    problem: ToleranceProblem, cases: WorstCaseTable, iteration: Ints, active: Bools
) -> Columns:
    """Tabulate the worst case of each iteration and limit at each distinct frequency."""
    order = np.lexsort((-cases.error, cases.frequency, cases.limit, iteration))
    places = np.array([iteration, cases.limit, cases.frequency])[:, order]
    group_starts = np.flatnonzero(np.diff(places, axis=1, prepend=-1).any(axis=0))
    worst = order[group_starts]
    return {
        "iteration": iteration[worst],
        **_spec_side_frequency_columns(problem, cases[worst]),
        "error": cases.error[worst],
        "active": np.logical_or.reduceat(active[order], group_starts),
    }


def _spec_side_frequency_columns(problem: ToleranceProblem, cases: WorstCaseTable) -> Columns:
    """Return the columns that give each case's limit, and its frequency or time."""
    return {
        "spec": _text_column([limit.spec.name for limit in problem.limits], cases.limit),
        "side": _text_column([limit.upper_or_lower for limit in problem.limits], cases.limit),
        **frequency_time_columns(problem, cases.limit, cases.frequency),
    }


def frequency_time_columns(
    problem: ToleranceProblem, limit_of_row: Ints, frequencies_or_times: Floats
) -> Columns:
    """Split an array of frequencies and times into a "frequency" and a "time" column.

    `limit_of_row` has the index of the limit of each entry in `frequencies_or_times`. The time
    column is made only if it is needed. A row has a null in each column that does not apply to its
    limit.
    """
    axis_of_limit = [limit.spec.domain.axis for limit in problem.limits]
    axis_of_limit += [""] * len(problem.stability_limits)
    columns = {}
    for axis in ["frequency", "time"] if "time" in axis_of_limit else ["frequency"]:
        applies = np.array(axis_of_limit) == axis
        columns[axis] = (
            frequencies_or_times
            if applies.all()
            else np.ma.array(frequencies_or_times, mask=~applies[limit_of_row])
        )
    return columns


def _text_column(texts: Sequence[str], index: Ints) -> CategoricalTextColumn:
    """Return the column whose row i holds `texts[index[i]]`. The `texts` may repeat."""
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return CategoricalTextColumn(
        list(codes), np.array([codes[text] for text in texts], dtype=np.int64)[index]
    )


def read_stored_steps(problem: ToleranceProblem, run: Run) -> Iterator[Step]:
    """Yield a stored run's iterations as `Step` objects. It is the inverse of `steps_to_tables`."""
    cases = _read_stored_cases(problem, run)
    active = run.worst_cases.active.to_numpy()
    shape = len(run.iterations), len(problem.parameters)
    nominal = run.parameters.value.to_numpy(copy=True).reshape(shape)
    tolerances = [None] * len(nominal)
    if "tolerance" in run.parameters:
        tolerances = run.parameters.tolerance.to_numpy().reshape(shape)
    by_gradients = np.full(len(cases), np.nan)
    if "by_gradients" in run.worst_cases:
        by_gradients = run.worst_cases.by_gradients.to_numpy(float, na_value=np.nan)
    first = 0
    for row in run.iterations.itertuples():
        rows = slice(first, first + row.cases)
        first += row.cases
        flags = dict(zip(cases.limit[rows].tolist(), by_gradients[rows], strict=True))
        step = Step(
            iteration=row.iteration,
            stage=row.stage,
            accepted=row.accepted,
            radius=row.radius,
            seconds=row.seconds,
            guarantee=row.guarantee,
            nominal=nominal[row.iteration],
            cases=cases[rows],
            active=active[rows],
            tolerances=tolerances[row.iteration],
            by_gradients=tuple((i, bool(x)) for i, x in sorted(flags.items()) if not np.isnan(x)),
        )
        yield step.with_goals(problem)


def _read_stored_cases(problem: ToleranceProblem, run: Run) -> WorstCaseTable:
    """Return the worst cases of all of a stored run's iterations, joined in order."""
    table = run.worst_cases
    index = {(limit.spec.name, limit.upper_or_lower): i for i, limit in enumerate(problem.limits)}
    limit = np.array([index[pair] for pair in zip(table.spec, table.side, strict=True)], np.int64)
    place = table.frequency.fillna(table.time) if "time" in table else table.frequency
    # A single number is stored with no place. The searches put it at the end of its domain.
    domain_ends = np.array(
        [each.spec.domain.lowest_and_highest_frequency[1] for each in problem.limits]
    )

    def per_parameter(column: str) -> Floats:
        values: Floats = run.gradients[column].to_numpy(copy=True)
        return values.reshape(len(table), len(problem.parameters))

    return WorstCaseTable(
        key=table["case"].to_numpy(copy=True),
        limit=limit,
        frequency=np.where(place.isna(), domain_ends[limit], place),
        peak=table.peak.to_numpy(copy=True),
        offsets=per_parameter("offset"),
        error=table.error.to_numpy(copy=True),
        gradient=per_parameter("gradient"),
        settings=per_parameter("setting") if problem.tuned else None,
    )


def margin_columns(result: Result) -> Columns:
    """Return the result's margins as table columns, with a null for each missing value."""
    rows = np.arange(len(result.margins))
    texts = ("spec", "side", "response", "unit", "goal")
    numbers = ("limit", "nominal", "worst", "rss", "monte_carlo", "margin", "frequency")
    return {
        **{key: _text_column([getattr(m, key) for m in result.margins], rows) for key in texts},
        **{
            key: _array_with_none_masked([getattr(m, key) for m in result.margins])
            for key in numbers
        },
    }


def stress_columns(result: Result) -> Columns | None:
    """Return the result's stress table, or None if it has none."""
    section = result.section(StressTable)
    if section is None:
        return None
    stress = section.stress
    rows = np.arange(len(stress))

    def texts(*keys: str) -> Columns:
        return {key: _text_column([getattr(row, key) for row in stress], rows) for key in keys}

    numbers = {
        key: np.array([getattr(row, key) for row in stress], float)
        for key in ("worst", "rating", "allowed", "used")
    }
    return {**texts("part", "quantity"), **numbers, **texts("unit", "origin", "bench", "spec")}


def error_budget_columns(result: Result) -> Columns:
    """Return the error budgets of all the result's limits as the columns of one table."""
    margins = result.margins
    margin_of_row = np.repeat(np.arange(len(margins)), [len(m.budget) for m in margins])
    rows = [row for margin in margins for row in margin.budget]

    def of_margins(key: str) -> CategoricalTextColumn:
        return _text_column([getattr(margin, key) for margin in margins], margin_of_row)

    return {
        "spec": of_margins("spec"),
        "side": of_margins("side"),
        "parameter": _text_column([row.parameter for row in rows], np.arange(len(rows))),
        "term": _text_column([row.term for row in rows], np.arange(len(rows))),
        "contribution": np.array([row.contribution for row in rows], float),
        "unit": of_margins("unit"),
    }


def _array_with_none_masked(numbers: list[float | None]) -> Floats:
    return np.ma.array(np.array(numbers, float), mask=[number is None for number in numbers])
