"""One circuit has one verdict, by every path. `make soak` runs these on hundreds of circuits."""

import os
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import tolerance
from tests.agreement import paths
from tests.agreement.circuits import FAMILIES, generated, sampled_extremes

FIRST = int(os.environ.get("AGREEMENT_FIRST_SEED", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("AGREEMENT_CIRCUITS", len(FAMILIES))))
NEEDS_NGSPICE = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def on_paths(always, in_turn=(), turn=1):
    """Run every seed on the paths `always`, and on each path `in_turn` once in `turn` seeds."""
    return pytest.mark.parametrize(
        ("seed", "path"),
        [
            pytest.param(
                seed,
                path,
                id=f"{path.__name__}-{seed}",
                marks=[NEEDS_NGSPICE] if "diode" in path.__name__ else [],
            )
            for seed in SEEDS
            for path in [*always, *in_turn[seed % turn :: turn]]
        ],
    )


def check(problem):
    return tolerance.check(problem, backend="serial")


@cache
def reference(seed):
    circuit = generated(seed)
    return circuit, check(paths.plain(circuit))


def rows_of(result):
    return {(row.spec, row.side): row for row in result.margins}


def allowance(row):
    return 0.01 if row.unit == "dB" else 1e-3 * abs(row.worst)


def excess(row, value):
    """Return by how much `value` is worse than the row's worst case."""
    return value - row.worst if row.side == "upper" else row.worst - value


@pytest.mark.parametrize("seed", SEEDS)
def test_no_sampled_outcome_is_worse_than_the_worst_case(seed):
    circuit, result = reference(seed)
    for row in result.margins:
        spec = next(spec for spec in circuit.specs if spec["name"] == row.spec)
        extremes = sampled_extremes(circuit, spec, np.random.default_rng(seed))
        assert max(excess(row, value) for value in extremes) <= allowance(row)


@on_paths(paths.PATHS, paths.CROSSINGS, turn=11)
def test_a_path_changes_no_row(seed, path):
    circuit, expected = reference(seed)
    result = check(path(circuit))
    rows = rows_of(result)
    for key, row in rows_of(expected).items():
        assert rows[key].worst == pytest.approx(row.worst, abs=allowance(row)), key
    if path is paths.as_function:  # a function has no poles to show
        assert result.stable is None
    else:
        assert result.stable == expected.stable
    if ("valueless", "lower") in rows:
        assert not result.passed
    elif result.stable == expected.stable or expected.stable:
        on_the_edge = any(abs(row.margin) < allowance(row) for row in expected.margins)
        assert on_the_edge or result.passed == expected.passed


@on_paths([paths.plain], [paths.with_idle_diode, paths.with_idle_trimmer], turn=7)
def test_a_narrower_range_is_never_worse(seed, path):
    circuit, wide = reference(seed)
    rng = np.random.default_rng(seed)
    ranges = {}
    for name, (low, high) in circuit.conditions.items():
        levels = np.geomspace(low, high, 100) if low > 0 else np.linspace(low, high, 100)
        ranges[name] = [float(levels[rng.integers(40)]), float(levels[rng.integers(60, 100)])]
    narrow = check(path(replace(circuit, conditions=ranges)))
    for key, row in rows_of(wide).items():
        assert excess(row, rows_of(narrow)[key].worst) <= allowance(row), key
    assert narrow.stable or not wide.stable


@on_paths(
    [paths.plain, paths.with_idle_trimmer, paths.as_function], [paths.with_idle_diode], turn=3
)
def test_a_yield_passes_no_board_that_a_check_fails(seed, path):
    """All boards are alike here, and each fails its first limit by half a percent at its worst."""
    circuit = generated(seed)
    board = replace(circuit, tolerances=dict.fromkeys(circuit.tolerances, 1e-6), tempcos={})
    board.conditions.pop("temperature", None)
    checked = check(paths.plain(board))
    if checked.stable or path is paths.as_function:
        row = checked.margins[0]
        sign = 1 if row.side == "upper" else -1
        spec = {key: board.specs[0][key] for key in board.specs[0].keys() - {"upper", "lower"}}
        board.specs = [spec | {row.side: row.worst - 5 * sign * allowance(row)}]
    result = tolerance.estimate_yield(path(board), samples=2, backend="serial")
    assert result.details["yield"] == 0


def test_a_worst_board_inside_the_box_on_a_ridge_of_resonances():
    """Each inductance has its own resonant load, and the highest resonance is at neither end."""
    test_a_path_changes_no_row(121, paths.as_function)
