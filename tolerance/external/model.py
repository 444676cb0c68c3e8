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
from design.differences import finite_differences, step_sizes
from design.model import (
    CallLog,
    Capabilities,
    Derivatives,
    Model,
    ModelError,
    ModelUsage,
    Response,
    Values,
)
from design.poles import Stability
from design.specs.ratios import port_responses
from tolerance.external.calls import CallCache, CallStore, Output, Request

_MOST_PORTS = 16
_LEAST_NOISE = 1e-8  # as a share of the response: peaks between samples are located no better
_MOST_NAMED = 40  # parameters in one message
_ASSUMED_SECONDS = 1e-3  # for one outcome: only its order matters, as it sizes tasks


@dataclass(frozen=True, kw_only=True)
class ExternalModel(Model):
    """The base of circuit models that run a simulator or the user's Python function.

    A subclass implements `call`, which runs that code, and `read`, which extracts a response from
    the results. One call gives all the specified responses for one set of parameter values. Results
    are cached, so asking for each response in turn at the same frequencies costs no more than
    asking for one.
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
    # These are set by `connect_to`.
    backend: Backend | None = None
    store: CallStore | None = None
    bench_name: str = ""

    chooses_frequencies: ClassVar[bool] = False  # then each outcome is called only once

    @abstractmethod
    def call(self, request: Request) -> list[Output]:
        """Run the simulator or the user's function once, and return a result for each point."""

    @abstractmethod
    def read(self, output: Output, response: Response, frequencies: Floats) -> Floats:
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
        return (*port_responses(_MOST_PORTS), *custom)

    @property
    def custom_units(self) -> Mapping[str, str]:
        return self.units

    def unit_of(self, response: Response) -> str:
        return self.units[response.name] if response.custom else super().unit_of(response)

    @cached_property
    def log(self) -> CallLog:
        return CallLog()

    def cost(self, response: Response) -> float:
        return _ASSUMED_SECONDS

    @property
    def stability(self) -> Stability:
        return Stability(unknown="the poles of a function or a simulator cannot be known")

    def prepare_for(self, usage: ModelUsage) -> Self:
        return replace(
            self,
            start=tuple(usage.start),
            specified=tuple(dict.fromkeys(response.trace for response in usage.responses)),
            readings=tuple(response for response in usage.responses if response.reading),
            span=usage.span,
        )

    def review(self, points: Floats) -> list[str]:
        doubts = []
        for response in self.readings:
            assert response.reading
            trace = response.trace
            for output in self._outputs(trace, points, np.empty((len(points), 0)), False):
                if trace in output.columns:
                    doubts.append(response.reading.doubt(output.axis(trace), output.columns[trace]))
        return list(dict.fromkeys(filter(None, doubts)))

    def resolve(self, name: str, output: str | int | None, driven: str | int | None) -> Response:
        if driven not in (None, *range(1, _MOST_PORTS + 1)):
            raise ValueError(f"the input must be a port's number, from 1 to {_MOST_PORTS}")
        return super().resolve(name, output, None)._replace(input=int(driven or 0))

    def connect_to(self, backend: Backend, store: CallStore, bench: str = "") -> Self:
        used_store = store if self.chooses_frequencies else None
        model = replace(self, backend=backend, store=used_store, bench_name=bench)
        for responses in model._simulations:
            model._cache(responses)  # counts the stored calls, even if none is asked for again
        return model

    def describe(self, point: Floats) -> str:
        """Return the parameters' values as text for a message."""
        pairs = [f"{name} = {value:.9g}" for name, value in zip(self.names, point, strict=True)]
        return ", ".join(pairs[:_MOST_NAMED]) + (", ..." if len(pairs) > _MOST_NAMED else "")

    def sweep_grids(self, points: Floats, response: Response | None = None) -> list[Floats] | None:
        if not self.chooses_frequencies:
            return None
        if response is None:
            return self.extreme_places(points, self.specified)
        outputs = self._outputs(response, points, np.empty((len(points), 0)), False)
        return [o.axis(response) if response in o.columns else np.empty(0) for o in outputs]

    def simulation_of(self, response: Response) -> int:
        return self._simulation_numbers.get(response.trace._replace(bench="", state=0), 0)

    def extreme_places(self, points: Floats, responses: Sequence[Response]) -> list[Floats] | None:
        if not self.chooses_frequencies:
            return None
        no_frequencies = np.empty((len(points), 0))
        by_simulation = [
            self._outputs(self._simulations[number][0], points, no_frequencies, False)
            for number in sorted(set(map(self.simulation_of, responses)))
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
    ) -> Values:
        if derivatives == "all" and not self.derivatives:
            steps = step_sizes(self.step, points, np.array(self.start), 0.0)
            return finite_differences(
                partial(self.evaluate, response), points, frequencies, steps, response.period
            )
        reading = response.reading
        response = response.trace
        at = np.broadcast_to(frequencies, (len(points), frequencies.shape[-1]))
        value = np.full(at.shape, np.nan)
        slopes = np.full((*at.shape, points.shape[1]), np.nan) if derivatives == "all" else None
        for row, output in enumerate(self._outputs(response, points, at, slopes is not None)):
            if response not in output.columns:
                if self.backend is None:
                    self._caches.clear()  # so that asking again calls again
                    raise ModelError(output.failure)
                self.log.last_failure = output.failure
                continue
            if reading:
                value[row] = reading.read(output.axis(response), output.columns[response])
            else:
                value[row] = self.read(output, response, at[row])
            if slopes is not None and output.slopes:
                slopes[row] = output.slopes[response][np.searchsorted(output.frequencies, at[row])]
        return Values(value, None, slopes)

    def _outputs(
        self, response: Response, points: Floats, frequencies: Floats, derivatives: bool
    ) -> list[Output]:
        """Return the model's results for each row of `points`, calling it only if not cached."""
        grids = [at[:0] if self.chooses_frequencies else np.unique(at) for at in frequencies]
        number = self._simulation_numbers.get(response)
        cache = self._cache((response,) if number is None else self._simulations[number])
        return cache.outputs(points, grids, derivatives)

    @property
    def _simulations(self) -> Sequence[tuple[Response, ...]]:
        """The specified responses, grouped so that one call of the model gives a whole group."""
        return [self.specified]

    @cached_property
    def _simulation_numbers(self) -> dict[Response, int]:
        return {r: number for number, responses in enumerate(self._simulations) for r in responses}

    def _cache(self, responses: tuple[Response, ...]) -> CallCache:
        if responses not in self._caches:
            is_specified = responses in self._simulations
            self._caches[responses] = CallCache(
                call=self.call,
                responses=responses,
                batch=self.batch,
                slow=self.chooses_frequencies,
                log=self.log,
                backend=self.backend,
                store=self.store if is_specified else None,
                counted=self._counted if is_specified else {},
                bench=self.bench_name,
                settings=self._call_settings,
                origins=self._origins,
            )
        return self._caches[responses]

    def _origins(self, points: Floats) -> Floats | None:
        """Return the `origins` of a `Request` for these points, if the model has a use for them."""
        return None

    @cached_property
    def _call_settings(self) -> Any:
        """The `settings` of each `Request`."""
        return None

    @cached_property
    def _counted(self) -> dict[int, bool]:
        return {}

    @cached_property
    def _caches(self) -> dict[tuple[Response, ...], CallCache]:
        return {}
