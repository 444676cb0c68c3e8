"""What an install costs, and how soon a check then answers, against importing three libraries.

The package is built from a clean copy into a scratch folder, which takes a few minutes. With a
folder as the argument, the install in that folder is measured instead.
"""

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.examples import ROOT

YARDSTICK = ["-c", "import numpy, scipy.linalg, pyarrow.parquet"]
REPEATS = 7
# A user has none of these set, and each would change what is cached.
UNSET = ("NUMBA", "PYTHON", "XDG")


def cost(words, folder, **variables):
    """Return a Python process's processor seconds with those of its children, and its megabytes."""
    usual = {name: value for name, value in os.environ.items() if not name.startswith(UNSET)}
    command = [sys.executable, *map(str, words)]
    with subprocess.Popen(
        command, cwd=folder, env=usual | variables, stdout=subprocess.DEVNULL
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def install(folder):
    source = folder / "source"
    clutter = shutil.ignore_patterns(".*", "__pycache__")

    def left_out(directory, names):
        """Leave out stored runs too, but not the subpackage of the same name."""
        return clutter(directory, names) | ({"runs"} if Path(directory) == ROOT else set())

    shutil.copytree(ROOT, source, ignore=left_out)
    pins = dict.fromkeys(("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT"), str(ROOT / "constraints.txt"))
    words = ["-m", "pip", "install", "-q", "--no-deps", "--target", folder / "site", source]
    began = time.perf_counter()
    seconds, _ = cost(words, folder, **pins)
    waited = time.perf_counter() - began
    print(
        f"install, without the dependencies: {waited:.0f} s, "
        f"which is {waited / seconds:.2f} of its processor time",
        flush=True,
    )
    return folder / "site"


def write_examples(folder):
    for page, language, name in (
        ("README.md", "toml", "rail.toml"),
        ("docs/tutorial.md", "toml", "filter.toml"),
        ("docs/tutorial.md", "text", "filter.asc"),
    ):
        text = re.search(f"(?s)```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"))[1]
        (folder / name).write_text(text, "utf-8")


def main(folder):
    site = Path(sys.argv[1]).absolute() if len(sys.argv) > 1 else install(folder)
    write_examples(folder)
    # Any kernel that the install lacks would be stored in this folder, and not in the install.
    variables = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(folder / "cache")}
    check = ["check", "filter.toml"]
    for label, words, repeats in (
        ("first check of the tutorial's filter", check, 1),
        ("first center --prove of the README's example", ["center", "rail.toml", "--prove"], 1),
        ("first check on a fresh worker", [*check, "--backend=process", "--workers=1"], 1),
        ("later checks", check, REPEATS),
    ):
        ratios = []
        for _ in range(repeats):
            before, _ = cost(YARDSTICK, folder)
            seconds, megabytes = cost(["-m", "tolerance", *words, "--quiet"], folder, **variables)
            after, _ = cost(YARDSTICK, folder)
            ratios.append(2 * seconds / (before + after))
        ratio = statistics.median(ratios)
        print(f"{label}: {seconds:.2f} s, {ratio:.1f} times the yardstick, {megabytes:.0f} MB")
    print("kernels compiled since the install:", len(list(folder.glob("cache/**/*.kernel"))))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
