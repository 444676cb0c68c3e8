"""A part's change over temperature, as far as it depends on the problem's range of temperature."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from tolerance.files.dielectrics import DIELECTRIC, dielectric_of
from tolerance.files.drift import NEEDS_TEMPERATURE, follows_temperature
from tolerance.files.parts.figures import NETLIST, Figures, as_parameter_table
from tolerance.files.source import ProblemSource
from tolerance.problem.drift import TEMPCO
from tolerance.problem.parameter import ROOM_TEMPERATURE, Range
from tolerance.results.wording import name_list

_TEMPCO = f"drift.{TEMPCO}"


def with_temperature_drift(
    source: ProblemSource, parts: Mapping[str, Figures], span: Range | None
) -> dict[str, Figures]:
    """Return each part's data, adapted to the operating temperature range `span`.

    A dielectric code adds a drift term. If `span` is None, tempcos and dielectrics are dropped.
    """
    if span is None:
        return _without_temperature(source, parts)
    _warn_of_exceeded_codes(source, parts, span)
    return {name: _with_dielectric_term(figures, span) for name, figures in parts.items()}


def _with_dielectric_term(figures: Figures, span: Range) -> Figures:
    """Add the drift that a capacitor's dielectric code implies, unless it is already given."""
    if "dielectric" not in figures:
        return figures
    dielectric = dielectric_of(figures["dielectric"].given)
    if span == (ROOM_TEMPERATURE, ROOM_TEMPERATURE):
        return figures
    key = _TEMPCO if dielectric.per_kelvin else f"drift.{DIELECTRIC}"
    term = figures["dielectric"]._replace(given=list(dielectric.change))
    return figures | {key: figures.get(key, term)}


def _without_temperature(source: ProblemSource, parts: Mapping[str, Figures]) -> dict[str, Figures]:
    """Return the parts' properties without tempcos and dielectrics, which need a temperature.

    This is for a problem with no range of temperature. Only those from shared sources, such as the
    BOM, are dropped. One in a parameter's entry in [parameters] leads to an error instead.
    """
    kept = {}
    unapplied = []
    for name, figures in parts.items():
        kept[name] = dict(figures)
        for key in figures.keys() & {_TEMPCO, "dielectric"}:
            origin = figures[key].origin
            if origin == f"parameters.{name}" and key == "dielectric":
                raise source.error(f"{origin}.dielectric", NEEDS_TEMPERATURE)
            if origin != f"parameters.{name}":
                del kept[name][key]
                if origin != NETLIST and follows_temperature(
                    as_parameter_table({key: figures[key]})
                ):
                    unapplied.append(name)
    if unapplied:
        source.warn(
            "The problem has no range of temperature, so the change over temperature of "
            f"{name_list(list(dict.fromkeys(unapplied)))} is left out. Add [conditions] with "
            "temperature = [-40, 85]."
        )
    return kept


def _warn_of_exceeded_codes(
    source: ProblemSource, parts: Mapping[str, Figures], span: Range
) -> None:
    by_dielectric = defaultdict(list)
    for name, figures in parts.items():
        if "dielectric" in figures:
            by_dielectric[dielectric_of(figures["dielectric"].given)].append(name)
    for dielectric, names in by_dielectric.items():
        lowest, highest = dielectric.temperatures
        if span[0] < lowest or span[1] > highest:
            source.warn(
                f"{dielectric.code} is specified from {lowest} to {highest} °C, but the "
                f"temperature runs from {span[0]:g} to {span[1]:g} °C. So {name_list(names)} may "
                "change by more than is checked."
            )
