import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tolerance
from tests.examples import ROOT, command

# Each module or subpackage may import only those before it. docs/architecture.md has the map.
LAYERS = {
    "design": [
        "arrays", "blas", "scheduler", "compiled", "symbolic", "poles", "responses", "model",
        "combined", "differences", "vertices", "peaks", "specs", "circuits", "solvers", "__init__",
    ],
    "tolerance": [
        "version", "shadowing", "errors", "printable", "problem", "formats", "results", "spice",
        "external", "files", "worstcase", "centering", "discrete", "yields", "assignment",
        "assessment", "runs", "reports", "api", "service", "precompile", "__init__", "cli",
        "__main__",
    ],
}  # fmt: skip


def imports_of(file):
    """Every module that a file imports, anywhere in it, as a list of its names."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("package", ["design", "cluster"])
def test_the_lower_packages_import_no_other(package):
    imported = {name[0] for file in (ROOT / package).rglob("*.py") for name in imports_of(file)}
    assert imported & {"design", "cluster", "tolerance"} == {package}


@pytest.mark.parametrize("package", LAYERS)
def test_a_layer_imports_only_those_before_it(package):
    order, upwards = LAYERS[package], []
    for file in (ROOT / package).rglob("*.py"):
        layer = file.relative_to(ROOT / package).parts[0].removesuffix(".py")
        for top, *rest in imports_of(file):
            used = rest[0] if rest and rest[0] in order else "__init__"
            if order.index(used) > order.index(layer) and top == package:
                upwards.append(f"{file.relative_to(ROOT)} imports {used}")
    assert not upwards


@pytest.mark.parametrize("package", LAYERS)
def test_the_map_in_the_manual_has_the_layers_in_order(package):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = [layer for layer in LAYERS[package] if (ROOT / package / layer).is_dir()]
    assert re.findall(rf"(?m)^\| `{package}/(\w+)/`", page) == folders


def test_the_command_starts_without_the_heavy_libraries():
    code = "import sys, tolerance.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "pandas", "pydantic", "ray", "rich"} & set(loaded)


def test_a_proof_of_a_linear_netlist_imports_nothing_that_only_other_jobs_need():
    file = str(ROOT / "configs" / "sallen-key.toml")
    code = f"import sys, tolerance; tolerance.check({file!r}, prove=True); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    others = {"pandas", "scipy.sparse", "tolerance.external.ngspice.model"}
    others |= {"tolerance.worstcase.blackbox.search", "tolerance.worstcase.tuning.search"}
    assert not others & set(loaded)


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


@pytest.mark.parametrize("package", ["design", "cluster"])
def test_a_script_that_hides_one_of_our_packages_is_named(package):
    Path(f"{package}.py").write_text("import tolerance\ntolerance.check('filter.toml')\n")
    done = subprocess.run([sys.executable, f"{package}.py"], capture_output=True, text=True)
    assert f"{package}.py hides the package '{package}'" in done.stderr.splitlines()[-1]
    assert "circular" not in done.stderr


def test_the_command_and_the_package_give_one_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+", tolerance.__version__)
    assert command("--version").stdout == f"tolerance, version {tolerance.__version__}\n"
