"""Random cascades, and their responses computed directly, without the package's circuits."""

import itertools

import numpy as np
import tomlkit

LOSSLESS = ("line", "short_stub", "open_stub", "inductor", "capacitor")
EVERY = (*LOSSLESS, "resistor", "resonator", "antiresonator")


def random_cascade(rng, count, types=EVERY, widest=0.15, share=0.15, q=(3, 3000)):
    """A problem file's content with `count` toleranced parameters, about 1 ohm and 1 Hz."""
    parameters, elements = {}, []

    def field(kind, value):
        same = [name for name in parameters if name.startswith(kind + "_")]
        if same and rng.random() < share:
            return str(rng.choice(same))
        if len(parameters) == count:
            return float(value)
        name = f"{kind}_{len(parameters)}"
        part = rng.uniform(0.1, 1) * widest
        scatter = f"{100 * part:.3f}%" if rng.random() < 0.7 else float(part * value)
        parameters[name] = {"value": float(value), "tolerance": scatter}
        return name

    while len(parameters) < count:
        kind, size = str(rng.choice(types)), np.exp(rng.uniform(-0.8, 0.8))
        element = {"type": kind}
        if kind != "line":
            element["connect"] = str(rng.choice(["series", "shunt"]))
        if kind in ("line", "short_stub", "open_stub"):
            element |= {"z0": field("z", size), "quarter_waves": field("l", rng.uniform(0.2, 1.6))}
        elif kind.endswith("resonator"):
            quality = np.exp(rng.uniform(*np.log(q)))
            element["frequency"] = field("f", rng.uniform(0.6, 1.4))
            element["slope"] = field(kind, size * np.exp(rng.uniform(0, 1) * np.log(quality)))
            element["q"] = float(quality)
        else:
            element["value"] = field(kind, size / (1 if kind == "resistor" else 2 * np.pi))
        elements.append(element)
    response = str(rng.choice(["reflection", "vswr", "return_loss", "insertion_loss"]))
    low = rng.uniform(0.3, 1.0)
    return {
        "parameters": parameters,
        "circuit": {
            "kind": "cascade", "source": rng.uniform(0.5, 2), "load": rng.uniform(0.5, 3),
            "f0": 1, "elements": elements,
        },
        "specs": [
            {
                "response": response, "band": [low, low + rng.uniform(0.05, 0.8)],
                str(rng.choice(["upper", "lower"])): 1,
            }
        ],
    }  # fmt: skip


def text_of(content):
    return tomlkit.dumps(content)


def scattering(content, points, frequencies):
    """S11 and S21, each (P, F), by carrying voltage and current from the load."""
    circuit, f = content["circuit"], np.asarray(frequencies)
    column = dict(zip(content["parameters"], np.asarray(points).T[:, :, None], strict=True))
    current = np.ones((len(points), f.shape[-1]), complex)
    voltage = circuit["load"] * current
    for element in reversed(circuit["elements"]):
        e = {key: column.get(value, value) for key, value in element.items()}
        angle = np.pi / 2 * e.get("quarter_waves", 0) * f
        match e["type"]:
            case "line":
                voltage, current = (
                    np.cos(angle) * voltage + 1j * e["z0"] * np.sin(angle) * current,
                    1j * np.sin(angle) / e["z0"] * voltage + np.cos(angle) * current,
                )
                continue
            case "short_stub":
                z = 1j * e["z0"] * np.tan(angle)
            case "open_stub":
                z = e["z0"] / (1j * np.tan(angle))
            case "resistor":
                z = e["value"]
            case "inductor":
                z = 2j * np.pi * f * e["value"]
            case "capacitor":
                z = 1 / (2j * np.pi * f * e["value"])
            case _:
                z = e["slope"] / 2 * (1 / e["q"] + 1j * (f / e["frequency"] - e["frequency"] / f))
                z = z if e["type"] == "resonator" else 1 / z
        if e["connect"] == "series":
            voltage = voltage + z * current
        else:
            current = current + voltage / z
    incident = voltage + circuit["source"] * current
    through = 2 * np.sqrt(circuit["source"] * circuit["load"])
    return (voltage - circuit["source"] * current) / incident, through / incident


def response(content, name, points, frequencies):
    s11, s21 = map(np.abs, scattering(content, points, frequencies))
    match name:
        case "reflection":
            return s11
        case "vswr":
            return (1 + s11) / np.maximum(1 - s11, 1e-16)
        case "return_loss":
            return -20 * np.log10(s11)
    return -20 * np.log10(s21)


def corners(count):
    return np.array(list(itertools.product((-1.0, 1.0), repeat=count)))


def outcomes(problem, offsets, nominal=None):
    nominal = problem.start if nominal is None else nominal
    return nominal + problem.tolerances.half_widths(nominal) * offsets
