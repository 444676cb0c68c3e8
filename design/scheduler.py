"""Running generators side by side, so that their requests are answered in shared batches."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

Request = TypeVar("Request")
Value = TypeVar("Value")


def run_generators_in_lockstep(
    generators: Sequence[Generator[Request, Any, Value]],
    answer_requests: Callable[[list[Request]], Sequence[Any]],
) -> list[Value]:
    """Run several generators in lockstep, answering their requests in shared batches.

    Each generator yields a request and is sent the answer. In each round, the function
    `answer_requests` gets a list with one request from every unfinished generator. The result is
    the list of the generators' return values.
    """
    values: dict[int, Value] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(generators)))
    while answers:
        requests = {}
        for index, reply in answers.items():
            try:
                requests[index] = generators[index].send(reply)
            except StopIteration as stop:
                values[index] = stop.value
        replies = answer_requests(list(requests.values())) if requests else []
        answers = dict(zip(requests, replies, strict=True))
    return [values[index] for index in range(len(generators))]
