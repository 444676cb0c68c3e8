"""What checking stability adds to a job on long active filters, and `assign` of the shortest."""

import tempfile
import time
import tomllib

import tolerance
from tests.examples import ROOT

FOLDER = ROOT / "tests" / "cases" / "speed"
JOBS = [
    (tolerance.check, 48),
    (tolerance.center, 48),
    (tolerance.check, 150),
    (tolerance.check, 498),
    (tolerance.center, 150),
]


def timed(job, parts, **circuit):
    """Return a job's processor seconds, with the reading of its problem, and its result."""
    keys = tomllib.loads((FOLDER / f"filter{parts}.toml").read_text("utf-8"))
    keys["circuit"] |= circuit
    with tempfile.TemporaryDirectory() as out:
        began = time.process_time()
        result = job(tolerance.Problem.from_dict(keys, FOLDER), backend="serial", out=out)
        return time.process_time() - began, result


if __name__ == "__main__":
    timed(tolerance.check, 48)  # loads the code
    for job, parts in JOBS:
        without, _ = timed(job, parts, stability="ignore")
        seconds, result = timed(job, parts)
        print(
            f"{job.__name__}, {parts} parts: {seconds:.1f} s, {seconds / without:.1f} times as "
            f"long as without stability; stable: {result.to_dict()['stable']}",
            flush=True,
        )
    checking, _ = timed(tolerance.check, 48)
    seconds, result = timed(tolerance.assign, 48)
    print(
        f"assign, 48 parts: {seconds:.0f} s, or {seconds / checking:.0f} checks; {result.status} "
        f"at a cost of {result.to_dict()['cost']:.2f}"
    )
