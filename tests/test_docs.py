"""The documentation's examples run as they are printed."""

import re
from pathlib import Path

import pytest

import tolerance
from tests.examples import CONFIGS, ROOT, written

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        pytest.param(code, id=page.name)
        for page in PAGES
        for code in re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples(code):
    Path("configs").symlink_to(CONFIGS)
    names = {}
    exec(code, names)
    assert names["result"].status in (0, "converged")


@pytest.mark.parametrize("text", blocks("toml"))
def test_problem_files(text):
    assert tolerance.center(written(text)).status == "converged"
