"""The text of the problem file that `tolerance init` writes, around any proposed specifications.

The same text is also loaded as a problem, to simulate the circuit while limits are being chosen.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from design.arrays import Floats
from design.specs.limits import Limit
from tolerance.files.loading import file_reader_for, parse_problem
from tolerance.files.netlists.first_tables import (
    bom_toml_lines,
    class_tolerance_toml_lines,
    parameter_toml_lines,
)
from tolerance.files.netlists.inspected_netlist import InspectedNetlist
from tolerance.files.netlists.spec_drafts import SpecDraft, format_toml_value
from tolerance.files.netlists.vendor_opamps import opamp_type_toml_template
from tolerance.files.parts.catalog import PartCatalog
from tolerance.printable import without_control_characters
from tolerance.problem.problem import ToleranceProblem

_BAND_POINTS = 20  # at which a band is compared between outcomes
_ADVICE = """\
# A proposal, drawn around the nominal values. Replace it with what you need, such as stopbands:
# centering gives up whatever no specification asks for."""


@dataclass(frozen=True)
class ProposedSpecs:
    """Specifications that `init` proposes, with the [circuit] lines for their input and output."""

    specs: Sequence[SpecDraft]
    terminals: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[str] = ()  # the lines of any [conditions] or [benches]

    @property
    def has_limits(self) -> bool:
        """Whether at least one of the specifications has a limit."""
        return any(spec.limits for spec in self.specs)


class ProblemFileTemplate:
    """The problem file for a netlist, complete but for the specifications that are proposed."""

    def __init__(self, netlist: InspectedNetlist) -> None:
        self.netlist = netlist
        self._opening_lines = _opening_toml_lines(netlist)

    def text_with(self, proposal: ProposedSpecs) -> str:
        """Return the text of the whole problem file, with the proposed specifications in it."""
        tolerances = class_tolerance_toml_lines(self.netlist.top, self.netlist.options.by_class)
        specs = [spec.toml_table_text for spec in proposal.specs]
        circuit = [*self._opening_lines, *proposal.terminals, *tolerances]
        return "\n".join([*circuit, *proposal.tables, "", _ADVICE, *specs])

    def load_as_problem(self, proposal: ProposedSpecs) -> ToleranceProblem:
        """Write proposed specifications as problem file text, and load that as a problem.

        Its paths are relative to the folder of the new file.
        """
        text = self.text_with(proposal)
        folder = self.netlist.problem_folder
        return parse_problem(text, self.netlist.given_path, file_reader_for(folder), folder=folder)

    def problem_to_evaluate_draft_specs(self, drafts: Iterable[SpecDraft]) -> ToleranceProblem:
        """Return a temporary problem for evaluating the proposed specifications `drafts`.

        Each gets an upper limit of 0, so that its violation equals its measured value. Any limits
        on op-amps' headroom come after theirs.
        """
        return self.load_as_problem(
            ProposedSpecs([draft.with_zero_upper_limit() for draft in drafts])
        )


def evaluate_limit_violations(
    problem: ToleranceProblem, limit: Limit, parameter_vectors: Floats
) -> Floats:
    """Return by how much a limit is violated, with a row for each of the `parameter_vectors`."""
    return limit.evaluate_weighted_violations(
        problem.model, parameter_vectors, limit.spec.domain.sample_frequencies(_BAND_POINTS)
    ).value


def _opening_toml_lines(netlist: InspectedNetlist) -> list[str]:
    """Return the problem file's lines from its first comment to the paths under [circuit]."""
    options = netlist.options
    path = netlist.relative_path
    libraries = netlist.relative_library_paths
    opamps = netlist.pins_of_stand_in_opamps
    values = netlist.part_and_param_values
    bom = None if options.bom is None else netlist.path_from_problem_folder(options.bom)
    catalog = PartCatalog(netlist.reading_context, {}, {}, bom)
    ends = {port.lower() for port in options.ports}
    return [
        f"# A tolerance problem for {without_control_characters(path)}. "
        "Set the specifications, and then run",
        "# `tolerance check` or `tolerance center` on this file.",
        "",
        *(bom_toml_lines(bom) if bom else []),
        *(opamp_type_toml_template(name, pins) for name, pins in opamps.items()),
        *parameter_toml_lines(netlist.top, values, ends, options.by_class, catalog),
        "",
        "[circuit]",
        'kind = "spice"',
        f"file = {format_toml_value(path)}",
        *([f"libraries = {format_toml_value(libraries)}"] if libraries else []),
    ]
