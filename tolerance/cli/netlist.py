"""The command that prints the netlist of a schematic."""

from __future__ import annotations

import click

from tolerance.cli import options
from tolerance.cli.text import echo_json
from tolerance.printable import without_control_characters


@click.command()
@click.argument("schematic")
@click.option(
    "--library",
    "libraries",
    multiple=True,
    type=click.Path(exists=True),
    help="A file or folder in which to look up symbols and blocks; repeatable.",
)
@options.as_json
def netlist(schematic: str, libraries: tuple[str, ...], as_json: bool) -> None:
    """Print the SPICE netlist of an LTspice schematic."""
    from tolerance.files.netlists.schematic_text import netlist_text_of_schematic

    text, warnings = netlist_text_of_schematic(schematic, libraries)
    if as_json:
        echo_json({"netlist": text, "warnings": list(warnings)})
        return
    for line in text.splitlines():
        click.echo(without_control_characters(line.replace("\t", " ").replace("µ", "u")))
    for warning in warnings:
        click.echo(without_control_characters(f"Warning: {warning}"), err=True)


COMMANDS = (netlist,)
