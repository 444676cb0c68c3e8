"""The commands for yield and for tolerance assignment."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import click

import tolerance
from tolerance.cli import options
from tolerance.cli.execution import run_job


def _share(context: click.Context, option: click.Parameter, text: str) -> float:
    """Read a percentage, or a fraction below 1. A bare 1 could mean either."""
    from tolerance.problem.quantities import parse_quantity

    with suppress(ValueError):
        value, unit = parse_quantity(text)
        if (unit == "%" and 0 <= value <= 1) or (unit is None and 0 <= value < 1):
            return value
    raise click.BadParameter(f"{text!r} is not a share from 0% to 100%; write one like 99%")


@click.command("yield")
@click.option(
    "--samples", type=float, metavar="N", help="Outcomes to draw; by default as many as are quick."
)
@click.option(
    "--sampler",
    type=click.Choice(["random", "sobol"]),
    default="random",
    help="Monte Carlo (the default), or scrambled Sobol points.",
)
@click.option("--optimize", is_flag=True, help="Move the nominal values to the highest yield.")
@click.option("--points", type=int, default=101, metavar="N", help="A band's first samples.")
@click.option(
    "--min-yield",
    default="0%",
    callback=_share,
    metavar="SHARE",
    help="Exit with 4 if the estimated yield is below this, such as 99%.",
)
@options.together(options.common, options.vertices, options.max_evaluations)
def yield_(file: str, min_yield: float, **given: Any) -> None:
    """Estimate the share of manufactured circuits that pass."""
    from tolerance.results.sections.yields import YieldEstimate

    def suffices(result: tolerance.Result) -> bool:
        estimate = result.section(YieldEstimate)
        return estimate is not None and estimate.share >= min_yield

    run_job(tolerance.estimate_yield, file, suffices=suffices, **given)


@click.command()
@click.option(
    "--grades",
    is_flag=False,
    flag_value="1,2,5,10",
    metavar="[A,B,...]",
    help="Allow only these tolerances, in percent; 1,2,5,10 if none are named.",
)
@options.together(options.common, options.vertices, options.proof, options.max_evaluations)
def assign(file: str, grades: str | None, **given: Any) -> None:
    """Find the cheapest tolerances with which every outcome passes."""
    listed = (
        [f"{grade.strip().removesuffix('%')}%" for grade in grades.split(",")] if grades else []
    )
    run_job(tolerance.assign, file, grades=listed, **given)


COMMANDS = (yield_, assign)
