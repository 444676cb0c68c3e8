"""SFFM, AM and bursts of a sine, written as formulas so that every ngspice gives the same signal.

ngspice 43 to 45.2 swap the two frequencies of SFFM, and AM has other arguments from 43 on. Both are
read here in the order of ngspice 39, which for SFFM is also that of SPICE3, PSpice and LTspice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from design.symbolic.expressions import Value, build_or_fold_expression
from tolerance.spice.deck import Deck
from tolerance.spice.parts.reader import CardReader

ARGUMENTS = {
    "sffm": ("offset", "amplitude", "carrier", "index", "signal", "carrier phase", "signal phase"),
    "am": ("amplitude", "offset", "signal", "carrier", "delay", "carrier phase", "signal phase"),
}
_BURST = ("offset", "amplitude", "carrier", "delay", "damping", "carrier phase", "cycles")
_WITHOUT_PHASES = 5  # arguments; simulators disagree on any further ones
_LONGEST_TIME = "1e9"  # seconds, which no transient reaches


class ModulatedSine(NamedTuple):
    """A sine that is modulated in frequency ("sffm") or amplitude ("am"), or is a "burst"."""

    shape: str
    arguments: dict[str, Value]  # by the names in ARGUMENTS; frequencies in Hz, phases in degrees

    @property
    def value_at_time_zero(self) -> Value:
        """The waveform's value at time zero."""
        if self.shape == "am":
            return 0.0
        given = self.arguments
        deviation: Value = 0.0
        if self.shape == "sffm":
            deviation = build_or_fold_expression(
                "Mult",
                given["index"],
                build_or_fold_expression("sin", self._phase_in_radians("signal")),
            )
        share = build_or_fold_expression(
            "sin", build_or_fold_expression("Add", self._phase_in_radians("carrier"), deviation)
        )
        return build_or_fold_expression(
            "Add", given["offset"], build_or_fold_expression("Mult", given["amplitude"], share)
        )

    def expression_less_initial_value(self, deck: Deck) -> str:
        """Return the SPICE expression of the waveform minus its value at time zero.

        It is zero outside a transient.
        """

        def number(name: str) -> str:
            return f"({deck.number_or_placeholder_text(self.arguments[name])})"

        def angle(name: str, time: str) -> str:
            return (
                f"{2 * math.pi!r}*{number(name)}*{time}"
                f"+({deck.number_or_placeholder_text(self._phase_in_radians(name))})"
            )

        time = _time_as_voltage_expression(deck)
        if self.shape == "burst":
            time = f"max({time}-{number('delay')},0)"
            envelope = f"{number('amplitude')}*exp(-{number('damping')}*{time})"
            sine = f"{number('offset')}+{envelope}*sin({angle('carrier', time)})"
            is_on = f"({time}*{number('carrier')}<{number('cycles')})"
            return f"{is_on}*({sine}-({deck.number_or_placeholder_text(self.value_at_time_zero)}))"
        if self.shape == "am":
            time = f"({time}-{number('delay')})"
            envelope = f"{number('amplitude')}*({number('offset')}+sin({angle('signal', time)}))"
            return f"({time}>0)*{envelope}*sin({angle('carrier', time)})"
        carrier = f"sin({angle('carrier', time)}+{number('index')}*sin({angle('signal', time)}))"
        return (
            f"{number('offset')}+{number('amplitude')}*{carrier}"
            f"-({deck.number_or_placeholder_text(self.value_at_time_zero)})"
        )

    def _phase_in_radians(self, carrier_or_signal: str) -> Value:
        """Return the phase in radians of the "carrier", or of the modulating "signal"."""
        return build_or_fold_expression(
            "Mult", math.pi / 180, self.arguments[f"{carrier_or_signal} phase"]
        )


def make_sine_burst_waveform(values: Sequence[Value]) -> ModulatedSine:
    """Build the waveform of LTspice's SINE with a count of cycles, from its argument `values`.

    After the last cycle, the waveform stays at its initial value.
    """
    return ModulatedSine("burst", dict(zip(_BURST, values, strict=False)))


def read_modulation(card: CardReader, shape: str, values: Sequence[Value]) -> ModulatedSine:
    """Parse the arguments of an SFFM or AM source. Warn where simulators order them otherwise."""
    names = ARGUMENTS[shape]
    arguments = dict(zip(names, [*values, *[0.0] * len(names)], strict=False))
    form = f"{shape.upper()}({', '.join(names[: max(len(values), _WITHOUT_PHASES)])})"
    carrier = card.scope.evaluate_at_netlist_values(arguments["carrier"])
    signal = card.scope.evaluate_at_netlist_values(arguments["signal"])
    needs_signal = shape == "am" or arguments["index"] != 0
    if not carrier or (needs_signal and not signal):
        card.notices.refuse(
            card.head, f"{card.head.text} needs both of its frequencies; write it as {form}"
        )
    elif shape == "am" or len(values) > _WITHOUT_PHASES or carrier < signal:
        card.notices.warn(
            card.head,
            f"{card.head.text} is read as {form}, which some versions of ngspice order otherwise. "
            "A B source with the formula leaves no doubt.",
        )
    return ModulatedSine(shape, arguments)


def _time_as_voltage_expression(deck: Deck) -> str:
    """Return the SPICE text of a voltage that equals the time in a transient, and else 0.

    Its source is added to the deck once. ngspice's own `time` will not do, as it can hold the swept
    value during a DC sweep.
    """
    is_new = deck.is_auxiliary_name_unassigned("modulation", "clock")
    node = deck.auxiliary_node_or_model_name("modulation", "clock")
    if is_new:
        deck.add_element_line(
            "v", "modulation clock", node, f"0 dc 0 pwl(0 0 {_LONGEST_TIME} {_LONGEST_TIME})"
        )
    return f"v({node})"
