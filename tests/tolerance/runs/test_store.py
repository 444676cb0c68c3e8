import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import tolerance
from tests.examples import example
from tolerance.runs import writer as writing
from tolerance.runs.folder import Folder
from tolerance.runs.tables import TABLES

FORMAT_1 = Path(__file__).parent / "format-1"


def same_tables(one, other):
    for name in TABLES:
        a, b = (
            pd.read_parquet(f"{run}/{name}").drop(columns="seconds", errors="ignore")
            for run in (one, other)
        )
        pd.testing.assert_frame_equal(a, b, check_exact=True)


def interrupted(problem, at, **options):
    def interrupt(step):
        if step.iteration == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tolerance.center(problem, out="cut", progress=interrupt, **options)


def test_a_run_of_format_1_opens_whole():
    run = tolerance.load_run(FORMAT_1)
    assert run.result.worst_error == pytest.approx(0.335961, abs=1e-6)
    assert run.problem.names == run.design.names == tuple(run.result.parameters)
    assert len(run.gradients) == 6 * len(run.worst_cases) == 6 * run.iterations.cases.sum()
    assert (
        run.frequencies.query("iteration == iteration.max()").error.max() == run.result.worst_error
    )
    assert list(run.parameters.value[-6:]) == list(run.design.start)


def test_a_run_of_format_1_has_what_later_formats_added():
    run = tolerance.load_run(FORMAT_1)
    assert run.worst_cases.multiplier.isna().all() and run.outcomes is None
    assert run.margins.worst.item() == run.result.worst_error and run.result.stable is None
    assert "The smallest margin is -0.336 on" in str(run.result)
    assert tolerance.report(run, "page.html") and tolerance.check(run.result).stable


def test_a_run_of_format_2_opens_whole():
    run = tolerance.load_run(FORMAT_1.with_name("format-2"))
    assert run.manifest["format_version"] == 2 and run.result.passed
    assert run.result.conditions == {"temperature": [-40, 85]} and run.design.parameters[0].drifts
    assert run.worst_cases.frequency.isna().all() and run.result.active[0].frequency is None
    assert run.worst_cases.groupby("iteration").multiplier.sum().to_numpy() == pytest.approx(1)
    pd.testing.assert_frame_equal(run.margins, run.table("margins"))
    assert tolerance.check(run.result).worst_error == pytest.approx(run.result.worst_error)


def test_a_multiplier_is_what_relaxing_its_limit_gains():
    plain = example("lowpass5").to_dict()
    result = tolerance.center(plain)
    last = tolerance.load_run(result.run).worst_cases.query("iteration == iteration.max()")
    shares = last.groupby("spec").multiplier.sum()
    assert shares.sum() == pytest.approx(1) and not last.multiplier[~last.active].any()
    plain["specs"][-1]["lower"] = result.margins[-1].limit - 0.01
    gain = result.worst_error - tolerance.center(plain).worst_error
    assert gain == pytest.approx(0.01 * shares["stopband"], rel=0.02)
    [row] = tolerance.load_runs([result.run]).itertuples()
    assert (row.passed, row.stable, row.margin_unit) == (True, True, "dB")
    assert row.margin == next(m.margin for m in result.margins if m.spec == row.limiting_spec)


def test_a_newer_format_is_refused():
    shutil.copytree(FORMAT_1, "run")
    Path("run/manifest.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(tolerance.InputError, match="Upgrade"):
        tolerance.load_run("run")


@pytest.mark.parametrize("method", ["sqp", "hald-madsen"])
@pytest.mark.parametrize("at", [0, 2, 5])
def test_resuming_gives_the_uninterrupted_run(at, method, monkeypatch):
    monkeypatch.setattr(writing, "_PART_STEPS", 3)
    problem = example("lowpass5")
    whole = tolerance.center(problem, method=method)
    interrupted(problem, at, method=method)
    assert tolerance.load_run("cut").status == "interrupted"
    assert replace(tolerance.resume("cut"), seconds=whole.seconds, run=whole.run) == whole
    same_tables("cut", whole.run)


def test_a_disk_that_fills_between_two_tables_loses_nothing(monkeypatch):
    problem, write, calls = example("lowpass5"), Folder.write, []
    whole = tolerance.center(problem)

    def filling(folder, name, content):
        calls.append(name)
        if len(calls) > 19:
            raise OSError(28, "No space left on device")
        write(folder, name, content)

    with monkeypatch.context() as patch:
        patch.setattr(writing, "_PART_STEPS", 2)
        with monkeypatch.context() as full, pytest.raises(tolerance.RunError, match="No space"):
            full.setattr(Folder, "write", filling)
            tolerance.center(problem, out="cut")
        run = tolerance.load_run("cut")
        assert (run.status, run.gradients.iteration.max()) == ("interrupted", 3)
        assert tolerance.resume("cut").parameters == whole.parameters
    same_tables("cut", whole.run)


def test_a_stored_board_opens_whole_with_its_formulas_and_included_files():
    shutil.copytree(FORMAT_1.with_name("board"), "board")
    assert tolerance.resume("board").passed
    run = tolerance.load_run("board/divider")
    [row] = run.result.margins
    assert row.worst == pytest.approx(5 * 1.01 / 2)
    assert run.table("budget").contribution.sum() == pytest.approx(row.worst - row.nominal)
    assert tolerance.check(run.result).worst_error == pytest.approx(run.result.worst_error)
