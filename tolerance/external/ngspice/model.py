"""A netlist with devices as a model. Each call runs a batch of outcomes in one ngspice process."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from design.arrays import Floats
from design.model import Capabilities, ModelError, Response, Usage
from design.poles import Stability
from design.scheduler import run_together
from design.specs.ratios import of_ratio
from tolerance.external.calls import Output, Request
from tolerance.external.model import ExternalModel
from tolerance.external.ngspice.batches import run_simulations
from tolerance.external.ngspice.convergence import (
    STRATEGIES,
    Attempt,
    NominalRun,
    Strategy,
    review_nominal_run,
    simulate,
)
from tolerance.external.ngspice.installation import version
from tolerance.external.ngspice.plans import SimulationPlan
from tolerance.spice.analyses.base import Procedure
from tolerance.spice.analyses.frequencies import interpolate
from tolerance.spice.analyses.poles import POLES
from tolerance.spice.analyses.probes import SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.corners.meas import meas_netlist
from tolerance.spice.corners.netlist import spec_netlist
from tolerance.spice.measures import MeasLine

BATCH = 128  # outcomes in one process at most; with this many, its start costs next to nothing
STEP = 3e-4  # of a finite difference, as a share of the value; far above the solver's tolerance
TRANSIENT_STEP = 3e-3  # longer, since a transient's time steps move with the values and add noise


@dataclass(frozen=True, kw_only=True)
class Ngspice(ExternalModel):
    """A netlist that ngspice solves. Each outcome runs once, with just the analyses it needs."""

    bench: Bench
    timeout: float  # seconds for one outcome
    measures: Mapping[str, MeasLine] = field(default_factory=dict)
    unchecked: str = ""  # why its stability is not to be checked, as a clause
    runs_nominal: bool = True  # in `prepared`; False for a stored run, which opens without ngspice
    nominal_run: NominalRun | None = None

    chooses_frequencies: ClassVar[bool] = True

    @cached_property
    def capabilities(self) -> Capabilities:
        return super().capabilities._replace(outcomes_fail=True)

    @property
    def responses(self) -> tuple[Response, ...]:
        return (*self.bench.names.responses, Response("measure"))

    @property
    def own_units(self) -> Mapping[str, str]:
        return {Response("measure", of=name).label: m.unit for name, m in self.measures.items()}

    @property
    def stability(self) -> Stability:
        return Stability(unknown=self.unchecked)

    @property
    def versions(self) -> Mapping[str, str]:
        return {"ngspice": version()}

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.nominal_run.warnings if self.nominal_run else ()

    def resolve(self, name: str, output: str | int | None, driven: str | int | None) -> Response:
        if Response(name).analysis != "measure":
            return self.bench.names.resolve(name, output, driven)
        if driven is not None:
            raise ValueError("a .meas has the netlist's own sources; leave the input out")
        if str(output).lower() not in self.measures:
            raise ValueError('is missing; name a .meas line, as in of = "trise"')
        return Response(name, of=str(output).lower())

    def prepared(self, usage: Usage) -> Self:
        model = super().prepared(usage)
        if self.nominal_run or not self.runs_nominal:
            return model
        try:
            nominal_run = model._nominal_run
        except ModelError as error:
            raise ValueError(str(error)) from None
        if nominal_run.failure:
            raise ValueError(nominal_run.failure)
        return replace(model, nominal_run=nominal_run)

    def call(self, request: Request) -> list[Output]:
        return self._simulate(request.points, request.responses, self._nominal_run.strategies, [])

    def read(self, output: Output, response: Response, frequencies: Floats) -> Floats:
        if not response.type.is_ratio:
            return output.level(response, frequencies)
        known = output.axis(response)
        data = output.columns[response]
        # The first sample stands for 0 Hz in a band that starts there, and for a phase's origin.
        lowest = 0.0 if response.period else min(known[0], self.span[0])
        inside = (frequencies >= lowest) & (frequencies <= known[-1])
        at = np.maximum(frequencies[inside], known[0])
        value = np.full(len(frequencies), np.nan)
        if not len(at):
            return value
        ratio = interpolate(known, data, at)
        if response.type.is_delay:
            with np.errstate(all="ignore"):
                turn = (interpolate(known, data, at, slope=True) / ratio).imag
            value[inside] = turn / (-2 * math.pi * at)
        else:
            value[inside] = of_ratio(response.name, ratio)
        return value

    def least_stable_poles(self, points: Floats) -> Any:
        if self.unchecked:
            return None
        outputs = self._outputs(POLES, points, np.empty((len(points), 0)), False)
        return np.array([o.columns[POLES][0] if o.columns else np.nan for o in outputs], complex)

    def netlist(
        self, point: Floats, measurement: Any, band: tuple[float, float], at: float | None
    ) -> str:
        values = dict(zip(self.names, point.tolist(), strict=True))
        if measurement.response.analysis == "measure":
            return meas_netlist(self.bench, values, self.measures, measurement.response.of)
        return spec_netlist(self.bench, values, measurement, band, at)

    def scattering(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        ports = self.bench.ports
        if not ports:
            return super().scattering(point, frequencies)
        numbers = range(1, len(ports) + 1)
        entries = tuple(Response("gain", i, j) for i in numbers for j in numbers)
        model = replace(self, span=(float(frequencies.min()), float(frequencies.max())))
        [output] = model.call(Request(point[None], np.empty(0), entries))
        if output.failure:
            raise ModelError(output.failure)
        s = [
            interpolate(known, output.columns[entry], np.maximum(frequencies, known[0]))
            for entry, known in zip(entries, map(output.axis, entries), strict=True)
        ]
        z0 = np.tile([port.z0 for port in ports], (len(frequencies), 1))
        return np.array(s).T.reshape(-1, len(ports), len(ports)), z0

    @cached_property
    def _nominal_run(self) -> NominalRun:
        """What simulating the values as given has shown. It is done once, if it is needed."""
        if self.nominal_run:
            return self.nominal_run
        attempts: list[Attempt] = []
        start = np.array([self.start], float)
        [output] = self._simulate(start, self.specified, STRATEGIES, attempts)
        return review_nominal_run(attempts, output.failure)

    def _simulate(
        self,
        points: Floats,
        responses: tuple[Response, ...],
        strategies: Sequence[Strategy],
        attempts: list[Attempt],
    ) -> list[Output]:
        """Return each outcome's responses. Each simulation that is run is added to `attempts`."""
        if responses not in self._plans:
            size = len(self.names)
            plan = SimulationPlan(self.bench, size, responses, self.measures, self.span)
            self._plans[responses] = plan
        plan = self._plans[responses]

        def outcome(point: Floats, decks: Sequence[str | None]) -> Procedure[Output]:
            """Run each analysis. One that fails loses only the responses that need it."""
            traces = {}
            failures = []
            for (analysis, probed), deck in zip(plan.decks.items(), decks, strict=True):
                usable = [s for s in strategies if analysis.precise or not s.tight]
                run_deck = partial(simulate, deck, self.bench.setup.tight, usable, attempts)
                try:
                    traces[analysis] = yield from analysis.run(probed, run_deck)
                except SimulationError as error:
                    failures.append(self._explain(error, point))
            return Output.of(plan.read(point, traces))._replace(failure="\n".join(failures))

        outcomes = list(map(outcome, points, plan.texts(points)))
        return run_together(outcomes, partial(run_simulations, seconds=self.timeout))

    def _explain(self, error: SimulationError, point: Floats) -> str:
        where = f", at {self.describe(point)}" if len(point) else ""
        printed = f". It printed:{error.complaints}" if error.complaints else ""
        return f"ngspice {error}{where}{printed}"

    @cached_property
    def _plans(self) -> dict[tuple[Response, ...], SimulationPlan]:
        return {}
