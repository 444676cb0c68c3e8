"""Several models of one board, such as its test benches, as one model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from design.arrays import Bools, Floats
from design.model import (
    CallLog,
    Capabilities,
    Derivatives,
    Model,
    ModelUsage,
    NoEnclosure,
    OutcomeBounds,
    PoleEvidence,
    Values,
    VertexOracle,
)
from design.poles import Stability
from design.responses import NamedSource, Response
from design.symbolic.systems import Contour, LinearSystem

MAIN = ""  # the bench of the problem's own circuit


@dataclass(frozen=True)
class CombinedModel(Model):
    """A model that holds one model per test bench, and forwards each request to the right one.

    All those models take the same parameters in the same order, and know nothing of one another. A
    `Response` is forwarded with its bench name removed. A request that names no response goes to
    the main circuit.
    """

    members: Mapping[str, Model]  # by bench, with `MAIN` first
    unchecked: frozenset[str] = frozenset()  # the benches that are meant to be unstable as drawn

    def member(self, bench: str) -> Model:
        return self.members[bench]

    @property
    def benches(self) -> tuple[str, ...]:
        return tuple(self.members)

    @cached_property
    def capabilities(self) -> Capabilities:
        """The capabilities that all the test benches share, with the highest of their costs."""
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
    def stability(self) -> Stability:
        ignored = Stability(unknown='the problem file has stability = "ignore"')
        each = {
            bench: ignored if bench in self.unchecked else member.stability
            for bench, member in self.members.items()
        }
        reasons = [
            f"{_bench_phrase(bench)} {one.unknown}" for bench, one in each.items() if one.unknown
        ]
        return Stability(
            groups=tuple(group for one in each.values() for group in one.groups),
            unknown=", and ".join(reasons),
            warnings=tuple(_merge_warnings({bench: one.warnings for bench, one in each.items()})),
            passive=all(one.passive for one in each.values()),
            benches=tuple(bench for bench, one in each.items() for _ in one.groups),
        )

    @property
    def custom_units(self) -> Mapping[str, str]:
        return self.members[MAIN].custom_units

    def unit_of(self, response: Response) -> str:
        return self.member_for(response).unit_of(_without_bench(response))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(_merge_warnings({bench: one.warnings for bench, one in self.members.items()}))

    @property
    def programs(self) -> Mapping[str, Callable[[], str | None]]:
        return dict(pair for member in self.members.values() for pair in member.programs.items())

    @property
    def log(self) -> CallLog:
        """The calls and failures of all test benches, added up.

        The message of the latest failure is only in each bench's own log.
        """
        total = CallLog()
        total.calls = sum(member.log.calls for member in self.members.values())
        total.failures = sum(member.log.failures for member in self.members.values())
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
    ) -> Values:
        member = self.member_for(response)
        return member.evaluate(_without_bench(response), points, frequencies, derivatives)

    def cost(self, response: Response) -> float:
        return self.member_for(response).cost(_without_bench(response))

    def prepare_for(self, usage: ModelUsage) -> CombinedModel:
        members = {}
        for bench, member in self.members.items():
            share = usage._replace(
                responses=tuple(_without_bench(r) for r in usage.responses if r.bench == bench),
                span=dict(usage.bench_spans).get(bench, usage.span),
                bench_spans=(),
            )
            with _naming_the_bench(bench):
                members[bench] = member.prepare_for(share)
        return replace(self, members=members)

    def calibrate(self) -> CombinedModel:
        members = {}
        for bench, member in self.members.items():
            with _naming_the_bench(bench):
                members[bench] = member.calibrate()
        return replace(self, members=members)

    def resolve(self, name: str, output: str | int | None, driven: str | int | None) -> Response:
        return self.members[MAIN].resolve(name, output, driven)

    def resolve_source(self, name: str | int) -> NamedSource:
        return self.members[MAIN].resolve_source(name)

    def connect_to(self, backend: Any, store: Any, bench: str = MAIN) -> CombinedModel:
        members = {name: one.connect_to(backend, store, name) for name, one in self.members.items()}
        return replace(self, members=members)

    def state_count(self, points: Floats) -> int:
        return max(member.state_count(points) for member in self.members.values())

    def recalibrate(self, points: Floats) -> CombinedModel:
        members = {bench: one.recalibrate(points) for bench, one in self.members.items()}
        is_same = all(members[bench] is one for bench, one in self.members.items())
        return self if is_same else replace(self, members=members)

    def review(self, points: Floats) -> list[str]:
        return _merge_warnings({bench: one.review(points) for bench, one in self.members.items()})

    def sweep_grids(self, points: Floats, response: Response | None = None) -> list[Floats] | None:
        if response is None:
            return self.members[MAIN].sweep_grids(points)
        return self.member_for(response).sweep_grids(points, _without_bench(response))

    def with_poles(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleEvidence | None]:
        return self.member_for(response).with_poles(_without_bench(response), points, frequencies)

    def netlist(
        self, point: Floats, measurement: Any, band: tuple[float, float], at: float | None
    ) -> str | None:
        member = self.member_for(measurement.response)
        return member.netlist(point, measurement.on_bench(MAIN), band, at)

    def tables(self) -> dict[str, Floats]:
        return {
            name: at for member in self.members.values() for name, at in member.tables().items()
        }

    def scattering(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        return self.members[MAIN].scattering(point, frequencies)

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> VertexOracle | None:
        return self.member_for(response).vertex_oracle(_without_bench(response), sign, varied, sure)

    def enclosure(self, response: Response, extent: OutcomeBounds) -> LinearSystem:
        return self.member_for(response).enclosure(_without_bench(response), extent)

    def pole_contours(self, extent: OutcomeBounds) -> list[Contour]:
        contours = []
        for bench, member in self.members.items():
            try:
                if bench in self.unchecked:
                    raise NoEnclosure('the problem file has stability = "ignore"')
                contours += member.pole_contours(extent)
            except NoEnclosure as reason:
                raise NoEnclosure(f"{_bench_phrase(bench)} {reason}") from None
        return contours


def _without_bench(response: Response) -> Response:
    """Return the response without its bench's name, as that bench's model expects it."""
    return response._replace(bench=MAIN) if response.bench else response


def _bench_phrase(bench: str) -> str:
    return f"on the bench {bench!r}" if bench else "in the main circuit"


@contextmanager
def _naming_the_bench(bench: str) -> Iterator[None]:
    """Add the name of the test bench to a ValueError, unless it is the main circuit."""
    try:
        yield
    except ValueError as error:
        if bench == MAIN:
            raise
        raise ValueError(f"{_bench_phrase(bench)}, {error}") from None


def _merge_warnings(by_bench: Mapping[str, Iterable[str]]) -> list[str]:
    """Merge the test benches' warnings into one list without repeats.

    A warning that the main circuit does not have is prefixed with its bench's name.
    """
    first_bench: dict[str, str] = {}
    for bench, warnings in by_bench.items():
        for warning in warnings:
            first_bench.setdefault(warning, bench)
    return [f"Bench {bench!r}: {text}" if bench else text for text, bench in first_bench.items()]
