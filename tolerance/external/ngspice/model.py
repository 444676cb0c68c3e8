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
from design.circuits.fitted_poles import FittedPoles, merge_least_stable_poles
from design.differences import finite_difference_steps, unperturbed_base_points
from design.model import UNUSED, Capabilities, ModelError, ModelEvaluationRanges, Response
from design.poles import PolesBySubcircuit
from design.responses import NamedSource
from design.specs.ratios import response_from_transfer_function
from tolerance.external.calls import ExternalCallArguments, ExternalCallResult
from tolerance.external.model import ExternalModel
from tolerance.external.ngspice.calibration import (
    CalibratedNgspiceRunner,
    NgspiceSettingsCalibrator,
    calibrate_on_worst_cases,
)
from tolerance.external.ngspice.installation import (
    find_ngspice_executable,
    ngspice_version_if_runnable,
)
from tolerance.external.ngspice.remote import remote_backend_for_ngspice
from tolerance.external.ngspice.runner import CalibratedNgspiceSettings, NgspiceRunner
from tolerance.external.ngspice.sweep_steps import coarse_sweep_warnings
from tolerance.spice.analyses.frequencies import interpolate_frequency_response
from tolerance.spice.analyses.noise import interpolate_noise_density
from tolerance.spice.analyses.poles import POLES
from tolerance.spice.analyses.probes import SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.corners.meas import export_netlist_for_meas_line
from tolerance.spice.corners.netlist import export_netlist_for_measurement
from tolerance.spice.feedback import is_passive
from tolerance.spice.measures import MeasLine

BATCH = 128  # outcomes in one process at most; with this many, its start costs next to nothing
STEP = 3e-4  # of a finite difference, as a share of the value; far above the solver's tolerance
TRANSIENT_STEP = 3e-3  # longer, since a transient's time steps move with the values and add noise


@dataclass(frozen=True, kw_only=True)
class NgspiceModel(ExternalModel):
    """A circuit model that simulates a netlist with ngspice.

    Results are cached for each set of parameter values, and only the analyses that are needed are
    run.
    """

    bench: Bench
    timeout: float  # seconds for one outcome
    measures: Mapping[str, MeasLine] = field(default_factory=dict)
    unchecked: str = ""  # why its stability is not to be checked, as a clause
    usage: ModelEvaluationRanges = UNUSED  # set by `prepare_for`
    # Set by `with_simulator_calibrated`, and shared by all later copies.
    calibrator: NgspiceSettingsCalibrator | None = None
    # Set by `recalibrated_for_worst_cases`, and overrules the calibrator's.
    stricter: CalibratedNgspiceRunner | None = None

    chooses_frequencies: ClassVar[bool] = True

    @cached_property
    def capabilities(self) -> Capabilities:
        return super().capabilities._replace(outcomes_fail=True)

    @property
    def responses(self) -> tuple[Response, ...]:
        return (*self.bench.names.available_response_kinds, Response("measure"))

    @property
    def custom_response_units(self) -> Mapping[str, str]:
        return {Response("measure", of=name).label: m.unit for name, m in self.measures.items()}

    @property
    def stability(self) -> PolesBySubcircuit:
        if self.unchecked:
            return PolesBySubcircuit(unknown=self.unchecked)
        if self._is_passive:
            return PolesBySubcircuit()
        steps = partial(
            finite_difference_steps,
            self.step,
            starting_values=np.array(self.start),
            half_widths=0.0,
        )
        return PolesBySubcircuit(groups=(FittedPoles(len(self.names), self._fitted_poles, steps),))

    @property
    def required_external_programs(self) -> Programs:
        return {"ngspice": ngspice_version_if_runnable}

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.calibrator.nominal_calibration.warnings if self.calibrator else ()

    @property
    def calibration(self) -> CalibratedNgspiceRunner:
        """The ngspice settings for this circuit, chosen by trial simulations on first use."""
        return self.stricter or self._calibrator.calibrate_over_tolerance_box(
            self._backend_or_serial_default
        )

    def look_up_response(
        self, name: str, output: str | int | None, input_name: str | int | None
    ) -> Response:
        if Response(name).analysis != "measure":
            return self.bench.names.response_at_output_and_input(name, output, input_name)
        if input_name is not None:
            raise ValueError("a .meas has the netlist's own sources; leave the input out")
        if str(output).lower() not in self.measures:
            raise ValueError('is missing; name a .meas line, as in of = "trise"')
        return Response(name, of=str(output).lower())

    def look_up_loop_gain_response(self, name: str, probe_name: str) -> Response:
        return self.bench.loop_gain_response(name, probe_name)

    def look_up_netlist_source(self, name: str | int) -> NamedSource:
        return self.bench.source_name_and_unit(name)

    def prepare_for(self, evaluation_ranges: ModelEvaluationRanges) -> Self:
        return replace(super().prepare_for(evaluation_ranges), usage=evaluation_ranges)

    def with_simulator_calibrated(self) -> Self:
        try:
            calibration = self._calibrator.nominal_calibration
        except ModelError as error:
            raise ValueError(str(error)) from None
        if calibration.error:
            raise ValueError(self._format_simulation_error(calibration.error, self.usage.start))
        return replace(self, calibrator=self._calibrator)

    def call(self, request: ExternalCallArguments) -> list[ExternalCallResult]:
        outputs = []
        runner = self._runner_with_settings(request.settings or self._simulator_settings_for_calls)
        outcomes = runner.run(request.points, request.responses, base_points=request.origins)
        for point, (traces, errors) in zip(request.points, outcomes, strict=True):
            failure = "\n".join(
                dict.fromkeys(self._format_simulation_error(error, point) for error in errors)
            )
            outputs.append(ExternalCallResult.from_traces(traces)._replace(failure=failure))
        return outputs

    def max_stable_operating_point_count(self, parameter_vectors: Floats) -> int:
        if not self._simulation_runner.starts:
            return 1
        outputs = self._get_or_compute_results(
            self.specified[0], parameter_vectors, np.empty((len(parameter_vectors), 0)), False
        )
        return max(map(_count_operating_points_in, outputs), default=1)

    def recalibrated_for_worst_cases(self, points: Floats) -> Self:
        if not self.specified:
            return self
        calibration = self._calibration_for_worst_cases(points)
        if calibration.runner.settings == self._simulator_settings_for_calls:
            return self
        # The stored calls are those of the old settings, so this model neither reads nor adds any.
        model = replace(self, stricter=calibration, store=None)
        model.external_call_counts.calls = self.external_call_counts.calls
        return model

    def warnings_at_worst_cases(self, points: Floats) -> list[str]:
        if not self.specified:
            return []
        doubts = super().warnings_at_worst_cases(points)
        doubts += filter(None, [self._calibration_for_worst_cases(points).step_warning])
        doubts += coarse_sweep_warnings(self._simulation_runner, points, self.usage.responses)
        count = max(
            map(
                _count_operating_points_in,
                self._result_cache_for(self._response_groups_by_simulation[0]).cached_results,
            ),
            default=1,
        )
        if count == 1:
            return doubts
        several = (
            f"The circuit has several stable operating points: up to {count} in one outcome. Each "
            "limit is judged by the worst of them. To choose one, add a .nodeset or an .ic."
        )
        return [several, *doubts]

    def response_values_from_output(
        self, output: ExternalCallResult, response: Response, frequencies: Floats
    ) -> Floats:
        if response.analysis == "noise":
            known = output.sample_frequencies_or_times(response)
            at = np.maximum(frequencies, known[0])  # the first sample stands for 0 Hz
            inside = (frequencies >= min(known[0], self.span[0])) & (at <= known[-1])
            return np.where(
                inside, interpolate_noise_density(known, output.columns[response], at), np.nan
            )
        if not response.type.is_from_transfer_function:
            return output.interpolate_waveform(response, frequencies)
        known = output.sample_frequencies_or_times(response)
        data = output.columns[response]
        # The first sample stands for 0 Hz in a band that starts there, and for a phase's origin.
        lowest = 0.0 if response.wrap_period else min(known[0], self.span[0])
        inside = (frequencies >= lowest) & (frequencies <= known[-1])
        at = np.maximum(frequencies[inside], known[0])
        value = np.full(len(frequencies), np.nan)
        if not len(at):
            return value
        ratio = interpolate_frequency_response(known, data, at)
        if response.type.is_delay:
            with np.errstate(all="ignore"):
                turn = (
                    interpolate_frequency_response(known, data, at, return_slope=True) / ratio
                ).imag
            value[inside] = turn / (-2 * math.pi * at)
        else:
            value[inside] = response_from_transfer_function(response.name, ratio)
        return value

    def _fitted_poles(self, points: Floats) -> Any:
        """Return the least damped poles for each row of `points`, over all DC operating points.

        Each row costs one simulation.
        """
        outputs = self._get_or_compute_results(POLES, points, np.empty((len(points), 0)), False)
        return np.array(
            [merge_least_stable_poles(list(output.columns.values())) for output in outputs]
        )

    def netlist_for_measurement(
        self,
        point: Floats,
        measurement: Any,
        band: tuple[float, float],
        frequency_or_time: float | None,
    ) -> str:
        values = dict(zip(self.names, point.tolist(), strict=True))
        bench = self._bench_at_operating_point(point, measurement.response.state)
        measurement = measurement.at_operating_point(0)
        if measurement.response.analysis == "measure":
            return export_netlist_for_meas_line(
                bench, values, self.measures, measurement.response.of
            )
        return export_netlist_for_measurement(bench, values, measurement, band, frequency_or_time)

    def s_parameters(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        ports = self.bench.ports
        if not ports:
            return super().s_parameters(point, frequencies)
        numbers = range(1, len(ports) + 1)
        entries = tuple(Response("gain", i, j) for i in numbers for j in numbers)
        model = replace(self, span=(float(frequencies.min()), float(frequencies.max())))
        [output] = model.call(ExternalCallArguments(point[None], np.empty(0), entries))
        if output.failure:
            raise ModelError(output.failure)
        s = [
            interpolate_frequency_response(
                known, output.columns[entry], np.maximum(frequencies, known[0])
            )
            for entry, known in zip(
                entries, map(output.sample_frequencies_or_times, entries), strict=True
            )
        ]
        z0 = np.tile([port.z0 for port in ports], (len(frequencies), 1))
        return np.array(s).T.reshape(-1, len(ports), len(ports)), z0

    @cached_property
    def _response_groups_by_simulation(self) -> Sequence[tuple[Response, ...]]:
        """The specified responses, in groups that can be simulated independently.

        If several DC operating points must be searched for, all responses form one group. Repeating
        that search for each group would cost more than running every analysis.
        """
        if not self.specified or self._simulation_runner.starts:
            return [self.specified]
        return self._simulation_runner.simulation_plan_for(
            self.specified
        ).independent_response_groups()

    @cached_property
    def _is_passive(self) -> bool:
        is_prepared = len(self.usage.positive) == len(self.names)
        return is_prepared and is_passive(self.bench.parts, self.usage.positive)

    @cached_property
    def _calibrator(self) -> NgspiceSettingsCalibrator:
        return self.calibrator or NgspiceSettingsCalibrator(self._uncalibrated_runner, self.usage)

    def _calibration_for_worst_cases(self, points: Floats) -> CalibratedNgspiceRunner:
        """Return ngspice settings that suit the worst-case parameter vectors `points`.

        The result is cached, so the trial simulations run once for each set of vectors.
        """
        key = points.tobytes()
        if key not in self._worst_case_calibration_cache:
            self._worst_case_calibration_cache[key] = calibrate_on_worst_cases(
                self._backend_or_serial_default, self.calibration, points, self.usage.responses
            )
        return self._worst_case_calibration_cache[key]

    @cached_property
    def _worst_case_calibration_cache(self) -> dict[bytes, CalibratedNgspiceRunner]:
        return {}

    @property
    def _backend_or_serial_default(self) -> Backend:
        return self.backend or Backend(None)

    @cached_property
    def _simulator_settings_for_calls(self) -> CalibratedNgspiceSettings:
        return self.calibration.runner.settings

    def _finite_difference_base_points(self, points: Floats) -> Floats | None:
        return (
            unperturbed_base_points(points, self.step) if self._simulation_runner.starts else None
        )

    @property
    def _uncalibrated_runner(self) -> NgspiceRunner:
        size = len(self.names)
        return NgspiceRunner(self.bench, size, self.measures, self.span, self.timeout, ())

    @cached_property
    def _simulation_runner(self) -> NgspiceRunner:
        return self._runner_with_settings(self._simulator_settings_for_calls)

    def _runner_with_settings(self, settings: CalibratedNgspiceSettings) -> NgspiceRunner:
        if settings not in self._runner_cache_by_settings:
            self._runner_cache_by_settings[settings] = self._uncalibrated_runner.with_settings(
                settings
            )
        return self._runner_cache_by_settings[settings]

    @cached_property
    def _runner_cache_by_settings(self) -> dict[CalibratedNgspiceSettings, NgspiceRunner]:
        return {}

    def _get_or_compute_results(
        self, response: Response, points: Floats, frequencies: Floats, derivatives: bool
    ) -> list[ExternalCallResult]:
        """Return the simulation results for each row of `points`, simulating only if not cached.

        One simulation covers all DC operating points. If `response.state` asks for an operating
        point that a row does not have, the data of the first operating point are used.
        """
        first = response._replace(state=0)
        outputs = super()._get_or_compute_results(first, points, frequencies, derivatives)
        return [
            output._replace(
                columns={response: output.columns[first]},
                axes={response: output.sample_frequencies_or_times(first)},
            )
            if first in output.columns and response not in output.columns
            else output
            for output in outputs
        ]

    def _bench_at_operating_point(self, point: Floats, operating_point_index: int) -> Bench:
        """Return the test bench, set to converge to one chosen DC operating point.

        `operating_point_index` is its index among those at the parameter values `point`. It is
        selected by .nodeset values.
        """
        if not (find_ngspice_executable() or remote_backend_for_ngspice()):
            return self.bench
        runner = self._simulation_runner
        [states] = runner.stable_operating_points(point[None])
        if not states:
            return runner.bench
        voltages = states[
            operating_point_index if operating_point_index < len(states) else 0
        ].tolist()
        nodesets = tuple(
            (node, voltages[node]) for node in runner.operating_point_finder.free_nodes
        )
        return runner.with_changed_simulation_settings(state=nodesets).bench

    def _format_simulation_error(self, error: SimulationError, point: Floats) -> str:
        where = f", at {self.format_parameter_values(point)}" if len(point) else ""
        printed = f". It printed:{error.complaints}" if error.complaints else ""
        return f"ngspice {error}{where}{printed}"


def _count_operating_points_in(simulation_result: ExternalCallResult) -> int:
    """Return the number of stable DC operating points that `simulation_result` covers."""
    return 1 + max((response.state for response in simulation_result.columns), default=0)
