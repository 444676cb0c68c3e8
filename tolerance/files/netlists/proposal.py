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
from design.symbolic.expressions import Value
from tolerance.errors import InputError
from tolerance.files.kinds.spice import read_netlist
from tolerance.files.loading import files_in, parse_problem
from tolerance.files.netlists.guesses import (
    OUTPUT_NAMES,
    likely_outputs,
    likely_sources,
)
from tolerance.files.netlists.levels import level_specs, quoted
from tolerance.files.netlists.passband import FLAT_DB, Passband, passband
from tolerance.files.netlists.simulated import for_ngspice
from tolerance.files.netlists.terminals import numbered_ports
from tolerance.files.source import Source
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
class Choices:
    """What the user has said about a netlist. Paths are relative to the working folder."""

    by_class: Mapping[str, str]
    output: str | None = None
    source: str | None = None
    ports: Sequence[str] = ()
    libraries: Sequence[str] = ()


@dataclass(frozen=True)
class _Draft:
    """A problem file that lacks its specification, and where the circuit in it does well."""

    text: str
    response: str
    band: Passband
    warnings: tuple[str, ...]


def starting_text(netlist: str, out: Path, choices: Choices) -> tuple[str, tuple[str, ...]]:
    """Return the problem file to be saved as `out`, once it is known to load, and its warnings."""
    if not out.parent.is_dir():
        raise InputError(f"{out}: there is no such folder; make it, or give --out another place")
    proposal = _Proposal(netlist, out.parent, choices)
    text, warnings = proposal.text()
    return text, (*proposal.parsed(text).basis.warnings, *warnings)


class _Proposal:
    """Tries specifications on a netlist, to draw them around what it does as it is."""

    def __init__(self, netlist: str, folder: Path, choices: Choices) -> None:
        self._label, self._folder, self._choices = netlist, folder, choices
        path, *libraries = (_relative(name, folder) for name in (netlist, *choices.libraries))
        source, found = Source(netlist, files_in(folder), folder=folder), list[NamedValue]()

        def resolve(one: NamedValue) -> Value:
            found.append(one)
            return one.value

        parsed, _ = read_netlist(source, "", path, libraries)
        self._top = top = parsed.top
        with source.at(""):
            try:
                self._circuit = FlatCircuit(ExpandedNetlist(parsed, resolve))
            except NeedsSimulatorError:
                found.clear()
                with for_ngspice():
                    self._circuit = FlatCircuit(
                        ExpandedNetlist(parsed, resolve), ReadingLevel(True, True)
                    )
        self._head = [
            f"# A tolerance problem for {printable(path)}. Set the specifications, and then run",
            "# `tolerance check` or `tolerance center` on this file.",
            "",
            *_parameters(top, found, {port.lower() for port in choices.ports}, choices.by_class),
            "",
            "[circuit]",
            'kind = "spice"',
            f"file = {quoted(path)}",
            *([f"libraries = {quoted(libraries)}"] if libraries else []),
        ]

    def parsed(self, text: str) -> ToleranceProblem:
        return parse_problem(text, self._label, files_in(self._folder), folder=self._folder)

    def text(self) -> tuple[str, tuple[str, ...]]:
        """Return the problem file and its warnings, for the first analysis that can be run."""
        errors = []
        for proposed in self._candidates():
            try:
                text, warnings = proposed()
            except InputError as error:
                errors.append(error)
                continue
            passed = [f"Another analysis was tried first: {error}" for error in errors[:1]]
            return text, (*warnings, *passed)
        raise errors[0]

    def _candidates(self) -> list[Callable[[], tuple[str, tuple[str, ...]]]]:
        """Return the ways to specify the circuit, the one that its netlist suggests first."""
        top, choices, circuit = self._top, self._choices, self._circuit
        asked = choices.ports or choices.source or numbered_ports(circuit)
        swept = analyses(top, "ac", "sp") or any(part.drive for part in circuit.sources.values())
        if asked or not (circuit.reading.simulated or (analyses(top, "op") and not swept)):
            return [self._ratios]
        found = [self._ratios] * bool(swept) + [self._levels]
        if circuit.reading.simulated and (own := transient_of(top)):
            quick = own.steps * len(circuit.parts) < _QUICK_TRANSIENT
            found.insert(len(found) - quick, partial(self._levels, own))
        return found

    def _ratios(self) -> tuple[str, tuple[str, ...]]:
        ports = len(self._choices.ports or numbered_ports(self._circuit))
        draft, parts = self._small_signal(ports), self._circuit.parts.values()
        passive = ports and not any(isinstance(p, ControlledSource | SimulatedPart) for p in parts)
        text = draft.text + _specification(draft, 0.0 if passive else math.inf)
        if analyses(self._top, "op") and not ports:
            try:
                text = "\n".join([text, *self._voltages(driven_only=True)])
            except InputError as error:
                return text, (*draft.warnings, f"No DC voltage is proposed: {error}")
        return text, draft.warnings

    def _levels(self, transient: Transient | None = None) -> tuple[str, tuple[str, ...]]:
        window = (transient.start, transient.stop) if transient else None
        lines = [_ADVICE, *self._voltages(window=window)]
        if not window and (own := transient_of(self._top)):
            end = quoted(format_quantity(own.stop, "s"))
            lines.insert(1, f"# With window = [0, {end}], a limit holds all through the transient.")
        return self._with_circuit([]) + "\n".join(lines), ()

    def _with_circuit(self, terminals: list[str]) -> str:
        tolerances = _tolerances(self._top, self._choices.by_class)
        return "\n".join([*self._head, *terminals, *tolerances, "", ""])

    def _small_signal(self, ports: int) -> _Draft:
        choices, sweep = self._choices, sweep_of(self._top) or _ANY_SWEEP
        response = "reflection" if ports == 1 else "gain"

        def drafted(terminals: list[str], warnings: list[str]) -> _Draft:
            text = self._with_circuit(terminals)
            trial = f'[[specs]]\nresponse = "{response}"\nband = {list(sweep)}\nupper = 0.5\n'
            problem = self.parsed(text + trial)
            band = passband(lambda at: _levels(problem, at), sweep)
            return _Draft(text, response, band, tuple(warnings))

        if choices.ports:
            listed = f"ports = {quoted(list(choices.ports))}"
            return drafted([listed, "z0 = 50  # of a port that is named by its node"], [])
        if ports and not choices.output:
            return drafted([], [])
        return _with_an_output(self._circuit, self._top, choices, drafted)

    def _voltages(
        self, driven_only: bool = False, window: tuple[float, float] | None = None
    ) -> list[str]:
        """Return specifications of the likeliest nodes' voltages, perhaps only where not 0."""
        output, most = self._choices.output, 1 if window else _MOST_VOLTAGES
        nodes = [output] if output else likely_outputs(self._circuit, self._top)[:most]
        trial = "\n".join(level_specs(dict.fromkeys(nodes or ["out"], (0.0, 0.0)), window))
        problem, ranges = self.parsed(self._with_circuit([]) + trial), {}
        model, start = problem.model, problem.start[None]
        for node, spec in zip(nodes, problem.specs, strict=True):
            at = spec.domain.grid(2, (model.own_frequencies(start) or [np.empty(0)])[0])
            values = model.evaluate(spec.response, start, at).value
            if values.any() or not driven_only:
                ranges[node] = values.min(), values.max()
        return level_specs(ranges, window)


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # it lies on another drive
        return Path(path).absolute().as_posix()


def _with_an_output(
    circuit: FlatCircuit,
    top: Definition,
    choices: Choices,
    drafted: Callable[[list[str], list[str]], _Draft],
) -> _Draft:
    """Return the draft with the likeliest output and source, of which one reaches the other."""
    outputs = [choices.output] if choices.output else likely_outputs(circuit, top) or ["out"]
    sources = [choices.source] if choices.source else likely_sources(circuit)
    silent = []
    for output, source in islice(product(outputs, sources or [""]), _MOST_GUESSES):
        lines, warnings = [f"output = {quoted(output)}"], []
        if not choices.output and output not in OUTPUT_NAMES:
            lines[0] += "  # a guess: name the node that you mean"
            warnings.append(f"The output {output!r} is a guess. Name another with --output.")
        lines += [f"source = {quoted(source)}"] if source else []
        if len(sources) > 1:
            lines[1] += "  # a guess: name the source that you mean"
            warnings.append(
                f"The source {source} is a guess among {', '.join(sources[:_MOST_GUESSES])}. Name "
                "another with --source."
            )
        draft = drafted(lines, warnings)
        if draft.band.top > _SILENT_DB:
            return draft
        warning = (
            f"Nothing drives the output {output!r}: its gain from {source} stays below "
            f"{_SILENT_DB:g} dB. Check --output, --source and the nodes' spelling."
        )
        silent.append(replace(draft, warnings=(*draft.warnings, warning)))
    return silent[0]


def _levels(problem: ToleranceProblem, at: Floats) -> Floats:
    """Return the gain in dB, or for a reflection the share of the power that goes in."""
    response = problem.specs[0].response
    values = problem.model.evaluate(response, problem.start[None], at).value[0]
    levels = values if response.name == "gain" else 10 * np.log10(np.maximum(1 - values**2, 1e-30))
    return np.asarray(np.nan_to_num(levels, nan=2 * _SILENT_DB))


def _tolerances(top: Definition, by_class: Mapping[str, str]) -> list[str]:
    names = quoted([block.name for block in top.nested()])
    return [
        *(
            [f"# subcircuits = {names}  # whose parts are to scatter by class too"]
            * bool(top.inner)
        ),
        "",
        "# For every part that has no tolerance of its own, here or in the netlist.",
        "[circuit.tolerances]",
        *(f"{name} = {quoted(tolerance)}" for name, tolerance in by_class.items()),
    ]


def _parameters(
    top: Definition, found: list[NamedValue], ends: set[str], by_class: Mapping[str, str]
) -> list[str]:
    lines = [
        "# The parts that may be designed. Each starts from its value in the netlist. A part can",
        '# have its own keys, as in { tolerance = "2%", min = "1k", max = "47k", series = "E24" }.',
        "# One that is left out, or has fixed = true, keeps its value and still scatters.",
        "[parameters]",
    ]
    parts = [h for h in found if h.role and h.role.positive and h.block is top and h.value]
    params = {h.name.lower(): h for h in found if not h.role and "." not in h.name}
    uses = Counter(one.word for one in found)
    for one in [*params.values(), *parts]:
        if one.name.lower() in ends or (one.role and one.name.lower() in params):
            continue
        assert isinstance(one.value, float)
        scatter = by_class.get(one.role.tolerance_class) if one.role else None
        if one.lot:
            scatter = None  # the model's, in parameters of their own
        elif one.scatter:
            amount, relative, _ = one.scatter
            scatter = f"{100 * amount:g}%" if relative else format_quantity(amount, one.unit)
        note = format_quantity(one.value, one.unit) + (f" ±{printable(scatter)}" if scatter else "")
        name = one.name if re.fullmatch(r"[A-Za-z0-9_]+", one.name) else quoted(one.name)
        # A .param is designed if a part's whole value is that name; a part, unless it follows one.
        if one.role:
            designed = not _names(one) & params.keys()
        else:
            designed = any(p.word.key.strip("{}' ") == one.name.lower() for p in parts)
            designed = designed and not _names(one) & params.keys()
        designed = designed and one.word.end > 0 and uses[one.word] == 1
        lines.append(f"{'' if designed else '# '}{name} = {{}}  # {note}")
    return lines


def _names(named: NamedValue) -> set[str]:
    return set(re.findall(r"(?<![\w.])[a-z_]\w*", named.word.key))


def _specification(draft: _Draft, most_gain: float) -> str:
    """Return a specification around the nominal response, without a limit that is always met."""
    low, high, top = draft.band
    digits = 2 + max(0, -math.floor(math.log10(high / low - 1 + 1e-9)))
    band = [format_quantity(edge, "Hz", digits) for edge in (low, high)]
    response, limits = draft.response, ["upper = 0.5"]
    if response == "gain":
        top = round(top, 1) if top > _SILENT_DB else 0.0
        limits = [f'lower = "{top - FLAT_DB - _SLACK_DB:.1f} dB"']
        limits += [f'upper = "{top + _SLACK_DB:.1f} dB"'] if top + _SLACK_DB < most_gain else []
    return "\n".join(
        [
            "# A proposal, drawn around the nominal response. Replace it with what you need, and",
            "# add the stopbands: centering gives up whatever no specification asks for.",
            "[[specs]]",
            'name = "passband"',
            f'response = "{response}"',
            f"band = {quoted(band)}",
            *limits,
            "",
        ]
    )
