"""A cascade written as a linear system, which is the form that a proof can bound."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from design.circuits.cascade.measured import MeasuredNetwork
from design.model import ParameterRangesForProof, Response
from design.symbolic.complexes import ONE, Complex
from design.symbolic.expressions import expression_to_graph_node
from design.symbolic.graph import Real
from design.symbolic.signs import infer_formula_signs
from design.symbolic.systems import LinearSystem, RankOneMatrixTerm

if TYPE_CHECKING:
    from design.circuits.cascade.model import Cascade


def cascade_linear_system(
    cascade: Cascade, response: Response, parameter_ranges: ParameterRangesForProof
) -> LinearSystem:
    """Write the cascade as linear equations, so that a proof can bound the `response`.

    The system's output per unit input is the cascade's reflection or transmission coefficient.
    `parameter_ranges` holds the range of each parameter.
    """
    transmits = response.type.is_transmission
    system = _system_for_wave_ratio(
        cascade, "transmitted" if transmits else "reflected", "incident"
    )
    parts = (cascade.source, *cascade.elements, cascade.load)
    if any(isinstance(part, MeasuredNetwork) for part in parts) or not is_passive_over_ranges(
        cascade, parameter_ranges
    ):
        return system
    lossless = all(chain.is_lossless for chain in cascade.element_chain_matrices)
    characteristic = (
        _system_for_wave_ratio(cascade, "reflected", "transmitted") if lossless else None
    )
    return replace(system, ceiling=1.0, characteristic=characteristic)


def _system_for_wave_ratio(cascade: Cascade, numerator: str, denominator: str) -> LinearSystem:
    """Return linear equations whose output is one power wave divided by another.

    `numerator` and `denominator` are each "incident", "reflected" or "transmitted". The unknowns
    are the voltage and the current at the input of each element. Unknown number 1 is a common
    factor on the load's voltage and current, chosen so that the `denominator` wave equals 1. The
    determinant of the equations is then zero only where that wave would be zero.
    """
    entries = list[RankOneMatrixTerm]()
    size = 2
    voltage = 1
    current = 0
    transmitted = 1

    def add_unknown(*parts: tuple[int, Complex]) -> int:
        """Add an unknown defined as a weighted sum of other unknowns, and return its index."""
        nonlocal size
        row = (size, 0)
        size = size + 1
        entries.append(RankOneMatrixTerm(row, row, ONE))
        entries.extend(RankOneMatrixTerm(row, (i, 0), -factor) for i, factor in parts if i)
        return row[0]

    for a, b, c, d, scale in reversed(cascade.stage_chain_matrices):
        voltage, current = (
            add_unknown((voltage, a), (current, b)),
            add_unknown((voltage, c), (current, d)),
        )
        if "transmitted" in (numerator, denominator) and scale != ONE:
            transmitted = add_unknown((transmitted, scale))
    waves = {"incident": voltage, "reflected": current, "transmitted": transmitted}
    entries.append(RankOneMatrixTerm((1, 0), (waves[denominator], 0), ONE))
    return LinearSystem(cascade.graph, size, tuple(entries), 1, waves[numerator])


def is_passive_over_ranges(cascade: Cascade, parameter_ranges: ParameterRangesForProof) -> bool:
    """Say whether the cascade is passive for all parameter values within `parameter_ranges`.

    Measured data are not checked. The cascade is passive if no line's loss and no termination's
    resistance can be negative. All other fields of an element are positive, or have no bearing on
    its passivity.
    """
    amounts: list[Real] = [
        expression_to_graph_node(element.fields["loss"], cascade.graph)
        for element in cascade.elements
        if not isinstance(element, MeasuredNetwork) and "loss" in element.fields
    ]
    ends = (cascade.source, cascade.load)
    amounts += [
        cascade.termination_impedance(end).re
        for end in ends
        if not isinstance(end, MeasuredNetwork)
    ]
    return all(
        sign > 0 for sign in infer_formula_signs(cascade.graph, amounts, parameter_ranges.low >= 0)
    )
