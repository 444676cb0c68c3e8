"""What a netlist suggests about its input, its supplies and what it measures."""

from __future__ import annotations

from tolerance.files.netlists.levels import Stimulus, StimulusShape, SupplyRails
from tolerance.files.netlists.outputs import SUPPLY_NAME
from tolerance.spice.analyses.choice import ANALYSES
from tolerance.spice.blocks import CircuitDefinition
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.opamps import BUILT_IN
from tolerance.spice.parts.sources import IndependentSource, VoltageSource
from tolerance.spice.setup import directives_and_commands_of_kinds

# These are indices into the words of a waveform, of which the first is its keyword.
_SINE_FREQUENCY = 3
_PULSE_PERIOD = 7


def likely_input_sources(circuit: FlatCircuit) -> list[str]:
    """Return the sources that may be the input, the likeliest first.

    They are those with an AC amplitude, or else those with a waveform, or else all.
    """
    sources = list(circuit.independent_sources.values())
    probes = {other for part in circuit.parts.values() for other in part.others}
    likely = [s for s in sources if s.drive] or [s for s in sources if s.has_waveform] or sources
    likely.sort(key=lambda s: ("." in s.name, s.name in probes, bool(SUPPLY_NAME.search(s.name))))
    return [s.word.text if s.word.lowercase == s.name else s.name for s in likely]


def names_of_meas_lines(main_circuit: CircuitDefinition) -> list[str]:
    """Return the names of the netlist's .meas lines."""
    lines = (
        [word.lowercase for word in card[1:3]]
        for card in directives_and_commands_of_kinds(main_circuit, "meas", "measure")
    )
    names = (keys[-1] if keys[0] in ANALYSES else keys[0] for keys in lines if keys)
    return list(dict.fromkeys(names))


def outermost_supply_voltages_by_name(circuit: FlatCircuit) -> dict[str, float]:
    """Return the DC value of each source that is the highest or the lowest supply, by name."""
    voltages = _grounded_dc_source_voltages(circuit)
    extremes = {min(voltages.values(), default=0.0), max(voltages.values(), default=0.0)} - {0.0}
    return {
        source.word.text: voltages[source.name] * (1 if source.first_two_nodes[0] else -1)
        for source in circuit.independent_sources.values()
        if voltages.get(source.name) in extremes and "." not in source.name
    }


def supply_rails(circuit: FlatCircuit) -> SupplyRails:
    """Return the lowest and the highest supply voltage, from the grounded DC voltage sources."""
    levels = [0.0, *_grounded_dc_source_voltages(circuit).values()]
    has_stand_in = any(part.word.file == BUILT_IN for part in circuit.parts.values())
    return SupplyRails(min(levels), max(levels), has_stand_in)


def classify_transient_stimulus(circuit: FlatCircuit, stop: float) -> Stimulus:
    """Return the shape (step, pulses, sine or none) and period of a transient's sources.

    The transient ends at the time `stop`, and its second half is what counts.
    """
    stimuli = [Stimulus(StimulusShape.NONE)]
    stimuli += [
        _classify_source_waveform(s, stop)
        for s in circuit.independent_sources.values()
        if s.has_waveform
    ]
    shapes, periods = zip(*stimuli, strict=True)
    return Stimulus(max(shapes), max(periods))


def _classify_source_waveform(source: IndependentSource, stop: float) -> Stimulus:
    keyword = source.waveform[0]
    numbers = [word if isinstance(word, float) else 0.0 for word in source.waveform]
    numbers += [0.0] * _PULSE_PERIOD
    if keyword == "sin(" and numbers[_SINE_FREQUENCY] > 0:
        return Stimulus(StimulusShape.SINE, 1 / numbers[_SINE_FREQUENCY])
    if keyword == "pulse(" and 0 < numbers[_PULSE_PERIOD] < stop:
        return Stimulus(StimulusShape.PULSES, numbers[_PULSE_PERIOD])
    if source.modulation or keyword not in ("pulse(", "pwl("):
        return Stimulus(StimulusShape.SINE)
    goes_on = keyword == "pwl(" and ("r=" in source.waveform or max(numbers[1::2]) > stop / 2)
    return Stimulus(StimulusShape.PULSES if goes_on else StimulusShape.STEP)


def _grounded_dc_source_voltages(circuit: FlatCircuit) -> dict[str, float]:
    """Return the voltage that each grounded DC voltage source sets, by the source's name."""
    voltages = {}
    for source in circuit.independent_sources.values():
        [level] = source.values
        is_supply = isinstance(source, VoltageSource) and not (source.has_waveform or source.drive)
        if is_supply and 0 in source.first_two_nodes and isinstance(level, float):
            voltages[source.name] = level if source.first_two_nodes[0] else -level
    return voltages
