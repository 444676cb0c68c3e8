"""SFFM and AM sources, whose arguments differ among the versions of ngspice."""

from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import written
from tests.netlists import needs_ngspice

pytestmark = needs_ngspice
TIME = np.linspace(30e-6, 32e-6, 4001)


def angle(frequency, delay=0.0):
    return 2 * np.pi * frequency * (TIME - delay)


FM = 0.5 + 2 * np.sin(angle(1e5) + 2 * np.sin(angle(7e3)))
WITH_PHASES = 0.5 + 2 * np.sin(angle(1e5) + np.pi / 6 + 2 * np.sin(angle(7e3) + np.pi / 2))
AM = 2 * (1.5 + np.sin(angle(7e3, 1e-5))) * np.sin(angle(1e5, 1e-5))


def load(source):
    Path("net.cir").write_text(f"modulated\n{source}\nR1 out 0 1\n.tran 10n 32u\n")
    return written(
        '[circuit]\nkind = "spice"\nfile = "net.cir"\n[[specs]]\nresponse = "voltage"\n'
        'of = "out"\nwindow = ["30 us", "32 us"]\nlower = -9\nupper = 9\n'
    )


@pytest.mark.parametrize(
    ("source", "waveform", "is_doubtful"),
    [
        ("V1 out 0 SFFM(0.5 2 100k 2 7k)", FM, False),
        ("I1 0 out DC 3 SFFM(0.5 2 100k 2 7k)", FM, False),
        ("V1 out 0 SFFM(0.5 2 100k 2 7k 30 90)", WITH_PHASES, True),
        ("V1 out 0 AM(2 1.5 7k 100k 10u)", AM, True),
    ],
)
def test_a_modulated_source_follows_its_formula(source, waveform, is_doubtful):
    problem = load(source)
    result = tolerance.check(problem, backend="serial")
    assert sorted(row.worst for row in result.margins) == pytest.approx(
        [waveform.min(), waveform.max()], abs=2e-3
    )
    assert any("is read as" in warning for warning in problem.basis.warnings) == is_doubtful
    netlist = tolerance.corner_netlist(problem, {}, 0)
    assert "sffm" not in netlist
    assert "am(" not in netlist


def test_a_frequency_that_would_follow_the_length_of_the_transient_is_refused():
    with pytest.raises(ValueError, match="V1 needs both of its frequencies"):
        load("V1 out 0 SFFM(0 1)")
