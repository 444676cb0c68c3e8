"""What every worst-case search is given, and what it returns."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Literal, NamedTuple, Protocol

import numpy as np

from cluster import Backend
from design.arrays import Floats, Ints
from tolerance.problem.problem import ToleranceProblem
from tolerance.worstcase.cases import WorstCaseTable

# "thorough" verifies a design, and "quick" serves between two steps of a solver. "values" is
# "quick" for a solver that reads no derivatives. "follow" and "ripple" look for no new cases: they
# carry the followed ones over, with and without derivatives.
Depth = Literal["thorough", "quick", "values", "follow", "ripple"]


class SearchRequest(NamedTuple):
    """A request for the worst cases of some limits, in the box around one nominal point."""

    problem: ToleranceProblem
    limits: tuple[int, ...]  # rising indices into `problem.all_limits`
    nominal: Floats
    followed: WorstCaseTable  # of these limits at a nearby point, from which the search starts
    needed: Ints  # the keys of followed cases that are kept even if many others are worse
    depth: Depth
    backend: Backend
    seed: int = 0
    vertices: str = "auto"  # one of `VERTEX_POLICIES`
    tolerant: bool = False  # a failed call of a costly model is an outcome that fails, not an error
    steers: bool = True  # a solver will step by the gradients, so they must be accurate
    assigns: bool = (
        False  # that solver changes tolerances, so it needs the slopes by fixed parts too
    )

    @property
    def random_seed(self) -> list[int]:
        """The random seed for this search, derived from the run's seed and the nominal values."""
        return [self.seed, zlib.crc32(self.nominal.tobytes())]

    def restricted_to_limits(self, limit_indices: Sequence[int]) -> SearchRequest:
        """Return a copy of this request that covers only the given `limit_indices`."""
        followed = self.followed[np.isin(self.followed.limit, limit_indices)]
        return self._replace(limits=tuple(limit_indices), followed=followed)


class WorstCaseSearchResult(NamedTuple):
    """The worst cases that one search found, and whether it covered all vertices."""

    cases: WorstCaseTable  # a case that was being followed has its key, and a new one has none
    guarantee: str  # "all-vertices" or "searched"
    # For each limit whose gradients were tested: whether they predicted so well that it was spared
    # the full search of a costly model.
    by_gradients: Mapping[int, bool] = MappingProxyType({})


class WorstCaseSearch(Protocol):
    """The interface of a worst-case search: build it from a `SearchRequest`, and call `run`.

    The result must not depend on which backend the request names.
    """

    def __init__(self, request: SearchRequest) -> None: ...

    def run(self) -> WorstCaseSearchResult:
        """Return at least the worst case of each limit in the request."""
