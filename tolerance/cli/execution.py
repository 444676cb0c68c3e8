"""Running a job with progress, printing its result and exiting."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import click

from tolerance.cli.failures import FAILED, NOT_CONVERGED, NOT_MET
from tolerance.cli.progress import showing_progress
from tolerance.cli.text import echo_json, echo_lines, echo_rows
from tolerance.results.result import Result
from tolerance.results.wording import figure

if TYPE_CHECKING:
    from pandas import DataFrame

    from tolerance.results.board import BoardResult

VERDICT_COLUMNS = ("verdict", "margin", "limiting_spec")


def run_job(
    job: Callable[..., Result | BoardResult | DataFrame],
    subject: Any,
    as_json: bool,
    require_pass: bool,
    quiet: bool,
    suffices: Callable[[Result], bool] = lambda result: True,
    **options: Any,
) -> None:
    """Run a library function such as `center` with progress, print its result, and exit.

    The call is `job(subject, progress=..., **options)`, and only the result goes to standard
    output. If `suffices(result)` is false, the exit code is that of a missed specification.
    """
    from tolerance.results.board import BoardResult

    with redirect_stdout(sys.stderr), showing_progress(quiet) as progress:
        result = job(subject, progress=progress, **options)
    if isinstance(result, BoardResult):
        finish_board_command(result, as_json, require_pass)
        return
    if not isinstance(result, Result):
        finish_study(result, as_json, require_pass)
        return
    echo_result(result, as_json)
    if (require_pass and not result.passed) or not suffices(result):
        click.get_current_context().exit(NOT_MET)
    if result.status != "converged":
        click.get_current_context().exit(NOT_CONVERGED)


def finish_board_command(board: BoardResult, as_json: bool, require_pass: bool) -> None:
    """Print the table of a board's results, and exit with the code for its worst result."""
    echo_board(board, as_json)
    if any(row.result is None for row in board.analyses):
        click.get_current_context().exit(FAILED)
    if require_pass and not board.passed:
        click.get_current_context().exit(NOT_MET)
    if any(row.status != "converged" for row in board.analyses):
        click.get_current_context().exit(NOT_CONVERGED)


def echo_board(board: BoardResult, as_json: bool) -> None:
    if as_json:
        echo_json(board.to_dict())
    else:
        echo_lines(board.lines())


def finish_study(table: DataFrame, as_json: bool, require_pass: bool = False) -> None:
    """Print the table of a study's runs, and exit with the code for its worst run."""
    rows = json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))
    failed = [row for row in rows if row["status"] == "failed"]
    if as_json:
        echo_json({"runs": rows})
    else:
        labels = list(table.columns[table.columns.get_loc("scale") :])
        varied = ["scale", "start", *takewhile(lambda name: name.startswith("level_"), labels[2:])]
        echo_rows(with_verdicts(rows), [*varied, "status", *VERDICT_COLUMNS, "run"])
        for row in failed:
            echo_lines(f"{row['run']} failed: {row['message']}".splitlines())
    if failed:
        click.get_current_context().exit(FAILED)
    if require_pass and not all(row["passed"] for row in rows):
        click.get_current_context().exit(NOT_MET)
    if any(row["status"] != "converged" for row in rows):
        click.get_current_context().exit(NOT_CONVERGED)


def with_verdicts(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Add the `VERDICT_COLUMNS` to each row of a listing. They are None without a result."""
    words = {True: "PASS", False: "FAIL", None: None}
    return [
        row | {"verdict": words[row.get("passed")], "margin": _margin_text(row)} for row in rows
    ]


def _margin_text(row: dict[str, Any]) -> str | None:
    """Format a listed run's smallest margin with its unit."""
    if row.get("stable") is False:
        return "unstable"
    if row.get("margin") is None:
        return None
    return figure(row["margin"], row["margin_unit"], 4)


def echo_result(result: Result, as_json: bool) -> None:
    if as_json:
        echo_json(result.to_dict())
    else:
        from tolerance.results.summary import summary

        echo_lines(summary(result))
