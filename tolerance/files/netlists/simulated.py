"""Building the model of a netlist that goes to ngspice."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from design.symbolic.expressions import ParameterReference
from tolerance.external.ngspice.installation import HOW_TO_INSTALL, find_ngspice_executable
from tolerance.files.netlists.needs import NetlistRequirements
from tolerance.files.parameters import ParameterReader
from tolerance.files.source import ProblemReadingContext
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.analyses.dc import DcSweep, has_meas_over_temperature_sweep
from tolerance.spice.analyses.transient import TransientAnalysis
from tolerance.spice.bench import Bench
from tolerance.spice.bins import without_unused_model_bins
from tolerance.spice.cards import NetlistError, UnsupportedByEngineError
from tolerance.spice.datasheet_opamp import OPAMP_TYPE_ADVICE
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit
from tolerance.spice.measures import MeasReader
from tolerance.spice.setup import read_simulation_settings

if TYPE_CHECKING:
    from tolerance.external.ngspice.model import NgspiceModel


def require_ngspice(problem_file: ProblemReadingContext, reason: str) -> None:
    """Raise an error if a problem needs ngspice and ngspice is not installed.

    There is no error if the problem is only being read, without its simulator being set up.
    """
    if problem_file.calibrates and not find_ngspice_executable():
        raise problem_file.error("circuit", f"{reason}, so ngspice is needed. {HOW_TO_INSTALL}")


@contextmanager
def adding_advice_to_ngspice_errors() -> Iterator[None]:
    """In this context, a part that cannot be passed to ngspice raises an error with advice."""
    try:
        yield
    except UnsupportedByEngineError as error:
        advice = 'Write it another way, or run your own simulator with kind = "command"'
        raise NetlistError(
            f"{error}, which cannot be passed to ngspice. {advice}. {OPAMP_TYPE_ADVICE}"
        ) from None


class NgspiceModelBuilder:
    """Builds the ngspice model of a netlist, in two steps.

    The constructor reads the options and .meas lines, which may add parameters. `build_model` is
    called once all parameters are known.
    """

    def __init__(
        self,
        source: ProblemReadingContext,
        expansion: ExpandedNetlist,
        circuit: FlatCircuit,
        bench: Bench,
        needs: NetlistRequirements,
    ) -> None:
        self._source = source
        self._needs = needs
        with source.raising_input_errors_for_key("circuit.file"), adding_advice_to_ngspice_errors():
            setup = read_simulation_settings(expansion, circuit.nodes, needs.may_need_transient)
        temperature = expansion.temperatures.simulation_temperature
        self._bench = replace(
            bench,
            parts=without_unused_model_bins(bench.parts, dict(setup.options).get("scale", 1.0)),
            setup=setup,
            amplitudes={name: part.drive for name, part in circuit.independent_sources.items()},
            temperature=temperature.index if isinstance(temperature, ParameterReference) else None,
        )
        self._sweeps_temperature = bool(needs.measures) and has_meas_over_temperature_sweep(
            expansion.top.block
        )
        reader = MeasReader(expansion.top, bench.names, lenient=source.stored)
        for number, name in needs.measures:
            with source.raising_input_errors_for_key(f"specs[{number}].of"):
                reader.read(name)
        self._measures = reader.lines

    @property
    def analyses_of_meas_lines(self) -> list[Analysis]:
        """The analyses of the .meas lines that the specifications name."""
        return [line.analysis for line in self._measures.values()]

    def build_model(self, parameters: ParameterReader, timeout: float) -> NgspiceModel:
        """Build the model that runs ngspice, allowing `timeout` seconds for each simulation."""
        # A linear netlist's check would wait for this import, and never use it.
        from tolerance.external.ngspice.model import BATCH, STEP, TRANSIENT_STEP, NgspiceModel

        self._refuse_tempco_with_dc_temp_sweep(parameters)
        kinds = [
            type(line.analysis) for line in self._measures.values() if line.voltages_and_currents
        ]
        if self._needs.windows:
            kinds.append(TransientAnalysis)
        if self._needs.sweeps:
            kinds.append(DcSweep)
        reasons = dict.fromkeys(kind.unchecked for kind in kinds)
        rests = self._needs.small_signal or "" in reasons or not reasons
        return NgspiceModel(
            names=tuple(parameters.tables),
            step=TRANSIENT_STEP if TransientAnalysis in kinds else STEP,
            units={},
            batch=BATCH,
            bench=self._bench,
            timeout=timeout,
            measures=self._measures,
            unchecked="" if rests else f"the specifications need only {', and '.join(reasons)}",
        )

    def _refuse_tempco_with_dc_temp_sweep(self, parameters: ParameterReader) -> None:
        """Raise an error if a parameter has a `tempco` while the netlist sweeps the temperature.

        A tempco is applied before ngspice starts, so it could not follow the `.dc temp` sweep.
        """
        if self._sweeps_temperature and parameters.any_drifts_with_temperature:
            with self._source.raising_input_errors_for_key("circuit.file"):
                self._source.raise_or_warn_if_stored_run(
                    "a tempco in the problem file cannot follow the netlist's .dc temp. Write it "
                    "as tc1= in the netlist, or specify a level with temperature under [conditions]"
                )
