"""Evaluating the expressions in a netlist, with its .params and functions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from design.symbolic.expressions import (
    Expression,
    Value,
    build_or_fold_expression,
    parse_expression,
)
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.cards import Card, NetlistError, NetlistWarningReporter, NetlistWord
from tolerance.spice.formulas import (
    apply_built_in_function,
    has_signal_placeholder,
    identifiers_in_expression,
    translate_to_python_syntax,
)
from tolerance.spice.scatter import (
    RANDOM_FUNCTIONS,
    LotTolerance,
    NetlistTolerance,
    StepAndRandomDrawValues,
    calls_random_function,
    evaluate_nominal_and_tolerance,
    evaluate_random_function,
    has_random_factor,
    range_as_midpoint_and_tolerance,
)
from tolerance.spice.steps import SteppedParam

_DEEPEST = 40  # .params and functions that refer to one another
_LARGEST = 400  # operations in one value, once its .params are written out
_LARGEST_FORMULA = 5000  # in one that follows voltages or currents, as in a vendor's power MOSFET
_K_OVER_Q = 8.617333262e-5  # V/K
_MOST_CALLS = 100_000  # some seconds of work
_MOST_NESTED_CALLS = 3000  # for one value; only functions that call one another twice come near it
# A value that uses one of these changes with the circuit's state or its surroundings.
_STATE = {"v(", "i(", "time", "hertz", "temp", "temper"}


class PartValueKind(NamedTuple):
    """The kind of an element's value: its unit, whether it is positive, and its class of parts.

    The class, such as "resistors", selects the default tolerance in [circuit.tolerances].
    """

    unit: str
    positive: bool = False  # it stays above zero when it is designed
    tolerance_class: str = ""  # a key of [circuit.tolerances]


class PartOrParamValue(NamedTuple):
    """A part's value or a .param, which a design or tolerance parameter may replace."""

    name: str
    role: PartValueKind | None  # None for a .param
    value: Value
    scatter: NetlistTolerance | None
    word: NetlistWord  # the text to change for another value
    block: CircuitDefinition  # that it lies in
    lot: LotTolerance | None = None  # a shared tolerance, on top of `scatter`
    notes: tuple[str, ...] = ()  # that follow the value after slashes, as in 100nF/50V/X7R

    @property
    def unit(self) -> str:
        return self.role.unit if self.role else ""


# A resolver gives what the circuit is to use: the value itself, or a parameter in its place.
Resolver = Callable[[PartOrParamValue], Value]
# A marker replaces the voltages and currents in a formula by names, and returns the symbol for each
# name. If the formula is the body of a function, the marker is also given that one's arguments.
Marker = Callable[[NetlistWord, Collection[str]], tuple[NetlistWord, dict[str, Value]]]


@dataclass
class SharedScopeState:
    """The settings and the counters that all scopes of one netlist share."""

    resolve: Resolver
    notices: NetlistWarningReporter
    steps: dict[str, SteppedParam] = field(default_factory=dict)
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
    def enter_nested_evaluation(self) -> Iterator[None]:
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


class ParamScope:
    """The .params, functions and models visible in the main circuit or one subcircuit instance.

    It evaluates the expressions there. `given` holds the .param overrides from the X line that
    calls the subcircuit.
    """

    def __init__(
        self,
        block: CircuitDefinition,
        context: SharedScopeState,
        prefix: str = "",
        caller: ParamScope | None = None,
        given: Mapping[str, NetlistWord] | None = None,
    ) -> None:
        self.block = block
        self.prefix = prefix
        self.notices = context.notices
        self._context = context
        self._caller = caller
        self._given = given or {}
        self._chain: list[ParamScope] = [self, *(caller._chain if caller else ())]
        self._values: dict[str, Value | None] = {}
        self._redrawn: dict[str, bool] = {}  # whether each .param is drawn anew at each use
        self._uses: dict[Hashable, Value] = {}  # the value of each use of such a .param
        self.models: dict[str, Card] = {}
        self.rival_models: dict[str, NetlistWord] = {}  # a later one of the same name that differs

    @property
    def default_tolerance_distribution(self) -> str:
        return self._context.distribution

    @property
    def is_ltspice_netlist(self) -> bool:
        return self._context.ltspice

    @classmethod
    def for_netlist_as_written(
        cls, circuit_definition: CircuitDefinition, warning_reporter: NetlistWarningReporter
    ) -> ParamScope:
        """Return a scope that evaluates the netlist as written, with no design parameters."""
        return cls(
            circuit_definition, SharedScopeState(lambda named: named.value, warning_reporter)
        )

    def child_scope_for_instance(
        self,
        circuit_definition: CircuitDefinition,
        name: str,
        param_overrides: Mapping[str, NetlistWord],
    ) -> ParamScope:
        """Return the child scope of a subcircuit instance, with its .param overrides."""
        return ParamScope(
            circuit_definition, self._context, f"{self.prefix}{name}.", self, param_overrides
        )

    @contextmanager
    def naming_random_variables_after(self, owner_name: str) -> Iterator[None]:
        """Within this `with` block, name new random variables after the given part or .param."""
        before = self._context.owner
        self._context.owner = owner_name
        try:
            yield
        finally:
            self._context.owner = before

    def evaluate_part_or_param_value(
        self,
        name: str,
        value_kind: PartValueKind | None,
        word: NetlistWord,
        netlist_tolerance: NetlistTolerance | None = None,
        lot_tolerance: LotTolerance | None = None,
        value_suffixes: tuple[str, ...] = (),
    ) -> Value:
        """Evaluate the expression `word` as the value of the part or .param `name`.

        If the problem has a parameter of that name, return a reference to the parameter instead.
        """
        with self.naming_random_variables_after(name):
            nominal, value, written = evaluate_nominal_and_tolerance(self, word)
        if written and netlist_tolerance:
            self.notices.warn(nominal, f"{name} has two tolerances; that in its value is used.")
        self._warn_of_zero_mean_random_factor(name, word, value)
        named = PartOrParamValue(
            name,
            value_kind,
            value,
            written or netlist_tolerance,
            nominal,
            self.block,
            lot_tolerance,
            value_suffixes,
        )
        return self._substitute_problem_parameter(named)

    def evaluate_with_separate_draws(
        self, name: str, value_kind: PartValueKind, word: NetlistWord
    ) -> Value:
        """Evaluate the expression `word`, or return the problem's parameter `name` if it exists.

        Each call of a random function in the expression becomes a separate parameter.
        `evaluate_part_or_param_value` instead merges them into one tolerance.
        """
        return self._substitute_problem_parameter(
            PartOrParamValue(
                name, value_kind, self.evaluate_expression(word), None, word, self.block
            )
        )

    def evaluate_constant(
        self, word: NetlistWord, steps_and_draws: StepAndRandomDrawValues | None = None
    ) -> float:
        """Evaluate the expression `word` to a float. Raise an error if a parameter changes it."""
        value = self.evaluate_expression(word, steps_and_draws=steps_and_draws)
        if not isinstance(value, float):
            raise word.error(f"{word.text} must be a constant, but a parameter changes it")
        return value

    def evaluate_expression(
        self,
        word: NetlistWord,
        arguments: Mapping[str, Value] | None = None,
        steps_and_draws: StepAndRandomDrawValues | None = None,
        text_for_errors: str = "",
        signal_substituter: Marker | None = None,
    ) -> Value:
        """Evaluate the expression `word` to a number, or to a formula of the parameters.

        `arguments` gives the values of local names, if the expression is the body of a function. If
        `word` has been rewritten, `text_for_errors` is its original text for error messages.
        """
        local = arguments or {}
        text_for_errors = text_for_errors or word.text
        mentions: Counter[str] = Counter()

        def lookup(marked: str) -> Value:
            name = marked[1:]
            if name in local:
                return local[name]
            if steps_and_draws and name in steps_and_draws.steps:
                return steps_and_draws.steps[name]
            mentions[name] += 1
            return self._value_of_param(name, (word.file, word.line, word.start, mentions[name]))

        def call(marked: str, values: tuple[Value, ...]) -> Value:
            return self._apply_function(
                word, marked.removeprefix("_"), values, local, steps_and_draws, signal_substituter
            )

        try:
            text = translate_to_python_syntax(word, self.notices, self._context.ltspice)
            value = parse_expression(text, lookup, call, text_for_errors)
            _refuse_oversized_expression(value)
        except NetlistError:
            raise
        except ValueError as error:
            if not all(
                map(self.defines_param_or_function, identifiers_in_expression(word) & _STATE)
            ):
                what = (
                    f"{text_for_errors[:60]} depends on a voltage, a current, the time or "
                    "the temperature"
                )
                raise word.unsupported_by_engine_error(what) from None
            raise word.error(str(error)) from None
        except RecursionError:
            raise word.error("its values refer to one another too deeply") from None
        return value

    def evaluate_at_netlist_values(self, value: Value) -> float:
        """Evaluate a formula to a float, with each parameter at its value in the netlist."""
        while value in self._context.replaced:
            value = self._context.replaced[value]
        if isinstance(value, Expression):
            value = build_or_fold_expression(
                value.function, *map(self.evaluate_at_netlist_values, value.operands)
            )
        assert isinstance(value, float)
        return value

    def record_replaced_netlist_value(self, value: Value, original: Value) -> None:
        """Record the netlist's `original` value, which the problem has replaced by `value`.

        The replacement is a parameter or a formula.
        """
        self._context.replaced.setdefault(value, original)

    def defines_param_or_function(self, name: str) -> bool:
        """Say whether a .param `name` is visible here. A name like "f(" asks for a function."""
        if name.endswith("("):
            return bool(self._scope_defining_function(name[:-1]))
        return bool(self._scope_defining_param(name)) or name in self._context.steps

    def is_random_param(self, name: str) -> bool:
        """Say whether `name` is a .param whose definition calls a random function."""
        home = self._scope_defining_param(name)
        return bool(
            home
            and name not in home._given
            and calls_random_function(home, home.block.params[name])
        )

    def scope_defining_model(self, name: str) -> ParamScope | None:
        """Return the innermost scope that defines the .model `name`, or its first bin `name.1`."""
        return next((s for s in self._chain if s.models.keys() & {name, f"{name}.1"}), None)

    def has_used_param(self, name: str) -> bool:
        """Say whether any expression has used this scope's .param `name` so far."""
        return name in self._values

    def names_used_through_functions(self, word: NetlistWord) -> set[str]:
        """Return the names in an expression and in the bodies of the functions that it calls."""
        names = list(identifiers_in_expression(word))
        for name in names:
            home = self._scope_defining_function(name[:-1]) if name.endswith("(") else None
            if home:
                arguments, body = home.block.functions[name[:-1]]
                names += identifiers_in_expression(body) - {*arguments, *names}
        return set(names)

    def stepped_values_of(self, name: str) -> list[float]:
        """Return the values that a .step line gives to `name` here, if any."""
        stepped = name in self._context.steps and self._scope_defining_param(name) in (
            None,
            self._chain[-1],
        )
        return self._context.steps[name].values if stepped else []

    def _scope_defining_param(self, name: str) -> ParamScope | None:
        """Return the nearest scope that defines the .param `name`."""
        return next((s for s in self._chain if name in s._given or name in s.block.params), None)

    def _scope_defining_function(self, name: str) -> ParamScope | None:
        return next((scope for scope in self._chain if name in scope.block.functions), None)

    def _substitute_problem_parameter(self, part_or_param: PartOrParamValue) -> Value:
        """Return the problem's parameter for a part or .param, or else its netlist value."""
        value = self._context.resolve(part_or_param)
        if value != part_or_param.value:
            self.record_replaced_netlist_value(value, part_or_param.value)
        return value

    def _warn_of_zero_mean_random_factor(self, name: str, word: NetlistWord, value: Value) -> None:
        if has_random_factor(self, word) and self.evaluate_at_netlist_values(value) == 0:
            self.notices.warn(
                word,
                f"{name} is nominally zero, as the random factor in {word.text[:60]} lies around "
                "0. For a factor around 1, as SIMetrix's GAUSS is, write (1 + gauss(sigma)).",
            )

    def _value_of_param(self, name: str, use_location: Hashable = None) -> Value:
        """Return the value of the .param `name`.

        `use_location` identifies where in the netlist the name is used. A random .param gets an
        independent random value at each such use.
        """
        home = self._scope_defining_param(name)
        if home is None and name not in self._context.steps:
            if name == "pi":
                return math.pi
            if name in ("temp", "temper") and self._context.temperature:
                with self._context.enter_nested_evaluation():
                    return self._context.temperature()
            if name == "vt" and self._context.temperature:  # PSpice's thermal voltage
                return build_or_fold_expression(
                    "Mult",
                    _K_OVER_Q,
                    build_or_fold_expression("Add", self._value_of_param("temp"), 273.15),
                )
            raise ValueError(f"{name!r} has no value; give it one with .param")
        home = home or self._chain[-1]
        if name not in home._redrawn:
            home._redrawn[name] = home._is_drawn_anew_at_each_use(name)
        if home._redrawn[name]:
            use = (name, self._context.owner, use_location)
            if use not in home._uses:
                with self._context.enter_nested_evaluation():
                    home._uses[use] = home._new_draw_of_random_param(name)
            return home._uses[use]
        if name not in home._values:
            home._values[name] = None
            with self._context.enter_nested_evaluation():
                home._values[name] = home._evaluate_param_definition(name)
        value = home._values[name]
        if value is None:
            raise ValueError(f"{name!r} is defined through itself; give it a value")
        return value

    def _is_drawn_anew_at_each_use(self, name: str) -> bool:
        """Say whether `name` is a random .param that gets an independent draw at each use."""
        if not (self.is_random_param(name) and self.block.param_may_be_used_twice(name)):
            return False
        if self._context.shares_draw(self.prefix.lower() + name):
            self.notices.warn(
                self.block.params[name],
                f"all uses of {name} share one value here, though ngspice draws it anew at each.",
            )
            return False
        return True

    def _new_draw_of_random_param(self, name: str) -> Value:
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
        with self.naming_random_variables_after(use):
            word, value, scatter = evaluate_nominal_and_tolerance(self, self.block.params[name])
        if not scatter:  # then each random call in it has become a parameter
            self._values[name] = value
            return value
        nominal = self._values.get(name)
        if nominal is None:
            self._warn_of_zero_mean_random_factor(
                self.prefix + spelt, self.block.params[name], value
            )
            shared = PartOrParamValue(self.prefix + spelt, None, value, None, word, self.block)
            nominal = self._values[name] = self._substitute_problem_parameter(shared)
        unplaced = word._replace(text=use, end=-1)
        return self._substitute_problem_parameter(
            PartOrParamValue(use, None, nominal, scatter, unplaced, self.block)
        )

    def _evaluate_param_definition(self, name: str) -> Value:
        """Evaluate a .param from the instance's override, its .step line or its definition."""
        whole = self.prefix + self.block.spelt.get(name, name)
        if self._caller and name in self._given:
            return self._caller.evaluate_part_or_param_value(whole, None, self._given[name])
        values = self.stepped_values_of(name)
        if values:
            word = self._context.steps[name].word
            stepped = f"{word.text} is stepped from {values[0]:g} to {values[-1]:g}"
            if name not in self.block.params:
                self.notices.warn(word, f"{stepped}, which is taken for its tolerance.")
                word, middle, scatter = range_as_midpoint_and_tolerance(values[0], values[-1], word)
                return self._substitute_problem_parameter(
                    PartOrParamValue(word.text, None, middle, scatter, word, self.block)
                )
            self.notices.warn(
                word,
                f"{stepped}, but its .param value is used. To check that range, remove the .param, "
                "or remove the .step and give it a tolerance in [parameters].",
            )
        return self.evaluate_part_or_param_value(whole, None, self.block.params[name])

    def _apply_function(
        self,
        word: NetlistWord,
        name: str,
        values: tuple[Value, ...],
        local_variables: Mapping[str, Value],
        steps_and_draws: StepAndRandomDrawValues | None,
        signal_substituter: Marker | None,
    ) -> Value:
        """Apply a function that the netlist defines, or else a built-in one."""
        home = self._scope_defining_function(name)
        if home:
            arguments, body = home.block.functions[name]
            if len(values) != len(arguments):
                raise ValueError(f"{name} takes {len(arguments)} arguments")
            # ngspice pastes the body in where it is called, so that nearer names win there.
            for free in sorted(self.names_used_through_functions(body) - set(arguments)):
                nearer = free in local_variables and not (signal_substituter and free in _STATE)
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
                signal_substituter = None  # the nodes in its body are not those of this instance
            body, symbols = (
                signal_substituter(body, arguments) if signal_substituter else (body, {})
            )
            symbols |= dict(zip(arguments, values, strict=True))
            with self._context.enter_nested_evaluation():
                return home.evaluate_expression(
                    body, symbols, steps_and_draws, shown, signal_substituter
                )
        if any(map(has_signal_placeholder, values)):
            return Expression(name, values)
        if name in RANDOM_FUNCTIONS and (name, len(values)) != ("limit", 3):
            return evaluate_random_function(
                name,
                values,
                steps_and_draws.next_random_draw(name)
                if steps_and_draws
                else self._parameter_for_random_call(word, name),
            )
        if (
            name == "Pow"
            and self.evaluate_at_netlist_values(values[0]) < 0
            and self.evaluate_at_netlist_values(values[1]) % 2
        ):
            self.notices.refuse(
                word, "simulators disagree on the sign of a negative number's power; use pow or pwr"
            )
        return apply_built_in_function(name, values)

    def _parameter_for_random_call(self, word: NetlistWord, function: str) -> Value:
        """Return a new parameter between -1 and 1, for one call of a random function."""
        owner = self._context.owner
        draws = self._context.draws
        if not owner:
            raise ValueError(f"{function}(...) is not read here; give it a .param of its own")
        draws[owner] += 1
        name = f"{owner}.draw{draws[owner]}"
        scatter = NetlistTolerance(1.0, False, "gauss" in function)
        unplaced = word._replace(text=name, end=-1)
        return self._substitute_problem_parameter(
            PartOrParamValue(name, None, 0.0, scatter, unplaced, self.block)
        )


def _refuse_oversized_expression(value: Value) -> None:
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
