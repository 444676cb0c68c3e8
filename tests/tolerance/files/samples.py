"""A small problem file, and ways to vary it."""

from tolerance.files.loading import parse_problem
from tolerance.files.problem import wrap_as_public_problem
from tolerance.problem.problem import ToleranceProblem

SAMPLE = """\
# A matching section.

[parameters]
L1 = { value = "4.7 µH", tolerance = "5%", min = "1 uH", max = "10 uH" }  # wound
C1 = { value = 2.2e-9, tolerance = "0.1 nF" }
RL = { value = 50, tolerance = "1%", fixed = true }
l1 = 0.5  # short form

[circuit]
kind = "cascade"
source = "50 ohm"
load = "RL"
f0 = "1 MHz"
elements = [
  { type = "inductor", connect = "series", value = "L1" },
  { type = "capacitor", connect = "shunt", value = "C1" },
  { type = "line", z0 = 75, quarter_waves = "l1" },
]

[[specs]]
response = "insertion_loss"
band = [0, "1 MHz"]
upper = "1 dB"
"""


def changed(old: str, new: str) -> str:
    assert SAMPLE.count(old) == 1
    return SAMPLE.replace(old, new)


def parsed(text: str = SAMPLE) -> ToleranceProblem:
    return wrap_as_public_problem(parse_problem(text, "sample.toml", {}.__getitem__))
