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
from design.model import CallLog, Response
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


class Request(NamedTuple):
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


class Output(NamedTuple):
    """The results of a simulator or the user's function, for one set of parameter values."""

    frequencies: Floats
    columns: Mapping[Response, Any]  # (F,): the response, or the complex ratio that it comes from
    slopes: Mapping[Response, Floats] | None = None  # (F, n)
    failure: str = ""  # why some or all of the columns are missing
    axes: Mapping[Response, Floats] | None = None  # of each column, if not `frequencies`

    @staticmethod
    def of(traces: Mapping[Response, Trace]) -> Output:
        """Build an Output from each response's sampled curve.

        Its `frequencies` are the points at which a worst-case search should look for an extreme:
        all samples of each frequency sweep, and the times of each waveform's peaks and dips.
        """
        spectra = (t for r, t in traces.items() if not (r.window or r.sweep) and len(t.axis) > 1)
        sweeps = {id(trace.axis): trace.axis for trace in spectra}
        places = [
            *sweeps.values(),
            *(_peak_and_dip_times(t) for r, t in traces.items() if r.window),
        ]
        merged = places[0] if len(places) == 1 else np.unique(np.concatenate([[], *places]))
        columns = {response: trace.values for response, trace in traces.items()}
        axes = {response: trace.axis for response, trace in traces.items()}
        return Output(merged, columns, axes=axes)

    @property
    def size(self) -> int:
        """The approximate memory that these results take, in bytes."""
        arrays = [self.frequencies, *self.columns.values(), *(self.axes or {}).values()]
        distinct = {id(array): np.asarray(array).nbytes for array in arrays}
        return sum(distinct.values()) + _COLUMN_BYTES * len(self.columns)

    def axis(self, response: Response) -> Floats:
        """Return the frequencies or the times at which `response` is sampled."""
        return self.axes[response] if self.axes else self.frequencies

    def level(self, response: Response, times: Floats) -> Floats:
        """Interpolate a voltage, current or power at these times or DC sweep values.

        A value of the operating point is the same at all of them.
        """
        if not (response.window or response.sweep):
            return np.full(len(times), self.columns[response][0])
        return np.interp(times, self.axis(response), self.columns[response])


def _peak_and_dip_times(waveform: Trace) -> Floats:
    """Return the sample times around a waveform's ends, highest peaks and lowest dips."""
    values = waveform.values
    last = len(values) - 1
    slopes = np.sign(np.diff(values))
    turns = 1 + np.flatnonzero(slopes[1:] != slopes[:-1])
    turns = turns[np.argsort(values[turns], kind="stable")]
    rows = np.r_[0, last, turns[:_TURNS], turns[-_TURNS:]]
    return np.asarray(waveform.axis[np.unique(np.r_[rows - 1, rows, rows + 1].clip(0, last))])


class CallStore(Protocol):
    """Persistent storage for a simulator's results, so that a resumed run repeats no call."""

    def stored(
        self, responses: Sequence[Response], bench: str
    ) -> Iterator[tuple[Floats, Output]]: ...

    def add(self, calls: Sequence[tuple[Floats, Output]], bench: str) -> None: ...


@dataclass
class CallCache:
    """A cache of the results of a simulator or a user's function, for one set of responses."""

    call: Callable[[Request], list[Output]]  # in this process
    responses: tuple[Response, ...]
    batch: int  # points in one call
    slow: bool  # each call is long, so more are kept, and each is stored as soon as it ends
    log: CallLog
    backend: Backend | None = None  # whose workers hold a problem with this model
    store: CallStore | None = None
    bench: str = ""  # by which the workers and the store know the model
    settings: Any = None  # as in `Request`
    origins: Callable[[Floats], Floats | None] = lambda points: None  # gives those of a `Request`
    # Whether each outcome of a slow model has failed, by its hash. The caches of one model's
    # analyses share this, so that an outcome counts once however many of them it runs.
    counted: dict[int, bool] = field(default_factory=dict)
    _known: OrderedDict[_Key, Output] = field(default_factory=OrderedDict)
    _bytes: int = 0  # that the known outputs take
    _seconds_each: float | None = None  # of a slow model's outcomes, in its latest call

    def __post_init__(self) -> None:
        for point, output in self.store.stored(self.responses, self.bench) if self.store else ():
            self._remember((point.tobytes(), b"", False), output)

    @property
    def known_outputs(self) -> Iterable[Output]:
        """The results that are in the cache."""
        return self._known.values()

    def outputs(self, points: Floats, grids: Sequence[Floats], derivatives: bool) -> list[Output]:
        """Return the model's results for each row of `points`, at the matching row of `grids`.

        `points` holds parameter values and `grids` holds frequencies. The model is called only for
        results that are not cached.
        """
        keys = [(p.tobytes(), g.tobytes(), derivatives) for p, g in zip(points, grids, strict=True)]
        uncached = self._uncached_rows(keys)
        if uncached:
            origins = self.origins(points)

            def request_for(rows: list[int]) -> Request:
                request = Request(points[rows], grids[rows[0]], self.responses, derivatives)
                of_rows = None if origins is None else origins[rows]
                return request._replace(bench=self.bench, settings=self.settings, origins=of_rows)

            for wave in self._waves(uncached):
                batches = self._batches(wave, keys)
                self._run(list(map(request_for, batches)), [[keys[i] for i in x] for x in batches])
        outputs = [self._known[key] for key in keys]
        if uncached:
            self._forget_oldest(len(keys))
        return outputs

    def _run(self, requests: list[Request], keys: list[list[_Key]]) -> None:
        """Call the model, and cache and store the results under each request's `keys`."""

        def receive(index: int, outputs: list[Output]) -> None:
            for key, output in zip(keys[index], outputs, strict=True):
                self._remember(key, output)
            # A failed call is not stored, so a resumed run tries it again.
            pairs = zip(requests[index].points, outputs, strict=True)
            complete = [(point, output) for point, output in pairs if not output.failure]
            if self.store and complete:
                self.store.add(complete, self.bench)
            self._report_progress()

        def receive_timed(index: int, answer: tuple[list[Output], float]) -> None:
            outputs, seconds = answer
            self._seconds_each = seconds / len(outputs)
            receive(index, outputs)

        if self.slow:
            self._report_progress()
        if self.backend and self.slow:
            self.backend.each(_timed_call, requests, receive_timed)
        else:
            made = self.backend.map(_call, requests) if self.backend else map(self.call, requests)
            for index, outputs in enumerate(made):
                receive(index, outputs)

    def _report_progress(self) -> None:
        progress_log.debug("evaluating outcomes: %s so far", f"{self.log.calls:,}")

    def _forget_oldest(self, in_use: int) -> None:
        """Evict the oldest results while the cache is over its size limit.

        The newest `in_use` results are always kept.
        """
        while len(self._known) > in_use and (
            self._bytes > _MOST_BYTES if self.slow else len(self._known) > _REMEMBERED
        ):
            self._bytes -= self._known.popitem(last=False)[1].size

    def _uncached_rows(self, keys: Sequence[_Key]) -> list[int]:
        """Return an index of each distinct key that is not cached, and mark the others as used."""
        rows = []
        for key, row in {key: row for row, key in enumerate(keys)}.items():
            if key in self._known:
                self._known.move_to_end(key)
            else:
                rows.append(row)
        return rows

    def _waves(self, rows: list[int]) -> list[list[int]]:
        """Split a few rows off a large first request, to learn how long an outcome takes."""
        if not (self.backend and self.slow and self.batch > 1) or self._seconds_each is not None:
            return [rows]
        first = _SMALLEST_BATCH * self.backend.workers
        return [rows[:first], rows[first:]] if len(rows) > _LARGE_REQUEST * first else [rows]

    def _batches(self, rows: list[int], keys: Sequence[_Key]) -> list[list[int]]:
        """Divide the `rows` of `keys` into batches that share a frequency grid."""
        by_grid: dict[bytes, list[int]] = {}
        for row in rows:
            by_grid.setdefault(keys[row][1], []).append(row)
        size = self._batch_size(len(rows))
        return [some[i : i + size] for some in by_grid.values() for i in range(0, len(some), size)]

    def _batch_size(self, count: int) -> int:
        """Return how many points go in one call, so that `count` points load the workers evenly."""
        if not self.slow or self.batch == 1:
            return self.batch
        workers = self.backend.workers if self.backend else 1
        most = self.batch
        if self._seconds_each:
            most = min(most, math.ceil(_BATCH_SECONDS / self._seconds_each))
        batches = workers * math.ceil(count / (most * workers))
        return max(min(most, _SMALLEST_BATCH), math.ceil(count / batches))

    def _remember(self, key: _Key, output: Output) -> None:
        """Cache one result, count the call, and warn of the first few failures."""
        log = self.log
        self._known[key] = output
        self._bytes += output.size
        had_failed = None
        if self.slow:
            had_failed = self.counted.get(hash(key))
            self.counted[hash(key)] = bool(had_failed or output.failure)
        log.calls += had_failed is None
        if had_failed or not output.failure:
            return
        log.failures += 1
        # While every call has failed, the set-up is the likelier cause, and that ends in an error.
        if self.backend and log.failures <= _MOST_WARNINGS and log.failures < log.calls:
            _log.warning("An outcome counts as failing, because %s", output.failure)


def _call(problem: Any, request: Request) -> list[Output]:
    """Call the simulator or the user's function for one `request`, on a worker process."""
    return problem.model.member(request.bench).call(request)


def _timed_call(problem: Any, request: Request) -> tuple[list[Output], float]:
    """Run one request, and also return the processor seconds that its simulator took.

    Unlike the wall time, they leave out the loading of code. They are 0 on Windows.
    """
    before = os.times()
    outputs = _call(problem, request)
    return outputs, os.times().children_user - before.children_user
