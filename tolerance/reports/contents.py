"""Which figures a run's report has, and the data that they are drawn from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from tolerance.errors import InputError
from tolerance.formats.paths import OUTCOMES, PLAIN_OUTCOMES, TRANSFER_CURVES, WAVEFORMS
from tolerance.problem.effort import search_method_and_budgets_for
from tolerance.problem.parameter import Parameter
from tolerance.problem.region import ToleranceBox
from tolerance.reports import budgets, history, parts, responses, style
from tolerance.reports.bode import bode_plots
from tolerance.reports.envelopes import search_response_envelopes
from tolerance.reports.failures import normal_probability_plots, plot_failure_contributors
from tolerance.reports.histograms import plot_response_histograms, run_small_monte_carlo
from tolerance.reports.poles import pole_plot
from tolerance.reports.single_numbers import plot_scalar_specs
from tolerance.reports.smith import smith_charts
from tolerance.reports.transfer_curves import plot_transfer_curves
from tolerance.reports.waveforms import plot_waveforms
from tolerance.results.sections.stock import ToleranceCost
from tolerance.runs.parquet import columns_to_data_frame
from tolerance.runs.reader import Run
from tolerance.runs.tables import read_stored_steps


class ReportContents:
    """The plots of a finished run's report, and the data that they are drawn from.

    A simulator or a user's function is never called, since the run has stored its curves.
    """

    def __init__(self, run: Run) -> None:
        if run.result is None:
            raise InputError(
                f"{run.location}: the run is {run.status}, and a report needs its result. "
                "Let it finish, or continue it with `tolerance resume`."
            )
        self.run = run
        self.result = run.result
        parameters = tuple(map(self._parameter_with_run_tolerance, run.problem.parameters))
        self.problem = replace(run.problem, parameters=parameters)
        self.folder = run._folder  # its location may lack the password that opened it
        self.has_stored_curves = not search_method_and_budgets_for(run.problem).spare_evaluations
        steps = list(read_stored_steps(run.problem, run))
        self.final = steps[-1]
        has_changed = self.result.moved or self.result.command == "assign"
        self.start = steps[0] if has_changed else self.final

    def _parameter_with_run_tolerance(self, parameter: Parameter) -> Parameter:
        """Return `parameter` with the tolerance that the run used.

        `optimize` uses no tolerance, and `assign` uses the tolerance that it chose.
        """
        if self.result.command == "optimize":
            return parameter.without_variation()
        assignment = self.result.section(ToleranceCost)
        if assignment and parameter.name in assignment.assigned:
            return parameter.with_relative_tolerance(self.result.tolerances[parameter.name])
        return parameter

    @cached_property
    def response_envelope_table(self) -> DataFrame | None:
        """A table of each response's nominal, lowest and highest value over frequency.

        It is None if no specification has a curve.
        """
        if not self.has_stored_curves:
            columns = search_response_envelopes(self.problem, self.start, self.final)
            return columns_to_data_frame(columns) if columns else None
        return self.run.envelopes

    @cached_property
    def monte_carlo_table(self) -> DataFrame | None:
        """A table of Monte Carlo samples, or None if they would be costly or nothing varies.

        A yield run has stored them. For any other run they are drawn now.
        """
        if self.result.command == "yield":
            is_weighted = self.run.has_table(PLAIN_OUTCOMES)
            return self.run.table(PLAIN_OUTCOMES if is_weighted else OUTCOMES)
        if self.has_stored_curves or not self.result.varied:
            return None
        seed = self.run.manifest.get("seed") or 0
        return run_small_monte_carlo(self.problem, self.final.nominal, self.final.all_cases, seed)

    @cached_property
    def plot_functions_by_name(self) -> dict[str, Callable[[], Figure | None]]:
        """A dict from each plot's name to a function that draws it, or gives None without data."""
        problem = self.problem
        result = self.result
        final = self.final
        plots: dict[str, Callable[[], Figure | None]] = {}
        if self.response_envelope_table is not None:
            plots["response"] = partial(
                responses.plot_response_overview, problem, self.response_envelope_table
            )
            plots["loops"] = partial(bode_plots, problem, result, self.response_envelope_table)
            plots["bands"] = partial(
                responses.plot_band_close_ups, problem, result, self.response_envelope_table
            )
        if self.run.has_table(WAVEFORMS):
            plots["waveforms"] = partial(plot_waveforms, problem, result, self.run.table(WAVEFORMS))
        if self.run.has_table(TRANSFER_CURVES):
            curves = self.run.table(TRANSFER_CURVES)
            plots["thresholds"] = partial(plot_transfer_curves, problem, result, curves)
        plots["numbers"] = partial(plot_scalar_specs, problem, result)
        if not self.has_stored_curves:
            plots["smith"] = partial(smith_charts, problem, result, self.start, final)
            plots["poles"] = partial(pole_plot, problem, result, final)
        if result.evaluations > 1:
            plots["convergence"] = partial(history.plot_convergence, self.run)
            plots["frequencies"] = partial(history.plot_worst_frequency_history, self.run)
        if (
            result.varied
            and ToleranceBox(problem.tolerances, final.nominal).varying_parameter_mask.any()
        ):
            plots["limiting_cases"] = partial(parts.plot_worst_case_corner_grid, problem, final)
        if result.varied:
            plots["sensitivities"] = partial(budgets.tornado_plots, result)
        elif problem.parameters and np.isfinite(result.worst_error):
            plots["sensitivities"] = partial(budgets.plot_sensitivity_bars, problem, final)
        if self.monte_carlo_table is not None:
            plots["yield"] = partial(
                plot_response_histograms, problem, result, self.monte_carlo_table
            )
        if self.monte_carlo_table is not None and result.command == "yield":
            weighted = self.run.outcomes if self.run.has_table(PLAIN_OUTCOMES) else None
            plots["quantiles"] = partial(
                normal_probability_plots, problem, result, self.monte_carlo_table, weighted
            )
            plots["drivers"] = partial(plot_failure_contributors, result)
        return plots

    def draw_figures(self, figure_to_skip: str = "") -> dict[str, Figure]:
        """Draw all the figures except the one named `figure_to_skip`."""
        with style.matplotlib_style_context():
            drawn = {
                name: draw()
                for name, draw in self.plot_functions_by_name.items()
                if name != figure_to_skip
            }
        return {name: figure for name, figure in drawn.items() if figure}
