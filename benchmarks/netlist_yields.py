"""The rate of `yield` on small netlists, against NumPy that is written for each one circuit.

Each peer draws its boards and judges them on a fixed grid, at the corners of the conditions.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import tolerance

FREQUENCIES = 101
SECTIONS = 14  # of the ladder, which has two resistors besides


def drawn(rng, count, values, shares):
    return (np.array(values) * (1 + np.array(shares) * rng.uniform(-1, 1, (count, len(values))))).T


def divider_peer(rng, count):
    top, bottom = drawn(rng, count, [1e4, 1e4], 0.01)
    return np.abs(5 * bottom / (top + bottom) - 2.5) <= 0.018


def conditions_peer(rng, count):
    top, bottom = drawn(rng, count, [1e4, 1e4], 0.01)
    passes = np.ones(count, bool)
    for supply in (4.99, 5.01):
        for load in (2e6, 1e7):
            passes &= np.abs(supply / (1 + top / bottom + top / load) - 2.5) <= 0.025
    return passes


def sallen_key_peer(rng, count):
    s = 2j * np.pi * np.linspace(100, 8e3, FREQUENCIES)
    values = [1e4, 1e4, 2.2e-9, 1e-9, 1e4, 1e4, 1.5e-9, 1e-9]
    parts = drawn(rng, count, values, 2 * [0.01, 0.01, 0.05, 0.05])[:, :, None]
    gain = 1.0
    for r1, r2, c1, c2 in parts.reshape(2, 4, count, 1):
        gain = gain / np.abs(1 + s * (c2 * (r1 + r2) + s * (r1 * r2 * c1 * c2)))
    return gain.min(axis=1) >= 10 ** (-2.6 / 20)


def ladder_peer(rng, count):
    s = 2j * np.pi * np.linspace(1e5, 5e6, FREQUENCIES)
    parts = drawn(rng, count, [50, 50, *SECTIONS * [1e-6, 4e-10]], 0.01)[:, :, None]
    voltage = np.ones((count, FREQUENCIES), complex)
    current = voltage / parts[1]
    for inductor, capacitor in parts[2:].reshape(SECTIONS, 2, count, 1):
        current += s * capacitor * voltage
        voltage += s * inductor * current
    return np.abs(voltage + parts[0] * current).max(axis=1) <= 10 ** (6.43 / 20)


DIVIDER = ["V1 in 0 DC 5", "R1 in out 10k", "R2 out 0 10k"]
SALLEN_KEY = ["V1 n0 0 AC 1"]
for i, (end, capacitor) in enumerate([("n1", "2.2n"), ("out", "1.5n")]):
    SALLEN_KEY += [f"RA{i} n{i} a{i} 10k", f"RB{i} a{i} b{i} 10k", f"CA{i} a{i} {end} {capacitor}"]
    SALLEN_KEY += [f"CB{i} b{i} 0 1n", f"E{i} {end} 0 b{i} {end} 1e6"]
NODES = [*(f"n{i}" for i in range(SECTIONS)), "out"]
LADDER = ["V1 in 0 AC 1", "RS in n0 50", "RL out 0 50"]
for i in range(SECTIONS):
    LADDER += [f"L{i} {NODES[i]} {NODES[i + 1]} 1u", f"C{i} {NODES[i + 1]} 0 400p"]

# Each has its netlist, its capacitors' tolerance, its specification, its conditions and its peer.
CIRCUITS = {
    "divider": (
        DIVIDER, "1%", {"response": "voltage", "of": "out", "lower": 2.482, "upper": 2.518},
        {}, divider_peer,
    ),
    "divider with two conditions": (
        [*DIVIDER, "RL out 0 5meg"], "1%",
        {"response": "voltage", "of": "out", "lower": 2.475, "upper": 2.525},
        {"V1": [4.99, 5.01], "RL": [2e6, 1e7]}, conditions_peer,
    ),
    "Sallen-Key filter of 8 parts": (
        SALLEN_KEY, "5%", {"response": "gain", "band": [100, 8e3], "lower": -2.6},
        {}, sallen_key_peer,
    ),
    "ladder of 30 parts": (
        LADDER, "1%", {"response": "gain", "band": [1e5, 5e6], "lower": -6.43}, {}, ladder_peer,
    ),
}  # fmt: skip


def compare(name, folder):
    lines, capacitors, spec, conditions, peer = CIRCUITS[name]
    Path(folder, "circuit.cir").write_text("\n".join([name, *lines]))
    tolerances = {"resistors": "1%", "inductors": "1%", "capacitors": capacitors}
    circuit = {"kind": "spice", "file": "circuit.cir", "output": "out", "tolerances": tolerances}
    keys = {"circuit": circuit, "specs": [spec], "conditions": conditions}
    problem = tolerance.Problem.from_dict(keys, folder)
    is_dc = "of" in spec
    samples = 1_000_000 if is_dc else 100_000

    def ours(count):
        began = time.process_time()
        out = tempfile.mkdtemp(dir=folder)
        result = tolerance.estimate_yield(problem, samples=count, backend="serial", out=out)
        return time.process_time() - began, result.to_dict()["yield"]

    ours(100)
    seconds, share = ours(samples)
    seconds -= ours(100)[0]  # the search for the worst case, with which every yield begins

    rng = np.random.default_rng(0)
    batch = 10_000 if is_dc else 100  # as many as stay in the cache
    began = time.process_time()
    peer_share = np.mean([peer(rng, batch).mean() for _ in range(samples // batch)])
    peer_seconds = time.process_time() - began
    print(
        f"{name}: {samples / seconds:,.0f} outcomes a second, {seconds / peer_seconds:.1f} times "
        f"as long as NumPy ({samples / peer_seconds:,.0f}); yields {share:.4f}, {peer_share:.4f}",
        flush=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or CIRCUITS:
            compare(name, scratch)
