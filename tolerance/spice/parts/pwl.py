"""The forms of a PWL waveform that LTspice and PSpice have, as plain points for ngspice.

They are a file of points, times that count from the point before, REPEAT and the scale factors.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

from tolerance.spice.cards import Card, NetlistWord, split_at_brackets
from tolerance.spice.parts.reader import CardReader

MOST_POINTS = 100_000  # ngspice searches the points at every time step, so more take too long
_SCALES = ("time_scale_factor", "value_scale_factor")
_KEYWORDS = ("file", "repeat", "endrepeat", *_SCALES)
_FOREVER = -1  # as a count of repeats, which is how PSpice writes it too


class _PwlPoint(NamedTuple):
    """One point of a piecewise linear waveform."""

    time: float
    level: NetlistWord


def expand_pwl_to_plain_points(card: CardReader) -> Card:
    """Return a source line's remaining words, with any PWL expanded to time and value pairs.

    That replaces the forms of LTspice and PSpice: a data file, relative times, REPEAT and scale
    factors.
    """
    keys = [word.lowercase.partition("(")[0] for word in card.words]
    if "pwl" not in keys:
        return card.words
    first = keys.index("pwl")
    words = [word for word in split_at_brackets(card.words[first:])[1:] if word.text != "="]
    is_relative = card.scope.is_ltspice_netlist and any(word.text[0] == "+" for word in words[2::2])
    if not (is_relative or any(word.lowercase in _KEYWORDS for word in words)):
        return card.words
    reader = _PwlReader(card, words)
    texts = reader.read()
    unplaced = card.head._replace(end=-1)
    plain = [unplaced._replace(text=text) if isinstance(text, str) else text for text in texts]
    # The words that follow the waveform are taken from the line again, with their = signs.
    following = words[0] if words else None
    rest = [
        word
        for word in card.words
        if following and _line_and_column_of_word(word) >= _line_and_column_of_word(following)
    ]
    return [*card.words[:first], *plain, *rest]


def _line_and_column_of_word(word: NetlistWord) -> tuple[int, int]:
    return word.line, word.start


class _PwlReader:
    """Consumes the `words` of one PWL waveform, and leaves those that follow it."""

    def __init__(self, card: CardReader, words: Card) -> None:
        self._card = card
        self._words = words
        self._scales = dict.fromkeys(_SCALES, 1.0)
        self._repeats_from: float | None = None  # the time from which the rest repeats for ever

    def read(self) -> list[str | NetlistWord]:
        """Parse the PWL waveform, and return it as words in ngspice's plain syntax."""
        corners = self._read_time_value_points()
        if not (self._card.reading.biased or self._card.reading.timed):
            return ["pwl", "(", "0", "0", ")"]  # An AC analysis does not need the points.
        if not corners or any(b.time <= a.time for a, b in pairwise(corners)):
            raise self._error("needs points whose times rise; check their order")
        time_scale, level_scale = self._scales.values()
        words: list[str | NetlistWord] = ["pwl", "("]
        for time, level in corners:
            scaled = f"{{{level_scale!r}*({level.text})}}"
            words += [repr(time * time_scale), level if level_scale == 1 else scaled]
        words.append(")")
        if self._repeats_from is not None:
            words += ["r", "=", repr(self._repeats_from * time_scale)]
        return words

    def _read_time_value_points(self) -> list[_PwlPoint]:
        """Read points up to an ENDREPEAT or to the end of the waveform. Times count from zero."""
        corners: list[_PwlPoint] = []
        while self._words and self._repeats_from is None:
            key = self._words[0].lowercase
            if key == "endrepeat" or not (key in _KEYWORDS or self._card.is_value(self._words[0])):
                break
            word = self._take_word()
            if key in _SCALES:
                self._scales[key] = self._card.scope.evaluate_constant(self._take_word())
            elif key == "file":
                self._append_time_shifted_points(
                    corners, self._read_points_from_file(self._take_word())
                )
            elif key == "repeat":
                self._read_repeat_block(corners)
            else:
                corners.append(self._parse_time_value_point(word, self._take_word(), corners))
        return corners

    def _read_points_from_file(self, name: NetlistWord) -> list[_PwlPoint]:
        if not (self._card.reading.biased or self._card.reading.timed):
            return []
        words = split_at_brackets(self._card.read_data_file(name))
        if len(words) > 2 * MOST_POINTS:
            raise self._error(f"has more than the limit of {MOST_POINTS:,} points")
        for word in words:
            if word.text[0] not in "+-.0123456789":
                raise word.error("a PWL file holds only times and values; remove this text")
        if len(words) % 2:
            raise words[-1].error("the last time has no value; give it one")
        corners: list[_PwlPoint] = []
        for time, level in zip(words[::2], words[1::2], strict=True):
            corners.append(self._parse_time_value_point(time, level, corners))
        return corners

    def _read_repeat_block(self, pwl_points: list[_PwlPoint]) -> None:
        """Read a PWL's REPEAT ... ENDREPEAT block, and add its points to `pwl_points`."""
        is_endless = self._take_word().lowercase == "forever"
        count = _FOREVER if is_endless else self._card.scope.evaluate_constant(self._take_word())
        period = self._read_time_value_points()
        if self._take_word().lowercase != "endrepeat" or count != int(count) or count < _FOREVER:
            raise self._error("needs the form REPEAT FOR n (points) ENDREPEAT, or REPEAT FOREVER")
        if not period:
            return
        if count * len(period) + len(pwl_points) > MOST_POINTS:
            raise self._error(f"has more than the limit of {MOST_POINTS:,} points")
        if count != _FOREVER:
            for _ in range(int(count)):
                self._append_time_shifted_points(pwl_points, period)
            return
        if self._card.head.lowercase[0] != "v":
            raise self._error("cannot repeat for ever in a current source; write REPEAT FOR n")
        # The second period is the one that repeats, since it starts where a period ends.
        self._append_time_shifted_points(pwl_points, period)
        self._repeats_from = pwl_points[-1].time
        self._append_time_shifted_points(pwl_points, period)

    def _append_time_shifted_points(
        self, pwl_points: list[_PwlPoint], new_points: list[_PwlPoint]
    ) -> None:
        """Append `new_points` to `pwl_points`, shifted in time.

        Their times count from the last point that is there already.
        """
        start = pwl_points[-1].time if pwl_points else 0.0
        if pwl_points and new_points and new_points[0].time == 0:
            number = self._card.scope.evaluate_constant
            if number(new_points[0].level) != number(pwl_points[-1].level):
                raise self._error("jumps where it repeats; end it at the value at which it starts")
            new_points = new_points[1:]
        pwl_points += [_PwlPoint(start + time, level) for time, level in new_points]

    def _parse_time_value_point(
        self, time: NetlistWord, value_word: NetlistWord, earlier_points: list[_PwlPoint]
    ) -> _PwlPoint:
        start = earlier_points[-1].time if earlier_points and time.text[0] == "+" else 0.0
        return _PwlPoint(start + self._card.scope.evaluate_constant(time), value_word)

    def _take_word(self) -> NetlistWord:
        if not self._words:
            raise self._error("ends too early; each time needs a value, and REPEAT an ENDREPEAT")
        return self._words.pop(0)

    def _error(self, message: str) -> ValueError:
        return self._card.head.error(f"the PWL of {self._card.head.text} {message}")
