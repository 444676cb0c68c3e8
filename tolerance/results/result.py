"""What the commands return."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar

from tolerance.printable import without_control_characters
from tolerance.results.section import ResultSection, section_classes

SectionT = TypeVar("SectionT", bound=ResultSection)


@dataclass(frozen=True)
class LimitingCase:
    """A set of part values, with a frequency or time, at which a specification is worst."""

    spec: str  # the specification's name
    side: str  # "upper" or "lower"
    frequency: float | None  # None for a measurement that is one number for each outcome
    error: float
    offsets: dict[str, float]  # each toleranced parameter's place in its range, -1..1
    values: dict[str, float] = field(default_factory=dict)  # of the parts and the conditions
    tuning: dict[str, float] = field(default_factory=dict)  # added to each, as its range is written
    time: float | None = None  # in place of the frequency, within a specification's window
    idle: list[str] = field(default_factory=list)  # the names in `offsets` that have no effect here

    @property
    def effective_offsets(self) -> dict[str, float]:
        """The offsets of the parts and the conditions that have an effect on this case."""
        return {name: offset for name, offset in self.offsets.items() if name not in self.idle}


# The terms of a budget, besides those of drift.
TOLERANCE = "tolerance"
CONDITION = "condition"
TUNING = "tuning"
INTERACTION = "interaction"


@dataclass(frozen=True)
class BudgetRow:
    """What one tolerance, drift or condition adds to a worst case, in the response's unit."""

    parameter: str  # empty for the interaction
    term: str  # one of the four above, or the name of a term of drift
    contribution: float


@dataclass(frozen=True)
class Margin:
    """How far one side of a specification is from failing, in the response's own unit."""

    spec: str
    side: str
    response: str
    unit: str
    limit: float | None  # None for a goal, and for a range that is only reported
    worst: float  # the worst value of the response; infinite if an outcome has none
    margin: float | None  # negative where the specification is not met; None with no limit
    frequency: float | None  # None for a measurement that is one number for each outcome
    offsets: dict[str, float]
    values: dict[str, float] = field(default_factory=dict)  # of that outcome's parts and conditions
    nominal: float | None = None  # the response at the nominal values, at that frequency
    rss: float | None = None  # the root-sum-square estimate of `worst`
    monte_carlo: float | None = None  # the worst value among the outcomes of a yield run
    goal: str = ""  # "minimize" or "maximize", where that stands in place of a limit
    tuning: dict[str, float] = field(default_factory=dict)  # as in `LimitingCase`
    time: float | None = None  # as in `LimitingCase`
    rss_omitted: str = ""  # why `rss` is None, as a clause
    # The rows sum to `worst` less `nominal`. There are none if either has no finite value.
    budget: list[BudgetRow] = field(default_factory=list)
    id: str = ""  # of the requirement that the specification stands for
    note: str = ""
    # The weighted error for each unit by which the response misses. Early releases lack it.
    error_per_unit: float | None = None

    @property
    def has_limit(self) -> bool:
        """Whether this is a limit that can be missed, and not a goal or a reported range."""
        return self.limit is not None


@dataclass(frozen=True)
class Result:
    """A design and its worst case. The fields are the keys of the command line's JSON.

    `print(result)` gives the command line's summary, and a notebook shows it as tables.
    """

    command: str
    name: str
    method: str
    backend: str
    status: str  # "converged", or why not
    message: str
    parameters: dict[str, float]
    start: dict[str, float]
    units: dict[str, str]
    tolerances: dict[str, float]  # a fraction of the value if in `relative`, else in SI units
    relative: list[str]
    worst_error: float
    start_error: float
    passed: bool  # worst_error <= 0, and no outcome is unstable
    guarantee: str  # "all-vertices" or "searched"
    active: list[LimitingCase]
    margins: list[Margin]
    evaluations: int
    seconds: float
    run: str
    details: dict[str, Any] = field(default_factory=dict)  # the keys of its sections
    stable: bool | None = None  # None where that cannot be known
    warnings: list[str] = field(default_factory=list)  # on what was skipped or assumed
    # The names of the parts that are `scattering`, `constant`, and have a `default` tolerance.
    basis: dict[str, list[str]] = field(default_factory=dict)
    biases: dict[str, float] = field(default_factory=dict)  # the middles of unequal tolerances
    conditions: dict[str, list[float]] = field(default_factory=dict)  # the range of each
    # For each drifting part, the range of each term of drift that is a share of its value.
    drifts: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    far: list[str] = field(default_factory=list)  # parts over ten times above or below their start
    bound: float | None = None  # no outcome has a larger error; None unless that was proven
    proven: bool = False  # the bound is within the gap of `worst_error`
    # Like `drifts`, for the terms that are amounts in the part's unit.
    drift_amounts: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    @property
    def varied(self) -> list[str]:
        """The names of the parameters that have a tolerance, a drift or an operating range."""
        return list({**self.tolerances, **self.drifts, **self.conditions})

    @property
    def moved(self) -> bool:
        """Whether any nominal value differs from its start."""
        return self.parameters != self.start

    @property
    def has_new_design(self) -> bool:
        """Whether the run chose values or tolerances, rather than only analysing given ones."""
        return self.moved or self.command not in ("check", "yield")

    @property
    def has_limits(self) -> bool:
        """Whether any specification has a limit, and not only a goal or a range."""
        return any(margin.has_limit for margin in self.margins)

    @property
    def only_reports(self) -> bool:
        """Whether no specification has a limit or a goal."""
        return not any(margin.has_limit or margin.goal for margin in self.margins)

    def section(self, kind: type[SectionT]) -> SectionT | None:
        """Return the optional part of this result that has the class `kind`, or None."""
        return kind.from_json_fields(vars(self) | self.details)

    @property
    def sections(self) -> list[ResultSection]:
        """The optional parts of this result, such as a yield estimate, decoded from `details`."""
        return [section for section in map(self.section, section_classes()) if section]

    def with_sections(self, sections: Iterable[ResultSection]) -> Result:
        """Return a copy with these optional parts, such as a yield estimate, added."""
        keys = {
            key: value for section in sections for key, value in section.to_json_fields().items()
        }
        attributes = {f.name: keys.pop(f.name) for f in fields(Result) if f.name in keys}
        return replace(self, **attributes, details=self.details | keys)

    def __str__(self) -> str:
        """Return the summary that the command line prints."""
        from tolerance.results.summary import summary_lines

        return "\n".join(map(without_control_characters, summary_lines(self)))

    def _repr_html_(self) -> str:
        """Return the summary as HTML tables, for a notebook."""
        from tolerance.results.notebook import html_summary

        return html_summary(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the command line's JSON as a dict, which has `details` at its top level."""
        plain: dict[str, Any] = _as_dicts_and_lists(self)
        details = plain.pop("details")
        return plain | details

    @staticmethod
    def from_dict(plain: dict[str, Any]) -> Result:
        """Rebuild a result from the dict that `to_dict` gave."""
        details = dict(plain)
        known = {f.name: details.pop(f.name) for f in fields(Result) if f.name in plain}
        known["active"] = [LimitingCase(**_nulls_to_infinity(c, error=1)) for c in known["active"]]
        known["margins"] = [_margin_from_json(margin) for margin in known["margins"]]
        return Result(**_nulls_to_infinity(known, worst_error=1, start_error=1), details=details)


def _as_dicts_and_lists(value: Any) -> Any:
    """Copy a value recursively, turning each dataclass into a dict.

    `dataclasses.asdict` does the same, but takes five times as long on a large result.
    """
    if isinstance(value, float | str):
        return value
    if isinstance(value, dict):
        return {key: _as_dicts_and_lists(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_dicts_and_lists(item) for item in value]
    if is_dataclass(value):
        return {
            member.name: _as_dicts_and_lists(getattr(value, member.name))
            for member in fields(value)
        }
    return value


def _margin_from_json(json_fields: dict[str, Any]) -> Margin:
    json_fields = _nulls_to_infinity(json_fields, worst=1 if json_fields["side"] == "upper" else -1)
    json_fields["budget"] = [BudgetRow(**row) for row in json_fields.get("budget", ())]
    return Margin(
        **json_fields
        if json_fields["limit"] is None
        else _nulls_to_infinity(json_fields, margin=-1)
    )


def _nulls_to_infinity(json_fields: dict[str, Any], **signs: int) -> dict[str, Any]:
    """Replace the nulls of JSON at the named keys by an infinity of the given sign."""
    return json_fields | {
        key: sign * math.inf for key, sign in signs.items() if json_fields[key] is None
    }


def with_nonfinite_as_none(content: Any) -> Any:
    """Replace infinity and NaN by None, as JSON has neither."""
    if isinstance(content, dict):
        return {key: with_nonfinite_as_none(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [with_nonfinite_as_none(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
