"""The parts that are tuned on each board. A setting runs from -1 to 1 over a part's range."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design.arrays import Bools, Floats, Ints
from tolerance.problem.parameter import Parameter


class TrimmerRanges(NamedTuple):
    """The ranges over which parameters can be adjusted on each board after assembly."""

    tuned: Ints  # (k,) the parameters that have one
    middle: Floats  # (n,) of each range
    half_width: Floats  # (n,)
    relative: Bools  # (n,) the two are shares of the nominal value

    @staticmethod
    def from_parameters(parameters: Sequence[Parameter]) -> TrimmerRanges | None:
        """Collect the parameters' tuning ranges, if they have any."""
        tuned = [i for i, p in enumerate(parameters) if any(p.tuning)]
        if not tuned:
            return None
        low, high = np.array([p.tuning for p in parameters]).T
        relative = np.array([p.relative_tuning for p in parameters])
        return TrimmerRanges(np.array(tuned), (high + low) / 2, (high - low) / 2, relative)

    def adjustments_at_settings(self, settings: Floats) -> Floats:
        """Return the adjustment that trimmer `settings`, from -1 to 1, add to each parameter.

        It is a fraction of the nominal value where the range is relative, and else in SI units.
        """
        return self.middle + self.half_width * settings

    def si_factors_for_adjustments(self, nominal: Floats) -> Floats:
        """Return the factor that converts each parameter's trimmer adjustment to SI units.

        It is the `nominal` value where the tuning range is relative, and otherwise 1.
        """
        return np.where(self.relative, nominal, 1.0)
