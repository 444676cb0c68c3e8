"""The base of the models that run outside code: a Python function, a simulator or ngspice."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.differences import finite_difference_steps, finite_differences
from design.model import (
    Capabilities,
    Derivatives,
    ExternalCallCounts,
    Model,
    ModelError,
    ModelEvaluationRanges,
    Response,
    ValuesAndDerivatives,
)
from design.poles import PolesBySubcircuit
from design.specs.ratios import all_ac_responses_for_port_count
from tolerance.external.calls import (
    ExternalCallArguments,
    ExternalCallResult,
    ExternalCallResultCache,
    PersistentCallResultStore,
)

_MOST_PORTS = 16
_LEAST_NOISE = 1e-8  # as a share of the response: peaks between samples are located no better
_MOST_NAMED = 40  # parameters in one message
_ASSUMED_SECONDS = 1e-3  # for one outcome: only its order matters, as it sizes tasks


@dataclass(frozen=True, kw_only=True)
class ExternalModel(Model):
    """The base of circuit models that run a simulator or the user's Python function.

    A subclass implements `call`, which runs that code, and `response_values_from_output`, which
    extracts a response from the results. One call gives all the specified responses for one set of
    parameter values. Results are cached, so asking for each response in turn at the same
    frequencies costs no more than asking for one.
    """

    names: tuple[str, ...]  # of the parameters
    step: float  # of finite differences, as a share of the value
    units: Mapping[str, str]  # of the responses that the user defines
    batch: int = 1  # points in one call
    derivatives: bool = False
    samples: int = 0  # frequencies of a band that are tried first, unless the model chooses
    # These are set by `prepare_for`.
    start: tuple[float, ...] = ()
    specified: tuple[Response, ...] = ()  # what each call gives
    readings: tuple[Response, ...] = ()  # the numbers that are read off those traces
    span: tuple[float, float] = (0.0, 0.0)
    # These are set by `with_workers_and_result_store`.
    backend: Backend | None = None
    store: PersistentCallResultStore | None = None
    bench_name: str = ""

    chooses_frequencies: ClassVar[bool] = False  # then each outcome is called only once

    @abstractmethod
    def call(self, request: ExternalCallArguments) -> list[ExternalCallResult]:
        """Run the simulator or the user's function once, and return a result for each point."""

    @abstractmethod
    def response_values_from_output(
        self, output: ExternalCallResult, response: Response, frequencies: Floats
    ) -> Floats:
        """Return the real values of `response` at `frequencies`, from the output of one call."""

    @cached_property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            derivatives=self.derivatives,
            costly=True,
            batched=self.batch > 1,
            noise=max(self.step**2, _LEAST_NOISE),
            step=self.step,
            samples=self.samples,
        )

    @property
    def responses(self) -> tuple[Response, ...]:
        custom = (Response(name, custom=True) for name in self.units)
        return (*all_ac_responses_for_port_count(_MOST_PORTS), *custom)

    @property
    def custom_response_units(self) -> Mapping[str, str]:
        return self.units

    def unit_of(self, response: Response) -> str:
        return self.units[response.name] if response.custom else super().unit_of(response)

    @cached_property
    def external_call_counts(self) -> ExternalCallCounts:
        return ExternalCallCounts()

    def seconds_per_evaluation(self, response: Response) -> float:
        return _ASSUMED_SECONDS

    @property
    def stability(self) -> PolesBySubcircuit:
        return PolesBySubcircuit(unknown="the poles of a function or a simulator cannot be known")

    def prepare_for(self, evaluation_ranges: ModelEvaluationRanges) -> Self:
        return replace(
            self,
            start=tuple(evaluation_ranges.start),
            specified=tuple(
                dict.fromkeys(
                    response.underlying_waveform for response in evaluation_ranges.responses
                )
            ),
            readings=tuple(
                response for response in evaluation_ranges.responses if response.reading
            ),
            span=evaluation_ranges.span,
        )

    def warnings_at_worst_cases(self, points: Floats) -> list[str]:
        doubts = []
        for response in self.readings:
            assert response.reading
            trace = response.underlying_waveform
            for output in self._get_or_compute_results(
                trace, points, np.empty((len(points), 0)), False
            ):
                if trace in output.columns:
                    doubts.append(
                        response.reading.reliability_warning(
                            output.sample_frequencies_or_times(trace), output.columns[trace]
                        )
                    )
        return list(dict.fromkeys(filter(None, doubts)))

    def look_up_response(
        self, name: str, output: str | int | None, input_name: str | int | None
    ) -> Response:
        if input_name not in (None, *range(1, _MOST_PORTS + 1)):
            raise ValueError(f"the input must be a port's number, from 1 to {_MOST_PORTS}")
        return super().look_up_response(name, output, None)._replace(input=int(input_name or 0))

    def with_workers_and_result_store(
        self, backend: Backend, store: PersistentCallResultStore, bench: str = ""
    ) -> Self:
        used_store = store if self.chooses_frequencies else None
        model = replace(self, backend=backend, store=used_store, bench_name=bench)
        for responses in model._response_groups_by_simulation:
            # This counts the stored calls, even if none is asked for again.
            model._result_cache_for(responses)
        return model

    def format_parameter_values(self, point: Floats) -> str:
        """Return the parameters' values as text for a message."""
        pairs = [f"{name} = {value:.9g}" for name, value in zip(self.names, point, strict=True)]
        return ", ".join(pairs[:_MOST_NAMED]) + (", ..." if len(pairs) > _MOST_NAMED else "")

    def simulated_frequency_grids(
        self, points: Floats, response: Response | None = None
    ) -> list[Floats] | None:
        if not self.chooses_frequencies:
            return None
        if response is None:
            return self.sampled_frequencies_or_times(points, self.specified)
        outputs = self._get_or_compute_results(response, points, np.empty((len(points), 0)), False)
        return [
            o.sample_frequencies_or_times(response) if response in o.columns else np.empty(0)
            for o in outputs
        ]

    def simulation_index_for_response(self, response: Response) -> int:
        return self._simulation_index_by_response.get(
            response.underlying_waveform._replace(bench="", state=0), 0
        )

    def sampled_frequencies_or_times(
        self, points: Floats, responses: Sequence[Response]
    ) -> list[Floats] | None:
        if not self.chooses_frequencies:
            return None
        no_frequencies = np.empty((len(points), 0))
        by_simulation = [
            self._get_or_compute_results(
                self._response_groups_by_simulation[number][0], points, no_frequencies, False
            )
            for number in sorted(set(map(self.simulation_index_for_response, responses)))
        ]
        if len(by_simulation) == 1:
            return [output.frequencies for output in by_simulation[0]]
        return [
            np.unique(np.concatenate([output.frequencies for output in outputs]))
            for outputs in zip(*by_simulation, strict=True)
        ]

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        if derivatives == "all" and not self.derivatives:
            steps = finite_difference_steps(self.step, points, np.array(self.start), 0.0)
            return finite_differences(
                partial(self.evaluate, response), points, frequencies, steps, response.wrap_period
            )
        reading = response.reading
        response = response.underlying_waveform
        at = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1]))
        value = np.full(at.shape, np.nan)
        slopes = np.full((*at.shape, points.shape[1]), np.nan) if derivatives == "all" else None
        for row, output in enumerate(
            self._get_or_compute_results(response, points, at, slopes is not None)
        ):
            if response not in output.columns:
                if self.backend is None:
                    self._result_caches_by_responses.clear()  # so that asking again calls again
                    raise ModelError(output.failure)
                self.external_call_counts.last_failure = output.failure
                continue
            if reading:
                value[row] = reading.measure_trace(
                    output.sample_frequencies_or_times(response), output.columns[response]
                )
            else:
                value[row] = self.response_values_from_output(output, response, at[row])
            if slopes is not None and output.slopes:
                slopes[row] = output.slopes[response][np.searchsorted(output.frequencies, at[row])]
        return ValuesAndDerivatives(value, None, slopes)

    def _get_or_compute_results(
        self, response: Response, points: Floats, frequencies: Floats, derivatives: bool
    ) -> list[ExternalCallResult]:
        """Return the model's results for each row of `points`, calling it only if not cached."""
        grids = [at[:0] if self.chooses_frequencies else np.unique(at) for at in frequencies]
        number = self._simulation_index_by_response.get(response)
        cache = self._result_cache_for(
            (response,) if number is None else self._response_groups_by_simulation[number]
        )
        return cache.get_or_compute_results(points, grids, derivatives)

    @property
    def _response_groups_by_simulation(self) -> Sequence[tuple[Response, ...]]:
        """The specified responses, grouped so that one call of the model gives a whole group."""
        return [self.specified]

    @cached_property
    def _simulation_index_by_response(self) -> dict[Response, int]:
        return {
            r: number
            for number, responses in enumerate(self._response_groups_by_simulation)
            for r in responses
        }

    def _result_cache_for(self, responses: tuple[Response, ...]) -> ExternalCallResultCache:
        if responses not in self._result_caches_by_responses:
            is_specified = responses in self._response_groups_by_simulation
            self._result_caches_by_responses[responses] = ExternalCallResultCache(
                call=self.call,
                responses=responses,
                batch=self.batch,
                slow=self.chooses_frequencies,
                log=self.external_call_counts,
                backend=self.backend,
                store=self.store if is_specified else None,
                counted=self._has_failed_by_call_hash if is_specified else {},
                bench=self.bench_name,
                settings=self._simulator_settings_for_calls,
                origins=self._finite_difference_base_points,
            )
        return self._result_caches_by_responses[responses]

    def _finite_difference_base_points(self, points: Floats) -> Floats | None:
        """Return the unperturbed parameter vector of each finite-difference point.

        A simulator can start the perturbed circuit from that vector's DC operating points. The
        result is None if the model has no use for this, which is the default.
        """
        return None

    @cached_property
    def _simulator_settings_for_calls(self) -> Any:
        """The simulator settings to send along with each call, or None if there are none."""
        return None

    @cached_property
    def _has_failed_by_call_hash(self) -> dict[int, bool]:
        return {}

    @cached_property
    def _result_caches_by_responses(self) -> dict[tuple[Response, ...], ExternalCallResultCache]:
        return {}
