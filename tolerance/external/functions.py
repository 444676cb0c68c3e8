"""The user's Python function as a model."""

from __future__ import annotations

import math
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from design.arrays import Floats
from design.blas import restore_user_blas_threads
from design.differences import finite_difference_steps
from design.model import ModelError, Response
from design.specs.ratios import response_from_transfer_function, s_matrix_row_and_column
from tolerance.external.calls import ExternalCallArguments, ExternalCallResult
from tolerance.external.model import ExternalModel
from tolerance.external.scripts import PortableUserFunction

_DELAY_STEP = 1e-6  # as a share of the frequency, to each side, for the slope of the phase
_LINEAR_STEP = 1e-6  # of a value: the step that turns a ratio's derivative into a response's


@dataclass(frozen=True, kw_only=True)
class PythonFunctionModel(ExternalModel):
    """A model that calls the user's Python function with parameter values and frequencies."""

    function: PortableUserFunction | Callable[..., Any] | None

    @cached_property
    def _user_function(self) -> Callable[..., Any]:
        if self.function is None:
            raise ModelError(
                "its function was passed in from Python and is not stored; pass it again, as in "
                "tolerance.resume(run, function=...)"
            )
        return (
            self.function.load_function()
            if isinstance(self.function, PortableUserFunction)
            else self.function
        )

    def call(self, request: ExternalCallArguments) -> list[ExternalCallResult]:
        points = request.points
        at = request.frequencies
        shifts = np.zeros((1, len(at)))
        if any(response.type.is_delay for response in request.responses):
            step = _DELAY_STEP * np.where(at > 0, at, max(at[-1], 1.0))
            shifts = np.array([shifts[0], np.where(at > 0, -step, 0.0), step])
        asked, places = np.unique(at + shifts, return_inverse=True)
        reader = _ReturnValueReader(self, len(points), asked, places.reshape(shifts.shape))
        returned = self._call_user_function(points, asked)
        try:
            values, by_name = returned if self.derivatives else (returned, {})
        except (TypeError, ValueError):
            raise ModelError(
                "with derivatives = true, return a pair: values, derivatives"
            ) from None
        columns = {
            r: reader.convert_to_real_response(r, reader.extract_response_array(values, r))
            for r in request.responses
        }
        slopes: dict[Response, Floats] = {}
        for response in request.responses if request.derivatives else ():
            steps = finite_difference_steps(_LINEAR_STEP, points, np.array(self.start), 0.0)
            slopes[response] = reader.response_gradients(response, values, by_name, steps)
        return [
            ExternalCallResult(
                at, {r: c[i] for r, c in columns.items()}, {r: s[i] for r, s in slopes.items()}
            )
            for i in range(len(points))
        ]

    def _call_user_function(self, points: Floats, frequencies: Floats) -> Any:
        """Call the user's function. Turn any exception into a ModelError that names the point."""
        given = points.T[:, :, None].copy() if self.batch > 1 else points[0].tolist()
        function = self._user_function
        try:
            with redirect_stdout(sys.stderr), restore_user_blas_threads():
                return function(dict(zip(self.names, given, strict=True)), frequencies.copy())
        except (Exception, SystemExit) as error:
            for point in points if len(points) > 1 else ():
                # Call it for each point alone, to name the point that is at fault.
                self._call_user_function(point[None], frequencies)
            frames = traceback.extract_tb(error.__traceback__)[1:]
            in_file = [frame for frame in frames if frame.filename == frames[0].filename]
            where = f" ({in_file[-1].filename}, line {in_file[-1].lineno})" if in_file else ""
            raise ModelError(
                f"the model raised {type(error).__name__}: {error}{where} "
                f"at {self.format_parameter_values(points[0])}"
            ) from error

    def response_values_from_output(
        self, output: ExternalCallResult, response: Response, frequencies: Floats
    ) -> Floats:
        return output.columns[response][np.searchsorted(output.frequencies, frequencies)]


@dataclass(frozen=True)
class _ReturnValueReader:
    """Checks the return value of the user's function, and converts it into responses."""

    model: PythonFunctionModel
    count: int  # of points
    asked: Floats
    # Indices into `asked`. The first row is the frequencies that are wanted. For a delay, two more
    # rows lie just below and just above those.
    places: Any

    def extract_response_array(self, returned: Any, response: Response) -> Any:
        """Extract the data for `response` from the function's return value.

        The array is shaped (points, frequencies). It holds either the real response, or the complex
        transfer function or S-parameter from which the response is computed.
        """
        label = response.label
        shape = self.count, len(self.asked)
        named = isinstance(returned, Mapping)
        if named:
            if label not in returned and "s" not in returned:
                keys = ", ".join(map(repr, returned))
                raise ModelError(f"the model returned {keys or 'nothing'}; return {label!r} too")
            named = label in returned
            returned = returned[label if named else "s"]
        array = np.asarray(getattr(returned, "s", returned))  # a scikit-rf Network has `s`
        if array.dtype.kind not in "iufc":
            raise ModelError(f"the model returned {type(returned).__name__}; return numbers")
        if (
            array.ndim >= 3
            and array.shape[-1] == array.shape[-2]
            and response.type.is_from_transfer_function
        ):
            row, column = s_matrix_row_and_column(response)
            if row >= array.shape[-1]:
                raise ModelError(f"{label} needs {row + 1} ports; the model has {array.shape[-1]}")
            array = array[..., row, column].astype(complex)
        elif not named and not self._is_unlabelled_array_unambiguous(
            response, array.dtype.kind == "c"
        ):
            raise ModelError(
                f"the model returned one array, which cannot be every response, or {label}; "
                "return a dict by response, or S-parameters"
            )
        if array.shape not in (shape, shape[1:], (self.count, 1), ()):
            wanted = shape if self.model.batch > 1 else shape[1:]
            raise ModelError(f"the model returned the shape {array.shape}; return {wanted}")
        if array.dtype.kind == "c" and not response.type.is_from_transfer_function:
            raise ModelError(f"the model returned complex numbers for {label}; return real ones")
        return np.broadcast_to(array, shape)

    def _is_unlabelled_array_unambiguous(self, response: Response, is_complex: bool) -> bool:
        """Say whether a bare array from the user's function can only mean `response`.

        A real array can if no other response is specified. A complex array, for which `is_complex`
        is true, can if all specified responses come from the same S-parameter.
        """
        others = self.model.specified
        if is_complex:
            return all(
                s_matrix_row_and_column(other) == s_matrix_row_and_column(response)
                for other in others
            )
        return others == (response,)

    def convert_to_real_response(self, response: Response, raw: Any) -> Floats:
        """Convert the user's array `raw` into real values of `response`, such as gain in dB.

        `raw` may already be real, or may be a complex transfer function. Only the requested
        frequencies are kept.
        """
        if raw.dtype.kind != "c":
            return raw[:, self.places[0]].astype(float)
        if not response.type.is_delay:
            return response_from_transfer_function(response.name, raw[:, self.places[0]])
        _, below, above = self.places
        turn = np.angle(raw[:, above] * raw[:, below].conj())
        return turn / (-2 * math.pi * (self.asked[above] - self.asked[below]))

    def response_gradients(
        self, response: Response, values: Any, derivatives_by_name: Any, steps: Floats
    ) -> Floats:
        """Return the response's gradients, from the derivatives that the user's function gave.

        They are shaped (points, frequencies, parameters).
        """
        if not isinstance(derivatives_by_name, Mapping) or not set(derivatives_by_name) >= set(
            self.model.names
        ):
            raise ModelError("return the derivatives as a dict with every parameter's name")
        raw = self.extract_response_array(values, response)
        slopes = []
        for name, step in zip(self.model.names, steps.T[:, :, None], strict=True):
            given = derivatives_by_name[name]
            change = step * (
                self.extract_response_array(given, response) if np.ndim(given) or given else 0.0
            )
            above, below = (
                self.convert_to_real_response(response, raw + sign * change) for sign in (1, -1)
            )
            slopes.append((above - below) / (2 * step))
        return np.stack(slopes, axis=-1)
