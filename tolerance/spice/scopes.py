"""Evaluating the expressions in a netlist, with its .params and functions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from design.symbolic.expressions import Expression, Value, operation, parse_expression
from tolerance.spice.blocks import Definition
from tolerance.spice.cards import Card, NetlistError, Notices, Word
from tolerance.spice.formulas import as_python, built_in, holds_symbol, names_in
from tolerance.spice.scatter import (
    RANDOM_FUNCTIONS,
    Lot,
    Scatter,
    Trial,
    has_random_factor,
    is_random,
    middle_of_range,
    random_value,
    read_toleranced,
)
from tolerance.spice.steps import Steps

_DEEPEST = 40  # .params and functions that refer to one another
_LARGEST = 400  # operations in one value, once its .params are written out
_LARGEST_FORMULA = 5000  # in one that follows voltages or currents, as in a vendor's power MOSFET
_K_OVER_Q = 8.617333262e-5  # V/K
_MOST_CALLS = 100_000  # some seconds of work
_MOST_NESTED_CALLS = 3000  # for one value; only functions that call one another twice come near it
# A value that uses one of these changes with the circuit's state or its surroundings.
_STATE = {"v(", "i(", "time", "hertz", "temp", "temper"}


class ValueKind(NamedTuple):
    """The kind of an element's value: its unit, whether it is positive, and its class of parts.

    The class, such as "resistors", selects the default tolerance in [circuit.tolerances].
    """

    unit: str
    positive: bool = False  # it stays above zero when it is designed
    tolerance_class: str = ""  # a key of [circuit.tolerances]


class NamedValue(NamedTuple):
    """A part's value or a .param, which a design or tolerance parameter may replace."""

    name: str
    role: ValueKind | None  # None for a .param
    value: Value
    scatter: Scatter | None
    word: Word  # the text to change for another value
    block: Definition  # that it lies in
    lot: Lot | None = None  # a shared tolerance, on top of `scatter`
    notes: tuple[str, ...] = ()  # that follow the value after slashes, as in 100nF/50V/X7R

    @property
    def unit(self) -> str:
        return self.role.unit if self.role else ""


# A resolver gives what the circuit is to use: the value itself, or a parameter in its place.
Resolver = Callable[[NamedValue], Value]
# A marker replaces the voltages and currents in a formula by names, and returns the symbol for each
# name. If the formula is the body of a function, the marker is also given that one's arguments.
Marker = Callable[[Word, Collection[str]], tuple[Word, dict[str, Value]]]


@dataclass
class ScopeContext:
    """The settings and the counters that all scopes of one netlist share."""

    resolve: Resolver
    notices: Notices
    steps: dict[str, Steps] = field(default_factory=dict)
    shares_draw: Callable[[str], bool] = lambda name: False  # a random .param that is drawn once
    ltspice: bool = False  # LTspice wrote the netlist
    temperature: Callable[[], Value] | None = None  # gives the circuit's, in °C
    distribution: str = "uniform"  # of a model's tolerances that name none
    replaced: dict[Value, Value] = field(default_factory=dict)  # each parameter's netlist value
    owner: str = ""  # the part or .param whose value is being read
    draws: Counter[str] = field(default_factory=Counter)  # how many parameters each owner has drawn
    depth: int = 0
    calls: int = 0
    calls_before: int = 0  # the outermost reference that is being followed

    @contextmanager
    def nested_evaluation(self) -> Iterator[None]:
        """Enter one nested .param or function evaluation, and enforce the limits on nesting."""
        self.depth = self.depth + 1
        self.calls = self.calls + 1
        if self.depth == 1:
            self.calls_before = self.calls
        try:
            if self.depth > _DEEPEST or self.calls > _MOST_CALLS:
                raise ValueError(
                    f"values refer to one another more than {_DEEPEST} deep, or more than "
                    f"{_MOST_CALLS} times in all"
                )
            if self.calls - self.calls_before > _MOST_NESTED_CALLS:
                raise ValueError(
                    f"one value needs more than the limit of {_MOST_NESTED_CALLS} calls of "
                    "functions and .params; simplify it"
                )
            yield
        finally:
            self.depth -= 1


class Scope:
    """The .params, functions and models visible in the main circuit or one subcircuit instance.

    It evaluates the expressions there. `given` holds the .param overrides from the X line that
    calls the subcircuit.
    """

    def __init__(
        self,
        block: Definition,
        context: ScopeContext,
        prefix: str = "",
        caller: Scope | None = None,
        given: Mapping[str, Word] | None = None,
    ) -> None:
        self.block = block
        self.prefix = prefix
        self.notices = context.notices
        self._context = context
        self._caller = caller
        self._given = given or {}
        self._chain: list[Scope] = [self, *(caller._chain if caller else ())]
        self._values: dict[str, Value | None] = {}
        self._redrawn: dict[str, bool] = {}  # whether each .param is drawn anew at each use
        self._uses: dict[Hashable, Value] = {}  # the value of each use of such a .param
        self.models: dict[str, Card] = {}
        self.rival_models: dict[str, Word] = {}  # a later one of the same name that differs

    @property
    def distribution(self) -> str:
        return self._context.distribution

    @property
    def ltspice(self) -> bool:
        return self._context.ltspice

    @classmethod
    def plain(cls, block: Definition, notices: Notices) -> Scope:
        """Return a scope that evaluates the netlist as written, with no design parameters."""
        return cls(block, ScopeContext(lambda named: named.value, notices))

    def inside(self, block: Definition, name: str, given: Mapping[str, Word]) -> Scope:
        """Return the child scope of a subcircuit instance, with the .param overrides `given`."""
        return Scope(block, self._context, f"{self.prefix}{name}.", self, given)

    @contextmanager
    def reading(self, owner: str) -> Iterator[None]:
        """Within this `with` block, name new random variables after the part or .param `owner`."""
        before = self._context.owner
        self._context.owner = owner
        try:
            yield
        finally:
            self._context.owner = before

    def named_value(
        self,
        name: str,
        role: ValueKind | None,
        word: Word,
        scatter: Scatter | None = None,
        lot: Lot | None = None,
        notes: tuple[str, ...] = (),
    ) -> Value:
        """Evaluate the expression `word` as the value of the part or .param `name`.

        If the problem has a parameter of that name, return a reference to the parameter instead.
        """
        with self.reading(name):
            nominal, value, written = read_toleranced(self, word)
        if written and scatter:
            self.notices.warn(nominal, f"{name} has two tolerances; that in its value is used.")
        self._warn_of_zero_factor(name, word, value)
        named = NamedValue(name, role, value, written or scatter, nominal, self.block, lot, notes)
        return self._resolve(named)

    def replaceable(self, name: str, role: ValueKind, word: Word) -> Value:
        """Evaluate the expression `word`, or return the problem's parameter `name` if it exists.

        Each call of a random function in the expression becomes a separate parameter. `named_value`
        instead merges them into one tolerance.
        """
        return self._resolve(NamedValue(name, role, self.value(word), None, word, self.block))

    def number(self, word: Word, trial: Trial | None = None) -> float:
        """Evaluate the expression `word` to a float. Raise an error if a parameter changes it."""
        value = self.value(word, trial=trial)
        if not isinstance(value, float):
            raise word.error(f"{word.text} must be a constant, but a parameter changes it")
        return value

    def value(
        self,
        word: Word,
        arguments: Mapping[str, Value] | None = None,
        trial: Trial | None = None,
        shown: str = "",
        marker: Marker | None = None,
    ) -> Value:
        """Evaluate the expression `word` to a number, or to a formula of the parameters.

        `arguments` gives the values of local names, if the expression is the body of a function. If
        `word` has been rewritten, `shown` is its original text for error messages.
        """
        local = arguments or {}
        shown = shown or word.text
        mentions: Counter[str] = Counter()

        def lookup(marked: str) -> Value:
            name = marked[1:]
            if name in local:
                return local[name]
            if trial and name in trial.steps:
                return trial.steps[name]
            mentions[name] += 1
            return self._param(name, (word.file, word.line, word.start, mentions[name]))

        def call(marked: str, values: tuple[Value, ...]) -> Value:
            return self._call(word, marked.removeprefix("_"), values, local, trial, marker)

        try:
            text = as_python(word, self.notices, self._context.ltspice)
            value = parse_expression(text, lookup, call, shown)
            _require_few_operations(value)
        except NetlistError:
            raise
        except ValueError as error:
            if not all(map(self.defines, names_in(word) & _STATE)):
                what = f"{shown[:60]} depends on a voltage, a current, the time or the temperature"
                raise word.needs_simulator_error(what) from None
            raise word.error(str(error)) from None
        except RecursionError:
            raise word.error("its values refer to one another too deeply") from None
        return value

    def nominal(self, value: Value) -> float:
        """Evaluate a formula to a float, with each parameter at its value in the netlist."""
        while value in self._context.replaced:
            value = self._context.replaced[value]
        if isinstance(value, Expression):
            value = operation(value.function, *map(self.nominal, value.operands))
        assert isinstance(value, float)
        return value

    def note_replaced(self, value: Value, original: Value) -> None:
        """Record that the parameter or formula `value` has replaced the netlist's `original`."""
        self._context.replaced.setdefault(value, original)

    def defines(self, name: str) -> bool:
        """Say whether a .param `name` is visible here. A name like "f(" asks for a function."""
        if name.endswith("("):
            return bool(self._scope_defining_function(name[:-1]))
        return bool(self._scope_defining_param(name)) or name in self._context.steps

    def is_random_param(self, name: str) -> bool:
        """Say whether `name` is a .param whose definition calls a random function."""
        home = self._scope_defining_param(name)
        return bool(home and name not in home._given and is_random(home, home.block.params[name]))

    def scope_defining_model(self, name: str) -> Scope | None:
        """Return the innermost scope that defines the .model `name`, or its first bin `name.1`."""
        return next((s for s in self._chain if s.models.keys() & {name, f"{name}.1"}), None)

    def uses(self, name: str) -> bool:
        """Say whether any expression has used this scope's .param `name` so far."""
        return name in self._values

    def free_names(self, word: Word) -> set[str]:
        """Return the names in an expression and in the bodies of the functions that it calls."""
        names = list(names_in(word))
        for name in names:
            home = self._scope_defining_function(name[:-1]) if name.endswith("(") else None
            if home:
                arguments, body = home.block.functions[name[:-1]]
                names += names_in(body) - {*arguments, *names}
        return set(names)

    def steps_of(self, name: str) -> list[float]:
        """Return the values that a .step line gives to `name` here, if any."""
        stepped = name in self._context.steps and self._scope_defining_param(name) in (
            None,
            self._chain[-1],
        )
        return self._context.steps[name].values if stepped else []

    def _scope_defining_param(self, name: str) -> Scope | None:
        """Return the nearest scope that defines the .param `name`."""
        return next((s for s in self._chain if name in s._given or name in s.block.params), None)

    def _scope_defining_function(self, name: str) -> Scope | None:
        return next((scope for scope in self._chain if name in scope.block.functions), None)

    def _resolve(self, named: NamedValue) -> Value:
        """Return the problem's parameter for the part or .param `named`, or its netlist value."""
        value = self._context.resolve(named)
        if value != named.value:
            self.note_replaced(value, named.value)
        return value

    def _warn_of_zero_factor(self, name: str, word: Word, value: Value) -> None:
        if has_random_factor(self, word) and self.nominal(value) == 0:
            self.notices.warn(
                word,
                f"{name} is nominally zero, as the random factor in {word.text[:60]} lies around "
                "0. For a factor around 1, as SIMetrix's GAUSS is, write (1 + gauss(sigma)).",
            )

    def _param(self, name: str, place: Hashable = None) -> Value:
        """Return the value of the .param `name`.

        `place` identifies where in the netlist the name is used. A random .param gets an
        independent random value at each such use.
        """
        home = self._scope_defining_param(name)
        if home is None and name not in self._context.steps:
            if name == "pi":
                return math.pi
            if name in ("temp", "temper") and self._context.temperature:
                with self._context.nested_evaluation():
                    return self._context.temperature()
            if name == "vt" and self._context.temperature:  # PSpice's thermal voltage
                return operation("Mult", _K_OVER_Q, operation("Add", self._param("temp"), 273.15))
            raise ValueError(f"{name!r} has no value; give it one with .param")
        home = home or self._chain[-1]
        if name not in home._redrawn:
            home._redrawn[name] = home._is_redrawn(name)
        if home._redrawn[name]:
            use = (name, self._context.owner, place)
            if use not in home._uses:
                with self._context.nested_evaluation():
                    home._uses[use] = home._draw_param(name)
            return home._uses[use]
        if name not in home._values:
            home._values[name] = None
            with self._context.nested_evaluation():
                home._values[name] = home._read_param(name)
        value = home._values[name]
        if value is None:
            raise ValueError(f"{name!r} is defined through itself; give it a value")
        return value

    def _is_redrawn(self, name: str) -> bool:
        """Say whether `name` is a random .param that gets an independent draw at each use."""
        if not (self.is_random_param(name) and self.block.may_use_twice(name)):
            return False
        if self._context.shares_draw(self.prefix.lower() + name):
            self.notices.warn(
                self.block.params[name],
                f"all uses of {name} share one value here, though ngspice draws it anew at each.",
            )
            return False
        return True

    def _draw_param(self, name: str) -> Value:
        """Return an independent parameter for one use of the random .param `name`.

        ngspice also draws a new random value at each use. All uses share one nominal value, which
        has the .param's name. The new parameter is named after the part that uses it: "R1.rr" is
        the .param rr in R1.
        """
        spelt = self.block.spelt.get(name, name)
        use = f"{self._context.owner or self.prefix + 'netlist'}.{spelt}"
        self._context.draws[use] += 1
        if self._context.draws[use] > 1:
            use += f".{self._context.draws[use]}"
        with self.reading(use):
            word, value, scatter = read_toleranced(self, self.block.params[name])
        if not scatter:  # then each random call in it has become a parameter
            self._values[name] = value
            return value
        nominal = self._values.get(name)
        if nominal is None:
            self._warn_of_zero_factor(self.prefix + spelt, self.block.params[name], value)
            shared = NamedValue(self.prefix + spelt, None, value, None, word, self.block)
            nominal = self._values[name] = self._resolve(shared)
        unplaced = word._replace(text=use, end=-1)
        return self._resolve(NamedValue(use, None, nominal, scatter, unplaced, self.block))

    def _read_param(self, name: str) -> Value:
        """Evaluate a .param from the instance's override, its .step line or its definition."""
        whole = self.prefix + self.block.spelt.get(name, name)
        if self._caller and name in self._given:
            return self._caller.named_value(whole, None, self._given[name])
        values = self.steps_of(name)
        if values:
            word = self._context.steps[name].word
            stepped = f"{word.text} is stepped from {values[0]:g} to {values[-1]:g}"
            if name not in self.block.params:
                self.notices.warn(word, f"{stepped}, which is taken for its tolerance.")
                word, middle, scatter = middle_of_range(values[0], values[-1], word)
                return self._resolve(NamedValue(word.text, None, middle, scatter, word, self.block))
            self.notices.warn(
                word,
                f"{stepped}, but its .param value is used. To check that range, remove the .param, "
                "or remove the .step and give it a tolerance in [parameters].",
            )
        return self.named_value(whole, None, self.block.params[name])

    def _call(
        self,
        word: Word,
        name: str,
        values: tuple[Value, ...],
        local: Mapping[str, Value],
        trial: Trial | None,
        marker: Marker | None,
    ) -> Value:
        """Apply a function that the netlist defines, or else a built-in one."""
        home = self._scope_defining_function(name)
        if home:
            arguments, body = home.block.functions[name]
            if len(values) != len(arguments):
                raise ValueError(f"{name} takes {len(arguments)} arguments")
            # ngspice pastes the body in where it is called, so that nearer names win there.
            for free in sorted(self.free_names(body) - set(arguments)):
                nearer = free in local and not (marker and free in _STATE)
                if nearer or self._scope_defining_param(free) is not home._scope_defining_param(
                    free
                ):
                    self.notices.warn(
                        word,
                        f"{free} in {name}(...) is read as where that function is defined, but "
                        f"ngspice takes the {free} of this line. Pass it as an argument.",
                    )
            shown = body.text
            if home is not self:
                marker = None  # the nodes in its body are not those of this instance
            body, symbols = marker(body, arguments) if marker else (body, {})
            symbols |= dict(zip(arguments, values, strict=True))
            with self._context.nested_evaluation():
                return home.value(body, symbols, trial, shown, marker)
        if any(map(holds_symbol, values)):
            return Expression(name, values)
        if name in RANDOM_FUNCTIONS and (name, len(values)) != ("limit", 3):
            return random_value(
                name, values, trial.draw(name) if trial else self._new_draw(word, name)
            )
        if name == "Pow" and self.nominal(values[0]) < 0 and self.nominal(values[1]) % 2:
            self.notices.refuse(
                word, "simulators disagree on the sign of a negative number's power; use pow or pwr"
            )
        return built_in(name, values)

    def _new_draw(self, word: Word, function: str) -> Value:
        """Return a new parameter between -1 and 1, for one call of a random function."""
        owner = self._context.owner
        draws = self._context.draws
        if not owner:
            raise ValueError(f"{function}(...) is not read here; give it a .param of its own")
        draws[owner] += 1
        name = f"{owner}.draw{draws[owner]}"
        scatter = Scatter(1.0, False, "gauss" in function)
        unplaced = word._replace(text=name, end=-1)
        return self._resolve(NamedValue(name, None, 0.0, scatter, unplaced, self.block))


def _require_few_operations(value: Value) -> None:
    """Raise ValueError if a value has more operations than the limit allows."""
    waiting = [value]
    count = 0
    most = _LARGEST
    while waiting:
        top = waiting.pop()
        count = count + 1
        if count > most:
            raise ValueError(f"the value has more than the limit of {most} operations; simplify it")
        if isinstance(top, Expression):
            waiting += top.operands
            most = _LARGEST_FORMULA if top.function == "symbol" else most
