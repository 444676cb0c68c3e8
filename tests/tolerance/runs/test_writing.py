import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.tolerance.runs.samples import FILE, PROBLEM, SETTINGS, finished, result, step
from tolerance import InputError, RunError, load_problem, load_run
from tolerance.runs import writer as writing
from tolerance.runs.archive import unzip_into_folder, zip_files
from tolerance.runs.folder import Folder
from tolerance.runs.tables import TABLES, read_stored_steps
from tolerance.runs.writer import RunWriter


@pytest.fixture
def slow_steps(monkeypatch):
    """Every step comes after the next flush is due."""
    monkeypatch.setattr(writing, "_FLUSH_SECONDS", 0)
    monkeypatch.setattr(writing, "_WRITING_SHARE", np.inf)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def test_steps_come_back_exactly(monkeypatch):
    monkeypatch.setattr(writing, "_PART_STEPS", 4)
    spec = replace(PROBLEM.specs[0], goal="", upper=0)
    problem = replace(PROBLEM, specs=(replace(spec, lower=-1), replace(spec, name="Γ µ")))
    kinds = [(1.0, "start"), (np.inf, "linear"), (-0.1, "verify")] * 4
    steps = [step(i, worst, stage, problem) for i, (worst, stage) in enumerate(kinds[:-1])]
    with RunWriter.create("run", problem, SETTINGS) as writer:
        for one in steps:
            writer.append_iteration(one)
    assert len(list(Path("run/gradients").iterdir())) == 3
    back = read_stored_steps(problem, load_run("run"))
    np.testing.assert_equal(list(map(asdict, back)), list(map(asdict, steps)))


def test_frequencies_sum_up_the_cases(slow_steps):
    with RunWriter.create("run", PROBLEM, SETTINGS) as writer:
        for i in range(6):
            writer.append_iteration(step(i))
    places = pd.read_parquet("run/worst_cases").groupby(["iteration", "spec", "side", "frequency"])
    expected = places.agg({"error": "max", "active": "any"}).reset_index()
    pd.testing.assert_frame_equal(pd.read_parquet("run/frequencies"), expected)


def test_a_finished_run_holds_its_problem_and_design():
    outcome = finished("run", l1=1.0)
    run = load_run("run")
    assert (run.status, run.result, run.location) == ("converged", outcome, "run")
    assert run.manifest.items() >= (SETTINGS | {"format_version": 2}).items()
    assert run.manifest["versions"]["numpy"] == np.__version__
    assert run.manifest["started"] <= run.manifest["finished"]
    assert load_problem("run/problem.toml").text == PROBLEM.text
    assert load_problem("run/design.toml").text.endswith("# centered\n")


def test_the_problems_files_are_kept():
    with RunWriter.create("run", replace(PROBLEM, files={"parts/a.cir": b"\xff\r\n"}), SETTINGS):
        assert Path("run/parts/a.cir").read_bytes() == b"\xff\r\n"


def test_pandas_reads_a_live_run(slow_steps):
    with RunWriter.create("run", PROBLEM, SETTINGS) as writer:
        empty = {name: pd.read_parquet(f"run/{name}") for name in TABLES}
        writer.append_iteration(step(0))
        for name, before in empty.items():
            after = pd.read_parquet(f"run/{name}")
            assert (len(before), set(after.iteration)) == (0, {0})
            assert after.dtypes.equals(before.dtypes)
        assert (load_run("run").status, load_run("run").result) == ("running", None)


def test_quick_steps_are_only_buffered(monkeypatch):
    monkeypatch.setattr(writing, "_FLUSH_SECONDS", 600)
    with RunWriter.create("run", PROBLEM, SETTINGS) as writer:
        before = contents("run")
        for i in range(15):
            writer.append_iteration(step(i))
        assert contents("run") == before
    assert len(load_run("run").iterations) == 15


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt(), "interrupted"), (ValueError("singular"), "failed")]
)
def test_an_exception_keeps_the_steps_and_marks_the_run(error, status):
    with pytest.raises(type(error)), RunWriter.create("run", PROBLEM, SETTINGS) as writer:
        writer.append_iteration(step(0))
        raise error
    run = load_run("run")
    assert (run.manifest["status"], run.manifest["message"]) == (status, str(error))
    assert (len(run.iterations), run.result) == (1, None)


def test_a_failed_write_shows_no_half_stored_step(slow_steps):
    obstacle = Path("run/iterations/.part-00000000.parquet.partial")
    with (
        pytest.raises(RunError, match="cannot write"),
        RunWriter.create("run", PROBLEM, SETTINGS) as writer,
    ):
        writer.append_iteration(step(0))
        obstacle.mkdir()
        writer.append_iteration(step(1))
    run = load_run("run")
    assert run.status == "failed"
    assert set(pd.read_parquet("run/gradients").iteration) == {0, 1}
    assert [set(getattr(run, name).iteration) for name in TABLES] == [{0}] * 5


def test_a_failure_to_finish_is_not_taken_for_success():
    with pytest.raises(RunError), RunWriter.create("run", PROBLEM, SETTINGS) as writer:
        Path("run/design.toml").mkdir()
        writer.store_final_result(result("run", {}), "")
    assert (load_run("run").status, load_run("run").result) == ("failed", None)


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("run", "already holds a run"),
        ("notes/.file", "is a file"),
        ("notes", "is not empty"),
        ("notes/.file/below", "cannot store a run here"),
    ],
)
def test_an_unfit_folder_is_left_untouched(out, cause):
    finished("run")
    Path("notes").mkdir()
    Path("notes/.file").write_text("mine")
    before = contents(".")
    with pytest.raises(InputError, match=cause):
        RunWriter.create(out, PROBLEM, SETTINGS)
    assert contents(".") == before


def test_runs_started_together_get_safe_folders_of_their_own():
    def start(_):
        with RunWriter.create(None, replace(PROBLEM, name="../a b" * 99), SETTINGS) as writer:
            return Path(writer.location)

    with ThreadPoolExecutor(6) as threads:
        folders = list(threads.map(start, range(6)))
    assert sorted(folders) == sorted(Path("runs").iterdir())
    assert all(folder.name.startswith("a-b-a-b") for folder in folders)


def test_writing_and_listing_do_without_pandas():
    code = (
        f"import sys; sys.path.insert(0, {str(FILE.parents[1])!r})\n"
        "from tolerance.runs.reader import summaries_of_runs_under\n"
        "from tolerance.runs.writer import RunWriter\n"
        "from tests.tolerance.runs.samples import PROBLEM, SETTINGS, finished, step\n"
        "finished(None)\n"
        "with RunWriter.create(None, PROBLEM, SETTINGS) as writer:\n"
        "    writer.append_iteration(step(0))\n"
        "print([row['worst_error'] for row in summaries_of_runs_under()], 'pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[0.25, 1.0] False\n"


def test_a_file_that_a_reader_holds_is_replaced_once_it_is_free(monkeypatch):
    """Windows refuses to replace an open file."""
    refusals, replace_file = [PermissionError(), PermissionError()], Path.replace

    def held(new, target):
        if refusals:
            raise refusals.pop()
        return replace_file(new, target)

    monkeypatch.setattr(Path, "replace", held)
    Folder.from_path_or_uri("run").write("a", b"new")
    assert contents("run") == {Path("run/a"): b"new"}


@pytest.mark.parametrize("name", ["../a", "/a", "C:a", "b\\..\\..\\a"])
def test_an_archive_stays_in_its_folder(name):
    with pytest.raises(OSError, match="outside the run"):
        unzip_into_folder(zip_files({name: b""}), Folder.from_path_or_uri("run"))
    assert contents(".") == {}
