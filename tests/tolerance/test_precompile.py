"""What an install compiles is all that a job needs."""

import json
import subprocess
import sys

from tests.examples import CONFIGS, ROOT

# It runs in a process of its own, in which no other test has loaded a kernel.
SCRIPT = """
import importlib, json, pathlib, sys
import numba, tolerance
from design.compiled.cache import used_files
from tolerance.precompile import compile_kernels, kernel_compilation_jobs

for group in kernel_compilation_jobs(pathlib.Path.cwd()):
    group()
in_groups = {file.name.partition("-")[0] for file in used_files}
slowest = {
    "bound_violation_in_subboxes",
    "branch_and_bound_worst_corners",
    "_find_extreme_corner",
    "_advance_ascents_one_step",
    "_find_worst_mismatch_corners",
}
assert slowest <= in_groups, slowest - in_groups
compile_kernels()
imported = {"jinja2", "matplotlib", "pandas", "ray", "rich", "skrf"} & set(sys.modules)
kernels = {
    value
    for name in sys.argv[2:]
    for value in vars(importlib.import_module(name)).values()
    if isinstance(value, numba.core.dispatcher.Dispatcher)
}
called = {
    id(kernel.py_func.__globals__.get(name))
    for kernel in kernels
    for name in kernel.py_func.__code__.co_names
}
idle = [k.__name__ for k in kernels if not k.signatures and id(k) not in called]
used_files.clear()
for name in ("transformer3-paper", "sallen-key", "lc-lowpass"):
    tolerance.check(pathlib.Path(sys.argv[1], name + ".toml"), backend="serial")
print(json.dumps([*imported, *idle, *(file.name for file in used_files)]))
"""


def test_the_jobs_reach_every_kernel_without_the_packages_that_a_build_leaves_out():
    files = [file for top in ("design", "tolerance") for file in (ROOT / top).rglob("*.py")]
    modules = [
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for file in files
        if "@kernel" in file.read_text("utf-8")
    ]
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, CONFIGS, *modules], text=True)
    assert json.loads(printed) == []
