"""A first problem file for a netlist."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product
from pathlib import Path

import numpy as np

from design.arrays import Floats
from design.responses import POWER_FLOOR, Response
from design.symbolic.expressions import Value
from tolerance.errors import InputError
from tolerance.files.kinds.spice import read_netlist
from tolerance.files.loading import files_in, parse_problem
from tolerance.files.netlists.guesses import (
    OUTPUT_NAMES,
    likely_outputs,
    likely_sources,
)
from tolerance.files.netlists.levels import level_specs, toml_text
from tolerance.files.netlists.passband import FLAT_DB, Passband, passband
from tolerance.files.netlists.simulated import for_ngspice
from tolerance.files.netlists.terminals import numbered_ports
from tolerance.files.parts.catalog import PartCatalog
from tolerance.files.parts.figures import figure_text
from tolerance.files.source import ProblemSource
from tolerance.printable import printable
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import NeedsSimulatorError
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.parts.base import SimulatedPart
from tolerance.spice.parts.controlled import ControlledSource
from tolerance.spice.parts.reader import ReadingLevel
from tolerance.spice.scopes import NamedValue
from tolerance.spice.setup import Transient, analyses, sweep_of, transient_of

_SLACK_DB = 2.0  # the limits' room beyond the band's ripple
_SILENT_DB = -200.0  # a gain that stays below this is zero, or what rounding leaves of it
_MOST_GUESSES = 12  # pairs of an output and a source that are tried, each by reading the netlist
_ANY_SWEEP = (1.0, 1e10)  # where the passband is sought if the netlist has no .ac line
# Steps times parts of a transient that takes some 50 ms. A worst case needs hundreds of them.
_QUICK_TRANSIENT = 30_000
_MOST_VOLTAGES = 4  # that are proposed, where no node is called the output
_ADVICE = "# A proposal, drawn around the nominal values. Replace it with what you need."


@dataclass(frozen=True)
class InitOptions:
    """What the user has said about a netlist. Paths are relative to the working folder."""

    by_class: Mapping[str, str]
    output: str | None = None
    source: str | None = None
    ports: Sequence[str] = ()
    libraries: Sequence[str] = ()
    bom: str | None = None


@dataclass(frozen=True)
class _Draft:
    """A problem file that has no specification yet, and the passband that was found for one."""

    text: str
    response: str
    band: Passband
    warnings: tuple[str, ...]


def starting_text(netlist: str, out: Path, choices: InitOptions) -> tuple[str, tuple[str, ...]]:
    """Return the text of a problem file to be saved as `out`, and its warnings.

    The text has been read back, so it is known to load.
    """
    if not out.parent.is_dir():
        raise InputError(f"{out}: there is no such folder; make it, or give --out another place")
    proposal = _ProposalWriter(netlist, out.parent, choices)
    text, warnings = proposal.text()
    return text, (*proposal.parse(text).basis.warnings, *warnings)


class _ProposalWriter:
    """A writer of problem files, which simulates the netlist to draw limits around what it does."""

    def __init__(self, netlist: str, folder: Path, choices: InitOptions) -> None:
        self._label = netlist
        self._folder = folder
        self._choices = choices
        path, *libraries = (_relative_path(name, folder) for name in (netlist, *choices.libraries))
        source = ProblemSource(netlist, files_in(folder), folder=folder)
        values: list[NamedValue] = []

        def resolve(named: NamedValue) -> Value:
            values.append(named)
            return named.value

        parsed, _ = read_netlist(source, "", path, libraries)
        self._top = top = parsed.top
        with source.at(""):
            try:
                self._circuit = FlatCircuit(ExpandedNetlist(parsed, resolve))
            except NeedsSimulatorError:
                values.clear()
                with for_ngspice():
                    self._circuit = FlatCircuit(
                        ExpandedNetlist(parsed, resolve), ReadingLevel(True, True)
                    )
        bom = None if choices.bom is None else _relative_path(choices.bom, folder)
        catalog = PartCatalog(source, {}, {}, bom)
        ends = {port.lower() for port in choices.ports}
        self._head = [
            f"# A tolerance problem for {printable(path)}. Set the specifications, and then run",
            "# `tolerance check` or `tolerance center` on this file.",
            "",
            *(_bom_lines(bom) if bom else []),
            *_parameter_lines(top, values, ends, choices.by_class, catalog),
            "",
            "[circuit]",
            'kind = "spice"',
            f"file = {toml_text(path)}",
            *([f"libraries = {toml_text(libraries)}"] if libraries else []),
        ]

    def parse(self, text: str) -> ToleranceProblem:
        """Read a trial problem file as if it lay in the output's folder."""
        return parse_problem(text, self._label, files_in(self._folder), folder=self._folder)

    def text(self) -> tuple[str, tuple[str, ...]]:
        """Return the problem file and its warnings, for the first analysis that can be run."""
        errors = []
        for propose in self._candidates():
            try:
                text, warnings = propose()
            except InputError as error:
                errors.append(error)
                continue
            passed = [f"Another analysis was tried first: {error}" for error in errors[:1]]
            return text, (*warnings, *passed)
        raise errors[0]

    def _candidates(self) -> list[Callable[[], tuple[str, tuple[str, ...]]]]:
        """Return the ways to specify the circuit, the one that its netlist suggests first."""
        top = self._top
        circuit = self._circuit
        asked = self._choices.ports or self._choices.source or numbered_ports(circuit)
        swept = analyses(top, "ac", "sp") or any(part.drive for part in circuit.sources.values())
        if asked or not (circuit.reading.simulated or (analyses(top, "op") and not swept)):
            return [self._propose_ratios]
        ways: list[Callable[[], tuple[str, tuple[str, ...]]]] = [self._propose_levels]
        transient = transient_of(top) if circuit.reading.simulated else None
        if transient:
            is_quick = transient.steps * len(circuit.parts) < _QUICK_TRANSIENT
            ways.insert(0 if is_quick else 1, partial(self._propose_levels, transient))
        return [self._propose_ratios, *ways] if swept else ways

    def _propose_ratios(self) -> tuple[str, tuple[str, ...]]:
        """Propose a passband, and DC voltages too if the netlist has an .op line."""
        ports = len(self._choices.ports or numbered_ports(self._circuit))
        draft = self._small_signal(ports)
        parts = self._circuit.parts.values()
        passive = ports and not any(isinstance(p, ControlledSource | SimulatedPart) for p in parts)
        text = draft.text + _specification(draft, 0.0 if passive else math.inf)
        if analyses(self._top, "op") and not ports:
            try:
                text = "\n".join([text, *self._voltages(driven_only=True)])
            except InputError as error:
                return text, (*draft.warnings, f"No DC voltage is proposed: {error}")
        return text, draft.warnings

    def _propose_levels(self, transient: Transient | None = None) -> tuple[str, tuple[str, ...]]:
        """Propose voltages at DC, or all through the `transient`."""
        window = (transient.start, transient.stop) if transient else None
        lines = [_ADVICE, *self._voltages(window=window)]
        unused_transient = None if window else transient_of(self._top)
        if unused_transient:
            end = toml_text(format_quantity(unused_transient.stop, "s"))
            lines.insert(1, f"# With window = [0, {end}], a limit holds all through the transient.")
        return self._with_circuit([]) + "\n".join(lines), ()

    def _with_circuit(self, terminals: list[str]) -> str:
        tolerances = _tolerance_lines(self._top, self._choices.by_class)
        return "\n".join([*self._head, *terminals, *tolerances, "", ""])

    def _small_signal(self, ports: int) -> _Draft:
        """Choose the terminals, and find a passband between them."""
        choices = self._choices
        sweep = sweep_of(self._top) or _ANY_SWEEP
        response = "reflection" if ports == 1 else "gain"

        def make_draft(terminals: list[str], warnings: list[str]) -> _Draft:
            text = self._with_circuit(terminals)
            trial = f'[[specs]]\nresponse = "{response}"\nband = {list(sweep)}\nupper = 0.5\n'
            problem = self.parse(text + trial)
            band = passband(lambda at: _decibels(problem, at), sweep)
            return _Draft(text, response, band, tuple(warnings))

        if choices.ports:
            listed = f"ports = {toml_text(list(choices.ports))}"
            return make_draft([listed, "z0 = 50  # of a port that is named by its node"], [])
        if ports and not choices.output:
            return make_draft([], [])
        return _with_an_output(self._circuit, self._top, choices, make_draft)

    def _voltages(
        self, driven_only: bool = False, window: tuple[float, float] | None = None
    ) -> list[str]:
        """Return limits on the likeliest nodes' voltages. `driven_only` leaves out those at 0."""
        output = self._choices.output
        most = 1 if window else _MOST_VOLTAGES
        nodes = [output] if output else likely_outputs(self._circuit, self._top)[:most]
        trial = "\n".join(level_specs(dict.fromkeys(nodes or ["out"], (0.0, 0.0)), window))
        problem = self.parse(self._with_circuit([]) + trial)
        model = problem.model
        start = problem.start[None]
        ranges = {}
        for node, spec in zip(nodes, problem.specs, strict=True):
            at = spec.domain.grid(2, (model.sweep_grids(start) or [np.empty(0)])[0])
            values = model.evaluate(spec.response, start, at).value
            if values.any() or not driven_only:
                ranges[node] = values.min(), values.max()
        return level_specs(ranges, window)


def _relative_path(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # it lies on another drive
        return Path(path).absolute().as_posix()


def _with_an_output(
    circuit: FlatCircuit,
    top: Definition,
    choices: InitOptions,
    make_draft: Callable[[list[str], list[str]], _Draft],
) -> _Draft:
    """Return the draft for the likeliest output and source that have a signal between them."""
    outputs = [choices.output] if choices.output else likely_outputs(circuit, top) or ["out"]
    sources = [choices.source] if choices.source else likely_sources(circuit)
    silent = []
    for output, source in islice(product(outputs, sources or [""]), _MOST_GUESSES):
        lines = [f"output = {toml_text(output)}"]
        warnings = []
        if not choices.output and output not in OUTPUT_NAMES:
            lines[0] += "  # a guess: name the node that you mean"
            warnings.append(f"The output {output!r} is a guess. Name another with --output.")
        lines += [f"source = {toml_text(source)}"] if source else []
        if len(sources) > 1:
            lines[1] += "  # a guess: name the source that you mean"
            warnings.append(
                f"The source {source} is a guess among {', '.join(sources[:_MOST_GUESSES])}. Name "
                "another with --source."
            )
        draft = make_draft(lines, warnings)
        if draft.band.top > _SILENT_DB:
            return draft
        warning = (
            f"Nothing drives the output {output!r}: its gain from {source} stays below "
            f"{_SILENT_DB:g} dB. Check --output, --source and the nodes' spelling."
        )
        silent.append(replace(draft, warnings=(*draft.warnings, warning)))
    return silent[0]


def _decibels(problem: ToleranceProblem, at: Floats) -> Floats:
    """Return the gain in dB, or for a reflection the share of the power that goes in."""
    response = problem.specs[0].response
    values = problem.model.evaluate(response, problem.start[None], at).value[0]
    if response.type.is_reflection:
        values = 10 * np.log10(np.maximum(1 - values**2, POWER_FLOOR))
    return np.asarray(np.nan_to_num(values, nan=2 * _SILENT_DB))


def _tolerance_lines(top: Definition, by_class: Mapping[str, str]) -> list[str]:
    """Return the lines that give each class of parts its tolerance."""
    names = toml_text([block.name for block in top.subcircuits()])
    subcircuits = f"# subcircuits = {names}  # whose parts are to scatter by class too"
    return [
        *([subcircuits] if top.inner else []),
        "",
        "# For every part that has no tolerance of its own, here or in the netlist.",
        "[circuit.tolerances]",
        *(f"{name} = {toml_text(tolerance)}" for name, tolerance in by_class.items()),
    ]


def _bom_lines(path: str) -> list[str]:
    """Return the lines that name the BOM, and that show how to apply its tempcos."""
    return [
        "# A part's value, tolerance and ratings come from here, unless [parameters] gives them.",
        f"bom = {toml_text(path)}",
        "",
        "# Tempcos and dielectric codes apply once there is a range of temperature.",
        "# [conditions]",
        "# temperature = [-40, 85]",
        "",
    ]


def _parameter_lines(
    top: Definition,
    values: list[NamedValue],
    ends: set[str],
    by_class: Mapping[str, str],
    catalog: PartCatalog,
) -> list[str]:
    """Return the [parameters] table. A value that cannot be designed is listed as a comment."""
    lines = [
        "# The parts that may be designed. Each starts from its value in the netlist. A part can",
        '# have its own keys, as in { tolerance = "2%", min = "1k", max = "47k", series = "E24" }.',
        "# One that is left out, or has fixed = true, keeps its value and still scatters.",
        "[parameters]",
    ]
    parts = [v for v in values if v.role and v.role.positive and v.block is top and v.value]
    params = {v.name.lower(): v for v in values if not v.role and "." not in v.name}
    uses = Counter(named.word for named in values)
    for named in [*params.values(), *parts]:
        if named.name.lower() in ends or (named.role and named.name.lower() in params):
            continue
        assert isinstance(named.value, float)
        scatter = by_class.get(named.role.tolerance_class) if named.role else None
        if named.lot:
            scatter = None  # the model's, in parameters of their own
        elif named.scatter:
            amount, relative, _ = named.scatter
            scatter = f"{100 * amount:g}%" if relative else format_quantity(amount, named.unit)
        note = format_quantity(named.value, named.unit)
        in_bom = catalog.shared_figures(named.name, unit=named.unit) if named.role else {}
        if "value" in in_bom:
            note = in_bom["value"].given
        if "tolerance" in in_bom:
            scatter = f"{figure_text(in_bom['tolerance'].given)}, from the BOM"
        if scatter:
            note += f" ±{printable(scatter)}"
        name = named.name if re.fullmatch(r"[A-Za-z0-9_]+", named.name) else toml_text(named.name)
        # A .param is designed if a part's whole value is that name; a part, unless it follows one.
        if named.role:
            designed = not _names(named) & params.keys()
        else:
            designed = any(p.word.key.strip("{}' ") == named.name.lower() for p in parts)
            designed = designed and not _names(named) & params.keys()
        designed = designed and named.word.end > 0 and uses[named.word] == 1
        lines.append(f"{'' if designed else '# '}{name} = {{}}  # {note}")
    return lines


def _names(named: NamedValue) -> set[str]:
    """Return the names that a value's formula uses."""
    return set(re.findall(r"(?<![\w.])[a-z_]\w*", named.word.key))


def _specification(draft: _Draft, most_gain: float) -> str:
    """Return a specification around the nominal response, without a limit that is always met."""
    low, high, top = draft.band
    digits = 2 + max(0, -math.floor(math.log10(high / low - 1 + 1e-9)))
    band = [format_quantity(edge, "Hz", digits) for edge in (low, high)]
    limits = ["upper = 0.5"]
    if Response(draft.response).type.is_transmission:
        top = round(top, 1) if top > _SILENT_DB else 0.0
        limits = [f'lower = "{top - FLAT_DB - _SLACK_DB:.1f} dB"']
        limits += [f'upper = "{top + _SLACK_DB:.1f} dB"'] if top + _SLACK_DB < most_gain else []
    return "\n".join(
        [
            "# A proposal, drawn around the nominal response. Replace it with what you need, and",
            "# add the stopbands: centering gives up whatever no specification asks for.",
            "[[specs]]",
            'name = "passband"',
            f'response = "{draft.response}"',
            f"band = {toml_text(band)}",
            *limits,
            "",
        ]
    )
