"""A backend that starts workers only once the measured work pays for them."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any

from cluster.backend import Answer, Backend, Task

# Starting local workers takes over a second, and two of them save half of the work at best.
_WORTH_SECONDS = 3.0
_ROUND_TRIP_SECONDS = 2e-3  # a map that is shorter than this gains nothing from workers


class Automatic(Backend):
    def __init__(self, context: Any, workers: int, start: Callable[[], Backend]) -> None:
        super().__init__(context)
        self._most, self._start = workers, start
        self._pool: Backend | None = None
        self._shareable = 0.0  # seconds of past work that other workers could have taken

    def map(self, function: Callable[[Any, Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        if self._most == 1 or len(tasks) < 2:
            return super().map(function, tasks)
        answers: list[Answer] = []
        total = longest = 0.0
        while self._pool is None and len(answers) < len(tasks):
            began = time.perf_counter()
            answers.append(function(self.context, tasks[len(answers)]))
            took = time.perf_counter() - began
            total, longest = total + took, max(longest, took)
            # The longest task is left out: it cannot be shared, and may hold a one-off compilation.
            expected = (total - longest) * len(tasks) / len(answers)
            if len(answers) < len(tasks) and self._shareable + expected > _WORTH_SECONDS:
                self._pool = pool = self._start()
                self.name, self.workers = pool.name, pool.workers
                self.startup_seconds = pool.startup_seconds
        if total - longest > _ROUND_TRIP_SECONDS:
            self._shareable += total - longest
        return answers + self._pool.map(function, tasks[len(answers) :]) if self._pool else answers

    def close(self) -> None:
        if self._pool:
            self._pool.close()
