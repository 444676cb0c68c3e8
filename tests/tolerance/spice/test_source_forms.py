"""LTspice's forms of a source's waveform, against values that are read off their definitions."""

from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.netlists import needs_ngspice
from tolerance import InputError, Problem

pytestmark = needs_ngspice


def load(waveform, letter="V"):
    ends = "out 0" if letter == "V" else "0 out"
    cards = f"{letter}1 {ends} {waveform}\nR1 out 0 1\n.tran 10\n.backanno\n"
    Path("net.cir").write_text(f"A source\n{cards}")
    spec = {"response": "voltage", "of": "out", "window": [0, 10], "upper": 100}
    return Problem.from_dict({"circuit": {"kind": "spice", "file": "net.cir"}, "specs": [spec]})


def volts_at(problem, times):
    response = problem.specs[0].response
    return problem.model.evaluate(response, problem.start[None], np.array(times, float)).value[0]


@pytest.mark.parametrize(
    ("waveform", "expected"),
    [
        ("PWL(0 0 +1 2 +2 0) AC 1", {1: 2, 2: 1, 4: 0}),
        ('PWL file="my points.txt" Rser=1', {0.5: 1, 1: 1.5, 3: 2.5}),
        ("PWL(file=points.csv)", {0.5: 2, 3: 5}),
        ("PWL REPEAT FOR 2 (0 0 1 4 2 0) ENDREPEAT", {1: 4, 2.5: 2, 3: 4, 5: 0}),
        ("PWL(0 0 1 0) repeat forever (1 4 2 0) endrepeat", {1: 0, 2: 4, 7.75: 3, 8.5: 2}),
        ("PWL TIME_SCALE_FACTOR=2 VALUE_SCALE_FACTOR=3 (0 0 1 1)", {1: 1.5, 4: 3}),
        ("PULSE(0 1 0 1 1 0 2)", {0.5: 0.5, 1.5: 0.5, 8.25: 0.25}),
        ("PULSE(0 1 1 0 0 1 4)", {1.05: 0.5, 2: 1, 2.15: 0.5, 5.5: 1}),
        ("PULSE(0 1 1 0.1 0.1 1 2 2)", {1.5: 1, 2.5: 0, 3.5: 1, 5.5: 0}),
        ("SINE(1 2 1 1 0 0 2)", {0.25: 1, 1.25: 3, 2.75: -1, 3.25: 1}),
        ("SINE(0 1 1 0 0 0 0)", {9.25: 1}),
    ],
)
def test_a_waveform_has_the_values_of_its_definition(waveform, expected):
    Path("my points.txt").write_text("* time, volts\n0\t1\n1000m\t3\n+1\t5\n")
    Path("points.csv").write_text("0,1\n1,3\n2,5\n")
    assert volts_at(load(waveform), list(expected)) == pytest.approx(
        list(expected.values()), abs=2e-3
    )


def test_a_run_keeps_the_file_of_points():
    Path("points.txt").write_text("0 0\n1 3\n")
    tolerance.check(load("PWL file=points.txt", "I"), out="run", backend="serial")
    Path("points.txt").unlink()
    assert volts_at(tolerance.load_problem("run/design.toml"), [5]) == pytest.approx([3])


@pytest.mark.parametrize(
    ("waveform", "message"),
    [
        ("PWL file=absent.txt", "cannot read 'absent.txt'.*libraries"),
        ("PWL file=headed.txt", "headed.txt: line 1: a PWL file holds only times and values"),
        ("PWL REPEAT FOR 1e9 (0 0 1 0) ENDREPEAT", "limit of 100,000 points"),
        ("PWL REPEAT FOR 2 (0 0 1 1) ENDREPEAT", "jumps where it repeats"),
        ("PWL REPEAT FOR 2 (0 0 1 0)", "ends too early"),
    ],
)
def test_points_that_cannot_be_read_are_refused(waveform, message):
    Path("headed.txt").write_text("time volts\n0 0\n")
    with pytest.raises(InputError, match=message):
        load(waveform)
