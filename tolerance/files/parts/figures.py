"""A part's figures, each with its origin, and how one origin's figures replace another's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from tolerance.files.parameter_entry import NOT_WITH_A_RANGE
from tolerance.files.schema import ParameterTable
from tolerance.files.source import ProblemSource
from tolerance.problem.drift import KEYED_TERMS, TEMPCO
from tolerance.problem.problem import FigureOrigin

NETLIST = "the netlist"  # as an origin
_NESTED = ("drift", "ratings")  # Each entry of these tables is a figure of its own.


class PartFigure(NamedTuple):
    """One key of a part, as it is written, and the place where it is written."""

    given: Any
    origin: str  # like "parts.thin-film in ../parts.toml" or "bom.csv row 12"
    source: str = ""  # the document that this place cites


# By key, like "tolerance", "drift.tempco" or "ratings.power".
Figures = dict[str, PartFigure]


def figures_of(keys: Mapping[str, Any], origin: str) -> Figures:
    """Return the figures in the keys of a parameter's table, whose terms are all under `drift`."""
    cited = keys.get("source") or ""
    flat = {name: given for name, given in keys.items() if name not in _NESTED}
    for table in _NESTED:
        flat |= {f"{table}.{name}": given for name, given in keys.get(table, {}).items()}
    return {name: PartFigure(given, origin, cited) for name, given in flat.items()}


def figures_at(source: ProblemSource, key: str, table: ParameterTable) -> Figures:
    """Return the figures of the `table` that stands at `key` of the problem file."""
    figures = figures_of({name: getattr(table, name) for name in table.model_fields_set}, key)
    for name, figure in figures.items():
        file = source.file_of(f"{key}.{written_key(name)}")
        if file:
            figures[name] = figure._replace(origin=f"{key} in {file}")
    return figures


def overlay(*layers: Figures) -> Figures:
    """Return the figures of all the layers. Those of a later layer replace an earlier one's."""
    figures: Figures = {}
    for layer in layers:
        replaced: list[str] = []
        if "range" in layer:
            replaced += NOT_WITH_A_RANGE
        elif "tolerance" in layer:
            replaced.append("range")
        if "dielectric" in layer:
            replaced.append(f"drift.{TEMPCO}")
        figures = {key: figure for key, figure in figures.items() if key not in replaced} | layer
    return figures


def table_of(figures: Figures) -> ParameterTable:
    """Return the parameter's table that has these figures."""
    keys: dict[str, Any] = {table: {} for table in _NESTED}
    for key, figure in figures.items():
        table, _, name = key.partition(".")
        if name:
            keys[table][name] = figure.given
        else:
            keys[key] = figure.given
    return ParameterTable.model_construct(**keys)


def written_key(key: str) -> str:
    """Return the key under which a problem file has the figure `key`."""
    term = key.removeprefix("drift.")
    return term if term in KEYED_TERMS else key


def origins_of(name: str, figures: Figures) -> list[FigureOrigin]:
    """List where the value, the tolerance and the drift of a parameter came from."""
    return [
        FigureOrigin(name, written_key(key), figure_text(figure.given), *figure[1:])
        for key, figure in figures.items()
        if key in ("value", "tolerance", "range") or is_drift(key)
    ]


def figure_text(given: object) -> str:
    """Write a figure for people to read."""
    return " to ".join(map(str, given)) if isinstance(given, list) else str(given)


def is_drift(key: str) -> bool:
    """Say whether the figure `key` moves a part away from its initial value."""
    return key.startswith("drift.") or key == "dielectric"


def is_description(key: str) -> bool:
    """Say whether the figure `key` describes a part without changing its value."""
    return key in ("part", "source") or key.startswith("ratings.")
