"""Resistors, capacitors, inductors and their coupling."""

from __future__ import annotations

from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

from design.circuits.mna.equations import Equations, Pair
from design.symbolic.expressions import Value, build_or_fold_expression
from design.symbolic.functions import sqrt
from tolerance.spice.cards import Card
from tolerance.spice.deck import Deck
from tolerance.spice.numbers import NUMBER
from tolerance.spice.parts.base import PARTS, SpicePart
from tolerance.spice.parts.heating import apply_temperature_coefficients
from tolerance.spice.parts.passive_models import read_value_with_model
from tolerance.spice.parts.reader import NO_EFFECT, CardReader
from tolerance.spice.parts.resistor_noise import ResistorNoise
from tolerance.spice.scopes import PartValueKind


@dataclass(frozen=True, kw_only=True)
class PassivePart(SpicePart):
    """A resistor, a capacitor or an inductor."""

    initial: Value | None = None  # its ic=, where a transient may start from that
    noise: ResistorNoise | None = None  # of a resistor, if a specification needs it
    in_parallel: ClassVar[str] = "Div"  # what the number of copies does to the value

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        ends = card.take_node_numbers(2, "two nodes and a value")
        is_noiseless = any(word.lowercase == "noiseless" for word in card.words)
        card.words = [word for word in card.words if word.lowercase != "noiseless"]
        words = card.take_settings_return_positionals()
        settings = card.settings
        on_reactance = "ac" in settings and cls is not Resistor
        at_dc: Card = []  # the words of its DC value, if ac= gives it another above DC
        if "ac" in settings:
            at_dc = [settings["r"]] if "r" in settings else words
        given = [settings.pop(key) for key in ("ac", card.head.lowercase[0]) if key in settings]
        has_model = len(words) == 1 and bool(card.scope.scope_defining_model(words[0].lowercase))
        if given and has_model and not card.is_value(words[0]):
            at_dc = [word for word in at_dc if word not in words]
            given = [given[0], words.pop()]  # In this order, the model does not scale the value.
        elif given:
            del given[1:]
        if given and not (len(words) < 2 and all(map(card.is_value, words))):
            card.notices.refuse(words[-1], f"{words[-1].text[:40]!r} is not read; remove it")
        if on_reactance:
            card.notices.refuse(card.head, "ac= is read only on a resistor; remove it")
        if settings.keys() & {"q", "flux", "hc"}:
            raise card.head.unsupported_by_engine_error(f"{card.head.text} is not linear")
        values = [
            apply_temperature_coefficients(
                card, read_value_with_model(card, given or words, cls.role)
            )
        ]
        if at_dc and card.reading.biased:
            values.append(
                apply_temperature_coefficients(card, card.scope.evaluate_expression(at_dc[0]))
            )
        noise = None
        if cls is Resistor and card.reading.noisy:
            noise = ResistorNoise.read(card, is_noiseless)
            if at_dc and noise.is_on:
                raise card.head.error("the noise of a resistor with ac= is unclear; add noiseless")
        copies = card.take_parallel_multiplier()
        if copies != 1.0:
            if settings.keys() - NO_EFFECT or copies == 0:
                raise card.head.error("m= must be above 0, and without parasitics")
            values = [build_or_fold_expression(cls.in_parallel, value, copies) for value in values]
        value = values[0]
        if cls is Resistor and value == 0 and not NUMBER.fullmatch((given[:1] or words)[-1].text):
            card.notices.warn(card.head, f"{card.head.text} works out to 0 ohm, so it is a short.")
        extras, ends = ([], ends) if cls is Resistor else create_parasitic_parts(card, ends)
        card.refuse_unread_settings()
        timed = card.reading.timed and "ic" in settings and cls is not Resistor
        initial = card.scope.evaluate_expression(settings["ic"]) if timed else None
        yield from extras
        kind = ZeroOhmResistor if cls is Resistor and 0 in values else cls
        yield kind(
            card.name,
            ends,
            tuple(values),
            word=card.head,
            copies=copies,
            initial=initial,
            noise=noise,
        )

    def write(self, deck: Deck) -> None:
        letter = {"F": "c", "H": "l"}.get(self.role.unit, "r")
        above_dc = [f"ac={deck.number_or_placeholder_text(value)}" for value in self.values[:-1]]
        initial = (
            "" if self.initial is None else f"ic={deck.number_or_placeholder_text(self.initial)}"
        )
        value = deck.number_or_placeholder_text(self.values[-1])
        noise = self.noise.spice_noise_settings(deck, self.name) if self.noise else []
        deck.add_element_line(
            letter, self.name, *deck.node_names_of_part(self), value, *noise, *above_dc, initial
        )


class Resistor(PassivePart, letter="R"):
    """A resistor. If its line has ac=, `values` holds the AC and then the DC resistance."""

    role = PartValueKind("ohm", True, "resistors")

    def stamp(self, equations: Equations) -> None:
        equations.add_stamp(
            self.first_two_nodes,
            self.first_two_nodes,
            1 / equations.part_value_formula(self.name, -equations.at_dc),
        )


class ZeroOhmResistor(PassivePart):
    """A resistor whose DC or AC resistance is 0 ohm.

    Its admittance would be infinite, so it adds a branch current to the MNA equations.
    """

    currents = 1

    def stamp(self, equations: Equations) -> None:
        branch = equations.stamp_branch_current_and_voltage(
            self.first_two_nodes, equations.branch_current_index_pair(self.name)
        )
        resistance = equations.part_value_formula(self.name, -equations.at_dc)
        if resistance != 0:
            equations.add_stamp(branch, branch, -resistance)

    def write(self, deck: Deck) -> None:
        if any(self.values):
            super().write(deck)
        else:  # ngspice would make it 1 mΩ
            deck.add_element_line("v", self.name, *deck.node_names_of_part(self), "0")


class Capacitor(PassivePart, letter="C"):
    role = PartValueKind("F", True, "capacitors")
    in_parallel = "Mult"

    def stamp(self, equations: Equations) -> None:
        equations.add_stamp(
            self.first_two_nodes,
            self.first_two_nodes,
            reactive=equations.part_value_formula(self.name),
        )


class Inductor(PassivePart, letter="L"):
    role = PartValueKind("H", True, "inductors")
    noun = "inductor"
    currents = 1

    def stamp(self, equations: Equations) -> None:
        branch = equations.stamp_branch_current_and_voltage(
            self.first_two_nodes, equations.branch_current_index_pair(self.name)
        )
        equations.add_stamp(branch, branch, reactive=-equations.part_value_formula(self.name))


class InductorCoupling(SpicePart, letter="K"):
    """The mutual inductance of two inductors. A K line with more inductors couples each pair."""

    needs = Inductor

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        words = card.take_settings_return_positionals()
        if any(card.scope.scope_defining_model(word.lowercase) for word in words[2:]):
            raise card.head.unsupported_by_engine_error(f"{card.head.text} has a magnetic core")
        if len(words) < 3 or len(words) > 33:
            raise card.head.error(f"{card.head.text} needs 2 to 32 inductors and a coefficient")
        value = card.evaluate_part_value(words[-1:], cls.role)
        card.refuse_unread_settings()
        if abs(card.scope.evaluate_at_netlist_values(value)) > 1:
            card.notices.warn(card.head, f"{card.head.text} is above 1, which no coupling can be.")
        for pair in combinations(map(card.hierarchical_part_name, words[:-1]), 2):
            yield cls(" ".join((card.name, *pair)), (), (value,), word=card.head, others=pair)

    def stamp(self, equations: Equations) -> None:
        one, two = map(equations.part_value_formula, self.others)
        mutual = equations.part_value_formula(self.name) * sqrt(one * two)
        for here, there in (self.others, self.others[::-1]):
            equations.add_stamp(
                equations.branch_current_index_pair(here),
                equations.branch_current_index_pair(there),
                reactive=-mutual,
            )

    def write(self, deck: Deck) -> None:
        coils = (deck.element_name("l", other) for other in self.others)
        deck.add_element_line(
            "k", self.name, *coils, deck.number_or_placeholder_text(self.values[0])
        )

    def connected_node_pairs(self, all_controlling_nodes: Set[int]) -> list[Pair]:
        return []


def create_parasitic_parts(
    card: CardReader, terminal_nodes: tuple[int, ...]
) -> tuple[list[SpicePart], Pair]:
    """Create the extra parts for LTspice's Rser, Lser, Rpar and Cpar on a part's line.

    Return them, and the two nodes to which the main part is now connected.
    """
    extras: list[SpicePart] = []
    inner = terminal_nodes[1]
    for key in ("rser", "lser", "rpar", "cpar"):
        if key not in card.settings:
            continue
        part = PARTS[key[0].upper()]
        word = card.settings.pop(key)
        name = f"{card.scope.prefix}{card.head.text}.{key}"
        extra = card.scope.evaluate_with_separate_draws(
            name, part.role._replace(tolerance_class=""), word
        )
        if extra != 0:
            nodes = terminal_nodes
            if key.endswith("ser"):
                nodes = (card.node_number(f"{card.head.lowercase} {key}"), inner)
                inner = nodes[0]
            name = f"{card.name} {key}"
            if part is Resistor and card.reading.noisy:
                noise = ResistorNoise(True, card.temperatures.simulation_temperature, 0.0, ())
                extras.append(Resistor(name, nodes, (extra,), word=card.head, noise=noise))
            else:
                extras.append(part(name, nodes, (extra,), word=card.head))
    return extras, (terminal_nodes[0], inner)
