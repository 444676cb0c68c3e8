"""Building the model of a netlist that goes to ngspice."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from design.symbolic.expressions import Ref
from tolerance.external.ngspice.installation import HOW_TO_INSTALL, program
from tolerance.files.netlists.needs import NetlistUse
from tolerance.files.parameters import ParameterReader
from tolerance.files.source import ProblemSource
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.analyses.dc import DcSweep, measures_over_temperature
from tolerance.spice.analyses.transient import TransientAnalysis
from tolerance.spice.bench import Bench
from tolerance.spice.bins import without_unused_bins
from tolerance.spice.cards import NeedsSimulatorError, NetlistError
from tolerance.spice.datasheet_opamp import OPAMP_TYPE_ADVICE
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.measures import MeasReader
from tolerance.spice.setup import read_setup

if TYPE_CHECKING:
    from tolerance.external.ngspice.model import Ngspice


def require_ngspice(source: ProblemSource, why: str) -> None:
    """Refuse a problem that needs ngspice where that is missing, if it is to be calibrated."""
    if source.calibrates and not program():
        raise source.error("circuit", f"{why}, so ngspice is needed. {HOW_TO_INSTALL}")


@contextmanager
def for_ngspice() -> Iterator[None]:
    """In this context, a part that cannot be passed to ngspice raises an error with advice."""
    try:
        yield
    except NeedsSimulatorError as error:
        advice = 'Write it another way, or run your own simulator with kind = "command"'
        raise NetlistError(
            f"{error}, which cannot be passed to ngspice. {advice}. {OPAMP_TYPE_ADVICE}"
        ) from None


class NgspiceBuilder:
    """Builds the ngspice model of a netlist, in two steps.

    The constructor reads the options and .meas lines, which may add parameters. `model` is called
    once all parameters are known.
    """

    def __init__(
        self,
        source: ProblemSource,
        expansion: ExpandedNetlist,
        circuit: FlatCircuit,
        bench: Bench,
        needs: NetlistUse,
    ) -> None:
        self._source = source
        self._needs = needs
        with source.at("circuit.file"), for_ngspice():
            setup = read_setup(expansion, circuit.nodes, needs.has_waveforms)
        temperature = expansion.temperatures.actual
        self._bench = replace(
            bench,
            parts=without_unused_bins(bench.parts, dict(setup.options).get("scale", 1.0)),
            setup=setup,
            amplitudes={name: part.drive for name, part in circuit.sources.items()},
            temperature=temperature.index if isinstance(temperature, Ref) else None,
        )
        self._sweeps_temperature = bool(needs.measures) and measures_over_temperature(
            expansion.top.block
        )
        reader = MeasReader(expansion.top, bench.names, lenient=source.stored)
        for number, name in needs.measures:
            with source.at(f"specs[{number}].of"):
                reader.read(name)
        self._measures = reader.lines

    @property
    def measured(self) -> list[Analysis]:
        """The analyses of the .meas lines that the specifications name."""
        return [line.analysis for line in self._measures.values()]

    def model(self, parameters: ParameterReader, timeout: float) -> Ngspice:
        """Build the model that runs ngspice, allowing `timeout` seconds for each simulation."""
        # A linear netlist's check would wait for this import, and never use it.
        from tolerance.external.ngspice.model import BATCH, STEP, TRANSIENT_STEP, Ngspice

        self._refuse_unswept_drift(parameters)
        kinds = [type(line.analysis) for line in self._measures.values() if line.levels]
        if self._needs.windows:
            kinds.append(TransientAnalysis)
        if self._needs.sweeps:
            kinds.append(DcSweep)
        reasons = dict.fromkeys(kind.unchecked for kind in kinds)
        rests = self._needs.small_signal or "" in reasons or not reasons
        return Ngspice(
            names=tuple(parameters.tables),
            step=TRANSIENT_STEP if TransientAnalysis in kinds else STEP,
            units={},
            batch=BATCH,
            bench=self._bench,
            timeout=timeout,
            measures=self._measures,
            unchecked="" if rests else f"the specifications need only {', and '.join(reasons)}",
        )

    def _refuse_unswept_drift(self, parameters: ParameterReader) -> None:
        """Raise an error if a parameter has a `tempco` while the netlist sweeps the temperature.

        A tempco is applied before ngspice starts, so it could not follow the `.dc temp` sweep.
        """
        if self._sweeps_temperature and parameters.any_follows_temperature:
            with self._source.at("circuit.file"):
                self._source.refuse(
                    "a tempco in the problem file cannot follow the netlist's .dc temp. Write it "
                    "as tc1= in the netlist, or specify a level with temperature under [conditions]"
                )
