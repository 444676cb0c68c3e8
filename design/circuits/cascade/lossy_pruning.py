"""The extreme vertex of a lossy cascade, or the least loss of any, without visiting most vertices.

Carry the set of states (V, I) from the load towards the source. Whatever lies between a junction
and the source, 1/|S21|² is a constant times |V + s I|², where s is the impedance seen towards the
source. That is linear in the state's Hermitian square, so only a state that is the largest (or the
least) for some s can lead to the extreme: the convex hull, as far as it faces the s that can occur.
Those are enclosed in a disc, carried from the source, or else are the half-plane of passive
impedances.

For the largest reflection, every circle of equal reflection encloses the pole, which lies in the
left half-plane. So the worst state touches a circle that holds no other state and reaches the
imaginary axis: it has the least |V + s I|² / Re(V I*) for some imaginary s.

In each case the domain is mapped to the unit disc, where a state is a function |a + b u|². The disc
is quartered again and again, and in each cell those are dropped that the best at its centre beats
all over it. What is left holds the envelope. How much that is depends on the circuit: near a
perfect match the least loss is a subset-sum problem, and nothing can be dropped.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from design.arrays import Bools, Floats, Ints
from design.circuits.cascade.staged import StagewiseVertexSearch
from design.compiled import kernel
from design.model import TooManyVertices
from design.symbolic.graph import Real

if TYPE_CHECKING:
    from design.circuits.cascade.model import Cascade

# What a search can look for.
MOST_LOSS = 0
LEAST_LOSS = 1
MOST_REFLECTION = 2

_FEW_STATES = 48  # pruning so few costs more than carrying them along
# The search gives up past this many states, plus this many for each squared count of parameters.
# That is a dozen times what a set grows to where pruning works: see `_seconds_per_stage_corner`.
_MOST_STATES = 10_000
_MORE_STATES = 12
_DEEPEST = 16  # quarterings, after which all states that are left in a cell are kept
_TIE = 1e-14  # a state that beats another by no more than this share is its copy
_PASSIVE = 1e-11  # a passive two-port may seem to make this share of power, by rounding
_STATE_SECONDS = 0.4e-6  # the estimated time to map and prune one state
_LARGEST_SCORE = 1e290  # a squared wave beyond this is about to overflow
_LEAST_SCORE = 1e-290  # and one below this is about to underflow
# A disc maps to a disc only if it stays clear of the map's pole. Nearer than this share, the image
# is too large and too rounded to be of use.
_POLE_CLEARANCE = 1e-3
_SMALL_DISC = 0.3  # of the loop's impedance: a smaller disc prunes better than the half-plane


class PruningVertexSearch(StagewiseVertexSearch):
    """Finds a cascade's tolerance corner of extreme loss or reflection, by pruning.

    It carries the possible (voltage, current) pairs from the load to the source, and after each
    stage drops those that cannot lead to the extreme. It raises TooManyVertices where too few can
    be dropped, or where the circuit is active.
    """

    def __init__(self, cascade: Cascade, varied: Bools, goal: int) -> None:
        self._goal = goal
        super().__init__(cascade, varied)

    def _seconds_per_stage_corner(self, toleranced_counts: Floats) -> Floats:
        # Fitted to the number of states that survive in lossy transformers. It is lower for a
        # reflection, whose extremes lie along a curve and not over a surface.
        states = 4 * toleranced_counts + toleranced_counts**2 / (
            4 if self._goal == MOST_REFLECTION else 1
        )
        return _STATE_SECONDS * np.minimum(2 ** np.minimum(toleranced_counts, 60), 1 + states)

    def _stage_formulas(self) -> list[Real]:
        stages = reversed(self._cascade.stage_chain_matrices)
        return [
            part
            for stage in stages
            for part in (*stage.real_and_imaginary_parts()[:8], stage.scale.abs2())
        ]

    def _find_worst_corner_per_stage(self, stage_values: Floats, worst_corners_out: Ints) -> None:
        with np.errstate(all="ignore"):
            matrices = (stage_values[:, 0:8:2] + 1j * stage_values[:, 1:8:2]) / np.sqrt(
                stage_values[:, 8:]
            )
        for at, row in zip(matrices.transpose(3, 0, 2, 1), worst_corners_out, strict=True):
            if not _find_extreme_corner(np.ascontiguousarray(at), self._variants, self._goal, row):
                raise TooManyVertices


@kernel
def _find_extreme_corner(
    chain_matrices: Any, corner_counts: Ints, goal: int, worst_corners_out: Ints
) -> bool:
    """At one frequency, find the tolerance corner with the extreme loss or reflection.

    `goal` is MOST_LOSS, LEAST_LOSS or MOST_REFLECTION. A stage is the load, an element or the
    source, and `corner_counts` counts the tolerance corners of each stage. `chain_matrices`
    (stages, corners, 4) holds the chain matrices' a, b, c and d. The last matrix gives the incident
    and the reflected wave. The index of each stage's worst corner is written to
    `worst_corners_out`. Returns false if the search has to give up.
    """
    last = len(corner_counts) - 1
    centres, radii, passive = _bound_source_side_impedances(chain_matrices, corner_counts)
    v, i = (
        chain_matrices[0, : corner_counts[0], 0].copy(),
        chain_matrices[0, : corner_counts[0], 2].copy(),
    )
    origins = [np.arange(corner_counts[0])]  # by stage: variant * earlier states + earlier state
    if goal == MOST_REFLECTION and not (passive[1] and (v * i.conjugate()).real.min() > 0):
        return False
    bits = 0.0
    for stage in range(1, last):
        count = len(v)
        new_v = np.empty(count * corner_counts[stage], np.complex128)
        new_i = np.empty_like(new_v)
        largest = 0.0
        for variant in range(corner_counts[stage]):
            a, b, c, d = chain_matrices[stage, variant]
            for k in range(count):
                at = variant * count + k
                new_v[at] = a * v[k] + b * i[k]
                new_i[at] = c * v[k] + d * i[k]
                largest = max(largest, abs(new_i[at].real) + abs(new_i[at].imag))
        new_v, new_i = new_v * (1 / largest), new_i * (1 / largest)
        kept = np.arange(len(new_v))
        if corner_counts[stage] > 1 and len(kept) > _FEW_STATES and stage < last - 1:
            left = stage + 1
            kept = _surviving_voltage_current_indices(
                new_v, new_i, centres[left], radii[left], passive[left], goal
            )
        bits += np.log2(corner_counts[stage])
        if (
            len(kept) > _MOST_STATES + _MORE_STATES * bits**2
            and corner_counts[stage + 1 :].max() > 1
        ):
            return False
        origins.append(kept)
        v, i = new_v[kept], new_i[kept]

    best = -np.inf
    state = 0
    for variant in range(corner_counts[last]):
        a, b, c, d = chain_matrices[last, variant]
        for k in range(len(v)):
            score = _squared_magnitude(a * v[k] + b * i[k])
            if not _LEAST_SCORE < score < _LARGEST_SCORE:
                return False
            if goal != MOST_LOSS:
                score = (
                    _squared_magnitude(c * v[k] + d * i[k]) / score
                    if goal == MOST_REFLECTION
                    else -score
                )
            if score > best:
                best = score
                state = k
                worst_corners_out[last] = variant
    for stage in range(last - 1, 0, -1):
        worst_corners_out[stage], state = divmod(origins[stage][state], len(origins[stage - 1]))
    worst_corners_out[0] = state
    return True


@kernel
def _squared_magnitude(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@kernel
def _bound_source_side_impedances(
    chain_matrices: Any, corner_counts: Ints
) -> tuple[Any, Floats, Bools]:
    """For each stage, bound the impedance seen towards the source by a complex disc.

    The impedance is seen from the stage's load side. Returns each disc's centre and radius, and
    whether everything from that stage to the source is passive. The radius is infinite where no
    disc is known.
    """
    last = len(corner_counts) - 1
    centres = np.zeros(last + 1, np.complex128)
    radii = np.full(last + 1, np.inf)
    passive = np.ones(last + 1, np.bool_)
    for stage in range(last, 0, -1):
        middles = np.zeros(corner_counts[stage], np.complex128)
        reaches = np.zeros(corner_counts[stage])
        passive[stage] = stage == last or passive[stage + 1]
        for variant in range(corner_counts[stage]):
            a, b, c, d = chain_matrices[stage, variant]
            if stage == last:
                middles[variant] = b * a.conjugate() * (1 / _squared_magnitude(a))
                passive[stage] &= middles[variant].real > 0
                continue
            # The power taken in, less that passed on, is a Hermitian form in the load's V and I.
            one = (a * c.conjugate()).real
            two = (b * d.conjugate()).real
            both = (a.conjugate() * d + c.conjugate() * b - 1) * 0.5
            slack = _PASSIVE * (1 + abs(a * d) + abs(b * c))
            one = one + _PASSIVE * abs(a * c)
            two = two + _PASSIVE * abs(b * d)
            passive[stage] &= min(one, two) >= 0 and abs(both) <= np.sqrt(abs(one * two)) + slack
            s = centres[stage + 1]
            r = radii[stage + 1]
            below = a + c * s
            room = _squared_magnitude(a + c * s) - _squared_magnitude(c) * r * r
            reaches[variant] = np.inf
            # The stage maps s to (b + d s) / (a + c s), and so the disc to another disc.
            if room > _POLE_CLEARANCE * _squared_magnitude(below):
                top = (b + d * s) * below.conjugate() - d * c.conjugate() * r * r
                middles[variant] = top * (1 / room)
                reaches[variant] = r * (abs(a * d - b * c) + 1e-15 * abs(a * d)) / room
        centres[stage] = middles.mean()
        rounding = 1e-13 * abs(centres[stage])
        radii[stage] = (np.abs(middles - centres[stage]) + reaches).max() + rounding
    return centres, radii, passive


@kernel
def _surviving_voltage_current_indices(
    v: Any, i: Any, centre: complex, radius: float, passive: bool, goal: int
) -> Ints:
    """Return the indices of the voltage-current pairs (v, i) that may still be the worst.

    The impedance towards the source lies in the disc with this `centre` and `radius`, and also in
    the right half-plane if that side is `passive`. `goal` says which extreme is sought.
    """
    z = v[0] * i[0].conjugate() * (1 / _squared_magnitude(i[0]))
    small = radius < max(centre.real, _SMALL_DISC * abs(centre + z))
    if goal != MOST_REFLECTION and (small or (radius < np.inf and not passive)):
        return _indices_of_possible_extremes(v + centre * i, radius * i, goal)
    if not passive:
        return np.arange(len(v))
    # s = size (1 + u) / (1 - u) - jX, with the states about the middle of the disc.
    rest = v - 1j * z.imag * i
    size = np.sqrt(np.mean(np.abs(rest) ** 2) / np.mean(np.abs(i) ** 2))
    a, b = rest + size * i, size * i - rest
    if goal == MOST_REFLECTION:
        weights = 1 / np.sqrt(np.maximum((v * i.conjugate()).real, 1e-16 * np.abs(v * i)))
        a, b = a * weights, b * weights
    return _indices_of_possible_extremes(a, b, goal)


@kernel
def _indices_of_possible_extremes(a: Any, b: Any, goal: int) -> Ints:
    """Return each index k for which |a[k] + b[k] u|² may be the extreme one at some complex u.

    Each k is a candidate tolerance corner, and u stands for the unknown impedance towards the
    source. The extreme is the largest if the `goal` is MOST_LOSS, and otherwise the smallest. The
    variable u ranges over the unit disc, or over the unit circle for MOST_REFLECTION. A few indices
    that are never the extreme may be returned too.
    """
    count = len(a)
    sign = 1.0 if goal == MOST_LOSS else -1.0
    kept = np.zeros(count, np.bool_)
    bend = np.empty(count)
    for k in range(count):
        bend[k] = _squared_magnitude(b[k])
        if not bend[k] + _squared_magnitude(a[k]) < _LARGEST_SCORE:
            return np.arange(count)
    # The candidates of each depth. A cell's stay there until its four quarters are done.
    lists = np.empty((_DEEPEST + 2, count), np.int64)
    sizes = np.zeros(_DEEPEST + 2, np.int64)
    lists[0] = np.arange(count)
    sizes[0] = count
    value = np.empty(count)
    slope = np.empty(count, np.complex128)
    cells = [(0, 0j)]
    while cells:
        depth, u = cells.pop()
        reach = np.sqrt(2.0) / 2**depth
        distance = abs(u)
        if distance - reach > 1 or (goal == MOST_REFLECTION and distance + reach < 1):
            continue
        candidates = lists[depth]
        best = 0
        undecided = 0
        for k in range(sizes[depth]):
            undecided += not kept[candidates[k]]
        if not undecided:
            continue
        on_rim = depth > 0 and (distance > 1 or goal == MOST_REFLECTION)
        at = u * (1 / distance) if on_rim else u  # the nearest point of the domain
        reach = reach + abs(at - u) if goal == MOST_REFLECTION else reach
        for k in range(sizes[depth]):
            here = a[candidates[k]] + b[candidates[k]] * at
            value[k] = _squared_magnitude(here)
            slope[k] = here.conjugate() * b[candidates[k]]
            if sign * value[k] > sign * value[best]:
                best = k
        kept[candidates[best]] = True
        lists[depth + 1, 0] = candidates[best]
        left = 1
        for k in range(sizes[depth]):
            tilt = slope[k] - slope[best]
            curve = sign * (bend[candidates[k]] - bend[candidates[best]])
            if on_rim and goal == MOST_REFLECTION:  # along the rim, the bend is in the tilt
                tilt = tilt * at - (bend[candidates[k]] - bend[candidates[best]])
                curve = 0.0
                gain = 2 * abs(tilt.imag) * reach + abs(tilt.real) * reach * reach
            else:
                gain = (
                    2 * np.sqrt(_squared_magnitude(tilt)) * reach + max(curve, 0.0) * reach * reach
                )
            if sign * (value[k] - value[best]) + gain > _TIE * value[best]:
                lists[depth + 1, left] = candidates[k]
                left = left + 1
        sizes[depth + 1] = left
        if depth == _DEEPEST:
            kept[lists[depth + 1, :left]] = True
        elif left > 1:
            half = 0.5 / 2**depth
            for corner in (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j):
                cells.append((depth + 1, u + half * corner))
    return np.flatnonzero(kept)
