"""The histograms that show how manufactured circuits spread against each limit."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from cluster import Backend
from design.arrays import Floats
from design.specs.limits import Limit
from design.specs.masks import PiecewiseLinearLimit
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import MOST_PANELS, FigureBuilder
from tolerance.results.margins import weighted_margin
from tolerance.results.result import Margin, Result
from tolerance.results.tables import margins_to_explain_in_report
from tolerance.runs.outcomes import monte_carlo_sample_table
from tolerance.runs.parquet import columns_to_data_frame
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.sampling import split_sample_into_batches
from tolerance.yields.tally import PassFailTally

_BINS = 30
_TAIL = 0.0005  # This share of the outcomes at each end goes into the last bar, to keep the scale.
_NO_SPREAD = 1e-9  # Outcomes that differ by less than this share of their value are all the same.
_FAR = 3.0  # A limit more than this many histogram widths away is left out, to keep the shape.
# A report draws about this many batches of outcomes, which take a quarter of a second. Within these
# bounds on their number, they are enough to show a histogram's shape.
_BATCHES = 8
_FEWEST_OUTCOMES = 200
_MOST_OUTCOMES = 2_000
_BAND_POINTS = 101  # with which each band is screened, as in a yield run


def run_small_monte_carlo(
    problem: ToleranceProblem, nominal: Floats, known_worst_cases: WorstCaseTable, seed: int
) -> DataFrame:
    """Run a small Monte Carlo of a built-in model, and tabulate it as a yield run would."""
    evaluator = YieldEvaluator(problem, Backend(problem), _BAND_POINTS)
    evaluator.suspects = known_worst_cases
    evaluator.searched_at = nominal
    count = _FEWEST_OUTCOMES
    if search_method_and_budgets_for(problem).any_outcome_known:
        count = int(np.clip(_BATCHES * evaluator.draw_size, _FEWEST_OUTCOMES, _MOST_OUTCOMES))
    batches = split_sample_into_batches("random", (seed,), count, evaluator.draw_size)
    tally = PassFailTally.sum_into_first(
        evaluator.iter_batch_summaries(nominal, batches, PassFailTally.from_batch)
    )
    return columns_to_data_frame(monte_carlo_sample_table(tally.stored, problem, nominal))


def plot_response_histograms(
    problem: ToleranceProblem, result: Result, outcomes: DataFrame
) -> Figure | None:
    """Plot a histogram of the Monte Carlo outcomes' responses for the tightest limits."""
    with_values = set(outcomes.spec[np.isfinite(outcomes.error)].unique())
    featured = {(margin.spec, margin.side) for margin in margins_to_explain_in_report(result)}
    pairs = [
        (limit, margin)
        for limit, margin in zip(problem.limits, result.margins, strict=True)
        if margin.spec in with_values and (margin.spec, margin.side) in featured
    ]
    if not pairs:
        return None
    tightest = sorted(pairs, key=lambda pair: weighted_margin(pair[1]))[:MOST_PANELS]
    pairs = [pair for pair in pairs if pair in tightest]
    sheet = FigureBuilder()
    columns = 2 if len(pairs) in (2, 4) else 3
    for panel, (limit, margin) in zip(
        sheet.add_subplots(len(pairs), columns, 1.3), pairs, strict=True
    ):
        of_limit = (outcomes.spec == margin.spec) & (outcomes.side == margin.side)
        errors = outcomes.error[of_limit].to_numpy()
        _draw_histogram(sheet, panel, limit, margin, errors)
        title = style.shorten_label(naming.limit_name(limit), 60 // columns)
        if margin.has_limit:
            title += f": {(errors > 0).mean():.1%} fail"
        panel.set_title(title, size=9.5)
        name = naming.quantity_label(limit.spec.measurement)
        if isinstance(limit.level, PiecewiseLinearLimit):
            name = "beyond the mask"
        style.label_axis_with_name_and_unit(panel, name, margin.unit, "x", ticks=6 - columns)
    return sheet.build_figure()


def _draw_histogram(
    figure_builder: FigureBuilder, axes: Axes, limit: Limit, margin: Margin, errors: Floats
) -> None:
    """Draw one limit's histogram from the samples' `errors`, marking the limit and worst case."""
    if isinstance(
        limit.level, PiecewiseLinearLimit
    ):  # it has no one level, so the distance beyond it is drawn
        level = 0.0
        values = errors / abs(limit.signed_error_weight)
        worst = -(margin.margin or 0)
        forbidden = -1
    else:
        level = margin.limit or 0.0
        values = level + errors / limit.signed_error_weight
        worst = margin.worst
        forbidden = -limit.sign
    finite = np.isfinite(values)
    low, high = np.quantile(values[finite], [_TAIL, 1 - _TAIL]) if finite.any() else (level, level)
    edges = _bin_edges(low, high, level)
    if not margin.has_limit:
        groups = [(values[finite], style.PALE, "outcomes")]
    else:
        groups = [
            (values[finite & (errors <= 0)], style.BLUE, "outcomes within the limit"),
            (values[finite & (errors > 0)], style.RED, "outcomes beyond the limit"),
        ]
    heights = np.zeros(len(edges) - 1)
    for group, colour, text in groups:
        if len(group):
            below = heights
            heights = below + np.histogram(np.clip(group, edges[0], edges[-1]), edges)[0]
            figure_builder.add_legend_entry(
                text, axes.stairs(heights, edges, baseline=below, fill=True, color=colour)
            )
    top = 1.05 * max(heights.max(), 1)
    reach = _FAR * (edges[-1] - edges[0])
    if margin.has_limit and low - reach <= level <= high + reach:
        figure_builder.add_legend_entry(
            "limit", style.draw_limit_line(axes, [level] * 2, [0, top], forbidden)
        )
    if low - reach <= worst <= high + reach:
        figure_builder.add_legend_entry(
            "worst case", axes.axvline(worst, linewidth=1.2, color="black", ls="--")
        )
    axes.set(ylim=(0, top), yticks=[])
    axes.spines["left"].set_visible(False)


def _bin_edges(low: float, high: float, level: float) -> Floats:
    """Return the edges of bars that cover `low` to `high`. No bar straddles the limit's `level`."""
    width = (high - low) / _BINS
    if high - low <= _NO_SPREAD * abs(high):
        width = 1e-3 * (abs(high) or 1.0)
    first = np.floor((low - level) / width)
    last = np.ceil((high - level) / width)
    return np.asarray(level + width * np.arange(first - 1, last + 2))
