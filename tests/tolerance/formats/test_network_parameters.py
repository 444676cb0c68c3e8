"""Touchstone files of Z, Y, H and G parameters."""

import numpy as np
import pytest
import skrf

from tolerance.formats.touchstone import parse_touchstone

PAD = [[0, 0.5], [0.5, 0]]  # matched, with a loss of 6.02 dB
# The powers of the reference resistance by which version 1 divides each entry.
POWERS = {"z": 1, "y": -1, "h": [[1, 0], [0, -1]], "g": [[-1, 0], [0, 1]]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# GHz Y RI R 50\n1 1 0\n", [[0]]),
        ("# GHz H RI R 50\n1 0.6 0 -0.8 0 0.8 0 0.6 0\n", PAD),
        ("# GHz Y RI R 50\n1 1.6666666667 0 -1.3333333333 0 -1.3333333333 0 1.6666666667 0\n", PAD),
        ("# GHz H RI R 50\n1 2 0 -1 0 1 0 0 0\n", [[0.5, 0.5], [0.5, 0.5]]),  # 100 ohm in series
    ],
)
def test_simple_networks_have_their_closed_forms(text, expected):
    _, s, _ = parse_touchstone(text, f"a.s{len(expected)}p")
    assert s[0] == pytest.approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", "zyhg")
def test_any_two_port_comes_back_as_its_s_parameters(kind, version):
    s = np.random.default_rng(1).normal(size=(1, 2, 2, 2)) @ [0.3, 0.3j]
    matrix = getattr(skrf.network, f"s2{kind}")(s, 75)[0]
    head = f"# MHz {kind} RI R 75\n"
    if version == 1:
        matrix = matrix / 75.0 ** np.array(POWERS[kind])
    else:
        head = f"[Version] 2.0\n{head}[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
        head += "[Number of Frequencies] 1\n[Network Data]\n"
    row = " ".join(f"{x.real:.15g} {x.imag:.15g}" for x in matrix.T.ravel())
    _, read, impedances = parse_touchstone(f"{head}1 {row}\n", "a.s2p")
    assert read == pytest.approx(s, abs=1e-9)
    assert impedances == (75, 75)


def test_hybrid_parameters_need_a_two_port():
    with pytest.raises(ValueError, match="only a two-port"):
        parse_touchstone("# GHz H RI R 50\n1 1 0\n", "a.s1p")
