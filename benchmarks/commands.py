"""Timing the command as a user runs it."""

import json
import os
import subprocess
import time

from tests.examples import COMMAND


def measured(*words: object) -> tuple[dict, float, float]:
    """A command's JSON, its seconds, and the megabytes of its largest process."""
    began = time.perf_counter()
    with subprocess.Popen(
        [*COMMAND, *map(str, words), "--json", "--quiet"], stdout=subprocess.PIPE
    ) as run:
        assert run.stdout is not None
        printed, usage = run.stdout.read(), os.wait4(run.pid, 0)[2]
    return json.loads(printed), time.perf_counter() - began, usage.ru_maxrss / 1024
