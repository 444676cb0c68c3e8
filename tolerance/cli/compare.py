"""The command that sets methods side by side."""

from __future__ import annotations

from typing import Any

import click

import tolerance
from tolerance.cli import options
from tolerance.cli.failures import NOT_CONVERGED, NOT_MET
from tolerance.cli.progress import showing_progress
from tolerance.cli.text import echo_json, echo_rows

_LISTED = ("method", "status", "worst_error", "evaluations", "seconds", "run")


@click.command()
@click.argument("file")
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="NAME",
    help="A method to run; repeat it, or separate names by commas. All that apply by default.",
)
@click.option("--nominal", is_flag=True, help="Ignore the tolerances, as optimize does.")
@click.option("--out", metavar="DIR", help="A folder to hold one run for each method.")
@options.combine_click_options(
    options.workers, options.seed, options.max_evaluations, options.output
)
def compare(
    file: str,
    methods: tuple[str, ...],
    as_json: bool,
    require_pass: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Solve one problem with several minimax methods."""
    problem = tolerance.load_problem(file)
    names = [name.strip() for entry in methods for name in entry.split(",")]
    with showing_progress(quiet) as progress:
        results = tolerance.compare(problem, names, progress=progress, **given)
    rows = [result.to_dict() for result in results]
    best = min(results, key=lambda result: result.worst_error)
    if as_json:
        echo_json(best.to_dict() | {"methods": rows})
    else:
        echo_rows(rows, _LISTED)
    if require_pass and not best.passed:
        click.get_current_context().exit(NOT_MET)
    if all(result.status != "converged" for result in results):
        click.get_current_context().exit(NOT_CONVERGED)


COMMANDS = (compare,)
