"""What every command that searches has around it: a stored run, workers and a clock."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cluster import Backend, ClusterError, check_backend, open_backend
from design.arrays import Floats, Ints
from design.compiled import compile_seconds
from design.model import ModelError
from tolerance.centering.driver import Ending
from tolerance.centering.objective import Searcher, WorstCase
from tolerance.centering.outcome import limiting_cases, margins, named
from tolerance.errors import InputError, RunError
from tolerance.outside.calls import Calls
from tolerance.outside.model import OutsideModel
from tolerance.problems.problem import Problem
from tolerance.problems.saving import with_values
from tolerance.results import Result, Step
from tolerance.runs.calls import CallTable
from tolerance.runs.manifest import CENTERED
from tolerance.runs.writing import RunWriter
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.plan import VERTEX_POLICIES
from tolerance.worstcase.search import Depth, Findings, Search
from tolerance.worstcase.swept.search import SweptSearch

Progress = Callable[[Step], None]

_log = logging.getLogger(__name__)
_SAME_STEP = 1e-12  # a stored search stands for one at a point that differs only by rounding


@dataclass(frozen=True)
class Place:
    """Where a run is computed and kept. It has no bearing on the result."""

    backend: str = "auto"
    workers: int | None = None
    address: str | None = None
    out: str | os.PathLike[str] | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        try:
            check_backend(self.backend, self.workers, self.address)
        except ValueError as error:
            raise InputError(str(error)) from None


@dataclass(frozen=True)
class Settings:
    """Everything besides the problem that decides the result. The manifest keeps it."""

    command: str
    method: str = ""
    seed: int = 0
    vertices: str = "auto"
    max_evaluations: int | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.vertices not in VERTEX_POLICIES:
            raise InputError(f"vertices must be one of {', '.join(VERTEX_POLICIES)}")
        if not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"the seed must be a whole number from 0 up, not {self.seed!r}")
        if self.max_evaluations is not None and self.max_evaluations < 1:
            raise InputError("the limit on evaluations must be at least 1")


class Session:
    def __init__(
        self, problem: Problem, settings: Settings, place: Place, writer: RunWriter, pool: Backend
    ) -> None:
        self.problem, self.settings, self.writer, self.backend = problem, settings, writer, pool
        self._progress = place.progress
        self._began = self._now()
        self._steps = 0
        self._stored: list[Step] = []
        self.calls: Calls | None = None  # of an outside model
        self._call_table: CallTable | None = None
        if isinstance(model := problem.model, OutsideModel):
            self._call_table = CallTable(writer.folder, writer.writing) if model.simulator else None
            self.calls = Calls(model, model.specified, pool, self._call_table)

    def _now(self) -> float:
        return time.perf_counter() - compile_seconds() - self.backend.startup_seconds

    def replay(self, steps: list[Step]) -> None:
        """Answer the first searches from the steps that an earlier driver stored."""
        self._stored = steps

    def worst_case(self, problem: Problem) -> WorstCase:
        """The objective of the session's problem, or of one with other tolerances."""
        seed, vertices = self.settings.seed, self.settings.vertices
        search: Searcher = Search(problem, self.backend, seed, vertices)
        if self.calls:
            search = SweptSearch(problem, self.calls, seed, vertices)

        def stored_or_searched(
            nominal: Floats, followed: Cases, needed: Ints, depth: Depth
        ) -> Findings:
            if self._steps < len(self._stored):
                step = self._stored[self._steps]
                if np.allclose(nominal, step.nominal, rtol=_SAME_STEP, atol=0):
                    return Findings(step.cases, step.guarantee)
                self._leave_stored_path()
            return search(nominal, followed, needed, depth)

        return WorstCase(problem, stored_or_searched, self.record)

    def _leave_stored_path(self) -> None:
        """Keep what is stored, and number the steps from here after it."""
        _log.info(
            "From iteration %d the solver takes other steps than those stored, as another release "
            "or processor may. The stored ones are kept, and the rest is computed again.",
            self._steps,
        )
        while self._steps < len(self._stored):
            self.record(self._stored[self._steps])

    def record(self, step: Step) -> None:
        if self._steps < len(self._stored):
            step = self._stored[self._steps]
            self._began = self._now() - step.seconds
        else:
            step = replace(step, iteration=self._steps, seconds=self._now() - self._began)
        self._steps += 1
        self.writer.append(step)
        if self._progress:
            self._progress(step)

    def finish(self, ending: Ending, evaluations: int, searched: Problem) -> Result:
        """Store the result of searching `searched`. The design keeps the problem's tolerances."""
        if self._steps < len(self._stored):
            self._leave_stored_path()
        problem, final = self.problem, ending.final
        details = ending.details | self._store_extras(named(problem, final.nominal))
        result = Result(
            command=self.settings.command,
            name=problem.name,
            method=self.settings.method,
            backend=self.backend.name,
            status=ending.status,
            message=ending.message,
            parameters=named(problem, final.nominal),
            start=named(problem, problem.start),
            units={p.name: p.unit for p in problem.parameters},
            tolerances={p.name: p.tolerance for p in searched.parameters if p.tolerance},
            relative=[p.name for p in searched.parameters if p.tolerance and p.relative],
            worst_error=final.cases.worst,
            start_error=ending.start.cases.worst,
            passed=final.cases.worst <= 0,
            guarantee=final.guarantee,
            active=limiting_cases(searched, final),
            margins=margins(searched, final),
            evaluations=evaluations,
            seconds=self._now() - self._began,
            run=self.writer.location,
            details=details,
        )
        self.writer.finish(result, with_values(problem, result.parameters))
        return result

    def _store_extras(self, values: dict[str, float]) -> dict[str, Any]:
        """Store what only some kinds of circuit have, and give the result's keys for it."""
        details: dict[str, Any] = {}
        if self.problem.rewriter and self.settings.command != "check":
            files = {f"{CENTERED}/{n}": data for n, data in self.problem.rewriter(values).items()}
            for name, data in files.items():
                self.writer.write(name, data)
            details["netlist"] = next(iter(files))
        if self._call_table:
            self._call_table.gather()
        if self.calls:
            details |= {"calls": self.calls.count, "failed_calls": self.calls.failures}
        return details


@contextmanager
def session(problem: Problem, settings: Settings, place: Place) -> Iterator[Session]:
    """A session that writes a new run."""
    with (
        RunWriter.create(place.out, problem, vars(settings) | {"backend": place.backend}) as writer,
        working(problem, settings, place, writer) as opened,
    ):
        yield opened


@contextmanager
def working(
    problem: Problem, settings: Settings, place: Place, writer: RunWriter
) -> Iterator[Session]:
    try:
        with open_backend(place.backend, problem, place.workers, place.address) as backend:
            yield Session(problem, settings, place, writer, backend)
    except (ClusterError, ModelError) as error:
        raise RunError(f"{problem.name}: {error}") from error.__cause__
