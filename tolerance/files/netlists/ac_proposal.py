"""The specifications that `tolerance init` proposes for a circuit's frequency response."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import islice, product

import numpy as np

from design.arrays import Floats
from design.responses import POWER_FLOOR, Response
from tolerance.errors import InputError
from tolerance.files.netlists.dc_proposal import propose_dc_specs
from tolerance.files.netlists.guesses import likely_input_sources
from tolerance.files.netlists.outputs import likely_output_nodes
from tolerance.files.netlists.passband import (
    FLAT_DB,
    LEAKING_DB,
    SLACK_DB,
    Passband,
    find_passband,
    propose_cutoff_frequency_specs,
    propose_notch_gain_specs,
    propose_single_frequency_gain_specs,
)
from tolerance.files.netlists.problem_template import ProblemFileTemplate, ProposedSpecs
from tolerance.files.netlists.spec_drafts import SpecDraft, format_toml_value
from tolerance.files.netlists.terminals import sources_with_portnum
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.spice.setup import directives_and_commands_of_kinds, first_ac_band

_SILENT_DB = -200.0  # a gain that stays below this is zero, or what rounding leaves of it
_SLOPE_RATIO = 2.0  # A band that is narrower, at an end of the sweep, is only a slope.
_STRAY_HERTZ = 1e7  # Devices' capacitances pass what lies above this, whatever the circuit is for.
_MOST_GUESSES = 12  # pairs of an output and a source that are tried, each by reading the netlist
_ANY_SWEEP = (1.0, 1e10)  # where the passband is sought if the netlist has no .ac line
_HIGH_PASS_RATIO = 100.0  # of the ends of a high-pass band, where no sweep gives it an upper end


def propose_ac_specs(template: ProblemFileTemplate) -> ProposedSpecs:
    """Propose a passband, and DC voltages too if the netlist has an .op line."""
    netlist = template.netlist
    options = netlist.options
    ports = len(options.ports or sources_with_portnum(netlist.circuit))
    if options.ports:
        listed = f"ports = {format_toml_value(list(options.ports))}"
        terminals = [listed, "z0 = 50  # of a port that is named by its node"]
        return _propose_passband_for_terminals(template, terminals, ports)[0]
    if ports and not options.output:
        return _propose_passband_for_terminals(template, [], ports)[0]
    proposal = _propose_passband_at_likely_output(template, ports)
    if ports or not directives_and_commands_of_kinds(netlist.top, "op"):
        return proposal
    try:
        levels = [spec for spec in propose_dc_specs(template).specs if spec.limits]
    except InputError as error:
        warning = f"No DC voltage is proposed: {error}"
        return replace(proposal, warnings=[*proposal.warnings, warning])
    return replace(proposal, specs=[*proposal.specs, *levels])


def _propose_passband_at_likely_output(
    template: ProblemFileTemplate, port_count: int
) -> ProposedSpecs:
    """Propose a passband specification, guessing the output node and the input source.

    The likeliest pair with a gain above zero is used.
    """
    netlist = template.netlist
    options = netlist.options
    outputs = (
        [options.output]
        if options.output
        else likely_output_nodes(netlist.circuit, netlist.plotted_nodes)
    )
    sources = [options.source] if options.source else likely_input_sources(netlist.circuit)
    silent = []
    for output, source in islice(product(outputs or ["out"], sources or [""]), _MOST_GUESSES):
        lines = [f"output = {format_toml_value(output)}"]
        warnings = netlist.guessed_output_warnings(output)
        if warnings:
            lines[0] += "  # a guess: name the node that you mean"
        lines += [f"source = {format_toml_value(source)}"] if source else []
        if len(sources) > 1:
            lines[1] += "  # a guess: name the source that you mean"
            warnings.append(
                f"The source {source} is a guess among {', '.join(sources[:_MOST_GUESSES])}. "
                "Name another with --source."
            )
        proposal, band = _propose_passband_for_terminals(template, lines, port_count)
        if band.top > _SILENT_DB:
            return replace(proposal, warnings=warnings)
        warnings.append(
            f"Nothing drives the output {output!r}: its gain from {source} stays below "
            f"{_SILENT_DB:g} dB. Check --output, --source and the nodes' spelling."
        )
        silent.append(ProposedSpecs([proposal.specs[0].without_limits("")], lines, warnings))
    return silent[0]


def _propose_passband_for_terminals(
    template: ProblemFileTemplate, terminal_toml_lines: list[str], port_count: int
) -> tuple[ProposedSpecs, Passband]:
    """Find the circuit's passband. Return a proposed specification for it, and the band.

    `terminal_toml_lines` are the [circuit] lines that name the ports, or the input and the
    output. The specification has no limits if the circuit has no real passband.
    """
    netlist = template.netlist
    stated = first_ac_band(netlist.top)
    sweep = stated or _ANY_SWEEP
    response = "reflection" if port_count == 1 else "gain"
    trial = SpecDraft(response, {"response": response, "band": list(sweep)}, {"upper": 0.5})
    problem = template.load_as_problem(ProposedSpecs([trial], terminal_toml_lines))
    band = find_passband(lambda at: _nominal_gain_in_db(problem, at), sweep)
    passive = port_count and not netlist.has_active_parts
    has_devices = netlist.circuit.reading.simulated
    reaches_the_top = math.isclose(band.high, sweep[1])
    if reaches_the_top and not stated and band.low > sweep[0]:
        band = band._replace(high=min(band.high, _HIGH_PASS_RATIO * band.low))
    spec = _propose_passband_spec(response, band, 0.0 if passive else math.inf)
    is_at_an_end = reaches_the_top or math.isclose(band.low, sweep[0])
    is_slope = is_at_an_end and band.high < _SLOPE_RATIO * band.low
    is_stray = has_devices and not stated and reaches_the_top and band.low > _STRAY_HERTZ
    is_off = band.top < (LEAKING_DB if has_devices else _SILENT_DB)
    is_slope = is_slope and sweep[1] > _SLOPE_RATIO * sweep[0] and not port_count
    if is_slope or is_stray or is_off:
        spec = replace(spec, name=response).without_limits("the circuit has no passband")
    specs = [spec]
    notch = (
        []
        if port_count or is_off
        else propose_notch_gain_specs(partial(_nominal_gain_in_db, problem), sweep)
    )
    if notch:
        specs = [spec, *notch] if spec.limits else notch
    elif is_slope and stated:
        specs = (
            propose_single_frequency_gain_specs(partial(_nominal_gain_in_db, problem), sweep)
            or specs
        )
    elif spec.limits and not port_count and (stated or not has_devices):
        specs += propose_cutoff_frequency_specs(partial(_nominal_gain_in_db, problem), band, sweep)
    return ProposedSpecs(specs, terminal_toml_lines), band


def _nominal_gain_in_db(problem: ToleranceProblem, frequencies: Floats) -> Floats:
    """Return the nominal gain in dB at each of the `frequencies`.

    For a reflection, return the fraction of the power that is not reflected, in dB.
    """
    response = problem.specs[0].response
    values = problem.model.evaluate(response, problem.start[None], frequencies).value[0]
    if response.type.is_reflection:
        values = 10 * np.log10(np.maximum(1 - values**2, POWER_FLOOR))
    return np.asarray(np.nan_to_num(values, nan=2 * _SILENT_DB))


def _propose_passband_spec(response: str, band: Passband, max_possible_gain_db: float) -> SpecDraft:
    """Return a specification of the gain or the reflection within the passband `band`.

    Gain limits lie a little outside the nominal gain. The upper one is left out if it would reach
    `max_possible_gain_db`, in dB, which the circuit cannot exceed.
    """
    low, high, top = band
    digits = 2 + max(0, -math.floor(math.log10(high / low - 1 + 1e-9)))
    edges = [format_quantity(edge, "Hz", digits) for edge in (low, high)]
    limits: dict[str, object] = {"upper": 0.5}
    if Response(response).type.is_transmission:
        top = round(top, 1)
        limits = {"lower": f"{top - FLAT_DB - SLACK_DB:.1f} dB"}
        if top + SLACK_DB < max_possible_gain_db:
            limits["upper"] = f"{top + SLACK_DB:.1f} dB"
    return SpecDraft("passband", {"response": response, "band": edges}, limits)
