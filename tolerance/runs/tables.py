"""Steps as the five tables, and back again without loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from design.arrays import Floats, Ints
from tolerance.centering.step import Step
from tolerance.runs.parquet import Columns, TextColumn
from tolerance.worstcase.cases import Cases

if TYPE_CHECKING:
    from tolerance.problem.problem import ToleranceProblem
    from tolerance.results.result import Result
    from tolerance.runs.reader import Run

# In the order of writing. A step is stored once it is in `iterations`, so that comes last.
TABLES = ("gradients", "worst_cases", "frequencies", "parameters", "iterations")


def step_tables(
    problem: ToleranceProblem,
    steps: Sequence[Step],
    multipliers: Sequence[Floats],
    tolerances: bool = False,
) -> dict[str, Columns]:
    """Return the steps, each with the `multipliers` of its cases, as the run's tables.

    `tolerances` adds a column of them, for a run in which they change.
    """
    size = len(problem.parameters)
    cases = Cases.join([Cases.empty(size), *(step.cases for step in steps)])
    active = np.concatenate([np.empty(0, bool), *(step.active for step in steps)])
    numbers = np.array([step.iteration for step in steps], dtype=np.int64)
    counts = np.array([len(step.cases) for step in steps], dtype=np.int64)
    iteration = numbers.repeat(counts)
    specs, sides = zip(*((limit.spec.name, limit.side) for limit in problem.limits), strict=True)

    settings = 0 * cases.offsets if cases.settings is None else cases.settings
    order = np.lexsort((-cases.error, cases.frequency, cases.limit, iteration))
    place = np.array([iteration, cases.limit, cases.frequency])[:, order]
    firsts = np.flatnonzero(np.diff(place, axis=1, prepend=-1).any(axis=0))
    worst = order[firsts]  # at each distinct place

    def limit_columns(rows: slice | np.ndarray) -> Columns:
        return {
            "spec": _labels(specs, cases.limit[rows]),
            "side": _labels(sides, cases.limit[rows]),
        }

    def parameter_column(repeats: int) -> TextColumn:
        return TextColumn(problem.names, np.tile(np.arange(size), repeats))

    return {
        "gradients": {
            "iteration": iteration.repeat(size),
            "case": cases.key.repeat(size),
            "parameter": parameter_column(len(cases)),
            "offset": cases.offsets.ravel(),
            "gradient": cases.gradient.ravel(),
            **({"setting": settings.ravel()} if problem.tuned else {}),
        },
        "worst_cases": {
            "iteration": iteration,
            "case": cases.key,
            **limit_columns(slice(None)),
            **reported_places(problem, cases.limit, cases.frequency),
            "peak": cases.peak,
            "error": cases.error,
            "active": active,
            "multiplier": np.concatenate([np.empty(0), *multipliers]),
        },
        "frequencies": {
            "iteration": iteration[worst],
            **limit_columns(worst),
            **reported_places(problem, cases.limit[worst], cases.frequency[worst]),
            "error": cases.error[worst],
            "active": np.logical_or.reduceat(active[order], firsts),
        },
        "parameters": {
            "iteration": numbers.repeat(size),
            "parameter": parameter_column(len(steps)),
            "value": np.concatenate([np.empty(0), *(step.nominal for step in steps)]),
            **(
                {"tolerance": np.array([step.tolerances for step in steps], float).ravel()}
                if tolerances
                else {}
            ),
        },
        "iterations": {
            "iteration": numbers,
            "stage": _labels([step.stage for step in steps], np.arange(len(steps))),
            "accepted": np.array([step.accepted for step in steps], dtype=bool),
            "worst_error": np.array([step.worst_error for step in steps], dtype=float),
            "radius": np.array([step.radius for step in steps], dtype=float),
            "seconds": np.array([step.seconds for step in steps], dtype=float),
            "guarantee": _labels([step.guarantee for step in steps], np.arange(len(steps))),
            "cases": counts,
        },
    }


def reported_places(problem: ToleranceProblem, limit: Ints, place: Floats) -> Columns:
    """Return the frequencies of cases, and their times if any has one. The others are nulls."""
    axes = np.array(
        [own.spec.domain.axis for own in problem.limits] + [""] * len(problem.stability_limits)
    )
    return {
        axis: place if (axes == axis).all() else np.ma.array(place, mask=(axes != axis)[limit])
        for axis in ("frequency", "time")
        if axis in (*axes, "frequency")
    }


def _labels(texts: Sequence[str], index: np.ndarray) -> TextColumn:
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return TextColumn(list(codes), np.array([codes[text] for text in texts], dtype=np.int64)[index])


def stored_steps(problem: ToleranceProblem, run: Run) -> Iterator[Step]:
    """Rebuild the steps that `step_tables` was given."""
    size, table = len(problem.parameters), run.worst_cases
    index = {(limit.spec.name, limit.side): i for i, limit in enumerate(problem.limits)}
    limit = np.array([index[pair] for pair in zip(table.spec, table.side, strict=True)], np.int64)
    places = np.array([own.spec.domain.span[1] for own in problem.limits])  # of single numbers
    place = table.frequency.fillna(table.time) if "time" in table else table.frequency
    cases = Cases(
        key=table["case"].to_numpy(copy=True),
        limit=limit,
        frequency=np.where(place.isna(), places[limit], place),
        peak=table.peak.to_numpy(copy=True),
        offsets=run.gradients.offset.to_numpy(copy=True).reshape(len(table), size),
        error=table.error.to_numpy(copy=True),
        gradient=run.gradients.gradient.to_numpy(copy=True).reshape(len(table), size),
        settings=run.gradients.setting.to_numpy(copy=True).reshape(len(table), size)
        if problem.tuned
        else None,
    )
    nominal = run.parameters.value.to_numpy(copy=True).reshape(len(run.iterations), size)
    shares = run.parameters.get("tolerance")
    shares = [None] * len(nominal) if shares is None else shares.to_numpy().reshape(nominal.shape)
    active, first = table.active.to_numpy(), 0
    for row in run.iterations.itertuples():
        rows = slice(first, first + row.cases)
        first += row.cases
        yield Step(
            row.iteration, row.stage, row.accepted, row.radius, row.seconds, row.guarantee,
            nominal[row.iteration], cases[rows], active[rows], shares[row.iteration],
        ).with_goals(problem)  # fmt: skip


def margin_columns(result: Result) -> Columns:
    """Return the result's margins as a table, with a null for a figure that one does not have."""
    texts, rows = ("spec", "side", "response", "unit", "goal"), np.arange(len(result.margins))
    numbers = ("limit", "nominal", "worst", "rss", "monte_carlo", "margin", "frequency")
    return {
        **{key: _labels([getattr(m, key) for m in result.margins], rows) for key in texts},
        **{key: _with_nulls([getattr(m, key) for m in result.margins]) for key in numbers},
    }


def _with_nulls(numbers: list[float | None]) -> Floats:
    return np.ma.array(np.array(numbers, float), mask=[number is None for number in numbers])
