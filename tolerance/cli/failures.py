"""The exit codes, and how an error reaches the user as a message."""

from __future__ import annotations

import atexit
import gc
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from tolerance.cli.notices import showing_log_messages
from tolerance.cli.text import echo_notice
from tolerance.errors import InputError, RunError

FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
NOT_MET = 4
INTERRUPTED = 130

_ENDING_SIGNALS = [s for s in signal.Signals if s.name in ("SIGTERM", "SIGHUP", "SIGBREAK")]
# New objects between two looks for garbage. At Python's 700, a fifth of a small job goes on looking
# through the libraries as they are imported.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class ErrorReportingCommandGroup(click.Group):
    """A click group that turns any exception into a message and an exit code, with no traceback."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as the whole of a process, which is then ours to tune."""
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)  # taking every module apart would take as long as a small job
        return super().__call__(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with showing_log_messages(), _signals_as_interrupts():
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise  # click's to report
        except (Exception, KeyboardInterrupt) as error:
            message, code = _message_and_exit_code(error)
            if run := getattr(error, "run", None):
                message += f"\nThe run so far is in {run}"
                if code == INTERRUPTED:
                    message += "; `tolerance resume` continues it."
            echo_notice(message)
            ctx.exit(code)


def _message_and_exit_code(error: BaseException) -> tuple[str, int]:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted.", INTERRUPTED
    if isinstance(error, InputError):
        return f"Error: {error}", BAD_INPUT
    if isinstance(error, RunError | OSError):
        return f"Error: {error}", FAILED
    return (
        f"Error: unexpected {type(error).__name__}: {error}\n"
        "The same job run from Python gives the traceback.",
        FAILED,
    )


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """Within this `with` block, treat SIGTERM, SIGHUP and SIGBREAK like Ctrl-C.

    A signal that is being ignored, as under `nohup`, stays ignored.
    """
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():  # it alone may set a handler
            for number in _ENDING_SIGNALS:
                before = signal.getsignal(number)
                if before != signal.SIG_IGN:
                    signal.signal(number, signal.default_int_handler)
                    undo.callback(signal.signal, number, before or signal.SIG_DFL)
        yield
