"""Independent voltage and current sources."""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import pairwise

from design.circuits.mna.equations import Equations, Pair
from design.symbolic.expressions import Value, build_or_fold_expression, referenced_parameters
from tolerance.spice.cards import Card, NetlistWord, split_at_brackets
from tolerance.spice.deck import Deck
from tolerance.spice.parts.base import SpicePart
from tolerance.spice.parts.modulation import (
    ARGUMENTS,
    ModulatedSine,
    make_sine_burst_waveform,
    read_modulation,
)
from tolerance.spice.parts.passives import create_parasitic_parts
from tolerance.spice.parts.pulses import convert_ltspice_pulse_for_ngspice
from tolerance.spice.parts.pwl import expand_pwl_to_plain_points
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.scopes import PartValueKind

_WAVEFORMS = ("sin", "sine", "pulse", "exp", "pwl", "sffm", "am", "trnoise", "trrandom")
_WITHOUT_OFFSET = ("am", "trnoise", "trrandom")  # their first value is not where they start
# How many values follow each keyword. Those of the second line do not reach an AC analysis.
_VALUES = {
    "ac": 2, "acmag": 1, "acphase": 1, "portnum": 1, "z0": 1, "rser": 1, "cpar": 1, "m": 1,
    "dc": 1, "tol": 1, "distof1": 2, "distof2": 2, "pwr": 1, "freq": 1, "td": 1, "wavefile": 1,
    "chan": 1, **dict.fromkeys(_WAVEFORMS, math.inf),
}  # fmt: skip
_MOST_VALUES = {"sin": 6, "sine": 6, "pulse": 7}  # simulators disagree on what follows
_GLUED = re.compile(rf"^(?:{'|'.join(_VALUES)})(?=\()|\)(?=[a-z])", re.IGNORECASE)

Groups = dict[str, Card]  # the words after each keyword on a source's card
Waveform = tuple[str | Value, ...]  # the words and numbers of a waveform, as ngspice is given them


@dataclass(frozen=True, kw_only=True)
class IndependentSource(SpicePart):
    """An independent voltage or current source.

    `values` holds its DC value, or 0 if no specification needs the operating point.
    """

    drive: complex = 0j  # its AC amplitude
    has_waveform: bool = False
    waveform: Waveform = ()  # read only if a transient needs it
    # This is added to the waveform, which then only holds the start.
    modulation: ModulatedSine | None = None
    copies: float = 1.0
    port: tuple[float, float] | None = None  # ngspice's portnum and z0

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        ends = card.take_node_numbers(2, "two nodes")
        number = card.scope.evaluate_constant
        card.words = expand_pwl_to_plain_points(card)
        groups = _words_by_keyword(card)
        drive = _ac_amplitude(card, groups)
        copies = number(groups["m"][0]) if groups.get("m") else 1.0
        if copies != 1 and cls is VoltageSource:
            card.notices.refuse(card.head, "m= on a voltage source is not read; remove it")
            copies = 1.0
        card.settings = {key: groups[key][0] for key in ("rser", "cpar", "tol") if groups.get(key)}
        level = _read_dc_value(card, groups, cls.role) if card.reading.biased else 0.0
        if "tol" in card.settings and (level == 0 if card.reading.biased else drive):
            card.notices.warn(
                card.head, f"tol= on {card.head.text} has no effect; it is for a DC value."
            )
        extras, ends = create_parasitic_parts(card, ends) if cls is VoltageSource else ([], ends)
        card.refuse_unread_settings()
        if ends == (0, 0) and [word.lowercase for word in card.words if word.lowercase != "dc"] == [
            "0"
        ]:
            return  # HSPICE netlists tie gnd to 0 with such a source, and here they are one node
        port = None
        if groups.get("portnum"):
            port = number(groups["portnum"][0]), number(groups["z0"][0]) if groups.get("z0") else 50
        waveform, modulation = (
            _read_waveform(card, groups, level) if card.reading.timed else ((), None)
        )
        yield from extras
        yield cls(
            card.name,
            ends,
            (level,),
            word=card.head,
            drive=drive,
            has_waveform=bool(_waveform_keyword(groups)),
            waveform=waveform,
            modulation=modulation,
            port=port,
            copies=copies,
        )

    def write(self, deck: Deck) -> None:
        plus, minus = deck.node_names_of_part(self)
        if self.modulation and self.currents:
            middle = deck.auxiliary_node_or_model_name(self.name, "carrier")
            deck.add_element_line(
                "b",
                self.name,
                middle,
                minus,
                f"v={self.modulation.expression_less_initial_value(deck)}",
            )
            minus = middle
        elif self.modulation:
            current = (
                f"i={deck.number_or_placeholder_text(self.copies)}"
                f"*({self.modulation.expression_less_initial_value(deck)})"
            )
            deck.add_element_line("b", self.name, plus, minus, current)
        words = ["dc", deck.number_or_placeholder_text(self.values[0])]
        if self.drive:
            size, angle = cmath.polar(self.drive)
            words += [
                "ac",
                deck.number_or_placeholder_text(size),
                deck.number_or_placeholder_text(math.degrees(angle)),
            ]
        words += [
            word if isinstance(word, str) else deck.number_or_placeholder_text(word)
            for word in self.waveform
        ]
        if self.copies != 1:
            words.append(f"m={deck.number_or_placeholder_text(self.copies)}")
        deck.add_element_line("v" if self.currents else "i", self.name, plus, minus, *words)


class VoltageSource(IndependentSource, letter="V"):
    role = PartValueKind("V")
    noun = "voltage source"
    currents = 1
    is_ammeter = True

    def stamp(self, equations: Equations) -> None:
        branch = equations.stamp_branch_current_and_voltage(
            self.first_two_nodes, equations.branch_current_index_pair(self.name)
        )
        equations.drives.append((branch, self.drive))
        equations.stamp_dc_source(branch, self.values[0], -1.0)


class CurrentSource(IndependentSource, letter="I"):
    role = PartValueKind("A")

    def stamp(self, equations: Equations) -> None:
        equations.drives.append((self.first_two_nodes, -self.drive * self.copies))
        equations.stamp_dc_source(self.first_two_nodes, self.values[0], self.copies)

    def connected_node_pairs(self, all_controlling_nodes: Set[int]) -> list[Pair]:
        return []


def _waveform_keyword(words_by_keyword: Groups) -> str:
    """Return the keyword of a source's waveform, such as "pulse", or "" if it has none."""
    return next((key for key in words_by_keyword if key in _WAVEFORMS), "")


def _ac_amplitude(card: CardReader, words_by_keyword: Groups) -> complex:
    if "ac" not in words_by_keyword and "acmag" not in words_by_keyword:
        return 0j
    magnitude = 1.0
    degrees = 0.0
    for key, words in words_by_keyword.items():  # a later keyword overrides an earlier one
        if key in ("ac", "acmag") and words:
            magnitude = card.scope.evaluate_constant(words[0])
        if (key, len(words)) in (("ac", 2), ("acphase", 1)):
            degrees = card.scope.evaluate_constant(words[-1])
    return cmath.rect(magnitude, math.radians(degrees))


def _read_dc_value(card: CardReader, words_by_keyword: Groups, value_kind: PartValueKind) -> Value:
    """Return a source's DC value. As in ngspice, it defaults to the start of the waveform."""
    shape = _waveform_keyword(words_by_keyword)
    if words_by_keyword["dc"] or not shape or shape in _WITHOUT_OFFSET:
        return card.evaluate_part_value(
            words_by_keyword["dc"] or [card.head._replace(text="0", end=-1)], value_kind
        )
    words = split_at_brackets(words_by_keyword[shape])
    first = words[1:2] if shape == "pwl" else words[:1]
    starts_before_zero = shape == "pwl" and first and words[0].text.startswith("-")
    if starts_before_zero or not (first and card.is_value(words[0])):
        raise card.head.error(
            f"the start of the waveform of {card.head.text} is not read; give its value at the "
            "operating point, as in DC 0"
        )
    offset = card.evaluate_part_value(first, value_kind)
    lead = _amplitude_times_sine_of_phase(card, shape, words)
    return offset if lead == 0 else build_or_fold_expression("Add", offset, lead)


def _read_waveform(
    card: CardReader, words_by_keyword: Groups, dc_value: Value
) -> tuple[Waveform, ModulatedSine | None]:
    """Parse a source's PULSE, SIN or other waveform, and return (its words, any modulation).

    If the source has no separate DC value, the waveform starts at `dc_value`.
    """
    shape = _waveform_keyword(words_by_keyword)
    name = card.head.text
    words = split_at_brackets(words_by_keyword.get(shape, []))
    if "wavefile" in words_by_keyword:
        raise card.head.error(f"{name} reads a sound file, which is not done; use SINE or PWL")
    if not shape:
        return (), None
    end = next((i for i, word in enumerate(words) if word.lowercase == "r"), len(words))
    values = list(map(card.scope.evaluate_expression, words[:end]))
    if len(values) > _MOST_VALUES.get(shape, math.inf) and not card.scope.is_ltspice_netlist:
        card.notices.warn(card.head, f"the count of cycles of {name} is not read, so it runs on.")
        values = values[: _MOST_VALUES[shape]]
    if words_by_keyword["dc"] and referenced_parameters(dc_value) - referenced_parameters(*values):
        card.notices.warn(
            card.head,
            f"a transient follows the waveform of {name}, and not its DC value, which varies. "
            "Use a .param in both.",
        )
    elif not words_by_keyword["dc"] and shape not in _WITHOUT_OFFSET:
        offset = build_or_fold_expression(
            "Sub", dc_value, _amplitude_times_sine_of_phase(card, shape, words)
        )
        values[1 if shape == "pwl" else 0] = offset
    if shape == "pulse" and card.scope.is_ltspice_netlist:
        shape, values = convert_ltspice_pulse_for_ngspice(card, values)
    elif shape.startswith("sin") and len(values) > _MOST_VALUES[shape]:
        burst = make_sine_burst_waveform(values)
        if card.scope.evaluate_at_netlist_values(burst.arguments["cycles"]):
            return ("pwl(", 0.0, burst.value_at_time_zero, ")"), burst
        values = values[: _MOST_VALUES[shape]]
    if shape in ARGUMENTS:
        modulation = read_modulation(card, shape, values)
        return ("pwl(", 0.0, modulation.value_at_time_zero, ")"), modulation
    waveform: Waveform = (f"{shape.replace('sine', 'sin')}(", *values, ")")
    for word in words[end + 2 : end + 3] or words_by_keyword.get("r", []):
        waveform += ("r=", card.scope.evaluate_expression(word))
    for word in words_by_keyword.get("td", []):
        waveform += ("td=", card.scope.evaluate_expression(word))
    return waveform, None


def _amplitude_times_sine_of_phase(card: CardReader, shape: str, words: Card) -> Value:
    """Return amplitude * sin(phase) for a SIN source: its value at time zero less its offset."""
    if not shape.startswith("sin") or len(words) < 6:
        return 0.0
    share = math.sin(math.radians(card.scope.evaluate_constant(words[5])))
    return build_or_fold_expression("Mult", share, card.scope.evaluate_expression(words[1]))


def _words_by_keyword(card: CardReader) -> Groups:
    """Group the words of a source's line by keyword, such as DC, AC or PULSE.

    Warn of any other text.
    """
    groups: Groups = {"dc": []}
    key = "dc"  # the keyword that values now belong to, or "" after a setting that is not known
    stray: list[NetlistWord] = []
    words = [piece for word in card.words for piece in _split_keyword_from_bracket(word)]
    for word, following in zip(words, [*words[1:], card.head], strict=False):
        expects_value = key in _WAVEFORMS or (key not in ("dc", "") and not groups[key])
        if word.lowercase in _VALUES and not (
            expects_value and _is_param_name(card, word, following)
        ):
            key = word.lowercase
            if groups.pop(key, None) and key == "ac":
                card.notices.warn(word, f"{card.head.text} has two AC values; the last is used.")
            groups[key] = []
        elif key in _WAVEFORMS and (following.text != "=" or word.lowercase.strip("(") == "r"):
            groups[key].append(word)
            closed = word.text.count(")") > word.text.count("(")
            key = "dc" if closed else key
        elif word.text in ("=", "(", ")"):
            continue
        elif following.text == "=":
            # An r is a PWL waveform's repeat time.
            key = "r" if word.lowercase == "r" and "pwl" in groups else ""
            groups[key] = []
            if not key:
                stray.append(word)
        elif key and card.is_value(word) and len(groups[key]) < _VALUES.get(key, 1):
            balanced = word.text.count("(") == word.text.count(")")
            groups[key].append(word if balanced else _strip_brackets(word))
        elif key:
            stray.append(word)
    for word in stray[:1]:
        card.notices.warn(
            word,
            f"{word.text[:40]!r} on {card.head.text} is not read. Remove it, or put the "
            "expression that it belongs to in braces.",
        )
    return groups


def _strip_brackets(word: NetlistWord) -> NetlistWord:
    """Return a word without the brackets at its ends."""
    return word.substring(len(word.text) - len(word.text.lstrip("(")), len(word.text.rstrip(")")))


def _is_param_name(card: CardReader, word: NetlistWord, next_word: NetlistWord) -> bool:
    """Say whether a word that looks like a keyword is really a .param, as in SIN(0 1 freq)."""
    return (
        word.lowercase != "ac"
        and next_word.text != "="
        and card.scope.defines_param_or_function(word.lowercase)
    )


def _split_keyword_from_bracket(word: NetlistWord) -> Card:
    """Split a word where a keyword touches a bracket, as in AC(2) and SIN(0 1 1k)AC."""
    cuts = [] if word.text[0] in "{'\"" else [match.end() for match in _GLUED.finditer(word.text)]
    return [word.substring(start, end) for start, end in pairwise([0, *cuts, len(word.text)])]
