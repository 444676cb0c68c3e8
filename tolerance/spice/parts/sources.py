"""Independent voltage and current sources."""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import pairwise

from design.circuits.mna.equations import Equations, Pair
from design.symbolic.expressions import Value, operation, references
from tolerance.spice.cards import Card, Word, split_at_brackets
from tolerance.spice.deck import Deck
from tolerance.spice.parts.base import SpicePart
from tolerance.spice.parts.modulation import ARGUMENTS, Modulation, read_modulation, sine_burst
from tolerance.spice.parts.passives import parasitics
from tolerance.spice.parts.pulses import ltspice_pulse
from tolerance.spice.parts.pwl import plain_pwl_words
from tolerance.spice.parts.reader import CardReader
from tolerance.spice.scopes import ValueKind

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
    modulation: Modulation | None = None  # added to the waveform, which then only holds the start
    copies: float = 1.0
    port: tuple[float, float] | None = None  # ngspice's portnum and z0

    @classmethod
    def read(cls, card: CardReader) -> Iterator[SpicePart]:
        ends = card.nodes(2, "two nodes")
        number = card.scope.number
        card.words = plain_pwl_words(card)
        groups = _words_by_keyword(card)
        drive = _ac_amplitude(card, groups)
        copies = number(groups["m"][0]) if groups.get("m") else 1.0
        if copies != 1 and cls is VoltageSource:
            card.notices.refuse(card.head, "m= on a voltage source is not read; remove it")
            copies = 1.0
        card.settings = {key: groups[key][0] for key in ("rser", "cpar", "tol") if groups.get(key)}
        level = _dc_level(card, groups, cls.role) if card.reading.biased else 0.0
        if "tol" in card.settings and (level == 0 if card.reading.biased else drive):
            card.notices.warn(
                card.head, f"tol= on {card.head.text} has no effect; it is for a DC value."
            )
        extras, ends = parasitics(card, ends) if cls is VoltageSource else ([], ends)
        card.finish()
        if ends == (0, 0) and [word.key for word in card.words if word.key != "dc"] == ["0"]:
            return  # HSPICE netlists tie gnd to 0 with such a source, and here they are one node
        port = None
        if groups.get("portnum"):
            port = number(groups["portnum"][0]), number(groups["z0"][0]) if groups.get("z0") else 50
        waveform, modulation = _waveform(card, groups, level) if card.reading.timed else ((), None)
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
        plus, minus = deck.pins(self)
        if self.modulation and self.currents:
            middle = deck.helper_name(self.name, "carrier")
            deck.add("b", self.name, middle, minus, f"v={self.modulation.change(deck)}")
            minus = middle
        elif self.modulation:
            current = f"i={deck.number(self.copies)}*({self.modulation.change(deck)})"
            deck.add("b", self.name, plus, minus, current)
        words = ["dc", deck.number(self.values[0])]
        if self.drive:
            size, angle = cmath.polar(self.drive)
            words += ["ac", deck.number(size), deck.number(math.degrees(angle))]
        words += [word if isinstance(word, str) else deck.number(word) for word in self.waveform]
        if self.copies != 1:
            words.append(f"m={deck.number(self.copies)}")
        deck.add("v" if self.currents else "i", self.name, plus, minus, *words)


class VoltageSource(IndependentSource, letter="V"):
    role = ValueKind("V")
    noun = "voltage source"
    currents = 1
    is_ammeter = True

    def stamp(self, equations: Equations) -> None:
        branch = equations.branch(self.ends, equations.current(self.name))
        equations.drives.append((branch, self.drive))
        equations.bias(branch, self.values[0], -1.0)


class CurrentSource(IndependentSource, letter="I"):
    role = ValueKind("A")

    def stamp(self, equations: Equations) -> None:
        equations.drives.append((self.ends, -self.drive * self.copies))
        equations.bias(self.ends, self.values[0], self.copies)

    def links(self, sensed: Set[int]) -> list[Pair]:
        return []


def _waveform_keyword(groups: Groups) -> str:
    """Return the keyword of a source's waveform, such as "pulse", or "" if it has none."""
    return next((key for key in groups if key in _WAVEFORMS), "")


def _ac_amplitude(card: CardReader, groups: Groups) -> complex:
    if "ac" not in groups and "acmag" not in groups:
        return 0j
    magnitude = 1.0
    degrees = 0.0
    for key, words in groups.items():  # a later keyword overrides an earlier one
        if key in ("ac", "acmag") and words:
            magnitude = card.scope.number(words[0])
        if (key, len(words)) in (("ac", 2), ("acphase", 1)):
            degrees = card.scope.number(words[-1])
    return cmath.rect(magnitude, math.radians(degrees))


def _dc_level(card: CardReader, groups: Groups, role: ValueKind) -> Value:
    """Return a source's DC value. As in ngspice, it defaults to the start of the waveform."""
    shape = _waveform_keyword(groups)
    if groups["dc"] or not shape or shape in _WITHOUT_OFFSET:
        return card.value(groups["dc"] or [card.head._replace(text="0", end=-1)], role)
    words = split_at_brackets(groups[shape])
    first = words[1:2] if shape == "pwl" else words[:1]
    starts_before_zero = shape == "pwl" and first and words[0].text.startswith("-")
    if starts_before_zero or not (first and card.is_value(words[0])):
        raise card.head.error(
            f"the start of the waveform of {card.head.text} is not read; give its value at the "
            "operating point, as in DC 0"
        )
    offset = card.value(first, role)
    lead = _sine_start_offset(card, shape, words)
    return offset if lead == 0 else operation("Add", offset, lead)


def _waveform(card: CardReader, groups: Groups, level: Value) -> tuple[Waveform, Modulation | None]:
    """Parse a source's PULSE, SIN or other waveform, and return (its words, any modulation).

    If the source has no separate DC value, the waveform starts at the value `level`.
    """
    shape = _waveform_keyword(groups)
    name = card.head.text
    words = split_at_brackets(groups.get(shape, []))
    if "wavefile" in groups:
        raise card.head.error(f"{name} reads a sound file, which is not done; use SINE or PWL")
    if not shape:
        return (), None
    end = next((i for i, word in enumerate(words) if word.key == "r"), len(words))
    values = list(map(card.scope.value, words[:end]))
    if len(values) > _MOST_VALUES.get(shape, math.inf) and not card.scope.ltspice:
        card.notices.warn(card.head, f"the count of cycles of {name} is not read, so it runs on.")
        values = values[: _MOST_VALUES[shape]]
    if groups["dc"] and references(level) - references(*values):
        card.notices.warn(
            card.head,
            f"a transient follows the waveform of {name}, and not its DC value, which varies. "
            "Use a .param in both.",
        )
    elif not groups["dc"] and shape not in _WITHOUT_OFFSET:
        offset = operation("Sub", level, _sine_start_offset(card, shape, words))
        values[1 if shape == "pwl" else 0] = offset
    if shape == "pulse" and card.scope.ltspice:
        shape, values = ltspice_pulse(card, values)
    elif shape.startswith("sin") and len(values) > _MOST_VALUES[shape]:
        burst = sine_burst(values)
        if card.scope.nominal(burst.arguments["cycles"]):
            return ("pwl(", 0.0, burst.start, ")"), burst
        values = values[: _MOST_VALUES[shape]]
    if shape in ARGUMENTS:
        modulation = read_modulation(card, shape, values)
        return ("pwl(", 0.0, modulation.start, ")"), modulation
    waveform: Waveform = (f"{shape.replace('sine', 'sin')}(", *values, ")")
    for word in words[end + 2 : end + 3] or groups.get("r", []):
        waveform += ("r=", card.scope.value(word))
    for word in groups.get("td", []):
        waveform += ("td=", card.scope.value(word))
    return waveform, None


def _sine_start_offset(card: CardReader, shape: str, words: Card) -> Value:
    """Return amplitude * sin(phase) for a SIN source: its value at time zero less its offset."""
    if not shape.startswith("sin") or len(words) < 6:
        return 0.0
    share = math.sin(math.radians(card.scope.number(words[5])))
    return operation("Mult", share, card.scope.value(words[1]))


def _words_by_keyword(card: CardReader) -> Groups:
    """Group the words of a source's line by keyword, such as DC, AC or PULSE.

    Warn of any other text.
    """
    groups: Groups = {"dc": []}
    key = "dc"  # the keyword that values now belong to, or "" after a setting that is not known
    stray: list[Word] = []
    words = [piece for word in card.words for piece in _split_at_brackets(word)]
    for word, following in zip(words, [*words[1:], card.head], strict=False):
        expects_value = key in _WAVEFORMS or (key not in ("dc", "") and not groups[key])
        if word.key in _VALUES and not (expects_value and _is_param_name(card, word, following)):
            key = word.key
            if groups.pop(key, None) and key == "ac":
                card.notices.warn(word, f"{card.head.text} has two AC values; the last is used.")
            groups[key] = []
        elif key in _WAVEFORMS and (following.text != "=" or word.key.strip("(") == "r"):
            groups[key].append(word)
            closed = word.text.count(")") > word.text.count("(")
            key = "dc" if closed else key
        elif word.text in ("=", "(", ")"):
            continue
        elif following.text == "=":
            key = "r" if word.key == "r" and "pwl" in groups else ""  # a waveform's repeat time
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


def _strip_brackets(word: Word) -> Word:
    """Return a word without the brackets at its ends."""
    return word.piece(len(word.text) - len(word.text.lstrip("(")), len(word.text.rstrip(")")))


def _is_param_name(card: CardReader, word: Word, following: Word) -> bool:
    """Say whether a word that looks like a keyword is really a .param, as in SIN(0 1 freq)."""
    return word.key != "ac" and following.text != "=" and card.scope.defines(word.key)


def _split_at_brackets(word: Word) -> Card:
    """Split a word where a keyword touches a bracket, as in AC(2) and SIN(0 1 1k)AC."""
    cuts = [] if word.text[0] in "{'\"" else [match.end() for match in _GLUED.finditer(word.text)]
    return [word.piece(start, end) for start, end in pairwise([0, *cuts, len(word.text)])]
