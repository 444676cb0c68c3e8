"""A part that was measured in series, placed in shunt or given a tolerance."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CASES, written

NAME = "touchstone-shunt"
TEXT = (CASES / "netlists" / f"{NAME}.toml").read_text()


@pytest.fixture(autouse=True)
def data():
    shutil.copy(CASES / "netlists" / f"{NAME}.s2p", ".")


def extremes(text):
    return sorted(margin.worst for margin in tolerance.check(written(text)).margins)


def test_the_part_in_shunt():
    assert extremes(TEXT) == pytest.approx([-1.5645, -1.4759], abs=1e-4)


@pytest.mark.parametrize("connect", ["series", "shunt"])
def test_a_tolerance_on_its_impedance(connect):
    s21 = 0.693747449122 + 0.45867952719j
    z, r = 100 * (1 - s21) / s21 * np.array([[0.9], [1.1]]), np.array([59.5, 60.5])
    load = 1 / (1 / z + 1 / 50)
    gain = 20 * np.log10(abs(2 * load / (r + load) if connect == "shunt" else 100 / (r + z + 50)))
    text = TEXT.replace('"shunt" }', f'"{connect}", tolerance = "10%" }}')
    assert extremes(text) == pytest.approx([gain.min(), gain.max()], abs=1e-8)


def test_a_file_that_was_measured_in_shunt_is_refused():
    Path(f"{NAME}.s2p").write_text("# Hz S RI R 50\n2e8 -0.05 0 0.95 0 0.95 0 -0.05 0\n")
    with pytest.raises(tolerance.InputError, match=r"connect: .*series-mode"):
        written(TEXT)
