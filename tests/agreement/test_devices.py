"""No worst case through ngspice is better than brute force in plain ngspice finds.

`make soak` runs all twenty circuits.
"""

import os
import re
import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.agreement.devices import CIRCUITS, MODELS

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
NAMES = list(CIRCUITS) if os.environ.get("ALL_DEVICE_CIRCUITS") else ["foldback", "push-pull"]


def netlist(circuit, script=""):
    starts = circuit.parts | {name: high for name, (_, high) in circuit.conditions.items()}
    cards = [card.strip() for card in circuit.cards.split(";")]
    settings = [f".param {name}={value}" for name, value in starts.items()]
    return "\n".join(["A circuit with devices", *settings, *cards, MODELS, script, ".end\n"])


def brute_force(circuit):
    """Return each level (outcomes, levels) at every vertex, on a grid of the conditions."""
    axes = {name: (0.95 * value, 1.05 * value) for name, value in circuit.parts.items()}
    counts = [201] if len(circuit.conditions) == 1 else [3, 101]
    for (name, (low, high)), count in zip(circuit.conditions.items(), counts, strict=True):
        axes[name] = (np.geomspace if low > 0 else np.linspace)(low, high, count)
    script = [".options reltol=1e-6", ".control", "set numdgt=10"]
    outcomes = list(product(*axes.values()))
    for values in outcomes:
        script += [f"alterparam {n}={v:.12g}" for n, v in zip(axes, values, strict=True)]
        script += ["reset", "op", *(f"print {level[2]}" for level in circuit.levels), "destroy all"]
    Path("plain.cir").write_text(netlist(circuit, "\n".join([*script, "quit", ".endc"])))
    done = subprocess.run(["ngspice", "-n", "-b", "plain.cir"], capture_output=True, text=True)
    printed = re.findall(r"(?m)^[v@]\S+ = (\S+)$", done.stdout)
    return np.array(printed, dtype=float).reshape(len(outcomes), len(circuit.levels))


@pytest.mark.parametrize("name", NAMES)
def test_brute_force_finds_nothing_worse(name):
    circuit = CIRCUITS[name]
    Path("circuit.cir").write_text(netlist(circuit))
    problem = {
        "parameters": {part: {"tolerance": "5%"} for part in circuit.parts},
        "conditions": circuit.conditions,
        "circuit": {"kind": "spice", "file": "circuit.cir"},
        "specs": [
            {"name": str(column), "response": response, "of": of, "lower": -100, "upper": 100}
            for column, (response, of, _) in enumerate(circuit.levels)
        ],
    }
    result = tolerance.check(problem, backend="serial")
    levels = brute_force(circuit)
    assert result.stable is not False
    for row in result.margins:
        sign = 1 if row.side == "upper" else -1
        column = levels[:, int(row.spec)]
        shortfall = ((sign * column).max() - sign * row.worst) / np.abs(column).max()
        # The grid can miss the very top of a peak, so the search may well find a little more.
        assert -0.1 < shortfall < 1e-3, row
