"""The commands on stored runs."""

from __future__ import annotations

from typing import Any

import click

import tolerance
from tolerance.cli import options
from tolerance.cli.execution import (
    VERDICT_COLUMNS,
    add_verdict_and_margin_columns,
    echo_board_results,
    echo_result,
    run_print_result_and_exit,
)
from tolerance.cli.text import echo_json, echo_lines, echo_rows

_LISTED = ("run", "command", "status", *VERDICT_COLUMNS, "seconds")
_UNFINISHED = ("run", "command", "status", "worst_error", "evaluations", "seconds")


@click.command()
@click.argument("folder", default="runs")
@options.as_json
def runs(folder: str, as_json: bool) -> None:
    """List the stored runs in FOLDER (runs/ by default)."""
    from tolerance.runs.reader import summaries_of_runs_under

    rows = summaries_of_runs_under(folder)
    if as_json:
        echo_json({"runs": rows})
    elif rows:
        echo_rows(add_verdict_and_margin_columns(rows), _LISTED)
    else:
        echo_lines([f"There are no runs in {folder}."])


@click.command()
@click.argument("run")
@options.as_json
def show(run: str, as_json: bool) -> None:
    """Print the result of a stored run or board again."""
    from tolerance.runs.board import is_board_folder, load_board
    from tolerance.runs.folder import Folder

    if is_board_folder(Folder.from_path_or_uri(run)):
        echo_board_results(load_board(Folder.from_path_or_uri(run)), as_json)
        return
    stored = tolerance.load_run(run)
    if stored.result:
        echo_result(stored.result, as_json)
        return
    row = stored.summary() | {"message": stored.manifest["message"]}
    if as_json:
        echo_json(row)
    else:
        echo_rows([row], _UNFINISHED)
        note = "The run has not finished, so its worst error is not verified."
        echo_lines([*row["message"].splitlines(), note])


@click.command()
@options.combine_click_options(click.argument("run"), options.workers, options.output)
def resume(run: str, **given: Any) -> None:
    """Continue an interrupted or failed run, board or study."""
    run_print_result_and_exit(tolerance.resume, run, **given)


@click.command()
@click.argument("run")
@click.option("--out", metavar="FILE", help="A page or FILE.xlsx; RUN/report.html otherwise.")
@click.option("--since", metavar="RUN", help="Add what has changed since that run or board.")
@options.as_json
def report(run: str, out: str | None, since: str | None, as_json: bool) -> None:
    """Write a finished run or board as one HTML page, or as a workbook."""
    page = tolerance.report(run, out, since=since)
    if as_json:
        echo_json({"report": page})
    else:
        echo_lines([page])


COMMANDS = (runs, show, resume, report)
