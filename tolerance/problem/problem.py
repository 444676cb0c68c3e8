"""A validated, immutable tolerance problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats
from design.model import Model, ModelEvaluationRanges
from design.poles import PolesBySubcircuit
from design.solvers.interface import FeasibleRegion
from design.specs.limits import Limit, Specification, one_sided_limits_of, specified_frequency_range
from design.specs.measurements import Instability
from tolerance.problem.parameter import TEMPERATURE, Parameter
from tolerance.problem.part_limits import StressAndHeadroomLimits
from tolerance.problem.region import ParameterTolerances

_TUNING_NOISE = 1e-7  # a tuned error is the result of an iteration, which stops about this close

# Gives the circuit's own files with other values, by stored name, the main one first.
Rewriter = Callable[[Mapping[str, float]], dict[str, bytes]]


@dataclass(frozen=True)
class Constraint:
    """A linear constraint on the parameters' nominal values.

    It requires minimum <= sum of coefficient * nominal value <= maximum.
    """

    terms: tuple[tuple[str, float], ...]
    minimum: float = -math.inf
    maximum: float = math.inf


class Correlation(NamedTuple):
    """The rank correlation between the random variations of two parameters."""

    one: int  # indices of parameters
    other: int
    rank: float  # Spearman's coefficient


class PreliminaryOptimisationStage(NamedTuple):
    """A preliminary stage of an optimisation, in which only the `released` parameters move."""

    released: frozenset[str]
    evaluations: int


class ParameterSettingProvenance(NamedTuple):
    """Where one of a parameter's numbers, such as its tolerance or tempco, was specified."""

    parameter: str
    key: str  # like "tolerance", "tempco" or "drift.life"
    figure: str  # as it is written
    origin: str  # a key of the problem file, a row of the BOM, or the netlist
    source: str = ""  # the document that is cited there


class UnstatedVerdictAssumptions(NamedTuple):
    """The assumptions behind a PASS or FAIL that the problem file does not state."""

    constant_parts: tuple[str, ...] = ()  # that do not scatter, and are no parameters
    default_tolerances: tuple[str, ...] = ()  # the parameters that have the tolerance of a class
    warnings: tuple[str, ...] = ()  # on anything skipped or assumed that could change the verdict
    origins: tuple[ParameterSettingProvenance, ...] = ()


@dataclass(frozen=True)
class ToleranceProblem:
    """A circuit with its parameters, specifications and constraints."""

    name: str
    parameters: tuple[Parameter, ...]
    model: Model
    specs: tuple[Specification, ...]
    constraints: tuple[Constraint, ...] = ()
    text: str = ""  # the problem file, as text
    files: Mapping[str, bytes] = field(default_factory=dict)  # those it refers to, by stored name
    stages: tuple[PreliminaryOptimisationStage, ...] = ()
    correlations: tuple[Correlation, ...] = ()
    rewriter: Rewriter | None = None
    basis: UnstatedVerdictAssumptions = field(default_factory=UnstatedVerdictAssumptions)
    ignores_stability: bool = False  # the circuit is meant to be unstable as drawn
    function: Callable[..., Any] | None = None  # the model, if it was passed in from Python
    folder: str = "."  # that it was read from
    # With several benches, the pairs of a bench and the name of a parameter that it uses.
    bench_uses: frozenset[tuple[str, str]] = frozenset()
    part_limits: StressAndHeadroomLimits = field(default_factory=StressAndHeadroomLimits)
    is_calibrated: bool = True  # if not, its simulator or function has yet to be tried

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in order."""
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def limits(self) -> tuple[Limit, ...]:
        """The upper and lower limits of all specifications, in order."""
        return one_sided_limits_of(self.specs)

    @cached_property
    def goals(self) -> Bools:
        """A mask of the `limits` that cannot fail: optimisation goals and report-only values."""
        return np.array([not limit.spec.has_limit for limit in self.limits])

    @cached_property
    def reported(self) -> Bools:
        """A mask of the `limits` that are only reported, and that the optimiser ignores.

        If every limit is report-only, the mask is all false.
        """
        reported = np.array([limit.spec.is_reported_only for limit in self.limits], bool)
        return reported & ~reported.all()

    @property
    def stability(self) -> PolesBySubcircuit:
        """The groups of poles to check for stability, or the reason why none can be checked."""
        if self.ignores_stability:
            return PolesBySubcircuit(unknown='the problem file has stability = "ignore"')
        return self.model.stability

    @cached_property
    def stability_limits(self) -> tuple[Limit, ...]:
        """One implicit limit for each group of poles, which requires that group to be stable."""
        name = "stability"
        while any(spec.name == name for spec in self.specs):
            name += " of poles"
        specs = (
            Specification(
                name,
                Instability(group=number).for_test_bench(
                    self.stability.bench_name_of_subcircuit(number)
                ),
                frequencies=tuple(np.arange(group.ranks, dtype=float)),
            )
            for number, group in enumerate(self.stability.groups)
        )
        return tuple(Limit(len(self.specs), spec, 1, 0.0) for spec in specs)

    @cached_property
    def all_limits(self) -> tuple[Limit, ...]:
        """The limits of the specifications, and then those of stability."""
        return self.limits + self.stability_limits

    @property
    def start(self) -> Floats:
        """The initial nominal value of each parameter, as the problem states it."""
        return np.array([parameter.value for parameter in self.parameters], dtype=float)

    @cached_property
    def tolerances(self) -> ParameterTolerances:
        """The tolerances, drift and tuning ranges of all parameters."""
        return ParameterTolerances.from_parameters(self.parameters)

    @property
    def tuned(self) -> bool:
        """Whether each board is adjusted after it is built."""
        return self.tolerances.trimmers is not None

    @property
    def noise(self) -> float:
        """The relative numerical noise in a computed worst-case error.

        It comes from the simulator or model, or from the iteration that sets the trimmers.
        """
        return max(self.model.capabilities.noise, _TUNING_NOISE * self.tuned)

    @property
    def usage(self) -> ModelEvaluationRanges:
        """The responses, frequencies and parameter ranges that the model must be prepared for."""
        ends = [
            self.tolerances.value_ranges_at_temperature(self.start, side)
            for side in (-1.0, 0.0, 1.0)
        ]
        return ModelEvaluationRanges(
            start=self.start,
            spread=self.tolerances.half_widths(self.start),
            positive=np.array([p.stays_positive for p in self.parameters], dtype=bool),
            responses=tuple(
                dict.fromkeys(r for spec in self.specs for r in spec.measurement.required_responses)
            ),
            span=specified_frequency_range(self.specs),
            low=np.min(ends, axis=(0, 1)),
            high=np.max(ends, axis=(0, 1)),
            conditions=self.tolerances.conditions,
            bench_spans=tuple(
                (
                    bench,
                    specified_frequency_range(
                        [spec for spec in self.specs if spec.response.bench == bench]
                    ),
                )
                for bench in self.model.bench_names
            ),
        )

    def by_name(self, values: Floats) -> dict[str, float]:
        """Turn an array with one value for each parameter into a dict by parameter name."""
        return dict(zip(self.names, values.tolist(), strict=True))

    def without_tolerances(self) -> ToleranceProblem:
        """Return the nominal problem, at its nominal conditions."""
        return replace(self, parameters=tuple(p.without_variation() for p in self.parameters))

    def narrowed_to(self, limits: Iterable[Limit]) -> ToleranceProblem:
        """Return a copy in which only the parameters that can affect `limits` vary.

        Those are the parameters of the limits' test benches, and the temperature, which may act
        through any part's drift. If a limit is on a user's formula, which may use any parameter,
        the problem is returned unchanged.
        """
        responses = [limit.spec.response for limit in limits]
        if not self.bench_uses or any(response.custom for response in responses):
            return self
        benches = {response.bench for response in responses}
        used = {TEMPERATURE, *(name for bench, name in self.bench_uses if bench in benches)}
        parameters = (
            p if p.name in used else replace(p, tolerance=0.0, drift=(), fixed=True)
            for p in self.parameters
        )
        return replace(self, parameters=tuple(parameters))

    def without_tuning(self) -> ToleranceProblem:
        """Return the problem in which no board is trimmed after it is built."""
        return replace(
            self, parameters=tuple(replace(p, tuning=(0.0, 0.0)) for p in self.parameters)
        )

    def region(self) -> FeasibleRegion:
        """Return the bounds and linear constraints on the nominal values.

        A fixed parameter's two bounds are equal.
        """
        lower = np.array([p.value if p.fixed else p.lowest for p in self.parameters], dtype=float)
        upper = np.array([p.value if p.fixed else p.highest for p in self.parameters], dtype=float)
        rows = np.zeros((len(self.constraints), len(self.parameters)))
        for row, constraint in zip(rows, self.constraints, strict=True):
            for name, coefficient in constraint.terms:
                row[self.names.index(name)] = coefficient
        return FeasibleRegion(
            lower,
            upper,
            rows,
            np.array([constraint.minimum for constraint in self.constraints], dtype=float),
            np.array([constraint.maximum for constraint in self.constraints], dtype=float),
        )
