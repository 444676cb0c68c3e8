"""Seeded LC filters, each as a built-in cascade and as a Python function of its own."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import tolerance
from tests.cascades import text_of

F0 = 1e7
W0 = 2 * np.pi * F0


def prototype(order, ripple):
    """Return the element values of a Chebyshev low-pass filter with this ripple in dB."""
    beta = np.log(1 / np.tanh(ripple / 17.37))
    gamma, k = np.sinh(beta / (2 * order)), np.arange(1, order + 1)
    a, b = np.sin((2 * k - 1) * np.pi / (2 * order)), gamma**2 + np.sin(k * np.pi / order) ** 2
    g = [2 * a[0] / gamma]
    for i in range(1, order):
        g.append(4 * a[i - 1] * a[i] / (b[i - 1] * g[-1]))
    return np.array(g)


def low_pass(rng, ripple):
    g = prototype(rng.choice([9, 11, 13]), ripple) / W0
    parts = [("L", "series", x * 50) if i % 2 else ("C", "shunt", x / 50) for i, x in enumerate(g)]
    return parts, 50, (0.05, rng.uniform(0.8, 1)), (rng.uniform(1.1, 1.4), 3)


def high_pass(rng, ripple):
    g = 1 / (prototype(rng.choice([9, 11, 13]), ripple) * W0)
    parts = [("C", "series", x / 50) if i % 2 else ("L", "shunt", x * 50) for i, x in enumerate(g)]
    return parts, 50, (rng.uniform(1, 1.25), 4), (0.3, rng.uniform(0.7, 0.9))


def bands(rng, width):
    """Return a passband within the filter's relative `width`, and a stopband on one side."""
    half, away = rng.uniform(0.7, 1) * width / 2, rng.uniform(0.8, 1.5) * width
    stop = (1 + away, 1 + 2 * away) if rng.random() < 0.5 else (1 / (1 + 2 * away), 1 / (1 + away))
    return (np.hypot(1, half) - half, np.hypot(1, half) + half), stop


def band_pass(rng, ripple):
    width, parts = rng.uniform(0.05, 0.3), []
    for i, g in enumerate(prototype(rng.choice([5, 7]), ripple)):
        connect, x = ("series", 50 * g / width) if i % 2 else ("shunt", 50 * width / g)
        parts += [("L", connect, x / W0), ("C", connect, 1 / (x * W0))]
    return parts, 50, *bands(rng, width)


def coupled(rng, ripple, shunt=True, coupling="C"):
    """Equal resonators between inverters, whose negative parts the resonators absorb."""
    width, g = rng.uniform(0.04, 0.2), prototype(rng.choice([4, 5, 5]), ripple)
    k = np.pad(width / np.sqrt(g[:-1] * g[1:]), 1)
    level = 1000 if shunt else 50
    x = level * width / g[0] if shunt else level * g[0] / width
    values = {"L": x / W0, "C": 1 / (x * W0)}
    power = 1 if shunt == (coupling == "C") else -1  # whether the values themselves add
    own, other = ("shunt", "series") if shunt else ("series", "shunt")
    parts = []
    for i in range(len(g)):
        left = (1 - k[i] - k[i + 1]) ** power
        parts += [(kind, own, v * (left if kind == coupling else 1)) for kind, v in values.items()]
        if k[i + 1]:
            parts.append((coupling, other, values[coupling] * k[i + 1] ** power))
    return parts, level, *bands(rng, width)


FAMILIES = (
    low_pass,
    high_pass,
    band_pass,
    coupled,
    lambda rng, ripple: coupled(rng, ripple, coupling="L"),
    lambda rng, ripple: coupled(rng, ripple, shunt=False),
)


@dataclass
class Ladder:
    """The losses of series and shunt parts between equal resistances, by recursion."""

    parts: dict
    level: float
    q: float

    def __call__(self, p, f):
        w = 2 * np.pi * f
        v, i = self.level + 0j * w, 1 + 0j * w
        for name, connect in reversed(self.parts.items()):
            z = w * p[name] * (1j + 1 / self.q) if name[0] == "L" else 1 / (1j * w * p[name])
            v, i = (v + z * i, i) if connect == "series" else (v, i + v / z)
        incident = abs(v + self.level * i)
        return {
            "insertion_loss": 20 * np.log10(incident / (2 * self.level)),
            "return_loss": 20 * np.log10(incident / abs(v - self.level * i)),
        }


def random_filter(seed, scale=1.0):
    """Return a filter of 9 to 14 toleranced parts and 1 to 3 limits, built in and as a function.

    Its tolerances are multiplied by `scale`.
    """
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    parts, level, passband, stopband = family(rng, rng.choice([0.01, 0.05, 0.1, 0.5]))
    q = rng.choice([np.inf, rng.uniform(50, 300)])
    # The tolerances move the response by up to half of a narrow passband.
    most = min(5, 50 * (passband[1] - passband[0]))
    share = {kind: scale * round(most * rng.uniform(0.3, 1), 2) for kind in "LC"}
    parameters, elements = {}, []
    for number, (kind, connect, value) in enumerate(parts):
        name = f"{kind}{number}"
        parameters[name] = {"value": float(value), "tolerance": f"{share[kind]}%"}
        loss = {"q": float(q)} if kind == "L" and q < np.inf else {}
        part = "inductor" if kind == "L" else "capacitor"
        elements.append({"type": part, "connect": connect, "value": name, **loss})
    passband, stopband = ([float(F0 * edge) for edge in band] for band in (passband, stopband))
    specs = [
        {"response": "insertion_loss", "band": passband, "upper": 3},
        {"response": "return_loss", "band": passband, "lower": 8},
        {"response": "insertion_loss", "band": stopband, "lower": 25},
    ]
    specs = [specs[k] for k in ([0], [1], [0, 2], [0, 1, 2])[rng.integers(4)]]
    cascade = {"kind": "cascade", "source": level, "load": level, "elements": elements}
    for name, circuit in (("cascade", cascade), ("python", {"kind": "python"})):
        content = {"parameters": parameters, "circuit": circuit, "specs": specs}
        Path(f"{name}.toml").write_text(text_of(content))
    function = Ladder({e["value"]: e["connect"] for e in elements}, level, q)
    return (
        tolerance.load_problem("cascade.toml"),
        tolerance.load_problem("python.toml", function=function),
    )


def filter_netlists(seed, scale=1.0):
    """Return a lossy filter as a netlist, once for the linear engine and once for ngspice.

    Its parts' tolerances are multiplied by `scale`.
    """
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    parts, level, passband, stopband = family(rng, rng.choice([0.01, 0.05, 0.1, 0.5]))
    most = min(5, 50 * (passband[1] - passband[0]))
    cards = ["A filter", "V1 in 0 AC 1", f"RS in n0 {level}"]
    parameters = {"RS": {"tolerance": f"{scale}%"}, "RL": {"tolerance": f"{scale}%"}}
    node = 0
    for number, (kind, connect, value) in enumerate(parts):
        other = f"n{node + 1}" if connect == "series" else "0"
        if kind == "L":  # a quality factor of 200
            cards.append(f"L{number} n{node} q{number} {value:.9g}")
            cards.append(f"RQ{number} q{number} {other} {W0 * value / 200:.9g}")
        else:
            cards.append(f"C{number} n{node} {other} {value:.9g}")
        parameters[f"{kind}{number}"] = {"tolerance": f"{scale * most * rng.uniform(0.3, 1):.4f}%"}
        node += connect == "series"
    Path("filter.cir").write_text("\n".join([*cards, f"RL n{node} 0 {level}", ".end\n"]))
    passband, stopband = ([float(F0 * edge) for edge in band] for band in (passband, stopband))
    specs = [
        {"response": "gain", "band": passband, "lower": -9},
        {"response": "gain", "band": stopband, "upper": -30},
    ]
    circuit = {"kind": "spice", "file": "filter.cir", "source": "V1", "output": f"n{node}"}
    return [
        tolerance.Problem.from_dict({"parameters": parameters, "circuit": keys, "specs": specs})
        for keys in (circuit, circuit | {"engine": "ngspice"})
    ]
