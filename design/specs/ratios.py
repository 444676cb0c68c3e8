"""Responses that are computed from the numerical value of a reflection or a transmission."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from design.arrays import Floats
from design.responses import (
    RATIOS,
    RESPONSE_TYPES,
    PowerWaves,
    Response,
    response_formula_from_waves,
)
from design.symbolic.adjoint import gradient
from design.symbolic.complexes import ONE, Complex
from design.symbolic.graph import Graph
from design.symbolic.tape import FormulaEvaluator

# A magnitude is sought between e^-30 and e^30, which is ±260 dB. Bisection then leaves 2e-7 of it.
_LOG_RANGE = 30.0
_HALVINGS = 28


def all_ac_responses_for_port_count(ports: int) -> tuple[Response, ...]:
    """Return every AC response, such as gain or VSWR, of a network with this many ports.

    Each is listed for the default port (`channel` 0) and for each port by number.
    """
    ratios = [ratio for ratio in RATIOS if ports > 1 or ratio.type.is_reflection]
    return tuple(ratio._replace(channel=port) for port in range(ports + 1) for ratio in ratios)


def s_matrix_row_and_column(response: Response) -> tuple[int, int]:
    """Return the response's row and column in a scattering matrix, from 0.

    By default a transmission is S21, or S12 from the second port, and a reflection is S11.
    """
    if response.type.is_transmission:
        driven = (response.input or 1) - 1
        return response.channel - 1 if response.channel else int(driven == 0), driven
    port = (response.channel or response.input or 1) - 1
    return port, port


def response_from_transfer_function(name: str, transfer_function: Any) -> Floats:
    """Compute the response `name`, such as gain, from a complex transmission or reflection.

    Group delay cannot be computed this way.
    """
    return _response_or_partials_by_re_im(name, False, transfer_function)[0]


def magnitude_from_response(name: str, values: Floats, sign: int) -> Floats:
    """Convert `values` of the response `name` back to magnitudes, such as dB to |S21|.

    Each magnitude is rounded so that sign * response is no larger than sign * value. The result is
    NaN where no magnitude satisfies that.
    """
    short = np.full(len(values), -_LOG_RANGE * sign * RESPONSE_TYPES[name].direction)
    exists = sign * response_from_transfer_function(name, np.exp(short)) <= sign * values
    step = -short
    for _ in range(_HALVINGS):
        short += step * (
            sign * response_from_transfer_function(name, np.exp(short + step)) <= sign * values
        )
        step /= 2
    return np.where(exists, np.exp(short), np.nan)


def response_derivatives(name: str, transfer_function: Any, transfer_derivatives: Any) -> Floats:
    """Return the derivatives of the response `name`, such as gain, by the chain rule.

    `transfer_function` is the complex transmission or reflection, and `transfer_derivatives` holds
    its derivatives.
    """
    by_real, by_imaginary = _response_or_partials_by_re_im(name, True, transfer_function)
    with np.errstate(invalid="ignore"):
        return by_real * transfer_derivatives.real + by_imaginary * transfer_derivatives.imag


def _response_or_partials_by_re_im(
    name: str, with_derivatives: bool, transfer_function: Any
) -> Floats:
    parts = np.ascontiguousarray(transfer_function, complex).reshape(-1, 1).view(float)
    return _compile_response_formula(name, with_derivatives)(parts, np.zeros(1)).reshape(
        1 + with_derivatives, *np.shape(transfer_function)
    )


@cache
def _compile_response_formula(name: str, with_derivatives: bool) -> FormulaEvaluator:
    graph = Graph(2)
    ratio = Complex(*graph.parameters)
    waves = PowerWaves(ONE, ratio, ratio, 1.0 - ratio.abs2(), graph.frequency)
    value = response_formula_from_waves(Response(name), waves)
    return FormulaEvaluator(
        graph, gradient(value, graph.parameters) if with_derivatives else [value]
    )
