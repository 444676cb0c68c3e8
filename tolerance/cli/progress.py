"""Progress on standard error: a live line on a terminal, and an occasional one elsewhere."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tolerance.results import Step

_LOG_SECONDS = 2.0


def _line(step: Step, error: float) -> str:
    return (
        f"iteration {step.iteration} ({step.stage}): worst error {error:.6g}, {step.seconds:.1f} s"
    )


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Callable[[Step], None] | None]:
    if quiet:
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console

        with Console(stderr=True).status("Searching the tolerance box") as status:
            yield _Follower(status.update, 0.0)
    else:
        yield _Follower(lambda line: print(line, file=sys.stderr, flush=True), _LOG_SECONDS)


class _Follower:
    def __init__(self, show: Callable[[str], None], interval: float) -> None:
        self._show, self._interval = show, interval
        self._due, self._error = time.monotonic() + interval, float("nan")

    def __call__(self, step: Step) -> None:
        if step.accepted:
            self._error = step.worst_error
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            self._show(_line(step, self._error))
