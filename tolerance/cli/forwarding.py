"""The options that `submit` passes on, which are derived from the commands that it can run."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import click
from click.core import ParameterSource

from tolerance.errors import InputError

_SET_BY_SUBMIT = {"--backend", "--address", "--out", "--json"}
# `submit` has always taken these with every command, and left them out where they mean nothing.
_OPTIONAL = {"--method", "--seed", "--vertices", "--max-evaluations"}
_HELP_UNDER_SUBMIT = {
    "--workers": "The most CPUs to ask for; twice what the cluster has otherwise."
}


def options_to_forward_from_submit(commands: Iterable[click.Command]) -> list[click.Option]:
    """Return copies of the click options of `commands`, for `submit` to accept and pass on.

    Each flag appears once. The copies leave their values as the text that was typed.
    """
    commands = list(commands)
    options: dict[str, click.Option] = {}
    for flag, original in (pair for command in commands for pair in _options_of(command).items()):
        if flag in options or flag in _SET_BY_SUBMIT:
            continue
        option = options[flag] = copy.copy(original)
        option.name = flag.lstrip("-").replace("-", "_")
        option.callback = None
        if not original.is_flag:
            option.metavar = original.make_metavar(click.Context(commands[0]))
            option.type = click.STRING
        option.help = _HELP_UNDER_SUBMIT.get(flag, original.help)
        takers = [str(command.name) for command in commands if flag in _options_of(command)]
        if len(takers) < len(commands):
            option.help = f"{option.help} For {', '.join(takers)}."
    return list(options.values())


def forwarded_command_line_arguments(
    context: click.Context, options: Iterable[click.Option], command: click.Command
) -> list[str]:
    """Return the `options` that the user gave to `submit`, as arguments for `command`.

    Raise an error if `command` would not accept them.
    """
    words: list[str] = []
    for option in options:
        flag = option.opts[0]
        name = str(option.name)
        if context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
            continue
        if flag in _options_of(command):
            words += _option_as_command_line_arguments(option, context.params[name])
        elif flag not in _OPTIONAL:
            raise InputError(
                f"{flag} is not an option of {command.name}. Leave it out, or give --command."
            )
    command.make_context(command.name, [*words, "--", "FILE"], parent=context.parent)
    return words


def _options_of(command: click.Command) -> dict[str, click.Option]:
    return {p.opts[0]: p for p in command.params if isinstance(p, click.Option)}


def _option_as_command_line_arguments(option: click.Option, value: Any) -> Iterator[str]:
    if option.is_flag:
        yield (option.opts if value else option.secondary_opts)[0]
        return
    for one in value if option.multiple else [value]:
        yield from [option.opts[0], *one] if option.nargs > 1 else [f"{option.opts[0]}={one}"]
