"""The specifications that a circuit's parts add to those of the problem file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from design.specs.limits import Specification
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.part_limits import StressAndHeadroomLimits, StressLimit

_HOW_TO_RATE = (
    'Give ratings = { power = "100 mW" } in [parameters] or in a part type, name a BOM, or write '
    "pwr= and V= in the netlist."
)


def add_stress_and_headroom_specs(
    problem_file: ProblemReadingContext, specs: Sequence[Specification]
) -> tuple[tuple[Specification, ...], StressAndHeadroomLimits]:
    """Append to `specs` the specifications for the parts' ratings and op-amp headroom.

    Return all the specifications, and a record of the part and the limit behind each added one.
    """
    all_specs = {spec.name: spec for spec in specs}
    limits = []
    for bench, parts in problem_file.netlist_parts.items():
        on_bench = [spec for spec in specs if spec.response.bench == bench]
        for spec, limit in parts.stress_and_headroom_specs(problem_file, on_bench):
            name = f"{spec.name} on {bench}" if bench else spec.name
            while name in all_specs:
                name += " (of the part)"
            all_specs[name] = replace(
                spec, name=name, measurement=spec.measurement.for_test_bench(bench)
            )
            limits.append(limit._replace(spec=name, bench=bench))
    if problem_file.stress and not any(isinstance(limit, StressLimit) for limit in limits):
        if not all_specs:
            raise problem_file.error(
                "stress", f"no part has a rating that can be judged. {_HOW_TO_RATE}"
            )
        problem_file.warn(f"No part has a rating that [stress] can judge. {_HOW_TO_RATE}")
    unrated = tuple(dict.fromkeys(problem_file.unrated_parts)) if problem_file.stress else None
    return tuple(all_specs.values()), StressAndHeadroomLimits(tuple(limits), unrated)
