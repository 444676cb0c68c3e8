import pytest

import tolerance
from tests.examples import CONFIGS, command, edited, example, written


def test_a_study_is_the_runs_that_it_stands_for():
    arguments = ["--scales", "0,1,2", "--levels", "stopband=30,32 dB", "--out", "study"]
    assert command("study", CONFIGS / "lowpass5.toml", *arguments).returncode == 0
    errors = tolerance.load_runs("study").pivot(
        index="scale", columns="level_stopband", values="worst_error"
    )
    assert errors[32][0] == pytest.approx(tolerance.optimize(example("lowpass5")).worst_error)
    assert (
        errors[30][1] == tolerance.center(written(edited("lowpass5", '"32 dB"', "30"))).worst_error
    )
    assert errors[32][1] < errors[32][2]


def test_further_starts_differ_and_reach_one_optimum():
    frame = tolerance.study(example("transformer3"), starts=3, backend="serial")
    assert len({tolerance.load_run(run).result.start_error for run in frame.run}) == 3
    assert list(frame.worst_error) == pytest.approx([0.335961] * 3, abs=1e-6)


def test_a_scale_that_takes_a_part_through_zero_is_refused_before_anything_runs():
    with pytest.raises(tolerance.InputError, match="through zero"):
        tolerance.study(example("transformer3"), scales=[1, 30])
    assert tolerance.load_runs().empty
