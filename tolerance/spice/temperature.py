"""The temperatures that a netlist states."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from design.symbolic.expressions import Value
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card, Word
from tolerance.spice.directives import options_in
from tolerance.spice.scopes import Scope
from tolerance.spice.steps import read_steps

USUAL = 27.0  # °C: SPICE's temperature, and that at which its parts have their values

# Given the temperatures that a netlist states, it returns a parameter in their place, or None.
Thermostat = Callable[[list[float]], Value | None]


class Temperatures:
    """The temperatures that a netlist sets by `.temp`, `.step temp`, and the options temp and tnom.

    Each is read only when it is first needed.
    """

    def __init__(self, top: Definition, scope: Scope, thermostat: Thermostat | None) -> None:
        self._top = top
        self._scope = scope
        self._thermostat = thermostat

    @cached_property
    def stated(self) -> list[float]:
        """The temperatures that the netlist names for its simulation, in rising order."""
        plain = Scope.plain(self._top, self._scope.notices)
        stepped: set[float] = set()
        for card in filter(steps_temperature, self._top.directives):
            words = [word for word in card if word.key != "param"]
            place = next(i for i, word in enumerate(words) if word.key == "temp")
            words.insert(place, words[place]._replace(text="param"))
            steps = read_steps(words, plain.number)
            if not steps:
                raise card[0].error("write it as .step temp -40 85 5, or with list")
            stepped |= {*steps.values}
        return sorted(stepped or {self._scope.nominal(value) for value in self._fixed_values})

    @cached_property
    def actual(self) -> Value:
        """The temperature to simulate at, in °C: the problem's parameter, or else the netlist's."""
        first = self.stated[0] if self.stated else USUAL
        condition = self._thermostat(self.stated) if self._thermostat else None
        if condition is not None:
            self._scope.note_replaced(condition, first)
            return condition
        if not self.stated:
            self._refuse_param("temp")
        return self._fixed_values[0] if len(self._fixed_values) == 1 else first

    @cached_property
    def reference(self) -> Value:
        """The temperature at which parts have their stated values: SPICE's `tnom`."""
        words = self._option("tnom")
        if words:
            return self._scope.value(words[-1])
        self._refuse_param("tnom")
        return USUAL

    @cached_property
    def _fixed_values(self) -> list[Value]:
        """The temperatures on the .temp lines, or else that of the option temp."""
        listed = [word for card in self._top.all(".temp") for word in card[1:] if word.text != "="]
        return [self._scope.value(word) for word in listed or self._option("temp")[-1:]]

    def _option(self, name: str) -> list[Word]:
        """Return every value that an .option line or a command gives to the option `name`."""
        cards = list(self._top.directives)
        cards += [
            [card[1]._replace(text=".option"), *card[2:]]
            for card in self._top.all(".control")
            if card[1].key in ("option", "options", "set")
        ]
        return [
            value for card in cards for key, value in options_in(card) if value and key.key == name
        ]

    def _refuse_param(self, name: str) -> None:
        """Refuse a .param called temp or tnom, on whose meaning simulators disagree."""
        if name in self._top.params and self._top.params[name].text != f"{USUAL:g}":
            self._scope.notices.refuse(
                self._top.params[name],
                f"simulators disagree on whether .param {name} sets a temperature; add "
                f".option {name}={{{name}}}",
            )


def steps_temperature(card: Card) -> bool:
    """Say whether a directive is a .step of the temperature."""
    return card[0].key == ".step" and any(word.key == "temp" for word in card[1:4])
