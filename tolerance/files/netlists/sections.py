"""The key `section`, which picks other .lib sections, such as a process corner."""

from __future__ import annotations

from collections.abc import Mapping

from tolerance.errors import did_you_mean_hint
from tolerance.files.source import ProblemReadingContext
from tolerance.spice.netlist import Netlist

_KEY = "circuit.section"


def read_lib_section_overrides(
    problem_file: ProblemReadingContext, toml_value: object
) -> dict[str, str]:
    """Parse the key `section` into a dict from a netlist's .lib section to its replacement.

    It selects another process corner, for example. The dict's key "" matches any section.
    """
    table = (
        {"": toml_value}
        if isinstance(toml_value, str)
        else {}
        if toml_value is None
        else toml_value
    )
    if not isinstance(table, dict) or not all(isinstance(name, str) for name in table.values()):
        raise problem_file.error(
            _KEY, 'must be a name like "ss", or a table like { typical = "ss" }'
        )
    return {old.lower(): new.lower() for old, new in table.items()}


def require_lib_sections_in_netlist(
    problem_file: ProblemReadingContext, sections: Mapping[str, str], netlist: Netlist
) -> None:
    """Refuse a `section` key that matches no .lib section of the netlist, or several."""
    named = list(dict.fromkeys(word.lowercase for word in netlist.sections))
    if sections and not named:
        raise problem_file.error(
            _KEY, f"needs a line like .lib models.lib tt in {netlist.path}; add one"
        )
    if "" in sections and len(named) > 1:
        raise problem_file.error(
            _KEY,
            f"{netlist.path} reads the sections {', '.join(named)}; say which to replace, as in "
            f'{{ {named[0]} = "{sections[""]}" }}',
        )
    for old in sections.keys() - {"", *named}:
        raise problem_file.error(
            f"{_KEY}.{old}", f"is on no .lib line; {did_you_mean_hint(old, named)}"
        )
