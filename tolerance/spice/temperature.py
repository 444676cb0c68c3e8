"""The temperatures that a netlist states."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from design.symbolic.expressions import Value
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card, NetlistWord
from tolerance.spice.directives import options_in
from tolerance.spice.scopes import ParamScope
from tolerance.spice.steps import read_step_directive

USUAL = 27.0  # °C: SPICE's temperature, and that at which its parts have their values

# Given the temperatures that a netlist states, it returns a parameter in their place, or None.
Thermostat = Callable[[list[float]], Value | None]


class NetlistTemperatures:
    """The temperatures that a netlist sets by `.temp`, `.step temp`, and the options temp and tnom.

    Each is read only when it is first needed.
    """

    def __init__(
        self, top: CircuitDefinition, scope: ParamScope, thermostat: Thermostat | None
    ) -> None:
        self._top = top
        self._scope = scope
        self._thermostat = thermostat

    @cached_property
    def stated_in_netlist(self) -> list[float]:
        """The temperatures that the netlist names for its simulation, in rising order."""
        plain = ParamScope.for_netlist_as_written(self._top, self._scope.notices)
        stepped: set[float] = set()
        for card in filter(is_temperature_step_directive, self._top.directives):
            words = [word for word in card if word.lowercase != "param"]
            place = next(i for i, word in enumerate(words) if word.lowercase == "temp")
            words.insert(place, words[place]._replace(text="param"))
            steps = read_step_directive(words, plain.evaluate_constant)
            if not steps:
                raise card[0].error("write it as .step temp -40 85 5, or with list")
            stepped |= {*steps.values}
        return sorted(
            stepped
            or {
                self._scope.evaluate_at_netlist_values(value)
                for value in self._unstepped_temperatures
            }
        )

    @cached_property
    def simulation_temperature(self) -> Value:
        """The temperature to simulate at, in °C: the problem's parameter, or else the netlist's."""
        first = self.stated_in_netlist[0] if self.stated_in_netlist else USUAL
        condition = self._thermostat(self.stated_in_netlist) if self._thermostat else None
        if condition is not None:
            self._scope.record_replaced_netlist_value(condition, first)
            return condition
        if not self.stated_in_netlist:
            self._refuse_param_named_temp_or_tnom("temp")
        return self._unstepped_temperatures[0] if len(self._unstepped_temperatures) == 1 else first

    @cached_property
    def nominal_temperature(self) -> Value:
        """The temperature at which parts have their stated values: SPICE's `tnom`."""
        words = self._values_given_to_option("tnom")
        if words:
            return self._scope.evaluate_expression(words[-1])
        self._refuse_param_named_temp_or_tnom("tnom")
        return USUAL

    @cached_property
    def _unstepped_temperatures(self) -> list[Value]:
        """The temperatures on the .temp lines, or else that of the option temp."""
        listed = [
            word
            for card in self._top.cards_of_directive(".temp")
            for word in card[1:]
            if word.text != "="
        ]
        return [
            self._scope.evaluate_expression(word)
            for word in listed or self._values_given_to_option("temp")[-1:]
        ]

    def _values_given_to_option(self, name: str) -> list[NetlistWord]:
        """Return every value that an .option line or a command gives to the option `name`."""
        cards = list(self._top.directives)
        cards += [
            [card[1]._replace(text=".option"), *card[2:]]
            for card in self._top.cards_of_directive(".control")
            if card[1].lowercase in ("option", "options", "set")
        ]
        return [
            value
            for card in cards
            for key, value in options_in(card)
            if value and key.lowercase == name
        ]

    def _refuse_param_named_temp_or_tnom(self, name: str) -> None:
        """Refuse a .param called temp or tnom, on whose meaning simulators disagree."""
        if name in self._top.params and self._top.params[name].text != f"{USUAL:g}":
            self._scope.notices.refuse(
                self._top.params[name],
                f"simulators disagree on whether .param {name} sets a temperature; add "
                f".option {name}={{{name}}}",
            )


def is_temperature_step_directive(card: Card) -> bool:
    """Say whether a directive is a .step of the temperature."""
    return card[0].lowercase == ".step" and any(word.lowercase == "temp" for word in card[1:4])
