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
