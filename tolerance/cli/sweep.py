"""The command that shows the nominal design over frequency."""

from __future__ import annotations

import math
from typing import Any

import click

import tolerance
from tolerance.cli import options
from tolerance.cli.text import echo_json, echo_rows


@click.command()
@click.argument("file")
@click.option(
    "--response", "responses", multiple=True, metavar="NAME", help="A column; repeatable."
)
@click.option("--band", nargs=2, metavar="LOW HIGH", help="The specifications' span by default.")
@click.option("--points", type=int, default=201, metavar="N", help="Evenly spaced; 201 by default.")
@click.option("--sensitivities", is_flag=True, help="Rank the parameters for each specification.")
@click.option("--out", metavar="FILE", help="Write a new .csv, .s1p or .s2p file instead.")
@options.as_json
def sweep(
    file: str,
    responses: tuple[str, ...],
    band: tuple[str, str] | None,
    points: int,
    sensitivities: bool,
    out: str | None,
    as_json: bool,
) -> None:
    """Tabulate the nominal responses, or rank the sensitivities."""
    from tolerance.reports.exports import csv_text, touchstone_text, write_without_overwriting

    problem = tolerance.load_problem(file)
    if sensitivities:
        frame = tolerance.sensitivities(problem)
    else:
        frame = tolerance.sweep(problem, responses, band, points)
    if out and out.lower().endswith(".csv"):
        write_without_overwriting(out, csv_text(frame))
    elif out and sensitivities:
        raise tolerance.InputError(f"{out}: sensitivities are written as CSV; end the name in .csv")
    elif out:
        write_without_overwriting(out, touchstone_text(problem, frame.iloc[:, 0].to_numpy(), out))
    if as_json:
        echo_json(frame.to_dict("list"))
    elif sensitivities and not out:
        rows = [_format_sensitivity_row(row) for row in frame.to_dict("records")]
        echo_rows(rows, [key for key in rows[0] if any(row[key] for row in rows)] if rows else [])
    elif not out:
        echo_rows(frame.to_dict("records"), list(frame))


def _format_sensitivity_row(row: dict[str, Any]) -> dict[str, str]:
    """Format one row of the table of sensitivities. A cell that has no value stays empty."""
    from tolerance.problem.quantities import format_quantity

    def cell(key: str, unit: str) -> str:
        value = row.get(key, math.nan)
        return format_quantity(value + 0.0, unit, 5) if math.isfinite(value) else ""

    derivative = cell("derivative", row["unit"])
    if derivative and row["parameter_unit"]:
        # A slope is per SI unit, and the SI unit of a share is 1.
        per = "100%" if row["parameter_unit"] in ("%", "ppm") else row["parameter_unit"]
        derivative += f" per {per}"
    return {
        "spec": row["spec"],
        "frequency": cell("frequency", "Hz"),
        "time": cell("time", "s"),
        "parameter": row["parameter"],
        "derivative": derivative,
        "effect": cell("effect", row["unit"]),
        "contribution": cell("contribution", row["unit"]),
    }


COMMANDS = (sweep,)
