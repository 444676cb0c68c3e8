"""Outcomes in each branch of a formula's conditionals, from which a thorough search starts too.

A branch may be taken in so small a part of the box that no other start lands there, and no slope
points to it. Its condition does have a slope, so that is climbed instead.
"""

from __future__ import annotations

import numpy as np

from design.arrays import Floats
from design.responses import Response
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.box import LimitToleranceBox, box_for_limit
from tolerance.worstcase.cases import NO_KEY, WorstCaseTable
from tolerance.worstcase.operands import BAND_SAMPLES, FormulaOperandSample, FormulaOperandSearch

_JUST_INSIDE = 1 - 1e-12  # A climb moves only the offsets that are not exactly -1 or 1.


def start_cases_in_formula_branches(
    problem: ToleranceProblem, nominal: Floats, limit_indices: tuple[int, ...]
) -> WorstCaseTable:
    """Return starting cases that reach the conditional branches of the limits' formulas.

    For each branch, one case lies well inside the region in which it is taken, and two lie on
    either side of that region's boundary.
    """
    cases = [WorstCaseTable.empty(len(nominal))]
    known: dict[tuple[Response, bytes], list[FormulaOperandSample]] = {}
    for index in limit_indices:
        spec = problem.all_limits[index].spec
        if not spec.response.custom:
            continue
        box = box_for_limit(problem, index, nominal)
        grid = spec.domain.sample_frequencies(BAND_SAMPLES)
        samples = []
        for switch in problem.model.discontinuity_indicator_responses(
            spec.response, *box.lowest_and_highest_values, grid
        ):
            key = switch, grid.tobytes()
            if key not in known:
                known[key] = _sample_branch_and_boundary(
                    FormulaOperandSearch(problem, box, switch, grid)
                )
            samples += known[key]
        if not spec.domain.continuous_range:  # a bisection may have left the fixed frequencies
            samples = [sample for sample in samples if sample.frequency in grid]
        if samples:
            cases.append(_cases_from_operand_samples(box, samples))
    return WorstCaseTable.concatenate(cases)


def _sample_branch_and_boundary(operand_search: FormulaOperandSearch) -> list[FormulaOperandSample]:
    inside = operand_search.find_maximum_or_minimum(1)
    if inside is None or inside.value < 0:
        return []
    outside = operand_search.find_maximum_or_minimum(-1)
    if outside is None or outside.value >= 0:
        return []
    return [inside, *(operand_search.bisect_to_zero_crossing(outside, inside) or ())]


def _cases_from_operand_samples(
    box: LimitToleranceBox, samples: list[FormulaOperandSample]
) -> WorstCaseTable:
    offsets = np.array([sample.offsets for sample in samples]) * _JUST_INSIDE
    frequencies = np.array([sample.frequency for sample in samples])
    return WorstCaseTable(
        key=np.full(len(samples), NO_KEY),
        limit=np.full(len(samples), box.index),
        frequency=frequencies,
        peak=np.full(len(samples), box.limit.spec.domain.continuous_range is not None),
        offsets=offsets,
        error=box.errors(offsets, frequencies),
        gradient=np.zeros(offsets.shape),
    )
