"""The choice of the figures that a run's report has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from tolerance.errors import InputError
from tolerance.formats.paths import ENVELOPES, OUTCOMES, WAVEFORMS
from tolerance.problem.parameter import Parameter
from tolerance.problem.region import ToleranceBox
from tolerance.reports import history, parts, responses, style
from tolerance.reports.envelopes import searched_envelopes
from tolerance.reports.histograms import drawn_outcomes, histograms
from tolerance.reports.poles import pole_plot
from tolerance.reports.single_numbers import single_numbers
from tolerance.reports.smith import smith_charts
from tolerance.reports.waveforms import waveforms
from tolerance.results.sections.stock import ToleranceCost
from tolerance.runs.parquet import decoded
from tolerance.runs.reader import Run
from tolerance.runs.tables import stored_steps


class Contents:
    """The figures of one run. An external model is never called, as the run holds its curves."""

    def __init__(self, run: Run) -> None:
        if run.result is None:
            raise InputError(
                f"{run.location}: the run is {run.status}, and a report needs its result. "
                "Let it finish, or continue it with `tolerance resume`."
            )
        self.run, self.result, given = run, run.result, run.problem
        self.problem = replace(given, parameters=tuple(map(self._applied, given.parameters)))
        self.folder = run._folder  # its location may lack the password that opened it
        self.external = given.model.capabilities.costly
        self.start, *rest = stored_steps(given, run)
        self.final = rest[-1] if rest else self.start
        if self.result.parameters == self.result.start and self.result.command != "assign":
            self.start = self.final

    def _applied(self, p: Parameter) -> Parameter:
        """Return a parameter with the scatter that the run gave it."""
        if self.result.command == "optimize":
            return p.exact()
        assignment = self.result.section(ToleranceCost)
        if assignment and p.name in assignment.assigned:
            return replace(p, tolerance=self.result.tolerances[p.name], relative=True, bias=0.0)
        return p

    @cached_property
    def envelopes(self) -> DataFrame | None:
        if not self.external:
            columns = searched_envelopes(self.problem, self.start, self.final)
            return decoded(columns) if columns else None
        return self.run.table(ENVELOPES) if self.run.has_table(ENVELOPES) else None

    @cached_property
    def outcomes(self) -> DataFrame | None:
        if self.result.command == "yield":
            return self.run.table(OUTCOMES)
        if self.external or not self.result.varied:
            return None
        suspects = self.final.cases.offsets[np.argsort(-self.final.cases.error)]
        seed = self.run.manifest.get("seed") or 0
        return drawn_outcomes(self.problem, self.final.nominal, suspects, seed)

    @cached_property
    def plots(self) -> dict[str, Callable[[], Figure | None]]:
        """What draws each figure that applies, by its name. It may still find nothing to show."""
        problem, result, final = self.problem, self.result, self.final
        plots: dict[str, Callable[[], Figure | None]] = {}
        if self.envelopes is not None:
            plots["response"] = partial(responses.overview, problem, self.envelopes)
            plots["bands"] = partial(responses.close_ups, problem, result, self.envelopes)
        if self.run.has_table(WAVEFORMS):
            plots["waveforms"] = partial(waveforms, problem, result, self.run.table(WAVEFORMS))
        plots["numbers"] = partial(single_numbers, problem, result)
        if not self.external:
            plots["smith"] = partial(smith_charts, problem, result, self.start, final)
            plots["poles"] = partial(pole_plot, problem, result, final)
        if result.evaluations > 1:
            plots["convergence"] = partial(history.convergence, self.run)
            plots["frequencies"] = partial(history.active_frequencies, self.run)
        if result.varied and ToleranceBox(problem.tolerances, final.nominal).scatters.any():
            plots["limiting_cases"] = partial(parts.limiting_cases, problem, final)
        if problem.parameters and np.isfinite(result.worst_error):
            plots["sensitivities"] = partial(parts.sensitivities, problem, final)
        if self.outcomes is not None:
            plots["yield"] = partial(histograms, problem, result, self.outcomes)
        return plots

    def figures(self, without: str = "") -> dict[str, Figure]:
        """Draw the figures, but for the one named `without`."""
        with style.styled():
            drawn = {name: draw() for name, draw in self.plots.items() if name != without}
        return {name: figure for name, figure in drawn.items() if figure}
