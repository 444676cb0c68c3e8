import numpy as np

PARTS = [
    ("L1", "shunt"),
    ("C1", "shunt"),
    ("Ck1", "series"),
    ("L2", "shunt"),
    ("C2", "shunt"),
    ("Ck2", "series"),
    ("L3", "shunt"),
    ("C3", "shunt"),
    ("Ck3", "series"),
    ("L4", "shunt"),
    ("C4", "shunt"),
    ("Ck4", "series"),
    ("L5", "shunt"),
    ("C5", "shunt"),
]
R, Q = 2000, np.inf


def model(p, f):
    w = 2 * np.pi * f
    v, i = R + 0j * w, 1 + 0j * w
    for name, connect in reversed(PARTS):
        z = w * p[name] * (1j + 1 / Q) if name[0] == "L" else 1 / (1j * w * p[name])
        v, i = (v + z * i, i) if connect == "series" else (v, i + v / z)
    return 20 * np.log10(abs(v + R * i) / (2 * R))
