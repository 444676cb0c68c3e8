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
from tolerance.results.wording import format_with_unit

if TYPE_CHECKING:
    from pandas import DataFrame

    from tolerance.results.board import BoardResult

VERDICT_COLUMNS = ("verdict", "margin", "limiting_spec")


def run_print_result_and_exit(
    library_function: Callable[..., Result | BoardResult | DataFrame],
    problem_or_path: Any,
    as_json: bool,
    require_pass: bool,
    quiet: bool,
    is_acceptable: Callable[[Result], bool] = lambda result: True,
    **options: Any,
) -> None:
    """Run a library function such as `center` with progress, print its result, and exit.

    The call is `library_function(problem_or_path, progress=..., **options)`, and only the result
    goes to standard output. If `is_acceptable(result)` is false, the exit code is that of a missed
    specification.
    """
    from tolerance.results.board import BoardResult

    with redirect_stdout(sys.stderr), showing_progress(quiet) as progress:
        result = library_function(problem_or_path, progress=progress, **options)
    if isinstance(result, BoardResult):
        print_board_results_and_exit(result, as_json, require_pass)
        return
    if not isinstance(result, Result):
        print_study_and_exit(result, as_json, require_pass)
        return
    echo_result(result, as_json)
    if (require_pass and not result.passed) or not is_acceptable(result):
        click.get_current_context().exit(NOT_MET)
    if result.status != "converged":
        click.get_current_context().exit(NOT_CONVERGED)


def print_board_results_and_exit(board: BoardResult, as_json: bool, require_pass: bool) -> None:
    """Print the results of all of a circuit board's problems as a table, and exit.

    The exit code is that of the worst result.
    """
    echo_board_results(board, as_json)
    if any(row.result is None for row in board.analyses):
        click.get_current_context().exit(FAILED)
    if require_pass and not board.passed:
        click.get_current_context().exit(NOT_MET)
    if any(row.status != "converged" for row in board.analyses):
        click.get_current_context().exit(NOT_CONVERGED)


def echo_board_results(board: BoardResult, as_json: bool) -> None:
    if as_json:
        echo_json(board.to_dict())
    else:
        echo_lines(board.lines())


def print_study_and_exit(table: DataFrame, as_json: bool, require_pass: bool = False) -> None:
    """Print a table of the runs of a parameter study, and exit with the worst run's code."""
    rows = json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))
    failed = [row for row in rows if row["status"] == "failed"]
    if as_json:
        echo_json({"runs": rows})
    else:
        labels = list(table.columns[table.columns.get_loc("scale") :])
        varied = ["scale", "start", *takewhile(lambda name: name.startswith("level_"), labels[2:])]
        echo_rows(
            add_verdict_and_margin_columns(rows), [*varied, "status", *VERDICT_COLUMNS, "run"]
        )
        for row in failed:
            echo_lines(f"{row['run']} failed: {row['message']}".splitlines())
    if failed:
        click.get_current_context().exit(FAILED)
    if require_pass and not all(row["passed"] for row in rows):
        click.get_current_context().exit(NOT_MET)
    if any(row["status"] != "converged" for row in rows):
        click.get_current_context().exit(NOT_CONVERGED)


def add_verdict_and_margin_columns(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Add a PASS or FAIL verdict and the margin to each row of a table of runs.

    Both are None for a run that has no result.
    """
    words = {True: "PASS", False: "FAIL", None: None}
    return [
        row | {"verdict": words[row.get("passed")], "margin": _format_smallest_margin(row)}
        for row in rows
    ]


def _format_smallest_margin(row: dict[str, Any]) -> str | None:
    """Format the smallest margin to a limit, with its unit, from one run's `row` of a table."""
    if row.get("stable") is False:
        return "unstable"
    if row.get("margin") is None:  # A goal has no margin, and neither has an unfinished run.
        error = row.get("worst_error")
        return None if error is None else f"(error {error:.6g})"
    return format_with_unit(row["margin"], row["margin_unit"], 4)


def echo_result(result: Result, as_json: bool) -> None:
    if as_json:
        echo_json(result.to_dict())
    else:
        from tolerance.results.summary import summary_lines

        echo_lines(summary_lines(result))
