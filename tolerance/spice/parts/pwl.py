"""The forms of a PWL waveform that LTspice and PSpice have, as plain points for ngspice.

They are a file of points, times that count from the point before, REPEAT and the scale factors.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

from tolerance.spice.cards import Card, Word, split_at_brackets
from tolerance.spice.parts.reader import CardReader

MOST_POINTS = 100_000  # ngspice searches the points at every time step, so more take too long
_SCALES = ("time_scale_factor", "value_scale_factor")
_KEYWORDS = ("file", "repeat", "endrepeat", *_SCALES)
_FOREVER = -1  # as a count of repeats, which is how PSpice writes it too


class _Corner(NamedTuple):
    """One point of a piecewise linear waveform."""

    time: float
    level: Word


def plain_pwl_words(card: CardReader) -> Card:
    """Return the remaining words of a source's line, with any PWL waveform as plain points."""
    keys = [word.key.partition("(")[0] for word in card.words]
    if "pwl" not in keys:
        return card.words
    first = keys.index("pwl")
    words = [word for word in split_at_brackets(card.words[first:])[1:] if word.text != "="]
    is_relative = card.scope.ltspice and any(word.text[0] == "+" for word in words[2::2])
    if not (is_relative or any(word.key in _KEYWORDS for word in words)):
        return card.words
    reader = _PwlReader(card, words)
    texts = reader.read()
    unplaced = card.head._replace(end=-1)
    plain = [unplaced._replace(text=text) if isinstance(text, str) else text for text in texts]
    # The words that follow the waveform are taken from the line again, with their = signs.
    following = words[0] if words else None
    rest = [word for word in card.words if following and _position(word) >= _position(following)]
    return [*card.words[:first], *plain, *rest]


def _position(word: Word) -> tuple[int, int]:
    return word.line, word.start


class _PwlReader:
    """Consumes the `words` of one PWL waveform, and leaves those that follow it."""

    def __init__(self, card: CardReader, words: Card) -> None:
        self._card = card
        self._words = words
        self._scales = dict.fromkeys(_SCALES, 1.0)
        self._repeats_from: float | None = None  # the time from which the rest repeats for ever

    def read(self) -> list[str | Word]:
        """Return the words of the same waveform as ngspice writes it."""
        corners = self._read_corners()
        if not (self._card.reading.biased or self._card.reading.timed):
            return ["pwl", "(", "0", "0", ")"]  # An AC analysis does not need the points.
        if not corners or any(b.time <= a.time for a, b in pairwise(corners)):
            raise self._error("needs points whose times rise; check their order")
        time_scale, level_scale = self._scales.values()
        words: list[str | Word] = ["pwl", "("]
        for time, level in corners:
            scaled = f"{{{level_scale!r}*({level.text})}}"
            words += [repr(time * time_scale), level if level_scale == 1 else scaled]
        words.append(")")
        if self._repeats_from is not None:
            words += ["r", "=", repr(self._repeats_from * time_scale)]
        return words

    def _read_corners(self) -> list[_Corner]:
        """Read points up to an ENDREPEAT or to the end of the waveform. Times count from zero."""
        corners: list[_Corner] = []
        while self._words and self._repeats_from is None:
            key = self._words[0].key
            if key == "endrepeat" or not (key in _KEYWORDS or self._card.is_value(self._words[0])):
                break
            word = self._take_word()
            if key in _SCALES:
                self._scales[key] = self._card.scope.number(self._take_word())
            elif key == "file":
                self._append(corners, self._read_file(self._take_word()))
            elif key == "repeat":
                self._read_repeat(corners)
            else:
                corners.append(self._corner(word, self._take_word(), corners))
        return corners

    def _read_file(self, name: Word) -> list[_Corner]:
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
        corners: list[_Corner] = []
        for time, level in zip(words[::2], words[1::2], strict=True):
            corners.append(self._corner(time, level, corners))
        return corners

    def _read_repeat(self, corners: list[_Corner]) -> None:
        """Read what follows REPEAT up to its ENDREPEAT, and add it to `corners`."""
        is_endless = self._take_word().key == "forever"
        count = _FOREVER if is_endless else self._card.scope.number(self._take_word())
        period = self._read_corners()
        if self._take_word().key != "endrepeat" or count != int(count) or count < _FOREVER:
            raise self._error("needs the form REPEAT FOR n (points) ENDREPEAT, or REPEAT FOREVER")
        if not period:
            return
        if count * len(period) + len(corners) > MOST_POINTS:
            raise self._error(f"has more than the limit of {MOST_POINTS:,} points")
        if count != _FOREVER:
            for _ in range(int(count)):
                self._append(corners, period)
            return
        if self._card.head.key[0] != "v":
            raise self._error("cannot repeat for ever in a current source; write REPEAT FOR n")
        # The second period is the one that repeats, since it starts where a period ends.
        self._append(corners, period)
        self._repeats_from = corners[-1].time
        self._append(corners, period)

    def _append(self, corners: list[_Corner], more: list[_Corner]) -> None:
        """Add points whose times count from the last of `corners`."""
        start = corners[-1].time if corners else 0.0
        if corners and more and more[0].time == 0:
            number = self._card.scope.number
            if number(more[0].level) != number(corners[-1].level):
                raise self._error("jumps where it repeats; end it at the value at which it starts")
            more = more[1:]
        corners += [_Corner(start + time, level) for time, level in more]

    def _corner(self, time: Word, level: Word, earlier: list[_Corner]) -> _Corner:
        start = earlier[-1].time if earlier and time.text[0] == "+" else 0.0
        return _Corner(start + self._card.scope.number(time), level)

    def _take_word(self) -> Word:
        if not self._words:
            raise self._error("ends too early; each time needs a value, and REPEAT an ENDREPEAT")
        return self._words.pop(0)

    def _error(self, fault: str) -> ValueError:
        return self._card.head.error(f"the PWL of {self._card.head.text} {fault}")
