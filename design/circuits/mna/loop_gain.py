"""The gain T of a closed loop, in 1 + T, at a voltage source that lies in it.

Seen from the source's nodes p and m, the rest of the circuit is a two-port with the admittances Y.
Its loop gain (Tian, Visvanathan, Hantgan and Kundert, 2001) is

    T = (Ypm + Ymp) / (Ypp + Ymm),

which counts the loading on both sides, and does not depend on the source's direction. It is found
without opening the loop, from two injections: 1 V in series with the source, and 1 A into p.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from design.arrays import Bools, Floats
from design.circuits.mna.equations import Pair
from design.circuits.mna.lu import add_adjoint_derivatives
from design.circuits.mna.model import MnaCircuit
from design.circuits.mna.operating_point import Ammeter
from design.model import NoProvableBounds, ParameterRangesForProof, Response
from design.symbolic.systems import LinearSystem

_INJECTIONS = 2  # each of which costs one plain evaluation
_SHORT = " injection"  # no part of a netlist has such a name


class LoopInjectionResponses(NamedTuple):
    """The responses to the test voltage and the test current that measure a loop gain.

    The entries may be numbers or arrays. Each test signal splits between the two sides of the
    injection point, into fractions that sum to 1. Both fractions are stored, because at a high loop
    gain one is too small to be computed accurately from the other.
    """

    volts_at_plus: Any  # of the series voltage, the share by which p rises
    volts_at_minus: Any  # and the share by which m falls
    admittance: Any  # the current that it drives through the source, from p to m
    amps_to_minus: Any  # of the injected current, the share that flows through the source
    amps_to_plus: Any  # and the share that flows into the circuit at p
    impedance: Any  # the voltage that it causes at p

    @property
    def complementary_sensitivity(self) -> Any:
        """The complementary sensitivity T / (1 + T), where T is the loop gain."""
        crossed = self.amps_to_minus * self.volts_at_minus + self.amps_to_plus * self.volts_at_plus
        return crossed + 2 * self.admittance * self.impedance

    @property
    def sensitivity_function(self) -> Any:
        """The sensitivity 1 / (1 + T), where T is the loop gain."""
        direct = self.amps_to_minus * self.volts_at_plus + self.amps_to_plus * self.volts_at_minus
        return direct - 2 * self.admittance * self.impedance

    @property
    def loop_gain(self) -> Any:
        """The complex loop gain T, with the sign that makes the return difference 1 + T."""
        with np.errstate(all="ignore"):
            return self.complementary_sensitivity / self.sensitivity_function


@dataclass(frozen=True)
class LoopGainCircuit(MnaCircuit):
    """A linear circuit whose response is the loop gain at the voltage source named `probe`.

    A 0 V source is added in series with `probe`, between the nodes in `output`, and the test
    signals are injected there. The two sources measure the test current that flows to each side,
    and `probe` itself is unchanged.
    """

    probe: str = ""

    @classmethod
    def from_circuit(cls, circuit: MnaCircuit, probe: str) -> LoopGainCircuit:
        """Return a model of the loop gain of `circuit` at the voltage source named `probe`.

        Neither end of that source may be the ground.
        """
        pairs = (*(part.nodes for part in circuit.parts), *(port.nodes for port in circuit.ports))
        inner = 1 + max(node for nodes in pairs for node in nodes)
        plus, minus = next(part.nodes for part in circuit.parts if part.name == probe)
        parts = [replace(p, nodes=(plus, inner)) if p.name == probe else p for p in circuit.parts]
        parts.append(Ammeter(_SHORT, (inner, minus)))
        return cls(tuple(parts), circuit.ports, (inner, minus), circuit.usage, probe)

    def seconds_per_evaluation(self, response: Response) -> float:
        return _INJECTIONS * super().seconds_per_evaluation(response)

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> None:
        """Return None: there is no fast worst-corner search for a loop gain.

        The search by rank-one updates needs a response that comes from one solve, and a loop gain
        takes two.
        """
        return None

    def linear_system_for_proof(
        self, response: Response, parameter_ranges: ParameterRangesForProof
    ) -> LinearSystem:
        raise NoProvableBounds("a proof does not cover a loop gain")

    @cached_property
    def _injection_right_hand_sides(self) -> Any:
        """The right-hand sides, direct and adjoint, for the test voltage and the test current."""
        sides = np.zeros((2, 2, self._plain_sparse_solver.size), complex)
        sides[0, :, self._equations.branch_current_index_pair(_SHORT)[0]] = 1
        sides[1, :, self.output[0]] = 1
        return sides

    def _solve_with_test_signals(
        self, stamp_values: Floats, with_slopes: bool
    ) -> tuple[LoopInjectionResponses, Any, Any]:
        """Solve the circuit once with the test voltage and once with the test current.

        Returns the responses that give the loop gain, and then the two full solutions.
        """
        plus, minus = self.output
        short = self._equations.branch_current_index_pair(_SHORT)[0]
        probe = self._equations.branch_current_index_pair(self.probe)[0]
        by_voltage, by_current = (
            self._solver.solve(stamp_values, sides if with_slopes else sides[:1])
            for sides in self._injection_right_hand_sides
        )
        injections = LoopInjectionResponses(
            volts_at_plus=by_voltage[0, plus],
            volts_at_minus=-by_voltage[0, minus],
            admittance=by_voltage[0, short],
            amps_to_minus=by_current[0, short],
            amps_to_plus=-by_current[0, probe],
            impedance=by_current[0, plus],
        )
        return injections, by_voltage, by_current

    @np.errstate(all="ignore")
    def _solve_transfer_function_into(
        self, port_pair: Pair, stamp_values: Floats, stamp_derivatives: Any, out: Any
    ) -> None:
        injections, by_voltage, by_current = self._solve_with_test_signals(
            stamp_values, stamp_derivatives is not None
        )
        out[0] = injections.loop_gain
        if stamp_derivatives is None:
            return
        # The change of T / (1 + T) is a weighted sum of the changes of the source's current and
        # of the voltage at p, under both injections. Each of the two has its adjoint solution.
        volts = injections.volts_at_minus - injections.volts_at_plus
        amps = injections.amps_to_plus - injections.amps_to_minus
        for_current = volts * by_current[0] + 2 * injections.impedance * by_voltage[0]
        for_voltage = amps * by_voltage[0] + 2 * injections.admittance * by_current[0]
        term_slopes, places, inputs = stamp_derivatives
        for solutions in ([for_current, by_voltage[1]], [for_voltage, by_current[1]]):
            add_adjoint_derivatives(term_slopes, places, inputs, np.array(solutions), out[1:])
        out[1:] /= injections.sensitivity_function**2

    def _build_unrolled_solver(self, port_pair: Pair) -> None:
        """Return None: a loop gain cannot use the fast solver that is written out as formulas.

        That solver gives one solution of the circuit, and a loop gain takes two.
        """
        return None

    def _incident_wave_at_output(self, port_pair: Pair) -> float:
        return 0.0

    @np.errstate(all="ignore")
    def _log_denominator(self, stamp_values: Floats) -> Any:
        """Return the log determinant of the opened loop, whose zeros are the loop gain's poles.

        That determinant is the closed loop's divided by 1 + T, where T is the loop gain.
        """
        remaining = self._solve_with_test_signals(stamp_values, with_slopes=False)[
            0
        ].sensitivity_function
        return super()._log_denominator(stamp_values) + np.log(remaining)
