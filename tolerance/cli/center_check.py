"""The commands that search a problem's tolerance box."""

from __future__ import annotations

from typing import Any

import click

import tolerance
from tolerance.cli import options
from tolerance.cli.execution import run_print_result_and_exit


@click.command()
@options.combine_click_options(
    options.common, options.vertices, options.proof, options.max_evaluations, options.starts
)
def center(file: str, **given: Any) -> None:
    """Find the nominal values whose worst case is best."""
    run_print_result_and_exit(tolerance.center, file, **given)


@click.command()
@options.combine_click_options(options.common_without_method, options.vertices, options.proof)
def check(file: str, **given: Any) -> None:
    """Find the worst case of the values as they are."""
    run_print_result_and_exit(tolerance.check, file, **given)


@click.command()
@options.combine_click_options(options.common, options.max_evaluations, options.starts)
def optimize(file: str, **given: Any) -> None:
    """Find the best nominal design, ignoring the tolerances."""
    run_print_result_and_exit(tolerance.optimize, file, **given)


COMMANDS = (center, check, optimize)
