"""Exit codes, and errors as messages."""

from __future__ import annotations

import logging
import signal
import sys
import threading
from typing import Any

import click

from tolerance.cli.text import printable
from tolerance.errors import InputError, RunError

FAILED, BAD_INPUT, NOT_CONVERGED, NOT_MET, INTERRUPTED = 1, 2, 3, 4, 130


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage()), file=sys.stderr)


class Guarded(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        _prepare()
        try:
            return super().invoke(ctx)
        except (InputError, RunError) as error:
            lines = str(error).splitlines()
            click.echo("Error: " + "\n".join(map(printable, lines)), err=True)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
        except KeyboardInterrupt as interrupt:
            run = getattr(interrupt, "run", None)
            kept = f" The run so far is in {run}; `tolerance resume` continues it." if run else ""
            click.echo(printable(f"Interrupted.{kept}"), err=True)
            ctx.exit(INTERRUPTED)


def _prepare() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    for package in ("design", "cluster", "tolerance"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [_Notices()], False
        logger.setLevel(logging.INFO)
