"""The search for an outcome in which a formula has no value.

The search for a limit's worst case can step over such a place. A divisor that changes its sign
inside the box leaves a finite value at every vertex. So each operand that could leave the domain of
its function is itself pushed as far as it goes.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.model import Requirement
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.operands import BAND_SAMPLES, FormulaOperandSample, FormulaOperandSearch

_ROUNDING = 1e-10  # A value below this share of its range is what a bisection leaves of zero.
_MOST_NAMED = 12  # parameters in a message


def undefined_formula_message(problem: ToleranceProblem, nominal: Floats) -> str:
    """Return an error message if a formula is undefined somewhere in the box, or else ""."""
    box = ToleranceBox(problem.tolerances, nominal)
    bands: dict[str, Floats] = {}
    for spec in (spec for spec in problem.specs if spec.response.custom):
        name = spec.response.name
        bands[name] = np.union1d(bands.get(name, []), spec.domain.sample_frequencies(BAND_SAMPLES))
    for hazard in problem.model.formula_domain_hazards(*box.lowest_and_highest_values, bands):
        search = FormulaOperandSearch(problem, box, hazard.response, hazard.frequencies)
        sample = _find_domain_violation(search, hazard.requirement)
        if sample:
            settings = _influential_parameter_texts(problem, box, search, sample)
            if hazard.frequencies.any():
                settings.append(f"f = {format_quantity(sample.frequency, 'Hz')}")
            where = f" where {', '.join(settings)}" if settings else ""
            return f"formulas.{hazard.response.name}: has no value{where}: {hazard.consequence}"
    return ""


def _find_domain_violation(
    operand_search: FormulaOperandSearch, requirement: Requirement
) -> FormulaOperandSample | None:
    """Return a sample at which an operand leaves its function's domain, such as a zero divisor.

    The result is None if the search finds no such sample.
    """
    least = operand_search.find_maximum_or_minimum(-1)
    if least is None or least.value > 0:
        return None
    if requirement != "not zero":
        return least if least.value < 0 or requirement == "positive" else None
    most = operand_search.find_maximum_or_minimum(1) if least.value else least
    if most is None or most.value <= 0:
        return most if most and most.value == 0 else None
    bracket = operand_search.bisect_to_zero_crossing(
        least, most
    )  # none if a conditional passes the zero over
    return bracket[1] if bracket else None


def _influential_parameter_texts(
    problem: ToleranceProblem,
    box: ToleranceBox,
    operand_search: FormulaOperandSearch,
    sample: FormulaOperandSample,
) -> list[str]:
    """Return "name = value" texts for a message that says where a user's formula is undefined.

    `sample` is the point at which a subexpression, such as a divisor, leaves its domain. Only the
    few parameters that affect that subexpression most are listed.
    """
    values = box.values_at_offsets(sample.offsets[None])[0]
    values[np.abs(values) < _ROUNDING * box.half_widths] = 0.0
    places = np.array([sample.offsets, 0 * sample.offsets])
    effects = np.abs(operand_search.gradient_by_offset(places, np.full(2, sample.frequency))).max(
        axis=0
    )
    named = np.sort(np.argsort(-effects, kind="stable")[: min(_MOST_NAMED, (effects > 0).sum())])
    return [
        f"{problem.names[i]} = {format_quantity(values[i], problem.parameters[i].unit)}"
        for i in named
    ]
