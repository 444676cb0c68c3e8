"""What a proof has to bound: each limit's error, and the absence of poles on each contour."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from design.arrays import Floats
from design.circuits.enclosures.enclosure import SubboxViolationBounder
from design.circuits.enclosures.errors import LimitViolationDefinition, ProvableResponseKind
from design.model import Model, NoProvableBounds, ParameterRangesForProof
from design.specs.limits import Limit
from design.specs.masks import PiecewiseLinearLimit
from design.specs.measurements.formula import FrequencyFormulaMeasurement
from design.specs.measurements.heating import PartTemperature
from design.symbolic.expressions import expression_to_graph_node
from design.symbolic.systems import LinearSystem
from tolerance.problem.region import ToleranceBox
from tolerance.worstcase.proof.patches import TemperatureSubregion, split_box_at_drift_kink

_DECIBELS = 20 / math.log(10)  # in one neper
# For each scale that can be bounded: its readout, and the factor from that to the response's unit.
_READOUTS = {
    "decibels": (ProvableResponseKind.DECIBELS, _DECIBELS),
    "magnitude": (ProvableResponseKind.MAGNITUDE, 1.0),
    "standing_wave": (ProvableResponseKind.STANDING_WAVE, 1.0),
    "phase": (ProvableResponseKind.PHASE, 180 / math.pi),
    "real": (ProvableResponseKind.REAL, 1.0),
}


class ProofObligation(NamedTuple):
    """One branch-and-bound problem of a proof: an error to bound over part of the tolerance box."""

    enclosure: SubboxViolationBounder
    patch: TemperatureSubregion
    roots: Floats  # (K, 2, variables): cells that cover the patch and the frequencies


def proof_obligations_for_limit(
    model: Model, box: ToleranceBox, limit: Limit
) -> list[ProofObligation]:
    """Return the branch-and-bound problems that together bound one limit's error.

    Raise NoProvableBounds if a proof cannot cover the limit.
    """
    measurement = limit.spec.measurement
    response_type = measurement.response.type
    if isinstance(measurement, FrequencyFormulaMeasurement):
        response_type = response_type._replace(scale="real")
    if not measurement.provable or response_type.scale not in _READOUTS:
        raise NoProvableBounds(f"a proof does not cover the measurement {measurement.name}")
    system = model.linear_system_for_proof(
        measurement.response, ParameterRangesForProof(box.centre, *box.lowest_and_highest_values)
    )
    if isinstance(measurement, PartTemperature):
        ambient = expression_to_graph_node(measurement.ambient, system.graph)
        system = system.with_output_scaled_and_shifted(measurement.thermal_resistance, ambient)
    centre = getattr(measurement, "centre", 0.0)
    edges = _initial_frequency_breakpoints(limit, centre, system)
    references = [
        frequency or system.near_dc for frequency in measurement.extra_required_frequencies
    ]
    readout, scale = _READOUTS[response_type.scale]
    if response_type.is_loss_in_db:
        scale = -scale

    # A limit that keeps |K| small is bounded through K, which is smoother than the response
    # because its phase does not turn with the delay.
    wave = -1.0 if response_type.is_transmission else 1.0
    rises_with_k = (
        readout <= ProvableResponseKind.STANDING_WAVE
        and limit.signed_error_weight * scale * wave > 0
    )
    if system.characteristic and rises_with_k and not references:
        system = system.characteristic
    else:
        wave = 0.0
    levels = _limit_levels_at(limit.level, edges)
    centres = _limit_levels_at(centre, edges)
    function = LimitViolationDefinition(
        int(readout), scale, float(limit.signed_error_weight), wave, edges, levels, centres
    )

    obligations = []
    for patch in split_box_at_drift_kink(box, system):
        ratio, *at_references = patch.systems_in_local_variables(system, *references)
        for reference in at_references:
            ratio = reference.with_reciprocal_output().cascaded_with(ratio)
        roots = _initial_subboxes(patch, edges, bool(limit.spec.domain.continuous_range))
        obligations.append(
            ProofObligation(
                SubboxViolationBounder.from_linear_system(ratio, function), patch, roots
            )
        )
    return obligations


def _initial_frequency_breakpoints(
    limit: Limit, phase_centre: float | PiecewiseLinearLimit, system: LinearSystem
) -> Floats:
    """Return the frequencies at which a limit's range is first cut for branch and bound.

    They are the limit's fixed frequencies, or else the band's ends and the breakpoints of any mask
    or data table between them. 0 Hz is replaced by a very low frequency.
    """
    domain = limit.spec.domain
    edges = np.array(domain.sample_frequencies(2), float)
    if edges[0] == 0:
        edges[0] = min([system.near_dc, *edges[1:2] / 2])
    if not domain.continuous_range:
        return edges
    masks = [
        level.frequencies
        for level in (limit.level, phase_centre)
        if isinstance(level, PiecewiseLinearLimit)
    ]
    kinks = np.concatenate([edges, *masks, *(breaks for breaks, _ in system.graph.tables)])
    return np.unique(kinks[(kinks >= edges[0]) & (kinks <= edges[-1])])


def proof_obligations_for_stability(model: Model, box: ToleranceBox) -> list[ProofObligation]:
    """Return branch-and-bound problems whose bounds, if all negative, prove stability.

    Raise NoProvableBounds if stability cannot be shown in that way.
    """
    obligations = []
    for system, start, end in model.contours_for_stability_proof(
        ParameterRangesForProof(box.centre, *box.lowest_and_highest_values)
    ):
        edges = np.array([start, end], float)
        zeros = np.zeros(2)
        function = LimitViolationDefinition(
            int(ProvableResponseKind.REGULARITY), 1.0, 1.0, 0.0, edges, zeros, zeros
        )
        for patch in split_box_at_drift_kink(box, system):
            enclosure = SubboxViolationBounder.from_linear_system(
                patch.systems_in_local_variables(system)[0], function
            )
            obligations.append(
                ProofObligation(enclosure, patch, _initial_subboxes(patch, edges, True))
            )
    return obligations


def _limit_levels_at(level: float | PiecewiseLinearLimit, frequencies: Floats) -> Floats:
    if isinstance(level, PiecewiseLinearLimit):
        return level.level_and_slope_at(frequencies)[0]
    return np.full(len(frequencies), float(level))


def _initial_subboxes(
    temperature_subregion: TemperatureSubregion, frequency_breakpoints: Floats, span_intervals: bool
) -> Floats:
    """Return the starting boxes of a branch and bound, each spanning all the tolerances.

    There is one for each frequency in `frequency_breakpoints`, or for each interval if
    `span_intervals` is true.
    """
    low, high = (
        (frequency_breakpoints[:-1], frequency_breakpoints[1:])
        if span_intervals and len(frequency_breakpoints) > 1
        else (frequency_breakpoints, frequency_breakpoints)
    )
    roots = np.ones((len(low), 2, len(temperature_subregion.parameters) + 1)) * [[-1.0], [1.0]]
    roots[:, 0, -1] = low
    roots[:, 1, -1] = high
    return roots
