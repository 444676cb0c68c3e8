import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.examples import ROOT, command


@pytest.mark.parametrize("package", ["design", "cluster"])
def test_the_lower_packages_import_no_other(package):
    imported = set()
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    assert imported & {"design", "cluster", "tolerance"} == {package}


def test_the_command_starts_without_the_heavy_libraries():
    code = "import sys, tolerance.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "pandas", "pydantic", "ray", "rich"} & set(loaded)


def test_an_install_where_nothing_can_be_written():
    """Files where the caches' folders would go stop even a user who may write anywhere."""
    for package in ("design", "cluster", "tolerance"):
        shutil.copytree(
            ROOT / package, Path("site", package), ignore=shutil.ignore_patterns("__pycache__")
        )
    for module in Path("site").rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    Path("home").touch()
    before = sorted(Path("site").rglob("*"))
    own = {
        name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))
    }
    places = {"PYTHONPATH": str(Path("site").absolute()), "HOME": str(Path("home").absolute())}
    done = command("check", ROOT / "configs" / "transformer3-paper.toml", env=own | places)
    assert done.returncode == 0 and "0.338706" in done.stdout and "Compiling" in done.stderr
    assert sorted(Path("site").rglob("*")) == before
