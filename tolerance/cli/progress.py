"""Progress on standard error: a live line on a terminal, and an occasional one elsewhere."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

from tolerance.cli.notices import showing_log_messages
from tolerance.cli.text import echo_notice

if TYPE_CHECKING:
    from tolerance.centering.step import Step

# In a log, a quick run prints nothing, and the pauses double so that a long one stays short.
_FIRST_PAUSE_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 60.0
_PROGRESS_LOG = logging.getLogger("tolerance.progress")


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Callable[[Step], None] | None]:
    if quiet:
        with showing_log_messages(logging.WARNING):
            yield None
    elif sys.stderr and sys.stderr.isatty():
        with _live_terminal_status_line() as show, _ProgressPrinter(show, pause=0.0) as printer:
            yield printer
    else:
        with _ProgressPrinter(echo_notice, _FIRST_PAUSE_SECONDS) as printer:
            yield printer


@contextmanager
def _live_terminal_status_line() -> Iterator[Callable[[str], None]]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    with Progress(
        SpinnerColumn("line"),  # ASCII, for any terminal
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
    ) as live:
        task = live.add_task("starting", total=None)
        yield lambda line: live.update(task, description=line)


class _ProgressPrinter(logging.Handler):
    """A progress callback that prints the iteration and the worst error of the current design.

    The error of a rejected trial step is not shown. As a context manager, it also prints the
    messages of the progress logger between two steps.
    """

    def __init__(self, show: Callable[[str], None], pause: float) -> None:
        super().__init__()
        self._show = show
        self._pause = pause
        self._due = time.monotonic() + pause
        self._error = math.inf
        self._latest_step = ""

    def __enter__(self) -> Self:
        _PROGRESS_LOG.setLevel(logging.DEBUG)
        _PROGRESS_LOG.propagate = False
        _PROGRESS_LOG.addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _PROGRESS_LOG.removeHandler(self)
        _PROGRESS_LOG.propagate = True
        _PROGRESS_LOG.setLevel(logging.NOTSET)

    def emit(self, record: logging.LogRecord) -> None:
        self._show_if_due("; ".join(filter(None, [self._latest_step, record.getMessage()])))

    def __call__(self, step: Step) -> None:
        if step.accepted:
            self._error = step.worst_error
        self._latest_step = self._progress_text_for_step(step)
        self._show_if_due(self._latest_step)

    def _show_if_due(self, line: str) -> None:
        if time.monotonic() >= self._due:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
            self._due = time.monotonic() + self._pause
            self._show(line)

    def _progress_text_for_step(self, step: Any) -> str:
        if step.stage != "proof":
            return f"iteration {step.iteration} ({step.stage}): worst error {self._error:.6g}"
        gap = step.bound - self._error
        bound = f"bound {step.bound:.6g}, gap {gap:.3g}" if gap < math.inf else "no bound yet"
        return f"proof, {step.cells:,} cells: worst error {self._error:.6g}, {bound}"
