"""A schematic gives what its netlist gives, on both engines and on a bench of its own."""

import math
from pathlib import Path

import pytest

import tolerance
from tests.examples import written
from tests.netlists import needs_ngspice
from tests.schematics import drawing

LOW_PASS = drawing(
    ("voltage", "V1", "in 0", "AC 1"),
    ("res", "R1", "in out", "1k tc1=0.001"),
    ("cap", "C1", "out 0", "100n"),
    directives=[r".ac dec 9 10 1meg\n.temp 27"],
)
PROBLEM = """
[circuit]
kind = "spice"
file = "{file}"
output = "out"
engine = "{engine}"
tolerances = {{ resistors = "1%", capacitors = "5%" }}
[benches.hot]
set = {{ temperature = 127, C1 = "200n" }}
[[specs]]
response = "gain"
frequencies = [1000]
lower = -9
[[specs]]
bench = "hot"
response = "gain"
frequencies = [1000]
lower = -9
"""


def gain(seconds):
    return -10 * math.log10(1 + (2000 * math.pi * seconds) ** 2)


@pytest.mark.parametrize("engine", ["builtin", pytest.param("ngspice", marks=needs_ngspice)])
def test_the_worst_gain_is_that_of_the_closed_form(engine):
    Path("a.asc").write_text(LOW_PASS)
    problem = written(PROBLEM.format(file="a.asc", engine=engine))
    worst = [margin.worst for margin in tolerance.check(problem, backend="serial").margins]
    assert worst == pytest.approx([gain(t * 1.01 * 1.05) for t in (1e-4, 2.2e-4)], abs=1e-4)


def test_the_copy_for_a_bench_is_a_schematic_with_its_settings():
    Path("a.asc").write_text(LOW_PASS)
    problem = written(PROBLEM.format(file="a.asc", engine="builtin"))
    copies = problem.rewriter(dict(zip(problem.names, problem.start, strict=True)))
    assert copies["a.asc"] == LOW_PASS.encode()
    Path("hot.asc").write_bytes(copies["hot/a.asc"])
    hot = tolerance.check(written(PROBLEM.format(file="hot.asc", engine="builtin")))
    assert hot.margins[0].nominal == pytest.approx(gain(2.2e-4))
