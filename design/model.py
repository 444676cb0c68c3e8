"""The interface that every circuit offers to the code that searches and optimises it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from design.arrays import Bools, Floats
from design.poles import PolesBySubcircuit
from design.responses import NamedSource, Response
from design.symbolic.systems import LinearSystem, SPlaneContour

Derivatives = Literal["none", "frequency", "all"]


class ValuesAndDerivatives(NamedTuple):
    """A response's values at P parameter vectors and F frequencies, with their derivatives.

    A derivative that was not asked for is None.
    """

    value: Floats  # (P, F)
    by_frequency: Floats | None = None  # (P, F), per hertz
    by_parameter: Floats | None = None  # (P, F, n)


class ResonanceIndicators(NamedTuple):
    """Signs of resonances near the sampled frequencies, read from a circuit's denominator.

    The denominator D(f) is a smooth complex function that is zero at each pole. However narrow a
    resonance is, the phase of D turns by 180 degrees across it, and |D'/D| is about one over the
    distance to it.
    """

    phase: Floats  # (P, F) radians
    pace: Floats  # (P, F) |D'/D|, per hertz


class Capabilities(NamedTuple):
    """Flags and settings that say what a circuit model offers, and how expensive it is to run.

    The defaults are those of a built-in circuit. Five further features are optional, but have no
    flag here, because the `Model` member itself reports when it is unsupported: `stability`,
    `values_and_resonance_indicators`, `make_worst_corner_searcher`, `linear_system_for_proof` and
    `contours_for_stability_proof`.
    """

    derivatives: bool = True  # it gives derivatives by parameter without finite differences
    # Each outcome is one call of other people's code, whatever the number of frequencies. So the
    # calls are the cost, and there are no derivatives by frequency.
    costly: bool = False
    batched: bool = False  # one call takes many outcomes
    noise: float = 0.0  # the share of a response that is noise, where that is more than rounding
    step: float = 0.0  # of a finite difference, as a share of the value
    samples: int = 0  # the frequencies at which a costly model is first sampled in a band
    # If a call fails, that outcome fails. Otherwise a failed call is a fault of the user's set-up.
    outcomes_fail: bool = False


class ModelEvaluationRanges(NamedTuple):
    """The parameter ranges, responses and frequencies at which a model will be evaluated."""

    start: Floats  # (n,) the nominal values as given
    spread: Floats  # (n,) how far each scatters
    positive: Bools  # (n,) those that stay above zero in every design and outcome
    responses: tuple[Response, ...]
    span: tuple[float, float]  # of the specified frequencies
    low: Floats = np.empty(0)  # (n,) the least value of each parameter in any outcome
    high: Floats = np.empty(0)
    conditions: Bools = np.empty(0, bool)  # (n,) the parameters that are operating conditions
    bench_spans: tuple[tuple[str, tuple[float, float]], ...] = ()  # narrower spans, by bench


# The placeholder that a model holds until `prepare_for` is called.
UNUSED = ModelEvaluationRanges(np.empty(0), np.empty(0), np.empty(0, bool), (), (0.0, 0.0))


class ParameterRangesForProof(NamedTuple):
    """The range of each parameter over all the manufactured circuits that a proof must cover."""

    centre: Floats  # (n,) one of the outcomes
    low: Floats  # (n,) the least value of each parameter
    high: Floats


Requirement = Literal["not zero", "not negative", "positive"]


class FormulaDomainHazard(NamedTuple):
    """An intermediate value that could make a formula undefined, such as a zero divisor."""

    response: Response  # gives the operand, or NaN where it is not used. Its name is the formula's
    requirement: Requirement
    consequence: str  # a clause that says what is wrong where the requirement is missed
    frequencies: Floats  # at which it must be met


class ExternalCallCounts:
    """How many parameter vectors a simulator or user's code has run, and how many failed."""

    calls = 0  # parameter points that were run
    failures = 0
    last_failure = ""  # the message of the latest failed call whose result was asked for


class ModelError(RuntimeError):
    """Raised when a circuit model cannot be evaluated. The message is written for the user."""


class NoProvableBounds(Exception):
    """Raised when a response has no provable bounds over the tolerances. The message says why."""


class TooManyVertices(Exception):
    """Raised when a worst-corner search gives up, because it can rule out too few corners."""


class WorstCornerSearch(Protocol):
    """An exact search for the corner of the tolerance box at which a response is extreme."""

    @property
    def cost(self) -> float:
        """The estimated seconds that the search takes at one frequency.

        The estimate decides how work is divided into tasks. It comes from a formula and never from
        a timer, so that the division is the same in every run.
        """

    @property
    def slices(self) -> int:
        """The number of independent pieces that the search is split into, for parallel work."""

    @property
    def uses_floor(self) -> bool:
        """Whether the search is much faster if it is given a bound to prune against.

        The bound is a value of the response that some corner is already known to reach. If this is
        true, the caller should estimate one before calling `find_worst_corners`.
        """

    def find_worst_corners(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece_index: int,
        pruning_bound: Floats | None = None,
    ) -> Bools:
        """Find the worst corner of the box from `low` to `high`, at each of the frequencies.

        The result is a mask (frequencies, parameters), true where a parameter is at its high end.
        The corners are divided into `slices` subsets for parallel work, and only subset number
        `piece_index` is searched. At a frequency where no corner takes the response beyond
        `pruning_bound`, any corner may be returned.
        """


class Model(ABC):
    """The interface of all circuit models: responses as functions of parameters and frequency.

    The n parameters are in the order that the problem lists them. A model is immutable, is sent to
    each worker once, and gives the same numbers on every worker.
    """

    @property
    def capabilities(self) -> Capabilities:
        """What the model can do and what it costs. Callers test this, never the model's class."""
        return Capabilities()

    @property
    def bench_names(self) -> tuple[str, ...]:
        """The names of the test benches. The first is the empty name of the main circuit."""
        return ("",)

    def model_of_bench(self, bench: str) -> Model:
        """Return the model of one of the `bench_names`."""
        return self

    def bench_model_for_response(self, response: Response) -> Model:
        """Return the model of the test bench that computes `response`.

        Test benches can differ in their capabilities, operating points, sweeps and call counts. So
        those should be read from the returned model.
        """
        return self.model_of_bench(response.bench)

    @property
    @abstractmethod
    def stability(self) -> PolesBySubcircuit:
        """The poles to check for instability, by subcircuit, or why they are unknown."""

    @property
    def custom_response_units(self) -> Mapping[str, str]:
        """The unit of each response that the model defines for itself, by the response's name."""
        return {}

    def unit_of(self, response: Response) -> str:
        """Return the unit of a standard response, or of one that the model defines."""
        return self.custom_response_units.get(response.label, response.type.unit)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Warning messages from setting up the model, on anything that could change a verdict."""
        return ()

    @property
    def required_external_programs(self) -> Mapping[str, Callable[[], str | None]]:
        """The outside programs that the model runs, by name.

        Each has a function that returns its version on the machine where that is called. The
        answer is None if the program cannot be run there, and "" if it has no known version.
        """
        return {}

    @property
    def external_call_counts(self) -> ExternalCallCounts:
        """The count of calls to a simulator or to the user's code. It is 0 for other models."""
        return ExternalCallCounts()

    @property
    @abstractmethod
    def responses(self) -> tuple[Response, ...]:
        """The responses that `evaluate` accepts."""

    @abstractmethod
    def evaluate(
        self,
        response: Response,
        points: Floats,
        frequencies: Floats,
        derivatives: Derivatives = "none",
    ) -> ValuesAndDerivatives:
        """Return the response at each row of parameter values in `points`.

        `frequencies` is one vector that all points share, or has a row for each point.
        """

    def evaluate_one_dc_response_per_point(
        self, dc_responses: Sequence[Response], points: Floats
    ) -> tuple[Floats, Floats]:
        """Evaluate a different DC voltage, current or power for each parameter vector.

        `dc_responses[i]` is evaluated at `points[i]`. The result is the values (points,) and their
        gradients (points, parameters).
        """
        each = [
            self.evaluate(level, point[None], np.zeros(1), "all")
            for level, point in zip(dc_responses, points, strict=True)
        ]
        gradients = np.array([one.by_parameter for one in each]).reshape(points.shape)
        return np.array([one.value.item() for one in each]), gradients

    @abstractmethod
    def seconds_per_evaluation(self, response: Response) -> float:
        """Estimate the seconds for one point at one frequency, by a formula and never a timer."""

    def prepare_for(self, evaluation_ranges: ModelEvaluationRanges) -> Model:
        """Return the model set up for the responses and parameter ranges in `evaluation_ranges`.

        Raises ValueError if the model cannot compute them.
        """
        return self

    def with_simulator_calibrated(self) -> Model:
        """Return the model with its simulator's settings chosen by trial simulations.

        The trials use the problem that the model was prepared for. Raises ValueError if the nominal
        circuit cannot be simulated.
        """
        return self

    def look_up_response(
        self, name: str, output: str | int | None, input_name: str | int | None
    ) -> Response:
        """Look up the `Response` for a specification's response name, output and input.

        `output` is the observed port or node, and `input_name` is the input port or source. None
        for either means the circuit's default. Raises ValueError, saying what to write instead.
        """
        channels = {known.channel: known for known in self.responses if known.name == name}
        if (output or 0) not in channels:
            raise ValueError(
                f"for {name}, give a channel from 1 to {max(channels)}"
                if max(channels)
                else f"for {name}, leave it out"
            )
        if input_name not in (None, 1):
            raise ValueError("this circuit is driven at its first port only; leave the input out")
        return channels[int(output or 0)]

    def look_up_loop_gain_response(self, name: str, probe_name: str) -> Response:
        """Return the `Response`, such as gain or phase, of the loop gain measured at `probe_name`.

        `probe_name` names a source or an op-amp in the loop. Raises ValueError, saying what to
        write instead.
        """
        raise ValueError("names a source in a netlist, and this circuit has none; leave it out")

    def look_up_netlist_source(self, name: str | int) -> NamedSource:
        """Look up one of the netlist's sources, by name or by its number in `Response.input`.

        Raises ValueError, saying what to write instead.
        """
        raise ValueError('only a circuit of kind = "spice" has sources that can be named')

    def with_workers_and_result_store(self, backend: Any, store: Any, bench: str = "") -> Model:
        """Return a model that runs its simulations on `backend` and caches them in `store`.

        This only affects a model that calls a simulator or the user's code. The returned model
        gives NaN where a call fails, and does not raise an error. `bench` is the name of the test
        bench, which identifies this model to the workers and in the store.
        """
        return self

    def max_stable_operating_point_count(self, parameter_vectors: Floats) -> int:
        """Return the largest number of stable DC operating points among `parameter_vectors`.

        `Response.state` selects one operating point by its index. For parameter values that have
        too few operating points for that index, the first is used.
        """
        return 1

    def recalibrated_for_worst_cases(self, points: Floats) -> Model:
        """Return a model whose simulator settings are adequate at the worst-case `points`.

        The simulator may turn out to have missed an operating point there, or to have taken too
        long a time step. The job must then be repeated with the returned model. Otherwise this
        model itself is returned.
        """
        return self

    def warnings_at_worst_cases(self, points: Floats) -> list[str]:
        """Return warnings about the simulation's reliability at a run's worst-case `points`.

        One example is a transient that has not settled by the end of its window.
        """
        return []

    def simulated_frequency_grids(
        self, points: Floats, response: Response | None = None
    ) -> list[Floats] | None:
        """Return the frequencies that a simulator sweeps, as one array per row of `points`.

        The result is None for a model that can be evaluated at any frequency the caller chooses. If
        `response` is None, the samples of all responses are merged. The samples of a transient
        response are times.
        """
        return None

    def simulation_index_for_response(self, response: Response) -> int:
        """Return the index of the simulation that computes `response`.

        Asking for a response runs only that simulation, which also gives every other response with
        the same index.
        """
        return 0

    def sampled_frequencies_or_times(
        self, points: Floats, responses: Sequence[Response]
    ) -> list[Floats] | None:
        """Return the frequencies or times at which a simulator samples these `responses`.

        There is one array for each row of `points`. It is like `simulated_frequency_grids`, but
        runs only the simulations that these responses need.
        """
        return self.simulated_frequency_grids(points)

    def values_and_resonance_indicators(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[ValuesAndDerivatives, ResonanceIndicators | None]:
        """Return the response with its derivative by frequency, and indicators of resonances.

        The indicators are a `ResonanceIndicators`, or None if the model cannot give them.
        """
        return self.evaluate(response, points, frequencies, "frequency"), None

    def netlist_for_measurement(
        self,
        point: Floats,
        measurement: Any,
        band: tuple[float, float],
        frequency_or_time: float | None,
    ) -> str | None:
        """Return SPICE text that reproduces `measurement` at the parameter values `point`.

        The netlist prints the value at `frequency_or_time`, or else all
        through the `band`. The result is None if the model has no netlist.
        """
        return None

    def formula_domain_hazards(
        self, low: Floats, high: Floats, bands: Mapping[str, Floats]
    ) -> list[FormulaDomainHazard]:
        """Return the operands that could make a user's formula undefined, such as divisors.

        The parameters range from `low` to `high`. `bands` maps each formula's name to the
        frequencies at which it is specified.
        """
        return []

    def discontinuity_indicator_responses(
        self, response: Response, low: Floats, high: Floats, frequencies: Floats
    ) -> list[Response]:
        """Return auxiliary responses that change sign wherever `response` may be discontinuous.

        Such jumps come from conditionals in the user's formulas, for parameters from `low` to
        `high`. Each auxiliary response is continuous, and is positive in one of the regions between
        the jumps.
        """
        return []

    def measured_data_frequencies(self) -> dict[str, Floats]:
        """Map the name of each measured data set in the circuit to its sample frequencies.

        The model is valid only within the range of those frequencies. The data are interpolated
        linearly, so the responses have a kink at each sample.
        """
        return {}

    def s_parameters(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        """Return the S-parameters (F, ports, ports) at one point, and the ports' impedances."""
        raise ModelError("this circuit gives no S-parameters")

    def reflection_coefficients(self, port: int, points: Floats, frequencies: Floats) -> Any:
        """Return the complex reflection coefficient (points, frequencies) at a port.

        `port` counts from 0, and the circuit has its actual source and load.
        """
        return np.array(
            [self.s_parameters(point, frequencies)[0][:, port, port] for point in points]
        )

    def make_worst_corner_searcher(
        self, response: Response, sign: int, toleranced_mask: Bools, must_not_give_up: bool = False
    ) -> WorstCornerSearch | None:
        """Return a fast exact search for the tolerance corner that maximises `sign * response`.

        `toleranced_mask` marks the parameters that have a tolerance. The result is None if the
        model has no such search. Unless `must_not_give_up` is true, the search may give up by
        raising
        TooManyVertices.
        """
        return None

    def linear_system_for_proof(
        self, response: Response, parameter_ranges: ParameterRangesForProof
    ) -> LinearSystem:
        """Return the circuit's linear equations, to get guaranteed bounds on `response`.

        `parameter_ranges` holds the parameters' ranges. Raises NoProvableBounds if the model has no
        such equations.
        """
        raise NoProvableBounds("a proof covers only cascades and linear netlists")

    def contours_for_stability_proof(
        self, parameter_ranges: ParameterRangesForProof
    ) -> list[SPlaneContour]:
        """Return the s-plane paths that a proof of stability must show to be free of poles.

        If no circuit within `parameter_ranges` has a pole on any of them, all are stable. The list
        is empty for a passive circuit. Raises NoProvableBounds if no paths can show stability.
        """
        if not self.stability.passive:
            raise NoProvableBounds(
                self.stability.unknown or "the circuit is not known to be passive"
            )
        return []

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only the dataclass's fields. A worker rebuilds the caches for itself."""
        names = getattr(self, "__dataclass_fields__", vars(self))
        return {name: getattr(self, name) for name in names}
