"""A run in progress: its store, its workers, its searches and its clock."""

from __future__ import annotations

import logging
import time
from dataclasses import replace

import numpy as np

from cluster import Backend
from design.arrays import Floats, Ints
from design.compiled import compile_seconds, load_compiler
from design.model import Model
from design.solvers.methods import TRAITS
from tolerance.api.arguments import Progress
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import Settings
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.runs.calls import CallTable
from tolerance.runs.writer import RunWriter
from tolerance.worstcase.cases import Cases
from tolerance.worstcase.methods import Searches
from tolerance.worstcase.search import Depth, Findings

_log = logging.getLogger(__name__)
_SAME_STEP = 1e-12  # A stored search is reused at a point that differs only by this much rounding.


def _setup_seconds() -> float:
    """Return the seconds that this process has spent compiling numba kernels.

    The first call also loads the compiler.
    """
    load_compiler(np.empty(0))
    return compile_seconds()


class Session:
    """The state of one run in progress: its settings, writer, workers, searches and clock.

    It records each worst-case search. When a run is resumed, it replays the stored searches first.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        settings: Settings,
        writer: RunWriter,
        backend: Backend,
        progress: Progress | None,
    ) -> None:
        self.settings = settings
        self.writer = writer
        self.backend = backend
        backend.setup_clock = _setup_seconds
        self.calls = CallTable(writer.folder, writer.writing, settings.command == "yield")
        self.problem = replace(problem, model=problem.model.connect_to(backend, self.calls))
        tolerant = settings.command == "yield"
        steers = settings.command != "check"
        assigns = settings.command == "assign"
        self.searches = Searches(
            backend, settings.seed, settings.vertices, tolerant, steers, assigns
        )
        self.worst_case = self._new_objective()
        self._progress = progress
        # A search would load this code on first use, which takes longer than a small run.
        load_compiler(np.empty(0))
        if settings.method in TRAITS:
            TRAITS[settings.method].load()
        self._began = self._now()
        self._steps = 0
        self._stored: list[Step] = []

    def _new_objective(self) -> WorstCaseObjective:
        # The poles are not stored, so a replay finds them again.
        size = len(self.problem.parameters)
        return WorstCaseObjective(size, self._search, self.searches.poles, self.record)

    def start_again(self, model: Model) -> None:
        """Prepare to repeat the job with a recalibrated model. The steps so far stay in the run."""
        _log.info(
            "A worst case has a further operating point or needs shorter time steps, so the job is "
            "repeated with those."
        )
        self.problem = replace(self.problem, model=model)
        self.worst_case = self._new_objective()

    @property
    def seconds(self) -> float:
        """The time spent solving so far."""
        return self._now() - self._began

    def _now(self) -> float:
        """Return a time in seconds that leaves out compiling kernels and starting workers."""
        return time.perf_counter() - compile_seconds() - self.backend.startup_seconds

    def replay(self, steps: list[Step]) -> None:
        """Reuse the stored `steps` of an interrupted run in place of the first searches."""
        self._stored = steps

    def end_replay(self) -> None:
        """Stop replaying, and keep in the run any stored iterations that were not reached."""
        if self._steps < len(self._stored):
            self._abandon_replay()

    def _search(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        followed: Cases,
        needed: Ints,
        depth: Depth,
    ) -> Findings:
        """Return the worst cases at `nominal`: the stored ones in a replay, else by a search."""
        if self._steps < len(self._stored):
            step = self._stored[self._steps]
            if np.allclose(nominal, step.nominal, rtol=_SAME_STEP, atol=0):
                return Findings(step.spec_cases, step.guarantee, dict(step.by_gradients))
            self._abandon_replay()
        return self.searches.cases(problem, nominal, followed, needed, depth)

    def _abandon_replay(self) -> None:
        """Stop replaying. The stored steps are kept, and new ones are numbered after them."""
        _log.info(
            "From iteration %d the solver takes other steps than those stored, as another release "
            "or processor may. The stored ones are kept, and the rest is computed again.",
            self._steps,
        )
        while self._steps < len(self._stored):
            self.record(self._stored[self._steps])

    def record(self, step: Step) -> None:
        """Give a step its number and its time, store it, and show it as progress."""
        if self._steps < len(self._stored):
            step = self._stored[self._steps]
            self._began = self._now() - step.seconds
        else:
            step = replace(step, iteration=self._steps, seconds=self.seconds)
        self._steps += 1
        self.writer.append(step)
        if self._progress:
            self._progress(step)
