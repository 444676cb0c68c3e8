"""The `tolerance` command. Nothing heavy is imported until a command runs."""

import click

from tolerance import __version__
from tolerance.cli import (
    board,
    center_check,
    compare,
    init,
    netlist,
    runs,
    service,
    sweep,
    yield_assign,
)
from tolerance.cli.examples import EXAMPLES
from tolerance.cli.failures import ErrorReportingCommandGroup


@click.group(
    cls=ErrorReportingCommandGroup, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="tolerance")
def main() -> None:
    """Find the nominal values of a circuit whose worst case under tolerances is best.

    Start with `tolerance init NETLIST`, and then `check`, `center` and `report`.
    """


for module in (board, center_check, compare, init, netlist, runs, service, sweep, yield_assign):
    for command in module.COMMANDS:
        command.epilog = f"\b\nExample:\n  {EXAMPLES[str(command.name)]}"
        main.add_command(command)
