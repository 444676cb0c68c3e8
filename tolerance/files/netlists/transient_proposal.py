"""The specifications that `tolerance init` proposes for a netlist's transient analysis."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from design.model import ModelError
from tolerance.errors import InputError
from tolerance.files.netlists.dc_proposal import propose_dc_specs
from tolerance.files.netlists.guesses import classify_transient_stimulus
from tolerance.files.netlists.levels import (
    UNSETTLED,
    NominalWaveform,
    StimulusShape,
    propose_waveform_specs,
    waveform_spec_without_limits,
)
from tolerance.files.netlists.problem_template import ProblemFileTemplate, ProposedSpecs
from tolerance.problem.quantities import format_quantity
from tolerance.spice.parts.reader import NetlistParsingFlags
from tolerance.spice.setup import TransientTiming

_LONGER = 5  # times its own length, for which a transient is run if it ends before it has settled
_MOST_EXTRA_WORK = 2e5  # time steps times parts of such a longer run, which then takes a moment


def propose_transient_specs(
    template: ProblemFileTemplate, transient: TransientTiming
) -> ProposedSpecs:
    """Propose limits on the netlist's transient, or on a longer one if that has not settled."""
    proposal = _propose_specs_for_time_window(template, transient.start, transient.stop)
    is_unsettled = any(spec.doubt == UNSETTLED for spec in proposal.specs)
    longer_work = _LONGER * transient.least_time_step_count * len(template.netlist.circuit.parts)
    if not is_unsettled or longer_work > _MOST_EXTRA_WORK:
        return proposal
    stop = _LONGER * transient.stop
    with suppress(InputError, ModelError):
        longer = _propose_specs_for_time_window(template, transient.start, stop)
        if longer.has_limits:
            warning = (
                "The output has not settled by the end of the netlist's transient, so that is "
                f"run for {format_quantity(stop, 's')}."
            )
            return replace(longer, warnings=[*longer.warnings, warning])
    return proposal


def _propose_specs_for_time_window(
    template: ProblemFileTemplate, start: float, stop: float
) -> ProposedSpecs:
    """Propose transient specifications for the likeliest output node with a usable waveform."""
    netlist = template.netlist
    nodes = netlist.candidate_output_nodes()
    problem = template.problem_to_evaluate_draft_specs(
        waveform_spec_without_limits("voltage", node, start, stop) for node in nodes
    )
    nominal = problem.start[None]
    stimulus = classify_transient_stimulus(
        netlist.flatten_nominal_circuit(NetlistParsingFlags(True, True, True)), stop
    )
    proposals: list[ProposedSpecs] = []
    for node, spec in zip(nodes, problem.specs, strict=False):
        grids = problem.model.simulated_frequency_grids(nominal, spec.response)
        steps = grids[0] if grids else np.empty(0)
        times = np.unique(
            np.clip(np.r_[0.0, steps, math.inf], *spec.domain.lowest_and_highest_frequency)
        )
        volts = problem.model.evaluate(spec.response, nominal, times).value[0]
        wave = NominalWaveform(times, volts)
        if not proposals and stimulus.shape == StimulusShape.NONE and wave.is_constant:
            # The operating point gives the same voltages, and its stability is checked too.
            return propose_dc_specs(template)
        specs = propose_waveform_specs(node, wave, netlist.supply_rails, stimulus)
        proposals.append(ProposedSpecs(specs, (), netlist.guessed_output_warnings(node)))
    if any(spec.doubt == UNSETTLED for spec in proposals[0].specs):
        return proposals[0]  # Another node that has settled is not what the circuit is for.
    return next((proposal for proposal in proposals if proposal.has_limits), proposals[0])
