import json
from pathlib import Path

import numpy as np
import pytest

from tests.examples import example
from tests.tolerance.runs.samples import PROBLEM, SETTINGS, finished, step
from tolerance import InputError, load_run, load_runs
from tolerance.files.loading import read_stored_run_problem
from tolerance.runs.folder import Folder
from tolerance.runs.reader import summaries_of_runs_under
from tolerance.runs.writer import RunWriter


def amend(run, **changes):
    file = Path(run, "manifest.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


@pytest.mark.parametrize("path", ["missing", "folder", "file"])
def test_what_is_no_run(path):
    Path("folder").mkdir()
    Path("file").touch()
    with pytest.raises(InputError, match="not a stored run"):
        load_run(path)


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"format_version": 1}'])
def test_a_manifest_that_is_none(text):
    Path("manifest.json").write_text(text)
    with pytest.raises(InputError, match="damaged"):
        load_run(".")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 3}, "Upgrade"),
        ({"result": {"status": "converged"}}, "damaged"),
        ({"result": 5}, "damaged"),
        ({"started": 5}, "damaged"),
    ],
)
def test_an_unreadable_run_does_not_hide_the_rest(changes, cause):
    finished("runs/bad")
    finished("runs/good")
    amend("runs/bad", **changes)
    with pytest.raises(InputError, match=cause):
        load_run("runs/bad")
    listed = {row["run"]: row["status"] for row in summaries_of_runs_under("runs")}
    assert listed == {"runs/bad": "unreadable", "runs/good": "converged"}


def test_tables_are_read_only_when_asked_for():
    finished("run")
    Path("run/gradients/part-00000000.parquet").write_bytes(b"PAR1")
    run = load_run("run")
    assert list(run.iterations.iteration) == [0, 1]
    with pytest.raises(InputError, match=r"gradients.*damaged"):
        _ = run.gradients


def test_a_run_without_a_driver_is_interrupted():
    finished("run")
    amend("run", status="running", result=None)
    assert load_run("run").status == "interrupted"


@pytest.mark.parametrize(
    ("steps", "best"),
    [
        ([], None),
        ([(np.inf, "start")], None),
        ([(3, "start"), (1, "linear"), (2, "quasi-newton")], 1),
        ([(3, "start"), (1, "linear"), (2, "verify"), (4, "linear")], 2),
    ],
)
def test_an_unfinished_run_lists_its_best_error(steps, best):
    with RunWriter.create(None, PROBLEM, SETTINGS) as writer:
        for i, (worst, stage) in enumerate(steps):
            writer.append_iteration(step(i, worst, stage))
    assert [(row["status"], row["worst_error"]) for row in summaries_of_runs_under()] == [
        ("interrupted", best)
    ]


def test_many_runs_in_one_frame():
    finished("runs/a", l1=1.0, seconds=2.0, parameter_seconds=3.0)
    finished("runs/b", l1=4.0)
    frame = load_runs()
    assert frame.equals(load_runs(["runs/a", Path("runs/b")]))
    assert list(frame.l1) == [1.0, 4.0]
    first = frame.iloc[0]
    assert (first.seconds, first.parameter_parameter_seconds, first.parameter_seconds) == (
        0.5,
        2,
        3,
    )
    stacked = load_runs(table="iterations")
    assert list(stacked.run) == ["runs/a", "runs/a", "runs/b", "runs/b"]
    assert list(stacked.iteration) == [0, 1, 0, 1]


def test_no_runs():
    assert summaries_of_runs_under() == []
    assert load_runs().worst_error.empty


def test_a_file_in_a_folder_that_was_reserved_later_is_still_found():
    problem = example("equalizer")
    files = {"problem.toml": problem.text.replace('"equalizer.csv"', '"envelopes/e.csv"').encode()}
    for name, content in (files | {"envelopes/e.csv": problem.files["equalizer.csv"]}).items():
        Folder.from_path_or_uri("old").write(name, content)
    assert (
        read_stored_run_problem("problem.toml", Folder.from_path_or_uri("old").read, "old").specs
        == problem.specs
    )
