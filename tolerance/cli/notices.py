"""The libraries' log messages, on standard error."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from tolerance.cli.text import echo_notice

_LOGGERS = tuple(map(logging.getLogger, ("design", "cluster", "tolerance")))


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        echo_notice(record.getMessage())


_HANDLER = _NoticeHandler()  # one for all, so that nested calls show nothing twice


@contextmanager
def showing_notices(level: int = logging.INFO) -> Iterator[None]:
    """Show log messages on standard error, and afterwards leave the loggers as they were."""
    with ExitStack() as undo:
        for logger in _LOGGERS:
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
            if _HANDLER not in logger.handlers:
                logger.addHandler(_HANDLER)
                undo.callback(logger.removeHandler, _HANDLER)
        yield
