"""Child processes and scratch folders that never outlive this process, even if it is killed.

They are used together:

    with catch_resource_shortages(), scratch_folder() as folder:
        (folder / "deck.cir").write_text(deck)
        code, printed = run_child(["ngspice", "-b", "deck.cir"], folder, seconds=60)
"""

from __future__ import annotations

import json
import os
import select
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from tolerance.external import guard
from tolerance.external.faults import catch_resource_shortages, raise_if_machine_fault

_MOST_PRINTED = 1 << 24  # bytes; a runaway program must not fill the memory with its output
# Ctrl-C and a closed terminal reach only this process, which then ends its children in order.
_IN_NEW_GROUP: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _IN_NEW_GROUP = {
        "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
    }


class ChildExit(NamedTuple):
    """The exit code and the printed output of a child process that has ended."""

    code: int | None  # its exit code, or None if it passed its time limit
    printed: str  # its standard output and error together; only the end, if they are very long


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Make a temporary folder, which is deleted afterwards or when this process dies."""
    _GUARD.start()
    folder = tempfile.mkdtemp(prefix="tolerance-")
    with _GUARD.clean_up_if_killed(folder):
        try:
            yield Path(folder)
        finally:
            guard.delete_folder(folder)


def run_child(
    command_words: Sequence[str],
    folder: Path,
    timeout_seconds: float,
    environment: Mapping[str, str] | None = None,
) -> ChildExit:
    """Run a program in `folder`, without a shell, and return its exit code and output.

    The program and any processes that it has started are killed after `timeout_seconds`, on an
    interrupt, and when this process dies. Raises OSError if the program cannot be started. Raises
    MachineError if it was killed from outside, or ran out of disk space or memory.
    """
    _GUARD.start()
    with catch_resource_shortages(), tempfile.TemporaryFile() as log:
        child = subprocess.Popen(
            command_words, cwd=folder, env=environment, stdin=subprocess.DEVNULL,
            stdout=log, stderr=log, **_IN_NEW_GROUP,
        )  # fmt: skip
        code = None
        with _GUARD.clean_up_if_killed(child.pid):
            try:
                code = _wait_for_exit_code(child, timeout_seconds)
            finally:
                if code is None:
                    guard.kill_process_tree(child.pid)
                else:  # finding the whole tree would add milliseconds to every call
                    guard.kill_process_group(child.pid)
                child.wait()
        log.seek(max(0, log.seek(0, os.SEEK_END) - _MOST_PRINTED))
        printed = log.read().decode(errors="replace")
    raise_if_machine_fault(Path(command_words[0]).name, folder, code, printed)
    return ChildExit(code, printed)


def _wait_for_exit_code(process: subprocess.Popen[bytes], timeout_seconds: float) -> int | None:
    """Wait for the process and return its exit code, or None after `timeout_seconds`.

    `Popen.wait` with a limit polls, which would double a short call's time.
    """
    if hasattr(os, "pidfd_open"):
        with suppress(OSError):
            handle = os.pidfd_open(process.pid)
            try:
                ready = select.poll()
                ready.register(handle)
                return process.wait() if ready.poll(1000 * timeout_seconds) else None
            finally:
                os.close(handle)
    try:
        return process.wait(timeout_seconds)
    except subprocess.TimeoutExpired:
        return None


class _CleanupProcessPipe:
    """The pipe to the guard, a helper process that cleans up if this process is killed.

    The guard (see `guard.py`) is started on first use.
    """

    def __init__(self) -> None:
        self._pipe: int | None = None
        self._lock = threading.Lock()

    def start(self) -> None:
        with self._lock:
            if self._pipe is not None:
                return
            reading, writing = os.pipe()
            try:
                subprocess.run(
                    [sys.executable, "-P", guard.__file__], stdin=reading, check=False,
                    stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **_IN_NEW_GROUP,
                )  # fmt: skip
            finally:
                os.close(reading)
            self._pipe = writing

    @contextmanager
    def clean_up_if_killed(self, pid_or_folder: int | str) -> Iterator[None]:
        """Register a process id or a folder for clean-up, for the length of a `with` block.

        If this process dies within the block, a helper process kills that process or deletes that
        folder.
        """
        self._update_cleanup_list(True, pid_or_folder)
        try:
            yield
        finally:
            self._update_cleanup_list(False, pid_or_folder)

    def _update_cleanup_list(self, is_added: bool, pid_or_folder: int | str) -> None:
        """Add or remove a process id or a folder to be cleaned up if this process is killed."""
        self.start()
        with self._lock:
            try:
                if self._pipe is not None:
                    os.write(self._pipe, f"{json.dumps([is_added, pid_or_folder])}\n".encode())
            except OSError:  # someone has ended the guard, so the next call starts another
                self._close()

    def _close(self) -> None:
        if self._pipe is not None:
            os.close(self._pipe)
        self._pipe = None

    def close_in_forked_child(self) -> None:
        """Close the pipe to the clean-up process, in a child that has just been forked.

        The clean-up process detects the parent's death by the closing of the pipe. A copy left open
        in the child would prevent that.
        """
        self._lock = threading.Lock()
        self._close()


_GUARD = _CleanupProcessPipe()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_GUARD.close_in_forked_child)
