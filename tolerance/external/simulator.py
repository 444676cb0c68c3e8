"""An external simulator as a model."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from cluster.hosts import Programs
from design.arrays import Floats
from design.model import ModelError, Response
from design.responses import LEVELS
from design.specs.ratios import response_from_transfer_function
from tolerance.external.calls import ExternalCallArguments, ExternalCallResult
from tolerance.external.children import ChildExit, run_child, scratch_folder
from tolerance.external.faults import catch_resource_shortages
from tolerance.external.levels import node_or_part_name
from tolerance.external.model import ExternalModel
from tolerance.external.results import SimulatorResultFileReader
from tolerance.external.templates import InputFileTemplates, fill_in_placeholders

# A message quotes this much from the end of what a failed program printed.
_TAIL_LETTERS = 2000
_TAIL_LINES = 4
_EDGE = 1e-6  # a sweep that ends this close to a band's edge has only rounded it


@dataclass(frozen=True, kw_only=True)
class SimulatorCommandModel(ExternalModel):
    """A model that runs the user's simulator command once for each set of parameter values.

    Each run has a temporary folder, in which the input templates are filled in with the values.
    """

    command: tuple[str, ...]
    templates: InputFileTemplates
    files: Mapping[str, bytes]  # copied as they are
    result: SimulatorResultFileReader
    timeout: float

    chooses_frequencies: ClassVar[bool] = True

    @property
    def responses(self) -> tuple[Response, ...]:
        levels = LEVELS if self.result.format == "raw" else ()
        return (*super().responses, *(level for level in levels if level.name not in self.units))

    @property
    def required_external_programs(self) -> Programs:
        name = self.command[0]
        if os.path.normpath(name) in self.files:  # the program goes with the problem
            return {}
        return {name: partial(_blank_version_or_none_if_missing, name)}

    def look_up_response(
        self, name: str, output: str | int | None, input_name: str | int | None
    ) -> Response:
        if Response(name, custom=name in self.units).type.is_voltage_current_or_power:
            return Response(name, of=node_or_part_name(output))
        return super().look_up_response(name, output, input_name)

    def call(self, request: ExternalCallArguments) -> list[ExternalCallResult]:
        [point] = request.points
        values = dict(zip(self.names, point.tolist(), strict=True))
        with catch_resource_shortages(), scratch_folder() as folder:
            self._write_inputs(folder, values)
            code, printed = self._run_simulator_command(
                [fill_in_placeholders(word, values) for word in self.command], folder
            )
            try:
                self._require_success(code)
                traces = self.result.read(folder, request.responses)
                for trace in (trace for response, trace in traces.items() if not response.of):
                    self._require_band_covered(trace.axis)
                return [ExternalCallResult.from_traces(traces)]
            except ValueError as error:
                failure = f"{self.command[0]} {error}, at {self.format_parameter_values(point)}"
        lines = filter(str.strip, printed[-_TAIL_LETTERS:].splitlines())
        tail = "".join(f"\n  {line}" for line in list(lines)[-_TAIL_LINES:])
        if tail:
            failure += f". It printed:{tail}"
        return [ExternalCallResult(np.empty(0), {}, failure=failure)]

    def _write_inputs(self, folder: Path, values: Mapping[str, float]) -> None:
        for path, data in {**self.files, **self.templates(values)}.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(data)
            (folder / path).chmod(0o700 if path in self.files else 0o600)  # it may be the program
        (folder / self.result.path).parent.mkdir(parents=True, exist_ok=True)

    def _run_simulator_command(self, command_words: list[str], folder: Path) -> ChildExit:
        program = (
            str(folder / command_words[0])
            if os.path.normpath(command_words[0]) in self.files
            else command_words[0]
        )
        try:
            return run_child([program, *command_words[1:]], folder, self.timeout)
        except OSError as error:
            raise ModelError(
                f"cannot run {command_words[0]!r}: {error.strerror}. Install it on every worker's "
                "PATH, or mend circuit.command."
            ) from None

    def _require_success(self, exit_code: int | None) -> None:
        if exit_code is None:
            raise ValueError(f"passed its time limit of {self.timeout:g} s (circuit.timeout)")
        if exit_code:
            raise ValueError(f"ended with exit code {exit_code}")

    def _require_band_covered(self, frequencies: Floats) -> None:
        low, high = self.span
        if low < frequencies[0] * (1 - _EDGE) or high > frequencies[-1] * (1 + _EDGE):
            raise ValueError(
                f"swept {frequencies[0]:g} to {frequencies[-1]:g} Hz, but the specifications need "
                f"{low:g} to {high:g} Hz"
            )

    def response_values_from_output(
        self, output: ExternalCallResult, response: Response, frequencies: Floats
    ) -> Floats:
        """Interpolate the response at `frequencies` from the simulator's output.

        Complex data are interpolated by a cubic spline. Real data, such as a gain in dB, can have
        sharp notches at which a spline would ring, so they take Akima's method.
        """
        from scipy.interpolate import Akima1DInterpolator, CubicSpline

        if response.of:
            return output.interpolate_waveform(response, frequencies)
        known = output.sample_frequencies_or_times(response)
        data = output.columns[response]
        outside = (frequencies < known[0] * (1 - _EDGE)) | (frequencies > known[-1] * (1 + _EDGE))
        # A search asks for every response at the same places, and a level adds times to those.
        if outside.any() and not any(other.of for other in output.columns):
            raise ModelError(f"the simulator swept only {known[0]:g} to {known[-1]:g} Hz")
        at = np.clip(frequencies, known[0], known[-1])
        if not np.iscomplexobj(data):
            if len(known) < 3:
                return np.interp(at, known, data)
            return Akima1DInterpolator(known, data, method="makima")(at)
        if not response.type.is_delay:
            ratio = CubicSpline(known, data)(at) if len(known) > 1 else data.repeat(len(at))
            return response_from_transfer_function(response.name, ratio)
        if len(known) < 2:
            raise ModelError("group delay needs a sweep of more than one frequency")
        return CubicSpline(known, np.unwrap(np.angle(data)))(at, 1) / (-2 * math.pi)


def _blank_version_or_none_if_missing(program: str) -> str | None:
    """Return the version of the user's simulator: "" (unknown) if it is installed, else None.

    The program is only looked for, and never started.
    """
    return "" if shutil.which(program) else None
