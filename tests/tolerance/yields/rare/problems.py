"""Problems whose failure rates are known. The benchmark of rare failures uses them too."""

import math
from functools import partial
from pathlib import Path

import numpy as np
from scipy import integrate, special, stats

import tolerance
from tests.examples import CASES

# The files in tests/cases/rare. Two rates were sampled to 3%, and the others are exact.
REFERENCE_RATES = {
    "divider": 1.008e-6,
    "window": 2.529e-5,
    "string": 2.042e-6,
    "cmrr": 9.300e-7,
    "sallenkey": 4.40e-5,
    "ladder": 2.57e-6,
    "condition": 3.168e-6,
    "bjt": 8.805e-7,
}
STANDARD = {"value": 0, "tolerance": 3, "truncate": False}  # a standard normal variable
tail = stats.norm.sf


def reference(name):
    return tolerance.load_problem(CASES / "rare" / f"{name}.toml"), REFERENCE_RATES[name]


def of_formula(formula, parameters, tables=None, **limits):
    content = {"parameters": parameters, "formulas": {"y": formula}}
    return tolerance.Problem.from_dict(
        content | {"specs": [{"response": "y", **limits}]} | (tables or {})
    )


def of_netlist(cards, parameters, spec, **tables):
    Path("rare.cir").write_text(f"rare\n{cards}\n.end\n")
    circuit = {"kind": "spice", "file": "rare.cir"}
    content = {"parameters": parameters, "circuit": circuit, "specs": [spec]}
    return tolerance.Problem.from_dict(content | tables)


def standard(count):
    return {f"x{k}": STANDARD for k in range(count)}


def twelve_uniform():
    """A sum lies within 0.9 of a width from its top, which is a simplex."""
    parts = {f"x{k}": {"value": 1, "tolerance": 0.5} for k in range(12)}
    return of_formula(" + ".join(parts), parts, upper=17.1), 0.9**12 / math.factorial(12)


def correlated():
    """The difference of two parts that track, with a third that does not."""
    tables = {"correlations": [{"parameters": ["x0", "x1"], "coefficient": 0.9}]}
    deviation = math.sqrt(2 - 4 * math.sin(math.pi * 0.9 / 6) + 0.3**2)
    problem = of_formula("x0 - x1 + 0.3 * x2", standard(3), tables, upper=3, lower=-3.1)
    return problem, tail(3 / deviation) + tail(3.1 / deviation)


def ring():
    """A magnitude around a null fails in every direction of a plane, among ten parts."""
    real = " + ".join(f"x{k}" for k in range(5))
    imaginary = " + ".join(f"x{k}" for k in range(5, 10))
    problem = of_formula(f"sqrt(({real})^2 + ({imaginary})^2)", standard(10), upper=12)
    return problem, math.exp(-(12**2) / 10)


def product():
    """A saddle has no slope at the centre, and two curved regions."""
    rate = integrate.quad(lambda y: special.k0(y) / math.pi, 12, 60, epsabs=0)[0]
    return of_formula("x0 * x1", standard(2), upper=12), rate


def _latch(values, frequencies):
    is_latched = sum(values.values()) > 4.5 * math.sqrt(len(values))
    return np.full(len(frequencies), 10.0 if is_latched else 1.0)


def latch():
    """A function that jumps has no slope anywhere."""
    content = {
        "parameters": standard(6),
        "circuit": {"kind": "python"},
        "specs": [{"response": "gain", "frequencies": [1], "upper": 5}],
    }
    return tolerance.Problem.from_dict(content, function=_latch), tail(4.5)


def trimmer():
    """A board fails only once its trimmer has run out."""
    parts = standard(2) | {"trim": {"value": 0, "tuning": 6}}
    problem = of_formula("x0 + x1 + trim", parts, upper=0.5, lower=-0.5)
    return problem, 2 * tail(6.5 / math.sqrt(2))


def oscillator():
    """A node is unstable where a negative conductance outweighs its resistor."""
    cards = "V1 in 0 1 AC 1\nR1 in out 1k\nC1 out 0 1n\nG1 0 out out 0 0.8m"
    parts = {
        "R1": {"tolerance": "5%"},
        "G1": {"tolerance": "15%", "truncate": False},
        "C1": {"tolerance": "10%"},
    }
    spec = {"response": "voltage", "of": "in", "upper": 2}
    rate = integrate.quad(lambda r: tail((1 / r - 0.8) / 0.04) / 0.1, 0.95, 1.05, epsabs=0)[0]
    return of_netlist(cards, parts, spec), rate


def drift():
    """A tempco of either sign fails a board when it is hot, or when it is cold."""
    part = {"value": 100, "tolerance": "0.3%", "truncate": False, "tempco": "50 ppm"}
    tables = {"conditions": {"temperature": [-55, 105]}}
    problem = of_formula("R", {"R": part | {"aging": ["0%", "0.2%"]}}, tables, upper=101)

    def fails(tempco, aging):
        return tail((1.01 / (1 + 0.004 * tempco) / (1 + 0.002 * aging) - 1) / 0.001)

    return problem, integrate.dblquad(fails, 0, 1, 0, 1, epsabs=0)[0]


def hundred_parts():
    """Both limits of a long sum fail."""
    parts = standard(100)
    return of_formula(" + ".join(parts), parts, upper=52, lower=-50), tail(5.2) + tail(5)


def matched_load():
    """Each board is at its worst inside a wide condition, where the load equals its resistor."""
    parts = {"V1": {"tolerance": "3%", "truncate": False}, "R1": {"tolerance": "10%"}}
    spec = {"response": "power", "of": "RL", "upper": 3}
    problem = of_netlist(
        "V1 in 0 10\nR1 in out 10\nRL out 0 100", parts, spec, conditions={"RL": [1, 1000]}
    )
    rate = integrate.quad(lambda r: tail((math.sqrt(12 * r) - 10) / 0.1) / 2, 9, 11, epsabs=0)[0]
    return problem, rate


FURTHER = (
    twelve_uniform, correlated, ring, product, latch, trimmer, oscillator, drift, hundred_parts,
    matched_load,
)  # fmt: skip
# Each function returns a problem and its true rate. A netlist is written to the current folder.
PROBLEMS = {name: partial(reference, name) for name in REFERENCE_RATES} | {
    function.__name__: function for function in FURTHER
}
