"""The interface that every circuit offers to the code that searches and optimises it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from design.arrays import Bools, Floats
from design.poles import Stability
from design.responses import NamedSource, Response
from design.symbolic.systems import Contour, LinearSystem

Derivatives = Literal["none", "frequency", "all"]


class Values(NamedTuple):
    """A response at P parameter points and F frequencies. Derivatives not asked for are None."""

    value: Floats  # (P, F)
    by_frequency: Floats | None = None  # (P, F), per hertz
    by_parameter: Floats | None = None  # (P, F, n)


class PoleEvidence(NamedTuple):
    """Evidence of nearby poles, from a smooth complex function D(f) that is zero at each pole.

    However narrow a resonance is, the phase of D turns by half a circle across it, and |D'/D| is
    about one over the distance to it.
    """

    phase: Floats  # (P, F) radians
    pace: Floats  # (P, F) |D'/D|, per hertz


class Capabilities(NamedTuple):
    """What a model can do, and what it costs to ask. The defaults are those of a built-in circuit.

    Five members of `Model` are optional too, and each says what it gives where a model lacks it:
    `stability`, `with_poles`, `vertex_oracle`, `enclosure` and `pole_contours`.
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


class ModelUsage(NamedTuple):
    """The values, responses and frequencies at which a problem will ask its model."""

    start: Floats  # (n,) the nominal values as given
    spread: Floats  # (n,) how far each scatters
    positive: Bools  # (n,) those that stay above zero in every design and outcome
    responses: tuple[Response, ...]
    span: tuple[float, float]  # of the specified frequencies
    low: Floats = np.empty(0)  # (n,) the least value of each parameter in any outcome
    high: Floats = np.empty(0)
    conditions: Bools = np.empty(0, bool)  # (n,) the parameters that are operating conditions
    bench_spans: tuple[tuple[str, tuple[float, float]], ...] = ()  # narrower spans, by bench


UNUSED = ModelUsage(
    np.empty(0), np.empty(0), np.empty(0, bool), (), (0.0, 0.0)
)  # until `prepare_for`


class OutcomeBounds(NamedTuple):
    """A box around all the outcomes that a proof must cover."""

    centre: Floats  # (n,) one of the outcomes
    low: Floats  # (n,) the least value of each parameter
    high: Floats


Requirement = Literal["not zero", "not negative", "positive"]


class Hazard(NamedTuple):
    """An operand that may miss a requirement, which would leave a formula without a value."""

    response: Response  # gives the operand, or NaN where it is not used. Its name is the formula's
    requirement: Requirement
    consequence: str  # a clause that says what is wrong where the requirement is missed
    frequencies: Floats  # at which it must be met


class CallLog:
    """The count of a costly model's calls."""

    calls = 0  # parameter points that were run
    failures = 0
    last_failure = ""  # the message of the latest failed call whose result was asked for


class ModelError(RuntimeError):
    """A model could not be evaluated. The message is fit to show to its user."""


class NoEnclosure(Exception):
    """A response cannot be bounded over a box of outcomes. The message is a clause on why not."""


class TooManyVertices(Exception):
    """A vertex search gave up, because it could rule out too few vertices."""


class VertexOracle(Protocol):
    """A search for the vertex of a box at which a response is extreme. It misses no vertex."""

    @property
    def cost(self) -> float:
        """The estimated seconds for one frequency. It sizes tasks, so it is never measured."""

    @property
    def slices(self) -> int:
        """The number of independent pieces that the vertices are divided into."""

    @property
    def uses_floor(self) -> bool:
        """Whether `worst` is so much quicker with a `floor` that one is worth finding first."""

    def worst(
        self,
        low: Floats,
        high: Floats,
        frequencies: Floats,
        piece: int,
        floor: Floats | None = None,
    ) -> Bools:
        """Return (F, n): which parameters are high at the piece's extreme, at each frequency.

        Where no vertex takes the response beyond the `floor` (F,), any vertex may be returned.
        """


class Model(ABC):
    """A circuit as a function of its n parameters, in the problem's order, and of frequency.

    A model is immutable, is sent to each worker once, and gives the same numbers everywhere.
    """

    @property
    def capabilities(self) -> Capabilities:
        """What callers may ask of the model. They never ask for its class."""
        return Capabilities()

    @property
    def benches(self) -> tuple[str, ...]:
        """The names of the test benches. The problem's own circuit is the first, and is ""."""
        return ("",)

    def member(self, bench: str) -> Model:
        """Return the model of one of the `benches`."""
        return self

    def member_for(self, response: Response) -> Model:
        """Return the model whose capabilities, states, sweeps and calls are a response's own."""
        return self.member(response.bench)

    @property
    @abstractmethod
    def stability(self) -> Stability:
        """The poles that must be watched, or why they cannot be."""

    @property
    def custom_units(self) -> Mapping[str, str]:
        """The unit of each response that the model defines for itself, by the response's name."""
        return {}

    def unit_of(self, response: Response) -> str:
        """Return the unit of a standard response, or of one that the model defines."""
        return self.custom_units.get(response.label, response.type.unit)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on anything that `prepare_for` noticed and that could change a verdict."""
        return ()

    @property
    def versions(self) -> Mapping[str, str]:
        """The version of each outside program that the model runs, by the program's name."""
        return {}

    @property
    def log(self) -> CallLog:
        """The calls made so far. It stays empty unless the model is costly."""
        return CallLog()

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
    ) -> Values:
        """Return the response at `points` (P, n).

        The `frequencies` are shared, with shape (F,), or are each point's own, with shape (P, F).
        """

    def evaluate_each(self, levels: Sequence[Response], points: Floats) -> tuple[Floats, Floats]:
        """Return each point's own one of the DC `levels` (P,), and its derivatives (P, n)."""
        each = [
            self.evaluate(level, point[None], np.zeros(1), "all")
            for level, point in zip(levels, points, strict=True)
        ]
        gradients = np.array([one.by_parameter for one in each]).reshape(points.shape)
        return np.array([one.value.item() for one in each]), gradients

    @abstractmethod
    def cost(self, response: Response) -> float:
        """Estimate the seconds for one point at one frequency. This must never be measured."""

    def prepare_for(self, usage: ModelUsage) -> Model:
        """Return the model made ready for a problem, or raise ValueError if it cannot serve it."""
        return self

    def resolve(self, name: str, output: str | int | None, driven: str | int | None) -> Response:
        """Return the response `name` at this `output`, with this input `driven`.

        None stands for the circuit's usual one. Raises ValueError, saying what to write instead.
        """
        channels = {known.channel: known for known in self.responses if known.name == name}
        if (output or 0) not in channels:
            raise ValueError(
                f"for {name}, give a channel from 1 to {max(channels)}"
                if max(channels)
                else f"for {name}, leave it out"
            )
        if driven not in (None, 1):
            raise ValueError("this circuit is driven at its first port only; leave the input out")
        return channels[int(output or 0)]

    def resolve_loop(self, name: str, loop: str) -> Response:
        """Return the response `name` of the loop gain at the source or the op-amp `loop`.

        Raises ValueError, saying what to write instead.
        """
        raise ValueError("names a source in a netlist, and this circuit has none; leave it out")

    def resolve_source(self, name: str | int) -> NamedSource:
        """Return the source of this name, or the one that a response's `input` of this number is.

        Raises ValueError, saying what to write instead.
        """
        raise ValueError('only a circuit of kind = "spice" has sources that can be named')

    def connect_to(self, backend: Any, store: Any, bench: str = "") -> Model:
        """Return the model connected to a run's workers and to its store of calls.

        A costly model shares its calls among the workers of `backend`, and may keep them in
        `store`. It then gives NaN for an outcome whose call fails, in place of an error.
        The workers and the store know it by the name of its `bench`.
        """
        return self

    def state_count(self, points: Floats) -> int:
        """Return the largest number of stable operating points that any of these outcomes has.

        A response's `state` chooses among them. An outcome with fewer answers with its first.
        """
        return 1

    def review(self, points: Floats) -> list[str]:
        """Return warnings on how a run's outcomes were evaluated, given its worst ones."""
        return []

    def sweep_grids(self, points: Floats, response: Response | None = None) -> list[Floats] | None:
        """Return the frequencies of each point's sweep, if the model chooses those itself.

        Without a `response`, they are those of all responses, among which are a window's times.
        """
        return None

    def simulation_of(self, response: Response) -> int:
        """Return the number of the simulation that gives a response.

        Asking for a response runs only its simulation, and that gives the others of its number too.
        """
        return 0

    def extreme_places(self, points: Floats, responses: Sequence[Response]) -> list[Floats] | None:
        """Return `sweep_grids` for these responses alone, which runs only their simulations."""
        return self.sweep_grids(points)

    def with_poles(
        self, response: Response, points: Floats, frequencies: Floats
    ) -> tuple[Values, PoleEvidence | None]:
        """Return the response with its slope, and evidence of nearby poles if the model has any."""
        return self.evaluate(response, points, frequencies, "frequency"), None

    def netlist(
        self, point: Floats, measurement: Any, band: tuple[float, float], at: float | None
    ) -> str | None:
        """Return a netlist of one outcome that prints a `Measurement`, if the model has one.

        It prints the value at the frequency or the time `at`, or else all through the `band`.
        """
        return None

    def hazards(self, low: Floats, high: Floats, bands: Mapping[str, Floats]) -> list[Hazard]:
        """Return what could leave a formula without a value, for parameters from `low` to `high`.

        `bands` has the frequencies at which each custom response is specified, by its name.
        """
        return []

    def switches(
        self, response: Response, low: Floats, high: Floats, frequencies: Floats
    ) -> list[Response]:
        """Return responses at whose zeros `response` may jump, for parameters in this range.

        Each is continuous, and is positive in one of the regions between the jumps.
        """
        return []

    def tables(self) -> dict[str, Floats]:
        """Return the frequencies of each set of measured data, by its name.

        The model holds only within their range, and its responses have a kink at each.
        """
        return {}

    def scattering(self, point: Floats, frequencies: Floats) -> tuple[Any, Any]:
        """Return the S-parameters (F, ports, ports) at one point, and the ports' impedances."""
        raise ModelError("this circuit gives no S-parameters")

    def reflections(self, port: int, points: Floats, frequencies: Floats) -> Any:
        """Return the complex reflection (P, F) at a port, from 0, between the real terminations."""
        return np.array([self.scattering(point, frequencies)[0][:, port, port] for point in points])

    def vertex_oracle(
        self, response: Response, sign: int, varied: Bools, sure: bool = False
    ) -> VertexOracle | None:
        """Return a way to maximise `sign * response` over the vertices without visiting each.

        The result is None if the model has no such way. Unless the search is to be `sure`, its
        `worst` may raise TooManyVertices.
        """
        return None

    def enclosure(self, response: Response, extent: OutcomeBounds) -> LinearSystem:
        """Return the ratio that the response is read from, in a form that can be bounded.

        Raises NoEnclosure if the model has no such form.
        """
        raise NoEnclosure("a proof covers only cascades and linear netlists")

    def pole_contours(self, extent: OutcomeBounds) -> list[Contour]:
        """Return paths such that every outcome is stable if none has a pole on any of them.

        There are none if the circuit is passive. Raises NoEnclosure if no paths can show that.
        """
        if not self.stability.passive:
            raise NoEnclosure(self.stability.unknown or "the circuit is not known to be passive")
        return []

    def __getstate__(self) -> dict[str, Any]:
        """Send a worker the dataclass's fields alone. It builds its caches for itself."""
        names = getattr(self, "__dataclass_fields__", vars(self))
        return {name: getattr(self, name) for name in names}
