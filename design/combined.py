"""Several models of one board, such as its test benches, as one model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from design.arrays import Bools, Floats
from design.model import (
    Capabilities,
    Derivatives,
    ExternalCallCounts,
    Model,
    ModelEvaluationRanges,
    NoProvableBounds,
    ParameterRangesForProof,
    ResonanceIndicators,
    ValuesAndDerivatives,
    WorstCornerSearch,
)
from design.poles import PolesBySubcircuit
from design.responses import NamedSource, Response
from design.symbolic.systems import LinearSystem, SPlaneContour

MAIN = ""  # the bench of the problem's own circuit


@dataclass(frozen=True)
class MultiBenchModel(Model):
    """A model that holds one model per test bench, and forwards each request to the right one.

    All those models take the same parameters in the same order, and know nothing of one another. A
    `Response` is forwarded with its bench name removed. A request that names no response goes to
    the main circuit.
    """

    members: Mapping[str, Model]  # by bench, with `MAIN` first
    unchecked: frozenset[str] = frozenset()  # the benches that are meant to be unstable as drawn

    def model_of_bench(self, bench: str) -> Model:
        return self.members[bench]

    @property
    def bench_names(self) -> tuple[str, ...]:
        return tuple(self.members)

    @cached_property
    def capabilities(self) -> Capabilities:
        """The features that every test bench's model has, with the run cost of the slowest."""
        each = [member.capabilities for member in self.members.values()]
        return Capabilities(
            derivatives=all(one.derivatives for one in each),
            costly=any(one.costly for one in each),
            batched=any(one.batched for one in each),
            noise=max(one.noise for one in each),
            step=max(one.step for one in each),
            samples=max(one.samples for one in each),
            outcomes_fail=any(one.outcomes_fail for one in each),
        )

    @cached_property
    def stability(self) -> PolesBySubcircuit:
        ignored = PolesBySubcircuit(unknown='the problem file has stability = "ignore"')
        each = {
            bench: ignored if bench in self.unchecked else member.stability
            for bench, member in self.members.items()
        }
        reasons = [
            f"{_describe_bench_for_message(bench)} {one.unknown}"
            for bench, one in each.items()
            if one.unknown
        ]
        return PolesBySubcircuit(
            groups=tuple(group for one in each.values() for group in one.groups),
            unknown=", and ".join(reasons),
            warnings=tuple(_merge_warnings({bench: one.warnings for bench, one in each.items()})),
            passive=all(one.passive for one in each.values()),
            benches=tuple(bench for bench, one in each.items() for _ in one.groups),
        )

    @property
    def custom_response_units(self) -> Mapping[str, str]:
        return self.members[MAIN].custom_response_units

    def unit_of(self, response: Response) -> str:
        return self.bench_model_for_response(response).unit_of(_strip_bench_name(response))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(_merge_warnings({bench: one.warnings for bench, one in self.members.items()}))

    @property
    def required_external_programs(self) -> Mapping[str, Callable[[], str | None]]:
        return dict(
            pair
            for member in self.members.values()
            for pair in member.required_external_programs.items()
        )

    @property
    def external_call_counts(self) -> ExternalCallCounts:
        """The counts of simulator calls and of their failures, summed over all test benches.

        The message of the latest failure is kept only in each bench's own counts.
        """
        total = ExternalCallCounts()
        total.calls = sum(member.external_call_counts.calls for member in self.members.values())
        total.failures = sum(
            member.external_call_counts.failures for member in self.members.values()
        )
        return total

    @property
    def responses(self) -> tuple[Response, ...]:
        return tuple(
            response._replace(bench=bench)
            for bench, member in self.members.items()
            for response in member.responses
        )

    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        member = self.bench_model_for_response(response)
        return member.evaluate(_strip_bench_name(response), points, frequencies, derivatives)

    def seconds_per_evaluation(self, response: Response) -> float:
        return self.bench_model_for_response(response).seconds_per_evaluation(
            _strip_bench_name(response)
        )

    def prepare_for(self, evaluation_ranges: ModelEvaluationRanges) -> MultiBenchModel:
        members = {}
        for bench, member in self.members.items():
            share = evaluation_ranges._replace(
                responses=tuple(
                    _strip_bench_name(r) for r in evaluation_ranges.responses if r.bench == bench
                ),
                span=dict(evaluation_ranges.bench_spans).get(bench, evaluation_ranges.span),
                bench_spans=(),
            )
            with _add_bench_name_to_errors(bench):
                members[bench] = member.prepare_for(share)
        return replace(self, members=members)

    def with_simulator_calibrated(self) -> MultiBenchModel:
        members = {}
        for bench, member in self.members.items():
            with _add_bench_name_to_errors(bench):
                members[bench] = member.with_simulator_calibrated()
        return replace(self, members=members)

    def look_up_response(
        self, name: str, output: str | int | None, input_name: str | int | None
    ) -> Response:
        return self.members[MAIN].look_up_response(name, output, input_name)

    def look_up_netlist_source(self, name: str | int) -> NamedSource:
        return self.members[MAIN].look_up_netlist_source(name)

    def with_workers_and_result_store(
        self, backend: Any, store: Any, bench: str = MAIN
    ) -> MultiBenchModel:
        members = {
            name: one.with_workers_and_result_store(backend, store, name)
            for name, one in self.members.items()
        }
        return replace(self, members=members)

    def max_stable_operating_point_count(self, parameter_vectors: Floats) -> int:
        return max(
            member.max_stable_operating_point_count(parameter_vectors)
            for member in self.members.values()
        )

    def recalibrated_for_worst_cases(self, points: Floats) -> MultiBenchModel:
        members = {
            bench: one.recalibrated_for_worst_cases(points) for bench, one in self.members.items()
        }
        is_same = all(members[bench] is one for bench, one in self.members.items())
        return self if is_same else replace(self, members=members)

    def warnings_at_worst_cases(self, points: Floats) -> list[str]:
        return _merge_warnings(
            {bench: one.warnings_at_worst_cases(points) for bench, one in self.members.items()}
        )

    def simulated_frequency_grids(
        self, points: Floats, response: Response | None = None
    ) -> list[Floats] | None:
        if response is None:
            return self.members[MAIN].simulated_frequency_grids(points)
        return self.bench_model_for_response(response).simulated_frequency_grids(
            points, _strip_bench_name(response)
        )

    def values_and_resonance_indicators(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        return self.bench_model_for_response(response).values_and_resonance_indicators(
            _strip_bench_name(response), points, frequencies
        )

    def netlist_for_measurement(
        self,
        point: Floats,
        measurement: Any,
        band: tuple[float, float],
        frequency_or_time: float | None,
    ) -> str | None:
        member = self.bench_model_for_response(measurement.response)
        return member.netlist_for_measurement(
            point, measurement.for_test_bench(MAIN), band, frequency_or_time
        )

    def measured_data_frequencies(self) -> dict[str, Floats]:
        return {
            name: at
            for member in self.members.values()
            for name, at in member.measured_data_frequencies().items()
        }

    def s_parameters(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        return self.members[MAIN].s_parameters(point, frequencies)

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> WorstCornerSearch | None:
        return self.bench_model_for_response(response).make_worst_corner_searcher(
            _strip_bench_name(response), sign, toleranced_mask, must_not_give_up
        )

    def linear_system_for_proof(
        self, response: Response, parameter_ranges: ParameterRangesForProof
    ) -> LinearSystem:
        return self.bench_model_for_response(response).linear_system_for_proof(
            _strip_bench_name(response), parameter_ranges
        )

    def contours_for_stability_proof(
        self, parameter_ranges: ParameterRangesForProof
    ) -> list[SPlaneContour]:
        contours = []
        for bench, member in self.members.items():
            try:
                if bench in self.unchecked:
                    raise NoProvableBounds('the problem file has stability = "ignore"')
                contours += member.contours_for_stability_proof(parameter_ranges)
            except NoProvableBounds as reason:
                raise NoProvableBounds(f"{_describe_bench_for_message(bench)} {reason}") from None
        return contours


def _strip_bench_name(response: Response) -> Response:
    """Return the response without its bench's name, as that bench's model expects it."""
    return response._replace(bench=MAIN) if response.bench else response


def _describe_bench_for_message(bench: str) -> str:
    return f"on the bench {bench!r}" if bench else "in the main circuit"


@contextmanager
def _add_bench_name_to_errors(bench: str) -> Iterator[None]:
    """Add the name of the test bench to a ValueError, unless it is the main circuit."""
    try:
        yield
    except ValueError as error:
        if bench == MAIN:
            raise
        raise ValueError(f"{_describe_bench_for_message(bench)}, {error}") from None


def _merge_warnings(by_bench: Mapping[str, Iterable[str]]) -> list[str]:
    """Merge the test benches' warnings into one list without repeats.

    A warning that the main circuit does not have is prefixed with its bench's name.
    """
    first_bench: dict[str, str] = {}
    for bench, warnings in by_bench.items():
        for warning in warnings:
            first_bench.setdefault(warning, bench)
    return [f"Bench {bench!r}: {text}" if bench else text for text, bench in first_bench.items()]
