"""What was analysed: the files, the circuit, the parts and the settings."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from typing import NamedTuple

import tomlkit

from design.arrays import Floats
from tolerance.files.includes import merged_toml_tables_of
from tolerance.files.parts.figures import NETLIST
from tolerance.formats.encodings import decode
from tolerance.formats.paths import DESIGN, PROBLEM, input_copy_path_in_run_folder
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import ToleranceProblem
from tolerance.problem.quantities import format_quantity
from tolerance.problem.region import ToleranceBox
from tolerance.results.result import Result
from tolerance.results.section import TextTable
from tolerance.results.sections.simulation import CenteredNetlist
from tolerance.results.sections.stock import ToleranceCost
from tolerance.results.tables import parameter_table
from tolerance.results.wording import format_count_with_noun
from tolerance.runs.folder import Folder
from tolerance.runs.reader import Run

# A listing shows about a page of its file. The file's hash stands for the rest.
_MOST_LINES = 60
_LONGEST_LINE = 300


class SourceListing(NamedTuple):
    """The first lines of a netlist, a model's code or a [circuit] table, to print in a report."""

    title: str
    text: str
    more: int  # lines that are left out


def run_provenance_rows(run: Run, result: Result) -> list[tuple[str, str]]:
    """Return (label, text) rows with a run's command, times, seed and library versions."""
    manifest = run.manifest
    versions = dict(manifest.get("versions", {}))
    our_version = versions.pop("tolerance-design", "of an unknown version")
    count = format_count_with_noun(result.evaluations, "evaluation")
    command = f"tolerance {result.command}"
    if result.method and result.evaluations > 1:
        command += f", {result.method}"
    return [
        ("Run", run.location),
        ("Command", command),
        ("Started", manifest["started"][:19].replace("T", " ") + " UTC"),
        ("Ended", f"{result.status}, after {count} in {result.seconds:.2f} s"),
        ("Seed", str(manifest.get("seed", 0))),
        ("Version", f"tolerance-design {our_version}"),
        ("Libraries", ", ".join(f"{name} {version}" for name, version in versions.items())),
    ]


def file_hash_table(folder: Folder, problem: ToleranceProblem, result: Result) -> TextTable:
    """Tabulate the size and the SHA-256 hash of a run's input files and result files."""
    files = {PROBLEM: folder.read(PROBLEM), **problem.files}
    made = []
    if result.moved or result.command == "assign":
        centered = result.section(CenteredNetlist)
        made = [DESIGN, centered.netlist] if centered else [DESIGN]
    files |= {name: folder.read(name) for name in made if (folder / name).is_file()}
    rows = []
    for name, data in files.items():
        role = "result" if name in made else "input"
        rows.append([name, role, f"{len(data):,}", hashlib.sha256(data).hexdigest()])
    return TextTable("files", ["file", "role", "bytes", "SHA-256"], rows)


def circuit_source_listings(problem: ToleranceProblem) -> list[SourceListing]:
    """Return the problem file's [circuit] table, and the netlist or the code that it names."""
    circuit = merged_toml_tables_of(problem).get("circuit")
    if circuit is None:
        return []
    written = tomlkit.parse(problem.text).get("circuit")  # This one has the file's comments.
    shown = written if written and written.unwrap() == circuit else circuit
    texts = {f"The circuit in {PROBLEM}": tomlkit.dumps({"circuit": shown})}
    for key in ("file", "template"):
        path = circuit.get(key)
        data = (
            problem.files.get(input_copy_path_in_run_folder(path))
            if isinstance(path, str)
            else None
        )
        if data:
            texts[f"{path}, as it was given"] = decode(data, path)
    return [_truncated_listing(title, text) for title, text in texts.items()]


def _truncated_listing(title: str, text: str) -> SourceListing:
    lines = text.strip().splitlines()
    while lines and (not lines[-1].strip() or lines[-1].startswith("#")):
        lines.pop()  # a comment at the end belongs to the next table
    shown = [
        line if len(line) <= _LONGEST_LINE else f"{line[:_LONGEST_LINE]}…"
        for line in lines[:_MOST_LINES]
    ]
    return SourceListing(title, "\n".join(shown), len(lines) - len(shown))


def part_table(problem: ToleranceProblem, result: Result, nominal: Floats) -> TextTable:
    """Tabulate each part's value, tolerance and drift, with the whole range that they give."""
    table = parameter_table(result)
    if not result.varied:
        return table
    box = ToleranceBox(problem.tolerances, nominal)
    rows = []
    for row, p, low, high in zip(
        table.rows, problem.parameters, *box.lowest_and_highest_values, strict=True
    ):
        if p.name in result.conditions:
            continue
        stack_up = (
            [_format_value_range(low, high, unit=p.unit), _distribution_text(p)]
            if low < high
            else ["", ""]
        )
        rows.append(row + stack_up)
    return TextTable(table.name, [*table.header, "whole range", "distribution"], rows)


def part_data_source_table(problem: ToleranceProblem, result: Result) -> TextTable:
    """Tabulate where each part's value, tolerance and drift were given, such as a BOM row.

    The table has no rows if everything comes from [parameters] and the netlist, and cites no
    source.
    """
    assignment = result.section(ToleranceCost)
    assigned = assignment.assigned if assignment else ()
    figures = defaultdict(list)
    for name, key, figure, origin, source in problem.basis.origins:
        is_replaced = name in assigned if key == "tolerance" else key == "value" and result.moved
        text = f"{key.removeprefix('drift.')} {figure}"
        figures[name, origin, source].append(f"{text} at the start" if is_replaced else text)
    rows = [[name, ", ".join(texts), *place] for (name, *place), texts in figures.items()]
    if all(
        origin in (f"parameters.{name}", NETLIST) and not source for name, origin, source in figures
    ):
        rows = []
    header = ["part", "figures", "come from", "source"]
    return TextTable("origins", header, rows, title="Where each figure came from")


def condition_table(result: Result) -> TextTable:
    """Tabulate each operating condition's nominal value and range."""
    rows = []
    for name, ends in result.conditions.items():
        unit = result.units[name]
        rows.append(
            [
                name,
                format_quantity(result.parameters[name], unit),
                _format_value_range(*ends, unit=unit),
            ]
        )
    return TextTable("conditions", ["condition", "nominal", "range"], rows, title="Conditions")


def correlation_table(problem: ToleranceProblem) -> TextTable:
    """Tabulate the correlations between parts. They affect only Monte Carlo sampling."""
    rows = [
        [problem.names[one], problem.names[other], f"{rank:g}"]
        for one, other, rank in problem.correlations
    ]
    return TextTable("correlations", ["part", "is correlated with", "rank correlation"], rows)


def _format_value_range(*ends: float, unit: str) -> str:
    return " to ".join(dict.fromkeys(format_quantity(end, unit, 5) for end in ends))


def _distribution_text(parameter: Parameter) -> str:
    if parameter.distribution != "normal" or not parameter.tolerance:
        return "uniform"
    if not parameter.sigma:
        return "normal, cut off at 3σ" if parameter.truncate else "normal, 3σ, not cut off"
    sigma = (
        f"{100 * parameter.sigma:.4g}%"
        if parameter.relative_sigma
        else format_quantity(parameter.sigma, parameter.unit, 4)
    )
    return f"normal, σ = {sigma}" if parameter.truncate else f"normal, σ = {sigma}, not cut off"
