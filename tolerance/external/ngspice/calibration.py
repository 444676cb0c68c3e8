"""Finding out, once for a problem, how all of its outcomes are to be simulated.

Three things are settled: the strategies with which ngspice converges, whether further operating
points must be sought, and how fine a transient's steps must be. The last two are tried on a sample
of the tolerance box, so that an ordinary circuit pays nothing for them in each outcome. At the end
of a run, `doubts_at` tries them again on the worst cases.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice, product
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.model import ModelUsage, Response
from tolerance.external.calls import progress_log
from tolerance.external.ngspice.convergence import PLAIN, TIGHT, WARM_STARTED, SolverRunRecord
from tolerance.external.ngspice.durations import announce_long_simulation
from tolerance.external.ngspice.runner import OutcomeRunner
from tolerance.external.ngspice.states import AS_GIVEN, FROM_ZERO, Start
from tolerance.external.ngspice.sweep_steps import coarse_sweep_warnings
from tolerance.external.ngspice.time_steps import refine_steps, transient_work
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.operating_point import BiasAnalysis
from tolerance.spice.analyses.probes import SimulationError
from tolerance.spice.feedback import may_have_several_states, parts_with_hysteresis

_IGNORED_PARAMETER = re.compile(r"unrecognized parameter \((\w+)\)")
_SINGULAR_NODE = re.compile(r"singular matrix: +check nodes? (\w+)(?!\S*#)")
_SHUNT = 1e12  # ohms, which is the leakage that ngspice gives every junction anyway
_HIGHEST_SHUNTED = 1e4  # volts: a shunt that takes more is all that holds a current source back

_STATE_CORNERS = 32  # all the corners of five parameters
_FEWEST_CORNERS = 4  # the lowest, the highest, a widened one and one more
_WIDEST = 4  # times its tolerances, by which a sample of many parts is widened at most
_STATE_WORK = 6000  # operating points times parts, which takes about half a second
_MOST_NODES = 4  # from whose two sides further states are sought in every outcome

_STEP_CORNERS = 8  # all the corners of three parameters
_STEP_WORK = 5e5  # time steps times parts in the sample's first round, about a quarter of a second


class Calibration(NamedTuple):
    """An ngspice runner with settings chosen for one problem, and warnings about that choice."""

    runner: OutcomeRunner
    warnings: tuple[str, ...] = ()
    error: SimulationError | None = None  # why the values as given cannot be simulated


def calibrate(runner: OutcomeRunner, usage: ModelUsage) -> Calibration:
    """Choose ngspice's settings for a problem by trial simulations, and return them with warnings.

    The settings are the convergence strategies, whether to search for further DC operating points,
    and the time step of transients.
    """
    progress_log.debug("trying the circuit in ngspice")
    is_announced = announce_long_simulation(runner, usage, transient_work(runner, usage.responses))
    runner, warnings, error = _converge(runner, usage)
    if error:
        return Calibration(runner, warnings, error)
    warnings += _hysteresis_warnings(runner, usage.responses)
    runner = _with_starts(runner, _state_sample(usage, len(runner.bench.parts)))
    steps = refine_steps(runner, usage.start[None], usage.responses)
    if not is_announced:  # The solver may have taken many more steps than the netlist asks for.
        announce_long_simulation(runner, usage, steps.work)
    # A long transient is tried on the nominal outcome alone, and later on the worst cases.
    count = min(int(_STEP_WORK / steps.work), _STEP_CORNERS) if steps.work else 0
    if count and not steps.warning:
        steps = refine_steps(steps.runner, _corners(usage, count), usage.responses)
    return Calibration(steps.runner, (*warnings, steps.warning) if steps.warning else warnings)


def doubts_at(
    calibration: Calibration, points: Floats, responses: tuple[Response, ...]
) -> list[str]:
    """Return warnings if the chosen ngspice settings are inadequate at the parameters `points`.

    It looks for a second stable operating point, and for results that change with a finer time step
    or sweep step.
    """
    runner = calibration.runner
    doubts = []
    if not runner.starts:
        searching = _with_starts(runner, points, _STATE_WORK // 4)
        if any(len(states) > 1 for states in searching.states(points)):
            doubts.append(
                "A worst case has a second stable operating point, which has not been judged. "
                "Check the run's design.toml, or choose that state with .nodeset."
            )
    if not any("time steps" in warning for warning in calibration.warnings):
        doubts.append(refine_steps(runner, points, responses, rounds=1, slack=2).warning)
    doubts += coarse_sweep_warnings(runner, points, responses)
    return list(filter(None, doubts))


def _hysteresis_warnings(runner: OutcomeRunner, responses: tuple[Response, ...]) -> tuple[str, ...]:
    """Return a warning if an operating point depends on a switch with hysteresis.

    No node voltage determines such a switch's state, so only one of its states gets simulated.
    There is no warning if only DC sweeps and transients are run.
    """
    decks = runner.plan(responses).decks
    at_rest = any(isinstance(analysis, BiasAnalysis | AcSweep) for analysis in decks)
    names = ", ".join(
        dict.fromkeys(part.word.text for part in parts_with_hysteresis(runner.bench.parts))
    )
    if not (at_rest and names):
        return ()
    return (
        f"Only one state of {names} is judged while the control lies within the hysteresis. To "
        "judge the other, write ON after a switch's model, or measure in a DC sweep.",
    )


def _converge(runner: OutcomeRunner, usage: ModelUsage) -> Calibration:
    """Simulate the nominal circuit, to choose the ngspice convergence strategies that it needs.

    The result holds a runner with those strategies, and the error if none of them works.
    """
    runner = replace(runner, strategies=(TIGHT, PLAIN))
    start = usage.start[None]
    attempts: list[SolverRunRecord] = []
    [outcome] = runner.run(start, usage.responses, attempts)
    printed = "\n".join(result.printed for _, result in attempts)
    ignored = ", ".join(dict.fromkeys(_IGNORED_PARAMETER.findall(printed)))
    warnings = (f"ngspice ignores these parameters of models: {ignored}.",) if ignored else ()
    if any(result.failure for _, result in attempts):
        runner = replace(runner, strategies=(PLAIN,))
    if not outcome.errors:
        return Calibration(runner, warnings)
    error = outcome.errors[0]
    if any(result.timed_out for _, result in attempts):
        return Calibration(runner, warnings, error)

    # A singular matrix has no single solution, so no first guess can help it.
    floating = _SINGULAR_NODE.search(printed)
    if floating:
        shunted = runner.with_setup(options=(*runner.bench.setup.options, ("rshunt", _SHUNT)))
        [solutions] = shunted.finder.solutions(start, [()])
        is_at_rest = solutions and np.abs(solutions[AS_GIVEN]).max() < _HIGHEST_SHUNTED
        if is_at_rest and not shunted.run(start, usage.responses)[0].errors:
            warning = (
                f"Node {floating[1]!r} has no path for direct current, so every node is tied to "
                "the ground by 1 Tohm. Check its connections, or give it a resistor."
            )
            return Calibration(shunted, (*warnings, warning))
    warm = replace(runner, strategies=(PLAIN, WARM_STARTED))
    if not warm.run(start, usage.responses)[0].errors:
        return Calibration(warm, warnings)
    return Calibration(runner, warnings, error)


def _with_starts(runner: OutcomeRunner, points: Floats, work: int = _STATE_WORK) -> OutcomeRunner:
    """Return `runner`, set to search for several DC operating points if that proves necessary.

    It is necessary if the circuit has a second DC solution at any of the parameter vectors
    `points`. `work` limits this test, in operating points solved times the number of parts.
    """
    parts = runner.bench.parts
    if not may_have_several_states(parts):
        return runner
    finder = runner.finder
    # Where the work does not allow every start for every outcome, the outcomes take turns.
    everything = finder.all_starts
    each = min(len(everything), max(2, work // (len(parts) * len(points))))
    turns = cycle(everything)
    starts = [[FROM_ZERO, *islice(turns, each)] for _ in points]
    starts[0] = [FROM_ZERO, *everything[: max(each, work // (4 * len(parts)))]]
    reached = finder.solutions(points, starts)
    useful = Counter(start for solutions in reached if len(solutions) > 1 for start in solutions)
    if not useful:
        return runner
    nodes = dict.fromkeys(start.node for start, _ in useful.most_common() if start.node)
    sides = [Start(node, high) for node in list(nodes)[:_MOST_NODES] for high in (False, True)]
    typical = finder.typical_states(points, [list(solutions.values()) for solutions in reached])
    return replace(runner, starts=(FROM_ZERO, *sides), typical_states=tuple(typical))


def _corners(usage: ModelUsage, most: int) -> Floats:
    """Return at most `most` corners of the tolerance box, as rows of parameter values.

    If there are more corners than that, it returns the all-low corner, the all-high corner and
    random others.
    """
    varied = np.flatnonzero(usage.high > usage.low)
    if 2 ** len(varied) <= most:
        sides = np.array(list(product((False, True), repeat=len(varied))), bool)
    else:
        sides = np.random.default_rng(0).random((most, len(varied))) < 0.5
        sides[:1] = False
        sides[1:2] = True
    corners = np.tile(usage.low, (len(sides), 1))
    corners[:, varied] = np.where(sides, usage.high[varied], usage.low[varied])
    return corners


def _state_sample(usage: ModelUsage, parts: int) -> Floats:
    """Return the parameter vectors at which to look for a second DC operating point.

    The nominal values come first. `parts` is the number of parts in the circuit, and a larger
    circuit gets fewer vectors.
    """
    low, high, conditions = usage.low, usage.high, usage.conditions
    # An outcome costs at least four operating points, so a large circuit gets a smaller sample.
    count = int(np.clip(_STATE_WORK // (4 * parts), _FEWEST_CORNERS, _STATE_CORNERS))
    corners = _corners(usage, count)
    # A quarter as many again have their conditions inside their ranges.
    inside = np.resize(corners, (count // 4 if conditions.any() else 0, len(low)))
    rng = np.random.default_rng(0)
    for i in np.flatnonzero(conditions):
        spaced = np.geomspace if low[i] > 0 else np.linspace
        inside[:, i] = rng.permutation(spaced(low[i], high[i], len(inside) + 2)[1:-1])
    if 2 ** int(np.sum(high > low)) > count:
        # A random corner of n parts goes only 1 / sqrt(n) as far in any one direction as the worst
        # corner does. So half of the sample is widened by that much.
        factor = min(np.sqrt(np.sum((high > low) & ~conditions)), _WIDEST)
        middle = (low + high) / 2
        widened = middle + factor * (corners[2::2] - middle)
        widened = np.where(low > 0, np.maximum(widened, low / _WIDEST), widened)
        corners[2::2] = np.where(conditions, corners[2::2], widened)
    return _distinct([usage.start, *corners, *inside])


def _distinct(points: Sequence[Floats]) -> Floats:
    """Return the points in their order, without repeats."""
    return np.array(list({point.tobytes(): point for point in points}.values()))
