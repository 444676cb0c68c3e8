import ast
import subprocess
import sys

import pytest

from tests.examples import ROOT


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
