"""A netlist with devices as a model. Each call runs a batch of outcomes in one ngspice process."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from cluster import Backend
from cluster.hosts import Programs
from design.arrays import Floats
from design.circuits.fitted_poles import FittedPoles, least_stable_among
from design.differences import origins_of_differences, step_sizes
from design.model import UNUSED, Capabilities, ModelError, ModelUsage, Response
from design.poles import Stability
from design.responses import NamedSource
from design.specs.ratios import response_from_ratio
from tolerance.external.calls import Output, Request
from tolerance.external.model import ExternalModel
from tolerance.external.ngspice.calibration import (
    Calibration,
    Calibrator,
    calibrate_on_worst_cases,
)
from tolerance.external.ngspice.installation import program, working_version
from tolerance.external.ngspice.remote import backend_for_decks
from tolerance.external.ngspice.runner import OutcomeRunner, RunnerSettings
from tolerance.external.ngspice.sweep_steps import coarse_sweep_warnings
from tolerance.spice.analyses.frequencies import interpolate
from tolerance.spice.analyses.noise import density_at
from tolerance.spice.analyses.poles import POLES
from tolerance.spice.analyses.probes import SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.corners.meas import meas_netlist
from tolerance.spice.corners.netlist import spec_netlist
from tolerance.spice.feedback import is_passive
from tolerance.spice.measures import MeasLine

BATCH = 128  # outcomes in one process at most; with this many, its start costs next to nothing
STEP = 3e-4  # of a finite difference, as a share of the value; far above the solver's tolerance
TRANSIENT_STEP = 3e-3  # longer, since a transient's time steps move with the values and add noise


@dataclass(frozen=True, kw_only=True)
class Ngspice(ExternalModel):
    """A circuit model that simulates a netlist with ngspice.

    Results are cached for each set of parameter values, and only the analyses that are needed are
    run.
    """

    bench: Bench
    timeout: float  # seconds for one outcome
    measures: Mapping[str, MeasLine] = field(default_factory=dict)
    unchecked: str = ""  # why its stability is not to be checked, as a clause
    usage: ModelUsage = UNUSED  # set by `prepare_for`
    calibrator: Calibrator | None = None  # set by `calibrate`, and shared by all later copies
    stricter: Calibration | None = None  # set by `recalibrate`, and overrules the calibrator's

    chooses_frequencies: ClassVar[bool] = True

    @cached_property
    def capabilities(self) -> Capabilities:
        return super().capabilities._replace(outcomes_fail=True)

    @property
    def responses(self) -> tuple[Response, ...]:
        return (*self.bench.names.responses, Response("measure"))

    @property
    def custom_units(self) -> Mapping[str, str]:
        return {Response("measure", of=name).label: m.unit for name, m in self.measures.items()}

    @property
    def stability(self) -> Stability:
        if self.unchecked:
            return Stability(unknown=self.unchecked)
        if self._is_passive:
            return Stability()
        steps = partial(step_sizes, self.step, start=np.array(self.start), half_widths=0.0)
        return Stability(groups=(FittedPoles(len(self.names), self._fitted_poles, steps),))

    @property
    def programs(self) -> Programs:
        return {"ngspice": working_version}

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.calibrator.for_nominal.warnings if self.calibrator else ()

    @property
    def calibration(self) -> Calibration:
        """How the outcomes are simulated. That is found out when it is first asked for."""
        return self.stricter or self._calibrator.for_box(self._workers)

    def resolve(self, name: str, output: str | int | None, driven: str | int | None) -> Response:
        if Response(name).analysis != "measure":
            return self.bench.names.resolve(name, output, driven)
        if driven is not None:
            raise ValueError("a .meas has the netlist's own sources; leave the input out")
        if str(output).lower() not in self.measures:
            raise ValueError('is missing; name a .meas line, as in of = "trise"')
        return Response(name, of=str(output).lower())

    def resolve_loop(self, name: str, loop: str) -> Response:
        return self.bench.resolve_loop(name, loop)

    def resolve_source(self, name: str | int) -> NamedSource:
        return self.bench.source(name)

    def prepare_for(self, usage: ModelUsage) -> Self:
        return replace(super().prepare_for(usage), usage=usage)

    def calibrate(self) -> Self:
        try:
            calibration = self._calibrator.for_nominal
        except ModelError as error:
            raise ValueError(str(error)) from None
        if calibration.error:
            raise ValueError(self._explain(calibration.error, self.usage.start))
        return replace(self, calibrator=self._calibrator)

    def call(self, request: Request) -> list[Output]:
        outputs = []
        runner = self._runner_with(request.settings or self._call_settings)
        outcomes = runner.run(request.points, request.responses, origins=request.origins)
        for point, (traces, errors) in zip(request.points, outcomes, strict=True):
            failure = "\n".join(dict.fromkeys(self._explain(error, point) for error in errors))
            outputs.append(Output.of(traces)._replace(failure=failure))
        return outputs

    def state_count(self, points: Floats) -> int:
        if not self._runner.starts:
            return 1
        outputs = self._outputs(self.specified[0], points, np.empty((len(points), 0)), False)
        return max(map(_states_in, outputs), default=1)

    def recalibrate(self, points: Floats) -> Self:
        if not self.specified:
            return self
        calibration = self._calibration_at(points)
        if calibration.runner.settings == self._call_settings:
            return self
        # The stored calls are those of the old settings, so this model neither reads nor adds any.
        model = replace(self, stricter=calibration, store=None)
        model.log.calls = self.log.calls
        return model

    def review(self, points: Floats) -> list[str]:
        if not self.specified:
            return []
        doubts = super().review(points)
        doubts += filter(None, [self._calibration_at(points).step_warning])
        doubts += coarse_sweep_warnings(self._runner, points, self.usage.responses)
        count = max(map(_states_in, self._cache(self._simulations[0]).known_outputs), default=1)
        if count == 1:
            return doubts
        several = (
            f"The circuit has several stable operating points: up to {count} in one outcome. Each "
            "limit is judged by the worst of them. To choose one, add a .nodeset or an .ic."
        )
        return [several, *doubts]

    def read(self, output: Output, response: Response, frequencies: Floats) -> Floats:
        if response.analysis == "noise":
            known = output.axis(response)
            at = np.maximum(frequencies, known[0])  # the first sample stands for 0 Hz
            inside = (frequencies >= min(known[0], self.span[0])) & (at <= known[-1])
            return np.where(inside, density_at(known, output.columns[response], at), np.nan)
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
            value[inside] = response_from_ratio(response.name, ratio)
        return value

    def _fitted_poles(self, points: Floats) -> Any:
        """Return the least damped poles for each row of `points`, over all DC operating points.

        Each row costs one simulation.
        """
        outputs = self._outputs(POLES, points, np.empty((len(points), 0)), False)
        return np.array([least_stable_among(list(output.columns.values())) for output in outputs])

    def netlist(
        self, point: Floats, measurement: Any, band: tuple[float, float], at: float | None
    ) -> str:
        values = dict(zip(self.names, point.tolist(), strict=True))
        bench = self._corner_bench(point, measurement.response.state)
        measurement = measurement.in_state(0)
        if measurement.response.analysis == "measure":
            return meas_netlist(bench, values, self.measures, measurement.response.of)
        return spec_netlist(bench, values, measurement, band, at)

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
    def _simulations(self) -> Sequence[tuple[Response, ...]]:
        """The specified responses, in groups that can be simulated independently.

        If several DC operating points must be searched for, all responses form one group. Repeating
        that search for each group would cost more than running every analysis.
        """
        if not self.specified or self._runner.starts:
            return [self.specified]
        return self._runner.plan(self.specified).independent_sets()

    @cached_property
    def _is_passive(self) -> bool:
        is_prepared = len(self.usage.positive) == len(self.names)
        return is_prepared and is_passive(self.bench.parts, self.usage.positive)

    @cached_property
    def _calibrator(self) -> Calibrator:
        return self.calibrator or Calibrator(self._uncalibrated_runner, self.usage)

    def _calibration_at(self, points: Floats) -> Calibration:
        """Return the calibration that these worst cases need, trying each set of them once."""
        key = points.tobytes()
        if key not in self._calibrations_by_points:
            self._calibrations_by_points[key] = calibrate_on_worst_cases(
                self._workers, self.calibration, points, self.usage.responses
            )
        return self._calibrations_by_points[key]

    @cached_property
    def _calibrations_by_points(self) -> dict[bytes, Calibration]:
        return {}

    @property
    def _workers(self) -> Backend:
        return self.backend or Backend(None)

    @cached_property
    def _call_settings(self) -> RunnerSettings:
        return self.calibration.runner.settings

    def _origins(self, points: Floats) -> Floats | None:
        return origins_of_differences(points, self.step) if self._runner.starts else None

    @property
    def _uncalibrated_runner(self) -> OutcomeRunner:
        size = len(self.names)
        return OutcomeRunner(self.bench, size, self.measures, self.span, self.timeout, ())

    @cached_property
    def _runner(self) -> OutcomeRunner:
        return self._runner_with(self._call_settings)

    def _runner_with(self, settings: RunnerSettings) -> OutcomeRunner:
        if settings not in self._runners:
            self._runners[settings] = self._uncalibrated_runner.with_settings(settings)
        return self._runners[settings]

    @cached_property
    def _runners(self) -> dict[RunnerSettings, OutcomeRunner]:
        return {}

    def _outputs(
        self, response: Response, points: Floats, frequencies: Floats, derivatives: bool
    ) -> list[Output]:
        """Return the simulation results for each row of `points`, simulating only if not cached.

        One simulation covers all DC operating points. If `response.state` asks for an operating
        point that a row does not have, the data of the first operating point are used.
        """
        first = response._replace(state=0)
        outputs = super()._outputs(first, points, frequencies, derivatives)
        return [
            output._replace(
                columns={response: output.columns[first]}, axes={response: output.axis(first)}
            )
            if first in output.columns and response not in output.columns
            else output
            for output in outputs
        ]

    def _corner_bench(self, point: Floats, state: int) -> Bench:
        """Return the test bench, set to converge to DC operating point number `state`.

        The operating points are those at the parameter values `point`. One is selected by .nodeset
        values.
        """
        if not (program() or backend_for_decks()):
            return self.bench
        runner = self._runner
        [states] = runner.states(point[None])
        if not states:
            return runner.bench
        voltages = states[state if state < len(states) else 0].tolist()
        nodesets = tuple((node, voltages[node]) for node in runner.finder.free_nodes)
        return runner.with_setup(state=nodesets).bench

    def _explain(self, error: SimulationError, point: Floats) -> str:
        where = f", at {self.describe(point)}" if len(point) else ""
        printed = f". It printed:{error.complaints}" if error.complaints else ""
        return f"ngspice {error}{where}{printed}"


def _states_in(output: Output) -> int:
    """Return the number of stable DC operating points that a simulation's `output` covers."""
    return 1 + max((response.state for response in output.columns), default=0)
