"""The example board with an analysis for ngspice added, and comparing two runs of a board."""

import shutil
from pathlib import Path

from tests.examples import CONFIGS
from tests.schematics import drawing
from tests.tolerance.runs.test_store import same_tables

CLAMP = drawing(
    ("voltage", "V1", "in 0", "12"),
    ("res", "R19", "in out", "3.3k"),
    ("diode", "D1", "out 0", "CLAMP"),
    directives=[".model CLAMP D(IS=1e-14 Wobble=1)"],
)
# Both of its warnings come from ngspice: the model's unknown parameter, and the current's sign.
CLAMP_PROBLEM = """
include = ["../board.toml"]
[parameters]
R19 = { min = "1k", max = "10k" }
[circuit]
kind = "spice"
file = "clamp.asc"
[[specs]]
response = "voltage"
of = "out"
lower = "0.4 V"
upper = "0.9 V"
[[specs]]
name = "supply"
response = "current"
of = "V1"
upper = "10 mA"
"""
_OF_THE_OCCASION = ("run", "file", "seconds", "backend")


def write_simulated_board(folder):
    """Write the board. Its analysis simulated/clamp.toml has an include, a BOM and a schematic."""
    shutil.copytree(CONFIGS / "board", folder)
    Path(folder, "simulated").mkdir()
    Path(folder, "simulated", "clamp.asc").write_text(CLAMP)
    Path(folder, "simulated", "clamp.toml").write_text(CLAMP_PROBLEM)
    return Path(folder)


def figures(result, further_warnings=()):
    """Return what of a result must not depend on where it ran, or on how often it was resumed."""
    kept = {key: x for key, x in result.to_dict().items() if key not in _OF_THE_OCCASION}
    return kept | {"warnings": [*result.warnings, *further_warnings]}


def same_boards(board, expected, further_warnings=()):
    """Assert that two boards agree. The `further_warnings` are expected of simulated analyses."""
    assert [row.name for row in board.analyses] == [row.name for row in expected.analyses]
    for row, other in zip(board.analyses, expected.analyses, strict=True):
        assert row.result, row.message
        is_simulated = "calls" in other.result.details
        assert figures(row.result) == figures(
            other.result, further_warnings if is_simulated else ()
        )
        same_tables(row.run, other.run)
