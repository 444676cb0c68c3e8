"""Reading the limiting cases and the margins off a search."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from design.arrays import first_rows
from tolerance.assessment.tuning import trimmer_amounts
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import LimitingCase, Margin
from tolerance.worstcase.box import Box, boxes_of
from tolerance.worstcase.cases import Cases

_NO_EFFECT = 1e-7  # of a response, over a part's whole range


def limiting_cases(problem: ToleranceProblem, step: Step) -> list[LimitingCase]:
    """Return the active cases, worst first.

    Of those that differ only in parts with no effect, the one nearest to a vertex is kept.
    """
    cases, boxes = step.cases[step.active], boxes_of(problem, step.nominal)
    sizes = np.abs(cases.error) + np.array([limit.size for limit in problem.limits])[cases.limit]
    effective = ~(np.abs(boxes[0].by_offset(cases.gradient)) < _NO_EFFECT * sizes[:, None])
    frequency = [float(f"{frequency:.6g}") for frequency in cases.frequency]
    places = np.column_stack([cases.limit, frequency, (cases.offsets * effective).round(3) + 0.0])
    order = np.lexsort((-cases.error, (np.abs(cases.offsets) < 1).sum(axis=1)))
    order = order[first_rows(places[order])]
    places[:, 2:] = cases.offsets.round(3) + 0.0  # two pieces of a tuned board's error may tie
    rows = np.sort(order[first_rows(places[order])])
    return [
        LimitingCase(
            error=float(cases.error[row]), **_place(problem, boxes[cases.limit[row]], cases, row)
        )
        for row in rows[np.argsort(-cases.error[rows], kind="stable")]
    ]


def margins(problem: ToleranceProblem, step: Step, sampled: Cases | None = None) -> list[Margin]:
    """Return the margin of each side of each specification.

    `sampled` holds the worst case of each limit among the outcomes of a yield run.
    """
    found, rows = [], [step.cases.worst_of(index) for index in range(len(problem.limits))]
    for box, row in zip(boxes_of(problem, step.nominal), rows, strict=True):
        limit, spec = box.limit, box.limit.spec
        error, frequency = float(step.cases.error[row]), float(step.cases.frequency[row])
        nominal, rss = _estimates(problem, box, step.cases[np.array(rows)])
        drawn = sampled and (sampled.error[box.index].item(), sampled.frequency[box.index].item())
        found.append(
            Margin(
                response=spec.measurement.name,
                unit=spec.measurement.unit,
                limit=None if spec.goal else limit.response_at(0.0, frequency),
                worst=limit.response_at(error, frequency),
                margin=None if spec.goal else -error / abs(limit.factor),
                nominal=_finite(nominal),
                rss=None if problem.tuned else _finite(rss),
                monte_carlo=_finite(limit.response_at(*drawn)) if drawn else None,
                goal=spec.goal,
                **_place(problem, box, step.cases, row),
            )
        )
    return found


def _estimates(problem: ToleranceProblem, box: Box, worst: Cases) -> tuple[float, float]:
    """Return the nominal response, and the root-sum-square estimate of the worst one.

    `worst` holds each limit's worst case. The estimate is linear. Biases and that case's conditions
    shift it, and the independent scatter adds in squares.
    """
    # A costly model is asked for the other limits' frequencies too, so that one call serves all.
    measurement, at = box.limit.spec.measurement, worst.frequency[[box.index]]
    if box.model.capabilities.costly:
        domain = box.limit.spec.domain
        alike = [
            not limit.spec.measurement.single and limit.spec.domain.unit == domain.unit
            for limit in problem.limits
        ]
        at = np.append(at, worst.frequency[alike])
    wanted: Any = "all" if any(p.varies for p in problem.parameters) else "none"
    value, _, by_parameter = measurement.evaluate(box.model, box.nominal[None], at, wanted)
    nominal = float(value[0, 0])
    if by_parameter is None:
        return nominal, nominal
    shift, spread = box.shift_and_spread(worst.offsets[box.index])
    slopes = np.where((shift != 0) | (spread != 0), by_parameter[0, 0], 0.0)
    return nominal, float(
        nominal + slopes @ shift + box.limit.sign * np.linalg.norm(slopes * spread)
    )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _place(problem: ToleranceProblem, box: Box, cases: Cases, row: int) -> dict[str, Any]:
    """Return the keys that say where a case lies."""
    case = cases[row : row + 1]
    offsets = problem.named(cases.offsets[row] + 0.0)  # no negative zero
    for p in problem.parameters:
        if p.condition and not p.tolerance:  # it is held at its worse end
            offsets[p.name] = float(np.sign(p.value + p.bias - np.mean(p.condition)))
    return {
        "spec": box.limit.spec.name,
        "side": box.limit.side,
        **box.limit.spec.domain.reported(float(cases.frequency[row])),
        "offsets": {
            p.name: offsets[p.name]
            for p in problem.parameters
            if p.tolerance or p.drifts or p.condition
        },
        "values": problem.named(box.points(case.offsets, case.settings)[0]),
        "tuning": {} if case.settings is None else trimmer_amounts(problem, case.settings[0]),
    }
