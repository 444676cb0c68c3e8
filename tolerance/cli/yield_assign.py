"""The commands for yield and for tolerance assignment."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import click

import tolerance
from tolerance.cli import options
from tolerance.cli.execution import run_print_result_and_exit


def _parse_percentage_option(
    context: click.Context, option: click.Parameter, text: str | None
) -> float | None:
    """Parse an option's value, such as "99%" or "0.99", into a fraction.

    A bare 1 is refused, since it could mean 1% or 100%.
    """
    if text is None:
        return None
    from tolerance.problem.quantities import parse_quantity

    with suppress(ValueError):
        value, unit = parse_quantity(text)
        if (unit == "%" and 0 <= value <= 1) or (unit is None and 0 <= value < 1):
            return value
    raise click.BadParameter(f"{text!r} is not a share from 0% to 100%; write one like 99%")


def _validate_ppm_option(
    context: click.Context, option: click.Parameter, ppm: float | None
) -> float | None:
    if ppm is not None and not 0 <= ppm <= 1e6:
        raise click.BadParameter(f"{ppm:g} is not from 0 to 1,000,000 parts per million")
    return ppm


@click.command("yield")
@click.option(
    "--samples", type=float, metavar="N", help="Outcomes to draw; by default as many as are quick."
)
@click.option(
    "--sampler",
    type=click.Choice(["auto", "random", "sobol", "importance"]),
    default="auto",
    help="Monte Carlo, Sobol points, or importance sampling for rare failures. By default the "
    "first, and then the last if few outcomes fail.",
)
@click.option(
    "--accuracy",
    callback=_parse_percentage_option,
    metavar="SHARE",
    help="The relative standard error at which importance sampling stops; 10% by default.",
)
@click.option("--optimize", is_flag=True, help="Move the nominal values to the highest yield.")
@click.option("--points", type=int, default=101, metavar="N", help="A band's first samples.")
@click.option(
    "--min-yield",
    default="0%",
    callback=_parse_percentage_option,
    metavar="SHARE",
    help="Exit with 4 if the estimated yield is below this, such as 99%.",
)
@click.option(
    "--max-ppm",
    type=float,
    callback=_validate_ppm_option,
    metavar="X",
    help="Exit with 4 if more than this many boards in a million fail.",
)
@options.combine_click_options(options.common, options.vertices, options.max_evaluations)
def yield_(file: str, min_yield: float, max_ppm: float | None, **given: Any) -> None:
    """Estimate the share of manufactured circuits that pass, and how rarely they fail."""
    from tolerance.results.sections.yields import YieldEstimate

    def suffices(result: tolerance.Result) -> bool:
        estimate = result.section(YieldEstimate)
        objection = None if max_ppm is None else _why_failure_rate_is_not_met(result, max_ppm / 1e6)
        if objection:
            click.echo(objection, err=True)
        return estimate is not None and estimate.share >= min_yield and not objection

    run_print_result_and_exit(tolerance.estimate_yield, file, is_acceptable=suffices, **given)


def _why_failure_rate_is_not_met(result: tolerance.Result, max_failure_rate: float) -> str | None:
    """Return a message if a yield result does not show that `max_failure_rate` is met.

    Return None if the result shows a failure rate of that much or less.
    """
    from tolerance.results.sections.yields import FailureRate
    from tolerance.results.wording import format_failure_rate
    from tolerance.yields.intervals import FEWEST_FAILURES

    rate = result.section(FailureRate)
    assert rate is not None
    if rate.failure_rate > max_failure_rate:
        return f"The failure rate is above {format_failure_rate(max_failure_rate)}."
    is_rough = rate.failure_rate * rate.outcomes < FEWEST_FAILURES
    if result.details["sampler"] == "importance":
        is_rough = not rate.failure_rate
    if is_rough and rate.failure_interval[1] > max_failure_rate:
        return (
            "Too few outcomes failed to show that the failure rate is under "
            f"{format_failure_rate(max_failure_rate)}."
        )
    return None


@click.command()
@click.option(
    "--grades",
    is_flag=False,
    flag_value="1,2,5,10",
    metavar="[A,B,...]",
    help="Allow only these tolerances, in percent; 1,2,5,10 if none are named.",
)
@click.option(
    "--max-ppm", type=float, metavar="X", help="Allow this many boards in a million to fail."
)
@options.combine_click_options(
    options.common, options.vertices, options.proof, options.max_evaluations
)
def assign(file: str, grades: str | None, **given: Any) -> None:
    """Find the cheapest tolerances with which every outcome passes, or nearly every one."""
    listed = (
        [f"{grade.strip().removesuffix('%')}%" for grade in grades.split(",")] if grades else []
    )
    run_print_result_and_exit(tolerance.assign, file, grades=listed, **given)


COMMANDS = (yield_, assign)
