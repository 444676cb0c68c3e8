"""The lease: a lock that keeps two processes from writing the same run.

On a disk, the writing process holds an operating-system lock, which ends with it however it ends.
An object store has no locks, so there the process renews a time stamp, which expires.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO

from tolerance.errors import InputError
from tolerance.runs.folder import Folder

LOCK = ".lock"
_RENEW_SECONDS = 10.0
_EXPIRY_SECONDS = 60.0  # Several renewals may fail before a living driver loses its lease.
# A reader holds the lock for an instant to test it, so a driver tries a few times.
_LOCK_TRIES = 5
_LOCK_PAUSE_SECONDS = 0.02


def is_locked_by_live_process(folder: Folder) -> bool:
    """Say whether a live process holds the lock on a run's folder."""
    try:
        if not folder.is_local:
            return time.time() - float(folder.read(LOCK)) < _EXPIRY_SECONDS
        with Path(folder.path, LOCK).open("rb") as file:
            return not _try_lock(file, shared=True)
    except (OSError, ValueError):
        return False


def lock_run_folder(folder: Folder) -> AbstractContextManager[None]:
    """Return a context that locks a run's folder, so that only this process writes to it."""
    return _hold_lock(folder) if folder.is_local else _hold_lock_by_time_stamp(folder)


def _already_locked_error(folder: Folder) -> InputError:
    return InputError(
        f"{folder.location}: another driver is writing this run; wait for it or stop it"
    )


@contextmanager
def _hold_lock(folder: Folder) -> Iterator[None]:
    Path(folder.path).mkdir(parents=True, exist_ok=True)
    with Path(folder.path, LOCK).open("ab") as file:
        for _ in range(_LOCK_TRIES):
            if _try_lock(file, shared=False):
                break
            time.sleep(_LOCK_PAUSE_SECONDS)
        else:
            raise _already_locked_error(folder)
        yield


@contextmanager
def _hold_lock_by_time_stamp(folder: Folder) -> Iterator[None]:
    if is_locked_by_live_process(folder):
        raise _already_locked_error(folder)
    done = threading.Event()

    def renew() -> None:
        while not done.wait(_RENEW_SECONDS):
            with suppress(OSError):
                folder.write(LOCK, str(time.time()).encode())

    folder.write(LOCK, str(time.time()).encode())
    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        with suppress(OSError):
            folder.delete(LOCK)


def _try_lock(file: IO[bytes], shared: bool) -> bool:
    """Lock the file until it is closed. Return false at once if another process holds the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
