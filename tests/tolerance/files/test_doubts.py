"""What is valid but cannot be what was meant gets a warning, and every result states its basis."""

import json
from pathlib import Path

import pytest

import tolerance
from tests.examples import CASES, CONFIGS, command


def verdict(name, **changes):
    plain = tolerance.load_problem(CASES / "verdicts" / f"{name}.toml").to_dict()
    if changes:
        plain["specs"][-1] |= changes
    return tolerance.check(tolerance.Problem.from_dict(plain, CASES / "verdicts"))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("zero-ppm", "its relative tolerance is nothing"),
        ("neg-rl", "every passive circuit meets it. Losses are positive"),
        ("plus80", 'as a pair: [0, "+80%"]'),
        ("phase-wrap", "unwrapped_phase"),
    ],
)
def test_a_warning_reaches_the_summary_the_json_the_run_and_the_report(name, words):
    done = command("check", CASES / "verdicts" / f"{name}.toml", "--out=r")
    assert done.stdout.splitlines()[2].startswith("Warning: ")
    assert words in " ".join(done.stdout.split())
    assert words in " ".join(json.loads(command("show", "r", "--json").stdout)["warnings"])
    page = Path(tolerance.report("r")).read_text(encoding="utf-8")
    assert words in page.replace("&#34;", '"')


def test_a_share_of_zero_is_shown_as_no_tolerance():
    result = verdict("zero-ppm")
    zero = [name for name, value in result.parameters.items() if not value]
    assert zero and not set(zero) & set(result.tolerances)
    assert set(zero) <= set(result.basis["constant"])


def test_the_continuous_phase_fails_where_the_wrapped_one_passes():
    assert verdict("phase-wrap").passed
    result = verdict("phase-wrap", response="unwrapped_phase")
    assert not result.passed and not result.warnings
    assert result.margins[-1].worst == pytest.approx(-243, abs=1)


@pytest.mark.parametrize(
    "limits", [{"target": 180}, {"target": -180}, {"target": None, "lower": 178, "upper": 182}]
)
def test_a_phase_is_measured_around_the_circle(limits):
    reached = [abs(abs(m.worst) - 180) for m in verdict("inverting-stage", **limits).margins]
    assert max(reached) == pytest.approx(1.15, abs=0.01)
    over_a_band = verdict("inverting-stage", frequencies=None, band=[990, 1010], **limits)
    assert all(5 < abs(abs(m.worst) - 180) < 8 for m in over_a_band.margins)


@pytest.mark.parametrize("limit", [{"upper": 170}, {"lower": 170}])
@pytest.mark.parametrize("band", [[990, 1010], [0, 1e4]])
def test_a_wrapped_phase_can_be_searched_across_its_jump(limit, band):
    result = verdict("inverting-stage", frequencies=None, band=band, target=None, **limit)
    assert abs(result.margins[0].worst) == pytest.approx(180, abs=1e-3) and not result.passed


def test_a_result_says_which_parts_scatter():
    result = tolerance.check(CONFIGS / "lc-lowpass.toml")
    assert result.basis["scattering"] == list(result.tolerances)
    assert f"{len(result.tolerances)} parts scatter" in str(result)
    assert result.warnings == [] and result.stable is True
