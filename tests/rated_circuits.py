"""Circuits in which every part has a rating, for tests and benchmarks of the stress table."""

import numpy as np


def mesh(parts, seed=0):
    """Resistors and capacitors between random nearby nodes, across supplies of both signs.

    Many of its resistors lie in a bridge, so that their current has either direction.
    """
    rng = np.random.default_rng(seed)
    count = parts * 3 // 10
    nodes = [f"n{i}" for i in range(count)]
    pairs = [(node, rng.choice(["vp", "vn", "0"])) for node in nodes]
    while len(pairs) < parts:
        first = rng.integers(count)
        pairs.append((nodes[first], nodes[(first + rng.integers(1, 6)) % count]))
    lines = ["A mesh", "VP vp 0 12", "VN vn 0 -12"]
    for number, (a, b) in enumerate(pairs):
        if number >= count and number % 3 == 0:
            lines.append(f"C{number} {a} {b} 100n V=25")
        else:
            lines.append(f"R{number} {a} {b} {1e3 * np.exp(rng.uniform(-1, 2)):.3g} pwr=0.5")
    return "\n".join([*lines, ".end\n"])


MESH_PROBLEM = """
[conditions]
temperature = [-40, 85]
VP = ["10 V", "14 V"]
[circuit]
kind = "spice"
file = "rated.cir"
tolerances = { resistors = { tolerance = "5%", tempco = "100 ppm" }, capacitors = "10%" }
[stress]
resistors = { power = "70%" }
"""


def led_bank(stages):
    """Transistors that each drive one LED from a shared supply, with five parts in a stage."""
    lines = ["An LED bank", "VIN in 0 28"]
    for k in range(stages):
        lines += [f"RA{k} in b{k} {20 + k}k pwr=0.125", f"RB{k} b{k} 0 3.3k pwr=0.125"]
        lines += [f"RE{k} e{k} 0 {330 + 10 * k} pwr=0.125"]
        lines += [f"Q{k} c{k} b{k} e{k} QN pwr=0.625", f"D{k} in c{k} DL pwr=0.1"]
    return "\n".join([*lines, ".model QN NPN(BF=150)", ".model DL D(IS=1e-20 N=1.8)", ".end\n"])


LED_BANK_PROBLEM = """
[conditions]
temperature = [-40, 85]
VIN = ["22 V", "36 V"]
[circuit]
kind = "spice"
file = "rated.cir"
tolerances = { resistors = "5%" }
[stress]
"""
