"""Finding out, once for a problem, how all of its outcomes are to be simulated.

Three things are settled: the strategies with which ngspice converges, whether further operating
points must be sought, and how fine a transient's steps must be. The last two are tried on a sample
of the tolerance box, so that an ordinary circuit pays nothing for them in each outcome. At the end
of a job, they are tried again on its worst cases. If they do not hold there, the job is repeated.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import cycle, islice, product
from statistics import median_low
from typing import NamedTuple

import numpy as np

from cluster import Backend
from design.arrays import Floats
from design.model import ModelEvaluationRanges, Response
from tolerance.external.calls import progress_log
from tolerance.external.ngspice.convergence import PLAIN, TIGHT, WARM_STARTED, SimulationAttempt
from tolerance.external.ngspice.durations import warn_if_transients_are_slow
from tolerance.external.ngspice.longer_steps import (
    lengthen_time_step_if_accurate,
    restore_time_step_if_inaccurate,
)
from tolerance.external.ngspice.runner import NgspiceRunner
from tolerance.external.ngspice.sharing import (
    find_dc_solutions_on_workers,
    find_operating_points_on_workers,
    find_unstable_poles_on_workers,
)
from tolerance.external.ngspice.states import AS_GIVEN, FROM_ZERO, DcStartingGuess
from tolerance.external.ngspice.time_steps import estimate_time_steps_times_parts, refine_time_steps
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.operating_point import BiasAnalysis
from tolerance.spice.analyses.probes import SimulationError
from tolerance.spice.feedback import may_have_several_operating_points, parts_with_hysteresis

_IGNORED_PARAMETER = re.compile(r"unrecognized parameter \((\w+)\)")
_SINGULAR_NODE = re.compile(r"singular matrix: +check nodes? (\w+)(?!\S*#)")
_HIGHEST_SHUNTED = 1e4  # volts: a shunt that takes more is all that holds a current source back

_STATE_CORNERS = 32  # all the corners of five parameters
_FEWEST_CORNERS = 4  # the lowest, the highest, a widened one and one more
_WIDEST = 4  # times its tolerances, by which a sample of many parts is widened at most
_STATE_WORK = 6000  # operating points times parts, which takes about half a second
_MOST_NODES = 4  # from whose two sides further states are sought in every outcome

_STEP_CORNERS = 8  # all the corners of three parameters
_STEP_WORK = 5e5  # time steps times parts in the sample's first round, about a quarter of a second


class CalibratedNgspiceRunner(NamedTuple):
    """An ngspice runner with settings chosen for one problem, and warnings about that choice."""

    runner: NgspiceRunner
    warnings: tuple[str, ...] = ()
    error: SimulationError | None = None  # why the values as given cannot be simulated
    step_warning: str = ""  # given if no refinement has made the transients hold


class NgspiceSettingsCalibrator:
    """Chooses one circuit's ngspice settings, such as the time step, by trial simulations.

    The nominal circuit is tried as the problem is read. Samples of the tolerance box are tried
    later, once a job has its workers. Each stage runs only once, when it is first needed.
    """

    def __init__(self, runner: NgspiceRunner, usage: ModelEvaluationRanges) -> None:
        self._runner = runner
        self._usage = usage
        self._for_box: CalibratedNgspiceRunner | None = None
        self._is_announced = False  # that the simulations will take long

    @cached_property
    def nominal_calibration(self) -> CalibratedNgspiceRunner:
        """The ngspice settings with which the nominal circuit converges."""
        progress_log.debug("trying the circuit in ngspice")
        work = estimate_time_steps_times_parts(self._runner, self._usage.responses)
        self._is_announced = warn_if_transients_are_slow(self._runner, self._usage, work)
        runner, warnings, error, _ = _calibrate_nominal_convergence(self._runner, self._usage)
        if not error:
            warnings += _switch_state_ambiguity_warnings(runner, self._usage.responses)
        return CalibratedNgspiceRunner(runner, warnings, error)

    def calibrate_over_tolerance_box(self, backend: Backend) -> CalibratedNgspiceRunner:
        """Return ngspice settings that are also adequate at sample points of the tolerance box."""
        if self._for_box is None:
            nominal = self.nominal_calibration
            self._for_box = (
                nominal if nominal.error else self._calibrate_at_sample_corners(backend, nominal)
            )
        return self._for_box

    def _calibrate_at_sample_corners(
        self, backend: Backend, nominal: CalibratedNgspiceRunner
    ) -> CalibratedNgspiceRunner:
        usage = self._usage
        runner = nominal.runner
        progress_log.debug("trying other starts and finer time steps in ngspice")
        runner = _with_multistable_search_if_needed(
            backend, runner, _points_to_test_multistability(usage, len(runner.bench.parts))
        )
        runner = lengthen_time_step_if_accurate(backend, runner, usage.start, usage.responses)
        steps = refine_time_steps(backend, runner, usage.start[None], usage.responses)
        if not self._is_announced:  # The solver may have taken more steps than the netlist asks.
            warn_if_transients_are_slow(runner, usage, steps.work)
        # A long transient is tried on the nominal outcome alone, and later on the worst cases.
        count = min(int(_STEP_WORK / steps.work), _STEP_CORNERS) if steps.work else 0
        if count and not steps.warning:
            steps = refine_time_steps(
                backend, steps.runner, _sample_tolerance_corners(usage, count), usage.responses
            )
        return nominal._replace(runner=steps.runner, step_warning=steps.warning)


def calibrate_on_worst_cases(
    backend: Backend,
    calibration: CalibratedNgspiceRunner,
    worst_parameter_vectors: Floats,
    responses: tuple[Response, ...],
) -> CalibratedNgspiceRunner:
    """Return the ngspice settings in `calibration`, tightened if the worst cases need that.

    `worst_parameter_vectors` holds the parameter vectors of those worst cases.
    """
    progress_log.debug("trying the worst cases from other starts and with finer time steps")
    runner = calibration.runner
    searching = _with_multistable_search_if_needed(
        backend, runner, worst_parameter_vectors, _STATE_WORK // 4
    )
    if not runner.starts:  # Even a saddle counts, since the plain solver may have ended on it.
        runner = searching
    elif searching.starts != runner.starts:
        judged = find_operating_points_on_workers(backend, runner, worst_parameter_vectors)
        pairs = zip(
            find_operating_points_on_workers(backend, searching, worst_parameter_vectors),
            judged,
            strict=True,
        )
        if any(len(states) > len(known) for states, known in pairs):
            runner = searching
    runner = restore_time_step_if_inaccurate(backend, runner, worst_parameter_vectors, responses)
    if calibration.step_warning:
        return calibration._replace(runner=runner)
    steps = refine_time_steps(
        backend, runner, worst_parameter_vectors, responses, max_refinements=1, tolerance_factor=2
    )
    if steps.warning:
        steps = refine_time_steps(backend, runner, worst_parameter_vectors, responses)
    return calibration._replace(runner=steps.runner, step_warning=steps.warning)


def _switch_state_ambiguity_warnings(
    runner: NgspiceRunner, responses: tuple[Response, ...]
) -> tuple[str, ...]:
    """Return a warning if an operating point depends on a switch with hysteresis.

    No node voltage determines such a switch's state, so only one of its states gets simulated.
    There is no warning if only DC sweeps and transients are run.
    """
    decks = runner.simulation_plan_for(responses).decks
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


def _calibrate_nominal_convergence(
    runner: NgspiceRunner, evaluation_ranges: ModelEvaluationRanges
) -> CalibratedNgspiceRunner:
    """Simulate the nominal circuit, to choose the ngspice convergence strategies that it needs.

    The result holds a runner with those strategies, and the error if none of them works.
    """
    runner = replace(runner, strategies=(TIGHT, PLAIN))
    start = evaluation_ranges.start[None]
    attempts: list[SimulationAttempt] = []
    [outcome] = runner.run(start, evaluation_ranges.responses, attempts)
    printed = "\n".join(result.printed for _, result in attempts)
    ignored = ", ".join(dict.fromkeys(_IGNORED_PARAMETER.findall(printed)))
    warnings = (f"ngspice ignores these parameters of models: {ignored}.",) if ignored else ()
    if any(result.failure for _, result in attempts):
        runner = replace(runner, strategies=(PLAIN,))
    if not outcome.errors:
        return CalibratedNgspiceRunner(runner, warnings)
    error = outcome.errors[0]
    if any(result.timed_out for _, result in attempts):
        return CalibratedNgspiceRunner(runner, warnings, error)

    # A singular matrix has no single solution, so no first guess can help it.
    floating = _SINGULAR_NODE.search(printed)
    if floating:
        shunted = runner.with_shunt_resistors_to_ground()
        [solutions] = shunted.operating_point_finder.find_distinct_dc_solutions(start, [()])
        is_at_rest = solutions and np.abs(solutions[AS_GIVEN]).max() < _HIGHEST_SHUNTED
        if is_at_rest and not shunted.run(start, evaluation_ranges.responses)[0].errors:
            warning = (
                f"Node {floating[1]!r} has no path for direct current, so every node is tied to "
                "the ground by 1 Tohm. Check its connections, or give it a resistor."
            )
            return CalibratedNgspiceRunner(shunted, (*warnings, warning))
    warm = replace(runner, strategies=(PLAIN, WARM_STARTED))
    if not warm.run(start, evaluation_ranges.responses)[0].errors:
        return CalibratedNgspiceRunner(warm, warnings)
    return CalibratedNgspiceRunner(runner, warnings, error)


def _with_multistable_search_if_needed(
    backend: Backend, runner: NgspiceRunner, points: Floats, work_budget: int = _STATE_WORK
) -> NgspiceRunner:
    """Return `runner`, set to search for several DC operating points if that proves necessary.

    It is necessary if the circuit has a second DC solution at any of the parameter vectors
    `points`. `work_budget` limits this test, in operating points solved times the number of parts.
    """
    parts = runner.bench.parts
    if not may_have_several_operating_points(parts):
        return runner
    finder = runner.operating_point_finder
    # Where the work does not allow every start for every outcome, the outcomes take turns.
    everything = finder.all_starting_guesses
    each = min(len(everything), max(2, work_budget // (len(parts) * len(points))))
    turns = cycle(everything)
    starts = [[FROM_ZERO, *islice(turns, each)] for _ in points]
    starts[0] = [FROM_ZERO, *everything[: max(each, work_budget // (4 * len(parts)))]]
    reached = find_dc_solutions_on_workers(backend, runner, points, starts)
    useful = Counter(start for solutions in reached if len(solutions) > 1 for start in solutions)
    if not useful:
        return runner
    nodes = dict.fromkeys(start.node for start, _ in useful.most_common() if start.node)
    sides = [
        DcStartingGuess(node, high) for node in list(nodes)[:_MOST_NODES] for high in (False, True)
    ]
    typical = finder.pick_few_dissimilar_dc_solutions(
        points, [list(each.values()) for each in reached]
    )
    escapes = find_unstable_poles_on_workers(backend, runner, typical)
    stable = [
        solution for (_, solution), escape in zip(typical, escapes, strict=True) if not escape
    ]
    return replace(
        runner,
        starts=tuple(dict.fromkeys([*runner.starts, FROM_ZERO, *sides])),
        typical_states=(*runner.typical_states, *stable),
        saddle_frequency=median_low(list(filter(None, escapes)) or [0.0]),
    )


def _sample_tolerance_corners(evaluation_ranges: ModelEvaluationRanges, max_count: int) -> Floats:
    """Return at most `max_count` corners of the tolerance box, as rows of parameter values.

    If there are more corners than that, it returns the all-low corner, the all-high corner and
    random others.
    """
    varied = np.flatnonzero(evaluation_ranges.high > evaluation_ranges.low)
    if 2 ** len(varied) <= max_count:
        sides = np.array(list(product((False, True), repeat=len(varied))), bool)
    else:
        sides = np.random.default_rng(0).random((max_count, len(varied))) < 0.5
        sides[:1] = False
        sides[1:2] = True
    corners = np.tile(evaluation_ranges.low, (len(sides), 1))
    corners[:, varied] = np.where(
        sides, evaluation_ranges.high[varied], evaluation_ranges.low[varied]
    )
    return corners


def _points_to_test_multistability(
    evaluation_ranges: ModelEvaluationRanges, part_count: int
) -> Floats:
    """Return the parameter vectors at which to look for a second DC operating point.

    The nominal values come first. `part_count` is the number of parts in the circuit, and a larger
    circuit gets fewer vectors.
    """
    low, high, conditions = (
        evaluation_ranges.low,
        evaluation_ranges.high,
        evaluation_ranges.conditions,
    )
    # An outcome costs at least four operating points, so a large circuit gets a smaller sample.
    count = int(np.clip(_STATE_WORK // (4 * part_count), _FEWEST_CORNERS, _STATE_CORNERS))
    corners = _sample_tolerance_corners(evaluation_ranges, count)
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
    return _distinct_points([evaluation_ranges.start, *corners, *inside])


def _distinct_points(points: Sequence[Floats]) -> Floats:
    """Return the points in their order, without repeats."""
    return np.array(list({point.tobytes(): point for point in points}.values()))
