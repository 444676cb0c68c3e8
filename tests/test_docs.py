"""The documentation's examples run as they are printed, and print what it shows."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner

import tolerance
from tests.examples import CONFIGS, ROOT, written
from tolerance.cli import main

PAGES = [ROOT / "README.md", CONFIGS / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The transcripts of a board and of ngspice circuits take too long to run here.
TRANSCRIPTS = [
    ROOT / "README.md",
    *(
        ROOT / "docs" / f"{name}.md"
        for name in ("tutorial", "formulas", "proof", "yield-and-stock")
    ),
]
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]\d+)?"


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page):
    matplotlib.use("agg")
    Path("configs").symlink_to(CONFIGS)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
        assert names["result"].status in (0, "converged")
    assert all((page.parent / plot.name).exists() for plot in Path().glob("*.png"))


@pytest.mark.parametrize(
    "text", [text for page in PAGES if page not in TRANSCRIPTS for text in blocks(page, "toml")]
)
def test_problem_files(text):
    assert tolerance.center(written(text)).status == "converged"


def agree(shown, printed):
    """Say whether two lines have the same words, and numbers within 2%."""
    words = [re.sub(NUMBER, "#", line).split() for line in (shown, printed)]
    one, other = (
        [float(n.replace(",", "")) for n in re.findall(NUMBER, x)] for x in (shown, printed)
    )
    return words[0] == words[1] and one == pytest.approx(other, rel=0.02)


@pytest.mark.parametrize("page", TRANSCRIPTS, ids=lambda page: page.name)
def test_transcripts(page):
    """A block after a file's name is that file, and a console block is a command's output."""
    Path("configs").symlink_to(CONFIGS)
    pattern = r"(?s)(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```"
    for name, language, text in re.findall(pattern, page.read_text("utf-8")):
        if name:
            Path(name).write_text(text, encoding="utf-8")
        elif language == "console":
            typed, *shown = text.splitlines()
            done = CliRunner().invoke(main, shlex.split(typed)[2:], catch_exceptions=False)
            assert done.exit_code == 0
            for line in filter(None, shown):
                assert line == "..." or any(agree(line, own) for own in done.stdout.splitlines()), (
                    line
                )


def test_the_index_names_every_example():
    index = (CONFIGS / "README.md").read_text("utf-8")
    assert set(re.findall(r"configs/(\S+\.toml)", index)) == {
        p.name for p in CONFIGS.glob("*.toml")
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8")) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
        ]
