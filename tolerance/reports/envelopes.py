"""Each response's nominal curve, and the least and the most of it over the tolerance box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from design.arrays import Floats, first_rows
from design.model import ModelError
from design.specs.limits import Specification, curves_of, span_of
from design.specs.measurements import Measurement
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.region import ToleranceBox, ToleranceRegion
from tolerance.runs.parquet import Columns, Labels
from tolerance.worstcase.box import Box
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.flips import QUICK, Effort, search_vertices
from tolerance.worstcase.tasks import exact_oracle, exact_vertices

WIDE = 30.0  # a span whose ends are further apart than this is drawn on a logarithmic axis
_POINTS, _BAND_POINTS, _MOST_MARKS = 500, 120, 400
_TIMES = 2000  # in each window
_AROUND = 0.12  # of the span, shown to each side of it
_SECONDS = 0.3  # estimated, for one side of one envelope
_BY_GRADIENT = Effort(restarts=0, climbers=1, singles=0, pairs=0)
_INNER, _CALLED = 24, 16  # outcomes inside the box; and known ones that a black box runs

# The curves of some outcomes of a step, the nominal one first.
Curves = Callable[[Step, Measurement, Floats], Floats]


def searched_envelopes(problem: ToleranceProblem, start: Step, final: Step) -> Columns | None:
    """Return a built-in model's envelopes over its vertices, limiting outcomes and inner ones."""
    if problem.tuned:  # only the boards that the search has tuned have settings
        return called_envelopes(problem, start, final, _AROUND)

    def curves(step: Step, curve: Measurement, at: Floats) -> Floats:
        both = replace(problem, specs=(Specification("", curve, upper=0.0, lower=0.0),))
        boxes = [Box(both, i, step.nominal, _tolerances(problem, step)) for i in (0, 1)]
        rng, size = np.random.default_rng(0), len(step.nominal)
        offsets = np.vstack([_known(step, 4 * _CALLED).offsets, rng.uniform(-1, 1, (_INNER, size))])
        points = np.vstack([step.nominal, boxes[0].points(offsets)])
        found = [curve.evaluate(problem.model, points, at).value]
        for box in boxes if len(boxes[0].varied) else ():
            oracle = exact_oracle(box, sure=True)
            if oracle.cost * len(at) < _SECONDS:
                worst = exact_vertices(box, at, range(oracle.slices), sure=True).offsets
            else:
                quick = box.cost * QUICK.cost(size) * len(at) < _SECONDS
                none = np.empty((len(at), 0, size))
                worst = search_vertices(box, at, none, QUICK if quick else _BY_GRADIENT, rng)
            found.append(curve.evaluate(problem.model, box.points(worst), at[:, None]).value.T)
        return np.vstack(found)

    return _table(problem, start, final, _AROUND, curves)


def called_envelopes(
    problem: ToleranceProblem, start: Step, final: Step, around: float = 0.0
) -> Columns | None:
    """Return an external model's envelopes over the outcomes that limit it.

    The run keeps them, so that a report runs none of the user's code. The result is None if the
    model does not work between the bands.
    """

    def curves(step: Step, curve: Measurement, at: Floats) -> Floats:
        return curve.evaluate(problem.model, some_outcomes(problem, step, 0), at).value

    try:
        return _table(problem, start, final, around, curves)
    except ModelError:
        return None


def some_outcomes(problem: ToleranceProblem, step: Step, corners: int) -> Floats:
    """Return the nominal values, the limiting outcomes, and up to this many random `corners`.

    A tuned circuit gets no corners, as only the boards that the search has tuned have settings.
    """
    box, known = ToleranceBox(_tolerances(problem, step), step.nominal), _known(step, _CALLED)
    drawn = box.vertex(box.inside(np.random.default_rng(0), corners * (not problem.tuned)))
    limiting = box.points(known.offsets, known.settings)
    return np.vstack([step.nominal, limiting, box.points(np.unique(drawn, axis=0))])


def called_waveforms(problem: ToleranceProblem, final: Step) -> Columns | None:
    """Return the like of `called_envelopes` over each window of time, for the final design."""
    if not (specs := [spec for spec in problem.specs if spec.response.window]):
        return None
    points, rows = some_outcomes(problem, final, 0), []
    for spec in specs:
        own = [i for i, limit in enumerate(problem.limits) if limit.spec is spec]
        worst = final.cases.frequency[[final.cases.worst_of(i) for i in own]]
        at = np.sort(np.append(np.linspace(*spec.domain.span, _TIMES - len(worst)), worst))
        found = spec.measurement.evaluate(problem.model, points, at).value
        rows.append([at, found[0], np.fmin.reduce(found), np.fmax.reduce(found)])
    names = Labels([spec.name for spec in specs], np.arange(len(specs)).repeat(_TIMES))
    columns = zip(("time", "nominal", "low", "high"), np.concatenate(rows, axis=1), strict=True)
    return {"spec": names, **dict(columns)}


def _tolerances(problem: ToleranceProblem, step: Step) -> ToleranceRegion:
    if step.tolerances is None:
        return problem.tolerances
    return problem.tolerances.resized(step.tolerances)


def _known(step: Step, most: int) -> Cases:
    """Return the step's cases of distinct outcomes: each limit's worst, then the worst of all."""
    cases = step.cases[np.argsort(-step.cases.error, kind="stable")]
    cases = Cases.join([cases[np.unique(cases.limit, return_index=True)[1]], cases])
    return cases[first_rows(cases.offsets)[:most]]


def _table(
    problem: ToleranceProblem, start: Step, final: Step, around: float, curves: Curves
) -> Columns | None:
    steps = [final] if start.cases is final.cases else [start, final]
    if not (responses := curves_of(problem.specs)):
        return None
    at, rows = _frequencies(problem, steps, around), []
    for step in steps:
        for response in responses:
            found = curves(step, response, at)
            rows.append([found[0], np.fmin.reduce(found), np.fmax.reduce(found)])
    nominal, low, high = np.concatenate(rows, axis=1)
    curve = np.arange(len(rows)).repeat(len(at))
    return {
        "design": Labels(["start", "final"][-len(steps) :], curve // len(responses)),
        "response": Labels([response.label for response in responses], curve % len(responses)),
        "frequency": np.tile(at, len(rows)),
        "nominal": nominal,
        "low": low,
        "high": high,
    }


def _frequencies(problem: ToleranceProblem, steps: list[Step], around: float) -> Floats:
    low, high = span_of(problem.specs)
    spread: Callable[..., Floats]
    if 0 < low < high / WIDE:
        reach = (high / low) ** around
        spread, ends = np.geomspace, (low / reach, high * reach)
    else:
        reach = around * (high - low or 2 * high)
        spread, ends = np.linspace, (max(low - reach, low / 4), high + reach)
    grids = [spread(*ends, _POINTS)]
    for spec in [spec for spec in problem.specs if spec.measurement.curve][: _MOST_MARKS // 10]:
        grids.append(
            spread(*spec.band, _BAND_POINTS)
            if spec.band
            else np.array(spec.frequencies[:_MOST_MARKS])
        )
    grids += [step.cases.frequency[np.argsort(-step.cases.error)[:_MOST_MARKS]] for step in steps]
    at = np.unique(np.concatenate(grids))
    at = at[(at >= ends[0]) & (at <= ends[1])]  # the cases of a level lie at no frequency
    for known in problem.model.tables().values():
        at = at[(at >= known[0] * (1 - 1e-12)) & (at <= known[-1] * (1 + 1e-12))]
    return at
