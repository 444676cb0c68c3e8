"""The specifications that `tolerance init` proposes for a netlist's .meas lines."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

from design.model import ModelError
from tolerance.errors import InputError
from tolerance.files.netlists.guesses import names_of_meas_lines
from tolerance.files.netlists.passband import SLACK_DB
from tolerance.files.netlists.problem_template import (
    ProblemFileTemplate,
    ProposedSpecs,
    evaluate_limit_violations,
)
from tolerance.files.netlists.spec_drafts import ROOM, WIDE_ROOM, SpecDraft

_MOST_MEASURES = 12  # .meas lines, each of which may have to be simulated by itself
_LEAST_MEASURE = 1e-15  # A value below the smallest of SPICE's scales is zero.


def propose_specs_for_meas_lines(template: ProblemFileTemplate) -> ProposedSpecs:
    """Propose limits around the values of the netlist's .meas lines."""
    drafts = [
        SpecDraft(name, {"response": "measure", "of": name})
        for name in names_of_meas_lines(template.netlist.top)[:_MOST_MEASURES]
    ]
    with suppress(InputError, ModelError):
        return ProposedSpecs(_add_limits_around_nominal(template, drafts))
    warnings = []
    specs = []
    errors = []
    for draft in drafts:
        try:
            specs += _add_limits_around_nominal(template, [draft])
        except InputError as error:
            errors.append(error)
            warnings.append(f"The .meas {draft.name} is left out: {error}")
    if not specs:
        raise errors[0]
    return ProposedSpecs(specs, (), warnings)


def _add_limits_around_nominal(
    template: ProblemFileTemplate, drafts: Sequence[SpecDraft]
) -> list[SpecDraft]:
    """Return the `drafts` with limits around their nominal values, except where a value is zero.

    A draft that has no finite value gets no limits either.
    """
    problem = template.problem_to_evaluate_draft_specs(drafts)
    specs = []
    for draft, limit in zip(drafts, problem.limits, strict=False):
        value = evaluate_limit_violations(problem, limit, problem.start[None]).item()
        unit = limit.spec.measurement.unit
        if not _LEAST_MEASURE < abs(value) < math.inf:
            specs.append(draft.without_limits("it is zero or has no value"))
        elif unit == "dB":
            specs.append(draft.with_limits_around(value, unit, SLACK_DB / abs(value)))
        else:
            specs.append(draft.with_limits_around(value, unit, ROOM if unit == "V" else WIDE_ROOM))
    return specs
