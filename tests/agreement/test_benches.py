"""A circuit has the same worst cases on a bench as it has in a problem of its own."""

from pathlib import Path

import pytest

import tolerance
from tests.agreement.paths import IDLE_DIODE
from tests.agreement.test_paths import NEEDS_NGSPICE, SEEDS, allowance, check, reference, rows_of


def on_a_bench(circuit, cards):
    """Return the circuit as a bench beside a divider, with which it shares no part."""
    Path("main.cir").write_text("divider\nVT vt 0 1\nRT vt kt 1k\nRU kt 0 1k\n")
    Path("bench.cir").write_text(circuit.netlist() + cards + ".end\n")
    unrelated = {"name": "unrelated", "response": "voltage", "of": "kt", "upper": 1}
    return tolerance.Problem.from_dict(
        {
            "parameters": circuit.parameters() | {"RT": {"tolerance": "5%"}},
            "conditions": circuit.conditions,
            "circuit": {"kind": "spice", "file": "main.cir"},
            "benches": {"it": {"file": "bench.cir", "source": "V1", "output": "out"}},
            "specs": [unrelated, *(spec | {"bench": "it"} for spec in circuit.specs)],
        }
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("cards", ["", pytest.param(IDLE_DIODE, marks=NEEDS_NGSPICE, id="diode")])
def test_a_bench_changes_no_verdict(seed, cards):
    if cards and seed % 3:
        pytest.skip("one circuit in three goes to ngspice, which takes seconds")
    circuit, expected = reference(seed)
    result = check(on_a_bench(circuit, cards))
    assert (result.passed, result.stable) == (expected.passed, expected.stable)
    if expected.stable:
        rows = rows_of(result)
        for key, row in rows_of(expected).items():
            assert rows[key].worst == pytest.approx(row.worst, abs=allowance(row))
