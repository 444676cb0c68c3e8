"""The multiplier m= of a subcircuit instance: the number of its copies in parallel."""

from __future__ import annotations

import re

from tolerance.spice.cards import Card, join_words, split_positional_and_named

_MULTIPLIED = "rcldqjzmigb"  # the parts whose current grows with their own m=
_UNCHANGED = "vex"  # Copies of a voltage source are one. An instance passes the number on.
_SENSES_CURRENT = re.compile(r"(?<![\w.])i ?\(")


def with_parallel_multiplier(card: Card, parallel_copies: float) -> Card:
    """Return a part's statement with its m= multiplied by `parallel_copies`.

    `parallel_copies` is the m= of the subcircuit instances around the part. A voltage source is
    returned unchanged, and a part that cannot be multiplied raises an error.
    """
    head = card[0]
    letter = head.lowercase[0]
    if parallel_copies == 1:
        return card
    text = join_words(card).lowercase
    # A current in one copy is not that of the part that stands for all of them.
    if letter not in _MULTIPLIED + _UNCHANGED or _SENSES_CURRENT.search(text):
        raise head.error(
            f"{head.text} lies in a subcircuit with m={parallel_copies:g}, which cannot be applied "
            "to it; write an instance for each copy"
        )
    settings = split_positional_and_named(card[1:])[1]
    if letter in _UNCHANGED or (letter == "b" and "v" in settings):
        return card
    stated = settings["m"].text.strip("{}'") if "m" in settings else "1"
    # A later setting replaces an earlier one.
    added = (
        "m",
        "=",
        f"{{({stated})*{parallel_copies!r}}}",
    )
    return [*card, *(head._replace(text=word, end=-1) for word in added)]
