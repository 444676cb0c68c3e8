"""Filling the templates of a page, which holds everything that it shows."""

from __future__ import annotations

import io
import re
import warnings
from functools import cache

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from tolerance.files.document import document_table_of
from tolerance.formats.paths import CORNERS
from tolerance.reports import compliance, naming, provenance
from tolerance.reports.budgets import error_budget_tables
from tolerance.reports.cases import worst_case_column_groups
from tolerance.reports.contents import ReportContents
from tolerance.reports.formulas import formula_table
from tolerance.reports.parts import most_influential_parts
from tolerance.reports.style import matplotlib_style_context
from tolerance.results.board import DocumentMetadata
from tolerance.results.difference import Difference
from tolerance.results.section import TablePosition
from tolerance.results.sections.proof import ProvenBound
from tolerance.results.sections.stock import StockSearchCompleteness
from tolerance.results.sections.tuning import TuningRanges
from tolerance.results.sections.yields import YieldEstimate
from tolerance.results.tables import section_tables
from tolerance.results.verdict import LimitCompliance, verdict_scope_notes

MARK = '<meta name="generator" content="tolerance-design">'
_MOST_PARTS = 20  # The table of limiting cases has this many rows at most, which fit on a page.
_MOST_CORNERS = 8  # The names of this many netlists fill two or three lines.
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def render_template(name: str, **values: object) -> str:
    """Render the Jinja template `name` with these values, escaping any text as HTML."""
    return _jinja_environment().get_template(name).render(mark=Markup(MARK), **values)


@cache
def _jinja_environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("tolerance.reports", ".")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )


def render_run_report_html(
    contents: ReportContents, changes: Difference | None = None, embedded: bool = False
) -> str:
    """Return a run's report as HTML. If `embedded` in a board's report, only the body is given."""
    problem = contents.problem
    result = contents.result
    run = contents.run
    final = contents.final
    varied = np.flatnonzero([p.name in result.varied or any(p.tuning) for p in problem.parameters])
    parts = [problem.names[i] for i in most_influential_parts(problem, final, varied, _MOST_PARTS)]
    figures = contents.draw_figures(
        figure_to_skip="limiting_cases"
    )  # the page has those as a table
    tables = section_tables(result)
    limits = compliance.compliance_rows(problem, result, contents.monte_carlo_table)
    return render_template(
        "page.html",
        embedded=embedded,
        head=DocumentMetadata() if embedded else document_table_of(problem),
        changes=changes,
        Compliance=LimitCompliance,
        result=result,
        started=run.manifest["started"][:10],
        verdict=compliance.build_verdict_banner(result),
        limits=limits,
        columns=compliance.used_optional_column_names(limits),
        unreachable=any(
            naming.limit_allows_no_reflection(limit, margin.limit)
            for limit, margin in zip(problem.limits, result.margins, strict=True)
        ),
        guarantee=" ".join(verdict_scope_notes(result)),
        sampled=_count_samples_and_passes(contents),
        manifest_sampler=run.manifest.get("job", {}).get("sampler"),
        has_tails=not all(part.truncate for part in problem.parameters),
        proof=result.section(ProvenBound),
        estimate=result.section(YieldEstimate),
        stock_search=result.section(StockSearchCompleteness),
        limit_tables=[table for table in tables if table.place is not TablePosition.PARTS],
        cases=worst_case_column_groups(problem, result, parts) if parts else [],
        case_parts=parts,
        budgets=error_budget_tables(result),
        formulas=formula_table(problem, result, final.nominal),
        varied=len(varied),
        corners=[f"{CORNERS}/{name}" for name in (contents.folder / CORNERS).list_entry_names()],
        most_corners=_MOST_CORNERS,
        tuning=result.section(TuningRanges),
        part_tables=[table for table in tables if table.place is TablePosition.PARTS],
        plots={name: _figure_to_svg(figure, name) for name, figure in figures.items()},
        pointwise=any(spec.frequencies for spec in problem.specs),
        stored_curves=contents.has_stored_curves,
        parts=provenance.part_table(problem, result, final.nominal),
        origins=provenance.part_data_source_table(problem, result),
        conditions=provenance.condition_table(result),
        correlations=provenance.correlation_table(problem),
        settings=provenance.run_provenance_rows(run, result),
        files=provenance.file_hash_table(contents.folder, problem, result),
        listings=provenance.circuit_source_listings(problem),
    )


def _count_samples_and_passes(contents: ReportContents) -> dict[str, int] | None:
    """Count the outcomes that the histograms show, and those of them that pass."""
    outcomes = contents.monte_carlo_table
    if outcomes is None:
        return None
    goals = [margin.spec for margin in contents.result.margins if not margin.has_limit]
    missed = (outcomes.error > 0) & (~outcomes.spec.isin(goals) | np.isinf(outcomes.error))
    failed = missed.groupby(outcomes.outcome).any()
    return {"count": len(failed), "passed": int((~failed).sum())}


def _figure_to_svg(figure: Figure, name: str) -> Markup:
    """Return the figure as SVG with escaped text.

    Its ids get the figure's `name` as a prefix, since all figures share one page.
    """
    buffer = io.StringIO()
    with matplotlib_style_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser has more fonts than matplotlib
        figure.savefig(buffer, format="svg", metadata=_NO_METADATA)
    svg = buffer.getvalue()
    svg = re.sub(r"(?s)<!--.*?-->", "", svg[svg.index("<svg") :])
    return Markup(prefix_element_ids(svg, name))


def prefix_element_ids(markup: str, name: str) -> str:
    """Prefix `name` to each element id in the markup, and to each reference to an id.

    XML namespace declarations are removed too.
    """

    def prefix_ids(tag: re.Match[str]) -> str:
        without_namespaces = re.sub(r' xmlns(:\w+)?="[^"]*"', "", tag[0])
        return re.sub(r'( id="|href="#|url\(#)', rf"\1{name}-", without_namespaces)

    return re.sub(r"<[^!][^>]*>", prefix_ids, markup)
