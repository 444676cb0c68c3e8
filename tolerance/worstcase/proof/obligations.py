"""What a proof has to bound: each limit's error, and the absence of poles on each contour."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.circuits.enclosures.enclosure import Enclosure
from design.circuits.enclosures.errors import ErrorFunction, Readout
from design.model import Model, NoEnclosure, OutcomeBounds
from design.specs.limits import Limit
from design.specs.masks import Mask
from design.specs.measurements.formula import FormulaCurve
from design.specs.measurements.heating import PartTemperature
from design.symbolic.expressions import bind
from design.symbolic.systems import LinearSystem
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.proof.patches import RegionPatch, patches_of

_DECIBELS = 20 / math.log(10)  # in one neper
# For each scale that can be bounded: its readout, and the factor from that to the response's unit.
_READOUTS = {
    "decibels": (Readout.DECIBELS, _DECIBELS),
    "magnitude": (Readout.MAGNITUDE, 1.0),
    "standing_wave": (Readout.STANDING_WAVE, 1.0),
    "phase": (Readout.PHASE, 180 / math.pi),
    "real": (Readout.REAL, 1.0),
}


class Obligation(NamedTuple):
    """One branch-and-bound problem of a proof: an error to bound over part of the tolerance box."""

    enclosure: Enclosure
    patch: RegionPatch
    roots: Floats  # (K, 2, variables): cells that cover the patch and the frequencies


def limit_obligations(model: Model, box: ToleranceBox, limit: Limit) -> list[Obligation]:
    """Return the branch-and-bound problems that together bound one limit's error.

    Raise NoEnclosure if a proof cannot cover the limit.
    """
    measurement = limit.spec.measurement
    response_type = measurement.response.type
    if isinstance(measurement, FormulaCurve):
        response_type = response_type._replace(scale="real")
    if not measurement.provable or response_type.scale not in _READOUTS:
        raise NoEnclosure(f"a proof does not cover the measurement {measurement.name}")
    system = model.enclosure(measurement.response, OutcomeBounds(box.centre, *box.ends))
    if isinstance(measurement, PartTemperature):
        ambient = bind(measurement.ambient, system.graph)
        system = system.scaled_and_shifted(measurement.thermal_resistance, ambient)
    centre = getattr(measurement, "centre", 0.0)
    edges = _cell_edges(limit, centre, system)
    references = [frequency or system.near_dc for frequency in measurement.marks]
    readout, scale = _READOUTS[response_type.scale]
    if response_type.is_loss:
        scale = -scale

    # A limit that keeps |K| small is bounded through K, which is smoother than the response
    # because its phase does not turn with the delay.
    wave = -1.0 if response_type.is_transmission else 1.0
    rises_with_k = readout <= Readout.STANDING_WAVE and limit.factor * scale * wave > 0
    if system.characteristic and rises_with_k and not references:
        system = system.characteristic
    else:
        wave = 0.0
    levels = _levels_at(limit.level, edges)
    centres = _levels_at(centre, edges)
    function = ErrorFunction(int(readout), scale, float(limit.factor), wave, edges, levels, centres)

    obligations = []
    for patch in patches_of(box, system):
        ratio, *at_references = patch.systems(system, *references)
        for reference in at_references:
            ratio = reference.reciprocal().times(ratio)
        roots = _root_cells(patch, edges, bool(limit.spec.domain.interval))
        obligations.append(Obligation(Enclosure.of(ratio, function), patch, roots))
    return obligations


def _cell_edges(limit: Limit, centre: float | Mask, system: LinearSystem) -> Floats:
    """Return the frequencies at which a limit's range is first cut for branch and bound.

    They are the limit's fixed frequencies, or else the band's ends and the breakpoints of any mask
    or data table between them. 0 Hz is replaced by a very low frequency.
    """
    domain = limit.spec.domain
    edges = np.array(domain.grid(2), float)
    if edges[0] == 0:
        edges[0] = min([system.near_dc, *edges[1:2] / 2])
    if not domain.interval:
        return edges
    masks = [level.frequencies for level in (limit.level, centre) if isinstance(level, Mask)]
    kinks = np.concatenate([edges, *masks, *(breaks for breaks, _ in system.graph.tables)])
    return np.unique(kinks[(kinks >= edges[0]) & (kinks <= edges[-1])])


def stability_obligations(model: Model, box: ToleranceBox) -> list[Obligation]:
    """Return branch-and-bound problems whose bounds, if all negative, prove stability.

    Raise NoEnclosure if stability cannot be shown in that way.
    """
    obligations = []
    for system, start, end in model.pole_contours(OutcomeBounds(box.centre, *box.ends)):
        edges = np.array([start, end], float)
        zeros = np.zeros(2)
        function = ErrorFunction(int(Readout.REGULARITY), 1.0, 1.0, 0.0, edges, zeros, zeros)
        for patch in patches_of(box, system):
            enclosure = Enclosure.of(patch.systems(system)[0], function)
            obligations.append(Obligation(enclosure, patch, _root_cells(patch, edges, True)))
    return obligations


def _levels_at(level: float | Mask, frequencies: Floats) -> Floats:
    if isinstance(level, Mask):
        return level.at(frequencies)[0]
    return np.full(len(frequencies), float(level))


def _root_cells(patch: RegionPatch, edges: Floats, between: bool) -> Floats:
    """Return the starting boxes of a branch and bound, each spanning all the tolerances.

    There is one for each frequency in `edges`, or for each interval if `between` is true.
    """
    low, high = (edges[:-1], edges[1:]) if between and len(edges) > 1 else (edges, edges)
    roots = np.ones((len(low), 2, len(patch.parameters) + 1)) * [[-1.0], [1.0]]
    roots[:, 0, -1] = low
    roots[:, 1, -1] = high
    return roots
