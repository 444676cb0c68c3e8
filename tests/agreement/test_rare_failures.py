"""One rare failure, by every engine and beside the features that have no bearing on it."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tolerance
from tests.agreement.paths import IDLE_DIODE, IDLE_DIVIDER

PART = {"tolerance": "3%", "truncate": False}
# The output passes its limit where R2 over R1 is this ratio, which lies this many sigma out.
RATIO = 0.517 / (1 - 0.517)
DISTANCE = (RATIO - 1) / (0.01 * np.hypot(1, RATIO))


def netlist(cards="", parameters=None, spec=None, **tables):
    Path("divider.cir").write_text(f"divider\nV1 in 0 1\nR1 in out 1k\nR2 out 0 1k\n{cards}.end\n")
    return {
        "parameters": {"R1": PART, "R2": PART} | (parameters or {}),
        "circuit": {"kind": "spice", "file": "divider.cir"},
        "specs": [{"response": "voltage", "of": "out", "upper": 0.517} | (spec or {})],
    } | tables


def by_formula():
    return netlist() | {
        "formulas": {"y": "V(out)"},
        "specs": [{"response": "y", "upper": 0.517}, {"response": "voltage", "of": "in"}],
    }


def on_bench():
    benches = {"half": {"set": {"V1": 0.5}}}
    return netlist(spec={"bench": "half", "upper": 0.517 / 2}, benches=benches)


def as_function():
    part = PART | {"value": 1000}
    content = {
        "parameters": {"R1": part, "R2": part},
        "circuit": {"kind": "python"},
        "specs": [{"response": "gain", "frequencies": [1], "upper": 0.517}],
    }
    return tolerance.Problem.from_dict(
        content, function=lambda p, f: p["R2"] / (p["R1"] + p["R2"]) + 0 * f
    )


PATHS = {
    "linear": netlist,
    "condition": lambda: netlist(conditions={"V1": [0.1, 1]}),
    "ngspice": lambda: netlist(IDLE_DIODE),
    "trimmer": lambda: netlist(IDLE_DIVIDER, {"RT": {"tuning": "5%"}}),
    "formula": by_formula,
    "bench": on_bench,
    "function": as_function,
}


@pytest.mark.parametrize("path", PATHS)
def test_every_path_gives_the_same_rate_and_distance(path):
    options = {"sampler": "importance", "accuracy": 0.2, "backend": "serial"}
    result = tolerance.estimate_yield(PATHS[path](), **options)
    [entry] = result.details["failures"]
    assert result.passed and result.status == "converged"
    assert entry["distance"] == pytest.approx(DISTANCE, abs=0.015)
    assert result.details["failure_rate"] == pytest.approx(stats.norm.sf(DISTANCE), rel=0.25)
