"""The table in which a reviewer can follow a problem's formulas by hand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.circuits.formulas.model import ModelWithUserFormulas
from design.specs.limits import Specification
from tolerance.problem.effort import is_response_fast_to_evaluate, search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports.compliance import format_quantity_or_dash
from tolerance.results.margins import tightest_margin
from tolerance.results.result import Result
from tolerance.results.section import TextTable
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.methods import WorstCaseSearcher
from tolerance.worstcase.search import Depth

# A thorough search of both sides takes some 40 ms for each formula. Those of a longer sheet get the
# quick search, which still accounts for the vertices of all but the most tangled.
_MOST_THOROUGH = 100

Extremes = dict[tuple[str, str], float]  # by the formula's name and the side


def formula_table(problem: ToleranceProblem, result: Result, nominal: Floats) -> TextTable:
    """Tabulate each formula's minimum, nominal and maximum, and its value in the worst case.

    That is the worst case of the tightest limit. A report calls no simulator, so a formula that
    would need one shows only what the run has stored.
    """
    model = problem.model
    tightest = tightest_margin(result) if result.varied else None
    header = ["name", "formula", "least", "nominal", "most"]
    header.append(f"where {tightest.spec} is worst" if tightest else "")
    if not isinstance(model, ModelWithUserFormulas):
        return TextTable("formulas", header, [])
    specs = [Specification(name, model.measurement_for_formula(name)) for name in model.formulas]
    specs = [
        spec
        for spec in specs
        if spec.measurement.single and is_response_fast_to_evaluate(problem, spec.response)
    ]
    extremes = _search_formula_min_max(problem, specs, nominal)
    points = [nominal, *([[tightest.values[name] for name in problem.names]] if tightest else [])]
    values = {
        spec.name: spec.measurement.evaluate(model, np.array(points), np.zeros(1)).value[:, 0]
        for spec in specs
    }
    nominals = {name: row[0] for name, row in values.items()}
    for limit, margin in zip(problem.limits, result.margins, strict=True):
        if limit.spec.response.custom:  # the run's own search and proof come first
            extremes[margin.response, margin.side] = limit.sign * max(
                limit.sign * margin.worst,
                limit.sign * extremes.get((margin.response, margin.side), margin.worst),
            )
            if limit.spec.measurement.single:
                nominals.setdefault(margin.response, margin.nominal)
    rows = []
    for name, formula in model.formulas.items():
        least, most = (extremes.get((name, side)) for side in ("lower", "upper"))
        cells = [
            format_quantity_or_dash(x, formula.unit, 6) for x in (least, nominals.get(name), most)
        ]
        in_worst = values[name][-1] if name in values else None
        cells.append(format_quantity_or_dash(in_worst, formula.unit, 6) if tightest else "")
        rows.append([name, formula.text, *cells])
    return TextTable("formulas", header, rows).without_empty_columns()


def _search_formula_min_max(
    problem: ToleranceProblem, specs: list[Specification], nominal: Floats
) -> Extremes:
    """Search the tolerance box for the minimum and maximum of each formula in `specs`."""
    # The trimmers are set for the problem's own limits, so those must be searched too.
    tuned_for = () if search_method_and_budgets_for(problem).any_outcome_known else problem.specs
    searched = replace(problem, specs=(*tuned_for, *specs))
    if not specs or not search_method_and_budgets_for(searched).spare_evaluations:
        return {}
    none = WorstCaseTable.empty(len(nominal))
    depth: Depth = "thorough" if len(specs) <= _MOST_THOROUGH else "quick"
    searches = WorstCaseSearcher(Backend(searched), steers=False)
    cases = searches.search_spec_limits(searched, nominal, none, none.key, depth).cases
    return {
        (limit.spec.name, limit.upper_or_lower): limit.measured_value_from_error(
            cases.worst_case_per_limit([index]).worst_error, 0.0
        )
        for index, limit in enumerate(searched.limits)
        if limit.index >= len(tuned_for)
    }
