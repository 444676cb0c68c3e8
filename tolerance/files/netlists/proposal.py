"""A first problem file for a netlist, about what the netlist itself measures or simulates.

This module chooses among the analyses. `ac_proposal`, `dc_proposal`, `transient_proposal` and
`meas_proposal` propose the specifications, and `problem_template` writes the text.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from design.model import ModelError
from tolerance.errors import InputError
from tolerance.files.netlists.ac_proposal import propose_ac_specs
from tolerance.files.netlists.dc_proposal import propose_dc_specs, propose_dc_sweep_specs
from tolerance.files.netlists.guesses import names_of_meas_lines
from tolerance.files.netlists.init_options import InitOptions
from tolerance.files.netlists.inspected_netlist import InspectedNetlist
from tolerance.files.netlists.meas_proposal import propose_specs_for_meas_lines
from tolerance.files.netlists.problem_template import ProblemFileTemplate, ProposedSpecs
from tolerance.files.netlists.terminals import sources_with_portnum
from tolerance.files.netlists.transfer_curves import first_swept_source
from tolerance.files.netlists.transient_proposal import propose_transient_specs
from tolerance.files.netlists.unaffected_limits import (
    drop_limits_no_tolerance_affects,
    with_varying_supplies,
)
from tolerance.spice.setup import directives_and_commands_of_kinds, first_transient_timing

__all__ = ["InitOptions", "propose_problem_file_text"]

_SpecProposer = Callable[[ProblemFileTemplate], ProposedSpecs]


def propose_problem_file_text(
    netlist: str, out: Path, init_options: InitOptions
) -> tuple[str, tuple[str, ...]]:
    """Return the text of the problem file that `init` proposes for a netlist, and any warnings.

    `out` is the path under which it will be saved. The text has been parsed once, so it is known to
    load.
    """
    if not out.parent.is_dir():
        raise InputError(f"{out}: there is no such folder; make it, or give --out another place")
    template = ProblemFileTemplate(InspectedNetlist(netlist, out.parent, init_options))
    return _file_text_and_warnings(template)


def _file_text_and_warnings(template: ProblemFileTemplate) -> tuple[str, tuple[str, ...]]:
    """Return the text of the proposed problem file, and the warnings about it.

    The netlist's analyses are tried in turn, and the first one that yields limits is used.
    """
    netlist = template.netlist
    errors: list[Exception] = []
    proposals = []
    unmoved = []  # the proposals that lost their limits, because no tolerance affects them
    for propose in _spec_proposers_best_first(netlist):
        try:
            proposal = propose(template)
            proposals.append(drop_limits_no_tolerance_affects(template, proposal))
        except (InputError, ModelError) as error:
            is_located = isinstance(error, InputError)
            errors.append(error if is_located else InputError(f"{netlist.given_path}: {error}"))
            continue
        if proposals[-1].has_limits:
            break
        if proposal.has_limits:
            unmoved.append(proposal)
    else:
        with suppress(InputError, ModelError):
            proposals += [
                drop_limits_no_tolerance_affects(template, with_varying_supplies(template, p))
                for p in unmoved[:1]
            ]
    if not proposals:
        raise errors[0]
    chosen = proposals[-1] if proposals[-1].has_limits else proposals[0]
    unlimited = (spec for spec in chosen.specs if spec.doubt)
    return template.text_with(chosen), (
        *chosen.warnings,
        *(
            f"No limit is proposed for {spec.name}, as {spec.doubt}. Fill in its limits, or "
            "specify something else."
            for spec in unlimited
        ),
        *(
            f"The model of {name} cannot be run, so an ideal op-amp stands in. Fill in "
            f"[parts.{name}] from its datasheet, or give a plain SPICE model with --library."
            for name in netlist.pins_of_stand_in_opamps
        ),
        *(f"Another analysis was tried first: {error}" for error in errors[:1]),
    )


def _spec_proposers_best_first(netlist: InspectedNetlist) -> list[_SpecProposer]:
    """Return the functions that can propose specifications for this netlist, the best first."""
    top = netlist.top
    circuit = netlist.circuit
    options = netlist.options
    if options.ports or options.source or sources_with_portnum(circuit):
        return [propose_ac_specs]
    transient = first_transient_timing(top)
    is_swept = bool(directives_and_commands_of_kinds(top, "ac", "sp", "noise"))
    is_at_dc = bool(directives_and_commands_of_kinds(top, "op", "dc", "tf"))
    is_driven = any(part.drive for part in circuit.independent_sources.values())
    ways: list[_SpecProposer] = []
    if names_of_meas_lines(top) and not options.output:
        ways.append(propose_specs_for_meas_lines)
    if is_swept:
        ways.append(propose_ac_specs)
    if transient:
        ways.append(partial(propose_transient_specs, transient=transient))
    swept_source = first_swept_source(top, circuit)
    if swept_source:
        ways.append(partial(propose_dc_sweep_specs, swept_source=swept_source))
    if not is_swept and (is_driven or not (circuit.reading.simulated or is_at_dc)):
        has_signal = any(
            part.drive or part.has_waveform for part in circuit.independent_sources.values()
        )
        is_meant = not transient or (has_signal and not circuit.reading.simulated)
        ways += [propose_ac_specs] if is_meant else []
    if is_at_dc or (circuit.reading.simulated and not transient):
        ways.append(propose_dc_specs)
    return ways
