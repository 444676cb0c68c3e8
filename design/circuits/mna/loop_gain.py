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
from design.circuits.mna.lu import adjoint_products
from design.circuits.mna.model import MnaCircuit
from design.circuits.mna.operating_point import Ammeter
from design.model import NoEnclosure, OutcomeBounds, Response
from design.symbolic.systems import LinearSystem

_INJECTIONS = 2  # each of which costs one plain evaluation
_SHORT = " injection"  # no part of a netlist has such a name


class Injections(NamedTuple):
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
    def returned(self) -> Any:
        """The complementary sensitivity T / (1 + T), where T is the loop gain."""
        crossed = self.amps_to_minus * self.volts_at_minus + self.amps_to_plus * self.volts_at_plus
        return crossed + 2 * self.admittance * self.impedance

    @property
    def remaining(self) -> Any:
        """The sensitivity 1 / (1 + T), where T is the loop gain."""
        direct = self.amps_to_minus * self.volts_at_plus + self.amps_to_plus * self.volts_at_minus
        return direct - 2 * self.admittance * self.impedance

    @property
    def loop_gain(self) -> Any:
        """The complex loop gain T, with the sign that makes the return difference 1 + T."""
        with np.errstate(all="ignore"):
            return self.returned / self.remaining


@dataclass(frozen=True)
class LoopCircuit(MnaCircuit):
    """A linear circuit whose response is the loop gain at the voltage source named `probe`.

    A 0 V source is added in series with `probe`, between the nodes in `output`, and the test
    signals are injected there. The two sources measure the test current that flows to each side,
    and `probe` itself is unchanged.
    """

    probe: str = ""

    @classmethod
    def of(cls, circuit: MnaCircuit, probe: str) -> LoopCircuit:
        """Return a model of the loop gain of `circuit` at the voltage source named `probe`.

        Neither end of that source may be the ground.
        """
        pairs = (*(part.nodes for part in circuit.parts), *(port.nodes for port in circuit.ports))
        inner = 1 + max(node for nodes in pairs for node in nodes)
        plus, minus = next(part.nodes for part in circuit.parts if part.name == probe)
        parts = [replace(p, nodes=(plus, inner)) if p.name == probe else p for p in circuit.parts]
        parts.append(Ammeter(_SHORT, (inner, minus)))
        return cls(tuple(parts), circuit.ports, (inner, minus), circuit.usage, probe)

    def cost(self, response: Response) -> float:
        return _INJECTIONS * super().cost(response)

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> None:
        """Return None: there is no fast worst-corner search for a loop gain.

        The search by rank-one updates needs a response that comes from one solve, and a loop gain
        takes two.
        """
        return None

    def enclosure(self, response: Response, extent: OutcomeBounds) -> LinearSystem:
        raise NoEnclosure("a proof does not cover a loop gain")

    @cached_property
    def _injected_sides(self) -> Any:
        """The right-hand sides, direct and adjoint, for the test voltage and the test current."""
        sides = np.zeros((2, 2, self._system.size), complex)
        sides[0, :, self._equations.current(_SHORT)[0]] = 1
        sides[1, :, self.output[0]] = 1
        return sides

    def _inject(self, factors: Floats, with_slopes: bool) -> tuple[Injections, Any, Any]:
        """Solve the circuit once with the test voltage and once with the test current.

        Returns the responses that give the loop gain, and then the two full solutions.
        """
        plus, minus = self.output
        short = self._equations.current(_SHORT)[0]
        probe = self._equations.current(self.probe)[0]
        by_voltage, by_current = (
            self._solver.solve(factors, sides if with_slopes else sides[:1])
            for sides in self._injected_sides
        )
        injections = Injections(
            volts_at_plus=by_voltage[0, plus],
            volts_at_minus=-by_voltage[0, minus],
            admittance=by_voltage[0, short],
            amps_to_minus=by_current[0, short],
            amps_to_plus=-by_current[0, probe],
            impedance=by_current[0, plus],
        )
        return injections, by_voltage, by_current

    @np.errstate(all="ignore")
    def _solve_transfer(self, entry: Pair, factors: Floats, slopes: Any, out: Any) -> None:
        injections, by_voltage, by_current = self._inject(factors, slopes is not None)
        out[0] = injections.loop_gain
        if slopes is None:
            return
        # The change of T / (1 + T) is a weighted sum of the changes of the source's current and
        # of the voltage at p, under both injections. Each of the two has its adjoint solution.
        volts = injections.volts_at_minus - injections.volts_at_plus
        amps = injections.amps_to_plus - injections.amps_to_minus
        for_current = volts * by_current[0] + 2 * injections.impedance * by_voltage[0]
        for_voltage = amps * by_voltage[0] + 2 * injections.admittance * by_current[0]
        term_slopes, places, inputs = slopes
        for solutions in ([for_current, by_voltage[1]], [for_voltage, by_current[1]]):
            adjoint_products(term_slopes, places, inputs, np.array(solutions), out[1:])
        out[1:] /= injections.remaining**2

    def _unroll(self, entry: Pair) -> None:
        """Return None, since an unrolled solver gives one solution and a loop gain takes two."""
        return None

    def _incident_wave(self, entry: Pair) -> float:
        return 0.0

    @np.errstate(all="ignore")
    def _log_denominator(self, factors: Floats) -> Any:
        """Return the log determinant of the opened loop, whose zeros are the loop gain's poles.

        That determinant is the closed loop's divided by 1 + T, where T is the loop gain.
        """
        remaining = self._inject(factors, with_slopes=False)[0].remaining
        return super()._log_denominator(factors) + np.log(remaining)
