"""An analysis of a board has the result that `check` gives for its file alone."""

import tolerance
from tests.examples import CONFIGS

# A cascade, a linear netlist with stress, a Python function and a sheet of formulas.
NAMES = ["lowpass3", "shunt-amplifier", "transformer3-python", "feedback-divider"]


def test_a_board_agrees_with_check_on_each_engine():
    files = [CONFIGS / f"{name}.toml" for name in NAMES]
    board = tolerance.check_board(files, backend="serial", seed=2)
    rows = {row.name: row.result for row in board.analyses}
    for file in files:
        alone = tolerance.check(file, backend="serial", seed=2)
        among = rows[alone.name]
        assert (among.passed, among.margins) == (alone.passed, alone.margins)
        assert among.warnings == alone.warnings
