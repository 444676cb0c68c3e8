"""Seeded random sheets of formulas, each with the same arithmetic written in NumPy."""

import numpy as np

# Each form keeps positive operands positive, so that every root and quotient has a value.
FORMS = [
    ("({0} + {1})", lambda a, b, c: a + b),
    ("({0} * {1})", lambda a, b, c: a * b),
    ("({0} / {1})", lambda a, b, c: a / b),
    ("parallel({0}, {1}, {2})", lambda a, b, c: 1 / (1 / a + 1 / b + 1 / c)),
    ("sqrt({0})", lambda a, b, c: np.sqrt(a)),
    ("min({0}, {1})", lambda a, b, c: np.minimum(a, b)),
    ("max({0}, {1}, {2})", lambda a, b, c: np.maximum(np.maximum(a, b), c)),
    ("(abs({0} - {1}) + 0.5)", lambda a, b, c: np.abs(a - b) + 0.5),
    ("(({0} - {1})^2 + 0.3)", lambda a, b, c: (a - b) ** 2 + 0.3),
    ("(2 + sin({0} + {1}))", lambda a, b, c: 2 + np.sin(a + b)),
    ("exp(-{0} / ({0} + {1}))", lambda a, b, c: np.exp(-a / (a + b))),
    ("ln(1.5 + {0})", lambda a, b, c: np.log(1.5 + a)),
    ("{0}^0.7", lambda a, b, c: a**0.7),
    ("if({0} > {1}, {2}, {0})", lambda a, b, c: np.where(a > b, c, a)),
    (
        "interp({0} / ({0} + {1}), [0, 0.4, 0.55, 1], [1, 2, 0.7, 1.5])",
        lambda a, b, c: np.interp(a / (a + b), [0, 0.4, 0.55, 1], [1, 2, 0.7, 1.5]),
    ),
]


def random_sheet(seed, parameters=4, formulas=6):
    """Return a problem's tables, and the last formula as a function of outcomes (P, n)."""
    rng = np.random.default_rng(seed)
    names = [f"x{i}" for i in range(parameters)]
    table = {
        name: {"value": round(rng.uniform(0.8, 1.6), 2), "tolerance": f"{rng.integers(2, 30)}%"}
        for name in names
    }
    steps = []
    texts = {}
    for number in range(formulas):
        text, function = FORMS[rng.integers(len(FORMS))]
        # The latest formula is always an operand, so that the last depends on most others.
        operands = rng.permutation([len(names) - 1, *rng.choice(len(names) - 1, 2, replace=False)])
        texts[f"y{number}"] = text.format(*(names[i] for i in operands))
        steps.append((function, operands))
        names.append(f"y{number}")
    texts["out"] = " + ".join([names[-1], *(f"0.01 * {name}" for name in table)])

    def output(points):
        columns = list(points.T)
        for function, operands in steps:
            columns.append(function(*(columns[i] for i in operands)))
        return columns[-1] + 0.01 * points.sum(axis=1)

    specs = [{"response": "out", "lower": -100, "upper": 100}]
    return {"parameters": table, "formulas": texts, "specs": specs}, output


def large_sheet(parameters=200, formulas=300, limits=30):
    """Return a sheet of dividers whose outputs feed one another, with two-sided limits."""
    rng = np.random.default_rng(0)
    table = {
        f"R{i}": {
            "value": f"{rng.uniform(1, 50):.3g} kohm",
            "tolerance": "1%",
            "tempco": "50 ppm",
            "aging": "0.2%",
        }
        for i in range(parameters - 2)
    }
    resistors = list(table)
    texts = {}
    signals = ["VIN"]
    for number in range(formulas):
        top, bottom, load = (resistors[(2 * number + k) % len(resistors)] for k in (0, 1, 7))
        first, second = (signals[i] for i in rng.integers(len(signals), size=2))
        loaded = f"parallel({bottom}, {load})"
        forms = [
            f"{first} * {loaded} / ({top} + {loaded}) + {second} / 2",
            f"({first} * {top} + {second} * {bottom}) / ({top} + {bottom})",
            f"max({first}, {second} * {top} / ({top} + {bottom}))",
            f"sqrt({first} * {second}) * (1 + {top} / ({bottom} + {top} + {load}))",
        ]
        texts[f"V{number}"] = forms[number % len(forms)]
        signals.append(f"V{number}")
    return {
        "parameters": table,
        "conditions": {"temperature": [-40, 85], "VIN": ["4.5 V", "5.5 V"]},
        "formulas": texts,
        "specs": [{"response": s, "lower": "0 V", "upper": "100 V"} for s in signals[-limits:]],
    }
