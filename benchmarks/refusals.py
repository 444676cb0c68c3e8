"""How long `init` and `check` take to refuse absurd netlists, beside a netlist with a typing error.

Run it as `python -m benchmarks.refusals`. The times are processor seconds of the whole command.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

DIVIDER = "A divider\nV1 in 0 1\nR1 in out 1k\nR2 out 0 1k\n"
PROBLEM = '[circuit]\nkind = "spice"\nfile = "a.cir"\n[[specs]]\nupper = 1\n'
LEVEL = 'response = "voltage"\nof = "out"\n'
MEASURE = 'response = "measure"\nof = "top"\n'

DOUBLING = "".join(f".func f{n}(x) {{f{n - 1}(x)+f{n - 1}(x)}}\n" for n in range(1, 31))
MODELS = "".join(f".model m{n} d\n" for n in range(5000))
USES = "".join(f"X{n} out big\n" for n in range(1000))
CASES = {
    "a typing error": ("R3 out 0 {absent}", LEVEL),
    "an exponential .func": (f".func f0(x) {{x}}\n{DOUBLING}R3 out 0 {{f30(1)}}", LEVEL),
    "5,000 models used 1,000 times": (f".subckt big a\n{MODELS}R1 a 0 1\n.ends\n{USES}", LEVEL),
    "a .tran of 1e12 steps": (".tran 1p 1\n.meas tran top MAX v(out)", MEASURE),
    "a .dc of 1e12 steps": (".dc V1 0 1 1p\n.meas dc top MAX v(out)", MEASURE),
    "an include that is a pipe": (".include pipe.inc", LEVEL),
}


def timed_command(folder: Path, *arguments: str) -> tuple[float, int]:
    """Run a command of the program, and return its processor seconds and its exit code."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "tolerance", *arguments]
    code = subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, code


def main() -> None:
    peer_seconds = 0.0
    for name, (cards, spec) in CASES.items():
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            os.mkfifo(folder / "pipe.inc")
            (folder / "a.cir").write_text(f"{DIVIDER}{cards}\n")
            (folder / "given.toml").write_text(PROBLEM + spec)
            for arguments in (("check", "given.toml"), ("init", "a.cir")):
                seconds, code = timed_command(folder, *arguments)
                peer_seconds = peer_seconds or seconds
                ratio = seconds / peer_seconds
                print(f"{name:32}{arguments[0]:6}{seconds:5.2f} s {ratio:5.2f}x  exit code {code}")


if __name__ == "__main__":
    main()
