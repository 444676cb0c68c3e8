"""A stepped-impedance low-pass filter in scikit-rf's lossy, dispersive microstrip."""

import numpy as np
import skrf
from skrf.media import MLine


def lowpass(p: dict[str, float], frequencies: np.ndarray) -> skrf.Network:
    band = skrf.Frequency.from_f(frequencies, unit="Hz")
    board = {"h": 0.8e-3, "t": 35e-6, "ep_r": p["er"], "tand": 0.003, "rho": 1.7e-8, "z0_port": 50}
    wide = MLine(band, w=8e-3, **board).line(p["wide"], "m")
    narrow = MLine(band, w=p["w"], **board).line(p["narrow"], "m")
    return wide**narrow**wide
