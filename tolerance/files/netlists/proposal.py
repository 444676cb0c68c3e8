"""A first problem file for a netlist, about what the netlist itself measures or simulates."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice, product
from pathlib import Path

import numpy as np

from design.arrays import Floats
from design.model import ModelError
from design.responses import POWER_FLOOR, Response
from design.specs.limits import Limit
from design.symbolic.expressions import Value
from tolerance.errors import InputError
from tolerance.files.kinds.spice import read_netlist
from tolerance.files.loading import file_reader_for, parse_problem
from tolerance.files.netlists.first_tables import (
    bom_toml_lines,
    class_tolerance_toml_lines,
    parameter_toml_lines,
)
from tolerance.files.netlists.guesses import (
    classify_transient_stimulus,
    likely_input_sources,
    names_of_meas_lines,
    supply_rails,
    voltages_of_supply_sources,
)
from tolerance.files.netlists.levels import (
    UNSETTLED,
    NominalWaveform,
    StimulusShape,
    SupplyRails,
    dc_voltage_spec_without_limits,
    propose_dc_voltage_spec,
    propose_waveform_specs,
    waveform_spec_without_limits,
)
from tolerance.files.netlists.outputs import (
    OUTPUT_NAMES,
    likely_output_nodes,
    nodes_by_output_likelihood,
    nodes_fixed_by_voltage_sources,
    nodes_plotted_by_netlist,
)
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
from tolerance.files.netlists.simulated import adding_advice_to_ngspice_errors
from tolerance.files.netlists.spec_drafts import ROOM, WIDE_ROOM, SpecDraft, format_toml_value
from tolerance.files.netlists.terminals import sources_with_portnum
from tolerance.files.netlists.transfer_curves import (
    SweptSource,
    first_swept_source,
    propose_dc_transfer_curve_specs,
)
from tolerance.files.netlists.vendor_opamps import (
    opamp_type_toml_template,
    pins_of_opamps_without_usable_model,
)
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.source import ProblemReadingContext
from tolerance.files.specs import GUESSED_LIMITS
from tolerance.printable import without_control_characters
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.spice.cards import UnsupportedByEngineError
from tolerance.spice.datasheet_opamp import DatasheetOpAmp
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.base import NgspiceOnlyPart
from tolerance.spice.parts.controlled import ControlledSource
from tolerance.spice.parts.reader import NetlistParsingFlags
from tolerance.spice.scopes import PartOrParamValue
from tolerance.spice.setup import (
    TransientTiming,
    directives_and_commands_of_kinds,
    first_ac_band,
    first_transient_timing,
)

_SILENT_DB = -200.0  # a gain that stays below this is zero, or what rounding leaves of it
_SLOPE_RATIO = 2.0  # A band that is narrower, at an end of the sweep, is only a slope.
_STRAY_HERTZ = 1e7  # Devices' capacitances pass what lies above this, whatever the circuit is for.
_MOST_GUESSES = 12  # pairs of an output and a source that are tried, each by reading the netlist
_ANY_SWEEP = (1.0, 1e10)  # where the passband is sought if the netlist has no .ac line
_HIGH_PASS_RATIO = 100.0  # of the ends of a high-pass band, where no sweep gives it an upper end
_MOST_NODES = 4  # that are tried, where no node is called the output
_MOST_MEASURES = 12  # .meas lines, each of which may have to be simulated by itself
_LEAST_MEASURE = 1e-15  # A value below the smallest of SPICE's scales is zero.
_LEAST_SCATTER = 1e-4  # of an error: it is 5 ppm of a level, and 0.0001 dB of a gain
_BAND_POINTS = 20  # at which a band is compared between outcomes
_LONGER = 5  # times its own length, for which a transient is run if it ends before it has settled
_MOST_EXTRA_WORK = 2e5  # time steps times parts of such a longer run, which then takes a moment
_SUPPLY_TOLERANCE = 0.05  # which is usual for a regulated supply
_ADVICE = """\
# A proposal, drawn around the nominal values. Replace it with what you need, such as stopbands:
# centering gives up whatever no specification asks for."""


@dataclass(frozen=True)
class InitOptions:
    """The options that the user gave to `tolerance init`.

    Paths are relative to the working folder.
    """

    by_class: Mapping[str, str]
    output: str | None = None
    source: str | None = None
    ports: Sequence[str] = ()
    libraries: Sequence[str] = ()
    bom: str | None = None


@dataclass(frozen=True)
class _ProposedSpecs:
    """Specifications that `init` proposes, with the [circuit] lines for their input and output."""

    specs: Sequence[SpecDraft]
    terminals: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[str] = ()  # the lines of any [conditions] or [benches]

    @property
    def has_limits(self) -> bool:
        return any(spec.limits for spec in self.specs)


def propose_problem_file_text(
    netlist: str, out: Path, init_options: InitOptions
) -> tuple[str, tuple[str, ...]]:
    """Return the text of the problem file that `init` proposes for a netlist, and any warnings.

    `out` is the path under which it will be saved. The text has been parsed once, so it is known to
    load.
    """
    if not out.parent.is_dir():
        raise InputError(f"{out}: there is no such folder; make it, or give --out another place")
    return _StarterProblemFileWriter(netlist, out.parent, init_options).file_text_and_warnings()


class _StarterProblemFileWriter:
    """Writes a first problem file for a netlist, with limits around its nominal behaviour."""

    def __init__(self, netlist: str, folder: Path, choices: InitOptions) -> None:
        self._label = netlist
        self._folder = folder
        self._choices = choices
        path, *libraries = (_relative_path(name, folder) for name in (netlist, *choices.libraries))
        source = ProblemReadingContext(netlist, file_reader_for(folder), folder=folder)
        self._source = source
        values: list[PartOrParamValue] = []

        def resolve(named: PartOrParamValue) -> Value:
            values.append(named)
            return named.value

        self._netlist, _ = read_netlist(source, "", path, libraries)
        self._top = top = self._netlist.top
        self._shown = nodes_plotted_by_netlist(top, Path(netlist))
        with source.reporting_errors_at(""):
            self._opamps = pins_of_opamps_without_usable_model(self._netlist)
            try:
                self._circuit = FlatCircuit(self._expand_subcircuits(resolve))
            except UnsupportedByEngineError:
                values.clear()
                with adding_advice_to_ngspice_errors():
                    self._circuit = FlatCircuit(
                        self._expand_subcircuits(resolve), NetlistParsingFlags(True, True)
                    )
        bom = None if choices.bom is None else _relative_path(choices.bom, folder)
        catalog = PartCatalog(source, {}, {}, bom)
        ends = {port.lower() for port in choices.ports}
        self._head = [
            f"# A tolerance problem for {without_control_characters(path)}. "
            "Set the specifications, and then run",
            "# `tolerance check` or `tolerance center` on this file.",
            "",
            *(bom_toml_lines(bom) if bom else []),
            *(opamp_type_toml_template(name, pins) for name, pins in self._opamps.items()),
            *parameter_toml_lines(top, values, ends, choices.by_class, catalog),
            "",
            "[circuit]",
            'kind = "spice"',
            f"file = {format_toml_value(path)}",
            *([f"libraries = {format_toml_value(libraries)}"] if libraries else []),
        ]

    def file_text_and_warnings(self) -> tuple[str, tuple[str, ...]]:
        """Return the text of the proposed problem file, and the warnings about it.

        The netlist's analyses are tried in turn, and the first one that yields limits is used.
        """
        errors: list[Exception] = []
        proposals = []
        unmoved = []  # the proposals that lost their limits, because no tolerance affects them
        for propose in self._spec_proposers_best_first():
            try:
                proposal = propose()
                proposals.append(self._drop_limits_no_tolerance_affects(proposal))
            except (InputError, ModelError) as error:
                is_located = isinstance(error, InputError)
                errors.append(error if is_located else InputError(f"{self._label}: {error}"))
                continue
            if proposals[-1].has_limits:
                break
            if proposal.has_limits:
                unmoved.append(proposal)
        else:
            with suppress(InputError, ModelError):
                proposals += [
                    self._drop_limits_no_tolerance_affects(self._with_varying_supplies(p))
                    for p in unmoved[:1]
                ]
        if not proposals:
            raise errors[0]
        chosen = proposals[-1] if proposals[-1].has_limits else proposals[0]
        unlimited = (spec for spec in chosen.specs if spec.doubt)
        return self._problem_file_text(chosen), (
            *chosen.warnings,
            *(
                f"No limit is proposed for {spec.name}, as {spec.doubt}. Fill in its limits, or "
                "specify something else."
                for spec in unlimited
            ),
            *(
                f"The model of {name} cannot be run, so an ideal op-amp stands in. Fill in "
                f"[parts.{name}] from its datasheet, or give a plain SPICE model with --library."
                for name in self._opamps
            ),
            *(f"Another analysis was tried first: {error}" for error in errors[:1]),
        )

    def _spec_proposers_best_first(self) -> list[Callable[[], _ProposedSpecs]]:
        """Return the methods that can propose specifications for this netlist, the best first."""
        top = self._top
        circuit = self._circuit
        choices = self._choices
        if choices.ports or choices.source or sources_with_portnum(circuit):
            return [self._propose_ac_specs]
        transient = first_transient_timing(top)
        is_swept = bool(directives_and_commands_of_kinds(top, "ac", "sp", "noise"))
        is_at_dc = bool(directives_and_commands_of_kinds(top, "op", "dc", "tf"))
        is_driven = any(part.drive for part in circuit.independent_sources.values())
        ways: list[Callable[[], _ProposedSpecs]] = []
        if names_of_meas_lines(top) and not choices.output:
            ways.append(self._propose_specs_for_meas_lines)
        if is_swept:
            ways.append(self._propose_ac_specs)
        if transient:
            ways.append(partial(self._propose_transient_specs, transient))
        swept_source = first_swept_source(top, circuit)
        if swept_source:
            ways.append(partial(self._propose_dc_sweep_specs, swept_source))
        if not is_swept and (is_driven or not (circuit.reading.simulated or is_at_dc)):
            has_signal = any(
                part.drive or part.has_waveform for part in circuit.independent_sources.values()
            )
            is_meant = not transient or (has_signal and not circuit.reading.simulated)
            ways += [self._propose_ac_specs] if is_meant else []
        if is_at_dc or (circuit.reading.simulated and not transient):
            ways.append(self._propose_dc_specs)
        return ways

    def _propose_specs_for_meas_lines(self) -> _ProposedSpecs:
        """Propose limits around the values of the netlist's .meas lines."""
        drafts = [
            SpecDraft(name, {"response": "measure", "of": name})
            for name in names_of_meas_lines(self._top)[:_MOST_MEASURES]
        ]
        with suppress(InputError, ModelError):
            return _ProposedSpecs(self._add_limits_around_nominal(drafts))
        warnings = []
        specs = []
        errors = []
        for draft in drafts:
            try:
                specs += self._add_limits_around_nominal([draft])
            except InputError as error:
                errors.append(error)
                warnings.append(f"The .meas {draft.name} is left out: {error}")
        if not specs:
            raise errors[0]
        return _ProposedSpecs(specs, (), warnings)

    def _add_limits_around_nominal(self, drafts: Sequence[SpecDraft]) -> list[SpecDraft]:
        problem = self._problem_to_evaluate_draft_specs(drafts)
        specs = []
        for draft, limit in zip(drafts, problem.limits, strict=False):
            value = _evaluate_limit_violations(problem, limit, problem.start[None]).item()
            unit = limit.spec.measurement.unit
            if not _LEAST_MEASURE < abs(value) < math.inf:
                specs.append(draft.without_limits("it is zero or has no value"))
            elif unit == "dB":
                specs.append(draft.with_limits_around(value, unit, SLACK_DB / abs(value)))
            else:
                specs.append(
                    draft.with_limits_around(value, unit, ROOM if unit == "V" else WIDE_ROOM)
                )
        return specs

    def _propose_transient_specs(self, transient: TransientTiming) -> _ProposedSpecs:
        """Propose limits on the netlist's transient, or on a longer one if that has not settled."""
        proposal = self._propose_specs_for_time_window(transient.start, transient.stop)
        is_unsettled = any(spec.doubt == UNSETTLED for spec in proposal.specs)
        longer_work = _LONGER * transient.least_time_step_count * len(self._circuit.parts)
        if not is_unsettled or longer_work > _MOST_EXTRA_WORK:
            return proposal
        stop = _LONGER * transient.stop
        with suppress(InputError, ModelError):
            longer = self._propose_specs_for_time_window(transient.start, stop)
            if longer.has_limits:
                warning = (
                    "The output has not settled by the end of the netlist's transient, so that is "
                    f"run for {format_quantity(stop, 's')}."
                )
                return replace(longer, warnings=[*longer.warnings, warning])
        return proposal

    def _propose_specs_for_time_window(self, start: float, stop: float) -> _ProposedSpecs:
        """Propose transient specifications for the likeliest output node with a usable waveform."""
        nodes = self._candidate_output_nodes()
        problem = self._problem_to_evaluate_draft_specs(
            waveform_spec_without_limits("voltage", node, start, stop) for node in nodes
        )
        nominal = problem.start[None]
        stimulus = classify_transient_stimulus(
            self._flatten_nominal_circuit(NetlistParsingFlags(True, True, True)), stop
        )
        proposals: list[_ProposedSpecs] = []
        for node, spec in zip(nodes, problem.specs, strict=False):
            steps = (
                problem.model.simulated_frequency_grids(nominal, spec.response) or [np.empty(0)]
            )[0]
            times = np.unique(
                np.clip(np.r_[0.0, steps, math.inf], *spec.domain.lowest_and_highest_frequency)
            )
            volts = problem.model.evaluate(spec.response, nominal, times).value[0]
            wave = NominalWaveform(times, volts)
            if not proposals and stimulus.shape == StimulusShape.NONE and wave.is_constant:
                # The operating point gives the same voltages, and its stability is checked too.
                return self._propose_dc_specs()
            specs = propose_waveform_specs(node, wave, self._supply_rails, stimulus)
            proposals.append(_ProposedSpecs(specs, (), self._guessed_output_warnings(node)))
        if any(spec.doubt == UNSETTLED for spec in proposals[0].specs):
            return proposals[0]  # Another node that has settled is not what the circuit is for.
        return next((proposal for proposal in proposals if proposal.has_limits), proposals[0])

    def _propose_dc_sweep_specs(self, swept_source: SweptSource) -> _ProposedSpecs:
        """Propose limits on a switching threshold or on the end voltage of a DC sweep.

        They apply to the likeliest output node whose voltage changes with the swept source.
        """
        nodes = self._candidate_output_nodes()
        drafts = [dc_voltage_spec_without_limits(node).with_zero_upper_limit() for node in nodes]
        problem = self._load_as_problem(
            _ProposedSpecs(drafts, tables=swept_source.conditions_toml_lines)
        )
        column = [name.lower() for name in problem.names].index(swept_source.name.lower())
        points = np.tile(problem.start, (len(swept_source.values), 1))
        points[:, column] = swept_source.values
        proposals = []
        for node, limit in zip(nodes, problem.limits, strict=False):
            volts = _evaluate_limit_violations(problem, limit, points)[:, 0]
            specs = propose_dc_transfer_curve_specs(node, swept_source, volts, self._supply_rails)
            tables = swept_source.end_of_sweep_bench_toml_lines if "bench" in specs[0].keys else []
            proposal = _ProposedSpecs(specs, (), self._guessed_output_warnings(node), tables)
            if proposal.has_limits and not np.allclose(volts, volts[0]):
                return proposal
            proposals.append(proposal)
        return next((proposal for proposal in proposals if proposal.has_limits), proposals[0])

    def _with_varying_supplies(self, proposal: _ProposedSpecs) -> _ProposedSpecs:
        """Return the proposed specifications with each supply voltage varying over a range.

        The ranges are operating conditions. They serve a circuit of transistors alone, in which no
        part has a tolerance.
        """
        swept = first_swept_source(self._top, self._circuit)
        lines = []
        for name, level in voltages_of_supply_sources(
            self._flatten_nominal_circuit(NetlistParsingFlags(True, True))
        ).items():
            ends = sorted(level * (1 + side * _SUPPLY_TOLERANCE) for side in (-1, 1))
            if not (swept and swept.name.lower() == name.lower()):
                volts = [format_quantity(end, "V") for end in ends]
                lines.append(f"{format_toml_value(name)} = {format_toml_value(volts)}")
        if not (lines and self._circuit.reading.simulated):
            return proposal
        warning = (
            "No resistor, capacitor or inductor moves the specifications, so the supplies vary by "
            f"{_SUPPLY_TOLERANCE:.0%}, which is a guess. A model's values, such as a threshold "
            "voltage, can scatter under [parameters]."
        )
        held = nodes_fixed_by_voltage_sources(self._circuit)
        specs = [
            s
            for s in proposal.specs
            if self._circuit.node_number(str(s.keys.get("of"))) not in held
        ]
        tables = [*proposal.tables, "", "[conditions]", *lines]
        return replace(proposal, specs=specs, tables=tables, warnings=[*proposal.warnings, warning])

    def _propose_dc_specs(self) -> _ProposedSpecs:
        """Propose limits around the DC voltages of the nodes that are likeliest to be outputs.

        An output behind a coupling capacitor is at 0 V, so other nodes are then used instead.
        """
        specs = self._dc_voltage_specs_for_nodes(self._candidate_output_nodes())
        if any(spec.limits for spec in specs) or self._choices.output:
            return _ProposedSpecs([spec for spec in specs if spec.limits] or specs)
        nodes = self._without_source_fixed_nodes(
            nodes_by_output_likelihood(self._circuit, self._shown)
        )
        others = self._dc_voltage_specs_for_nodes(nodes[: 2 * _MOST_NODES])
        biased = [spec for spec in others if spec.limits][:_MOST_NODES]
        warnings = [f"{specs[0].name} is left out, as {specs[0].doubt}."] if biased else []
        return _ProposedSpecs(biased or specs, (), warnings)

    def _dc_voltage_specs_for_nodes(self, nodes: Sequence[str]) -> list[SpecDraft]:
        problem = self._problem_to_evaluate_draft_specs(map(dc_voltage_spec_without_limits, nodes))
        return [
            propose_dc_voltage_spec(
                node,
                _evaluate_limit_violations(problem, limit, problem.start[None]).item(),
                self._supply_rails,
            )
            for node, limit in zip(nodes, problem.limits, strict=False)
        ]

    def _propose_ac_specs(self) -> _ProposedSpecs:
        """Propose a passband, and DC voltages too if the netlist has an .op line."""
        choices = self._choices
        ports = len(choices.ports or sources_with_portnum(self._circuit))
        if choices.ports:
            listed = f"ports = {format_toml_value(list(choices.ports))}"
            terminals = [listed, "z0 = 50  # of a port that is named by its node"]
            return self._propose_passband_for_terminals(terminals, ports)[0]
        if ports and not choices.output:
            return self._propose_passband_for_terminals([], ports)[0]
        proposal = self._propose_passband_at_likely_output(ports)
        if ports or not directives_and_commands_of_kinds(self._top, "op"):
            return proposal
        try:
            levels = [spec for spec in self._propose_dc_specs().specs if spec.limits]
        except InputError as error:
            warning = f"No DC voltage is proposed: {error}"
            return replace(proposal, warnings=[*proposal.warnings, warning])
        return replace(proposal, specs=[*proposal.specs, *levels])

    def _propose_passband_at_likely_output(self, port_count: int) -> _ProposedSpecs:
        """Propose a passband specification, guessing the output node and the input source.

        The likeliest pair with a gain above zero is used.
        """
        choices = self._choices
        outputs = (
            [choices.output] if choices.output else likely_output_nodes(self._circuit, self._shown)
        )
        sources = [choices.source] if choices.source else likely_input_sources(self._circuit)
        silent = []
        for output, source in islice(product(outputs or ["out"], sources or [""]), _MOST_GUESSES):
            lines = [f"output = {format_toml_value(output)}"]
            warnings = self._guessed_output_warnings(output)
            if warnings:
                lines[0] += "  # a guess: name the node that you mean"
            lines += [f"source = {format_toml_value(source)}"] if source else []
            if len(sources) > 1:
                lines[1] += "  # a guess: name the source that you mean"
                warnings.append(
                    f"The source {source} is a guess among {', '.join(sources[:_MOST_GUESSES])}. "
                    "Name another with --source."
                )
            proposal, band = self._propose_passband_for_terminals(lines, port_count)
            if band.top > _SILENT_DB:
                return replace(proposal, warnings=warnings)
            warnings.append(
                f"Nothing drives the output {output!r}: its gain from {source} stays below "
                f"{_SILENT_DB:g} dB. Check --output, --source and the nodes' spelling."
            )
            silent.append(_ProposedSpecs([proposal.specs[0].without_limits("")], lines, warnings))
        return silent[0]

    def _propose_passband_for_terminals(
        self, terminal_toml_lines: list[str], port_count: int
    ) -> tuple[_ProposedSpecs, Passband]:
        """Find the circuit's passband. Return a proposed specification for it, and the band.

        `terminal_toml_lines` are the [circuit] lines that name the ports, or the input and the
        output. The specification has no limits if the circuit has no real passband.
        """
        stated = first_ac_band(self._top)
        sweep = stated or _ANY_SWEEP
        response = "reflection" if port_count == 1 else "gain"
        trial = SpecDraft(response, {"response": response, "band": list(sweep)}, {"upper": 0.5})
        problem = self._load_as_problem(_ProposedSpecs([trial], terminal_toml_lines))
        band = find_passband(lambda at: _nominal_gain_in_db(problem, at), sweep)
        passive = port_count and not self._has_active_parts
        has_devices = self._circuit.reading.simulated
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
            specs += propose_cutoff_frequency_specs(
                partial(_nominal_gain_in_db, problem), band, sweep
            )
        return _ProposedSpecs(specs, terminal_toml_lines), band

    def _drop_limits_no_tolerance_affects(self, proposal: _ProposedSpecs) -> _ProposedSpecs:
        """Return the proposed specifications without limits that no tolerance can affect.

        They are loaded as a problem for this, which also shows that they are valid.
        """
        problem = self._load_as_problem(proposal)
        # Uneven shares of the tolerances, so that the parts of a ratio do not cancel.
        shares = np.random.default_rng(0).uniform(-1, 1, (2, len(problem.parameters)))
        reach = [p.tolerance * (p.value if p.relative else 1) for p in problem.parameters]
        points = np.vstack([problem.start, problem.start + shares * reach])
        moving = set()
        for limit in (limit for limit in problem.limits if limit.spec.has_limit):
            try:
                errors = _evaluate_limit_violations(problem, limit, points)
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

    def _candidate_output_nodes(self) -> list[str]:
        output = self._choices.output
        likely = [output] if output else likely_output_nodes(self._circuit, self._shown)
        return self._without_source_fixed_nodes(likely)[:_MOST_NODES] or ["out"]

    def _without_source_fixed_nodes(self, nodes: list[str]) -> list[str]:
        """Return the `nodes` that voltage sources do not fix, or all if that leaves none."""
        held = nodes_fixed_by_voltage_sources(self._circuit)
        return [node for node in nodes if self._circuit.node_number(node) not in held] or nodes

    def _guessed_output_warnings(self, node: str) -> list[str]:
        if self._choices.output or node in OUTPUT_NAMES:
            return []
        return [f"The output {node!r} is a guess. Name another with --output."]

    @property
    def _has_active_parts(self) -> bool:
        parts = self._circuit.parts.values()
        return any(isinstance(part, ControlledSource | NgspiceOnlyPart) for part in parts)

    @cached_property
    def _supply_rails(self) -> SupplyRails:
        """The lowest and the highest supply voltage.

        Both are 0 for a passive circuit, since its sources are inputs and not supplies.
        """
        if self._has_active_parts:
            with suppress(InputError, ModelError):
                return supply_rails(self._flatten_nominal_circuit(NetlistParsingFlags(True, True)))
        return SupplyRails()

    def _flatten_nominal_circuit(self, parsing_flags: NetlistParsingFlags) -> FlatCircuit:
        """Return the circuit with its subcircuits expanded and its parts at nominal values.

        The `parsing_flags` say which aspects of the netlist are parsed.
        """
        with self._source.reporting_errors_at(""):
            return FlatCircuit(self._expand_subcircuits(lambda named: named.value), parsing_flags)

    def _expand_subcircuits(
        self, resolve_value: Callable[[PartOrParamValue], Value]
    ) -> ExpandedNetlist:
        models = {
            name.lower(): DatasheetOpAmp.from_datasheet_values(name, pins, ["gain"], 0.0)
            for name, pins in self._opamps.items()
        }
        return ExpandedNetlist(self._netlist, resolve_value, opamp_model=models.get)

    def _problem_file_text(self, proposal: _ProposedSpecs) -> str:
        tolerances = class_tolerance_toml_lines(self._top, self._choices.by_class)
        specs = [spec.toml_table_text for spec in proposal.specs]
        circuit = [*self._head, *proposal.terminals, *tolerances]
        return "\n".join([*circuit, *proposal.tables, "", _ADVICE, *specs])

    def _load_as_problem(self, proposal: _ProposedSpecs) -> ToleranceProblem:
        """Write proposed specifications as problem file text, and load that as a problem.

        Its paths are relative to the folder of the new file.
        """
        text = self._problem_file_text(proposal)
        return parse_problem(text, self._label, file_reader_for(self._folder), folder=self._folder)

    def _problem_to_evaluate_draft_specs(self, drafts: Iterable[SpecDraft]) -> ToleranceProblem:
        """Return a temporary problem for evaluating the proposed specifications `drafts`.

        Each gets an upper limit of 0, so that its violation equals its measured value. Any limits
        on op-amps' headroom come after theirs.
        """
        return self._load_as_problem(
            _ProposedSpecs([draft.with_zero_upper_limit() for draft in drafts])
        )


def _relative_path(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # it lies on another drive
        return Path(path).absolute().as_posix()


def _evaluate_limit_violations(
    problem: ToleranceProblem, limit: Limit, parameter_vectors: Floats
) -> Floats:
    """Return by how much a limit is violated, with a row for each of the `parameter_vectors`."""
    return limit.evaluate_errors(
        problem.model, parameter_vectors, limit.spec.domain.sample_frequencies(_BAND_POINTS)
    ).value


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
