"""Telling a fault of the machine from a fault of the outcome that was being simulated.

A simulator on a full disk may end as if all were well and leave no results, or half of them. Such a
call says nothing about the circuit, so it ends the run with an error.
"""

from __future__ import annotations

import errno
import re
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from design.model import ModelError

_SHORTAGES = (
    errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.ENOMEM, errno.EAGAIN,
    errno.EMFILE, errno.ENFILE,
)  # fmt: skip
# The system or an operator sends these. A crash, such as SIGSEGV, may be the outcome's doing.
_OUTSIDE_SIGNALS = {
    getattr(signal, name): cause
    for name, cause in [
        ("SIGKILL", "was killed, perhaps for lack of memory"),
        ("SIGTERM", "was ended from outside"),
        ("SIGXFSZ", "reached the limit on the size of a file"),
        ("SIGXCPU", "reached the limit on processor time"),
    ]
    if hasattr(signal, name)
}
_SHELL_SIGNAL = 128  # a shell adds this to the number of the signal that ended its child
_COMPLAINT = re.compile(
    r"no space left on device|disk quota exceeded|cannot allocate memory|can't allocate",
    re.IGNORECASE,
)
_LAST_WORDS = 4000  # letters at the end of a program's output, where it says why it failed
_PROBE_BYTES = 1 << 13  # more than a block, so that a full disk cannot take it


class MachineError(ModelError):
    """A simulation failed because of the computer, as with a full disk, and not the circuit."""

    @classmethod
    def from_cause(cls, cause: str) -> MachineError:
        return cls(
            f"a simulation could not be completed, because {cause}. That says nothing about the "
            "circuit. Check the memory, and the room in the temporary folder (TMPDIR chooses "
            "another). Then run it again."
        )


@contextmanager
def catch_resource_shortages() -> Iterator[None]:
    """Turn an OSError about a lack of disk space, memory or other resources into MachineError."""
    try:
        yield
    except OSError as error:
        if error.errno not in _SHORTAGES and "usable temporary directory" not in str(error):
            raise
        raise MachineError.from_cause(f"the system said {error.strerror!r}") from None


def raise_if_machine_fault(
    program: str, folder: Path, exit_code: int | None, program_output: str
) -> None:
    """Raise MachineError if a program was killed from outside, or ran out of disk or memory.

    `exit_code` is its exit code, `program_output` is its output, and `folder` is where it ran.
    """
    for number, cause in _OUTSIDE_SIGNALS.items():
        if exit_code in (-number, _SHELL_SIGNAL + number):
            raise MachineError.from_cause(f"{program} {cause}")
    complaint = _COMPLAINT.search(program_output[-_LAST_WORDS:])
    if complaint:
        raise MachineError.from_cause(f"{program} said {complaint[0]!r}")
    with catch_resource_shortages(), tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(_PROBE_BYTES))
