"""The values that a .step line gives to a .param."""

from __future__ import annotations

import math
import random
from collections.abc import Callable
from typing import NamedTuple

from tolerance.spice.cards import Card, NetlistWord

# Of a long sweep, its ends and this many other steps are tried. A binary digit of the index then
# stays the same in all of them once in 2**24.
_SAMPLED_STEPS = 24
_LOGARITHMIC = {"dec": 10.0, "oct": 2.0}


class SteppedParam(NamedTuple):
    """A .param that a .step line varies, with the values that it takes."""

    word: NetlistWord  # the name of the .param
    values: list[float]  # rising, and including both ends


def read_step_directive(
    card: Card, evaluate_word: Callable[[NetlistWord], float]
) -> SteppedParam | None:
    """Parse a .step line into the stepped .param and its values.

    Return None if the line steps something else or cannot be read. The function `evaluate_word`
    evaluates a word.
    """
    words = [word for word in card[1:] if word.text != "="]
    scale = next(
        (word.lowercase for word in words[:4] if word.lowercase in ("lin", *_LOGARITHMIC)), "lin"
    )
    words = [word for word in words if word.lowercase != scale]
    if len(words) < 4 or words[0].lowercase != "param":
        return None
    listed = words[2].lowercase == "list"
    try:
        numbers = [evaluate_word(word) for word in words[3 if listed else 2 :]]
        if listed:
            return SteppedParam(words[1], sorted(set(numbers)))
        start, stop, size = numbers
        logarithmic = scale in _LOGARITHMIC
        if logarithmic:
            count = math.ceil(abs(math.log(stop / start, _LOGARITHMIC[scale]) * size))
        else:
            count = math.ceil(abs((stop - start) / size))
        inner = random.Random(0).sample(range(count), min(count, _SAMPLED_STEPS))
    except (ValueError, ArithmeticError):
        return None
    indices = [*inner, count - 1] if count else []
    if logarithmic:
        values = [start * (stop / start) ** (i / count) for i in indices]
    else:
        values = [start + math.copysign(i * size, stop - start) for i in indices]
    return SteppedParam(words[1], sorted({start, stop, *values}))
