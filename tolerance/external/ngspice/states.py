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
from design.scheduler import run_together
from tolerance.external.ngspice.batches import SUPPLY_RAMP, USUAL, run_simulations
from tolerance.external.ngspice.convergence import Strategy, simulate
from tolerance.spice.analyses.base import Procedure
from tolerance.spice.analyses.operating_point import OP
from tolerance.spice.analyses.poles import POLES, PoleSweep
from tolerance.spice.analyses.probes import ProbedDeck, SimulationError
from tolerance.spice.bench import Bench
from tolerance.spice.deck import Deck
from tolerance.spice.feedback import free_nodes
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


class Start(NamedTuple):
    """An initial guess for ngspice's DC solver, to steer it to a certain operating point.

    It either starts one node at a supply rail, or ramps the sources up from zero. The default
    leaves the netlist as written.
    """

    node: int = 0  # is held at a rail at first
    high: bool = False  # at the upper rail
    ramps: bool = False  # the sources rise from zero


AS_GIVEN = Start()
FROM_ZERO = Start(ramps=True)

Solution = Floats  # the voltage of every node, by its number


class StateFinder:
    """Finds a circuit's stable DC operating points, by solving it from many initial guesses.

    `size` is the number of parameters.
    """

    def __init__(
        self, bench: Bench, size: int, strategies: Sequence[Strategy], timeout: float
    ) -> None:
        self._given = bench.setup.starts
        self._bench = replace(bench, setup=replace(bench.setup, starts=()))
        self._size = size
        self._strategies = strategies
        self._run = partial(run_simulations, seconds=timeout)
        self._deck = self._bench.deck(size, [], 0)
        self._analog = analog_nodes(bench.parts)
        self._outer = [n for n in self._analog if "." not in bench.names.nodes[n]] or self._analog
        self.free_nodes = free_nodes(bench.parts)

    @property
    def all_starts(self) -> list[Start]:
        """Every initial guess to try: each undriven node at the low and at the high supply rail.

        Nodes outside subcircuits come first.
        """
        nodes = sorted(self.free_nodes, key=lambda node: node not in self._outer)
        return [Start(node, high) for node in nodes for high in (False, True)]

    def states(
        self,
        points: Floats,
        starts: Sequence[Start],
        known: Sequence[Solution],
        saddle_frequency: float,
    ) -> list[list[Solution]]:
        """Return a list of the stable DC operating points for each row of `points`.

        The list is empty if ngspice converges from none of the initial guesses `starts`. `known`
        holds solutions that were shown stable at other parameter values. An unstable pole is first
        looked for around `saddle_frequency`, in hertz.
        """
        reached = self.solutions(points, [starts] * len(points))
        candidates = [list(solutions.values()) for solutions in reached]
        stable = self._without_saddles(points, candidates, known, saddle_frequency)
        return list(map(self._nearest_to_given, self._given_lines(points), stable))

    def solutions(
        self, points: Floats, starts: Sequence[Sequence[Start]]
    ) -> list[dict[Start, Solution]]:
        """Return the distinct DC solutions, stable or not, for each row of `points`.

        `starts` lists the initial guesses to try for each row. Each row's result is a dict of
        solutions, keyed by the first guess that led to each.
        """
        decks = self._deck.texts(points)
        usual = self._solve_all(list(map(self._solve, decks, self._given_lines(points))))
        rails = list(map(self._rails, usual))
        tries = [(row, start) for row in range(len(points)) for start in starts[row]]
        others = self._solve_all(
            [self._solve_from(decks[i], start, rails[i]) for i, start in tries]
        )
        distinct = [{} if solution is None else {AS_GIVEN: solution} for solution in usual]
        for (row, start), solution in zip(tries, others, strict=True):
            span = rails[row][1] - rails[row][0]
            if solution is None or np.abs(solution[self._outer]).max() > _FARTHEST * span:
                continue
            if all(np.abs(solution - seen).max() > _SAME * span for seen in distinct[row].values()):
                distinct[row][start] = solution
        return distinct

    def typical_solutions(
        self, points: Floats, candidates: list[list[Solution]]
    ) -> list[tuple[Floats, Solution]]:
        """Return a few clearly different DC solutions from among the `candidates`.

        `candidates` lists the solutions for each row of `points`. Each result is paired with its
        row of parameter values. Those of the first row come first.
        """
        typical: list[tuple[Floats, Solution]] = []
        for row, solutions in enumerate(candidates):
            for solution in solutions if len(solutions) > 1 or row == 0 else ():
                if not self._is_near(solution, [other for _, other in typical]):
                    typical.append((points[row], solution))
        return typical[:_MOST_TESTED]

    def escape_frequencies(
        self, tested: Sequence[tuple[Floats, Solution]], likely: float = 0.0
    ) -> list[float]:
        """Return the real unstable pole of each solution in hertz, or 0 if it has none.

        Each solution comes with its outcome's values. The two decades around the `likely` frequency
        are swept first, which shows most saddles at a third of the cost.
        """
        if not tested:
            return []
        points, solutions = zip(*tested, strict=True)
        decks = self._pole_deck.deck.texts(np.array(points))
        tests = map(partial(self._escape_frequency, likely), decks, solutions)
        return run_together(list(tests), self._run)

    def nodesets(self, solution: Solution) -> str:
        """Return the .nodeset lines that make ngspice converge to this DC solution."""
        return "".join(self._nodeset(node, solution[node]) for node in self.free_nodes)

    def _nodeset(self, node: int, voltage: float) -> str:
        return f".nodeset v({self._deck.node(node)})={float(voltage)!r}\n"

    def _solve_all(self, procedures: list[Procedure[Solution | None]]) -> list[Solution | None]:
        return run_together(procedures, self._run)

    def _rails(self, solution: Solution | None) -> tuple[float, float]:
        """Estimate the low and the high supply rail from the node voltages of a DC `solution`."""
        voltages = np.zeros(1) if solution is None else np.append(solution[self._outer], 0.0)
        low = float(voltages.min())
        high = float(voltages.max())
        return (low, high) if high - low >= _LEAST_SPAN else (-_LEAST_SPAN, _LEAST_SPAN)

    def _solve_from(
        self, deck: str | None, start: Start, rails: tuple[float, float]
    ) -> Procedure[Solution | None]:
        if start.ramps:
            return self._solve(deck, "", SUPPLY_RAMP)
        return self._solve(deck, self._nodeset(start.node, rails[start.high]))

    def _solve(
        self, deck: str | None, lines: str, methods: str = USUAL
    ) -> Procedure[Solution | None]:
        tight = self._bench.setup.tight
        try:
            [plot] = yield from simulate(
                deck, tight, self._strategies, [], OP, lines=lines, methods=methods
            )
        except SimulationError:
            return None
        solution = np.zeros(len(self._bench.names.nodes))
        for node in self._analog:
            solution[node] = plot.vectors.get(f"v({self._deck.node(node)})", [0.0])[0]
        return solution if np.isfinite(solution).all() else None

    def _without_saddles(
        self,
        points: Floats,
        candidates: list[list[Solution]],
        known: Sequence[Solution],
        saddle_frequency: float,
    ) -> list[list[Solution]]:
        """Return the DC solutions in `candidates`, without the unstable equilibria.

        There is a list of solutions for each row of `points`. If all of a row's solutions are
        unstable, the first is kept.
        """
        doubtful = [
            (row, solution)
            for row, solutions in enumerate(candidates)
            for solution in solutions
            if len(solutions) > 1 and not self._is_near(solution, known)
        ]
        tested = [(points[row], solution) for row, solution in doubtful]
        stable = list(candidates)
        for row, saddle in compress(doubtful, self.escape_frequencies(tested, saddle_frequency)):
            stable[row] = [x for x in stable[row] if x is not saddle]
        return [kept or every[:1] for kept, every in zip(stable, candidates, strict=True)]

    def _is_near(self, solution: Solution, others: Sequence[Solution]) -> bool:
        low, high = self._rails(solution)
        return any(np.abs(solution - other).max() < _NEAR * (high - low) for other in others)

    def _escape_frequency(
        self, likely: float, deck: str | None, solution: Solution
    ) -> Procedure[float]:
        text = deck and deck + self.nodesets(solution)
        run = partial(simulate, text, self._bench.setup.tight, self._strategies, [])
        sweeps = [PoleSweep((likely / _REACH, likely * _REACH))] if likely else []
        for sweep in [*sweeps, PoleSweep()]:
            traces = yield from sweep.run(self._pole_deck, run)
            pole = traces[POLES].values[0]
            if pole.real > 0 and pole.imag == 0:
                return float(pole.real) / (2 * np.pi)
        return 0.0

    @cached_property
    def _pole_deck(self) -> ProbedDeck:
        probed = PoleSweep().deck(self._bench, self._size, [POLES])
        for node in map(probed.deck.node, self.free_nodes):
            probed.deck.add("c", f"test {node}", node, "0", _TEST_CAPACITANCE)
        return probed

    def _given_lines(self, points: Floats) -> list[str]:
        """Return the user's .nodeset and .ic values as .nodeset lines, for each row of `points`."""
        deck = Deck((), self._bench.names.nodes, self._size, ())
        for _, node, voltage in self._given:
            deck.line(".nodeset", f"v({deck.node(node)})={deck.number(voltage)}")
        return [text or "" for text in deck.texts(points)]

    def _nearest_to_given(self, given_lines: str, states: list[Solution]) -> list[Solution]:
        """Return the DC operating points that are nearest to the user's .nodeset and .ic values.

        More than one is returned if they have the same voltages at the nodes that the user has set.
        """
        if not (given_lines and states):
            return states
        nodes = [node for _, node, _ in self._given]
        wanted = [float(line.partition("=")[2]) for line in given_lines.splitlines()]
        at_nodes = np.array(states)[:, nodes]
        nearest = np.linalg.norm(at_nodes - wanted, axis=1).argmin()
        low, high = self._rails(states[nearest])
        alike = np.abs(at_nodes - at_nodes[nearest]).max(axis=1) <= _SAME * (high - low)
        return [state for state, is_alike in zip(states, alike, strict=True) if is_alike]
