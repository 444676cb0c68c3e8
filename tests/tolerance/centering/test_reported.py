"""Specifications with no limit, whose range is only reported."""

from pathlib import Path

import pytest

import tolerance

DIVIDER = "divider\nV1 in 0 5\nR1 in out 10k\nR2 out 0 10k\n.end\n"
OUTPUT = {"name": "out", "response": "voltage", "of": "out", "lower": "1.9 V", "upper": "2.1 V"}
CURRENT = {"name": "drain", "response": "current", "of": "R1"}


def divider(specs, **r2):
    Path("divider.cir").write_text(DIVIDER)
    return {
        "parameters": {
            "R1": {"tolerance": "2%", "fixed": True},
            "R2": {"tolerance": "1%", **r2},
        },
        "circuit": {"kind": "spice", "file": "divider.cir"},
        "specs": specs,
    }


def extremes(result, name):
    return [margin.worst for margin in result.margins if margin.spec == name]


def test_a_problem_with_no_limit_reports_its_ranges_and_no_verdict():
    result = tolerance.check(divider([CURRENT]), backend="serial", prove=True)
    assert extremes(result, "drain") == pytest.approx([5 / 19700, 5 / 20300])
    assert [(m.side, m.limit, m.margin) for m in result.margins] == [
        ("upper", None, None),
        ("lower", None, None),
    ]
    assert "PASS" not in str(result) and "No specification has a limit" in str(result)
    assert tolerance.load_run(result.run).result.margins == result.margins
    assert (
        "PASS" not in Path(tolerance.report(result)).read_text(encoding="utf-8").split("<body")[1]
    )
    for command in (tolerance.center, tolerance.optimize, tolerance.assign):
        with pytest.raises(tolerance.InputError, match="give one a limit"):
            command(divider([CURRENT]))


@pytest.mark.parametrize("command", [tolerance.center, tolerance.assign])
def test_a_reported_range_steers_no_design(command):
    alone = command(divider([OUTPUT], series="E96"), backend="serial")
    result = command(divider([CURRENT, OUTPUT], series="E96"), backend="serial")
    assert result.parameters == pytest.approx(alone.parameters, rel=1e-6)
    assert result.worst_error == pytest.approx(alone.worst_error, abs=1e-6)
    assert {case.spec for case in result.active} == {"out"}
    r1, r2 = ((result.parameters[n], result.tolerances[n]) for n in ("R1", "R2"))
    expected = [5 / (r1[0] * (1 + s * r1[1]) + r2[0] * (1 + s * r2[1])) for s in (-1, 1)]
    assert extremes(result, "drain") == pytest.approx(expected)
    assert extremes(tolerance.load_run(result.run).result, "drain") == extremes(result, "drain")


def test_no_board_fails_a_reported_range():
    result = tolerance.estimate_yield(
        divider([OUTPUT, CURRENT], value=6667), samples=256, backend="serial"
    )
    assert result.details["yield"] == 1
    assert [failure["spec"] for failure in result.details["failures"]] == ["out"]


def test_a_range_is_that_of_the_boards_as_they_are_tuned_for_the_limits():
    result = tolerance.check(divider([OUTPUT, CURRENT], value=6667, tuning="10%"), backend="serial")
    # Each board is trimmed to 2 V, which leaves 3 V across R1.
    currents = [3 / (1e4 * (1 + 0.02 * side)) for side in (-1, 1)]
    assert extremes(result, "drain") == pytest.approx(currents, rel=1e-5)
    with pytest.raises(tolerance.InputError, match="to tune for"):
        tolerance.check(divider([CURRENT], tuning="10%"))
