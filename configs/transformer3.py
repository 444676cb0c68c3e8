"""Three lines between 1 ohm and 10 ohm. Lengths are in quarter waves at 1 GHz."""

import numpy as np


def model(p: dict[str, float], frequencies: np.ndarray) -> np.ndarray:
    z = np.full(len(frequencies), 10 + 0j)
    for k in "321":
        z0, tan = p[f"Z{k}"], 1j * np.tan(np.pi / 2 * p[f"l{k}"] * frequencies / 1e9)
        z = z0 * (z + z0 * tan) / (z0 + z * tan)
    return np.abs((z - 1) / (z + 1))
