"""The command that writes a problem file for a netlist."""

from __future__ import annotations

from pathlib import Path

import click

from tolerance.cli import options
from tolerance.cli.notices import showing_log_messages
from tolerance.cli.text import echo_json, echo_lines


@click.command()
@click.argument("netlist")
@click.option("--output", metavar="NODE", help="The output node; a guess otherwise.")
@click.option("--source", metavar="NAME", help="The source that is the input; a guess otherwise.")
@click.option(
    "--port", "ports", multiple=True, metavar="NAME", help="A port's node or resistor; repeatable."
)
@click.option(
    "--library",
    "libraries",
    multiple=True,
    type=click.Path(exists=True),
    help="A file or folder in which to look up models, subcircuits and symbols; repeatable.",
)
@click.option("--bom", metavar="FILE", help="The board's bill of materials, as CSV or XLSX.")
@click.option("--resistors", default="1%", show_default=True, help="Their tolerance.")
@click.option("--capacitors", default="5%", show_default=True, help="Their tolerance.")
@click.option("--inductors", default="5%", show_default=True, help="Their tolerance.")
@click.option("--out", metavar="FILE", help="A new file; the netlist's name with .toml otherwise.")
@options.as_json
def init(
    netlist: str,
    output: str | None,
    source: str | None,
    ports: tuple[str, ...],
    libraries: tuple[str, ...],
    bom: str | None,
    out: str | None,
    as_json: bool,
    **by_class: str,
) -> None:
    """Write a commented problem file for a SPICE netlist or an LTspice schematic."""
    from tolerance.files.netlists.proposal import InitOptions, propose_problem_file_text
    from tolerance.reports.exports import write_without_overwriting

    if ports and (output or source):
        raise click.UsageError(f"give {'--output' if output else '--source'} or --port, not both")
    file = Path(out) if out else Path(netlist).parent / f"{Path(netlist).stem}.toml"
    classes = {name: by_class[name] for name in ("resistors", "capacitors", "inductors")}
    with showing_log_messages():
        text, warnings = propose_problem_file_text(
            netlist, file, InitOptions(classes, output, source, ports, libraries, bom)
        )
    write_without_overwriting(str(file), text)
    if as_json:
        echo_json({"file": str(file), "warnings": list(warnings)})
    else:
        echo_lines([f"Wrote {file}. Set its specifications, then run `tolerance center` on it."])
        echo_lines([f"Warning: {warning}" for warning in warnings])


COMMANDS = (init,)
