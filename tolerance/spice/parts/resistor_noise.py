"""A resistor's noise settings, from its netlist line and its .model."""

from __future__ import annotations

from typing import NamedTuple

from design.symbolic.expressions import Value, build_or_fold_expression
from tolerance.spice.deck import Deck
from tolerance.spice.parts.reader import CardReader

FLICKER_KEYS = ("kf", "af", "ef")  # of ngspice's model of a resistor
_BOLTZMANN = 1.380649e-23  # J/K
_ZERO_CELSIUS = 273.15  # K


class ResistorNoise(NamedTuple):
    """A resistor's thermal noise, and any flicker noise, which only ngspice works out."""

    is_on: bool
    temperature: Value  # of the circuit, in °C
    warming: Value  # of the part above that
    flicker: tuple[tuple[str, Value], ...]

    @staticmethod
    def read(card: CardReader, is_noiseless: bool) -> ResistorNoise:
        """Read a resistor's noise settings. Its .model must already have been applied to `card`."""
        settings = card.settings
        scope = card.scope
        switches = [
            scope.evaluate_constant(settings[key]) for key in ("noisy", "noise") if key in settings
        ]
        is_on = not is_noiseless and all(switches)
        temperature = card.temperatures.simulation_temperature
        warming = scope.evaluate_expression(settings["dtemp"]) if "dtemp" in settings else 0.0
        if "temp" in settings:
            warming = build_or_fold_expression(
                "Sub", scope.evaluate_expression(settings["temp"]), temperature
            )
        has_flicker = is_on and card.flicker.get("kf", 0.0) != 0
        if has_flicker and not card.reading.simulated:
            raise card.head.unsupported_by_engine_error(f"{card.head.text} has flicker noise")
        if has_flicker and "m" in settings:
            raise card.head.error("m= is not read beside flicker noise; write each resistor out")
        flicker = tuple(card.flicker.items()) if has_flicker else ()
        return ResistorNoise(is_on, temperature, warming, flicker)

    def thermal_current_noise_psd(self, resistance: Value) -> Value:
        """Return the power of the thermal noise current, 4kT/R, in A²/Hz."""
        kelvin = build_or_fold_expression(
            "Add", build_or_fold_expression("Add", self.temperature, self.warming), _ZERO_CELSIUS
        )
        return build_or_fold_expression(
            "Div",
            build_or_fold_expression("Mult", 4 * _BOLTZMANN, kelvin),
            build_or_fold_expression("abs", resistance),
        )

    def spice_noise_settings(self, deck: Deck, part: str) -> list[str]:
        """Return the noise settings for the resistor's line, and add any .model to the deck."""
        if not self.is_on:
            return ["noisy=0"]
        words = []
        if self.flicker:
            words.append(deck.auxiliary_node_or_model_name(part, "model"))
            parameters = (
                f"{key}={deck.number_or_placeholder_text(value)}" for key, value in self.flicker
            )
            deck.add_line(".model", words[0], "r", *parameters)
        if self.warming != 0:
            words.append(f"dtemp={deck.number_or_placeholder_text(self.warming)}")
        return words
