"""How manufactured circuits spread against each limit."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from cluster import Backend
from design.arrays import Floats
from design.specs.masks import Mask
from tolerance.problem.problem import ToleranceProblem
from tolerance.reports import naming, style
from tolerance.reports.sheet import Sheet
from tolerance.results.result import Result
from tolerance.runs.outcomes import outcome_table
from tolerance.runs.parquet import decoded
from tolerance.yields.choice import evaluator_for
from tolerance.yields.sampling import draws
from tolerance.yields.tally import Tally

_BINS, _MOST_PANELS = 30, 12
_FAR = 3.0  # widths of a histogram: a limit further off is left out, as it would flatten the shape
# The outcomes drawn for a report: enough for a histogram's shape, in about a quarter of a second.
_PIECES, _FEWEST, _MOST = 8, 200, 2_000


def drawn_outcomes(
    problem: ToleranceProblem, nominal: Floats, suspects: Floats, seed: int
) -> DataFrame:
    """Draw outcomes of a built-in model, and tabulate them as a yield run would."""
    evaluator = evaluator_for(problem, Backend(problem), 101)
    evaluator.suspects = suspects
    count = _FEWEST if problem.tuned else int(np.clip(_PIECES * evaluator.piece, _FEWEST, _MOST))
    tally = Tally.total(
        evaluator.evaluate(nominal, draws("random", (seed,), count, evaluator.piece), Tally.of)
    )
    return decoded(outcome_table(tally, problem, nominal))


def histograms(problem: ToleranceProblem, result: Result, outcomes: DataFrame) -> Figure | None:
    known = set(outcomes.spec[np.isfinite(outcomes.error)].unique())
    pairs = [p for p in zip(problem.limits, result.margins, strict=True) if p[1].spec in known]
    if not pairs:
        return None
    tightest = sorted(pairs, key=lambda pair: (pair[1].margin or 0) * abs(pair[0].factor))[
        :_MOST_PANELS
    ]
    pairs = [pair for pair in pairs if pair in tightest]
    sheet, columns = Sheet(), 2 if len(pairs) in (2, 4) else 3
    panels = sheet.panels(len(pairs), columns, 1.3)
    for panel, (limit, margin) in zip(panels, pairs, strict=True):
        errors = outcomes.error[
            (outcomes.spec == margin.spec) & (outcomes.side == margin.side)
        ].to_numpy()
        # A sloping limit has no one level, so the distance beyond it is drawn.
        sloping = isinstance(limit.level, Mask)
        level = 0.0 if sloping or margin.limit is None else margin.limit
        values = level + errors / (abs(limit.factor) if sloping else limit.factor)
        worst, finite = -(margin.margin or 0) if sloping else margin.worst, np.isfinite(values)
        fails = (errors > 0) & (not margin.goal)
        low, high = (
            np.quantile(values[finite], [0.0005, 0.9995]) if finite.any() else (level, level)
        )
        width = (high - low) / _BINS if high - low > 1e-9 * abs(high) else 1e-3 * (abs(high) or 1.0)
        first, last = np.floor((low - level) / width), np.ceil((high - level) / width)
        edges = level + width * np.arange(first - 1, last + 2)  # so that the limit parts two bars
        below = np.zeros(len(edges) - 1)
        for chosen, colour, text in (
            (~fails, style.BLUE, "outcomes" if margin.goal else "outcomes within the limit"),
            (fails, style.RED, "outcomes beyond the limit"),
        ):
            inside = np.clip(values[finite & chosen], edges[0], edges[-1])
            if len(inside):
                above = below + np.histogram(inside, edges)[0]
                colour = style.PALE if margin.goal else colour
                sheet.key(text, panel.stairs(above, edges, baseline=below, fill=True, color=colour))
                below = above
        top, reach = 1.05 * max(below.max(), 1), _FAR * (edges[-1] - edges[0])
        if not margin.goal and low - reach <= level <= high + reach:
            forbidden = -1 if sloping else -limit.sign
            sheet.key("limit", style.limit_line(panel, [level] * 2, [0, top], forbidden))
        if low - reach <= worst <= high + reach:
            sheet.key("worst case", panel.axvline(worst, linewidth=1.2, color="black", ls="--"))
        share = f": {fails.mean():.1%} fail" * (not margin.goal)
        panel.set_title(style.label(naming.limit_name(limit), 60 // columns) + share, size=9.5)
        name = "beyond the mask" if sloping else naming.quantity(limit.spec.measurement)
        style.response_axis(panel, name, margin.unit, "x", ticks=6 - columns)
        panel.set(ylim=(0, top), yticks=[])
        panel.spines["left"].set_visible(False)
    return sheet.finish()
