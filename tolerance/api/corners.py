"""Netlists of single outcomes, which run in ngspice as they are."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from design.model import ModelError
from design.specs.limits import Specification
from tolerance.api.arguments import ProblemLike, as_problem
from tolerance.errors import InputError
from tolerance.files.source import ProblemReadingContext
from tolerance.formats.paths import CORNERS
from tolerance.problem.problem import ToleranceProblem
from tolerance.results.result import LimitingCase, Margin
from tolerance.results.sections.yields import SpecFailures

_MOST_CORNERS = 40  # in a run: more cases than that tie only where parts have no effect
_LONGEST_NAME = 40


def corner_netlist(
    problem: ProblemLike, values: Mapping[str, float | str] | None = None, spec: str | None = None
) -> str:
    """Return one outcome of a netlist problem, as a netlist that runs in ngspice as it is.

    Args:
        problem: A problem file's path, a dict of its keys, a Problem, or a Result, which stands
            for its design.
        values: The outcome's parameters and conditions, such as a limiting case's `values`. Any
            that is left out has its nominal value.
        spec: The name of the specification whose number the netlist prints; by default the first.

    Returns:
        The text of a flat netlist, in which every value is a number.

    Example:
        >>> text = tolerance.corner_netlist("configs/regulator.toml", {"R1": "150k"})
        >>> "r1 out fb 150000" in text
        True
    """
    problem = as_problem(problem)
    source = ProblemReadingContext(problem.name, problem.files.__getitem__)
    point = problem.by_name(problem.start)
    units = {parameter.name: parameter.unit for parameter in problem.parameters}
    specs = {known.name: known for known in problem.specs}
    for name, given in (values or {}).items():
        unit = units[source.validate_choice("values", name, units, "parameter")]
        point[name] = source.parse_si_value(f"values.{name}", given, unit)
    chosen = specs[
        source.validate_choice("spec", spec or problem.specs[0].name, specs, "specification")
    ]
    try:
        text = _netlist_text(problem, point, chosen, None)
    except ModelError as error:
        raise source.error("values", str(error)) from None
    if text is None:
        raise InputError(f'{problem.name}: only a circuit of kind = "spice" has a netlist')
    return text


def worst_case_netlist_files(
    problem: ToleranceProblem, cases: Sequence[LimitingCase | Margin]
) -> dict[str, bytes]:
    """Return a SPICE netlist for each distinct worst case, by its path in the run's folder.

    Their number is capped at `_MOST_CORNERS`, and the first cases are kept.
    """
    files = {}
    specs = {spec.name: spec for spec in problem.specs}
    distinct = {(c.spec, c.side, c.frequency, c.time, *c.values.values()): c for c in cases}
    for number, case in enumerate(list(distinct.values())[:_MOST_CORNERS], 1):
        at = case.frequency if case.time is None else case.time
        try:
            text = _netlist_text(problem, case.values, specs[case.spec], at, case.side)
        except ModelError:  # the result says that this outcome has no value
            continue
        if text is None:
            break
        files[f"{CORNERS}/{number}-{_file_name_for_spec(case.spec)}-{case.side}.cir"] = (
            text.encode()
        )
    return files


def likeliest_failure_netlist_files(
    problem: ToleranceProblem, failures: Sequence[SpecFailures]
) -> tuple[list[SpecFailures], dict[str, bytes]]:
    """Build a SPICE netlist of the likeliest failing outcome of each specification.

    Return the `failures`, each with its netlist's path in `corner`, and the netlists by path.
    """
    files = {}
    specs = {spec.name: spec for spec in problem.specs}
    named = list(failures)
    for place, entry in enumerate(failures):
        if not entry.values:
            continue
        spec = specs.get(entry.spec, problem.specs[0])  # stability has no bench to print
        at = entry.frequency if entry.time is None else entry.time
        try:
            text = _netlist_text(problem, entry.values, spec, at, entry.side or "")
        except ModelError:  # the outcome fails because it has no value
            continue
        if text is not None:
            name = f"{CORNERS}/likeliest-{place + 1}-{_file_name_for_spec(entry.spec)}.cir"
            files[name] = text.encode()
            named[place] = replace(entry, corner=name)
    return named, files


def _file_name_for_spec(spec: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", spec.lower())[:_LONGEST_NAME].strip("-") or "spec"


def _netlist_text(
    problem: ToleranceProblem,
    values: Mapping[str, float],
    spec: Specification,
    frequency_or_time: float | None,
    side: str = "",
) -> str | None:
    """Return SPICE text that measures `spec` with these parameter `values`.

    `frequency_or_time` is the frequency or the time to print. The result is None if the model has
    no netlist.
    """
    point = np.array([values[name] for name in problem.names], dtype=float)
    measurement = spec.measurement
    limit = next((x for x in problem.limits if x.spec == spec and x.upper_or_lower == side), None)
    if (
        limit
        and limit.select_test_bench_model(problem.model).max_stable_operating_point_count(
            point[None]
        )
        > 1
    ):
        place = np.array(
            [
                spec.domain.lowest_and_highest_frequency[1]
                if frequency_or_time is None
                else frequency_or_time
            ]
        )
        states = measurement.evaluate_at_each_operating_point(problem.model, point[None], place)
        measurement = measurement.at_operating_point(
            limit.worst_operating_point_index(states).item()
        )
    return problem.model.netlist_for_measurement(
        point, measurement, spec.domain.lowest_and_highest_frequency, frequency_or_time
    )
