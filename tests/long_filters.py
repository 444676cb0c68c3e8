"""Seeded chains of Sallen-Key stages as Python functions, with a worst-case search of their own."""

from dataclasses import dataclass

import numpy as np

import tolerance

OMEGA = (np.arange(160) + 0.5) / 64  # over which a step response is integrated


@dataclass
class LongFilter:
    """Four parts to a stage, each given as a share of its nominal value. The corner is 1 rad/s."""

    damping: np.ndarray  # 1 / Q of each stage
    shares: np.ndarray  # the parts' tolerances
    band: tuple[float, float]  # of angular frequencies, or of times if it is a step response
    is_step: bool

    @classmethod
    def of(cls, seed):
        """Return 20 to 48 parts. An odd seed gives a step's ringing, and an even one a gain."""
        rng = np.random.default_rng(seed)
        stages = int(rng.integers(5, 13))
        damping = 2 * np.sin((np.arange(stages) + 0.5) * np.pi / (2 * stages))  # Butterworth
        if rng.random() < 0.5:
            damping = 1 / np.linspace(0.55, rng.uniform(0.9, 2), stages)
        capacitors = rng.choice([0.01, 0.02, 0.05, 0.1])
        start = damping.sum() * rng.uniform(1.1, 2)
        band = (start, start + rng.uniform(4, 12)) if seed % 2 else (0.05, rng.uniform(0.6, 0.95))
        shares = np.tile([0.01, 0.01, capacitors, capacitors], stages)
        return cls(damping, shares, band, bool(seed % 2))

    def responses(self, values, at):
        """Return the response of each row of `values`, at the frequencies or the times `at`."""
        r1, r2, c1, c2 = values.reshape(-1, len(self.damping), 4, 1).transpose(2, 0, 1, 3)
        s = 1j * (OMEGA if self.is_step else at)
        denominators = 1 + (r1 + r2) / 2 * c2 * self.damping[:, None] * s + r1 * r2 * c1 * c2 * s**2
        gain = 1 / denominators.prod(axis=1)
        if self.is_step:
            return gain.real / OMEGA @ np.sin(OMEGA[:, None] * at) / (32 * np.pi)
        return 20 * np.log10(np.abs(gain))

    def problem(self, offset=0.0):
        """An `offset` is added to the response, divided by a gain that scatters by 30%."""
        names = [f"{'RRCC'[k % 4]}{k}" for k in range(len(self.shares))]

        def model(values, at):
            [response] = self.responses(np.array([values[name] for name in names]), at)
            return {"y": response + offset / values.get("gain", 1)}

        content = {
            "parameters": {
                name: {"value": 1, "tolerance": f"{100 * share}%"}
                for name, share in zip(names, self.shares, strict=True)
            },
            "circuit": {"kind": "python", "responses": {"y": "V"}},
            "specs": [{"response": "y", "band": list(self.band), "upper": 2, "lower": -2}],
        }
        if offset:
            content["parameters"]["gain"] = {"value": 1, "tolerance": "30%"}
        return tolerance.Problem.from_dict(content, function=model)

    def worst(self, sign):
        """Return the highest or the lowest response that flips reach from many vertices."""
        size = len(self.shares)

        def heights(offsets, points=120):
            at = np.linspace(*self.band, points)
            return (sign * self.responses(1 + offsets * self.shares, at)).max(axis=1)

        rng = np.random.default_rng(0)
        starts = np.sign(rng.normal(size=(300, 4)))[:, np.arange(size) % 4]
        starts *= np.where(rng.random((300, size)) < rng.random((300, 1)) / 2, -1, 1)
        ends = []
        for vertex in starts[np.argsort(-heights(starts))[[0, 1, 2, 4, 8, 16, 32]]]:
            while True:
                ranks = np.argsort(np.argsort(-heights(vertex * (1 - 2 * np.eye(size)))))
                trials = np.where(ranks < np.array([[0], [1], [2], [4], [8]]), -vertex, vertex)
                best = heights(trials).round(12).argmax()
                if best == 0:
                    break
                vertex = trials[best]
            ends.append(vertex)
        return sign * heights(np.array(ends), points=1500).max()
