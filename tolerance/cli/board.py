"""The commands for a whole board, and for what changed."""

from __future__ import annotations

import sys
from contextlib import redirect_stdout
from typing import Any

import click

import tolerance
from tolerance.cli import options
from tolerance.cli.execution import print_board_results_and_exit
from tolerance.cli.progress import showing_progress
from tolerance.cli.text import echo_json, echo_lines


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@click.option("--reuse", metavar="RUN", help="Take over the unchanged analyses of that board.")
@click.option("--junit", metavar="FILE", help="Write JUnit XML, with one test for each limit.")
@options.combine_click_options(
    options.workers, options.seed, options.out, options.output, options.vertices, options.proof
)
def board(
    paths: tuple[str, ...], as_json: bool, require_pass: bool, quiet: bool, **given: Any
) -> None:
    """Check every problem file in the folders, and print one table."""
    with redirect_stdout(sys.stderr), showing_progress(quiet):
        result = tolerance.check_board(paths, **given)
    print_board_results_and_exit(result, as_json, require_pass)


@click.command()
@click.argument("before")
@click.argument("after")
@options.as_json
def diff(before: str, after: str, as_json: bool) -> None:
    """Say what changed between two runs or two boards."""
    difference = tolerance.diff(before, after)
    if as_json:
        echo_json(difference.to_dict())
    else:
        echo_lines(difference.lines())


COMMANDS = (board, diff)
