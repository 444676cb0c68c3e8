"""Specifications that are added for a netlist's parts: ratings and op-amp headroom."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from design.specs.limits import Specification
from tolerance.files.netlists.headroom import PoweredOpAmp, Window, headroom_specs_for_opamp
from tolerance.files.netlists.stress_limits import PartStressChecks
from tolerance.files.source import ProblemReadingContext
from tolerance.problem.part_limits import HeadroomLimit, PartLimit
from tolerance.results.wording import format_name_list
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.analyses.transient import TransientAnalysis

_NO_LEVEL = 1e30  # No voltage crosses this, so the sweep runs through its whole span.


@dataclass(frozen=True)
class PartsWithAutomaticSpecs:
    """The parts of a netlist that get automatic specifications, for stress and op-amp headroom.

    It also holds the analyses of the netlist's .meas lines, which decide where headroom is checked.
    """

    opamps: Sequence[PoweredOpAmp]
    measured: Sequence[Analysis]
    stressed: PartStressChecks | None

    def stress_and_headroom_specs(
        self, problem_file: ProblemReadingContext, specs: Sequence[Specification]
    ) -> Iterator[tuple[Specification, PartLimit]]:
        """Yield a specification and a description for each stress limit and headroom limit.

        The user's `specs` on this netlist decide in which analyses the headroom is checked.
        """
        stresses = list(self.stressed.derated_rating_specs(problem_file)) if self.stressed else []
        yield from stresses
        yield from _headroom_specs_for_all_analyses(
            problem_file, self, [*specs, *(spec for spec, _ in stresses)]
        )


def _headroom_specs_for_all_analyses(
    problem_file: ProblemReadingContext,
    parts: PartsWithAutomaticSpecs,
    specs: Sequence[Specification],
) -> Iterator[tuple[Specification, HeadroomLimit]]:
    """Yield the op-amps' headroom limits in each analysis that the `specs` use."""
    responses = [response for spec in specs for response in spec.measurement.required_responses]
    ends = [response.window[1] for response in responses if response.window]
    transients = [a for a in parts.measured if isinstance(a, TransientAnalysis)]
    ends += [analysis.timing.stop for analysis in transients if analysis.timing]
    rests = len(transients) < len(parts.measured) or any(
        response.analysis not in ("tran", "measure", "dc") for response in responses
    )
    windows: list[Window | None] = [None] if rests else []
    if ends:
        windows.append((0.0, max(ends)))
    sweeps = dict.fromkeys(r.sweep._replace(level=_NO_LEVEL) for r in responses if r.sweep)
    is_swept = any(analysis.keyword == "dc" for analysis in parts.measured)
    if is_swept and parts.opamps:
        names = format_name_list([opamp.instance.name for opamp in parts.opamps])
        problem_file.warn(
            f"The headroom of {names} is checked at the operating point, but not along the "
            "netlist's .dc sweep. The op-amp type is linear, so it does not saturate there."
        )
    for opamp in parts.opamps:
        for window in windows:
            yield from headroom_specs_for_opamp(opamp, window)
        for sweep in sweeps:
            yield from headroom_specs_for_opamp(opamp, sweep=sweep)
