"""The option line of a Touchstone file."""

from itertools import permutations

import numpy as np
import pytest

from tests.examples import ROOT
from tolerance.formats.touchstone import parse_touchstone

TEXT = (ROOT / "tests/cases/masks/order.s1p").read_text()
ROWS = TEXT.partition("\n")[2]


def test_the_words_may_come_in_any_order():
    lines = [f"#{' '.join(words)} ! note\n" for words in permutations(["MHz", "S", "MA", "R 75"])]
    lines += ["# MHz S MA R75\n", "# R = 75 MHz\n", "# MHz S MA 75\n"]
    for text, z0 in [(TEXT, 50), ("# mhz\n" + ROWS, 50), *((line + ROWS, 75) for line in lines)]:
        frequencies, s, impedances = parse_touchstone(text, "a.s1p", 1)
        assert (frequencies[0], impedances) == (2.3e9, (z0,))
        assert s[0, 0, 0] == pytest.approx(0.55 * np.exp(1j * np.radians(-140.5)))


@pytest.mark.parametrize("line", ["# MHz GHz S MA R 50", "# MHz S MAG R 50", "# 100 MHz S MA R 50"])
def test_a_stray_word_is_named(line):
    with pytest.raises(ValueError, match=r"line 2: '.*' does not belong"):
        parse_touchstone(f"! antenna\n{line}\n{ROWS}", "a.s1p", 1)


def test_a_frequency_may_repeat_and_a_remark_may_name_the_port_impedance():
    rows = ["1 0.1 0 0.9 0 0.9 0 0.1 0", "2 0.2 0 0.8 0 0.8 0 0.2 0", "3 0.3 0 0.7 0 0.7 0 0.3 0"]
    head = ["! Port Impedance is 50 ohm", "# MHz S RI R 50"]
    frequencies, s, z0 = parse_touchstone("\n".join([*head, *rows[:2], *rows[1:]]), "a.s2p")
    assert frequencies.tolist() == [1e6, 2e6, 3e6] and z0 == (50, 50)
    assert s[:, 1, 0].tolist() == [0.9, 0.8, 0.7]
    with pytest.raises(ValueError, match="line 5 repeats a frequency with other data"):
        parse_touchstone("\n".join([*head, *rows[:2], "2" + rows[2][1:]]), "a.s2p")
