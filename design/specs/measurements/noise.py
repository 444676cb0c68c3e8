"""Noise at the output or referred to the input: its density, and its rms value over a band."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from design.arrays import Bools, Floats
from design.model import Derivatives, Model, ResonanceIndicators, Response, ValuesAndDerivatives
from design.responses import PER_ROOT_HERTZ
from design.specs.measurements.base import Measurement, measurement
from design.specs.measurements.keys import declare_choice_spec_key

_NEPERS = math.log(10) / 20  # in one decibel

# The power is integrated over log f by Gauss's rule on panels. A panel is halved until that changes
# the total by less than this share. A narrow resonance shows by its skirts long before that.
_PRECISION = 1e-7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_PANELS_PER_DECADE = 2
_MOST_HALVINGS = 30  # by which a panel is narrower than any crystal's resonance
_MOST_PANELS = 2000  # still open in one round; more than that are chasing the simulator's noise
_OUTCOMES = 16  # that share their panels. With more, each one's resonance would cost all the others
_USUAL_SAMPLES = 200  # of one outcome, which sizes tasks


@dataclass(frozen=True)
class NoiseMeasurement(Measurement):
    """The base of noise measurements, at the output or `referred` to the input.

    Input-referred noise is the output noise divided by the circuit's gain at the same part values.
    """

    referred: str = declare_choice_spec_key("output", "input")

    @classmethod
    def from_spec_keys(cls, model: Model, response: Response, **keys: Any) -> Measurement:
        is_referred = keys.get("referred") == "input"
        if response.input and not is_referred:
            raise ValueError('has an input, which is only for noise that is referred = "input"')
        level = model.look_up_netlist_source(response.input).unit if is_referred else "V"
        return cls(response, level + cls.registered_unit.removeprefix("V"), **keys)

    @property
    def label(self) -> str:
        return super().label + ("_at_input" if self.referred == "input" else "")

    @property
    def required_responses(self) -> tuple[Response, ...]:
        noise = self.response._replace(input=0)
        return (
            (noise, self.response._replace(name="gain")) if self.referred == "input" else (noise,)
        )

    @property
    def curve(self) -> NoiseDensity:
        unit = self.unit.removesuffix(PER_ROOT_HERTZ) + PER_ROOT_HERTZ
        return NoiseDensity(self.response, unit, referred=self.referred)

    def seconds_per_evaluation(self, model: Model) -> float:
        return sum(map(model.seconds_per_evaluation, self.required_responses))

    def make_worst_corner_searcher(
        self, model: Model, sign: int, toleranced_mask: Bools, must_not_give_up: bool
    ) -> None:
        """Return None: the fast corner search handles one transfer function, not a noise sum."""
        return None


@measurement("noise_density", "V" + PER_ROOT_HERTZ, source_responses=("noise_density",))
class NoiseDensity(NoiseMeasurement):
    """The noise spectral density at each frequency, in V/√Hz or A/√Hz."""

    @np.errstate(over="ignore", invalid="ignore")
    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        noise, *gains = (
            model.evaluate(r, points, frequencies, derivatives) for r in self.required_responses
        )
        if not gains:
            return noise
        [gain] = gains
        loss = np.exp(-_NEPERS * gain.value)
        value = noise.value * loss
        by_frequency = by_parameter = None
        if noise.by_frequency is not None and gain.by_frequency is not None:
            by_frequency = loss * noise.by_frequency - _NEPERS * value * gain.by_frequency
        if noise.by_parameter is not None and gain.by_parameter is not None:
            by_parameter = loss[..., None] * noise.by_parameter
            by_parameter -= _NEPERS * value[..., None] * gain.by_parameter
        return ValuesAndDerivatives(value, by_frequency, by_parameter)

    def values_and_resonance_indicators(
        self, model: Model, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        values, poles = model.values_and_resonance_indicators(
            self.required_responses[0], points, frequencies
        )
        if self.referred == "input":
            values = self.evaluate(model, points, frequencies, "frequency")
        return values, poles


@measurement("noise", "V", source_responses=("noise_density",))
@dataclass(frozen=True)
class TotalNoise(NoiseMeasurement):
    """The rms value of the noise in the `band`."""

    band: tuple[float, float] = field(kw_only=True)
    single = True
    sweeps = True
    noise = _PRECISION

    def __post_init__(self) -> None:
        if self.band[0] <= 0:
            raise ValueError("its band must start above 0 Hz, where flicker noise has no bound")

    @property
    def label(self) -> str:
        return "{}_{:g}_to_{:g}".format(super().label, *self.band)

    def seconds_per_evaluation(self, model: Model) -> float:
        return _USUAL_SAMPLES * super().seconds_per_evaluation(model)

    def evaluate(
        self, model: Model, points: Floats, frequencies: Floats, derivatives: Derivatives = "none"
    ) -> ValuesAndDerivatives:
        # A simulator runs all outcomes that it is asked for in one batch, and remembers them.
        model.simulated_frequency_grids(points, self.required_responses[0])
        value = np.empty(len(points))
        gradient = np.zeros(points.shape)
        for rows in (slice(i, i + _OUTCOMES) for i in range(0, len(points), _OUTCOMES)):
            power, at, widths = self._integrate_noise_power(model, points[rows])
            value[rows] = np.sqrt(power)
            if derivatives == "all":
                density, _, slopes = self.curve.evaluate(model, points[rows], at, "all")
                changes = np.einsum("f,pf,pfn->pn", widths, density, np.asarray(slopes))
                gradient[rows] = changes / np.where(power > 0, value[rows], np.inf)[:, None]
        count = frequencies.shape[-1]
        return ValuesAndDerivatives(
            value[:, None].repeat(count, 1),
            None if derivatives == "none" else np.zeros((len(points), count)),
            gradient[:, None].repeat(count, 1) if derivatives == "all" else None,
        )

    @np.errstate(invalid="ignore", over="ignore")
    def _integrate_noise_power(self, model: Model, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Integrate the noise power over the band adaptively, for each row of `points`.

        Returns the powers, and the frequencies and weights of the final quadrature rule.
        """

        def powers_in(panels: Floats) -> Floats:
            at, widths = _gauss_nodes_and_weights(panels)
            density = self.curve.evaluate(model, points, at.ravel()).value
            return np.asarray((density.reshape(len(points), *at.shape) ** 2 * widths).sum(axis=2))

        count = math.ceil(_PANELS_PER_DECADE * math.log10(self.band[1] / self.band[0]))
        edges = np.linspace(np.log(self.band[0]), np.log(self.band[1]), count + 1)
        panels = np.column_stack([edges[:-1], edges[1:]])
        wholes = powers_in(panels)
        total = wholes.sum(axis=1)
        closed = []
        for _ in range(_MOST_HALVINGS):
            middles = panels.mean(axis=1)
            halves = np.column_stack([panels[:, 0], middles, middles, panels[:, 1]]).reshape(-1, 2)
            in_halves = powers_in(halves)
            changes = in_halves[:, ::2] + in_halves[:, 1::2] - wholes
            total = total + changes.sum(axis=1)
            is_open = (np.abs(changes) > _PRECISION * total[:, None]).any(axis=0)
            closed.append(panels[~is_open])
            panels = halves[is_open.repeat(2)]
            wholes = in_halves[:, is_open.repeat(2)]
            if not 0 < len(panels) <= _MOST_PANELS:
                break
        at, widths = _gauss_nodes_and_weights(np.vstack([*closed, panels]))
        return total, at.ravel(), widths.ravel()


def _gauss_nodes_and_weights(log_frequency_intervals: Floats) -> tuple[Floats, Floats]:
    """Return the Gauss-Legendre frequencies and weights, in Hz, for each frequency interval.

    A row of `log_frequency_intervals` holds the natural logarithms of an interval's two ends.
    """
    half_widths = np.diff(log_frequency_intervals) / 2
    at = np.exp(log_frequency_intervals.mean(axis=1, keepdims=True) + half_widths * _NODES)
    return at, at * half_widths * _WEIGHTS
