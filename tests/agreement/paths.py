"""The ways in which one circuit can reach the product. None of them may change its verdict."""

from copy import deepcopy
from pathlib import Path

import numpy as np

import tolerance
from tests.agreement.circuits import UNITS

# Each of these stands on a supply of its own, so it has no bearing on the circuit.
IDLE_DIODE = "VD vd 0 1\nRD vd kd 1k\nDD 0 kd IDLE\n.model IDLE D\n"
IDLE_DIVIDER = "VT vt 0 1\nRT vt kt 1k\nRU kt 0 1k\n"


def problem_of(circuit, cards="", parameters=None, specs=(), values=None):
    Path("circuit.cir").write_text(circuit.netlist(values) + cards + ".end\n")
    return tolerance.Problem.from_dict(
        {
            "parameters": circuit.parameters() | (parameters or {}),
            "conditions": circuit.conditions,
            "circuit": {"kind": "spice", "file": "circuit.cir", "source": "V1", "output": "out"},
            "specs": [*deepcopy(circuit.specs), *specs],
        }
    )


def plain(circuit):
    return problem_of(circuit)


def with_idle_diode(circuit):
    return problem_of(circuit, IDLE_DIODE)


def with_idle_trimmer(circuit, cards=""):
    return problem_of(circuit, IDLE_DIVIDER + cards, {"RT": {"tuning": "5%"}})


def with_idle_diode_and_trimmer(circuit):
    return with_idle_trimmer(circuit, IDLE_DIODE)


def with_unrelated_specification(circuit):
    spec = {"name": "unrelated", "response": "voltage", "of": "kt", "upper": 1}
    return problem_of(circuit, IDLE_DIVIDER, specs=[spec])


def with_valueless_specification(circuit, cards=""):
    spec = {"name": "valueless", "response": "upper_cutoff", "band": [1e-3, 2e-3], "lower": 1e-3}
    return problem_of(circuit, cards, specs=[spec])


def with_idle_diode_and_valueless_specification(circuit):
    return with_valueless_specification(circuit, IDLE_DIODE)


def with_other_netlist_values(circuit, cards=""):
    ends = {name: high for name, (_, high) in circuit.conditions.items()}
    return problem_of(circuit, cards, values=ends)


def with_idle_diode_and_other_netlist_values(circuit):
    return with_other_netlist_values(circuit, IDLE_DIODE)


def as_function(circuit):
    def model(values, frequencies):
        return {
            spec["name"]: circuit.response(spec, values, np.asarray(frequencies))
            for spec in circuit.specs
        }

    specs = []
    for spec in circuit.specs:
        kept = {key: value for key, value in spec.items() if key != "of"}
        at_dc = {} if spec["response"] == "gain" else {"frequencies": [1]}
        specs.append(kept | at_dc | {"response": spec["name"]})
    loads = {name: circuit.values[name] for name in circuit.conditions if name in circuit.values}
    units = {spec["name"]: UNITS[spec["response"]] for spec in circuit.specs}
    return tolerance.Problem.from_dict(
        {
            "parameters": circuit.parameters() | loads,
            "conditions": circuit.conditions,
            "circuit": {"kind": "python", "responses": units},
            "specs": specs,
        },
        function=model,
    )


PATHS = [
    with_idle_diode,
    with_idle_trimmer,
    as_function,
    with_unrelated_specification,
    with_valueless_specification,
    with_other_netlist_values,
]
# Two changes at once. Each takes seconds in ngspice, so the circuits take them in turn.
CROSSINGS = [
    with_idle_diode_and_trimmer,
    with_idle_diode_and_valueless_specification,
    with_idle_diode_and_other_netlist_values,
]
