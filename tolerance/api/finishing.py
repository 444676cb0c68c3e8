"""The steps that turn a job's last search into a stored `Result`.

Each step of `_STEPS` reads the draft and adds to it. A new section that is computed at the end of
a run is one more step there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from tolerance.api.corners import likeliest_failure_netlist_files, worst_case_netlist_files
from tolerance.api.programs import record_program_versions
from tolerance.api.session import RunSession
from tolerance.assessment.margins import (
    compute_margins,
    limiting_cases,
    smallest_margin_at_start,
    worst_case_parameter_vectors,
)
from tolerance.assessment.part_limits import headroom_and_stress_sections
from tolerance.assessment.phase_wraps import phase_wrap_warnings
from tolerance.assessment.scatter import result_kwargs_for_variations
from tolerance.assessment.stability import (
    find_least_stable_pole,
    has_failed_pole_fit,
    is_stable,
    step_with_infinite_errors_and_reasons,
)
from tolerance.assessment.tuning import build_tuning_ranges_section
from tolerance.centering.driver import OptimizationRunResult
from tolerance.centering.reach import parts_at_default_bounds, parts_far_from_start
from tolerance.centering.step import Step
from tolerance.discrete.stock import better_start_warning
from tolerance.files.saving import edited_problem_text
from tolerance.formats.paths import CENTERED, ENVELOPES, TRANSFER_CURVES, WAVEFORMS
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports.envelopes import (
    envelopes_from_worst_cases,
    transfer_curve_envelope_table,
    waveform_envelope_table,
)
from tolerance.results.result import LimitingCase, Margin, Result
from tolerance.results.section import ResultSection
from tolerance.results.sections.centering import PartsAtSearchBounds, PartsOptimizedToZero
from tolerance.results.sections.simulation import (
    CenteredNetlist,
    CornerNetlists,
    ModelCallCounts,
    SearchMethodBySpec,
)
from tolerance.results.sections.stability import StabilityCheck
from tolerance.results.sections.yields import YieldEstimate
from tolerance.spice.rewriting import has_shell_command


@dataclass
class ResultDraft:
    """The mutable parts of a `Result`, which are filled in step by step at the end of a run."""

    session: RunSession
    ended: OptimizationRunResult
    problem: ToleranceProblem  # with the tolerances and the ranges that the job searched
    start: Step  # the search of the design as it was given
    final: Step  # the search of the final design
    sections: list[ResultSection]
    warnings: list[str]
    margins: list[Margin] = field(default_factory=list)
    active: list[LimitingCase] = field(default_factory=list)
    stable: bool | None = None

    @property
    def nominal_values_by_name(self) -> dict[str, float]:
        """The final nominal values by name."""
        return self.problem.by_name(self.final.nominal)

    @property
    def margins_with_part_values(self) -> list[Margin]:
        """The margins that include the part values of their worst case.

        In a large circuit, those values are left out for limits that are far from failing.
        """
        return [m for m in self.margins if len(m.values) == len(self.problem.parameters)]


def build_and_store_result(
    session: RunSession,
    optimization_result: OptimizationRunResult,
    solved_problem: ToleranceProblem,
) -> Result:
    """Build the result of a job that has ended, and store it."""
    session.end_replay()
    given = session.problem
    warnings = [*given.basis.warnings, *optimization_result.warnings]
    start, _ = step_with_infinite_errors_and_reasons(solved_problem, optimization_result.start)
    sections = list(optimization_result.sections)
    draft = ResultDraft(
        session,
        optimization_result,
        solved_problem,
        start,
        optimization_result.final,
        sections,
        warnings,
    )
    for step in _STEPS:
        step(draft)
    result = _build_result(draft).with_sections(draft.sections)
    # `optimize` searches without the tolerances, but its saved design keeps them.
    parts = given.parameters if result.command == "optimize" else solved_problem.parameters
    designed = tuple(replace(part, value=result.parameters[part.name]) for part in parts)
    session.writer.store_final_result(
        result, edited_problem_text(replace(given, parameters=designed), given)
    )
    return result


def _build_result(draft: ResultDraft) -> Result:
    session = draft.session
    given = session.problem
    final = draft.final
    return Result(
        command=session.settings.command,
        name=given.name,
        method=session.settings.method,
        backend=session.backend.name,
        status=draft.ended.status,
        message=draft.ended.message,
        parameters=draft.nominal_values_by_name,
        start=given.by_name(given.start),
        units={parameter.name: parameter.unit for parameter in given.parameters},
        worst_error=final.worst_error,
        start_error=draft.start.worst_error,
        passed=final.passes and draft.stable is not False,
        guarantee=final.guarantee,
        active=draft.active,
        margins=draft.margins,
        evaluations=session.worst_case.evaluations,
        seconds=session.elapsed_solve_seconds,
        run=session.writer.location,
        far=parts_far_from_start(given, final.nominal),
        stable=draft.stable,
        warnings=draft.warnings,
        **result_kwargs_for_variations(draft.problem, final.nominal, draft.sections),
    )


def _add_margins(draft: ResultDraft) -> None:
    draft.final, reasons = step_with_infinite_errors_and_reasons(draft.problem, draft.final)
    draft.margins = compute_margins(draft.problem, draft.final, draft.ended.sampled)
    draft.active = limiting_cases(draft.problem, draft.final, draft.margins)
    draft.warnings += [*reasons, *phase_wrap_warnings(draft.problem, draft.final)]


def _add_start_margin(draft: ResultDraft) -> None:
    """Add the smallest margin of the start, if the values have moved and the start was stable."""
    if np.array_equal(draft.start.nominal, draft.final.nominal) or not draft.start.stable:
        return
    section = smallest_margin_at_start(draft.problem, draft.start)
    if section:
        draft.sections.append(section)


def _add_stress_and_headroom(draft: ResultDraft) -> None:
    draft.sections += headroom_and_stress_sections(draft.problem.part_limits, draft.margins)


def _add_trimmer_ranges(draft: ResultDraft) -> None:
    ranges = build_tuning_ranges_section(draft.problem, draft.final, draft.session.searches)
    if ranges:
        draft.sections.append(ranges)


def _add_stability_check(draft: ResultDraft) -> None:
    draft.stable = is_stable(draft.problem, draft.final)
    if has_failed_pole_fit(draft.final):
        draft.warnings.append(
            "Stability was not checked, because no poles fit the simulated responses."
        )
        return
    pole = find_least_stable_pole(draft.problem, draft.final)
    if pole:
        draft.sections.append(StabilityCheck(pole))


def _add_model_warnings(draft: ResultDraft) -> None:
    """Add the model's warnings about its accuracy at each limit's worst-case part values."""
    points = worst_case_parameter_vectors(draft.problem, draft.ended.final)
    draft.warnings += draft.session.problem.model.warnings_at_worst_cases(points)


def _add_parts_at_zero_or_bounds(draft: ResultDraft) -> None:
    values = draft.nominal_values_by_name
    vanished = [p.name for p in draft.session.problem.parameters if p.is_negligible(values[p.name])]
    if vanished:
        draft.sections.append(PartsOptimizedToZero(vanished))
    on_the_edge = parts_at_default_bounds(draft.problem, draft.final.nominal)
    if on_the_edge:
        draft.sections.append(PartsAtSearchBounds(on_the_edge))


def _warn_if_worse_than_start(draft: ResultDraft) -> None:
    """Add a warning if the final design has a worse error or a lower yield than the start."""
    session = draft.session
    settings = session.settings
    designs = draft.problem, draft.ended.start, draft.ended.final
    warnings = []
    if settings.command in ("center", "optimize"):
        warnings.append(better_start_warning(*designs))
    if settings.command == "center":
        from tolerance.yields.comparison import lower_yield_warning

        warnings.append(lower_yield_warning(*designs, settings.seed, session.backend))
    draft.warnings += filter(None, warnings)


def _store_centered_netlist(draft: ResultDraft) -> None:
    settings = draft.session.settings
    rewrite = draft.session.problem.rewriter
    moves_values = settings.command not in ("check", "yield") or settings.job.get("optimize")
    if not rewrite or not moves_values:
        return
    files = {
        f"{CENTERED}/{name}": data for name, data in rewrite(draft.nominal_values_by_name).items()
    }
    for name, data in files.items():
        draft.session.writer.write(name, data)
    draft.sections.append(CenteredNetlist(next(iter(files))))
    draft.warnings += [
        f"{name} holds a shell command, which a simulator will run. Read it before you open it."
        for name, data in files.items()
        if has_shell_command(data)
    ]


def _store_corner_netlists(draft: ResultDraft) -> None:
    files = worst_case_netlist_files(
        draft.session.problem, [*draft.active, *draft.margins_with_part_values]
    )
    for place, section in enumerate(draft.sections):
        if isinstance(section, YieldEstimate):
            failures, likeliest = likeliest_failure_netlist_files(
                draft.session.problem, section.failures
            )
            draft.sections[place] = replace(section, failures=failures)
            files |= likeliest
    for name, data in files.items():
        draft.session.writer.write(name, data)
    if files:
        draft.sections.append(CornerNetlists(list(files)))


def _add_search_methods_used(draft: ResultDraft) -> None:
    """Add the section that says whether each specification got the gradient or the full search.

    It applies only to a model that is costly to evaluate.
    """
    by_gradients: dict[str, bool] = {}
    for index, is_spared in sorted(draft.ended.final.by_gradients):
        name = draft.problem.limits[index].spec.name
        by_gradients[name] = by_gradients.get(name, True) and is_spared
    if by_gradients:
        spared = [name for name, is_spared in by_gradients.items() if is_spared]
        draft.sections.append(
            SearchMethodBySpec(spared, [x for x in by_gradients if x not in spared])
        )


def _record_program_versions(draft: ResultDraft) -> None:
    session = draft.session
    programs = session.problem.model.required_external_programs
    draft.warnings += record_program_versions(programs, session.backend, session.writer)


def _store_curves_and_call_counts(draft: ResultDraft) -> None:
    """Store an external model's response curves, and add its count of calls to the result.

    The report needs the stored curves, since it must not call such a model.
    """
    session = draft.session
    model = session.problem.model
    if search_method_and_budgets_for(draft.problem).spare_evaluations:
        return
    tables = {
        ENVELOPES: envelopes_from_worst_cases(draft.problem, draft.ended.start, draft.ended.final),
        TRANSFER_CURVES: transfer_curve_envelope_table(draft.problem, draft.ended.final),
        WAVEFORMS: waveform_envelope_table(draft.problem, draft.ended.final),
    }
    for name, columns in tables.items():
        if columns:
            session.writer.write_table(name, columns)
    session.calls.finish()
    draft.sections.append(
        ModelCallCounts(model.external_call_counts.calls, model.external_call_counts.failures)
    )


_STEPS: tuple[Callable[[ResultDraft], None], ...] = (
    _add_margins,
    _add_start_margin,
    _add_stress_and_headroom,
    _add_trimmer_ranges,
    _add_stability_check,
    _add_model_warnings,
    _add_search_methods_used,
    _add_parts_at_zero_or_bounds,
    _warn_if_worse_than_start,
    _store_centered_netlist,
    _store_corner_netlists,
    _store_curves_and_call_counts,  # These two stay last, since the other steps may call the model.
    _record_program_versions,
)
