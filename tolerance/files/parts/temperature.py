"""A part's change over temperature, as far as it depends on the problem's range of temperature."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from tolerance.files.dielectrics import DIELECTRIC, parse_dielectric_code
from tolerance.files.drift import NEEDS_TEMPERATURE, drifts_with_temperature
from tolerance.files.parts.figures import NETLIST, Figures, as_parameter_table
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.drift import TEMPCO
from tolerance.problem.parameter import ROOM_TEMPERATURE, Range
from tolerance.results.wording import format_name_list

_TEMPCO = f"drift.{TEMPCO}"


def adapt_parts_to_temperature_range(
    problem_file: ProblemReadingContext,
    properties_by_part: Mapping[str, Figures],
    temperature_range: Range | None,
) -> dict[str, Figures]:
    """Return each part's data, adapted to the range of the operating temperature.

    A dielectric code adds a drift term. If `temperature_range` is None, tempcos and dielectrics are
    dropped.
    """
    if temperature_range is None:
        return _drop_shared_temperature_drift(problem_file, properties_by_part)
    _warn_if_dielectric_range_exceeded(problem_file, properties_by_part, temperature_range)
    return {
        name: _with_dielectric_drift(figures, temperature_range)
        for name, figures in properties_by_part.items()
    }


def _with_dielectric_drift(part_properties: Figures, temperature_range: Range) -> Figures:
    """Add the drift that a capacitor's dielectric code implies, unless it is already given."""
    if "dielectric" not in part_properties:
        return part_properties
    dielectric = parse_dielectric_code(part_properties["dielectric"].given)
    if temperature_range == (ROOM_TEMPERATURE, ROOM_TEMPERATURE):
        return part_properties
    key = _TEMPCO if dielectric.per_kelvin else f"drift.{DIELECTRIC}"
    term = part_properties["dielectric"]._replace(given=list(dielectric.change))
    return part_properties | {key: part_properties.get(key, term)}


def _drop_shared_temperature_drift(
    problem_file: ProblemReadingContext, properties_by_part: Mapping[str, Figures]
) -> dict[str, Figures]:
    """Return the parts' properties without tempcos and dielectrics, which need a temperature.

    This is for a problem with no range of temperature. Only those from shared sources, such as the
    BOM, are dropped. One in a parameter's entry in [parameters] leads to an error instead.
    """
    kept = {}
    unapplied = []
    for name, figures in properties_by_part.items():
        kept[name] = dict(figures)
        for key in figures.keys() & {_TEMPCO, "dielectric"}:
            origin = figures[key].origin
            if origin == f"parameters.{name}" and key == "dielectric":
                raise problem_file.error(f"{origin}.dielectric", NEEDS_TEMPERATURE)
            if origin != f"parameters.{name}":
                del kept[name][key]
                if origin != NETLIST and drifts_with_temperature(
                    as_parameter_table({key: figures[key]})
                ):
                    unapplied.append(name)
    if unapplied:
        problem_file.warn(
            "The problem has no range of temperature, so the change over temperature of "
            f"{format_name_list(list(dict.fromkeys(unapplied)))} is left out. Add [conditions] "
            "with temperature = [-40, 85]."
        )
    return kept


def _warn_if_dielectric_range_exceeded(
    problem_file: ProblemReadingContext,
    properties_by_part: Mapping[str, Figures],
    temperature_range: Range,
) -> None:
    by_dielectric = defaultdict(list)
    for name, figures in properties_by_part.items():
        if "dielectric" in figures:
            by_dielectric[parse_dielectric_code(figures["dielectric"].given)].append(name)
    for dielectric, names in by_dielectric.items():
        lowest, highest = dielectric.temperatures
        if temperature_range[0] < lowest or temperature_range[1] > highest:
            problem_file.warn(
                f"{dielectric.code} is specified from {lowest} to {highest} °C, but the "
                f"temperature runs from {temperature_range[0]:g} to {temperature_range[1]:g} °C. "
                f"So {format_name_list(names)} may change by more than is checked."
            )
