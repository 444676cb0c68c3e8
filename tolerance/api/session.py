"""A run in progress: its store, its workers, its searches and its clock."""

from __future__ import annotations

import logging
import time
from dataclasses import replace

import numpy as np

from cluster import Backend
from design.arrays import Floats, Ints
from design.compiled import compile_seconds, warm_up_numba
from design.model import Model
from design.solvers.methods import TRAITS
from tolerance.api.arguments import Progress
from tolerance.centering.objective import WorstCaseObjective
from tolerance.centering.settings import RunSettings
from tolerance.centering.step import Step
from tolerance.problem.problem import ToleranceProblem
from tolerance.runs.calls import SimulationResultStore
from tolerance.runs.writer import RunWriter
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.methods import WorstCaseSearcher
from tolerance.worstcase.search import Depth, WorstCaseSearchResult

_log = logging.getLogger(__name__)
_SAME_STEP = 1e-12  # A stored search is reused at a point that differs only by this much rounding.


def _kernel_compile_seconds() -> float:
    """Return the seconds that this process has spent compiling numba kernels.

    The first call also loads the compiler.
    """
    warm_up_numba(np.empty(0))
    return compile_seconds()


class RunSession:
    """The state of one run in progress: its settings, writer, workers, searches and clock.

    It records each worst-case search. When a run is resumed, it replays the stored searches first.
    """

    def __init__(
        self,
        problem: ToleranceProblem,
        settings: RunSettings,
        writer: RunWriter,
        backend: Backend,
        progress: Progress | None,
    ) -> None:
        self.settings = settings
        self.writer = writer
        self.backend = backend
        backend.setup_clock = _kernel_compile_seconds
        self.calls = SimulationResultStore(
            writer.folder, writer.translating_write_errors, settings.command == "yield"
        )
        self.problem = replace(
            problem, model=problem.model.with_workers_and_result_store(backend, self.calls)
        )
        tolerant = settings.command == "yield"
        steers = settings.command != "check"
        assigns = settings.command == "assign"
        self.searches = WorstCaseSearcher(
            backend, settings.seed, settings.vertices, tolerant, steers, assigns
        )
        self.worst_case = self._new_objective()
        self._progress = progress
        # A search would load this code on first use, which takes longer than a small run.
        warm_up_numba(np.empty(0))
        if settings.method in TRAITS:
            TRAITS[settings.method].import_method_function()
        self._began = self._clock_without_setup_time()
        self._steps = 0
        self._stored: list[Step] = []

    def _new_objective(self) -> WorstCaseObjective:
        # The poles are not stored, so a replay finds them again.
        size = len(self.problem.parameters)
        return WorstCaseObjective(
            size, self._replay_or_search, self.searches.search_stability_limits, self.record_step
        )

    def prepare_rerun_with_model(self, model: Model) -> None:
        """Prepare to repeat the job with a recalibrated model. The steps so far stay in the run."""
        _log.info(
            "A worst case has a further operating point or needs shorter time steps, so the job is "
            "repeated with those."
        )
        self.problem = replace(self.problem, model=model)
        self.worst_case = self._new_objective()

    @property
    def elapsed_solve_seconds(self) -> float:
        """The time spent solving so far."""
        return self._clock_without_setup_time() - self._began

    def _clock_without_setup_time(self) -> float:
        """Return a time in seconds that leaves out compiling kernels and starting workers."""
        return time.perf_counter() - compile_seconds() - self.backend.startup_seconds

    def start_replay(self, steps: list[Step]) -> None:
        """Reuse the stored `steps` of an interrupted run in place of the first searches."""
        self._stored = steps

    def end_replay(self) -> None:
        """Stop replaying, and keep in the run any stored iterations that were not reached."""
        if self._steps < len(self._stored):
            self._abandon_replay()

    def _replay_or_search(
        self,
        problem: ToleranceProblem,
        nominal: Floats,
        previous_cases: WorstCaseTable,
        required_case_ids: Ints,
        depth: Depth,
    ) -> WorstCaseSearchResult:
        """Return the worst cases at `nominal`: the stored ones in a replay, else by a search."""
        if self._steps < len(self._stored):
            step = self._stored[self._steps]
            if np.allclose(nominal, step.nominal, rtol=_SAME_STEP, atol=0):
                return WorstCaseSearchResult(
                    step.spec_cases, step.guarantee, dict(step.by_gradients)
                )
            self._abandon_replay()
        return self.searches.search_spec_limits(
            problem, nominal, previous_cases, required_case_ids, depth
        )

    def _abandon_replay(self) -> None:
        """Stop replaying. The stored steps are kept, and new ones are numbered after them."""
        _log.info(
            "From iteration %d the solver takes other steps than those stored, as another release "
            "or processor may. The stored ones are kept, and the rest is computed again.",
            self._steps,
        )
        while self._steps < len(self._stored):
            self.record_step(self._stored[self._steps])

    def record_step(self, step: Step) -> None:
        """Give a step its number and its time, store it, and show it as progress."""
        if self._steps < len(self._stored):
            step = self._stored[self._steps]
            self._began = self._clock_without_setup_time() - step.seconds
        else:
            step = replace(step, iteration=self._steps, seconds=self.elapsed_solve_seconds)
        self._steps += 1
        self.writer.append_iteration(step)
        if self._progress:
            self._progress(step)
