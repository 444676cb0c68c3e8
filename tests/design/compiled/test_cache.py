"""Compiled code is reused wherever it fits, and nowhere else."""

import importlib
import shutil
import sys
from pathlib import Path

import numba
import pytest

from design.compiled import cache
from design.compiled.fingerprint import fingerprint

OUTER = '''
import far
from design.compiled import kernel
from far import inner

@kernel
def outer(x):
    """Words."""
    return inner(x) + far.OFFSET
'''
FAR = """
import enum
import numpy as np
from design.compiled import kernel

OFFSET = 1.0
TABLE = np.arange(2000.0)
TABLE[1000] = 10

class Mode(enum.IntEnum):
    GAIN = 2

@kernel
def inner(x, power=1):
    return Mode.GAIN.value * x**power + TABLE[1000]
"""


@pytest.fixture
def load(monkeypatch):
    """Write the two modules into a folder, and return the kernel as a new process would get it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def kernel_from(outer=OUTER, far=FAR, folder="site"):
        Path(folder).mkdir(exist_ok=True)
        Path(folder, "near.py").write_text(outer)
        Path(folder, "far.py").write_text(far)
        monkeypatch.syspath_prepend(Path(folder).absolute())
        forget()
        return importlib.import_module("near").outer

    def forget():
        sys.modules.pop("near", None)
        sys.modules.pop("far", None)

    yield kernel_from
    forget()


def result_and_reuse(kernel, x=3.0):
    return kernel(x), not kernel.stats.cache_misses


def test_a_change_in_another_file_is_compiled_anew(load):
    assert result_and_reuse(load()) == (17, False)
    assert result_and_reuse(load()) == (17, True)
    assert result_and_reuse(load(far=FAR.replace("GAIN = 2", "GAIN = 3"))) == (20, False)
    assert result_and_reuse(load(), 3j) == (11 + 6j, False)


@pytest.mark.parametrize(
    "old, new",
    [("OFFSET = 1", "OFFSET = 2"), ("] = 10", "] = 11"), ("power=1", "power=2"), (" + ", " - ")],
)
def test_every_kind_of_change_alters_the_fingerprint(load, old, new):
    assert fingerprint(load()) != fingerprint(load(far=FAR.replace(old, new)))


def test_prebuilt_code_serves_an_install_elsewhere_with_other_comments(load, monkeypatch):
    load()(3.0)
    monkeypatch.setattr(cache, "PREBUILT", shutil.move("site/__pycache__", Path("prebuilt")))
    reworded = "# A comment.\n" + OUTER.replace("Words.", "Other words.")
    assert result_and_reuse(load(reworded, folder="elsewhere")) == (17, True)
    assert not Path("elsewhere/__pycache__").exists()
    monkeypatch.setattr(numba, "__version__", "0.1")
    assert result_and_reuse(load(folder="elsewhere")) == (17, False)


def test_a_new_kernel_holds_the_code_of_a_loaded_one_that_it_calls(load):
    """A mere reference would work in this process, and crash any other that loads the kernel."""
    load()(3.0)
    outer = load(OUTER.replace("far.OFFSET", "5"))
    assert result_and_reuse(outer) == (21, False)
    assert not sys.modules["far"].inner.stats.cache_misses
    lines = outer.inspect_llvm(outer.signatures[0]).splitlines()
    assert not [line for line in lines if line.startswith("declare") and "inner" in line]


def test_a_damaged_file_is_replaced(load):
    load()(3.0)
    for file in Path("site/__pycache__").glob("*.kernel"):
        file.write_bytes(file.read_bytes()[:-100])
    assert result_and_reuse(load()) == (17, False)
    assert result_and_reuse(load()) == (17, True)


def test_a_kernel_runs_where_no_cache_can_be_written(load, monkeypatch):
    Path("site").mkdir()
    for blocker in ("site/__pycache__", "home"):
        Path(blocker).touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(Path("home").absolute()))
    assert result_and_reuse(load()) == (17, False)
    assert not list(Path().rglob("*.kernel"))
