"""Options that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def combine_click_options(*decorators: Decorator) -> Decorator:
    """Combine several options into one decorator, which lists them in this order."""

    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
method = click.option(
    "--method",
    default="auto",
    metavar="NAME",
    help="The minimax method: sqp, hald-madsen, least-pth, xi, p-extrapolation, broyden or razor. "
    "The default, auto, chooses one.",
)
seed = click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Seeds every random choice."
)
out = click.option(
    "--out", metavar="DIR", help="The run's own folder or URI; a new one under runs/ otherwise."
)
vertices = click.option(
    "--vertices",
    type=click.Choice(["auto", "all", "search"]),
    default="auto",
    help="Account for every vertex where that is affordable (auto), always, or never.",
)
max_evaluations = click.option(
    "--max-evaluations", type=click.IntRange(1), metavar="N", help="Stop after N nominal points."
)
starts = click.option(
    "--starts", type=click.IntRange(1), metavar="N", help="Run from N starts, and keep the best."
)
proof = combine_click_options(
    click.option("--prove", is_flag=True, help="Bound the worst case over the whole box and band."),
    click.option(
        "--gap", type=float, metavar="X", help="How close the bound must be: 0.01 dB, or 1e-4."
    ),
    click.option(
        "--max-cells", type=click.IntRange(1), metavar="N", help="Stop the proof after N cells."
    ),
)
workers = combine_click_options(
    click.option(
        "--backend",
        type=click.Choice(["auto", "serial", "process", "ray"]),
        default="auto",
        help="Where the searches run. auto starts workers once they would pay.",
    ),
    click.option("--workers", type=click.IntRange(1), metavar="N", help="One per core otherwise."),
    click.option("--address", metavar="HOST:PORT", help="The head node of a running Ray cluster."),
)
output = combine_click_options(
    as_json,
    click.option("--require-pass", is_flag=True, help="Exit with 4 if a specification is not met."),
    click.option("--quiet", is_flag=True, help="Show no progress or notices."),
)
common = combine_click_options(click.argument("file"), workers, method, seed, out, output)
# A command that optimises nothing still accepts --method, so that one script can serve all.
unused_method = click.option("--method", hidden=True, expose_value=False)
common_without_method = combine_click_options(
    click.argument("file"), workers, unused_method, seed, out, output
)
