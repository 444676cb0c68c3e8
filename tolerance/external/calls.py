"""The calls of an external model, which are shared among the workers, counted and remembered."""

from __future__ import annotations

import logging
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.model import CallLog, Response
from tolerance.spice.traces import Trace

_log = logging.getLogger(__name__)

_REMEMBERED = 4096  # of a function's outputs: several searches' worth. A simulator's are all kept
_WARNINGS = 3
_TURNS = 16  # peaks of a waveform that a search is shown, and as many dips
_FEWEST = 4  # outcomes that repay a process of their own

_Key = tuple[bytes, bytes, bool]


class Request(NamedTuple):
    """The arguments of one call of an external model."""

    points: Floats  # (P, n); P is 1 unless the model is batched
    frequencies: Floats  # rising; empty for a model that chooses its own
    responses: tuple[Response, ...]
    derivatives: bool = False


class Output(NamedTuple):
    """What a call of an external model gave for one point."""

    frequencies: Floats
    columns: Mapping[Response, Any]  # (F,): the response, or the complex ratio that it comes from
    slopes: Mapping[Response, Floats] | None = None  # (F, n)
    failure: str = ""  # why there are no columns
    axes: Mapping[Response, Floats] | None = None  # of the columns, where each has its own

    @staticmethod
    def of(traces: Mapping[Response, Trace]) -> Output:
        """Collect traces. The `frequencies` are the places at which a search should look."""
        places = {id(t.axis): t.axis for r, t in traces.items() if not r.window and len(t.axis) > 1}
        marks = [*places.values(), *(_turns(t) for r, t in traces.items() if r.window)]
        merged = marks[0] if len(marks) == 1 else np.unique(np.concatenate([np.empty(0), *marks]))
        columns = {response: trace.values for response, trace in traces.items()}
        return Output(merged, columns, axes={r: trace.axis for r, trace in traces.items()})

    def axis(self, response: Response) -> Floats:
        """Return the frequencies or the times of a column."""
        return self.axes[response] if self.axes else self.frequencies

    def level(self, response: Response, times: Floats) -> Floats:
        """Return one number at every place, or a waveform by straight lines within its window."""
        if not response.window:
            return np.full(len(times), self.columns[response][0])
        return np.interp(times, self.axis(response), self.columns[response])


def _turns(waveform: Trace) -> Floats:
    """Return the times of a waveform's ends, and of its highest peaks and its lowest dips."""
    values, last = waveform.values, len(waveform.values) - 1
    slopes = np.sign(np.diff(values))
    turns = 1 + np.flatnonzero(slopes[1:] != slopes[:-1])
    turns = turns[np.argsort(values[turns], kind="stable")]
    rows = np.r_[0, last, turns[:_TURNS], turns[-_TURNS:]]
    return np.asarray(waveform.axis[np.unique(np.r_[rows - 1, rows, rows + 1].clip(0, last))])


class CallStore(Protocol):
    """A place that keeps a simulator's outputs, so that a resumed run repeats no call."""

    def stored(self, responses: Sequence[Response]) -> Iterator[tuple[Floats, Output]]: ...

    def add(self, calls: Sequence[tuple[Floats, Output]]) -> None: ...


@dataclass
class CallCache:
    """A cache of one model's outputs for one set of responses."""

    call: Callable[[Request], list[Output]]  # in this process
    responses: tuple[Response, ...]
    batch: int  # points in one call
    slow: bool  # each call is long, so all are kept, and each is stored as soon as it ends
    log: CallLog
    backend: Backend | None = None  # whose workers hold a problem with this model
    store: CallStore | None = None
    _known: OrderedDict[_Key, Output] = field(default_factory=OrderedDict)

    def __post_init__(self) -> None:
        for point, output in self.store.stored(self.responses) if self.store else ():
            self._known[point.tobytes(), b"", False] = output
        self.log.calls += len(self._known)

    def outputs(self, points: Floats, grids: Sequence[Floats], derivatives: bool) -> list[Output]:
        """Return each point's output on its own grid. Only the unknown ones cost a call."""
        keys = [(p.tobytes(), g.tobytes(), derivatives) for p, g in zip(points, grids, strict=True)]
        by_grid: dict[bytes, list[int]] = {}
        for key, row in dict(zip(keys, range(len(keys)), strict=True)).items():
            if key in self._known:
                self._known.move_to_end(key)
            else:
                by_grid.setdefault(key[1], []).append(row)
        size = self.batch
        if self.slow and size > 1:  # every worker gets as many batches, of the same size
            count, workers = (
                sum(map(len, by_grid.values())),
                self.backend.workers if self.backend else 1,
            )
            parts = workers * math.ceil(count / (size * workers))
            size = max(min(size, _FEWEST), math.ceil(count / max(parts, 1)))
        batches = [
            rows[i : i + size] for rows in by_grid.values() for i in range(0, len(rows), size)
        ]
        requests = [Request(points[b], grids[b[0]], self.responses, derivatives) for b in batches]

        def arrived(index: int, outputs: list[Output]) -> None:
            pairs = list(zip(batches[index], outputs, strict=True))
            for row, output in pairs:
                self._take(keys[row], output)
            # A failed call is not stored, so a resumed run tries it again.
            if self.store and (good := [(points[row], o) for row, o in pairs if not o.failure]):
                self.store.add(good)

        if self.backend and self.slow:
            self.backend.each(_call, requests, arrived)
        else:
            made = self.backend.map(_call, requests) if self.backend else map(self.call, requests)
            for index, outputs in enumerate(made):
                arrived(index, outputs)
        while not self.slow and len(self._known) > max(_REMEMBERED, len(keys)):
            self._known.popitem(last=False)
        return [self._known[key] for key in keys]

    def _take(self, key: _Key, output: Output) -> None:
        log = self.log
        log.calls += 1
        log.failures += bool(output.failure)
        self._known[key] = output
        if output.failure and self.backend and log.failures < min(log.calls, _WARNINGS + 1):
            _log.warning("An outcome counts as failing, because %s", output.failure)


def _call(problem: Any, request: Request) -> list[Output]:
    return problem.model.call(request)
