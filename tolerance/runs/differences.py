"""Comparing two stored runs, or two boards."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from typing import Any

from tolerance.errors import InputError
from tolerance.formats.paths import PROBLEM
from tolerance.results.board import BoardResult, BoardRow
from tolerance.results.difference import Difference, InputChange, MarginChange, VerdictChange
from tolerance.results.result import Margin, Result
from tolerance.results.tables import drift_term_names, drift_text, format_tolerance_or_range
from tolerance.results.verdict import compliance_of
from tolerance.results.wording import format_with_unit, limit_text
from tolerance.runs.board import is_board_folder, load_board
from tolerance.runs.folder import Folder
from tolerance.runs.manifest import read_manifest
from tolerance.runs.reader import Location, Run

RunOrBoard = Location | Run | Result | BoardResult
_Inputs = dict[tuple[str, str], tuple[Any, str]]  # by kind and name: the value, and it as text

_ROUNDING = 1e-9  # A worst case that moves by less than this share of itself has not moved.
_DIGEST_DIGITS = 12  # enough to tell two versions of a file apart
_OPTIONS = ("command", "seed", "vertices", "prove", "gap", "max_cells")


def diff(before: RunOrBoard, after: RunOrBoard) -> Difference:
    """Say what changed between two runs, or between two boards.

    Args:
        before, after: The folder of a finished run or of a board, or what `check` or `check_board`
            returned. The analyses of boards are paired by name.

    Returns:
        The `changes` of the margins, the `verdicts` that changed, the analyses that were `added`
        and `removed`, and the `inputs` that differ.

    Example:
        >>> problem = tolerance.load_problem("configs/feedback-divider.toml")
        >>> runs = map(tolerance.check, [problem, problem.with_values({"R1": "32.4k"})])
        >>> [(each.kind, each.name) for each in tolerance.diff(*runs).inputs]
        [('value', 'R1'), ('file', 'problem.toml')]
    """
    first = folder_of_run_or_board(before)
    second = folder_of_run_or_board(after)
    old_rows = _analysis_results_by_name(first)
    new_rows = _analysis_results_by_name(second)
    if not (
        is_board_folder(first) or is_board_folder(second)
    ):  # two runs are a pair, whatever their names
        old_rows = dict(zip(new_rows, old_rows.values(), strict=True))
    difference = Difference(first.location, second.location, [], [], [])
    for name in new_rows | old_rows:
        old = old_rows.get(name)
        new = new_rows.get(name)
        old_verdict = old.verdict if old else None
        new_verdict = new.verdict if new else None
        if old_verdict != new_verdict:
            difference.verdicts.append(VerdictChange(name, old_verdict, new_verdict))
        old_result = old.result if old else None
        new_result = new.result if new else None
        difference.changes.extend(_margin_changes(name, old_result, new_result))
        if old_result and new_result:
            old_inputs = _run_inputs_to_compare(old_result, first)
            difference.inputs.extend(
                _input_changes(name, old_inputs, _run_inputs_to_compare(new_result, second))
            )
    return difference


def folder_of_run_or_board(given: RunOrBoard) -> Folder:
    """Return the folder of a run or a board."""
    if isinstance(given, Result | BoardResult):
        return Folder.from_path_or_uri(given.run)
    # A Run's location may lack the password that opened it.
    return given._folder if isinstance(given, Run) else Folder.from_path_or_uri(given)


def _analysis_results_by_name(folder: Folder) -> dict[str, BoardRow]:
    """Return the analyses of a stored board by name. A single run counts as one analysis."""
    if is_board_folder(folder):
        return {row.name: row for row in load_board(folder).analyses}
    result = Run(folder).result
    if result is None:
        raise InputError(
            f"{folder.location}: has not finished, so it has no margins. `tolerance resume` "
            "continues it."
        )
    return {result.name: BoardRow(result.name, PROBLEM, result.run, result.status, result=result)}


def _margins_with_compliance(result: Result | None) -> dict[tuple[str, str], tuple[Margin, str]]:
    if result is None:
        return {}
    return {(m.spec, m.side): (m, compliance_of(result, m).value) for m in result.margins}


def _margin_changes(
    analysis: str, before: Result | None, after: Result | None
) -> Iterator[MarginChange]:
    old_margins = _margins_with_compliance(before)
    new_margins = _margins_with_compliance(after)
    for key, (either, _) in (old_margins | new_margins).items():
        old, old_word = old_margins.get(key, (None, ""))
        new, new_word = new_margins.get(key, (None, ""))
        if old and new and old_word == new_word and _have_same_worst_and_limit(old, new):
            continue
        yield MarginChange(
            analysis=analysis,
            spec=either.spec,
            side=either.side,
            unit=either.unit,
            before=old.margin if old else None,
            after=new.margin if new else None,
            change=_margin_difference(old, new) if old and new else None,
            worst_before=old.worst if old else None,
            worst_after=new.worst if new else None,
            result_before=old_word,
            result_after=new_word,
            unit_before=(old or either).unit,
        )


def _have_same_worst_and_limit(old: Margin, new: Margin) -> bool:
    pairs = (old.worst, new.worst), (old.limit or 0.0, new.limit or 0.0)
    return old.unit == new.unit and all(math.isclose(*pair, rel_tol=_ROUNDING) for pair in pairs)


def _margin_difference(old: Margin, new: Margin) -> float | None:
    if old.margin is None or new.margin is None or old.unit != new.unit:
        return None
    change = new.margin - old.margin
    return change if math.isfinite(change) else None


def _input_changes(analysis: str, before: _Inputs, after: _Inputs) -> Iterator[InputChange]:
    for key in after | before:
        old, old_text = before.get(key, (None, ""))
        new, new_text = after.get(key, (None, ""))
        if old != new or old_text != new_text:
            yield InputChange(analysis, *key, old, new, old_text, new_text)


def _run_inputs_to_compare(result: Result, run_or_board_folder: Folder) -> _Inputs:
    """Collect the inputs of a run that `diff` compares with those of another run.

    They are its part values, limits, file hashes, options and library versions.
    `run_or_board_folder` is the run's folder, or that of the circuit board whose analyses include
    it.
    """
    run = run_or_board_folder
    if is_board_folder(run_or_board_folder):
        run = run_or_board_folder / result.run.replace("\\", "/").rpartition("/")[2]
    inputs = _parameter_inputs_to_compare(result)
    for margin in result.margins:
        if margin.has_limit:
            inputs["limit", f"{margin.spec} ({margin.side})"] = margin.limit, limit_text(margin)
    manifest = read_manifest(run)
    for name in (PROBLEM, *manifest.get("files", ())):
        digest = hashlib.sha256(run.read(name)).hexdigest()[:_DIGEST_DIGITS]
        # A file from outside the problem's folder is stored as files/DIGEST/NAME.
        short = name.rpartition("/")[2] if name.startswith("files/") else name
        inputs["file", name if ("file", short) in inputs else short] = digest, digest
    for option in _OPTIONS:
        if manifest.get(option) is not None:
            inputs["option", option] = manifest[option], str(manifest[option])
    for library, version in manifest.get("versions", {}).items():
        inputs["version", library] = version, version
    return inputs


def _parameter_inputs_to_compare(result: Result) -> _Inputs:
    inputs: _Inputs = {}
    terms = drift_term_names(result)
    for name, value in result.parameters.items():
        inputs["value", name] = value, format_with_unit(value, result.units[name])
        if name in result.conditions:
            ends = result.conditions[name]
            text = " to ".join(format_with_unit(end, result.units[name]) for end in ends)
            inputs["condition", name] = ends, text
        elif name in result.tolerances:
            inputs["tolerance", name] = (
                result.tolerances[name],
                format_tolerance_or_range(result, name),
            )
        ranges = result.drifts.get(name, {}) | result.drift_amounts.get(name, {})
        for term in terms:
            if any(ranges.get(term, ())):
                inputs["drift", f"{name} {term}"] = ranges[term], drift_text(result, name, term)
    return inputs
