"""The specifications that `tolerance init` proposes for an operating point or a DC sweep."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tolerance.files.netlists.inspected_netlist import MOST_OUTPUT_NODES
from tolerance.files.netlists.levels import dc_voltage_spec_without_limits, propose_dc_voltage_spec
from tolerance.files.netlists.outputs import nodes_by_output_likelihood
from tolerance.files.netlists.problem_template import (
    ProblemFileTemplate,
    ProposedSpecs,
    evaluate_limit_violations,
)
from tolerance.files.netlists.spec_drafts import SpecDraft
from tolerance.files.netlists.transfer_curves import SweptSource, propose_dc_transfer_curve_specs


def propose_dc_specs(template: ProblemFileTemplate) -> ProposedSpecs:
    """Propose limits around the DC voltages of the nodes that are likeliest to be outputs.

    An output behind a coupling capacitor is at 0 V, so other nodes are then used instead.
    """
    netlist = template.netlist
    specs = _dc_voltage_specs_for_nodes(template, netlist.candidate_output_nodes())
    if any(spec.limits for spec in specs) or netlist.options.output:
        return ProposedSpecs([spec for spec in specs if spec.limits] or specs)
    nodes = netlist.without_source_fixed_nodes(
        nodes_by_output_likelihood(netlist.circuit, netlist.plotted_nodes)
    )
    others = _dc_voltage_specs_for_nodes(template, nodes[: 2 * MOST_OUTPUT_NODES])
    biased = [spec for spec in others if spec.limits][:MOST_OUTPUT_NODES]
    warnings = [f"{specs[0].name} is left out, as {specs[0].doubt}."] if biased else []
    return ProposedSpecs(biased or specs, (), warnings)


def propose_dc_sweep_specs(
    template: ProblemFileTemplate, swept_source: SweptSource
) -> ProposedSpecs:
    """Propose limits on a switching threshold or on the end voltage of a DC sweep.

    They apply to the likeliest output node whose voltage changes with the swept source.
    """
    netlist = template.netlist
    nodes = netlist.candidate_output_nodes()
    drafts = [dc_voltage_spec_without_limits(node).with_zero_upper_limit() for node in nodes]
    problem = template.load_as_problem(
        ProposedSpecs(drafts, tables=swept_source.conditions_toml_lines)
    )
    column = [name.lower() for name in problem.names].index(swept_source.name.lower())
    points = np.tile(problem.start, (len(swept_source.values), 1))
    points[:, column] = swept_source.values
    proposals = []
    for node, limit in zip(nodes, problem.limits, strict=False):
        volts = evaluate_limit_violations(problem, limit, points)[:, 0]
        specs = propose_dc_transfer_curve_specs(node, swept_source, volts, netlist.supply_rails)
        tables = swept_source.end_of_sweep_bench_toml_lines if "bench" in specs[0].keys else []
        proposal = ProposedSpecs(specs, (), netlist.guessed_output_warnings(node), tables)
        if proposal.has_limits and not np.allclose(volts, volts[0]):
            return proposal
        proposals.append(proposal)
    return next((proposal for proposal in proposals if proposal.has_limits), proposals[0])


def _dc_voltage_specs_for_nodes(
    template: ProblemFileTemplate, nodes: Sequence[str]
) -> list[SpecDraft]:
    """Return a specification around the nominal DC voltage of each of the `nodes`."""
    problem = template.problem_to_evaluate_draft_specs(map(dc_voltage_spec_without_limits, nodes))
    return [
        propose_dc_voltage_spec(
            node,
            evaluate_limit_violations(problem, limit, problem.start[None]).item(),
            template.netlist.supply_rails,
        )
        for node, limit in zip(nodes, problem.limits, strict=False)
    ]
