"""What a report calls a specification's measurement, its band and its limits."""

from __future__ import annotations

from collections.abc import Sequence

from design.responses import Response
from design.specs.limits import Limit, OutputAndInputNames, Specification
from design.specs.measurements import Measurement
from design.specs.measurements.noise import NoiseMeasurement
from design.specs.ratios import s_matrix_row_and_column
from tolerance.problem.quantities import format_quantity

_NAMED_POINTS = 3  # A longer list of frequencies would not fit its cell, so it is counted.


def quantity_label(measurement: Measurement) -> str:
    """Return words for what is measured, such as "gain relative to 100 Hz"."""
    title = measurement.response.type.title if measurement.is_direct_model_response else ""
    references = [
        format_quantity(frequency, "Hz") for frequency in measurement.extra_required_frequencies
    ]
    if isinstance(measurement, NoiseMeasurement):
        title = f"{measurement.referred} {measurement.name.replace('_', ' ')}"
    return " relative to ".join([title or measurement.name.replace("_", " "), *references])


def spice_signal_label(response: Response) -> str:
    """Return the SPICE-style label of a voltage, current or power, like "V(out)" or "I(R1)"."""
    kind = response.type
    if not kind.reads_current:
        return f"V({response.of})"
    return f"{'P' if kind.reads_voltage else 'I'}({response.of.upper()})"


def output_and_input_names(
    measurement: Measurement, specs: Sequence[Specification]
) -> OutputAndInputNames:
    """Return the output and input names of the first specification with this response."""
    named = (spec.terminals for spec in specs if spec.response == measurement.response)
    return next(named, OutputAndInputNames())


def measurement_location_label(measurement: Measurement, specs: Sequence[Specification]) -> str:
    """Return words for where a measurement is taken, such as "channel 2" or "out from V1".

    The text is empty if the problem measures this quantity at only one place.
    """
    response = measurement.response
    names = output_and_input_names(measurement, specs)
    alike = [s.response for s in specs if s.response.type == response.type and not s.response.loop]
    words = []
    if response.loop:
        words.append(f"at {names.output}")
    elif any(other.channel for other in alike):
        words.append(
            names.output
            or f"channel {response.channel or s_matrix_row_and_column(response)[0] + 1}"
        )
    elif response.of or any(other.of for other in alike):
        words.append(names.output or response.of or "the output")
    if response.input:
        words.append(f"from {names.input or f'input {response.input}'}")
    elif not response.loop and any(other.input for other in alike):
        words.append(f"from {names.input or 'the usual input'}")
    if response.bench and not response.custom:
        words.append(f"on the bench {response.bench}")
    elif not words and any(other.bench for other in alike if not other.custom):
        words.append("in the main circuit")
    return " ".join(words)


def quantity_and_terminal_label(measurement: Measurement, specs: Sequence[Specification]) -> str:
    """Return a label with the measured quantity and its node or port, like "gain, out"."""
    return ", ".join(
        filter(None, [quantity_label(measurement), measurement_location_label(measurement, specs)])
    )


def spec_sweep_range_label(spec: Specification) -> str:
    """Return as text the frequencies, the times or the sweep that a specification covers."""
    ends = spec.band or spec.response.window
    unit = "s" if spec.response.window else spec.domain.unit
    sweep = spec.response.sweep
    if sweep:
        ends = sweep.start, sweep.stop
        unit = spec.measurement.unit
    places = [format_quantity(at, unit, 7) for at in ends or spec.frequencies]
    places = [place.replace(" ", "\N{NO-BREAK SPACE}") for place in places]
    if ends:
        return (f"{sweep.source.upper()} from " if sweep else "") + " to ".join(places)
    if len(places) > _NAMED_POINTS:
        return f"{len(places):,} points from {places[0]} to {places[-1]}"
    if not places and spec.response.analysis == "op":
        return "DC"
    return ", ".join(places)


def limit_name(limit: Limit) -> str:
    """Return the specification's name, with the limit's side if the specification has two."""
    spec = limit.spec
    if spec.upper is None or spec.lower is None:
        return spec.name
    return f"{spec.name} ({limit.upper_or_lower})"


def limit_allows_no_reflection(limit: Limit, level: float | None) -> bool:
    """Say whether a limit at `level` allows no reflection at all, such as VSWR <= 1.

    Users write such a limit to mean "as low as possible".
    """
    kind = limit.spec.response.type
    rises_with_reflection = kind.is_reflection and kind.direction > 0
    return rises_with_reflection and limit.sign > 0 and level is not None and level <= kind.span[0]
