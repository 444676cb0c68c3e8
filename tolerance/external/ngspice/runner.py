"""Simulating outcomes: each in each of its stable states, with each analysis that it needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np

from design.arrays import Floats
from design.model import Response
from design.responses import MOST_STATES
from design.scheduler import run_generators_in_lockstep
from tolerance.external.ngspice.batches import run_simulations
from tolerance.external.ngspice.convergence import (
    ConvergenceStrategy,
    SimulationAttempt,
    simulate_with_fallback_strategies,
)
from tolerance.external.ngspice.plans import SimulationPlan
from tolerance.external.ngspice.states import DcStartingGuess, OperatingPointFinder, Solution
from tolerance.spice.analyses.base import Procedure
from tolerance.spice.analyses.probes import SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.measures import MeasLine
from tolerance.spice.setup import TransientRefinement
from tolerance.spice.traces import Trace

_SHUNT = ("rshunt", 1e12)  # ohms, which is the leakage that ngspice gives every junction anyway


class SimulatedResponsesAndErrors(NamedTuple):
    """The simulated responses for one set of parameter values, and any simulation errors.

    A response is missing if an analysis that it needs has failed.
    """

    traces: dict[Response, Trace]  # in a further state, the response has that state's number
    errors: list[SimulationError]


class CalibratedNgspiceSettings(NamedTuple):
    """The ngspice settings that trial simulations have chosen for one circuit.

    They are sent with each call, because a worker holds only the circuit.
    """

    strategies: tuple[ConvergenceStrategy, ...]
    is_shunted: bool
    refinement: TransientRefinement
    starts: tuple[DcStartingGuess, ...]
    typical_states: tuple[bytes, ...]
    saddle_frequency: float


@dataclass(frozen=True, eq=False)
class NgspiceRunner:
    """Simulates one test bench in ngspice, at many sets of parameter values.

    `size` is the number of parameters. `span` is the frequency range of AC sweeps.
    """

    bench: Bench
    size: int
    measures: Mapping[str, MeasLine]
    span: tuple[float, float]
    timeout: float  # seconds for one outcome
    strategies: tuple[ConvergenceStrategy, ...]
    # The guesses from which further states are sought in every outcome.
    starts: tuple[DcStartingGuess, ...] = ()
    # Stable states of a few outcomes. States are numbered by their distance to the first.
    typical_states: tuple[Solution, ...] = ()
    saddle_frequency: float = 0.0  # in hertz, of the unstable poles of those outcomes' saddles

    @property
    def settings(self) -> CalibratedNgspiceSettings:
        """The ngspice settings of this runner that trial simulations may have changed."""
        setup = self.bench.setup
        return CalibratedNgspiceSettings(
            strategies=self.strategies,
            is_shunted=_SHUNT in setup.options,
            refinement=setup.refinement,
            starts=self.starts,
            typical_states=tuple(state.tobytes() for state in self.typical_states),
            saddle_frequency=self.saddle_frequency,
        )

    def with_settings(self, settings: CalibratedNgspiceSettings) -> Self:
        """Return a copy of this ngspice runner that uses the simulator `settings`.

        They are those that trial simulations have chosen for another runner of the same circuit.
        """
        runner = self.with_shunt_resistors_to_ground() if settings.is_shunted else self
        return replace(
            runner.with_changed_simulation_settings(refinement=settings.refinement),
            strategies=settings.strategies,
            starts=settings.starts,
            typical_states=tuple(map(np.frombuffer, settings.typical_states)),
            saddle_frequency=settings.saddle_frequency,
        )

    def with_shunt_resistors_to_ground(self) -> Self:
        """Return a runner in which a very large resistance ties every node to the ground."""
        options = self.bench.setup.options
        return (
            self
            if _SHUNT in options
            else self.with_changed_simulation_settings(options=(*options, _SHUNT))
        )

    def with_changed_simulation_settings(self, **changes: Any) -> Self:
        """Return a copy of the runner with `changes` made to the test bench's simulator settings.

        Each keyword is a field of the bench's `SimulationSettings`.
        """
        setup = replace(self.bench.setup, **changes)
        return replace(self, bench=replace(self.bench, setup=setup))

    def simulation_plan_for(self, responses: tuple[Response, ...]) -> SimulationPlan:
        """Return the `SimulationPlan` of analyses and netlists that computes these responses."""
        if responses not in self._simulation_plan_cache:
            plan = SimulationPlan(self.bench, self.size, responses, self.measures, self.span)
            self._simulation_plan_cache[responses] = plan
        return self._simulation_plan_cache[responses]

    @cached_property
    def operating_point_finder(self) -> OperatingPointFinder:
        """The object that finds all stable DC operating points of this test bench."""
        return OperatingPointFinder(self.bench, self.size, self.strategies, self.timeout)

    def stable_operating_points(self, parameter_vectors: Floats) -> list[list[Solution]]:
        """Return a list of the stable DC operating points for each row of `parameter_vectors`.

        Each list is sorted by distance from the circuit's usual operating point. The lists are
        empty if this runner does not search for several operating points.
        """
        if not self.starts:
            return [[] for _ in parameter_vectors]
        usual = self.typical_states[0] if self.typical_states else 0.0
        stable = self.operating_point_finder.find_stable_operating_points(
            parameter_vectors, self.starts, self.typical_states, self.saddle_frequency
        )
        return [
            sorted(states, key=lambda x: float(np.linalg.norm(x - usual)))[:MOST_STATES]
            for states in stable
        ]

    def run(
        self,
        points: Floats,
        responses: tuple[Response, ...],
        attempt_log: list[SimulationAttempt] | None = None,
        base_points: Floats | None = None,
    ) -> list[SimulatedResponsesAndErrors]:
        """Simulate the `responses` for each row of parameter values in `points`.

        If the list `attempt_log` is given, a record of each ngspice run is appended to it. Each row
        is simulated from each of its stable DC operating points. If `base_points` is given, those
        are searched for at its matching row instead, such as the unperturbed point of a finite
        difference.
        """
        plan = self.simulation_plan_for(responses)
        log = [] if attempt_log is None else attempt_log
        nodesets = self._nodesets_per_operating_point(
            points if base_points is None else base_points
        )
        procedures = [
            self._simulate_at_operating_point(plan, point, decks, lines, log)
            for point, decks, states in zip(
                points, plan.deck_texts_per_point(points), nodesets, strict=True
            )
            for lines in states
        ]
        results = iter(
            run_generators_in_lockstep(
                procedures, partial(run_simulations, timeout_seconds=self.timeout)
            )
        )
        return [
            _merge_operating_point_results(list(islice(results, len(states))))
            for states in nodesets
        ]

    def _nodesets_per_operating_point(self, points: Floats) -> list[list[str]]:
        """For each parameter vector, return .nodeset text for its stable operating points.

        Equal rows of `points` are searched only once. A row with no known operating point gets one
        empty text.
        """
        distinct = {point.tobytes(): point for point in points}
        states = self.stable_operating_points(np.array(list(distinct.values())))
        lines = {
            key: list(map(self.operating_point_finder.nodeset_lines, each)) or [""]
            for key, each in zip(distinct, states, strict=True)
        }
        return [lines[point.tobytes()] for point in points]

    def _simulate_at_operating_point(
        self,
        plan: SimulationPlan,
        point: Floats,
        decks: Sequence[str | None],
        nodesets: str,
        attempt_log: list[SimulationAttempt],
    ) -> Procedure[SimulatedResponsesAndErrors]:
        """Run each analysis of `plan` from the DC operating point that `nodesets` selects.

        If an analysis fails, only the responses that need that analysis are missing from the
        result.
        """
        traces = {}
        errors = []
        for (analysis, probed), deck in zip(plan.decks.items(), decks, strict=True):
            usable = [s for s in self.strategies if analysis.precise or not s.tight]
            text = deck + nodesets if deck and analysis.starts_from_operating_point else deck
            run_deck = partial(
                simulate_with_fallback_strategies,
                text,
                self.bench.setup.tight_reltol_line,
                usable,
                attempt_log,
            )
            try:
                traces[analysis] = yield from analysis.run(probed, run_deck)
            except SimulationError as error:
                errors.append(error)
        return SimulatedResponsesAndErrors(plan.responses_from_traces(point, traces), errors)

    @cached_property
    def _simulation_plan_cache(self) -> dict[tuple[Response, ...], SimulationPlan]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Send a worker the fields alone. It builds its decks for itself."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _merge_operating_point_results(
    results_per_operating_point: Sequence[SimulatedResponsesAndErrors],
) -> SimulatedResponsesAndErrors:
    """Merge the results at one circuit's several DC operating points into one result.

    Each response's `state` field is set to the index of its operating point. A response that is
    missing at any operating point is left out altogether.
    """
    if len(results_per_operating_point) == 1:
        return results_per_operating_point[0]
    traces = {
        response._replace(state=number): trace
        for number, state in enumerate(results_per_operating_point)
        for response, trace in state.traces.items()
        if all(response in other.traces for other in results_per_operating_point)
    }
    return SimulatedResponsesAndErrors(
        traces, [error for state in results_per_operating_point for error in state.errors]
    )
