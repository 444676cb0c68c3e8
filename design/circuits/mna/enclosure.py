"""A netlist written as a linear system, which is the form that a proof can bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from design.circuits.mna.blocks import EquationBlock
from design.circuits.mna.equations import Equations, Pair, RankOneStamp
from design.model import ModelEvaluationRanges
from design.symbolic.complexes import Complex
from design.symbolic.graph import Graph, Real
from design.symbolic.systems import LinearSystem, RankOneMatrixTerm


def mna_linear_system(
    equations: Equations, graph: Graph, source_and_output_vectors: Any, offset: float
) -> LinearSystem:
    """Return the MNA `equations` A x = b as a `LinearSystem` with the output c'x + offset.

    `source_and_output_vectors` holds the vectors b and c. If it holds a third vector d, the output
    is divided by d'x.
    """
    entries = [
        RankOneMatrixTerm(term.rows, term.columns, term.complex_value_formula)
        for term in equations.terms
    ]
    drives, probes, *divisors = (
        [((i, 0), Complex(z.real, z.imag)) for i, z in enumerate(side.tolist()) if z]
        for side in source_and_output_vectors
    )
    return LinearSystem.from_sources_and_probes(
        graph, equations.size, entries, drives, probes, offset, *divisors
    )


def is_lossless(equations: Equations, port_count: int) -> bool:
    """Say whether a passive netlist has only inductors and capacitors, besides its ports' loads."""
    inner = equations.terms[: len(equations.terms) - port_count]
    joints = {(t.rows, t.columns) for t in inner if t.constant == 1 and t.rows != t.columns}
    return all(
        t.delay == 0 and (t.constant == 0 or (t.constant == 1 and (t.columns, t.rows) in joints))
        for t in inner
    )


def is_passive(
    equations: Equations, node_count: int, graph: Graph, evaluation_ranges: ModelEvaluationRanges
) -> bool:
    """Say whether the whole netlist is a network of passive parts.

    The unknowns below `node_count` are voltages.
    """
    every = np.arange(1, equations.size)
    whole = EquationBlock(graph, equations.terms, every, every)
    return whole.is_passive(node_count, evaluation_ranges.positive, evaluation_ranges.start)


def passive_squared_gain_bound(equations: Equations, node_count: int, output: Pair) -> Real:
    """Return an upper bound on a passive netlist's squared output voltage, or infinity.

    A bound is known only if one voltage source drives the netlist through a resistor, and a load
    resistor lies across the output. The load cannot take more than the source's available power.
    """
    drives = [(pair, amount) for pair, amount in equations.drives if amount]
    if len(drives) != 1 or drives[0][0][0] < node_count:
        return math.inf
    [(branch, amount)] = drives
    terms = equations.terms
    source_terms = [term for term in terms if branch in (term.rows, term.columns)]
    for end in source_terms[0].rows if len(source_terms) == 2 else ():
        beside = [
            t
            for t in terms
            if end in (*t.rows, *t.columns) and all(t is not o for o in source_terms)
        ]
        if end and len(beside) == 1 and end not in output:
            source = _conductance_across(beside, beside[0].rows)
            load = _conductance_across(terms, output)
            if source != 0 and load != 0:
                return abs(amount) ** 2 * (1 + 1e-15) / 4 * source / load
    return math.inf


def _conductance_across(stamps: Sequence[RankOneStamp], node_pair: Pair) -> Real:
    """Return the conductance of the resistors that lie directly across two nodes."""
    across = [t for t in stamps if t.rows == t.columns and {*t.rows} == {*node_pair}]
    return sum((t.constant for t in across if t.reactive == t.delay == 0), 0.0)
