"""Splitting a netlist's text into statements, which SPICE calls cards, and those into words."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

LONGEST_LINE = 10_000  # vendors' libraries have long lines, but not this long

ENCRYPTED = "$encrypted"  # the card that stands for an encrypted stretch of a model

# $N_ starts a node that PSpice numbered, $D_ a digital one and $G_ a global one.
_COMMENT = re.compile(r";|(?<!\S)(?:\$(?![NDG]_)|//)", re.IGNORECASE)
_BRACES = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # up to three deep
_WORD = re.compile(rf"""{_BRACES}|'[^']*'|"[^"]*"|[^\s=,{{}}'"]+|[^\s,]""")
# Functions that are written with a space before their bracket, where that parts no arguments.
_CALLED = re.compile(r"\b(?:if|limit|min|max|abs|pwrs?|sqrt|exp|log|table|v|i)$", re.IGNORECASE)
_OPERATORS = "+-*/^<>=!&|?:"


class NetlistError(ValueError):
    """A fault in a netlist, whose message starts with the file and the line."""


class UnsupportedByEngineError(NetlistError):
    """The netlist may be valid SPICE, but uses something that the chosen solver cannot handle."""


class NetlistWord(NamedTuple):
    """One token of a netlist, with the file, line and columns where it was written."""

    text: str
    file: str
    line: int  # counted from 1
    start: int  # the columns that it covers
    end: int  # or -1 if the text is not one stretch of that line
    after_comma: bool = False
    place: str = ""  # in a schematic, the part and where it is on the sheet

    @property
    def lowercase(self) -> str:
        """The text in lower case, by which SPICE compares words."""
        return self.text.lower()

    @property
    def is_from_built_in_model(self) -> bool:
        """Whether this word comes from a model built into this package, and not a user's file."""
        return self.end < 0 and not self.place

    def error(self, message: str) -> NetlistError:
        """Return an error whose message starts with this word's file and line."""
        place = f", {self.place}" if self.place else ""
        return NetlistError(f"{self.file}: line {self.line}{place}: {message}")

    @contextmanager
    def adding_location_to_errors(self) -> Iterator[None]:
        """Within this `with` block, prefix this word's file and line to any ValueError.

        An error that has a file and a line already is left as it is.
        """
        try:
            yield
        except NetlistError:
            raise
        except ValueError as error:
            raise self.error(str(error)) from None

    def unsupported_by_engine_error(self, description: str) -> UnsupportedByEngineError:
        """Return an `UnsupportedByEngineError` with this word's file and line.

        `description` names valid SPICE that the chosen solver cannot handle, though another may.
        """
        return UnsupportedByEngineError(str(self.error(description)))

    def substring(self, start: int, end: int) -> NetlistWord:
        """Return `text[start:end]` as a new word, with its columns in the file adjusted."""
        in_place = self.end - self.start == len(self.text)
        last = self.start + end if in_place else -1
        return self._replace(text=self.text[start:end], start=self.start + start, end=last)


class NetlistWarningReporter:
    """Reports the warnings and errors of netlist parsing, prefixed with the file and the line.

    `refuse` raises ValueError, except while the saved results of an earlier run are being opened,
    which must succeed in spite of the fault.
    """

    def __init__(self, warn: Callable[[str], None], refuse: Callable[[str], None]) -> None:
        self._warn = warn
        self._refuse = refuse

    @classmethod
    def silent(cls) -> NetlistWarningReporter:
        """Return a reporter that discards all messages, for text that is parsed again or unused."""
        return cls(lambda message: None, lambda message: None)

    def warn(self, word: NetlistWord, message: str) -> None:
        """Warn of something at `word` that could change whether the circuit passes."""
        self._warn(str(word.error(message)))

    def refuse(self, word: NetlistWord, message: str) -> None:
        """Raise a NetlistError at the file and line of `word`.

        Only warn if the saved results of an earlier run are being opened.
        """
        self.raise_unless_stored_run(word.error(message))

    def raise_unless_stored_run(self, error: NetlistError) -> None:
        """Raise `error`, unless errors are being tolerated, as when a stored run is read."""
        try:
            self._refuse(str(error))
        except ValueError:
            raise error from None


Card = list[NetlistWord]


def split_into_words(path: str, line_number: int, line: str, start_column: int) -> Card:
    """Split one line of a netlist into words, from `start_column` up to any comment."""
    words = []
    line = _COMMENT.split(line, 1)[0]
    for match in _WORD.finditer(line, start_column):
        words.append(
            NetlistWord(
                match[0],
                path,
                line_number,
                *match.span(),
                "," in line[start_column : match.start()],
            )
        )
        start_column = match.end()
    return words


def split_into_cards(
    path: str, lines: list[str], warning_reporter: NetlistWarningReporter, first_line: int = 1
) -> Iterator[Card]:
    """Yield each statement of a netlist file as a list of words, with + lines joined.

    Comments and PSpice's .aliases blocks are left out. Each command of a control block becomes a
    statement that starts with the word .control.
    """
    card: Card = []
    script: NetlistWord | None = None
    aliases: NetlistWord | None = None
    is_encrypted = False
    ends_in_comma = False  # the last line that had words
    for number, line in enumerate(lines, first_line):
        first = line.lstrip()[:8].lower()
        if is_encrypted or first == "$cdnencs":  # PSpice's mark, up to $CDNENCFINISH
            if not is_encrypted:
                yield from filter(None, [card, [NetlistWord(ENCRYPTED, path, number, 0, -1)]])
                card = []
            is_encrypted = first != "$cdnencf"
            continue
        if aliases or first == ".aliases":
            aliases = (
                None if first == ".endalia" else aliases or NetlistWord(first, path, number, 0, 0)
            )
            continue
        if first == ".control" or first.startswith(".endc"):
            script = NetlistWord(".control", path, number, 0, 0) if first == ".control" else None
            continue
        if script or first.startswith("*#"):  # ngspice runs a line after *# as a command
            start = line.index("#") + 1 if first.startswith("*#") else 0
            words = split_into_words(path, number, line[:LONGEST_LINE], start)
            if words:
                yield [words[0]._replace(text=".control"), *words]
            continue
        if first.startswith(("*", "#")):
            continue
        if len(line) > LONGEST_LINE:
            raise NetlistWord("", path, number, 0, 0).error(
                f"is longer than the limit of {LONGEST_LINE} letters; continue it with +"
            )
        continued = first.startswith("+")
        words = split_into_words(path, number, line, line.index("+") + 1 if continued else 0)
        if continued and words and ends_in_comma:
            words[0] = words[0]._replace(after_comma=True)
        if words:
            ends_in_comma = line[words[-1].end :].lstrip().startswith(",")
        if continued or first.rstrip() == ")":  # a model's last bracket often lacks its +
            card += words
        elif words:
            if card:
                yield card
            card = words
    if aliases:
        raise aliases.error("this .aliases has no .endaliases; add one")
    if script:
        warning_reporter.warn(
            script, "this .control has no .endc, so no part after it is read. Add one."
        )
    if card:
        yield card


def split_positional_and_named(words: Card) -> tuple[Card, dict[str, NetlistWord], dict[str, str]]:
    """Separate a statement's positional words from its `name = value` settings.

    Return the words before the first setting, and two dicts by lower-case name: one of the values,
    and one of the names as they were spelt.
    """
    words = [word for word in words if word.lowercase != "params:"]
    signs = [i for i, word in enumerate(words) if word.text == "="]
    settings = {}
    spelt = {}
    for sign, following in zip(signs, [*signs[1:], len(words) + 1], strict=False):
        value = words[sign + 1 : following - 1]
        if not sign or not value:
            raise words[sign].error("an = needs a name before it and a value after it")
        name = words[sign - 1].text.removeprefix("params:").removeprefix("PARAMS:")
        settings[name.lower()] = join_words(value)
        spelt[name.lower()] = name
    return words[: signs[0] - 1] if signs else words, settings, spelt


def split_at_brackets(words: Card) -> Card:
    """Split words at parentheses, which are dropped. Text in braces or quotes stays whole."""
    return [
        word.substring(*match.span())
        for word in words
        for match in re.finditer(".+" if word.text[0] in "{'\"" else "[^()]+", word.text)
    ]


def join_words(words: Card) -> NetlistWord:
    """Join an expression that was written with spaces or commas into one word."""
    text = words[0].text
    last = words[0]
    for word in words[1:]:
        gap = word.start - last.end if word.line == last.line else 1
        between_operands = (
            text[-1] not in _OPERATORS + "({" and word.text[0] not in _OPERATORS + ")}"
        )
        inside = text.count("(") > text.count(")")
        called = word.text[0] == "(" and _CALLED.search(text)
        comma = word.after_comma or (gap and inside and between_operands and not called)
        text += ("," if comma else "").ljust(gap) + word.text
        last = word
    return words[0]._replace(text=text, end=last.end if last.line == words[0].line else -1)
