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
from tolerance.files.netlists.first_tables import bom_lines, parameter_lines, tolerance_lines
from tolerance.files.netlists.guesses import (
    likely_sources,
    meas_names,
    stimulus_of,
    supply_levels,
    supply_rails,
)
from tolerance.files.netlists.levels import (
    UNSETTLED,
    NominalWaveform,
    Rails,
    StimulusShape,
    level_draft,
    level_spec,
    waveform_specs,
    window_draft,
)
from tolerance.files.netlists.outputs import (
    OUTPUT_NAMES,
    held_nodes,
    likely_outputs,
    ranked_nodes,
    shown_nodes,
)
from tolerance.files.netlists.passband import (
    FLAT_DB,
    LEAKING_DB,
    SLACK_DB,
    Passband,
    cutoff_specs,
    notch_specs,
    passband,
    spot_gain_specs,
)
from tolerance.files.netlists.simulated import for_ngspice
from tolerance.files.netlists.spec_drafts import ROOM, WIDE_ROOM, SpecDraft, toml_text
from tolerance.files.netlists.terminals import numbered_ports
from tolerance.files.netlists.transfer_curves import (
    SweptSource,
    first_swept_source,
    transfer_curve_specs,
)
from tolerance.files.netlists.vendor_opamps import opamp_table, unrunnable_opamps
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.source import ProblemSource
from tolerance.files.specs import GUESSED_LIMITS
from tolerance.printable import printable
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.spice.cards import NeedsSimulatorError
from tolerance.spice.datasheet_opamp import DatasheetOpAmp
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.base import SimulatedPart
from tolerance.spice.parts.controlled import ControlledSource
from tolerance.spice.parts.reader import ReadingLevel
from tolerance.spice.scopes import NamedValue
from tolerance.spice.setup import Transient, analyses, first_ac_band, first_transient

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
class _Proposal:
    """Specifications that `init` proposes, with the [circuit] lines for their input and output."""

    specs: Sequence[SpecDraft]
    terminals: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[str] = ()  # the lines of any [conditions] or [benches]

    @property
    def has_limits(self) -> bool:
        return any(spec.limits for spec in self.specs)


def starting_text(netlist: str, out: Path, choices: InitOptions) -> tuple[str, tuple[str, ...]]:
    """Return the text of the problem file that `init` proposes for a netlist, and any warnings.

    `out` is the path under which it will be saved. The text has been parsed once, so it is known to
    load.
    """
    if not out.parent.is_dir():
        raise InputError(f"{out}: there is no such folder; make it, or give --out another place")
    return _ProposalWriter(netlist, out.parent, choices).text()


class _ProposalWriter:
    """Writes a first problem file for a netlist, with limits around its nominal behaviour."""

    def __init__(self, netlist: str, folder: Path, choices: InitOptions) -> None:
        self._label = netlist
        self._folder = folder
        self._choices = choices
        path, *libraries = (_relative_path(name, folder) for name in (netlist, *choices.libraries))
        source = ProblemSource(netlist, file_reader_for(folder), folder=folder)
        self._source = source
        values: list[NamedValue] = []

        def resolve(named: NamedValue) -> Value:
            values.append(named)
            return named.value

        self._netlist, _ = read_netlist(source, "", path, libraries)
        self._top = top = self._netlist.top
        self._shown = shown_nodes(top, Path(netlist))
        with source.at(""):
            self._opamps = unrunnable_opamps(self._netlist)
            try:
                self._circuit = FlatCircuit(self._expand(resolve))
            except NeedsSimulatorError:
                values.clear()
                with for_ngspice():
                    self._circuit = FlatCircuit(self._expand(resolve), ReadingLevel(True, True))
        bom = None if choices.bom is None else _relative_path(choices.bom, folder)
        catalog = PartCatalog(source, {}, {}, bom)
        ends = {port.lower() for port in choices.ports}
        self._head = [
            f"# A tolerance problem for {printable(path)}. Set the specifications, and then run",
            "# `tolerance check` or `tolerance center` on this file.",
            "",
            *(bom_lines(bom) if bom else []),
            *(opamp_table(name, pins) for name, pins in self._opamps.items()),
            *parameter_lines(top, values, ends, choices.by_class, catalog),
            "",
            "[circuit]",
            'kind = "spice"',
            f"file = {toml_text(path)}",
            *([f"libraries = {toml_text(libraries)}"] if libraries else []),
        ]

    def text(self) -> tuple[str, tuple[str, ...]]:
        """Return the text of the proposed problem file, and the warnings about it.

        The netlist's analyses are tried in turn, and the first one that yields limits is used.
        """
        errors: list[Exception] = []
        proposals = []
        unmoved = []  # the proposals that lost their limits, because no tolerance affects them
        for propose in self._candidates():
            try:
                proposal = propose()
                proposals.append(self._confirm(proposal))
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
                proposals += [self._confirm(self._with_varying_supplies(p)) for p in unmoved[:1]]
        if not proposals:
            raise errors[0]
        chosen = proposals[-1] if proposals[-1].has_limits else proposals[0]
        unlimited = (spec for spec in chosen.specs if spec.doubt)
        return self._text_of(chosen), (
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

    def _candidates(self) -> list[Callable[[], _Proposal]]:
        """Return the methods that can propose specifications for this netlist, the best first."""
        top = self._top
        circuit = self._circuit
        choices = self._choices
        if choices.ports or choices.source or numbered_ports(circuit):
            return [self._propose_ratios]
        transient = first_transient(top)
        is_swept = bool(analyses(top, "ac", "sp", "noise"))
        is_at_dc = bool(analyses(top, "op", "dc", "tf"))
        is_driven = any(part.drive for part in circuit.sources.values())
        ways: list[Callable[[], _Proposal]] = []
        if meas_names(top) and not choices.output:
            ways.append(self._propose_measures)
        if is_swept:
            ways.append(self._propose_ratios)
        if transient:
            ways.append(partial(self._propose_waveform, transient))
        swept_source = first_swept_source(top, circuit)
        if swept_source:
            ways.append(partial(self._propose_transfer_curve, swept_source))
        if not is_swept and (is_driven or not (circuit.reading.simulated or is_at_dc)):
            has_signal = any(part.drive or part.has_waveform for part in circuit.sources.values())
            is_meant = not transient or (has_signal and not circuit.reading.simulated)
            ways += [self._propose_ratios] if is_meant else []
        if is_at_dc or (circuit.reading.simulated and not transient):
            ways.append(self._propose_levels)
        return ways

    def _propose_measures(self) -> _Proposal:
        """Propose limits around the values of the netlist's .meas lines."""
        drafts = [
            SpecDraft(name, {"response": "measure", "of": name})
            for name in meas_names(self._top)[:_MOST_MEASURES]
        ]
        with suppress(InputError, ModelError):
            return _Proposal(self._around_values(drafts))
        warnings = []
        specs = []
        errors = []
        for draft in drafts:
            try:
                specs += self._around_values([draft])
            except InputError as error:
                errors.append(error)
                warnings.append(f"The .meas {draft.name} is left out: {error}")
        if not specs:
            raise errors[0]
        return _Proposal(specs, (), warnings)

    def _around_values(self, drafts: Sequence[SpecDraft]) -> list[SpecDraft]:
        problem = self._probe(drafts)
        specs = []
        for draft, limit in zip(drafts, problem.limits, strict=False):
            value = _errors_of(problem, limit, problem.start[None]).item()
            unit = limit.spec.measurement.unit
            if not _LEAST_MEASURE < abs(value) < math.inf:
                specs.append(draft.without_limits("it is zero or has no value"))
            elif unit == "dB":
                specs.append(draft.around(value, unit, SLACK_DB / abs(value)))
            else:
                specs.append(draft.around(value, unit, ROOM if unit == "V" else WIDE_ROOM))
        return specs

    def _propose_waveform(self, transient: Transient) -> _Proposal:
        """Propose limits on the netlist's transient, or on a longer one if that has not settled."""
        proposal = self._propose_for_window(transient.start, transient.stop)
        is_unsettled = any(spec.doubt == UNSETTLED for spec in proposal.specs)
        longer_work = _LONGER * transient.steps * len(self._circuit.parts)
        if not is_unsettled or longer_work > _MOST_EXTRA_WORK:
            return proposal
        stop = _LONGER * transient.stop
        with suppress(InputError, ModelError):
            longer = self._propose_for_window(transient.start, stop)
            if longer.has_limits:
                warning = (
                    "The output has not settled by the end of the netlist's transient, so that is "
                    f"run for {format_quantity(stop, 's')}."
                )
                return replace(longer, warnings=[*longer.warnings, warning])
        return proposal

    def _propose_for_window(self, start: float, stop: float) -> _Proposal:
        """Propose transient specifications for the likeliest output node with a usable waveform."""
        nodes = self._nodes()
        problem = self._probe(window_draft("voltage", node, start, stop) for node in nodes)
        nominal = problem.start[None]
        stimulus = stimulus_of(self._flatten(ReadingLevel(True, True, True)), stop)
        proposals: list[_Proposal] = []
        for node, spec in zip(nodes, problem.specs, strict=False):
            steps = (problem.model.sweep_grids(nominal, spec.response) or [np.empty(0)])[0]
            times = np.unique(np.clip(np.r_[0.0, steps, math.inf], *spec.domain.span))
            volts = problem.model.evaluate(spec.response, nominal, times).value[0]
            wave = NominalWaveform(times, volts)
            if not proposals and stimulus.shape == StimulusShape.NONE and wave.is_constant:
                # The operating point gives the same voltages, and its stability is checked too.
                return self._propose_levels()
            specs = waveform_specs(node, wave, self._rails, stimulus)
            proposals.append(_Proposal(specs, (), self._output_warnings(node)))
        if any(spec.doubt == UNSETTLED for spec in proposals[0].specs):
            return proposals[0]  # Another node that has settled is not what the circuit is for.
        return next((proposal for proposal in proposals if proposal.has_limits), proposals[0])

    def _propose_transfer_curve(self, source: SweptSource) -> _Proposal:
        """Propose a threshold or a final voltage for the likeliest node that follows a DC sweep."""
        nodes = self._nodes()
        drafts = [level_draft(node).as_probe() for node in nodes]
        problem = self._parse(_Proposal(drafts, tables=source.condition_lines))
        column = [name.lower() for name in problem.names].index(source.name.lower())
        points = np.tile(problem.start, (len(source.values), 1))
        points[:, column] = source.values
        proposals = []
        for node, limit in zip(nodes, problem.limits, strict=False):
            volts = _errors_of(problem, limit, points)[:, 0]
            specs = transfer_curve_specs(node, source, volts, self._rails)
            tables = source.bench_lines if "bench" in specs[0].keys else []
            proposal = _Proposal(specs, (), self._output_warnings(node), tables)
            if proposal.has_limits and not np.allclose(volts, volts[0]):
                return proposal
            proposals.append(proposal)
        return next((proposal for proposal in proposals if proposal.has_limits), proposals[0])

    def _with_varying_supplies(self, proposal: _Proposal) -> _Proposal:
        """Return the proposal with a range of voltage for each supply, as a condition.

        That serves a circuit of transistors alone, in which nothing else scatters.
        """
        swept = first_swept_source(self._top, self._circuit)
        lines = []
        for name, level in supply_levels(self._flatten(ReadingLevel(True, True))).items():
            ends = sorted(level * (1 + side * _SUPPLY_TOLERANCE) for side in (-1, 1))
            if not (swept and swept.name.lower() == name.lower()):
                volts = [format_quantity(end, "V") for end in ends]
                lines.append(f"{toml_text(name)} = {toml_text(volts)}")
        if not (lines and self._circuit.reading.simulated):
            return proposal
        warning = (
            "No resistor, capacitor or inductor moves the specifications, so the supplies vary by "
            f"{_SUPPLY_TOLERANCE:.0%}, which is a guess. A model's values, such as a threshold "
            "voltage, can scatter under [parameters]."
        )
        held = held_nodes(self._circuit)
        specs = [s for s in proposal.specs if self._circuit.node(str(s.keys.get("of"))) not in held]
        tables = [*proposal.tables, "", "[conditions]", *lines]
        return replace(proposal, specs=specs, tables=tables, warnings=[*proposal.warnings, warning])

    def _propose_levels(self) -> _Proposal:
        """Propose limits around the DC voltages of the nodes that are likeliest to be outputs.

        An output behind a coupling capacitor is at 0 V, so other nodes are then used instead.
        """
        specs = self._level_specs(self._nodes())
        if any(spec.limits for spec in specs) or self._choices.output:
            return _Proposal([spec for spec in specs if spec.limits] or specs)
        nodes = self._without_held_nodes(ranked_nodes(self._circuit, self._shown))
        others = self._level_specs(nodes[: 2 * _MOST_NODES])
        biased = [spec for spec in others if spec.limits][:_MOST_NODES]
        warnings = [f"{specs[0].name} is left out, as {specs[0].doubt}."] if biased else []
        return _Proposal(biased or specs, (), warnings)

    def _level_specs(self, nodes: Sequence[str]) -> list[SpecDraft]:
        problem = self._probe(map(level_draft, nodes))
        return [
            level_spec(node, _errors_of(problem, limit, problem.start[None]).item(), self._rails)
            for node, limit in zip(nodes, problem.limits, strict=False)
        ]

    def _propose_ratios(self) -> _Proposal:
        """Propose a passband, and DC voltages too if the netlist has an .op line."""
        choices = self._choices
        ports = len(choices.ports or numbered_ports(self._circuit))
        if choices.ports:
            listed = f"ports = {toml_text(list(choices.ports))}"
            terminals = [listed, "z0 = 50  # of a port that is named by its node"]
            return self._passband_between(terminals, ports)[0]
        if ports and not choices.output:
            return self._passband_between([], ports)[0]
        proposal = self._passband_to_an_output(ports)
        if ports or not analyses(self._top, "op"):
            return proposal
        try:
            levels = [spec for spec in self._propose_levels().specs if spec.limits]
        except InputError as error:
            warning = f"No DC voltage is proposed: {error}"
            return replace(proposal, warnings=[*proposal.warnings, warning])
        return replace(proposal, specs=[*proposal.specs, *levels])

    def _passband_to_an_output(self, ports: int) -> _Proposal:
        """Propose a passband specification, guessing the output node and the input source.

        The likeliest pair with a gain above zero is used.
        """
        choices = self._choices
        outputs = [choices.output] if choices.output else likely_outputs(self._circuit, self._shown)
        sources = [choices.source] if choices.source else likely_sources(self._circuit)
        silent = []
        for output, source in islice(product(outputs or ["out"], sources or [""]), _MOST_GUESSES):
            lines = [f"output = {toml_text(output)}"]
            warnings = self._output_warnings(output)
            if warnings:
                lines[0] += "  # a guess: name the node that you mean"
            lines += [f"source = {toml_text(source)}"] if source else []
            if len(sources) > 1:
                lines[1] += "  # a guess: name the source that you mean"
                warnings.append(
                    f"The source {source} is a guess among {', '.join(sources[:_MOST_GUESSES])}. "
                    "Name another with --source."
                )
            proposal, band = self._passband_between(lines, ports)
            if band.top > _SILENT_DB:
                return replace(proposal, warnings=warnings)
            warnings.append(
                f"Nothing drives the output {output!r}: its gain from {source} stays below "
                f"{_SILENT_DB:g} dB. Check --output, --source and the nodes' spelling."
            )
            silent.append(_Proposal([proposal.specs[0].without_limits("")], lines, warnings))
        return silent[0]

    def _passband_between(self, terminals: list[str], ports: int) -> tuple[_Proposal, Passband]:
        """Find the circuit's passband. Return a proposed specification for it, and the band.

        `terminals` are the [circuit] lines that name the ports, or the input and the output. The
        specification has no limits if the circuit has no real passband.
        """
        stated = first_ac_band(self._top)
        sweep = stated or _ANY_SWEEP
        response = "reflection" if ports == 1 else "gain"
        trial = SpecDraft(response, {"response": response, "band": list(sweep)}, {"upper": 0.5})
        problem = self._parse(_Proposal([trial], terminals))
        band = passband(lambda at: _decibels(problem, at), sweep)
        passive = ports and not self._has_active_parts
        has_devices = self._circuit.reading.simulated
        reaches_the_top = math.isclose(band.high, sweep[1])
        if reaches_the_top and not stated and band.low > sweep[0]:
            band = band._replace(high=min(band.high, _HIGH_PASS_RATIO * band.low))
        spec = _passband_spec(response, band, 0.0 if passive else math.inf)
        is_at_an_end = reaches_the_top or math.isclose(band.low, sweep[0])
        is_slope = is_at_an_end and band.high < _SLOPE_RATIO * band.low
        is_stray = has_devices and not stated and reaches_the_top and band.low > _STRAY_HERTZ
        is_off = band.top < (LEAKING_DB if has_devices else _SILENT_DB)
        is_slope = is_slope and sweep[1] > _SLOPE_RATIO * sweep[0] and not ports
        if is_slope or is_stray or is_off:
            spec = replace(spec, name=response).without_limits("the circuit has no passband")
        specs = [spec]
        notch = [] if ports or is_off else notch_specs(partial(_decibels, problem), sweep)
        if notch:
            specs = [spec, *notch] if spec.limits else notch
        elif is_slope and stated:
            specs = spot_gain_specs(partial(_decibels, problem), sweep) or specs
        elif spec.limits and not ports and (stated or not has_devices):
            specs += cutoff_specs(partial(_decibels, problem), band, sweep)
        return _Proposal(specs, terminals), band

    def _confirm(self, proposal: _Proposal) -> _Proposal:
        """Return the proposal without the limits on any value that no tolerance affects.

        The proposal is loaded as a problem for this, which also shows that it is valid.
        """
        problem = self._parse(proposal)
        # Uneven shares of the tolerances, so that the parts of a ratio do not cancel.
        shares = np.random.default_rng(0).uniform(-1, 1, (2, len(problem.parameters)))
        reach = [p.tolerance * (p.value if p.relative else 1) for p in problem.parameters]
        points = np.vstack([problem.start, problem.start + shares * reach])
        moving = set()
        for limit in (limit for limit in problem.limits if limit.spec.has_limit):
            try:
                errors = _errors_of(problem, limit, points)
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
            specs = [s for s in specs if s.limits or not s.is_level]
        warnings = [text for text in problem.basis.warnings if not text.startswith(GUESSED_LIMITS)]
        return replace(proposal, specs=specs, warnings=[*warnings, *proposal.warnings])

    def _nodes(self) -> list[str]:
        output = self._choices.output
        likely = [output] if output else likely_outputs(self._circuit, self._shown)
        return self._without_held_nodes(likely)[:_MOST_NODES] or ["out"]

    def _without_held_nodes(self, nodes: list[str]) -> list[str]:
        """Leave out the nodes that only repeat a source's voltage, unless there is no other."""
        held = held_nodes(self._circuit)
        return [node for node in nodes if self._circuit.node(node) not in held] or nodes

    def _output_warnings(self, node: str) -> list[str]:
        if self._choices.output or node in OUTPUT_NAMES:
            return []
        return [f"The output {node!r} is a guess. Name another with --output."]

    @property
    def _has_active_parts(self) -> bool:
        parts = self._circuit.parts.values()
        return any(isinstance(part, ControlledSource | SimulatedPart) for part in parts)

    @cached_property
    def _rails(self) -> Rails:
        """The lowest and the highest supply voltage.

        Both are 0 for a passive circuit, since its sources are inputs and not supplies.
        """
        if self._has_active_parts:
            with suppress(InputError, ModelError):
                return supply_rails(self._flatten(ReadingLevel(True, True)))
        return Rails()

    def _flatten(self, reading: ReadingLevel) -> FlatCircuit:
        """Return the circuit with its nominal values, read in as much detail as `reading` asks."""
        with self._source.at(""):
            return FlatCircuit(self._expand(lambda named: named.value), reading)

    def _expand(self, resolve: Callable[[NamedValue], Value]) -> ExpandedNetlist:
        models = {
            name.lower(): DatasheetOpAmp.of(name, pins, ["gain"], 0.0)
            for name, pins in self._opamps.items()
        }
        return ExpandedNetlist(self._netlist, resolve, opamp_model=models.get)

    def _text_of(self, proposal: _Proposal) -> str:
        tolerances = tolerance_lines(self._top, self._choices.by_class)
        specs = [spec.text for spec in proposal.specs]
        circuit = [*self._head, *proposal.terminals, *tolerances]
        return "\n".join([*circuit, *proposal.tables, "", _ADVICE, *specs])

    def _parse(self, proposal: _Proposal) -> ToleranceProblem:
        """Load a proposal as a problem, with paths relative to the folder of the new file."""
        text = self._text_of(proposal)
        return parse_problem(text, self._label, file_reader_for(self._folder), folder=self._folder)

    def _probe(self, drafts: Iterable[SpecDraft]) -> ToleranceProblem:
        """Return a temporary problem for computing the values that the `drafts` measure.

        Each draft gets an upper limit of 0, so that its error equals its value. Any limits on
        op-amps' headroom come after those of the drafts.
        """
        return self._parse(_Proposal([draft.as_probe() for draft in drafts]))


def _relative_path(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # it lies on another drive
        return Path(path).absolute().as_posix()


def _errors_of(problem: ToleranceProblem, limit: Limit, points: Floats) -> Floats:
    """Return by how much a limit is violated, with a row for each parameter vector in `points`."""
    return limit.errors(problem.model, points, limit.spec.domain.grid(_BAND_POINTS)).value


def _decibels(problem: ToleranceProblem, at: Floats) -> Floats:
    """Return the nominal gain in dB at the frequencies `at`.

    For a reflection, return the fraction of the power that is not reflected, in dB.
    """
    response = problem.specs[0].response
    values = problem.model.evaluate(response, problem.start[None], at).value[0]
    if response.type.is_reflection:
        values = 10 * np.log10(np.maximum(1 - values**2, POWER_FLOOR))
    return np.asarray(np.nan_to_num(values, nan=2 * _SILENT_DB))


def _passband_spec(response: str, band: Passband, most_gain: float) -> SpecDraft:
    """Return a specification of the gain or the reflection within the passband `band`.

    Gain limits lie a little outside the nominal gain. The upper one is left out if it would reach
    `most_gain`, in dB, which the circuit cannot exceed.
    """
    low, high, top = band
    digits = 2 + max(0, -math.floor(math.log10(high / low - 1 + 1e-9)))
    edges = [format_quantity(edge, "Hz", digits) for edge in (low, high)]
    limits: dict[str, object] = {"upper": 0.5}
    if Response(response).type.is_transmission:
        top = round(top, 1)
        limits = {"lower": f"{top - FLAT_DB - SLACK_DB:.1f} dB"}
        if top + SLACK_DB < most_gain:
            limits["upper"] = f"{top + SLACK_DB:.1f} dB"
    return SpecDraft("passband", {"response": response, "band": edges}, limits)
