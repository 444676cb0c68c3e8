"""Boards of dividers, whose worst cases are known in closed form."""

import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

import tolerance
from cluster import Backend
from tolerance.api import board_schedule
from tolerance.cli import main

SHARED = """
[document]
title = "Supply <A>"
revision = 2
assumptions = ["=No load"]

[parameters]
R2 = { value = "10 kohm", tolerance = "1%", source = "Resistor datasheet" }
"""
DIVIDER = """
include = ["{shared}"]
[parameters]
R1 = {{ value = "{top} kohm", tolerance = "1%" }}
[formulas]
Vout = "1 V * (1 + R1 / R2)"
[[specs]]
id = "REQ-{top}"
note = "=1+1"
response = "Vout"
upper = "3 V"
"""


def margin_of(top, tolerance_of_bottom=0.01):
    return 2 - top * 1.01 / (10 * (1 - tolerance_of_bottom))


def write_divider(path, top):
    file = Path("board", path)
    file.parent.mkdir(parents=True, exist_ok=True)
    shared = "../" * (len(file.parts) - 2) + "shared.toml"
    file.write_text(DIVIDER.format(top=top, shared=shared))


def run(*words):
    return CliRunner().invoke(main, words)


def margins(board):
    return {row.name: row.result.margins[0].margin for row in board.analyses if row.result}


@pytest.fixture(autouse=True)
def dividers():
    write_divider("low.toml", 10)
    write_divider("rails/high.toml", 19)
    Path("board/shared.toml").write_text(SHARED)


def test_a_board_is_listed_by_its_margins_and_opens_again():
    board = tolerance.check_board("board", out="board/runs/a", prove=True)
    assert board.passed and board.passed_over == ["board/shared.toml"]
    assert list(margins(board)) == ["high", "low"]
    assert margins(board) == pytest.approx({"high": margin_of(19), "low": margin_of(10)})
    assert all(row.result.proven for row in board.analyses)
    assert run("show", board.run).stdout == f"{board}\n"
    assert tolerance.resume(board.run) == board
    assert sorted(tolerance.load_runs([board.run]).name) == ["high", "low"]
    assert len(tolerance.check_board("board").analyses) == 2  # the stored runs are no analyses


def test_a_broken_file_is_a_failed_row_and_the_others_go_on():
    Path("board/typo.toml").write_text('[[spec]]\nresponse = "gain"')
    Path("board/empty.toml").touch()
    Path("board/pole.toml").write_text(
        '[parameters]\nx = { range = [-1, 2] }\n[formulas]\ny = "sqrt(x)"'
    )
    write_divider("over.toml", 20)
    done = run("board", "board", "--json", "--junit", "ci/board.xml", "--out", "a")
    board = json.loads(done.stdout)
    assert (done.exit_code, board["passed"]) == (1, False)
    failed = {row["name"]: row["message"] for row in board["analyses"][:3]}
    assert "did you mean 'specs'" in failed["typo"] and "is empty" in failed["empty"]
    assert "sqrt" in failed["pole"]
    assert [row["passed"] for row in board["analyses"][3:]] == [False, True, True]
    suites = ElementTree.parse("ci/board.xml").getroot()
    assert [suites.get(key) for key in ("tests", "failures", "errors")] == ["6", "1", "3"]
    assert suites.find(".//failure/..").get("name") == "REQ-20 Vout (upper)"
    assert list(tolerance.load_runs("a").status).count("failed") == 3
    assert run("runs", "a").stdout.count("failed") == 3


def test_an_included_problem_is_checked_too_and_twins_are_named_by_their_paths():
    write_divider("rails/low.toml", 20)
    Path("board/variant.toml").write_text('include = ["rails/low.toml"]\n[parameters]\nR1 = "5k"')
    done = run("board", "board", "--require-pass", "--json")
    verdicts = {row["name"]: row["passed"] for row in json.loads(done.stdout)["analyses"]}
    assert verdicts == {"rails/low": False, "high": True, "low": True, "variant": True}
    assert done.exit_code == 4


def test_only_what_changed_is_computed_again_and_diff_names_it():
    def reused(board):
        return {row.name for row in board.analyses if row.reused}

    first = tolerance.check_board("board")
    assert reused(tolerance.check_board("board", reuse=first, seed=1)) == set()
    write_divider("rails/high.toml", 20)
    write_divider("new.toml", 5)
    second = tolerance.check_board("board", reuse=first.run)
    assert reused(second) == {"low"}
    changed = json.loads(run("diff", first.run, second.run, "--json").stdout)
    assert [list(each.values()) for each in changed["verdicts"]] == [
        ["high", "PASS", "FAIL"],
        ["new", None, "PASS"],
    ]
    moved = changed["changes"][0]
    assert [moved["before"], moved["after"]] == pytest.approx([margin_of(19), margin_of(20)])
    assert [each["name"] for each in changed["inputs"]] == ["R1", "problem.toml"]
    shutil.rmtree(first.run)
    assert tolerance.load_run(second.analyses[1].run).problem.name == "low"

    Path("board/shared.toml").write_text(SHARED.replace("1%", "2%"))
    third = tolerance.check_board("board", reuse=second)
    assert reused(third) == set() and margins(third)["low"] == pytest.approx(margin_of(10, 0.02))
    inputs = {(each.kind, each.name) for each in tolerance.diff(second, third).inputs}
    assert inputs == {("tolerance", "R2"), ("file", "shared.toml")}
    assert "No margin or verdict has changed" in str(tolerance.diff(third, third))


def test_an_interrupted_board_does_not_pass_and_resumes_without_its_files(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("tolerance.api.jobs.build_and_store_result", interrupt)
        done = run("board", "board", "--out", "a")
    assert done.exit_code == 130 and "The run so far is in a;" in done.stderr
    assert json.loads(run("show", "a", "--json").stdout)["passed"] is False
    shutil.rmtree("board")
    assert margins(tolerance.resume("a")) == pytest.approx(
        {"high": margin_of(19), "low": margin_of(10)}
    )


def test_an_analysis_that_outlasts_its_slice_ends_with_all_the_workers(monkeypatch):
    borrowers = set()

    class TwoWorkers(Backend):
        workers = 2

        def map(self, function, tasks):
            borrowers.add(self.context.name)
            return super().map(function, tasks)

        def run_with_result_callback(self, function, tasks, arrived, lost=None):
            super().run_with_result_callback(
                function, [tasks[0]._replace(seconds=-1), *tasks[1:]], arrived
            )

    monkeypatch.setattr(board_schedule, "open_backend", lambda *_: TwoWorkers(None))
    board = tolerance.check_board("board")
    assert borrowers == {"low"}
    assert margins(board) == pytest.approx({"high": margin_of(19), "low": margin_of(10)})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nowhere"], "no such file or folder"),
        (["board/shared.toml"], "has no problem file"),
        (["board", "--reuse", "board"], "not a stored board"),
    ],
)
def test_a_wrong_argument_stores_nothing(words, message):
    done = run("board", *words)
    assert done.exit_code == 2 and message in done.stderr
    assert not Path("runs").exists()
