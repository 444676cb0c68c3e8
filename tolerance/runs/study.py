"""A stored study: one file with its plan, and a run for each variant that has ended."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tolerance.errors import InputError
from tolerance.files.loading import read_stored_run_problem
from tolerance.files.problem import Problem, wrap_as_public_problem
from tolerance.files.source import Function
from tolerance.formats.paths import MANIFEST, PROBLEM, STUDY
from tolerance.runs.archive import unzip_files, zip_files
from tolerance.runs.folder import Folder

_VARIANTS = ".variants.json"  # no file of a problem is stored under a hidden name


class StudyVariant(NamedTuple):
    """One variation of a study's problem: its problem file, its labels and its options."""

    text: str  # its problem file
    labels: dict[str, Any]  # its columns in a listing
    options: dict[str, Any]  # of `center`


@dataclass(frozen=True)
class StudyPlan:
    """A study's base problem and the variants to center, which suffice to resume it."""

    problem: Problem
    variants: list[StudyVariant]

    def write(self, folder: Folder) -> None:
        """Store the plan as one archive, so that it appears whole or not at all."""
        problem = self.problem
        listing = json.dumps({"name": problem.name, "variants": self.variants}).encode()
        files = {**problem.files, PROBLEM: problem.text.encode(), _VARIANTS: listing}
        folder.write(STUDY, zip_files(files))


def is_study_folder(folder: Folder) -> bool:
    """Say whether the folder holds a study: a set of runs on variants of one problem.

    A single run does not count, even if one of the user's files is named like a study's plan.
    """
    return (folder / STUDY).is_file() and not (folder / MANIFEST).is_file()


def read_study_plan(folder: Folder, function: Function | None = None) -> StudyPlan:
    """Read a study's plan. `function` is the one that was passed to `load_problem`, if any."""
    files, name, variants = _read_study_archive(folder)

    def read(path: str) -> bytes:
        if path not in files:
            raise FileNotFoundError(path)
        return files[path]

    problem = read_stored_run_problem(PROBLEM, read, (folder / STUDY).location, function)
    return StudyPlan(wrap_as_public_problem(replace(problem, name=name)), variants)


def _read_study_archive(folder: Folder) -> tuple[dict[str, bytes], str, list[StudyVariant]]:
    """Return the files of a study's plan, its problem's name and its variants."""
    try:
        files = unzip_files(folder.read(STUDY))
        listing = json.loads(files[_VARIANTS])
        return files, listing["name"], [StudyVariant(*variant) for variant in listing["variants"]]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{(folder / STUDY).location}: damaged, so the study cannot be continued. The runs "
            "beside it still open."
        ) from None


def count_study_variants(folder: Folder) -> int:
    """Return how many variants of the problem the study in `folder` plans to center."""
    return len(_read_study_archive(folder)[2])


def variant_folder(study: Folder, number: int) -> Folder:
    """Return the folder of one variant's run."""
    return study / f"{number:03d}"
