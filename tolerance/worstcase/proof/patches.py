"""The tolerance region as patches, each a smooth map from variables that run from -1 to 1."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from design.arrays import Floats, Ints
from design.symbolic.graph import Graph, Real
from design.symbolic.systems import LinearSystem
from design.symbolic.taylor import EPSILON
from tolerance.problem.parameter import ROOM_TEMPERATURE
from tolerance.problem.region import ToleranceBox

_WIDER = 16 * EPSILON  # a range is widened by this share of its ends, to cover their rounding


class TemperatureSubregion(NamedTuple):
    """The part of the tolerance region between two temperatures.

    Within it, the ends of each parameter's range move linearly with the temperature.
    """

    box: ToleranceBox
    parameters: Ints  # the parameter that each variable stands for
    temperatures: tuple[float, float]  # as offsets from -1 to 1 in the range of temperature

    def systems_in_local_variables(
        self, system: LinearSystem, *fixed_frequencies: float
    ) -> list[LinearSystem]:
        """Rewrite the equations `system` in this subregion's variables, which run from -1 to 1.

        Return a list: first with frequency as a variable, and then a copy at each of the fixed
        frequencies.
        """
        graph = Graph(len(self.parameters))
        values = self._parameter_value_formulas(graph)
        frequencies: list[Real] = [graph.frequency, *fixed_frequencies]
        return [system.with_substituted_inputs(graph, [*values, f]) for f in frequencies]

    def variables_to_box_offsets(self, variables: Floats) -> Floats:
        """Convert a point in this subregion's variables to offsets in the whole tolerance box."""
        offsets = np.zeros(len(self.box.nominal))
        offsets[self.parameters] = variables
        i = self.box.temperature
        if i is not None:
            offsets[i] = np.interp(offsets[i], (-1, 1), self.temperatures)
        return offsets

    def _parameter_value_formulas(self, graph: Graph) -> list[Real]:
        """Return each parameter's value as a formula in this subregion's variables."""
        box = self.box
        variable_of = dict(zip(self.parameters.tolist(), graph.parameters, strict=True))
        ends = np.array(
            [box.tolerances.value_ranges_at_temperature(box.nominal, t) for t in self.temperatures]
        )
        temperature: Real = 0.0
        if box.temperature is not None:
            temperature = variable_of.get(box.temperature, 0.0)
            ends[:, :, box.temperature] = np.interp(
                self.temperatures, (-1, 1), ends[0, :, box.temperature]
            )[:, None]

        def at_temperature(cold: float, warm: float) -> Real:
            return (cold + warm) / 2 + (warm - cold) / 2 * temperature

        values: list[Real] = box.centre.tolist()
        for i, variable in variable_of.items():
            low, high = ends[:, :, i].T
            middle = (high + low) / 2
            half = (high - low) / 2 + _WIDER * np.abs(ends[:, :, i]).max()
            values[i] = at_temperature(*middle.tolist())
            if i != box.temperature:
                values[i] = values[i] + at_temperature(*half.tolist()) * variable
        return values


def split_box_at_drift_kink(box: ToleranceBox, system: LinearSystem) -> list[TemperatureSubregion]:
    """Split the tolerance box into one or two subregions in which drift is smooth.

    Drift has a kink at room temperature, so a range of temperature that spans it gives two. Each
    subregion has a variable for each varying parameter that `system` uses.
    """
    used = np.isin(
        np.arange(len(box.nominal)),
        system.graph.parameter_indices_used_by(system.coefficient_formulas),
    )
    low, high = box.lowest_and_highest_values
    cuts = [-1.0, 1.0]
    i = box.temperature
    if i is not None:
        used[i] = True
        if low[i] < ROOM_TEMPERATURE < high[i]:
            cuts.insert(1, float(np.interp(ROOM_TEMPERATURE, (low[i], high[i]), (-1, 1))))
    return [
        TemperatureSubregion(box, np.flatnonzero(used & (high > low)), pair)
        for pair in pairwise(cuts)
    ]
