"""The libraries' log messages, on standard error."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from tolerance.cli.text import echo_notice

_LOGGERS = tuple(map(logging.getLogger, ("design", "cluster", "tolerance")))


class _NoticeHandler(logging.Handler):
    """Prints log messages. Of those that have the same `topic`, it prints only the first.

    A command may read its problem several times, and each reading logs the same notices.
    """

    def __init__(self) -> None:
        super().__init__()
        self.shown_topics: set[object] = set()

    def emit(self, record: logging.LogRecord) -> None:
        topic = getattr(record, "topic", None)
        if topic in self.shown_topics:
            return
        if topic is not None:
            self.shown_topics.add(topic)
        echo_notice(record.getMessage())


_HANDLER = _NoticeHandler()  # one for all, so that nested calls show nothing twice


@contextmanager
def showing_log_messages(level: int = logging.INFO) -> Iterator[None]:
    """Show log messages on standard error, and afterwards leave the loggers as they were."""
    with ExitStack() as undo:
        for logger in _LOGGERS:
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
            if _HANDLER not in logger.handlers:
                logger.addHandler(_HANDLER)
                undo.callback(logger.removeHandler, _HANDLER)
                undo.callback(_HANDLER.shown_topics.clear)
        yield
