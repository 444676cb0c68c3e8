"""The tolerance that a value gets from random functions, or from choosing by a stepped index.

The value is worked out for each combination of its draws and steps. So a function that the file
defines means what its body says, whatever its name.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from design.symbolic.catalogue import CONSTANT_FUNCTIONS
from design.symbolic.expressions import Value, operation
from tolerance.spice.cards import NetlistError, Word
from tolerance.spice.numbers import NUMBER

if TYPE_CHECKING:
    from tolerance.spice.scopes import Scope

SIGMAS = 3  # the tolerance of a normal distribution
_DRAWS = (0.0, -1.0, -0.5, 0.5, 1.0)  # as shares of a random function's reach
_MOST_TRIALS = 4000  # for one value, which then takes about a second
_DIGITS = 9  # of a tolerance, which is a difference and so has lost the others to rounding

# Each function by its name and number of arguments: whether its reach is a share of its first one.
_RANDOM = {
    **dict.fromkeys([("mc", 2), ("unif", 2), ("wc", 2), ("wc", 3), ("gauss", 3)], True),
    **dict.fromkeys([("aunif", 2), ("limit", 2), ("wc_a", 2), ("wc_a", 3), ("agauss", 3)], False),
    **dict.fromkeys([("flat", 1), ("sunif", 1), ("gauss", 1), ("sgauss", 1)], False),
}
RANDOM_FUNCTIONS = {name for name, _ in _RANDOM}

_ARGUMENT = r"(?:[^(),]|\([^()]*\))*"
_CALL = re.compile(rf"""[\s{{'"]*(?P<name>\w+)\s*\(\s*(?P<nominal>{_ARGUMENT}?)\s*,""")
_OPERAND = re.compile(
    rf"""[\s{{('"]*(?P<nominal>{NUMBER.pattern}|[a-z_]\w*)\s*[-+*/]""", re.IGNORECASE
)
# A call or a name that is a factor of a product. A sign and brackets may come between.
_TERM = r"\b(?P<name>[a-z_]\w*)\b(?:\s*\((?:[^()]|\([^()]*\))*\))?"
_FACTORS = (
    re.compile(rf"\*[\s(+-]*{_TERM}", re.IGNORECASE),
    re.compile(rf"{_TERM}[\s)]*\*", re.IGNORECASE),
)


class Scatter(NamedTuple):
    amount: float
    relative: bool
    normal: bool = False  # the amount is then three sigma


class Lot(NamedTuple):
    """One draw that several parts share, and the share of its value by which it moves one."""

    name: str
    scatter: Scatter


class Scattered(NamedTuple):
    word: Word  # the text of the nominal value
    value: Value
    scatter: Scatter | None


@dataclass
class Trial:
    """One choice of the stepped .params and of the draws, which are 0 beyond those given."""

    steps: Mapping[str, float]
    draws: tuple[float, ...] = ()
    called: list[str] = field(default_factory=list)

    def draw(self, name: str) -> float:
        """Return the draw for the next call of a random function."""
        self.called.append(name)
        return (*self.draws[len(self.called) - 1 :], 0.0)[0]


def random_value(name: str, values: tuple[Value, ...], draw: Value) -> Value:
    """Return the value of a random function, given a draw between -1 and 1."""
    if (name, len(values)) not in _RANDOM:
        counts = " or ".join(str(count) for known, count in sorted(_RANDOM) if known == name)
        raise ValueError(f"{name}(...) is read with {counts} arguments, not {len(values)}")
    nominal, reach = values[:2] if len(values) > 1 else (0.0, values[0])
    if name in ("sunif", "sgauss"):
        reach = 1.0  # their argument means nothing
    if name.endswith("gauss"):
        sigmas = values[2] if len(values) == 3 else 1.0
        if sigmas == 0:
            raise ValueError(f"the last argument of {name}(...) must be above 0")
        reach = operation("Div", operation("Mult", float(SIGMAS), reach), sigmas)
    offset = operation("Mult", draw, reach)
    if _RANDOM[name, len(values)]:
        return operation("Mult", nominal, operation("Add", 1.0, offset))
    return operation("Add", nominal, offset)


def around(low: float, high: float, word: Word, normal: bool = False) -> Scattered:
    """Return the middle of a range as a value that has no text of its own to rewrite."""
    middle, relative = (low + high) / 2, low * high > 0
    amount = (high - low) / 2 / (abs(middle) if relative else 1)
    return Scattered(word._replace(end=-1), middle, Scatter(_rounded(amount), relative, normal))


def read_scattered(scope: Scope, word: Word) -> Scattered:
    """Return the nominal value in `word`, and its scatter if it has any."""
    try:
        found = _sampled(scope, word) if _scatters(scope, word) else None
        found = found or Scattered(word, scope.value(word), None)
    except NetlistError as error:
        # A stored run may hold such a call, whose second argument was taken for the tolerance.
        call = _CALL.match(word.text)
        if not call or call["name"].lower() not in RANDOM_FUNCTIONS:
            raise
        scope.notices.refuse_error(error)
        second = re.match(_ARGUMENT, word.text[call.end() :])
        size = abs(scope.number(word._replace(text=second[0] if second else "0")))
        relative = call["name"].lower() in ("mc", "wc", "unif", "gauss")
        nominal = word.piece(*call.span("nominal"))
        return Scattered(nominal, scope.value(nominal), Scatter(size, relative))
    if not (found.scatter and found.scatter.amount):
        names = scope.free_names(word)
        if "if(" in names and _random_calls(names):
            scope.notices.warn(
                word,
                f"{word.text[:60]} does not scatter as the netlist defines it. Step the index that "
                "it depends on, or give a tolerance in [parameters].",
            )
    return found


def is_random(scope: Scope, word: Word) -> bool:
    """Say whether an expression calls a built-in random function, itself or through a .func."""
    return not all(map(scope.defines, _random_calls(scope.free_names(word))))


def has_random_factor(scope: Scope, word: Word) -> bool:
    """Say whether an expression multiplies by a random call, or by a .param that holds one."""
    factors = (match for pattern in _FACTORS for match in pattern.finditer(word.text))
    return any(
        is_random(scope, word.piece(match.start("name"), match.end()))
        or scope.is_random_param(match["name"].lower())
        for match in factors
    )


def _sampled(scope: Scope, word: Word) -> Scattered:
    try:
        found = _around_its_nominal(scope, word)
        if found is None:
            outcomes, normal = _outcomes(scope, word)
            found = around(outcomes[0], outcomes[-1], word, normal)
    except NetlistError:
        if _chooses(scope.free_names(word)):
            raise
        # No one tolerance describes it, so each random call gets a parameter of its own.
        return Scattered(word, scope.value(word), None)
    amount, relative, normal = found.scatter or Scatter(0.0, False)
    if normal and relative and amount >= 1:
        raise word.error(f"three sigma of {word.text[:60]} reach zero; make sigma smaller")
    return found


def _random_calls(names: set[str]) -> set[str]:
    return names & {f"{name}(" for name in RANDOM_FUNCTIONS}


def _scatters(scope: Scope, word: Word) -> bool:
    names = scope.free_names(word)
    return is_random(scope, word) or (_chooses(names) and any(map(scope.steps_of, names)))


def _chooses(names: set[str]) -> bool:
    return bool(names & {f"{name}(" for name in ("if", *CONSTANT_FUNCTIONS)} - {"limit("})


def _around_its_nominal(scope: Scope, word: Word) -> Scattered | None:
    """Read a value that scatters around its first argument or operand, which can be designed."""
    match = _CALL.match(word.text) or _OPERAND.match(word.text)
    if not match or not match["nominal"] or match.groupdict().get("name", "").lower() == "if":
        return None
    start, end = match.span("nominal")
    nominal = word.piece(start, end)
    index = _chooses(scope.free_names(word)) and any(map(scope.steps_of, scope.free_names(nominal)))
    if index or _scatters(scope, nominal):
        return None
    value = scope.value(nominal)

    def offsets(x: float) -> tuple[list[float], bool]:
        text = f"{word.text[:start]}({x!r}){word.text[end:]}"
        outcomes, normal = _outcomes(scope, word._replace(text=text))
        return [outcome - x for outcome in outcomes], normal

    # A second nominal value shows whether the scatter is a share of it or a fixed amount.
    x = scope.nominal(value) or 1.0
    (once, normal), (twice, _) = offsets(x), offsets(2 * x)
    reach = max(-once[0], once[-1])

    def same(a: float, b: float) -> bool:
        return math.isclose(a, b, abs_tol=10**-_DIGITS * max(abs(x), reach))

    even = same(-once[0], once[-1])
    if not even and not any(same(offset, 0) for offset in once):
        return None
    for relative, growth in ((True, 2), (False, 1)):
        if same(twice[0], growth * once[0]) and same(twice[-1], growth * once[-1]):
            if not even:
                scope.notices.warn(
                    word, f"{word.text[:60]} scatters further to one side, which is taken for both."
                )
            amount = _rounded(reach / abs(x) if relative else reach)
            return Scattered(nominal, value, Scatter(amount, relative, normal and even))
    return None


def _outcomes(scope: Scope, word: Word) -> tuple[list[float], bool]:
    """Return the values that `word` takes in rising order, and whether they are normal."""
    steps = {
        name: found for name in sorted(scope.free_names(word)) if (found := scope.steps_of(name))
    }
    first = Trial({name: values[0] for name, values in steps.items()})
    scope.value(word, trial=first)
    if len(_DRAWS) ** len(first.called) * math.prod(map(len, steps.values())) > _MOST_TRIALS:
        raise word.error("the value has too many random calls and steps; give each a .param")
    outcomes = sorted(
        {
            scope.number(word, Trial(dict(zip(steps, chosen, strict=True)), draws))
            for chosen in product(*steps.values())
            for draws in product(_DRAWS, repeat=len(first.called))
        }
    )
    one_gauss = len(first.called) == 1 and first.called[0].endswith("gauss")
    return outcomes, one_gauss and len(outcomes) >= len(_DRAWS)


def _rounded(amount: float) -> float:
    return float(f"{amount:.{_DIGITS}g}")
