"""Reading the nodes, the value and the settings on a part's netlist line (its card)."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from design.symbolic.expressions import Value
from tolerance.spice.cards import Card, NetlistWord, join_words, split_positional_and_named
from tolerance.spice.expansion import CircuitInstance
from tolerance.spice.formulas import identifiers_in_expression
from tolerance.spice.numbers import NUMBER, number_from_match, repair_micro_and_ohm_signs
from tolerance.spice.scatter import LotTolerance, NetlistTolerance
from tolerance.spice.scopes import PartValueKind
from tolerance.spice.temperature import NetlistTemperatures

if TYPE_CHECKING:
    from tolerance.spice.parts.device_models import DeviceModel

# Ratings and initial conditions, which change no response, and settings that are read apart.
NO_EFFECT = {
    "ic", "noisy", "noise", "pwr", "v", "irms", "ipk", "mfg", "pn", "type", "bv_max", "tol",
    "temp", "dtemp", "tc", "tc1", "tc2", "tce",
}  # fmt: skip
# A rating after a slash, as in 100nF/50V/X7R: a voltage, a power, a current or a dielectric.
_RATING = re.compile(
    r"[\d./]+[mk]?(?:v(?:\d+|ac|dc)?|w|a)|[xyz]\d[p-v]|[cn]p?[0o]g?", re.IGNORECASE
)
_AFTER_SLASH = re.compile(r"/(1/\d+W|[^/]*)", re.IGNORECASE)
_ONE_SETTING = re.compile(r"""(?:\{.*\}|'.*'|".*"|\S+)(?:[\s,]+[-+.\d{]\S*)*""")
# A value with these letters is read as in SPICE, but was probably meant otherwise.
_TRAPS = {
    ("ohm", "M"): "M is milli in SPICE. Write meg for mega, or m for milli",
    ("F", "F"): "F is femto in SPICE. Write no letter for farads, or f for femto",
    ("F", "A"): "some simulators take A for atto. Write e-18",
    ("H", "A"): "some simulators take A for atto. Write e-18",
}
_SMALLEST_PERCENT = 0.1  # a smaller tol= is more often a share that was meant as a percentage


class NetlistParsingFlags(NamedTuple):
    """Flags for the aspects of a netlist to parse. What no specification needs is skipped."""

    biased: bool = False  # the sources' DC values
    simulated: bool = False  # the parts that only ngspice can solve
    timed: bool = False  # the sources' waveforms, and the parts' initial conditions
    noisy: bool = False  # the resistors' noise


@dataclass
class SharedCardParsingState:
    """The node numbers, models and settings that all parts of one circuit share while parsing."""

    reading: NetlistParsingFlags
    temperatures: NetlistTemperatures
    nodes: dict[str, int]
    read_data_file: Callable[[NetlistWord], Card]  # returns the words of the file that a word names
    models: dict[tuple[str, str], DeviceModel] = field(default_factory=dict)  # by scope and name


class CardReader:
    """Holds one element's netlist line while it is parsed, and evaluates its nodes and values.

    The element's class removes entries from `words` and `settings` as it reads them.
    """

    def __init__(
        self, card: Card, instance: CircuitInstance, shared: SharedCardParsingState
    ) -> None:
        self.head = card[0]
        self.all_words = card[1:]
        self._instance = instance
        self.scope = instance.scope
        self.notices = instance.scope.notices
        self.reading = shared.reading
        self.temperatures = shared.temperatures
        self._numbers = shared.nodes
        self.models = shared.models
        self.read_data_file = shared.read_data_file
        self.sensed: set[str] = set()  # the nodes that control the part, as they are named here
        self.tnom: Value | None = None  # that of the part's model, if it has its own
        self.flicker: dict[str, Value] = {}  # likewise, the parameters of its flicker noise
        self.name = self.hierarchical_part_name(self.head)
        self.rewind_for_rereading()

    def rewind_for_rereading(self) -> None:
        """Restore the words and settings, so that the card can be read again."""
        self.words = list(self.all_words)
        self.settings: dict[str, NetlistWord] = {}

    def words_without_leading_keyword(self, keyword: str) -> Card:
        """Return the line's remaining words, without the `keyword` with which they start.

        The keyword may be joined to what follows, as in "value(...)".
        """
        first, *rest = self.words
        glued = (
            [first.substring(len(keyword), len(first.text))] if first.lowercase != keyword else []
        )
        return glued + rest

    def hierarchical_part_name(self, word: NetlistWord) -> str:
        """Return the hierarchical name, like "x1.r2", of a part in the same subcircuit instance."""
        return self.scope.prefix.lower() + word.lowercase

    def node_number(self, name: str) -> int:
        """Return the circuit-wide number of the local node `name`, assigning one if it is new."""
        return self._numbers.setdefault(
            self._instance.hierarchical_node_name(name), len(self._numbers)
        )

    def register_controlling_nodes(self, plus: str, minus: str) -> tuple[int, int]:
        """Record two nodes as controlling this part, and return their numbers."""
        self.sensed |= {plus, minus}
        return self.node_number(plus), self.node_number(minus)

    def take_node_numbers(self, count: int, expected_nodes_text: str) -> tuple[int, ...]:
        """Consume `count` node names, and return their numbers.

        If there are fewer, the error says that the part needs `expected_nodes_text`, such as "two
        nodes".
        """
        names = self.words[:count]
        self.words = self.words[count:]
        if len(names) < count or any(word.text[0] in "={'" for word in names):
            raise self.head.error(f"{self.head.text} needs {expected_nodes_text}")
        return tuple(self.node_number(word.lowercase) for word in names)

    def take_settings_return_positionals(self) -> Card:
        """Move each `name = value` to `settings`, and return the words before them."""
        words, self.settings, _ = split_positional_and_named(self.words)
        return words

    def is_value(self, word: NetlistWord) -> bool:
        """Say whether a word is a number, an expression or a .param, not a keyword or a model."""
        formula = re.match(r"[-+(]*(?:[\d.{']|\w+\()", word.text)
        return bool(formula) or any(
            map(self.scope.defines_param_or_function, identifiers_in_expression(word))
        )

    def evaluate_part_value(
        self,
        words: Card,
        value_kind: PartValueKind,
        device_tolerance: NetlistTolerance | None = None,
        lot_tolerance: LotTolerance | None = None,
    ) -> Value:
        """Evaluate the part's value, or return the problem's parameter that replaces it.

        `device_tolerance` and `lot_tolerance` are the DEV and LOT tolerances of its .model.
        """
        if not words:
            raise self.head.error(f"{self.head.text} has no value; give it one")
        is_continued = words[0].text == "{"  # Its closing brace is on a later line.
        if len(words) > 1 and "(" not in words[0].text and not is_continued:
            raise words[1].error(
                f"{self.head.text} has {words[1].text[:40]!r} after its value. Write one value "
                "with a decimal point and no space; other options are not read."
            )
        whole = join_words(words)
        word, scatter = self._split_value_and_tolerance(whole, value_kind)
        notes = tuple(_AFTER_SLASH.findall(whole.text[len(word.text) :]))
        tol = self.settings.get("tol")
        if tol:
            percent = abs(self.scope.evaluate_constant(tol))
            scatter = NetlistTolerance(percent / (1 if "%" in tol.text else 100), True)
            doubtful = _SMALLEST_PERCENT if NUMBER.fullmatch(tol.text) else 1
            if "%" not in tol.text and 0 < percent < doubtful:
                self.notices.warn(
                    tol, f"tol={tol.text} is read as {percent:g}%. Write it with a % sign."
                )
        if device_tolerance and scatter:
            self.notices.warn(
                word, f"{self.head.text} has two tolerances; its model's is not used."
            )
        return self.scope.evaluate_part_or_param_value(
            self.scope.prefix + self.head.text,
            value_kind,
            word,
            scatter or device_tolerance,
            lot_tolerance,
            notes,
        )

    def _split_value_and_tolerance(
        self, word: NetlistWord, value_kind: PartValueKind
    ) -> tuple[NetlistWord, NetlistTolerance | None]:
        """Split a value like 100nF/50V/10% into its number and its tolerance."""
        first = word.text.partition("/")[0]
        scatter = None
        number = NUMBER.match(repair_micro_and_ohm_signs(word.text))
        if not number:
            return word, None
        notes = _AFTER_SLASH.findall(word.text)
        shares = [note.lstrip("±") for note in notes if re.fullmatch(r"±?\d*\.?\d+%", note)]
        rated = len(shares) + sum(bool(_RATING.fullmatch(note)) for note in notes) == len(notes)
        if (
            number[0] == repair_micro_and_ohm_signs(first)
            and rated
            and len(shares) < 2
            and first[-1] not in "Vv"
        ):
            word = word.substring(0, len(first))
            scatter = NetlistTolerance(float(shares[0][:-1]) / 100, True) if shares else None
            letters = first.lstrip("0123456789.")
            trap = _TRAPS.get((value_kind.unit, letters))
            if trap or letters == "%":
                why = trap or "ngspice ignores a % sign. Write a plain number"
                self.notices.warn(
                    word, f"{first} is read as {number_from_match(number):g}, but {why}."
                )
        elif re.match(r"[-+/]\.?\d", number.string[number.end() :]):
            self.notices.refuse(
                word,
                f"{word.text[:40]!r} could be arithmetic, or a value and a note. Put arithmetic "
                "in braces, and give a rating its unit, as in 10u/25V",
            )
        return word, scatter

    def take_parallel_multiplier(self) -> Value:
        """Take m=, the number of copies of the part in parallel."""
        return (
            self.scope.evaluate_expression(self.settings.pop("m")) if "m" in self.settings else 1.0
        )

    def consume_named_setting(self, setting_name: str, value_kind: PartValueKind) -> Value:
        """Consume and evaluate a named setting, which a parameter like "T1.td" may replace."""
        name = f"{self.scope.prefix}{self.head.text}.{setting_name}"
        return self.scope.evaluate_part_or_param_value(
            name, value_kind, self.settings.pop(setting_name)
        )

    def refuse_unread_settings(self) -> None:
        """Refuse any setting that has not been read and could change the part."""
        for key in self.settings.keys() - NO_EFFECT:
            raise self.settings[key].error(f"{key}= on {self.head.text} is not read; remove it")
        for key, word in self.settings.items():
            if not _ONE_SETTING.fullmatch(word.text):
                self.notices.warn(word, f"{key}={word.text[:40]} ends in text that is not read.")
