"""Seeded circuits whose worst cases lie inside conditions that span up to six decades.

Each circuit can be written as a netlist, and solved here by a nodal analysis that shares no code
with the product.
"""

from dataclasses import dataclass, field

import numpy as np

UNITS = {"gain": "dB", "power": "W", "voltage": "V"}


@dataclass
class Circuit:
    """Parts are (name, nodes, value). `V1` is the input, and `out` the output."""

    parts: list
    tolerances: dict
    conditions: dict
    specs: list
    tempcos: dict = field(default_factory=dict)

    def netlist(self, values=None):
        lines = ["A generated circuit"]
        for name, nodes, value in self.parts:
            value = (values or {}).get(name, value)
            lines.append(f"{name} {nodes} {value:.12g}" + (" AC 1" if name == "V1" else ""))
        return "\n".join(lines) + "\n"

    @property
    def values(self):
        return {name: value for name, _, value in self.parts}

    def parameters(self):
        table = {
            name: {"value": self.values[name], "tolerance": f"{100 * share:.12g}%"}
            for name, share in self.tolerances.items()
        }
        for name, tempco in self.tempcos.items():
            table[name]["tempco"] = f"{tempco} ppm"
        return table

    def response(self, spec, values, frequencies):
        values = self.values | values
        if spec["response"] == "gain":
            output = self.voltages(values, 2j * np.pi * frequencies, 1.0)["out"]
            return 20 * np.log10(np.abs(output))
        levels = self.voltages(values, np.zeros(len(frequencies)), values["V1"])
        if spec["response"] == "voltage":
            return levels[spec["of"]].real
        plus, minus = next(nodes for name, nodes, _ in self.parts if name == spec["of"]).split()
        return (levels[plus] - levels[minus]).real ** 2 / values[spec["of"]]

    def voltages(self, values, s, drive):
        nodes = sorted({node for _, nodes, _ in self.parts for node in nodes.split()})
        branches = [name for name, _, _ in self.parts if name[0] in "VEL"]
        index = {name: number for number, name in enumerate(nodes + branches)}
        matrix = np.zeros((len(s), len(index), len(index)), complex)

        def stamp(rows, columns, amount):
            for row, row_sign in zip(rows, (1, -1), strict=False):
                for column, column_sign in zip(columns, (1, -1), strict=False):
                    matrix[:, index[row], index[column]] += row_sign * column_sign * amount

        for name, terminals, _ in self.parts:
            ends, value = terminals.split(), values[name]
            if name[0] in "RC":
                stamp(ends, ends, 1 / value if name[0] == "R" else s * value)
            elif name[0] == "G":
                stamp(ends[:2], ends[2:], value)
            else:
                stamp(ends[:2], [name], 1)
                stamp([name], ends[:2], 1)
                if name[0] == "L":
                    stamp([name], [name], -s * value)
                if name[0] == "E":
                    stamp([name], ends[2:], -value)
        sources = np.zeros((len(s), len(index), 1))
        sources[:, index["V1"]] = drive
        solution = np.linalg.solve(matrix[:, 1:, 1:], sources[:, 1:])[..., 0]  # ground sorts first
        return {"0": 0 * s} | {node: solution[:, index[node] - 1] for node in nodes[1:]}


def between(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.4g}")


def around(rng, value):
    """Return a range of one to six decades that holds `value` somewhere inside."""
    decades = rng.uniform(1, 6)
    below = rng.uniform(0.1, 0.9) * decades
    return [float(f"{value * 10**power:.4g}") for power in (-below, decades - below)]


def scatter(rng, *names):
    return {name: float(rng.choice([0.01, 0.02, 0.05, 0.1])) for name in names}


def matched_load(rng):
    """The power in a load peaks where it matches the source."""
    source = between(rng, 1, 1e3)
    parts = [
        ("V1", "in 0", between(rng, 3, 24)),
        ("R1", "in a", source),
        ("R2", "a 0", source * between(rng, 1, 100)),
        ("R3", "a out", source * between(rng, 0.01, 1)),
        ("RL", "out 0", source),
    ]
    circuit = Circuit(
        parts,
        scatter(rng, "R1", "R2", "R3"),
        {"RL": around(rng, source)},
        [
            {"response": "power", "of": "RL", "upper": None},
            {"response": "voltage", "of": "a", "upper": None, "lower": None},
        ],
    )
    if rng.random() < 0.4:
        circuit.conditions["V1"] = [0.8 * parts[0][2], 1.2 * parts[0][2]]
    if rng.random() < 0.4:
        circuit.conditions["temperature"] = [-40, 125]
        circuit.tempcos["R1"] = 500
    return circuit


def resonant_load(rng):
    """A lead's inductance resonates with one of the load's capacitances."""
    frequency, impedance = between(rng, 1e3, 1e7), between(rng, 10, 1e3)
    turn = 2 * np.pi * frequency
    capacitance = 1 / (turn * impedance)
    parts = [
        ("V1", "in 0", 1.0),
        ("R1", "in a", impedance / between(rng, 1, 20)),
        ("L1", "a out", impedance / turn),
        ("CL", "out 0", capacitance),
        ("RL", "out 0", impedance * between(rng, 5, 100)),
    ]
    where = {"frequencies": [frequency]}
    if rng.random() < 0.4:
        where = {"band": [frequency, frequency * between(rng, 1.1, 3)]}
    circuit = Circuit(
        parts,
        scatter(rng, "R1", "L1"),
        {"CL": around(rng, capacitance)},
        [{"response": "gain", "upper": None, **where}],
    )
    if rng.random() < 0.4:
        circuit.conditions["RL"] = [impedance, impedance * between(rng, 10, 1e4)]
    return circuit


def two_resonances(rng):
    """Two tones resonate at two capacitances, and either peak may be the higher."""
    circuit = resonant_load(rng)
    spec = circuit.specs[0]
    first = (spec.pop("band", None) or spec["frequencies"])[0]
    spec["frequencies"] = sorted([first, first * between(rng, 0.1, 10)])
    circuit.specs.append({"response": "gain", "frequencies": [first / 3], "lower": None})
    return circuit


def follower(rng):
    """An op-amp follower is least stable with a middling capacitor, and may oscillate there."""
    parts = [
        ("V1", "in 0", 1.0),
        ("G1", "0 x in out", 1e-3),
        ("R1", "x 0", 1e8),
        ("C1", "x 0", between(rng, 50e-12, 500e-12)),
        ("E1", "y 0 x 0", 1.0),
        ("R2", "y w", 1e3),
        ("C2", "w 0", between(rng, 5e-12, 300e-12)),
        ("E2", "z 0 w 0", 1.0),
        ("RO", "z out", between(rng, 20, 200)),
        ("RESR", "out c", between(rng, 0.1, 30)),
        ("CL", "c 0", 10e-9),
        ("RL", "out 0", 1e4),
    ]
    return Circuit(
        parts,
        scatter(rng, "RO", "G1"),
        {"CL": around(rng, 10e-9)},
        [{"response": "voltage", "of": "out", "lower": 0.9, "upper": 1.1}],
    )


def bridge(rng):
    """The power in a bridge's detector depends on two wide conditions at once."""
    arm = between(rng, 100, 1e4)
    parts = [
        ("V1", "in 0", between(rng, 3, 24)),
        ("R1", "in a", arm),
        ("R2", "a 0", arm * between(rng, 0.3, 3)),
        ("R3", "in out", arm * between(rng, 0.3, 3)),
        ("RS", "out 0", arm),
        ("RL", "a out", arm),
    ]
    return Circuit(
        parts,
        scatter(rng, "R1", "R2", "R3"),
        {"RS": around(rng, arm), "RL": around(rng, arm)},
        [
            {"response": "power", "of": "RL", "upper": None},
            {"response": "power", "of": "RS", "upper": None},
        ],
    )


FAMILIES = [matched_load, resonant_load, follower, bridge, two_resonances]


def frequencies_of(spec):
    if "band" in spec:
        return np.geomspace(*spec["band"], 41)
    return np.array(spec.get("frequencies", [0.0]))


def sampled_extremes(circuit, spec, rng, count=300):
    """Return the least and the largest response among random vertices and conditions."""
    responses = []
    for _ in range(count):
        values = {
            name: circuit.values[name] * (1 + share * rng.choice([-1, 1]))
            for name, share in circuit.tolerances.items()
        }
        for name, (low, high) in circuit.conditions.items():
            place = np.clip(rng.uniform(-0.1, 1.1), 0, 1)
            values[name] = low * (high / low) ** place if low > 0 else low + (high - low) * place
        responses.append(circuit.response(spec, values, frequencies_of(spec)))
    return float(np.min(responses)), float(np.max(responses))


def generated(seed):
    """Return a circuit whose limits lie near its worst cases, on either side of them."""
    rng = np.random.default_rng(seed)
    circuit = FAMILIES[seed % len(FAMILIES)](rng)
    for number, spec in enumerate(circuit.specs):
        spec["name"] = f"row{number}"
        least, largest = sampled_extremes(circuit, spec, rng, 60)
        for side, extreme, sign in (("lower", least, -1), ("upper", largest, 1)):
            if spec.get(side, 0) is None:
                size = 10 if spec["response"] == "gain" else abs(extreme)
                spec[side] = extreme + sign * size * rng.uniform(-0.1, 0.4)
    return circuit
