"""Finding the stable operating points of a circuit that may have several.

ngspice returns whichever solution its iteration reaches. Others are sought from further starts:
with the supplies brought up from zero, and with one node held at a rail and then let go. That
approaches a feedback loop through the node from each side. Whatever a start converges to is a true
solution. It counts as a state of the circuit unless it has a real pole in the right half-plane.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.scheduler import run_generators_in_lockstep
from tolerance.external.ngspice.batches import SUPPLY_RAMP, USUAL, run_simulations
from tolerance.external.ngspice.convergence import (
    ConvergenceStrategy,
    simulate_with_fallback_strategies,
)
from tolerance.spice.analyses.base import Procedure
from tolerance.spice.analyses.operating_point import OP
from tolerance.spice.analyses.poles import POLES, PoleFittingSweep
from tolerance.spice.analyses.probes import DeckWithSavedResponses, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.deck import Deck
from tolerance.spice.feedback import nodes_not_fixed_by_sources
from tolerance.spice.parts.devices import analog_nodes

# Two solutions are one if no node differs by more than this share of the span of the rails. It is
# ten times ngspice's loosest tolerance, and less than the voltage that turns a junction on.
_SAME = 0.01
_LEAST_SPAN = 1.0  # volts, which stand in for the rails of a circuit that is dead as it is solved
# A macromodel can have solutions far beyond the rails, which the real part does not have.
_FARTHEST = 10  # times the span of the rails
# A solution this close to a state that is known to be stable is spared the test, which is slow.
_NEAR = 0.05  # of the span of the rails
_MOST_TESTED = 12  # solutions in the sample of a box, which takes about half a second
# Each node gets this capacitance for the test of stability, since a netlist may have none. Whether
# a solution is a saddle does not depend on it. It puts the poles within the range of the fit.
_TEST_CAPACITANCE = "1e-9"
_REACH = 11.0  # to each side of a frequency, which just holds one window of the fit of poles


class DcStartingGuess(NamedTuple):
    """An initial guess for ngspice's DC solver, to steer it to a certain operating point.

    It either starts one node at a supply rail, or ramps the sources up from zero. The default
    leaves the netlist as written.
    """

    node: int = 0  # is held at a rail at first
    high: bool = False  # at the upper rail
    ramps: bool = False  # the sources rise from zero


AS_GIVEN = DcStartingGuess()
FROM_ZERO = DcStartingGuess(ramps=True)

Solution = Floats  # the voltage of every node, by its number


class OperatingPointFinder:
    """Finds a circuit's stable DC operating points, by solving it from many initial guesses.

    `size` is the number of parameters.
    """

    def __init__(
        self, bench: Bench, size: int, strategies: Sequence[ConvergenceStrategy], timeout: float
    ) -> None:
        self._given = bench.setup.starts
        self._bench = replace(bench, setup=replace(bench.setup, starts=()))
        self._size = size
        self._strategies = strategies
        self._run = partial(run_simulations, timeout_seconds=timeout)
        self._deck = self._bench.build_deck(size, [], 0)
        self._analog = analog_nodes(bench.parts)
        self._outer = [n for n in self._analog if "." not in bench.names.nodes[n]] or self._analog
        self.free_nodes = nodes_not_fixed_by_sources(bench.parts)

    @property
    def all_starting_guesses(self) -> list[DcStartingGuess]:
        """Every initial guess to try: each undriven node at the low and at the high supply rail.

        Nodes outside subcircuits come first.
        """
        nodes = sorted(self.free_nodes, key=lambda node: node not in self._outer)
        return [DcStartingGuess(node, high) for node in nodes for high in (False, True)]

    def find_stable_operating_points(
        self,
        parameter_vectors: Floats,
        starting_guesses: Sequence[DcStartingGuess],
        known_stable: Sequence[Solution],
        expected_pole_frequency: float,
    ) -> list[list[Solution]]:
        """Return a list of the stable DC operating points for each row of `parameter_vectors`.

        The list is empty if ngspice converges from none of the `starting_guesses`.
        `known_stable` holds solutions that were shown stable at other parameter values. An unstable
        pole is first looked for around `expected_pole_frequency`, in hertz.
        """
        reached = self.find_distinct_dc_solutions(
            parameter_vectors, [starting_guesses] * len(parameter_vectors)
        )
        candidates = [list(solutions.values()) for solutions in reached]
        stable = self._drop_unstable_solutions(
            parameter_vectors, candidates, known_stable, expected_pole_frequency
        )
        return list(
            map(
                self._solutions_nearest_user_nodesets,
                self._user_nodeset_lines(parameter_vectors),
                stable,
            )
        )

    def find_distinct_dc_solutions(
        self, points: Floats, starting_guesses: Sequence[Sequence[DcStartingGuess]]
    ) -> list[dict[DcStartingGuess, Solution]]:
        """Return the distinct DC solutions, stable or not, for each row of `points`.

        `starting_guesses` lists the initial guesses to try for each row. Each row's result is a
        dict of solutions, keyed by the first guess that led to each.
        """
        decks = self._deck.netlist_text_per_parameter_vector(points)
        usual = self._run_dc_solves_in_batches(
            list(map(self._solve_operating_point, decks, self._user_nodeset_lines(points)))
        )
        rails = list(map(self._estimate_rail_voltages, usual))
        tries = [(row, start) for row in range(len(points)) for start in starting_guesses[row]]
        others = self._run_dc_solves_in_batches(
            [self._solve_from_starting_guess(decks[i], start, rails[i]) for i, start in tries]
        )
        distinct = [{} if solution is None else {AS_GIVEN: solution} for solution in usual]
        for (row, start), solution in zip(tries, others, strict=True):
            span = rails[row][1] - rails[row][0]
            if solution is None or np.abs(solution[self._outer]).max() > _FARTHEST * span:
                continue
            if all(np.abs(solution - seen).max() > _SAME * span for seen in distinct[row].values()):
                distinct[row][start] = solution
        return distinct

    def pick_few_dissimilar_dc_solutions(
        self, points: Floats, candidates: list[list[Solution]]
    ) -> list[tuple[Floats, Solution]]:
        """Return a few clearly different DC solutions from among the `candidates`.

        `candidates` lists the solutions for each row of `points`. Each result is paired with its
        row of parameter values. Those of the first row come first.
        """
        typical: list[tuple[Floats, Solution]] = []
        for row, solutions in enumerate(candidates):
            for solution in solutions if len(solutions) > 1 or row == 0 else ():
                if not self._is_near_any_solution(solution, [other for _, other in typical]):
                    typical.append((points[row], solution))
        return typical[:_MOST_TESTED]

    def unstable_real_pole_frequencies(
        self,
        points_and_solutions: Sequence[tuple[Floats, Solution]],
        expected_frequency: float = 0.0,
    ) -> list[float]:
        """Return each DC solution's unstable real pole in hertz, or 0 if it has none.

        `points_and_solutions` holds pairs of a parameter vector and a DC solution. The poles are
        fitted to AC sweeps. The two decades around `expected_frequency` are swept
        first, which reveals most unstable solutions at a third of the cost.
        """
        if not points_and_solutions:
            return []
        points, solutions = zip(*points_and_solutions, strict=True)
        decks = self._deck_for_stability_test.deck.netlist_text_per_parameter_vector(
            np.array(points)
        )
        tests = map(
            partial(self._unstable_real_pole_frequency, expected_frequency), decks, solutions
        )
        return run_generators_in_lockstep(list(tests), self._run)

    def nodeset_lines(self, solution: Solution) -> str:
        """Return the .nodeset lines that make ngspice converge to this DC solution."""
        return "".join(self._nodeset_line(node, solution[node]) for node in self.free_nodes)

    def _nodeset_line(self, node: int, voltage: float) -> str:
        return f".nodeset v({self._deck.node_name(node)})={float(voltage)!r}\n"

    def _run_dc_solves_in_batches(
        self, solve_generators: list[Procedure[Solution | None]]
    ) -> list[Solution | None]:
        return run_generators_in_lockstep(solve_generators, self._run)

    def _estimate_rail_voltages(self, solution: Solution | None) -> tuple[float, float]:
        """Estimate the low and the high supply rail from the node voltages of a DC `solution`."""
        voltages = np.zeros(1) if solution is None else np.append(solution[self._outer], 0.0)
        low = float(voltages.min())
        high = float(voltages.max())
        return (low, high) if high - low >= _LEAST_SPAN else (-_LEAST_SPAN, _LEAST_SPAN)

    def _solve_from_starting_guess(
        self, deck: str | None, start: DcStartingGuess, rails: tuple[float, float]
    ) -> Procedure[Solution | None]:
        if start.ramps:
            return self._solve_operating_point(deck, "", SUPPLY_RAMP)
        return self._solve_operating_point(deck, self._nodeset_line(start.node, rails[start.high]))

    def _solve_operating_point(
        self, deck: str | None, extra_netlist_lines: str, dc_solver_methods: str = USUAL
    ) -> Procedure[Solution | None]:
        tight = self._bench.setup.tight_reltol_line
        try:
            [plot] = yield from simulate_with_fallback_strategies(
                deck,
                tight,
                self._strategies,
                [],
                OP,
                extra_netlist_lines=extra_netlist_lines,
                dc_solver_methods=dc_solver_methods,
            )
        except SimulationError:
            return None
        solution = np.zeros(len(self._bench.names.nodes))
        for node in self._analog:
            solution[node] = plot.vectors.get(f"v({self._deck.node_name(node)})", [0.0])[0]
        return solution if np.isfinite(solution).all() else None

    def _drop_unstable_solutions(
        self,
        points: Floats,
        candidates: list[list[Solution]],
        known_stable: Sequence[Solution],
        expected_pole_frequency: float,
    ) -> list[list[Solution]]:
        """Return the DC solutions in `candidates`, without the unstable equilibria.

        There is a list of solutions for each row of `points`. If all of a row's solutions are
        unstable, the first is kept.
        """
        doubtful = [
            (row, solution)
            for row, solutions in enumerate(candidates)
            for solution in solutions
            if len(solutions) > 1 and not self._is_near_any_solution(solution, known_stable)
        ]
        tested = [(points[row], solution) for row, solution in doubtful]
        stable = list(candidates)
        for row, saddle in compress(
            doubtful, self.unstable_real_pole_frequencies(tested, expected_pole_frequency)
        ):
            stable[row] = [x for x in stable[row] if x is not saddle]
        return [kept or every[:1] for kept, every in zip(stable, candidates, strict=True)]

    def _is_near_any_solution(self, solution: Solution, others: Sequence[Solution]) -> bool:
        low, high = self._estimate_rail_voltages(solution)
        return any(np.abs(solution - other).max() < _NEAR * (high - low) for other in others)

    def _unstable_real_pole_frequency(
        self, expected_frequency: float, deck: str | None, solution: Solution
    ) -> Procedure[float]:
        text = deck and deck + self.nodeset_lines(solution)
        run = partial(
            simulate_with_fallback_strategies,
            text,
            self._bench.setup.tight_reltol_line,
            self._strategies,
            [],
        )
        sweeps = (
            [PoleFittingSweep((expected_frequency / _REACH, expected_frequency * _REACH))]
            if expected_frequency
            else []
        )
        for sweep in [*sweeps, PoleFittingSweep()]:
            traces = yield from sweep.run(self._deck_for_stability_test, run)
            pole = traces[POLES].values[0]
            if pole.real > 0 and pole.imag == 0:
                return float(pole.real) / (2 * np.pi)
        return 0.0

    @cached_property
    def _deck_for_stability_test(self) -> DeckWithSavedResponses:
        probed = PoleFittingSweep().build_deck(self._bench, self._size, [POLES])
        for node in map(probed.deck.node_name, self.free_nodes):
            probed.deck.add_element_line("c", f"test {node}", node, "0", _TEST_CAPACITANCE)
        return probed

    def _user_nodeset_lines(self, points: Floats) -> list[str]:
        """Return the user's .nodeset and .ic values as .nodeset lines, for each row of `points`."""
        deck = Deck((), self._bench.names.nodes, self._size, ())
        for _, node, voltage in self._given:
            deck.add_line(
                ".nodeset", f"v({deck.node_name(node)})={deck.number_or_placeholder_text(voltage)}"
            )
        return [text or "" for text in deck.netlist_text_per_parameter_vector(points)]

    def _solutions_nearest_user_nodesets(
        self, user_nodeset_lines: str, dc_solutions: list[Solution]
    ) -> list[Solution]:
        """Return the DC operating points that are nearest to the user's .nodeset and .ic values.

        More than one is returned if they have the same voltages at the nodes that the user has set.
        """
        if not (user_nodeset_lines and dc_solutions):
            return dc_solutions
        nodes = [node for _, node, _ in self._given]
        wanted = [float(line.partition("=")[2]) for line in user_nodeset_lines.splitlines()]
        at_nodes = np.array(dc_solutions)[:, nodes]
        nearest = np.linalg.norm(at_nodes - wanted, axis=1).argmin()
        low, high = self._estimate_rail_voltages(dc_solutions[nearest])
        alike = np.abs(at_nodes - at_nodes[nearest]).max(axis=1) <= _SAME * (high - low)
        return [state for state, is_alike in zip(dc_solutions, alike, strict=True) if is_alike]
