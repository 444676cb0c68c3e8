"""Dropping the unused size bins of transistor models, which ngspice would parse in every run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from tolerance.spice.parts import SpicePart
from tolerance.spice.parts.device_models import Settings
from tolerance.spice.parts.devices import ModelledDevice

# ngspice gives a bin the sizes that lie up to 1 nm beyond its edges. Twice that is kept, in metres.
_EDGE = 2e-9


def without_unused_model_bins(
    parts: Sequence[SpicePart], length_scale: object
) -> tuple[SpicePart, ...]:
    """Return the parts, keeping only the model bins that their widths and lengths may fall in.

    A bin is a set of model parameters for one range of transistor sizes. `length_scale` is the
    value of the netlist's `.option scale`. ngspice still makes the choice among the remaining bins.
    """
    binned = [
        part for part in parts if isinstance(part, ModelledDevice) and len(part.model.bins) > 1
    ]
    if not isinstance(length_scale, float):
        return tuple(parts)
    used: dict[str, set[int]] = {}
    for device in binned:
        bins = device.model.bins
        fitting = [
            i
            for i, settings in enumerate(bins)
            if _may_lie_in_model_size_bin(device, settings, length_scale)
        ]
        used.setdefault(device.model.name, set()).update(fitting)
    for numbers in used.values():
        if len(numbers) < 2:  # a model with one bin would be written without its range
            numbers.update((0, 1))

    def trim(part: SpicePart) -> SpicePart:
        if not isinstance(part, ModelledDevice) or part.model.name not in used:
            return part
        bins = tuple(part.model.bins[number] for number in sorted(used[part.model.name]))
        return replace(part, model=replace(part.model, bins=bins))

    return tuple(map(trim, parts))


def _may_lie_in_model_size_bin(
    device: ModelledDevice, bin_parameters: Settings, length_scale: float
) -> bool:
    """Say whether a transistor's width and length may lie in the range of a model bin.

    `bin_parameters` are the bin's model parameters. A width or length that varies may lie in any
    bin.
    """
    sizes = dict(device.settings)
    edges = dict(bin_parameters)
    fingers = sizes.get("nf", 1.0)
    for key in "lw":
        size = sizes.get(key)
        low = edges.get(f"{key}min", 0.0)
        high = edges.get(f"{key}max", math.inf)
        if not (isinstance(size, float) and isinstance(low, float) and isinstance(high, float)):
            continue
        candidates = [size * length_scale]
        if key == "w":  # whether the width is that of one finger depends on ngspice's version
            if not isinstance(fingers, float) or fingers <= 0:
                continue
            candidates.append(size * length_scale / fingers)
        if not any(low - _EDGE <= candidate <= high + _EDGE for candidate in candidates):
            return False
    return True
