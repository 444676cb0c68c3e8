"""What `tolerance init` does about proposed limits that no tolerance affects.

Such a limit checks nothing, so it is dropped, or the supply voltages are made to vary.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from design.model import ModelError
from tolerance.files.netlists.guesses import outermost_supply_voltages_by_name
from tolerance.files.netlists.outputs import nodes_fixed_by_voltage_sources
from tolerance.files.netlists.problem_template import (
    ProblemFileTemplate,
    ProposedSpecs,
    evaluate_limit_violations,
)
from tolerance.files.netlists.spec_drafts import format_toml_value
from tolerance.files.netlists.transfer_curves import first_swept_source
from tolerance.files.specs import GUESSED_LIMITS
from tolerance.problem.quantities import format_quantity
from tolerance.spice.parts.reader import NetlistParsingFlags

_LEAST_SCATTER = 1e-4  # of an error: it is 5 ppm of a level, and 0.0001 dB of a gain
_SUPPLY_TOLERANCE = 0.05  # which is usual for a regulated supply


def drop_limits_no_tolerance_affects(
    template: ProblemFileTemplate, proposal: ProposedSpecs
) -> ProposedSpecs:
    """Return the proposed specifications without limits that no tolerance can affect.

    They are loaded as a problem for this, which also shows that they are valid.
    """
    problem = template.load_as_problem(proposal)
    # Uneven shares of the tolerances, so that the parts of a ratio do not cancel.
    shares = np.random.default_rng(0).uniform(-1, 1, (2, len(problem.parameters)))
    reach = [p.tolerance * (p.value if p.relative else 1) for p in problem.parameters]
    points = np.vstack([problem.start, problem.start + shares * reach])
    moving = set()
    for limit in (limit for limit in problem.limits if limit.spec.has_limit):
        try:
            errors = evaluate_limit_violations(problem, limit, points)
            is_moved = not np.allclose(errors, errors[0], rtol=0, atol=_LEAST_SCATTER)
        except ModelError:  # The nominal circuit has been simulated, so a tolerance broke it.
            is_moved = True
        if is_moved:
            moving.add(limit.spec.name)
    doubt = "no tolerance moves it (parts scatter by class, and other values by [parameters])"
    specs = [
        spec.without_limits(doubt) if spec.limits and spec.name not in moving else spec
        for spec in proposal.specs
    ]
    if any(spec.limits for spec in specs):  # Other nodes were only tried in case they matter.
        specs = [s for s in specs if s.limits or not s.is_voltage_current_or_power_spec]
    warnings = [text for text in problem.basis.warnings if not text.startswith(GUESSED_LIMITS)]
    return replace(proposal, specs=specs, warnings=[*warnings, *proposal.warnings])


def with_varying_supplies(template: ProblemFileTemplate, proposal: ProposedSpecs) -> ProposedSpecs:
    """Return the proposed specifications with each supply voltage varying over a range.

    The ranges are operating conditions. They serve a circuit of transistors alone, in which no
    part has a tolerance.
    """
    netlist = template.netlist
    swept = first_swept_source(netlist.top, netlist.circuit)
    lines = []
    for name, level in outermost_supply_voltages_by_name(
        netlist.flatten_nominal_circuit(NetlistParsingFlags(True, True))
    ).items():
        ends = sorted(level * (1 + side * _SUPPLY_TOLERANCE) for side in (-1, 1))
        if not (swept and swept.name.lower() == name.lower()):
            volts = [format_quantity(end, "V") for end in ends]
            lines.append(f"{format_toml_value(name)} = {format_toml_value(volts)}")
    if not (lines and netlist.circuit.reading.simulated):
        return proposal
    warning = (
        "No resistor, capacitor or inductor moves the specifications, so the supplies vary by "
        f"{_SUPPLY_TOLERANCE:.0%}, which is a guess. A model's values, such as a threshold "
        "voltage, can scatter under [parameters]."
    )
    held = nodes_fixed_by_voltage_sources(netlist.circuit)
    specs = [
        s for s in proposal.specs if netlist.circuit.node_number(str(s.keys.get("of"))) not in held
    ]
    tables = [*proposal.tables, "", "[conditions]", *lines]
    return replace(proposal, specs=specs, tables=tables, warnings=[*proposal.warnings, warning])
