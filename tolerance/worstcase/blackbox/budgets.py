"""How many calls a black-box search may spend on each of its moves."""

from __future__ import annotations

from typing import NamedTuple


class CallBudget(NamedTuple):
    """The limits on how many outcomes each stage of a black-box search may simulate."""

    # Under "auto", every vertex is swept up to this many ranges. That decides the guarantee, and
    # is set where the vertices take about as many calls as the search that they replace.
    enumerated: int
    more_if_batched: int  # further ranges for a model that takes many outcomes in one call
    active: int  # cases that are refined
    each_limit: int  # cases of each limit that are refined, however far it is from the worst
    rounds: int  # of refinement
    singles: int  # parameters that are flipped alone, those with the least effect first
    paired: int  # the first of those, which are also flipped in pairs
    steps: int  # of a climb
    suspects_inside: bool  # a lower case may lead to a worse one inside the box
    # Outcomes that the solver is shown at most. About as many as there are parameters can tie at
    # an optimum, and it must see the next ones coming.
    shown: int
    spares_damped: bool = False  # a pole that keeps its distance from the axis does not climb


QUICK = CallBudget(
    enumerated=4,
    more_if_batched=3,
    active=8,
    each_limit=1,
    rounds=2,
    singles=2,
    paired=2,
    steps=4,
    suspects_inside=False,
    shown=24,
)
THOROUGH = QUICK._replace(
    enumerated=8,
    active=12,
    each_limit=2,
    rounds=12,
    singles=64,
    paired=4,
    steps=25,
    suspects_inside=True,
)
# After `gradient_search.py`, which has looked inside the box and compared the rivals already.
# The first is for refining each limit's worst case, and the second for choosing the solver's cases.
LINEAR_REFINEMENT = THOROUGH._replace(active=1, each_limit=1, suspects_inside=False)
LINEAR = THOROUGH._replace(suspects_inside=False)

# Fitting an outcome's poles costs several simulations' worth, which no batch saves. And only the
# sign of the result is a verdict, so the poles need to be followed closely only near zero.
POLES_QUICK = QUICK._replace(enumerated=0, more_if_batched=0, active=2, paired=0, steps=2, shown=3)
POLES_THOROUGH = THOROUGH._replace(
    enumerated=6, more_if_batched=0, active=2, each_limit=1, suspects_inside=False, shown=3
)
# Each step of a climb costs a call for each part, and in a large circuit it follows the noise.
POLES_OF_MANY = POLES_THOROUGH._replace(spares_damped=True)
MANY_RANGES = 9


def choose_call_budget(
    thorough: bool, for_stability: bool, varying_parameter_count: int
) -> CallBudget:
    """Return the limits on simulator calls for a thorough or a quick black-box search.

    `for_stability` is true for a search of stability. `varying_parameter_count` is the number of
    parameters that vary.
    """
    if for_stability and thorough and varying_parameter_count >= MANY_RANGES:
        return POLES_OF_MANY
    if for_stability:
        return POLES_THOROUGH if thorough else POLES_QUICK
    return THOROUGH if thorough else QUICK
