"""The `tolerance` command. Nothing heavy is imported until a command runs."""

import click

from tolerance.cli import comparing, deciding, service, solving, starting, stored, sweeping
from tolerance.cli.failures import Guarded


@click.group(cls=Guarded, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tolerance-design")
def main() -> None:
    """Find the nominal values of a circuit whose worst case under tolerances is best."""


for module in (comparing, deciding, service, solving, starting, stored, sweeping):
    for command in module.COMMANDS:
        main.add_command(command)
