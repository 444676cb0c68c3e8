"""The commands for clusters and studies."""

from __future__ import annotations

import sys
from contextlib import redirect_stdout
from typing import Any

import click

import tolerance
from tolerance.cli import center_check, options, yield_assign
from tolerance.cli.board import board
from tolerance.cli.execution import (
    VERDICT_COLUMNS,
    add_verdict_and_margin_columns,
    print_study_and_exit,
)
from tolerance.cli.failures import FAILED, NOT_MET
from tolerance.cli.forwarding import (
    forwarded_command_line_arguments,
    options_to_forward_from_submit,
)
from tolerance.cli.text import echo_json, echo_lines, echo_notice, echo_rows

_LISTED = ("job", "command", "status", "progress", *VERDICT_COLUMNS)
_dashboard = click.option(
    "--address", required=True, metavar="URL", help="The Ray dashboard, like http://HOST:8265."
)


@click.command()
@click.option("--follow", metavar="JOB", help="Show its output until it ends.")
@click.option(
    "--stop", metavar="JOB", help="Stop it. What it has stored can be fetched and resumed."
)
@click.option("--fetch", metavar="JOB", help="Copy its run to this machine.")
@click.option("--out", metavar="DIR", help="Where to fetch to; runs/JOB otherwise.")
@options.combine_click_options(_dashboard, options.as_json)
def jobs(
    follow: str | None,
    stop: str | None,
    fetch: str | None,
    out: str | None,
    address: str,
    as_json: bool,
) -> None:
    """List the jobs on a Ray cluster, or follow, stop or fetch one."""
    from tolerance.service.jobs import connect_to_cluster

    with connect_to_cluster(address) as cluster:
        rows = [cluster.stop(stop)] if stop else []
        rows += [cluster.stream_output_until_done(follow, _echo_job_output_line)] if follow else []
        rows += [cluster.download_run(fetch, out)] if fetch else []
        rows = rows or cluster.list_jobs()
    if as_json:
        echo_json({"jobs": rows})
    else:
        latest = list({row["job"]: row for row in rows}.values())
        echo_rows(add_verdict_and_margin_columns(latest), [*_LISTED, "run"] if fetch else _LISTED)
    for row in (row for row in rows if row["job"] == follow):
        if row["status"] == "failed":
            click.get_current_context().exit(FAILED)
        if row["exit_code"] == NOT_MET:
            click.get_current_context().exit(NOT_MET)


def _echo_job_output_line(line: str) -> None:
    """Show a line of a job's output, with its tabs as spaces and without Ray's colours."""
    echo_notice(click.unstyle(line).expandtabs() or "\n")


@click.command()
@click.argument("file")
@click.option("--scales", default="1", metavar="A,B,...", help="Factors on every tolerance.")
@click.option("--starts", type=click.IntRange(1), default=1, metavar="N", help="Starting points.")
@click.option("--levels", multiple=True, metavar="SPEC=A,B,...", help="Levels of a specification.")
@click.option("--out", metavar="DIR", help="A folder or URI to hold the runs.")
@options.combine_click_options(
    options.workers, options.method, options.seed, options.max_evaluations
)
@options.as_json
def study(file: str, scales: str, levels: tuple[str, ...], as_json: bool, **given: Any) -> None:
    """Center a problem for every combination of tolerance scales, starts and levels."""
    try:
        factors = [float(scale) for scale in scales.split(",")]
    except ValueError:
        raise tolerance.InputError(f"--scales {scales!r}: write numbers, like 0.5,1,2") from None
    chosen = {name: values.split(",") for name, _, values in (e.rpartition("=") for e in levels)}
    with redirect_stdout(sys.stderr):
        table = tolerance.study(file, scales=factors, levels=chosen, **given)
    print_study_and_exit(table, as_json)


_SUBMITTED = {c.name: c for c in (*center_check.COMMANDS, *yield_assign.COMMANDS, study)}
_FORWARDED = options_to_forward_from_submit(_SUBMITTED.values())
_IN_A_PLAN = ("seed", "vertices", "prove", "gap", "max_cells")
_OF_RESUME = ("--workers", "--require-pass", "--quiet")


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--command", type=click.Choice([*_SUBMITTED, "board"]), default="center", help="What to run."
)
@click.option("--out", metavar="URI", help="Storage for the runs; the head node otherwise.")
@options.combine_click_options(_dashboard, options.as_json)
def submit(
    files: tuple[str, ...], command: str, out: str | None, address: str, as_json: bool, **given: Any
) -> None:
    """Start a job on a Ray cluster for each problem, or one for a board, and return at once.

    It also takes the options of the command that it runs.
    """
    if out and ("://" not in out or "@" in out.split("/")[2]):
        raise tolerance.InputError(
            "--out must be a URI that the cluster can write, with no password"
        )
    if command == "board":
        names = [_submit_board(files, out, address)]
    else:
        names = _submit_problems(files, command, given["method"], out, address)
    if as_json:
        echo_json({"jobs": names})
    else:
        echo_lines(names)


def _submit_problems(
    files: tuple[str, ...], command: str, method: str, out: str | None, address: str
) -> list[str]:
    from tolerance.api.arguments import choose_and_check_minimax_method
    from tolerance.files.problem import load_without_calling_simulator
    from tolerance.service.jobs import connect_to_cluster

    words = forwarded_command_line_arguments(
        click.get_current_context(), _FORWARDED, _SUBMITTED[command]
    )
    # ngspice is needed only on the nodes.
    problems = [load_without_calling_simulator(file) for file in files]
    for problem in problems:
        choose_and_check_minimax_method(problem, method)
    with connect_to_cluster(address) as cluster:
        return [cluster.submit(problem, command, words, out) for problem in problems]


def _submit_board(paths: tuple[str, ...], out: str | None, address: str) -> str:
    """Submit all problem files of a circuit board as one cluster job, and return its name.

    The files are read on this machine. Options that affect the results are sent along with the list
    of problems. The others are passed to the `resume` command, which the job runs.
    """
    from tolerance.api.boards import plan_board
    from tolerance.centering.settings import RunSettings
    from tolerance.service.jobs import connect_to_cluster

    words = forwarded_command_line_arguments(click.get_current_context(), _FORWARDED, board)
    given = board.make_context("board", [*words, "--", *paths]).params
    plan, _ = plan_board(paths, RunSettings("check", **{key: given[key] for key in _IN_A_PLAN}))
    for analysis in plan.analyses:
        if analysis.fault:
            echo_notice(f"{analysis.name} cannot be read, so it will fail: {analysis.fault}")
    of_resume = [word for word in words if word.partition("=")[0] in _OF_RESUME]
    with connect_to_cluster(address) as cluster:
        return cluster.submit_board(plan, of_resume, out)


submit.params += _FORWARDED

COMMANDS = (submit, jobs, study)
