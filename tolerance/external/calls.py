"""Calling an external model: calls are spread over the workers, counted and cached."""

from __future__ import annotations

import logging
import math
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.model import ExternalCallCounts, Response
from tolerance.spice.traces import Trace

_log = logging.getLogger(__name__)
# Its records say what a long search is doing between two steps. The commands show them as progress.
progress_log = logging.getLogger("tolerance.progress")

_REMEMBERED = 4096  # outputs of a function, enough for several searches
# Of one analysis's outputs, which is some thousands of outcomes. An older one is simulated again.
_MOST_BYTES = 100 << 20
_COLUMN_BYTES = 400  # that Python's objects add to the numbers of one column
_MOST_WARNINGS = 3  # of failed calls; more would bury the progress
_TURNS = 16  # peaks of a waveform that a search is shown, and as many dips
_SMALLEST_BATCH = 4  # fewer outcomes do not repay the start of a process
_BATCH_SECONDS = 2.0  # Progress is shown, and results are stored, only as a batch ends.
_LARGE_REQUEST = 4  # times the smallest batch for each worker; a smaller one is soon over

_Key = tuple[bytes, bytes, bool]  # a point, its frequencies, and whether it has derivatives


class ExternalCallArguments(NamedTuple):
    """The arguments of one call of a simulator or of the user's function."""

    points: Floats  # (P, n); P is 1 unless the model is batched
    frequencies: Floats  # rising; empty for a model that chooses its own
    responses: tuple[Response, ...]
    derivatives: bool = False
    bench: str = ""  # whose model a worker is to call
    settings: Any = None  # of the simulator, which the driver chose after the workers got the model
    # (P, n) For a point of a finite difference, this is the point that it was displaced from, whose
    # operating points it shares. Any other point is its own origin.
    origins: Floats | None = None


class ExternalCallResult(NamedTuple):
    """The results of a simulator or the user's function, for one set of parameter values."""

    frequencies: Floats
    columns: Mapping[Response, Any]  # (F,): the response, or the complex ratio that it comes from
    slopes: Mapping[Response, Floats] | None = None  # (F, n)
    failure: str = ""  # why some or all of the columns are missing
    axes: Mapping[Response, Floats] | None = None  # of each column, if not `frequencies`

    @staticmethod
    def from_traces(traces: Mapping[Response, Trace]) -> ExternalCallResult:
        """Build the result of one simulation from each response's sampled curve.

        Its `frequencies` are the points at which a worst-case search should look for an extreme:
        all samples of each frequency sweep, and the times of each waveform's peaks and dips.
        """
        spectra = (t for r, t in traces.items() if not (r.window or r.sweep) and len(t.axis) > 1)
        sweeps = {id(trace.axis): trace.axis for trace in spectra}
        places = [
            *sweeps.values(),
            *(_times_near_extremes_and_ends(t) for r, t in traces.items() if r.window),
        ]
        merged = places[0] if len(places) == 1 else np.unique(np.concatenate([[], *places]))
        columns = {response: trace.values for response, trace in traces.items()}
        axes = {response: trace.axis for response, trace in traces.items()}
        return ExternalCallResult(merged, columns, axes=axes)

    @property
    def size_in_bytes(self) -> int:
        """The approximate memory that these results take, in bytes."""
        arrays = [self.frequencies, *self.columns.values(), *(self.axes or {}).values()]
        distinct = {id(array): np.asarray(array).nbytes for array in arrays}
        return sum(distinct.values()) + _COLUMN_BYTES * len(self.columns)

    def sample_frequencies_or_times(self, response: Response) -> Floats:
        """Return the frequencies or the times at which `response` is sampled."""
        return self.axes[response] if self.axes else self.frequencies

    def interpolate_waveform(self, response: Response, times: Floats) -> Floats:
        """Interpolate a voltage, current or power at these times or DC sweep values.

        A value of the operating point is the same at all of them.
        """
        if not (response.window or response.sweep):
            return np.full(len(times), self.columns[response][0])
        return np.interp(times, self.sample_frequencies_or_times(response), self.columns[response])


def _times_near_extremes_and_ends(waveform: Trace) -> Floats:
    """Return the sample times around a waveform's ends, highest peaks and lowest dips."""
    values = waveform.values
    last = len(values) - 1
    slopes = np.sign(np.diff(values))
    turns = 1 + np.flatnonzero(slopes[1:] != slopes[:-1])
    turns = turns[np.argsort(values[turns], kind="stable")]
    rows = np.r_[0, last, turns[:_TURNS], turns[-_TURNS:]]
    return np.asarray(waveform.axis[np.unique(np.r_[rows - 1, rows, rows + 1].clip(0, last))])


class PersistentCallResultStore(Protocol):
    """Persistent storage for a simulator's results, so that a resumed run repeats no call."""

    def iter_stored_simulator_calls(
        self, responses: Sequence[Response], bench: str
    ) -> Iterator[tuple[Floats, ExternalCallResult]]: ...

    def save_results(
        self, calls: Sequence[tuple[Floats, ExternalCallResult]], bench: str
    ) -> None: ...


@dataclass
class ExternalCallResultCache:
    """A cache of the results of a simulator or a user's function, for one set of responses."""

    call: Callable[[ExternalCallArguments], list[ExternalCallResult]]  # in this process
    responses: tuple[Response, ...]
    batch: int  # points in one call
    slow: bool  # each call is long, so more are kept, and each is stored as soon as it ends
    log: ExternalCallCounts
    backend: Backend | None = None  # whose workers hold a problem with this model
    store: PersistentCallResultStore | None = None
    bench: str = ""  # by which the workers and the store know the model
    settings: Any = None  # as in `ExternalCallArguments`
    # Gives the `origins` of an `ExternalCallArguments`.
    origins: Callable[[Floats], Floats | None] = lambda points: None
    # Whether each outcome of a slow model has failed, by its hash. The caches of one model's
    # analyses share this, so that an outcome counts once however many of them it runs.
    counted: dict[int, bool] = field(default_factory=dict)
    _known: OrderedDict[_Key, ExternalCallResult] = field(default_factory=OrderedDict)
    _bytes: int = 0  # that the known outputs take
    _seconds_each: float | None = None  # of a slow model's outcomes, in its latest call

    def __post_init__(self) -> None:
        for point, output in (
            self.store.iter_stored_simulator_calls(self.responses, self.bench) if self.store else ()
        ):
            self._cache_and_count_result((point.tobytes(), b"", False), output)

    @property
    def cached_results(self) -> Iterable[ExternalCallResult]:
        """The results that are in the cache."""
        return self._known.values()

    def get_or_compute_results(
        self, points: Floats, frequency_grids: Sequence[Floats], derivatives: bool
    ) -> list[ExternalCallResult]:
        """Return the model's results for each row of parameter values in `points`.

        Each is evaluated at the frequencies in the matching row of `frequency_grids`. The model is
        called only for results that are not cached.
        """
        keys = [
            (p.tobytes(), g.tobytes(), derivatives)
            for p, g in zip(points, frequency_grids, strict=True)
        ]
        uncached = self._indices_of_uncached_keys(keys)
        if uncached:
            origins = self.origins(points)

            def request_for(rows: list[int]) -> ExternalCallArguments:
                request = ExternalCallArguments(
                    points[rows], frequency_grids[rows[0]], self.responses, derivatives
                )
                of_rows = None if origins is None else origins[rows]
                return request._replace(bench=self.bench, settings=self.settings, origins=of_rows)

            for wave in self._split_into_timing_trial_and_rest(uncached):
                batches = self._batch_by_frequency_grid(wave, keys)
                self._run_and_cache_requests(
                    list(map(request_for, batches)), [[keys[i] for i in x] for x in batches]
                )
        outputs = [self._known[key] for key in keys]
        if uncached:
            self._evict_oldest_results(len(keys))
        return outputs

    def _run_and_cache_requests(
        self, requests: list[ExternalCallArguments], cache_keys: list[list[_Key]]
    ) -> None:
        """Run the simulator or the user's function for the `requests`, and keep the results.

        `cache_keys` holds a cache key for each parameter vector of each request. Results without a
        failure also go to the persistent store, if there is one.
        """

        def receive(index: int, outputs: list[ExternalCallResult]) -> None:
            for key, output in zip(cache_keys[index], outputs, strict=True):
                self._cache_and_count_result(key, output)
            # A failed call is not stored, so a resumed run tries it again.
            pairs = zip(requests[index].points, outputs, strict=True)
            complete = [(point, output) for point, output in pairs if not output.failure]
            if self.store and complete:
                self.store.save_results(complete, self.bench)
            self._report_progress()

        def receive_timed(index: int, answer: tuple[list[ExternalCallResult], float]) -> None:
            outputs, seconds = answer
            self._seconds_each = seconds / len(outputs)
            receive(index, outputs)

        if self.slow:
            self._report_progress()
        if self.backend and self.slow:
            self.backend.run_with_result_callback(
                _call_model_with_cpu_time, requests, receive_timed
            )
        else:
            made = (
                self.backend.map(_call_model_on_worker, requests)
                if self.backend
                else map(self.call, requests)
            )
            for index, outputs in enumerate(made):
                receive(index, outputs)

    def _report_progress(self) -> None:
        progress_log.debug("evaluating outcomes: %s so far", f"{self.log.calls:,}")

    def _evict_oldest_results(self, min_kept_count: int) -> None:
        """Evict the oldest results while the cache is over its size limit.

        The newest `min_kept_count` results are always kept.
        """
        while len(self._known) > min_kept_count and (
            self._bytes > _MOST_BYTES if self.slow else len(self._known) > _REMEMBERED
        ):
            self._bytes -= self._known.popitem(last=False)[1].size_in_bytes

    def _indices_of_uncached_keys(self, cache_keys: Sequence[_Key]) -> list[int]:
        """Return the indices in `cache_keys` of the results that are not cached, without repeats.

        The cached results are marked as recently used, so that they are evicted last.
        """
        rows = []
        for key, row in {key: row for row, key in enumerate(cache_keys)}.items():
            if key in self._known:
                self._known.move_to_end(key)
            else:
                rows.append(row)
        return rows

    def _split_into_timing_trial_and_rest(self, point_indices: list[int]) -> list[list[int]]:
        """Split a few parameter vectors off a large first request, to time the simulator.

        `point_indices` holds the indices of the vectors. The result is one or two lists of them, to
        be run in turn. The timing then sets the batch size for the rest.
        """
        if not (self.backend and self.slow and self.batch > 1) or self._seconds_each is not None:
            return [point_indices]
        first = _SMALLEST_BATCH * self.backend.workers
        return (
            [point_indices[:first], point_indices[first:]]
            if len(point_indices) > _LARGE_REQUEST * first
            else [point_indices]
        )

    def _batch_by_frequency_grid(
        self, point_indices: list[int], cache_keys: Sequence[_Key]
    ) -> list[list[int]]:
        """Divide the parameter vectors to evaluate into batches that share a frequency grid.

        `point_indices` holds their indices in `cache_keys`, whose keys include each
        vector's grid.
        """
        by_grid: dict[bytes, list[int]] = {}
        for row in point_indices:
            by_grid.setdefault(cache_keys[row][1], []).append(row)
        size = self._batch_size(len(point_indices))
        return [some[i : i + size] for some in by_grid.values() for i in range(0, len(some), size)]

    def _batch_size(self, count: int) -> int:
        """Return how many parameter vectors to put in one call of the simulator or function.

        The size is chosen so that `count` vectors load the workers evenly.
        """
        if not self.slow or self.batch == 1:
            return self.batch
        workers = self.backend.workers if self.backend else 1
        most = self.batch
        if self._seconds_each:
            most = min(most, math.ceil(_BATCH_SECONDS / self._seconds_each))
        batches = workers * math.ceil(count / (most * workers))
        return max(min(most, _SMALLEST_BATCH), math.ceil(count / batches))

    def _cache_and_count_result(self, cache_key: _Key, output: ExternalCallResult) -> None:
        """Cache one result, count the call, and warn of the first few failures."""
        log = self.log
        self._known[cache_key] = output
        self._bytes += output.size_in_bytes
        had_failed = None
        if self.slow:
            had_failed = self.counted.get(hash(cache_key))
            self.counted[hash(cache_key)] = bool(had_failed or output.failure)
        log.calls += had_failed is None
        if had_failed or not output.failure:
            return
        log.failures += 1
        # While every call has failed, the set-up is the likelier cause, and that ends in an error.
        if self.backend and log.failures <= _MOST_WARNINGS and log.failures < log.calls:
            _log.warning("An outcome counts as failing, because %s", output.failure)


def _call_model_on_worker(problem: Any, request: ExternalCallArguments) -> list[ExternalCallResult]:
    """Call the simulator or the user's function for one `request`, on a worker process."""
    return problem.model.model_of_bench(request.bench).call(request)


def _call_model_with_cpu_time(
    problem: Any, request: ExternalCallArguments
) -> tuple[list[ExternalCallResult], float]:
    """Call the simulator for one request. Return the results and the CPU seconds that it took.

    Unlike the wall time, the CPU seconds leave out the loading of code. They are 0 on Windows.
    """
    before = os.times()
    outputs = _call_model_on_worker(problem, request)
    return outputs, os.times().children_user - before.children_user
