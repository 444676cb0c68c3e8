"""The netlist of one outcome, which runs in plain ngspice and prints what was measured."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from design.model import ModelError, Response
from design.specs.responses import RESPONSES
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.bench import Bench


def corner_text(
    bench: Bench, values: Mapping[str, float], analysis: Analysis, response: Response
) -> str:
    """Return the netlist of the outcome with these `values`, which runs one analysis."""
    probed = analysis.deck(bench, len(values), [response])
    [body] = probed.deck.texts(np.array([list(values.values())], float))
    if body is None:
        raise ModelError("a part has no finite value in this outcome")
    shown = probed.formula(response)
    shown = f"db({shown})" if response.name in RESPONSES else shown
    lines = [
        "One outcome, with its subcircuits written out",
        *(f"* {re.sub(r'[^A-Za-z0-9_.]', '_', name)} = {x:.12g}" for name, x in values.items()),
        body + (bench.setup.tight if analysis.precise else "") + ".control",
        analysis.corner_command(probed),
        f"print col frequency {shown}" if response.name in RESPONSES else f"print {shown}",
        "quit\n.endc\n.end\n",
    ]
    return "\n".join(lines).replace("print col frequency", "print col")
