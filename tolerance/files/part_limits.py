"""The specifications that a circuit's parts add to those of the problem file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from design.specs.limits import Specification
from tolerance.files.source import ProblemSource
from tolerance.problem.part_limits import PartLimit


def with_part_limits(
    source: ProblemSource, specs: Sequence[Specification]
) -> tuple[tuple[Specification, ...], tuple[PartLimit, ...]]:
    """Return the `specs` followed by those of the parts, and what each of the latter stands for."""
    all_specs = {spec.name: spec for spec in specs}
    limits = []
    for bench, parts in source.netlist_parts.items():
        on_bench = [spec for spec in specs if spec.response.bench == bench]
        for spec, limit in parts.limits(source, on_bench):
            name = f"{spec.name} on {bench}" if bench else spec.name
            while name in all_specs:
                name += " (of the part)"
            all_specs[name] = replace(spec, name=name, measurement=spec.measurement.on_bench(bench))
            limits.append(limit._replace(spec=name))
    return tuple(all_specs.values()), tuple(limits)
