"""The specifications that hold each part within its derated ratings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from design.responses import Response
from design.specs.limits import Specification
from design.specs.measurements import Measurement, Waveform
from design.specs.measurements.heating import PartTemperature, mean_power_measurement
from design.specs.measurements.operating_point import Current, Voltage
from design.symbolic.expressions import ParameterReference
from tolerance.files.netlists.rated_parts import RatedPart
from tolerance.files.source import ProblemReadingContext
from tolerance.files.stress import Derating, StressRules
from tolerance.problem.part_limits import STRESS_UNITS, StressLimit
from tolerance.results.wording import format_name_list
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.temperature import USUAL, NetlistTemperatures

Window = tuple[float, float] | None  # None stands for DC


class PartStressChecks(NamedTuple):
    """A netlist's parts with their ratings, and the derating rules from [stress]."""

    parts: Sequence[RatedPart]
    rules: StressRules
    ambient: ParameterReference | float  # in °C
    waveforms: Sequence[str]  # the sources that follow one

    @classmethod
    def from_rated_parts(
        cls,
        parts: Sequence[RatedPart],
        rules: StressRules,
        temperatures: NetlistTemperatures,
        circuit: FlatCircuit,
    ) -> PartStressChecks:
        """Collect what is needed to check the `parts` of a circuit against their ratings.

        The ambient temperature is taken from the netlist only if some part has a temperature
        rating.
        """
        is_needed = any("temperature" in part.ratings for part in parts)
        ambient = temperatures.simulation_temperature if is_needed else USUAL
        if not isinstance(ambient, ParameterReference | float):
            raise ValueError("its temperature is a formula; give it under [conditions] instead")
        waveforms = [
            name.upper() for name, part in circuit.independent_sources.items() if part.has_waveform
        ]
        return cls(parts, rules, ambient, waveforms)

    def derated_rating_specs(
        self, problem_file: ProblemReadingContext
    ) -> Iterator[tuple[Specification, StressLimit]]:
        """Yield a specification and a `StressLimit` for each rating of each part.

        Warn of any rating that cannot be checked.
        """
        unjudged = []
        for part in self.parts:
            limits = {
                quantity: list(self._specs_for_one_rating(part, quantity))
                for quantity in STRESS_UNITS
            }
            for quantity, of_quantity in limits.items():
                yield from of_quantity
                if quantity in part.ratings and not of_quantity:
                    unjudged.append((part, quantity))
            if not any(limits.values()):
                problem_file.unrated_parts.append(part.name)
        for warning in (*_unchecked_rating_warnings(unjudged), *self._thermal_warnings()):
            problem_file.warn(warning)
        if self.waveforms and not self.rules.window:
            problem_file.warn(
                f"Stress is judged only at the operating point, though {self.waveforms[0]} follows "
                'a waveform. To judge that too, add a window like ["0 s", "5 ms"] to [stress].'
            )

    def _specs_for_one_rating(
        self, part: RatedPart, quantity: str
    ) -> Iterator[tuple[Specification, StressLimit]]:
        """Yield the specifications for one rated quantity of a part, at DC and over time."""
        if quantity not in part.ratings:
            return
        rating = part.ratings[quantity]
        allowed = self.rules.deratings.get((part.part_class, quantity), Derating()).allowed_stress(
            rating.value
        )
        is_reverse = (part.part_class, quantity) == ("diodes", "voltage") and part.has_power
        # Only a part without a class can be a source, whose power is negative.
        has_one_sign = quantity == "temperature" or (quantity == "power" and part.part_class)
        lower = None if is_reverse or has_one_sign else -allowed
        for window in dict.fromkeys([None, self.rules.window]):
            measurements = self._measurements_limited_by_rating(part, quantity, window, is_reverse)
            for measurement in measurements:
                name = f"{part.name} {'reverse voltage' if is_reverse else quantity}"
                if len(measurements) > 1:
                    name += f" V({measurement.response.of})"
                if window:
                    name += " over time"
                limit = StressLimit(name, part.name, quantity, rating.value, allowed, rating.origin)
                yield Specification(name, measurement, upper=allowed, lower=lower), limit

    def _measurements_limited_by_rating(
        self, part: RatedPart, quantity: str, window: Window, is_reverse: bool
    ) -> list[Measurement]:
        """Return the measurements that must stay within a part's rating for `quantity`.

        Over a `window` of time, they are the peak voltage or current, or the mean power.
        """
        if quantity == "voltage":
            pairs = (pair[::-1] if is_reverse else pair for pair in part.voltages)
            voltages = (",".join(pair).removesuffix(",0") for pair in pairs)
            responses = (Response("voltage", of=voltage, window=window) for voltage in voltages)
            return [(Waveform if window else Voltage)(response, "V") for response in responses]
        if quantity == "current":
            if not part.metered or (part.part_class == "capacitors" and not window):
                return []
            response = Response("current", of=part.metered, window=window)
            return [(Waveform if window else Current)(response, "A")]
        if not part.has_power:
            return []
        power = Response("power", of=part.metered, window=window)
        if quantity == "power":
            return [mean_power_measurement(power)]
        resistance = part.ratings.get("thermal_resistance")
        return [PartTemperature(power, "°C", self.ambient, resistance.value if resistance else 0.0)]

    def _thermal_warnings(self) -> Iterator[str]:
        rated = [part for part in self.parts if "temperature" in part.ratings and part.has_power]
        unheated = [part.name for part in rated if "thermal_resistance" not in part.ratings]
        if unheated:
            yield (
                f"No thermal_resistance is rated for {format_name_list(unheated)}, so the "
                "temperature there is taken as the ambient, without any heat of the part's own."
            )
        if rated and isinstance(self.ambient, float):
            yield (
                f"The parts' temperatures are judged only at an ambient of {self.ambient:g} °C. "
                "For a range, add [conditions] with temperature = [-40, 85]."
            )


def _unchecked_rating_warnings(unchecked_ratings: Sequence[tuple[RatedPart, str]]) -> Iterator[str]:
    capacitors = [part.name for part, _ in unchecked_ratings if part.has_power]
    if capacitors:
        yield (
            f"The current rating of {format_name_list(capacitors)} is not judged, as a capacitor "
            "carries none at DC. Add a window to [stress]."
        )
    others = [
        f"the {quantity} of {part.name}"
        for part, quantity in unchecked_ratings
        if not part.has_power
    ]
    if others:
        yield (
            f"These ratings are not judged: {format_name_list(others)}. A subcircuit has no "
            "current or power of its own, so rate the parts inside it, or write a specification."
        )
