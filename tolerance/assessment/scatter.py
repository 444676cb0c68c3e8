"""The fields of a result that say how its parts scatter and drift."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from design.arrays import Floats
from tolerance.problem.drift import KEYED_TERMS
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.section import ResultSection
from tolerance.results.sections.stock import ToleranceCost


def result_kwargs_for_variations(
    problem: ToleranceProblem, nominal: Floats, sections: Sequence[ResultSection]
) -> dict[str, Any]:
    """Return the arguments of `Result` that describe the tolerances, drifts and conditions."""
    parameters = problem.parameters
    scattering = [
        p for p, value in zip(parameters, nominal, strict=True) if _varies_between_boards(p, value)
    ]
    names = [p.name for p in scattering]
    constant = [p.name for p in parameters if p.name not in names and not p.condition]
    defaults = set(problem.basis.default_tolerances)
    for section in sections:
        if isinstance(section, ToleranceCost):
            defaults -= set(section.assigned)
    return {
        "tolerances": {p.name: p.tolerance for p in scattering if p.tolerance},
        "relative": [p.name for p in scattering if p.relative and p.tolerance],
        "biases": {p.name: p.bias for p in parameters if p.bias and not p.condition},
        "conditions": {p.name: list(p.condition) for p in parameters if p.condition},
        "drifts": {
            p.name: {term: [0.0, 0.0] for term in KEYED_TERMS} | _drift_ranges(p, relative=True)
            for p in scattering
            if p.drifts
        },
        "drift_amounts": {
            p.name: _drift_ranges(p, relative=False)
            for p in scattering
            if _drift_ranges(p, relative=False)
        },
        "basis": {
            "scattering": names,
            "constant": [*constant, *problem.basis.constant_parts],
            "default": [name for name in names if name in defaults],
        },
    }


def _drift_ranges(parameter: Parameter, relative: bool) -> dict[str, list[float]]:
    """Return the range of each drift term by name: the relative terms, or the absolute ones."""
    return {t.name: [t.low, t.high] for t in parameter.drift if t.relative == relative}


def _varies_between_boards(parameter: Parameter, value: float) -> bool:
    """Say whether a part's value varies from board to board.

    At a nominal value of zero, only an absolute tolerance or drift makes it vary.
    """
    if parameter.condition:
        return False
    if value == 0:
        has_amount = any(not term.relative for term in parameter.drift)
        return has_amount or (bool(parameter.tolerance) and not parameter.relative)
    return bool(parameter.tolerance or parameter.drifts)
