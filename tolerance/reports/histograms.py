"""The histograms that show how manufactured circuits spread against each limit."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from cluster import Backend
from design.arrays import Floats
from design.specs.limits import Limit
from design.specs.masks import Mask
from tolerance.problem.effort import effort_for
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import MOST_PANELS, Sheet
from tolerance.results.margins import weighted_margin
from tolerance.results.result import Margin, Result
from tolerance.results.tables import featured_margins
from tolerance.runs.outcomes import outcome_table
from tolerance.runs.parquet import data_frame
from tolerance.worstcase.cases import Cases
from tolerance.yields.evaluation import YieldEvaluator
from tolerance.yields.sampling import draws
from tolerance.yields.tally import Tally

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


def draw_outcomes(
    problem: ToleranceProblem, nominal: Floats, suspects: Cases, seed: int
) -> DataFrame:
    """Run a small Monte Carlo of a built-in model, and tabulate it as a yield run would."""
    evaluator = YieldEvaluator(problem, Backend(problem), _BAND_POINTS)
    evaluator.suspects = suspects
    evaluator.searched_at = nominal
    count = _FEWEST_OUTCOMES
    if effort_for(problem).any_outcome_known:
        count = int(np.clip(_BATCHES * evaluator.draw_size, _FEWEST_OUTCOMES, _MOST_OUTCOMES))
    batches = draws("random", (seed,), count, evaluator.draw_size)
    tally = Tally.total(evaluator.evaluate(nominal, batches, Tally.of))
    return data_frame(outcome_table(tally.stored, problem, nominal))


def histograms(problem: ToleranceProblem, result: Result, outcomes: DataFrame) -> Figure | None:
    """Plot a histogram of the Monte Carlo outcomes' responses for the tightest limits."""
    with_values = set(outcomes.spec[np.isfinite(outcomes.error)].unique())
    featured = {(margin.spec, margin.side) for margin in featured_margins(result)}
    pairs = [
        (limit, margin)
        for limit, margin in zip(problem.limits, result.margins, strict=True)
        if margin.spec in with_values and (margin.spec, margin.side) in featured
    ]
    if not pairs:
        return None
    tightest = sorted(pairs, key=lambda pair: weighted_margin(pair[1]))[:MOST_PANELS]
    pairs = [pair for pair in pairs if pair in tightest]
    sheet = Sheet()
    columns = 2 if len(pairs) in (2, 4) else 3
    for panel, (limit, margin) in zip(sheet.panels(len(pairs), columns, 1.3), pairs, strict=True):
        of_limit = (outcomes.spec == margin.spec) & (outcomes.side == margin.side)
        errors = outcomes.error[of_limit].to_numpy()
        _draw_histogram(sheet, panel, limit, margin, errors)
        title = style.label(naming.limit_name(limit), 60 // columns)
        if margin.has_limit:
            title += f": {(errors > 0).mean():.1%} fail"
        panel.set_title(title, size=9.5)
        name = naming.quantity(limit.spec.measurement)
        if isinstance(limit.level, Mask):
            name = "beyond the mask"
        style.response_axis(panel, name, margin.unit, "x", ticks=6 - columns)
    return sheet.finish()


def _draw_histogram(
    sheet: Sheet, panel: Axes, limit: Limit, margin: Margin, errors: Floats
) -> None:
    """Draw one limit's histogram from the samples' `errors`, marking the limit and worst case."""
    if isinstance(limit.level, Mask):  # it has no one level, so the distance beyond it is drawn
        level = 0.0
        values = errors / abs(limit.factor)
        worst = -(margin.margin or 0)
        forbidden = -1
    else:
        level = margin.limit or 0.0
        values = level + errors / limit.factor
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
            sheet.key(text, panel.stairs(heights, edges, baseline=below, fill=True, color=colour))
    top = 1.05 * max(heights.max(), 1)
    reach = _FAR * (edges[-1] - edges[0])
    if margin.has_limit and low - reach <= level <= high + reach:
        sheet.key("limit", style.limit_line(panel, [level] * 2, [0, top], forbidden))
    if low - reach <= worst <= high + reach:
        sheet.key("worst case", panel.axvline(worst, linewidth=1.2, color="black", ls="--"))
    panel.set(ylim=(0, top), yticks=[])
    panel.spines["left"].set_visible(False)


def _bin_edges(low: float, high: float, level: float) -> Floats:
    """Return the edges of bars that cover `low` to `high`. No bar straddles the limit's `level`."""
    width = (high - low) / _BINS
    if high - low <= _NO_SPREAD * abs(high):
        width = 1e-3 * (abs(high) or 1.0)
    first = np.floor((low - level) / width)
    last = np.ceil((high - level) / width)
    return np.asarray(level + width * np.arange(first - 1, last + 2))
