"""Finding the tolerance that random functions or a stepped index give to a value.

The value is worked out for each combination of its draws and steps. So a function that the netlist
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
from design.symbolic.expressions import Value, build_or_fold_expression
from tolerance.spice.cards import NetlistError, NetlistWord
from tolerance.spice.numbers import NUMBER

if TYPE_CHECKING:
    from tolerance.spice.scopes import ParamScope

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


class NetlistTolerance(NamedTuple):
    """A tolerance from the netlist: a fraction of the value if `relative`, or else absolute."""

    amount: float
    relative: bool
    normal: bool = False  # the amount is then three sigma


class LotTolerance(NamedTuple):
    """A tolerance that several parts share, so that they all move together."""

    name: str
    scatter: NetlistTolerance


class TolerancedValue(NamedTuple):
    """A nominal value with its tolerance, if it has one."""

    word: NetlistWord  # the text of the nominal value
    value: Value
    scatter: NetlistTolerance | None


@dataclass
class StepAndRandomDrawValues:
    """One combination of .step values and random numbers, at which an expression is evaluated."""

    steps: Mapping[str, float]
    draws: tuple[float, ...] = ()
    called: list[str] = field(default_factory=list)

    def next_random_draw(self, name: str) -> float:
        """Return the number from -1 to 1 that the next call of a random function is to use."""
        self.called.append(name)
        index = len(self.called) - 1
        return self.draws[index] if index < len(self.draws) else 0.0


def evaluate_random_function(name: str, values: tuple[Value, ...], draw: Value) -> Value:
    """Evaluate a SPICE random function, like mc or gauss, for a given `draw` from -1 to 1.

    `values` are the function's arguments. For a normal distribution, a draw of 1 is three sigma.
    """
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
        reach = build_or_fold_expression(
            "Div", build_or_fold_expression("Mult", float(SIGMAS), reach), sigmas
        )
    offset = build_or_fold_expression("Mult", draw, reach)
    if _RANDOM[name, len(values)]:
        return build_or_fold_expression(
            "Mult", nominal, build_or_fold_expression("Add", 1.0, offset)
        )
    return build_or_fold_expression("Add", nominal, offset)


def range_as_midpoint_and_tolerance(
    low: float, high: float, word: NetlistWord, is_gaussian: bool = False
) -> TolerancedValue:
    """Convert the range from `low` to `high` into its midpoint and a tolerance.

    The midpoint is written nowhere in the netlist, so a new value cannot be written back.
    """
    middle = (low + high) / 2
    relative = low * high > 0
    amount = (high - low) / 2 / (abs(middle) if relative else 1)
    return TolerancedValue(
        word._replace(end=-1),
        middle,
        NetlistTolerance(_round_tolerance(amount), relative, is_gaussian),
    )


def evaluate_nominal_and_tolerance(scope: ParamScope, word: NetlistWord) -> TolerancedValue:
    """Evaluate an expression like mc(1k, 0.05) into its nominal value and any tolerance."""
    try:
        scattered = (
            _find_tolerance_by_sampling(scope, word) if _is_random_or_stepped(scope, word) else None
        )
        scattered = scattered or TolerancedValue(word, scope.evaluate_expression(word), None)
    except NetlistError as error:
        # A stored run may hold such a call, whose second argument was taken for the tolerance.
        call = _CALL.match(word.text)
        if not call or call["name"].lower() not in RANDOM_FUNCTIONS:
            raise
        scope.notices.raise_unless_stored_run(error)
        second = re.match(_ARGUMENT, word.text[call.end() :])
        size = abs(scope.evaluate_constant(word._replace(text=second[0] if second else "0")))
        relative = call["name"].lower() in ("mc", "wc", "unif", "gauss")
        nominal = word.substring(*call.span("nominal"))
        return TolerancedValue(
            nominal, scope.evaluate_expression(nominal), NetlistTolerance(size, relative)
        )
    if not (scattered.scatter and scattered.scatter.amount):
        names = scope.names_used_through_functions(word)
        if "if(" in names and _random_function_names_among(names):
            scope.notices.warn(
                word,
                f"{word.text[:60]} does not scatter as the netlist defines it. Step the index that "
                "it depends on, or give a tolerance in [parameters].",
            )
    return scattered


def calls_random_function(scope: ParamScope, word: NetlistWord) -> bool:
    """Say whether an expression calls a random function like mc, directly or through a .func."""
    return not all(
        map(
            scope.defines_param_or_function,
            _random_function_names_among(scope.names_used_through_functions(word)),
        )
    )


def has_random_factor(scope: ParamScope, word: NetlistWord) -> bool:
    """Say whether an expression has a random factor, as in 1k * gauss(0.1).

    A factor that is a random .param counts too.
    """
    factors = (match for pattern in _FACTORS for match in pattern.finditer(word.text))
    return any(
        calls_random_function(scope, word.substring(match.start("name"), match.end()))
        or scope.is_random_param(match["name"].lower())
        for match in factors
    )


def _find_tolerance_by_sampling(scope: ParamScope, word: NetlistWord) -> TolerancedValue:
    """Find an expression's tolerance by evaluating it over its random draws and .step values."""
    try:
        scattered = _parse_nominal_and_tolerance(scope, word)
        if scattered is None:
            outcomes, normal = _values_over_draws_and_steps(scope, word)
            scattered = range_as_midpoint_and_tolerance(outcomes[0], outcomes[-1], word, normal)
    except NetlistError:
        if _has_piecewise_function(scope.names_used_through_functions(word)):
            raise
        # No one tolerance describes it, so each random call gets a parameter of its own.
        return TolerancedValue(word, scope.evaluate_expression(word), None)
    amount, relative, normal = scattered.scatter or NetlistTolerance(0.0, False)
    if normal and relative and amount >= 1:
        raise word.error(f"three sigma of {word.text[:60]} reach zero; make sigma smaller")
    return scattered


def _random_function_names_among(names: set[str]) -> set[str]:
    return names & {f"{name}(" for name in RANDOM_FUNCTIONS}


def _is_random_or_stepped(scope: ParamScope, word: NetlistWord) -> bool:
    """Say whether an expression is random, or selects its value by a .param that .step varies."""
    names = scope.names_used_through_functions(word)
    return calls_random_function(scope, word) or (
        _has_piecewise_function(names) and any(map(scope.stepped_values_of, names))
    )


def _has_piecewise_function(names: set[str]) -> bool:
    """Say whether an expression's `names` include a piecewise function like if, min or floor."""
    return bool(names & {f"{name}(" for name in ("if", *CONSTANT_FUNCTIONS)} - {"limit("})


def _parse_nominal_and_tolerance(scope: ParamScope, word: NetlistWord) -> TolerancedValue | None:
    """Parse a value like mc(1k, 0.1), whose first argument or operand is its nominal value.

    Return None if it has another form. Only a value of this form can be changed by the optimiser.
    """
    match = _CALL.match(word.text) or _OPERAND.match(word.text)
    if not match or not match["nominal"] or match.groupdict().get("name", "").lower() == "if":
        return None
    start, end = match.span("nominal")
    nominal = word.substring(start, end)
    index = _has_piecewise_function(scope.names_used_through_functions(word)) and any(
        map(scope.stepped_values_of, scope.names_used_through_functions(nominal))
    )
    if index or _is_random_or_stepped(scope, nominal):
        return None
    value = scope.evaluate_expression(nominal)

    def offsets(x: float) -> tuple[list[float], bool]:
        text = f"{word.text[:start]}({x!r}){word.text[end:]}"
        outcomes, normal = _values_over_draws_and_steps(scope, word._replace(text=text))
        return [outcome - x for outcome in outcomes], normal

    # A second nominal value shows whether the scatter is a share of it or a fixed amount.
    x = scope.evaluate_at_netlist_values(value) or 1.0
    (once, normal) = offsets(x)
    (twice, _) = offsets(2 * x)
    reach = max(-once[0], once[-1])

    def is_close(a: float, b: float) -> bool:
        return math.isclose(a, b, abs_tol=10**-_DIGITS * max(abs(x), reach))

    even = is_close(-once[0], once[-1])
    if not even and not any(is_close(offset, 0) for offset in once):
        return None
    for relative, growth in ((True, 2), (False, 1)):
        if is_close(twice[0], growth * once[0]) and is_close(twice[-1], growth * once[-1]):
            if not even:
                scope.notices.warn(
                    word, f"{word.text[:60]} scatters further to one side, which is taken for both."
                )
            amount = _round_tolerance(reach / abs(x) if relative else reach)
            return TolerancedValue(
                nominal, value, NetlistTolerance(amount, relative, normal and even)
            )
    return None


def _values_over_draws_and_steps(scope: ParamScope, word: NetlistWord) -> tuple[list[float], bool]:
    """Return the sorted values that an expression can take, and whether it is Gaussian.

    The expression is evaluated for a grid of random numbers and .step values.
    """
    stepped = filter(scope.stepped_values_of, sorted(scope.names_used_through_functions(word)))
    steps = {name: scope.stepped_values_of(name) for name in stepped}
    first = StepAndRandomDrawValues({name: values[0] for name, values in steps.items()})
    scope.evaluate_expression(word, steps_and_draws=first)
    if len(_DRAWS) ** len(first.called) * math.prod(map(len, steps.values())) > _MOST_TRIALS:
        raise word.error("the value has too many random calls and steps; give each a .param")
    outcomes = sorted(
        {
            scope.evaluate_constant(
                word, StepAndRandomDrawValues(dict(zip(steps, chosen, strict=True)), draws)
            )
            for chosen in product(*steps.values())
            for draws in product(_DRAWS, repeat=len(first.called))
        }
    )
    one_gauss = len(first.called) == 1 and first.called[0].endswith("gauss")
    return outcomes, one_gauss and len(outcomes) >= len(_DRAWS)


def _round_tolerance(amount: float) -> float:
    return float(f"{amount:.{_DIGITS}g}")
