"""Measured one-ports and two-ports, interpolated linearly in their S-parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from design.arrays import Floats
from design.circuits.cascade.chain import ChainMatrix, ImpedanceFraction
from design.symbolic.complexes import Complex
from design.symbolic.expressions import Value, expression_to_graph_node
from design.symbolic.functions import step_table_lookup
from design.symbolic.graph import Node, Real


@dataclass(frozen=True, eq=False)
class MeasuredNetwork:
    """The S-parameters of a one-port or a two-port, as a Touchstone file gives them."""

    label: str
    frequencies: Floats  # (F,) rising
    s: NDArray[np.complex128]  # (F, ports, ports)
    z0: tuple[float, ...]  # each port's real reference impedance
    # A two-port that is one part, measured in series, can be connected in "series" or in "shunt".
    connect: str | None = None
    scale: Value = 1.0  # a factor on the impedance of such a part

    def impedance(self, frequency: Node) -> Complex:
        """Return the impedance of a measured one-port."""
        s = self._interpolated_s_parameter(frequency, 0, 0)
        return (1.0 + s) / (1.0 - s) * self.z0[0]

    def chain_matrix(self, frequency: Node) -> ChainMatrix:
        """Return the measured two-port's chain matrix.

        If `connect` is set, the data describe one component measured in series. The matrix is then
        that of the component, scaled and connected in series or in shunt.
        """
        whole = self._chain_from_s_parameters(frequency)
        if self.connect is None:
            return whole
        part = ImpedanceFraction(
            whole.b * expression_to_graph_node(self.scale, frequency.graph), whole.scale
        )
        return part.series_chain_matrix() if self.connect == "series" else part.shunt_chain_matrix()

    def _chain_from_s_parameters(self, frequency: Node) -> ChainMatrix:
        s11, s12, s21, s22 = (
            self._interpolated_s_parameter(frequency, i, j) for i in (0, 1) for j in (0, 1)
        )
        z1, z2 = self.z0
        loop = s12 * s21
        return ChainMatrix(
            ((1.0 + s11) * (1.0 - s22) + loop) * z1,
            ((1.0 + s11) * (1.0 + s22) - loop) * (z1 * z2),
            (1.0 - s11) * (1.0 - s22) - loop,
            ((1.0 - s11) * (1.0 + s22) + loop) * z2,
            s21 * (2 * (z1 * z2) ** 0.5),
        )

    def _interpolated_s_parameter(self, frequency: Node, i: int, j: int) -> Complex:
        """Return S[i, j] as a formula that interpolates linearly in frequency."""
        knots = self.frequencies
        past_knot = frequency - step_table_lookup(frequency, knots, knots)

        def interpolate(values: Floats) -> Real:
            slopes = np.diff(values) / np.diff(knots)
            slopes = np.append(slopes, slopes[-1] if len(slopes) else 0.0)
            return (
                step_table_lookup(frequency, knots, values)
                + step_table_lookup(frequency, knots, slopes) * past_knot
            )

        return Complex(interpolate(self.s[:, i, j].real), interpolate(self.s[:, i, j].imag))
